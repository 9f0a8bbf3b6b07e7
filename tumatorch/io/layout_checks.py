"""Catches the slips that leave a table readable and a layout wrong."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import ArrayLike

from tumatorch.errors import DataError, warn
from tumatorch.io.notes import listing
from tumatorch.io.places import Points

# Points that all lie within this many metres are in other units.
_MIN_EXTENT_METRES = 5.0
# A site is astray at this many times the distance from the middle within which most sites lie.
_OUTLIER_FACTOR = 5
_TALLEST_MAST_METRES = 100.0
# Outlines that were drawn by hand overlap in slivers.
_MAX_OVERLAP_SHARE = 0.01


def require_metres(path: Path, points: ArrayLike) -> None:
    extent = np.ptp(np.array(points)[:, :2], axis=0).max()
    if 0 < extent < _MIN_EXTENT_METRES:
        raise DataError(
            f"The coordinates in {path} span only {extent:.3g}. They look like degrees or "
            "kilometres. Head degrees with lon and lat, or convert them to metres."
        )


def look_like_degrees(points: np.ndarray) -> bool:
    """Whether a geometry that states no system is in degrees, as GeoJSON's standard has it.

    Layouts in metres come that way too. They are wider, or are one point in whole millimetres.
    """
    extent = np.ptp(points, axis=0).max()
    narrow = extent < _MIN_EXTENT_METRES and (extent > 0 or (points != points.round(3)).any())
    return bool(narrow and (abs(points) <= (180, 90)).all())


def check_sites(path: Path, sites: Points, rows: Sequence[str]) -> None:
    """Warn of sites that are astray, repeated or too high. ``rows`` says where each stands."""
    require_metres(path, sites)
    points = np.array(sites)
    distances = np.linalg.norm(points[:, :2] - np.median(points[:, :2], axis=0), axis=1)
    usual = np.quantile(distances, 0.75, method="lower")
    if usual and len(astray := np.flatnonzero(distances > _OUTLIER_FACTOR * usual).tolist()):
        where = (f"{rows[i]} at ({points[i, 0]:.10g}, {points[i, 1]:.10g})" for i in astray)
        warn(
            f"{path}, {listing(where)}: up to {distances.max():.0f} m from the middle of the "
            f"sites, most of which lie within {usual:.0f} m. Check for a typing slip."
        )
    places: dict[tuple[float, ...], list[str]] = {}
    for site, row in zip(sites, rows, strict=True):
        places.setdefault(site, []).append(row)
    if repeated := [" and ".join(same) for same in places.values() if len(same) > 1]:
        warn(
            f"{path} has duplicate sites, at the same position: {listing(repeated)}. Each counts "
            "as an access point; remove any that is a repeat."
        )
    if points.shape[1] == 3:
        _check_heights(path, points[:, 2], rows)


def _check_heights(path: Path, heights: np.ndarray, rows: Sequence[str]) -> None:
    if (usual := np.median(heights)) > _TALLEST_MAST_METRES:
        warn(
            f"The heights in {path} are {heights.min():g} to {heights.max():g} m, which looks like "
            "heights above sea level. Users stand at height 0, so give heights above the ground."
        )
        return
    unlikely = (heights < 0) | (heights > max(_TALLEST_MAST_METRES, _OUTLIER_FACTOR * usual))
    if odd := np.flatnonzero(unlikely).tolist():
        warn(
            f"{path} has unlikely heights: {listing(f'{heights[i]:g} m on {rows[i]}' for i in odd)}"
            ". Give heights above the ground."
        )


def check_zones(path: Path, zones: Sequence[Points], names: Sequence[str]) -> None:
    """Refuse zones that cross themselves or each other."""
    require_metres(path, [corner for zone in zones for corner in zone])
    for zone, name in zip(zones, names, strict=True):
        if len(zone) < 3:
            raise DataError(f"Zone {name!r} in {path} has under three corners. Check its spelling.")
        if not shapely.Polygon(zone).is_valid:
            raise DataError(
                f"Zone {name!r} in {path} encloses no area or crosses itself. List its corners in "
                "order round the zone."
            )
    polygons = [shapely.Polygon(zone) for zone in zones]
    for a, b in shapely.STRtree(polygons).query(polygons, "intersects").T:
        shared = polygons[a].intersection(polygons[b]).area if a < b else 0
        if shared > _MAX_OVERLAP_SHARE * min(polygons[a].area, polygons[b].area):
            raise DataError(
                f"Zones {names[a]!r} and {names[b]!r} in {path} overlap by {shared:.0f} m². A "
                "place belongs to one zone, so redraw them to meet at their edges."
            )
