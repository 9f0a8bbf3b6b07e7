"""Gains on a grid: a GeoTIFF, or an array beside vectors of x and y, as netCDF has them."""

import itertools
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.devices import CPU, require_memory
from tumatorch.errors import DataError
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.geography import DEGREES, metres_in_unit
from tumatorch.io.headings import LATITUDE, LONGITUDE, METRES, X, Y
from tumatorch.io.libraries import library, reporting_damage
from tumatorch.io.matching import plain

_METRES_IN = {
    **dict.fromkeys(("km", "kilometre", "kilometer", "kilometres", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "us_survey_foot", "us_survey_feet", "ftus"), 1200 / 3937),
}


@dataclass
class RawMap:
    """A map in its file's own units and coordinate system.

    Attributes:
        values: Gains or losses, linear or in dB.
        captions: What the file calls the values, which may tell their unit.
        remarks: What was not read word for word.
        names: Those of the sites.
        has_blanks: Whether NaN is the format's way to say that there is no signal.
        is_table: Whether it came as rows, which may repeat a position.
        is_survey: Whether the rows have times, so that they were measured.
        is_level: Whether the rows are all at one height.
    """

    positions: NDArray[Any]
    values: NDArray[Any]
    captions: list[str]
    remarks: list[str]
    names: list[str] | None = None
    system: str | None = None
    sites: NDArray[Any] | None = None
    has_blanks: bool = True
    is_table: bool = False
    is_survey: bool = False
    is_level: bool = True


def read_geotiff(path: Path) -> RawMap:
    """A band for each site, which the band's description may name."""
    rasterio = library("rasterio", f"Reading {path}")
    with (
        reporting_damage(path, "is no whole GeoTIFF", "Export it again."),
        warnings.catch_warnings(action="error", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, driver="GTiff") as file,
    ):
        require_memory(48 * file.count * file.height * file.width, CPU, f"the size of {path}")
        bands = file.read(masked=True).astype(float).filled(np.nan)
        bands = (bands.T * file.scales + file.offsets).T
        # An image starts in the north, and every other map in the south.
        columns, rows = np.meshgrid(np.arange(file.width), np.arange(file.height)[::-1])
        placing, crs = file.gcps if file.transform.is_identity else (file.transform, file.crs)
        if file.transform.is_identity and len(placing) < 3:
            raise DataError(
                f"{path} has no transform and under three control points, so its pixels have no "
                "place on the ground. Warp it to UTM, as gdalwarp does."
            )
        places = rasterio.transform.xy(placing, rows.ravel(), columns.ravel())
        centres = np.stack(places, -1).reshape(*rows.shape, 2)
        names = list(file.descriptions) if all(file.descriptions) else None
        captions = [f"{a} {b}" for a, b in zip(file.descriptions, file.units, strict=True)]
        system = crs.to_string() if crs else None
    return RawMap(centres, bands[:, ::-1], captions, ["a band a site"], names, system)


def find_vectors(file: ArrayFile) -> tuple[str, str] | None:
    """The names of the file's vectors of x and y, or else of longitude and latitude."""
    vectors = {
        plain(name): name for name, shape in file.shapes.items() if sum(n > 1 for n in shape) == 1
    }
    for pair in ((X, Y), (LONGITUDE, LATITUDE)):
        xs, ys = ([vectors[name] for name in one.spellings if name in vectors] for one in pair)
        if xs and ys:
            return xs[0], ys[0]
    return None


