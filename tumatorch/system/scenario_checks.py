"""The checks that a scenario's fields keep to their limits and agree with each other."""

import functools
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from tumatorch._checks import check_fields, require_choice, require_integer, require_number
from tumatorch._names import ENSEMBLES, MAX_SITES, MAX_USERS
from tumatorch.errors import ConfigError, TumaWarning, warn
from tumatorch.io.codebook_files import CodebookFile
from tumatorch.io.joining import join
from tumatorch.io.map_files import as_gain_map
from tumatorch.io.notes import listing
from tumatorch.io.places import Places
from tumatorch.io.references import names_file
from tumatorch.system import ofdm, topology
from tumatorch.system.fading import CHANNELS
from tumatorch.system.layout import Layout
from tumatorch.system.payload_sizes import PayloadSizes
from tumatorch.system.placement import central_cells, covered_cells
from tumatorch.system.scenario_keys import MAX_ZONES, ScenarioKeys
from tumatorch.system.survey import calibrated

# These keys may hold a callable, which is stored as this mark and its name.
CODE_KEYS = ("path_loss", "channel", "traffic", "impairment")
CUSTOM = "custom:"
# A codebook's file sets these keys, unless they are stated.
SIZE_KEYS = ("blocklength", "messages")
# These keys turn a file's readings into gains.
MAP_KEYS = ("gain_map", "gain_floor_db", "gain_scale_db")
# No radio's levels come near this many dB, and float32 ends at 385.
_MAX_LEVEL_DB = 300


class _SiteColumn(tuple[float, ...]):
    """Numbers from a column of the sites' table, which is read again if the sites change."""

    heading: str


class FrameWarning(TumaWarning):
    """The sites seem to be in another frame, or in other units, than the zones."""


def normalise_fields(scenario: Layout) -> None:
    """Leave plain, hashable values, whatever mix of lists and NumPy types came in."""
    store = functools.partial(object.__setattr__, scenario)
    check_fields("scenario", scenario, ScenarioKeys)
    for key in ("users", "active_messages"):
        given = getattr(scenario, key)
        per_zone = isinstance(given, Iterable) and not isinstance(given, str)
        for count in given if per_zone else [given]:
            require_integer(f"scenario.{key}", count, 0, MAX_USERS)
        store(key, tuple(map(int, given)) if per_zone else int(given))
    if names_file(codebook := scenario.codebook):
        store("codebook", CodebookFile.of(codebook))
    elif isinstance(codebook, str):
        require_choice("scenario.codebook", codebook, ENSEMBLES)
    elif not isinstance(codebook, CodebookFile):
        raise ConfigError(
            f"scenario.codebook must be a file, or one of: {', '.join(ENSEMBLES)}. Give a matrix "
            "to simulate, transmit or evaluate, as codebook=."
        )
    for key in CODE_KEYS:
        if isinstance(name := getattr(scenario, key), str) and name.startswith(CUSTOM):
            raise ConfigError(
                f"This scenario was stored with your own {name.removeprefix(CUSTOM)} as "
                f"scenario.{key}, and files hold no code. Set scenario.{key} to it again."
            )
    if scenario.traffic is not None and not callable(scenario.traffic):
        raise ConfigError(
            "scenario.traffic must be a callable from a generator to (positions, messages). "
            "In YAML, give its _target_ with _partial_: true."
        )
    if not callable(scenario.channel):
        require_choice("scenario.channel", scenario.channel, CHANNELS)
    if not callable(scenario.path_loss):
        require_choice(
            "scenario.path_loss", scenario.path_loss, ("power_law", "urban_micro", "none")
        )
    if scenario.gain_map is not None:
        store("gain_map", gain_map := as_gain_map(scenario.gain_map))
        store("sites", gain_map.sites if scenario.sites is None else scenario.sites)
    joined = join(scenario.sites, scenario.zones, scenario.gain_map)
    for key, part in zip(("sites", "zones", "gain_map"), joined, strict=True):
        store(key, part)
    if not isinstance(scenario.sites, Places | None):
        store("sites", topology.as_points("scenario.sites", scenario.sites, [2, 3]))
    if not isinstance(scenario.zones, Places | None):
        store("zones", scenario.zone_outlines)


