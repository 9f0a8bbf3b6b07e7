"""Gains on a grid: a GeoTIFF, or an array beside vectors of x and y, as netCDF has them."""

import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.devices import CPU, require_memory
from tumatorch.errors import DataError
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.geography import DEGREES
from tumatorch.io.headings import LATITUDE, LONGITUDE, OTHER_UNITS, X, Y
from tumatorch.io.libraries import library, reporting_damage
from tumatorch.io.matching import plain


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
        centres = np.stack(file.xy(rows.ravel(), columns.ravel()), -1).reshape(*rows.shape, 2)
        names = list(file.descriptions) if all(file.descriptions) else None
        captions = [f"{a} {b}" for a, b in zip(file.descriptions, file.units, strict=True)]
        system = file.crs.to_string() if file.crs else None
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
        if (mapping := about.get("grid_mapping", "spatial_ref")) in file.shapes:
            projection = attributes(root[mapping])
            about["crs"] = projection.get("crs_wkt") or projection.get("spatial_ref")
        unit = attributes(root[x]).get("units")
        if unit in OTHER_UNITS and not about.get("crs") and plain(x) not in LONGITUDE.aliases:
            raise DataError(f"{file.path} gives {x} in {OTHER_UNITS[unit]}. Convert it to metres.")
        dimensions = [axis[0].name.lstrip("/") for axis in root[name].dims]
        # A dimension without labels is stored as floating-point zeros.
        labelled = [d for d in dimensions if d not in (x, y) and root[d].dtype.kind != "f"]
    labels = [
        v.decode() if isinstance(v, bytes) else str(v) for d in labelled for v in file.read(d)
    ]
    return about, dimensions, labels or None
