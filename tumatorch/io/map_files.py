"""Gain maps, from files of arrays, from rasters and from tables."""

import os
import re
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import ConfigError, DataError
from tumatorch.io import references, surveys
from tumatorch.io.arrays import open_arrays
from tumatorch.io.files import require_file
from tumatorch.io.finding import find_arrays
from tumatorch.io.formats.base import ArrayFile
from tumatorch.io.gain_map import GainMap
from tumatorch.io.geography import DEGREES, in_metres
from tumatorch.io.grids import RawMap, find_vectors, read_geotiff, read_grid
from tumatorch.io.headings import GAIN_WORDS, LATITUDE, LONGITUDE, Heading, X, Y, Z
from tumatorch.io.layout_checks import require_metres
from tumatorch.io.matching import Choices, Wanted, plain
from tumatorch.io.notes import listing, note_reading
from tumatorch.io.spreadsheets import WORKBOOK_SUFFIXES, read_table
from tumatorch.io.tables import ANGLES, Table
from tumatorch.io.text import decode

_KEY = "scenario.gain_map"
_GAINS = Wanted(
    "gains",
    (
        *("path_gain", "path_gains", "gain", "gain_map", "gains_db", "gain_db", "path_gain_db"),
        *("path_loss_db", "loss_db"),
    ),
)
_POSITIONS = Wanted("positions", ("cell_centers", "cell_centres", "points", "xy", "xyz"))
_SITES = Wanted("sites", ("site_positions", "tx_positions", "ap_positions"), required=False)
_LABELS = ("", "id", "index", "name", "label", "cell", "zone", *ANGLES)
_SITE_COLUMN = Wanted(
    "site",
    (
        *("site name", "site id", "ap", "tx", "tx id", "transmitter", "station", "bs", "sector"),
        *("name", "cell id", "pci", "cell", "id"),
    ),
    label=True,
)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# No receiver hears anything this weak. Such a number, as -200 or -9999, stands for no signal.
_FLOOR_DB = -200.0
# If all else is weaker than this, a value of exactly 0 dB is a blank that was filled in.
_BLANK_GAP_DB = -20.0
# A stored map gives the file's columns that it took, if not all in order, before its digest.
_STORED_COLUMNS = re.compile(r"#([\d,]+)(?=#[0-9a-f]{16}$)")


def read_gain_map(path: str | os.PathLike[str]) -> GainMap:
    r"""``scenario.gain_map`` from a file of arrays, a table, a GeoTIFF or a netCDF file.

    Its gains may be in dB, and its places in any coordinate system that it states.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("map.csv").write_text("x,y,west,east\n-20,0,-10,-20\n20,0,-20,-10")
        >>> gain_map = tt.read_gain_map("map.csv")
        >>> scenario = tt.Scenario(rows=1, cols=1, sites=[[-30, 0], [30, 0]], gain_map=gain_map)
        >>> scenario.gains([[20.0, 0.0]]).float()
        tensor([[0.0100, 0.1000]])
    """
    path = Path(path).expanduser()
    require_file(path, _KEY)
    raw = _read(path := path.resolve())
    positions, system, converted = in_metres(path, raw.positions, raw.system)
    gains, blanks = _as_gains(path, raw), None
    is_survey = raw.is_survey
    if raw.is_table:
        is_survey = is_survey or surveys.is_walk(positions)
        gains = np.where(np.isnan(raw.values), np.nan, gains)
        if is_survey or raw.is_level:
            rows, (positions, gains) = len(gains), surveys.averaged(positions, gains)
            raw.remarks += [f"{rows} rows averaged to {len(gains)} places"] * (len(gains) < rows)
        blanks, gains = np.isnan(gains), np.nan_to_num(gains)
        meaning = "unknown, as in a survey, and filled in" if is_survey else "no signal"
        raw.remarks += [f"{blanks.sum()} blanks taken as {meaning}"] * bool(blanks.any())
    note_reading(path, raw.remarks + converted)
    about: dict[str, Any] = {"names": raw.names, "system": system, "is_survey": is_survey}
    return GainMap(positions, gains, raw.sites, path, blanks=blanks, **about)