def _by_site(scenario: Layout, key: str) -> float | tuple[float, ...] | None:
    """A key in dB that is one number, a list, or the heading of a column of the sites' table."""
    given, columns = getattr(scenario, key), getattr(scenario.sites, "columns", {})
    if given is None:
        return None
    if key in MAP_KEYS and scenario.gain_map is None:
        raise ConfigError(f"scenario.{key} needs a scenario.gain_map. Add one, or set it to null.")
    if isinstance(given, _SiteColumn) and given.heading in columns:
        given = given.heading
    if isinstance(heading := given, str):
        if heading not in columns:
            raise ConfigError(
                f"scenario.{key} is {heading!r}, but the columns of numbers in a table of "
                f"scenario.sites are: {listing(columns)}. Name one, or give numbers."
            )
        given = _SiteColumn(columns[heading])
        given.heading = heading
    given = given.tolist() if hasattr(given, "tolist") else given
    for level in given if isinstance(given, Iterable) else [given]:
        require_number(f"scenario.{key}", level, -_MAX_LEVEL_DB, _MAX_LEVEL_DB)
    if not isinstance(given, Iterable):
        return float(given)
    levels = given if isinstance(given, _SiteColumn) else tuple(map(float, given))
    if len(levels) != scenario.site_count:
        raise ConfigError(
            f"scenario.{key} lists {len(levels)} numbers for {scenario.site_count} access points. "
            "Give one number, or one for each."
        )
    return levels


def check_layout(scenario: Layout, stated: Sequence[str]) -> None:
    """Check the zones, sites and files. ``stated`` has the ``SIZE_KEYS`` that were given."""
    zones = scenario.rows * scenario.cols if scenario.zones is None else len(scenario.zones)
    if not 1 <= zones <= MAX_ZONES:
        raise ConfigError(
            f"The scenario has {zones} zones. "
            f"Set scenario.rows and scenario.cols, or scenario.zones, to give 1 to {MAX_ZONES}."
        )
    distinct = scenario.zone_outlines[:1] if scenario.zones is None else scenario.zone_outlines
    for index, zone in enumerate(distinct):
        topology.interior(zone, index, scenario.margin)
    _take_sizes_from_codebook(scenario, stated)
    if scenario.site_count > MAX_SITES:
        raise ConfigError(
            f"scenario.sites has {scenario.site_count} access points. Keep to {MAX_SITES}."
        )
    if scenario.sites is not None and (fault := _frame_fault(scenario)):
        warnings.warn(fault, FrameWarning, stacklevel=2)
    ofdm.check_grid(scenario)
    if scenario.payload_bits or scenario.pilot_symbols or scenario.code_length or scenario.tag_bits:
        PayloadSizes.of(scenario)
    _check_receivers(scenario)
    for key in ("site_offsets_db", "gain_floor_db", "gain_scale_db"):
        object.__setattr__(scenario, key, _by_site(scenario, key))
    if scenario.gain_map is not None:
        scenario.gain_map.check_sites(scenario.site_positions)
        object.__setattr__(scenario, "gain_map", calibrated(scenario))
        covered_cells(scenario, scenario.margin)
        if scenario.noise_power is None:
            scenario.gain_map.check_centres(central_cells(scenario))


def _check_receivers(scenario: Layout) -> None:
    if (own := scenario.impairment) is not None and (isinstance(own, type) or not callable(own)):
        raise ConfigError(
            "scenario.impairment must be a callable from (received, generator) to the impaired "
            "block. Give an instance of your class, or in YAML its _target_."
        )
    if scenario.dead_sites >= scenario.site_count:
        raise ConfigError(
            f"scenario.dead_sites={scenario.dead_sites} leaves none of the {scenario.site_count} "
            "access points alive. Lower it."
        )
    if scenario.interferer_taps and scenario.interferer_db is None:
        warn(
            "scenario.interferer_taps has no effect with no interferer. Set scenario.interferer_db."
        )


