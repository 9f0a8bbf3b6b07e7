"""Makes sites, zones and a map from separate files agree on a frame and on the sites' order."""

import copy
import itertools
from typing import Any

import numpy as np

from tumatorch.errors import DataError, warn
from tumatorch.io.gain_map import GainMap
from tumatorch.io.geography import convert
from tumatorch.io.headings import GAIN_WORDS, Heading
from tumatorch.io.notes import listing, note
from tumatorch.io.places import Places


def join(sites: Any, zones: Any, gain_map: GainMap | None) -> tuple[Any, Any, GainMap | None]:
    """All three in the map's coordinate system, or else the sites', and in the sites' order.

    The map never moves, so a stored scenario finds it again where it was. What states no system
    is taken to be in that of the others.
    """
    frame = _system_of(gain_map) or _system_of(sites)
    if frame and _system_of(sites) not in (None, frame):
        points = np.array(sites)
        points[:, :2] = convert("scenario.sites", points[:, :2], sites.system, frame)
        columns, sites = sites.columns, Places(map(tuple, points.tolist()), sites.names, frame)
        sites.columns = columns
        note("Converted the sites to the coordinate system of the map.")
    if frame and _system_of(zones) not in (None, frame):
        moved = (convert("scenario.zones", np.array(zone), zones.system, frame) for zone in zones)
        zones = Places((tuple(map(tuple, zone.tolist())) for zone in moved), zones.names, frame)
        note("Converted the zones to the coordinate system of the sites.")
    if gain_map and gain_map.names and isinstance(sites, Places) and sites.names:
        gain_map = _in_order_of_sites(gain_map, gain_map.names, sites.names)
    return sites, zones, gain_map


def _system_of(part: object) -> str | None:
    return part.system if isinstance(part, Places | GainMap) else None


def _in_order_of_sites(gain_map: GainMap, columns: list[str], sites: list[str]) -> GainMap:
    have, want = (
        [_comparable_name(name) for name in columns],
        [_comparable_name(name) for name in sites],
    )
    if have == want:
        return gain_map
    pairs = zip(sites, want, strict=True)
    if unmatched := [site for site, name in pairs if have.count(name) != 1 or want.count(name) > 1]:
        # Names that agree in part were meant to agree, and may hide a swap.
        misplaced = sum(ours != theirs for ours, theirs in zip(want, have, strict=False))
        (warn if misplaced > 1 and set(want) & set(have) else note)(
            f"{gain_map.name} has no one match for the names {listing(unmatched)}, so its gains "
            f"are taken in its own order: {listing(columns)}. To match them, name them alike."
        )
        unnamed = copy.copy(gain_map)  # Scenarios made from this one need not say so again.
        unnamed.names = None
        return unnamed
    spare = [column for column, name in zip(columns, have, strict=True) if name not in want]
    _refuse_two_spellings(gain_map, columns, spare)
    note(f"Matched {gain_map.name} to the sites by name{f'; not {listing(spare)}' * bool(spare)}.")
    return gain_map.of_sites([have.index(name) for name in want])


def _refuse_two_spellings(gain_map: GainMap, columns: list[str], spare: list[str]) -> None:
    """A spare name whose readings are exactly those that a site lacks is that site's too."""
    known = dict(zip(columns, ~np.isnan(gain_map.readings.T), strict=True))
    for other, site in itertools.product(spare, columns):
        if site not in spare and known[other].any() and (known[other] != known[site]).all():
            raise DataError(
                f"{gain_map.name} has gains for {other} exactly where {site} has none, so they "
                f"seem to be one site. Spell both as {site}, or remove {other}."
            )


def _comparable_name(name: str) -> str:
    """A site's name without letter case, accents, punctuation, or words such as ``gain``."""
    words = Heading.parse(name).words
    return "".join([word for word in words if not GAIN_WORDS.fullmatch(word)] or words)