def as_gain_map(source: object) -> GainMap:
    """``scenario.gain_map`` from a map, a path, or the text that :meth:`GainMap.stored` gave."""
    if isinstance(source, GainMap):
        return source
    if not isinstance(source, str | os.PathLike):
        raise ConfigError("scenario.gain_map must be a file or a GainMap.")
    listed = _STORED_COLUMNS.search(text := os.fspath(source))
    columns = [int(column) for column in listed[1].split(",")] if listed else []

    def read_columns(path: Path) -> GainMap:
        whole = read_gain_map(path)
        return whole.of_sites(columns) if columns and max(columns) < len(whole.gains.T) else whole

    return references.load("gain_map", "map", _STORED_COLUMNS.sub("", text), read_columns)


def _read(path: Path) -> RawMap:
    with path.open("rb") as file:
        head = file.read(2048)
    if head.startswith(_TIFF_MARKS):
        return read_geotiff(path)
    if head.startswith((b"CDF\1", b"CDF\2", b"CDF\5")):
        raise DataError(f"{path} is in netCDF's classic format. Save it with format='NETCDF4'.")
    holds_arrays = re.search(r"[\0-\x08]|\AMATLAB|^[#%] type: ", decode(head), re.MULTILINE)
    if path.suffix.lower() in WORKBOOK_SUFFIXES or not holds_arrays:
        return _read_table(path)
    with open_arrays(path, _KEY) as arrays:
        return _read_arrays(arrays)


def _as_gains(path: Path, raw: RawMap) -> NDArray[Any]:
    """Linear gains. A linear gain is never negative, so the sign alone can tell of decibels."""

    def all_say(pattern: str) -> bool:
        return all(re.search(pattern, " ".join(Heading.parse(c).words)) for c in raw.captions)

    if all_say(r"\b(dbm|rsrp|rssi?)\b"):
        raise DataError(
            f"{path} gives received power ({listing(raw.captions)}), and not gains. Subtract each "
            "site's transmit power in dBm, and name the result gain_db."
        )
    if (values := raw.values).dtype.kind not in "iuf":
        return values  # GainMap says what is wrong with them.
    known = values[np.isfinite(values)]
    others = known[known != surveys.NOT_HEARD_DB]
    if len(others) < len(known) and others.min(initial=0) < -1 and others.max() <= 0:
        values, known = np.where(values == surveys.NOT_HEARD_DB, -np.inf, values), others
        raw.remarks.append(f"{surveys.NOT_HEARD_DB:+g} dB taken as not heard")
    if all_say(r"loss\b|\bpl\b") and known.max(initial=0) > 1:
        decibels, unit = -np.where(np.isinf(values), np.inf, values.astype(float)), "losses"
    elif known.min(initial=0) < -1 and (known.max() <= 0 or all_say(r"\bdb\b")):
        decibels, unit = values.astype(float), "gains"
    else:
        return (
            np.where(np.isnan(values) | np.isneginf(values), 0, values)
            if raw.has_blanks
            else values
        )
    heard = decibels > _FLOOR_DB
    if decibels[heard & (decibels != 0)].max(initial=_FLOOR_DB) < _BLANK_GAP_DB:
        heard &= decibels != 0
    silent = int((~heard & ~(np.isnan(values) & raw.is_table)).sum())
    raw.remarks.append(f"taken as {unit} in dB" + f", {silent} with no signal" * bool(silent))
    return np.where(heard, 10 ** (decibels / 10), 0)


