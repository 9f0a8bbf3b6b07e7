"""Gain maps, from files of arrays and from tables."""

import os
import re
from pathlib import Path

import numpy as np

from tumatorch.errors import DataError
from tumatorch.io.arrays import open_arrays
from tumatorch.io.files import require_file
from tumatorch.io.finding import find_arrays
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.layouts import X, Y, Z
from tumatorch.io.matching import Choices, Wanted
from tumatorch.io.notes import listing, note
from tumatorch.io.spreadsheets import parse_table
from tumatorch.io.text import decode, read_text
from tumatorch.system.gain_map import GainMap

_KEY = "scenario.gain_map"
_ARRAYS = (
    Wanted("gains", ("path_gain", "path_gains", "gain", "gain_map", "gains_db", "path_gain_db")),
    Wanted("positions", ("cell_centers", "cell_centres", "points", "xy", "xyz")),
    Wanted("sites", ("site_positions", "tx_positions", "ap_positions"), required=False),
)
_LABELS = ("", "id", "index", "name", "label", "cell", "zone")


def read_gain_map(path: str | os.PathLike[str]) -> GainMap:
    """``scenario.gain_map`` from a file.

    It holds ``positions`` with ``gains``, or ``cell_centers`` with ``path_gain``, and perhaps
    ``sites``. Or it is a table of ``x``, ``y`` and then a column of gains for each site.
    """
    path = Path(path).expanduser()
    require_file(path, _KEY)
    if _is_table(path):
        return _read_table(path.resolve())
    with open_arrays(path, _KEY) as file:
        return _read_arrays(file)


def _is_table(path: Path) -> bool:
    with path.open("rb") as file:
        head = decode(file.read(2048))
    binary = re.search("[\0-\x08]", head) or head.startswith("MATLAB")
    return not binary and not re.search(r"(?m)^[#%] type: ", head)


def _read_arrays(file: ArrayFile) -> GainMap:
    found = find_arrays(file, _ARRAYS, None)
    shape = found["positions"].shape
    # Column-major writers leave the coordinates on the first axis.
    if len(shape) > 1 and shape[0] in (2, 3) and shape[-1] not in (2, 3):
        found = {name: array.reversed() for name, array in found.items()}
    arrays = {name: array.read() for name, array in found.items()}
    sites = arrays.get("sites")
    if sites is not None and sites.ndim == 2 and sites.shape[1] not in (2, 3):
        sites = sites.T
    return GainMap(arrays["positions"], arrays["gains"], sites, file.path.resolve())


def _read_table(path: Path) -> GainMap:
    choices = Choices(path, None, {})
    table = parse_table(read_text(path, _KEY), [(X, Y)], choices)
    sheet = table.select((X, Y, Z), choices, warns=False)
    if not (sites := [heading for heading in sheet.unused if heading.core not in _LABELS]):
        raise DataError(f"{path} has no gains. Add a column for each site, in the sites' order.")
    gains = {f"{site} (column {site.place + 1})": sheet.beneath(site) for site in sites}
    sheet.columns |= gains
    numbers = np.array(sheet.numbers(["x", "y", *gains]))
    note(f"Read {path}: gains of {len(sites)} sites, {listing(map(str, sites))}.")
    return GainMap(numbers[:, :2], numbers[:, 2:], path=path)