def _frame_fault(scenario: Layout) -> str | None:
    """Why the sites cannot be in the same frame and units as the zones, if they cannot."""
    corners, sites = np.concatenate(scenario.zone_outlines), scenario.site_positions.numpy()[:, :2]
    low, high = corners.min(0), corners.max(0)
    size, extent = (high - low).max(), np.ptp(sites, axis=0).max()
    if 0 < extent < size / 20:
        return (
            f"scenario.sites span {extent:.3g}, and the zones {size:.3g} m. They look like degrees "
            "or kilometres. Convert them to metres, from the centre of the zones."
        )
    if (nearest := np.linalg.norm(sites - sites.clip(low, high), axis=1).min()) > 3 * size:
        return (
            f"The nearest of scenario.sites is {nearest:.0f} m outside zones that span {size:.0f} "
            "m. Give both in metres from one origin, or both with a coordinate system. A grid of "
            "zones is centred on (0, 0)."
        )
    return None


def _take_sizes_from_codebook(scenario: Layout, stated: Sequence[str]) -> None:
    """Set ``N`` and ``M`` from a codebook's file, and refuse ``stated`` ones that differ."""
    file, zones = scenario.codebook, scenario.zone_count
    if not isinstance(file, CodebookFile) or (len(stated) == len(SIZE_KEYS) and not file.is_read):
        return
    rows, columns = file.matrix.shape
    sizes = {"blocklength": rows, "messages": columns // zones}
    given = {key: getattr(scenario, key) for key in stated}
    clashes = [f"scenario.{key}={size}" for key, size in given.items() if size != sizes[key]]
    transposed = rows != columns == scenario.blocklength and rows == zones * scenario.messages
    if transposed or clashes or columns % zones:
        raise ConfigError(
            f"scenario.codebook is {rows} x {columns}{', which looks transposed' * transposed}. "
            f"It must be (N, U·M), with U = {zones} zones. Mend the file, or change "
            f"{' and '.join(clashes) or 'the zones, scenario.blocklength or scenario.messages'}."
        )
    for key, size in sizes.items():
        object.__setattr__(scenario, key, size)
    check_fields("scenario", scenario, ScenarioKeys)


def check_counts(scenario: Layout) -> None:
    if scenario.stay + scenario.step > 1 + 1e-9:
        raise ConfigError("scenario.stay and scenario.step are chances that sum to over 1.")
    if scenario.has_persistence and scenario.traffic is not None:
        raise ConfigError(
            "scenario.stay and scenario.step do not apply to scenario.traffic. Remove them, and "
            "send your own sequence of blocks with tt.transmit."
        )
    if scenario.traffic is not None:  # It takes the place of the counts.
        return
    counts = {key: scenario.by_zone(key) for key in ("users", "active_messages")}
    for key, listed in counts.items():
        if len(listed) != scenario.zone_count:
            raise ConfigError(
                f"scenario.{key} lists {len(listed)} counts for {scenario.zone_count} zones. "
                "Give one number, or one for each zone."
            )
    for users, active in zip(*counts.values(), strict=True):
        both = f"scenario.users={users} on scenario.active_messages={active}"
        if active > users:
            raise ConfigError(
                f"{both} leaves an active message with no user. "
                "Lower scenario.active_messages or raise scenario.users."
            )
        if active > scenario.messages:
            raise ConfigError(
                f"scenario.active_messages={active} exceeds scenario.messages="
                f"{scenario.messages}. Lower the first or raise the second."
            )
        if users and not active:
            raise ConfigError(f"{both} leaves users with no message. Raise the second.")
        if scenario.max_multiplicity is not None and users > active * scenario.max_multiplicity:
            raise ConfigError(
                f"{both} does not fit under scenario.max_multiplicity="
                f"{scenario.max_multiplicity}. Raise the cap or set it to null, or lower "
                "scenario.users."
            )
    if not any(counts["users"]):
        raise ConfigError("scenario.users is 0 in every zone, so there is no type. Raise it.")