def _read_arrays(file: ArrayFile) -> RawMap:
    listed = any(plain(name.rpartition("/")[2]) in _POSITIONS.spellings for name in file.shapes)
    column_major = False
    if not listed and (vectors := find_vectors(file)):
        # A grid's axis of sites is often called `site`, and is no misspelt array of their places.
        has_places = any(len(shape) == 2 for shape in file.shapes.values())
        found = find_arrays(file, (_GAINS, _SITES)[: 1 + has_places], None, lone=True)
        raw = read_grid(file, found["gains"].names[0], *vectors)
    else:
        found = find_arrays(file, (_GAINS, _POSITIONS, _SITES), None)
        positions, gains = found["positions"].read(), found["gains"].read()
        # Column-major writers leave the coordinates on the first axis.
        shape = positions.shape
        if column_major := len(shape) > 1 and shape[0] in (2, 3) and shape[-1] not in (2, 3):
            positions, gains = positions.T, gains.T
        raw = RawMap(positions, gains, [str(found["gains"])], [], has_blanks=False)
    if "sites" in found and not raw.system:
        sites = found["sites"].read().T if column_major else found["sites"].read()
        raw.sites = sites.T if sites.ndim == 2 and sites.shape[1] not in (2, 3) else sites
    return raw


def _read_table(path: Path) -> RawMap:
    # Longitude comes first, since beside it "East" and "North" are the names of sites.
    choices, forms = Choices(path, None, {}), ((LONGITUDE, LATITUDE, Z), (X, Y, Z))
    table = read_table(choices, _KEY, forms).select(forms, choices, warns=False)
    table = surveys.without_lost_fixes(table)
    measures = [one for one in table.unused if all(map(GAIN_WORDS.fullmatch, one.words or " "))]
    places = set(zip(table.column("x"), table.column("y"), strict=True))
    site = _SITE_COLUMN.among(table.unused)
    if site and len(measures) == 1 and len(places) < len(table.rows):
        timed = surveys.has_clock(table.unused)
        labelled = replace(table, sources=table.sources | {"site": site[0]})
        raw = _pivoted(labelled, measures[0], timed)
    else:
        headings = [heading for heading in table.unused if heading.core not in _LABELS]
        columns, numbers = surveys.site_columns(table, headings)
        names, spare = list(map(str, columns)), [h for h in headings if h not in columns]
        remarks, timed = [f"not {listing(map(str, spare))}"] * bool(spare), surveys.has_clock(spare)
        raw = RawMap(numbers[:, :2], numbers[:, 2:], names, remarks, names)
    raw.is_table, raw.is_survey = True, timed
    raw.is_level = "z" not in table.sources or len(set(table.beneath(table.sources["z"]))) == 1
    raw.remarks.insert(0, f"gains of {raw.values.shape[1]} sites, {listing(raw.names or [])}")
    if table.in_degrees:
        raw.system = DEGREES
    else:
        require_metres(path, raw.positions)
    return raw


def _pivoted(table: Table, measure: Heading, timed: bool) -> RawMap:
    """A table with a row for each cell and site. A pair with no row is a blank."""
    labels, numbers = table.column("site"), table.numbers("xy", [measure])
    keys = {label: unicodedata.normalize("NFKC", label).casefold() for label in labels}
    names = list({key: label for label, key in keys.items()}.values())
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    columns = {keys[name]: column for column, name in enumerate(names)}
    cells, rows = np.unique(numbers[:, [1, 0]], axis=0, return_inverse=True)
    if timed:  # A log keeps its order, and its repeats are averaged later.
        cells, rows = numbers[:, [1, 0]], np.arange(len(numbers))
    owners = np.array([columns[keys[label]] for label in labels])
    pairs = rows.ravel() * len(names) + owners
    if len(again := np.flatnonzero(np.bincount(pairs)[pairs] > 1)):
        raise DataError(
            f"{table.path}, {table.lines[again[0]]}: {labels[again[0]]} has another row at this "
            "place. Keep one height, and average repeated measurements."
        )
    values = np.full((len(cells), len(names)), np.nan)
    values.flat[pairs] = numbers[:, 2]
    surveys.refuse_split_sites(table, names, values)
    remark = f"{measure} from a row for each cell and site"
    return RawMap(cells[:, ::-1], values, [measure.text], [remark], names)
