"""Coordinate systems: from degrees, feet or Web Mercator to metres on the ground."""

import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError, warn
from tumatorch.io.libraries import INSTALL, library

DEGREES = "EPSG:4326"
# The UTM zones on WGS 84, ETRS89 and NAD83 are known to be in metres without asking pyproj.
_UTM = re.compile(r"EPSG:(32[67]([0-5]\d|60)|258(2[89]|3[0-7])|269([01]\d|2[0-3]))")
_NEVER_METRES = re.compile(r"CRS:?84|:(4\d{3}|3857|3395|900913|102100)$")
# UTM and national grids keep lengths within about 0.3 %. Web Mercator is nowhere within this.
_MAX_SCALE_ERROR = 0.005
_STEPS = np.array([(0, 0), (1, 0), (0, 1), (0.5**0.5, 0.5**0.5), (0.5**0.5, -(0.5**0.5))])


def in_metres(
    path: Path, points: NDArray[Any], system: str | None
) -> tuple[NDArray[Any], str | None, list[str]]:
    """``(..., 2)`` points of ``system`` in true metres, their new system, and remarks for a note.

    A projection in true metres is kept. Any other gives way to the UTM zone of the points.
    """
    if not system:
        return points, None, []
    if _UTM.fullmatch(system := _spelt_out(system)):
        return points, system, [f"metres in {system}"]
    if (own := _parsed(path, system)) is None:
        return points, None if find_spec("pyproj") else system, []
    if len(own.axis_info) < 2 or own.is_geocentric:
        raise DataError(
            f"{path} is in {own.name}, which does not place points on a map. Export it in UTM."
        )
    if len(own.axis_info) > 2:
        own = own.to_2d()
        system = own.to_string()
    if not (own.is_projected or own.is_geographic):
        axis = own.axis_info[0]
        return points * axis.unit_conversion_factor, None, [f"lengths by the {axis.unit_name}"]
    # Steps along the axes and the diagonals show the unit and any stretch of the projection.
    centre = np.median(points.reshape(-1, 2), axis=0)
    middle, *ends = convert(str(path), centre + _STEPS * own.is_projected, system, DEGREES)
    lengths = np.array([own.get_geod().inv(*middle, *end)[2] for end in ends])
    if abs(lengths - 1).max() < _MAX_SCALE_ERROR:
        return points, system, [f"metres in {own.name}"]
    zone = f"EPSG:{(32601 if middle[1] >= 0 else 32701) + int((middle[0] + 180) % 360 // 6)}"
    remark = f"converted from {own.name} to metres in {type(own)(zone).name}"
    return convert(str(path), points, system, zone), zone, [remark]


def metres_in_unit(path: Path, system: str) -> float | None:
    """How long the unit of a system's x and y is, unless they are angles."""
    own = None if _UTM.fullmatch(system := _spelt_out(system)) else _parsed(path, system)
    if own is None:
        return 1.0
    return None if own.is_geographic else float(own.axis_info[0].unit_conversion_factor)


def warn_of_heights(path: Path, system: str | None) -> None:
    """For points with a third coordinate, which is taken as metres above the ground."""
    if not system or not find_spec("pyproj") or _UTM.fullmatch(system := _spelt_out(system)):
        return
    with warnings.catch_warnings(action="ignore"):  # `in_metres` says if it is unknown.
        own = _parsed(path, system)
    mend = "Give them a column of heights in metres above the ground, or set columns.sites.z=none."
    if own and re.search("foot|yard", unit := own.axis_info[-1].unit_name):
        warn(
            f"{path} is measured by the {unit}, yet its points' heights are taken as metres. {mend}"
        )
    elif own and own.is_compound:
        warn(
            f"The heights in {path} are above the sea ({own.sub_crs_list[-1].name}), yet are taken "
            f"as above the ground. {mend}"
        )


def _spelt_out(system: str) -> str:
    """A lone EPSG code, however it is written, as ``EPSG:32632``. A compound system is left be."""
    lone = r"(?i)^(?:(?!.*epsg.*epsg)[^\s+,]*epsg[:/][^\s+,]*?)?(\d+)$"
    return re.sub(lone, r"EPSG:\1", system.strip())


def _parsed(path: Path, system: str) -> Any:
    """pyproj's ``CRS``, or after a warning ``None``."""
    try:
        pyproj = library("pyproj", f"Converting {path} from {system[:40]} to metres")
    except DataError:
        if _NEVER_METRES.search(system) or re.search(r"[\[+,]", system):
            raise
        mend = INSTALL.format("gis")
        warn(f"{path} is in {system}, which is taken as metres without a check. {mend}")
        return None
    try:
        return pyproj.CRS(system)
    except pyproj.exceptions.CRSError:
        warn(f"{path} is in {system[:40]!r}, an unknown system, so it is taken as metres.")
        return None


def convert(what: str, points: NDArray[Any], source: str, target: str) -> NDArray[Any]:
    """``(..., 2)`` points in another system. In both, east or longitude comes first."""
    pyproj = library("pyproj", f"Converting {what} from {source[:40]} to {target[:40]}")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        moved = np.stack(transformer.transform(points[..., 0], points[..., 1]), -1)
    except pyproj.exceptions.ProjError as error:
        raise DataError(f"{what} cannot be converted ({error}). Export it in UTM.") from None
    if not np.isfinite(moved).all() or (target == DEGREES and abs(moved[..., 1]).max() > 90):
        raise DataError(
            f"{what} has coordinates that are nowhere in {pyproj.CRS(source).name}. Correct its "
            "coordinate system, or the order of its longitude and latitude."
        )
    return moved