def read_grid(file: ArrayFile, name: str, x: str, y: str) -> RawMap:
    """Array ``name`` over vectors ``x`` and ``y``, with what netCDF's attributes say of them."""
    about, dimensions, names = _netcdf(file, name, x, y)
    east, north, values = file.read(x).ravel(), file.read(y).ravel(), file.read(name)
    east, north = east * about.get("x_factor", 1), north * about.get("y_factor", 1)
    absent = [*np.ravel(about.get("_FillValue", [])), *np.ravel(about.get("missing_value", []))]
    values = np.where(np.isin(values, absent), np.nan, values)
    values = values * about.get("scale_factor", 1) + about.get("add_offset", 0)
    if values.ndim == 2:
        values, dimensions = values[None], dimensions and ["", *dimensions]
    orders = [
        order
        for order in [(0, 1, 2), (2, 0, 1), *itertools.permutations(range(3))] * (values.ndim == 3)
        if values.transpose(order).shape[1:] == (len(north), len(east))
        and (not dimensions or [dimensions[axis] for axis in order[1:]] == [y, x])
    ]
    if not orders:
        raise DataError(
            f"{name} in {file.path} has shape {values.shape}, beside {len(east)} of {x} and "
            f"{len(north)} of {y}. Give it the axes (site, {y}, {x})."
        )
    axes = ", ".join(("site", y, x)[axis] for axis in np.argsort(orders[0]))
    centres, values = np.stack(np.meshgrid(east, north), -1), values.transpose(orders[0])
    caption, remark = f"{name} {about.get('units', '')}", f"{name} as ({axes})"
    system = DEGREES if plain(x) in LONGITUDE.aliases else about.get("crs")
    return RawMap(centres, values, [caption], [remark], names, system, has_blanks=bool(absent))


def _frame(path: Path, mapping: dict[str, Any], units: list[str]) -> dict[str, Any]:
    """The ``crs`` of a grid mapping, and the factors that take x and y to its unit."""
    lengths = [1.0 if unit in METRES else _METRES_IN.get(unit) for unit in units]
    spellings = ("crs_wkt", "spatial_ref", "crs", "epsg_code", "proj4text", "proj4")
    system = next((str(mapping[key]) for key in spellings if key in mapping), None)
    if system is None and "grid_mapping_name" in mapping:
        pyproj = library("pyproj", f"Reading the grid mapping of {path}")
        plain_values = {key: np.squeeze(value).tolist() for key, value in mapping.items()}
        for key in plain_values.keys() & {"false_easting", "false_northing"}:
            plain_values[key] *= lengths[0] or 1  # CF gives these in the unit of the axes.
        with reporting_damage(
            path, "has a grid mapping that is not understood", "Add its crs_wkt."
        ):
            system = pyproj.CRS.from_cf(plain_values).to_wkt()
    if all(unit.startswith("deg") for unit in units):
        return {"crs": system if system and not metres_in_unit(path, system) else DEGREES}
    for unit in (unit for unit, length in zip(units, lengths, strict=True) if unit and not length):
        # rioxarray spells a unit as its length, such as "0.3048 metre".
        if not (system and re.fullmatch(r"[\d.]+ metre", unit)):
            raise DataError(f"{path} gives its axes in {unit}. Convert them to metres.")
    # Axes that state a length are no angles, whatever datum the file names.
    own = metres_in_unit(path, system) if system and any(lengths) else 1.0
    factors = (length / (own or 1) if length else 1 for length in lengths)
    return {
        "crs": system if own else None,
        **dict(zip(("x_factor", "y_factor"), factors, strict=True)),
    }


def _netcdf(
    file: ArrayFile, name: str, x: str, y: str
) -> tuple[dict[str, Any], list[str], list[str] | None]:
    """An array's attributes with its ``crs``, its dimensions, and the labels of its sites."""
    import h5py

    def attributes(node: Any) -> dict[str, Any]:
        return {k: v.decode() if isinstance(v, bytes) else v for k, v in node.attrs.items()}

    if not h5py.is_hdf5(file.path):
        return {}, [], None
    with h5py.File(file.path, "r") as root:
        if name not in root or "DIMENSION_LIST" not in root[name].attrs:
            return {}, [], None
        about = attributes(root) | attributes(root[name])
        mapping = re.split(r"[:\s]", about.get("grid_mapping", "spatial_ref").strip())[0]
        units = [str(attributes(root[axis]).get("units", "")).strip().lower() for axis in (x, y)]
        if plain(x) not in LONGITUDE.aliases:
            about |= _frame(
                file.path, attributes(root[mapping]) if mapping in root else about, units
            )
        dimensions = [axis[0].name.lstrip("/") for axis in root[name].dims]
        # A dimension without labels is stored as floating-point zeros.
        labelled = [d for d in dimensions if d not in (x, y) and root[d].dtype.kind != "f"]
    labels = [
        v.decode() if isinstance(v, bytes) else str(v) for d in labelled for v in file.read(d)
    ]
    return about, dimensions, labels or None
