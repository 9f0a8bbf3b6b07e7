"""Users' access points and zones, from tables, workbooks and GIS layers."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tumatorch.errors import DataError, warn
from tumatorch.io.features import LAYER_SUFFIXES, parse_geojson, read_layer
from tumatorch.io.files import require_file
from tumatorch.io.geography import DEGREES, in_metres, warn_of_heights
from tumatorch.io.headings import LATITUDE, LONGITUDE, X, Y, Z
from tumatorch.io.layout_checks import check_sites, check_zones, look_like_degrees
from tumatorch.io.matching import LEAVE_OUT, Choices, Wanted
from tumatorch.io.notes import listing, note_reading
from tumatorch.io.places import Places
from tumatorch.io.spreadsheets import WORKBOOK_SUFFIXES, read_table
from tumatorch.io.tables import Forms, Table
from tumatorch.io.text import read_text

_GEOMETRY = Wanted("geometry", ("wkt", "geom", "the geom", "wkt geom", "shape wkt"), label=True)
_SRID = re.compile(r"^SRID=([1-9]\d*);", re.IGNORECASE)
_SITE_NAMES = ("label", "site", "ap", "station", "id", "sector", "cell id", "cell")
_ZONE_NAMES = ("zone name", "zone id", "zone no", "name", "label", "region", "polygon", "id")
_NAME = Wanted("name", _SITE_NAMES, required=False, label=True)
_ZONE = Wanted("zone", _ZONE_NAMES, label=True)
# A table lists coordinates, or has a geometry in each row, or lists degrees.
_SITE_FORMS = ((X, Y, Z, _NAME), (_GEOMETRY, Z, _NAME), (LONGITUDE, LATITUDE, Z, _NAME))
_ZONE_FORMS = (
    (_ZONE, X, Y),
    (_GEOMETRY, Wanted("zone", _ZONE_NAMES, required=False, label=True)),
    (_ZONE, LONGITUDE, LATITUDE),
)


def read_sites(path: str | os.PathLike[str], columns: Mapping[str, str] | None = None) -> Places:
    r"""``scenario.sites`` in metres, from a layer of points or a table of ``x``, ``y`` and ``z``.

    ``columns`` names what is not recognised, as in ``{"z": "mounting", "crs": "EPSG:2263"}``.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("sites.csv").write_text("name,x,y,z\nwest,-30,0,10\neast,30,0,12")
        >>> tt.Scenario(rows=1, cols=1, sites=tt.read_sites("sites.csv")).site_positions.tolist()
        [[-30.0, 0.0, 10.0], [30.0, 0.0, 12.0]]
    """
    path, columns = Path(path), columns or {}
    table = _read_columns(path, "sites", _SITE_FORMS, columns)
    if "geometry" in table.sources:
        points, owners = _points(table, flat=columns.get("z") == LEAVE_OUT)
        if table.is_above_sea and "z" not in table.sources and points[:, 2:].any():
            points = points[:, :2]
            warn(
                f"{path} gives absolute altitudes, above the sea, which are left unused. Export "
                "heights relative to the ground, or set columns.sites.z=none."
            )
    else:
        points = table.numbers([name for name in "xyz" if name in table.sources])
        owners = list(range(len(points)))
    points[:, :2], system, remarks = _in_ground_metres(table, points, columns)
    if remarks:
        remarks.append("heights in metres" if points.shape[1] == 3 else "no heights")
    rows, names = [table.lines[row] for row in owners], None
    if "name" in table.sources:
        cells = table.beneath(table.sources["name"])
        names = _names_or_numbers([cells[row] for row in owners])
        rows = [f"{row} ({name})" for row, name in zip(rows, names, strict=True)]
    sites = Places(map(tuple, points.tolist()), names, system)
    sites.columns = {}
    for heading in table.unused:
        with contextlib.suppress(DataError):  # Only a key that names the column needs numbers.
            sites.columns[heading.text] = tuple(table.numbers("", [heading])[owners, 0].tolist())
    check_sites(path, sites, rows)
    _note_reading(table, f"{len(sites)} sites", remarks)
    return sites


def read_zones(path: str | os.PathLike[str], columns: Mapping[str, str] | None = None) -> Places:
    r"""``scenario.zones`` in metres, from polygons, or from corners under ``zone``, ``x``, ``y``.

    Zones named by whole numbers are sorted by them; others keep the order they first appear in.
    ``columns`` names what is not recognised, as in ``{"zone": "district"}``.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("zones.csv").write_text("zone,x,y\npark,0,0\npark,90,0\npark,0,90")
        >>> tt.Scenario(zones=tt.read_zones("zones.csv")).zone_count
        1
    """
    path, columns = Path(path), columns or {}
    table = _read_columns(path, "zones", _ZONE_FORMS, columns)
    named = table.sources.get("zone")
    if "geometry" in table.sources:
        outlines = [_outline(table, line, shape) for line, shape in _shapes(table)]
        names = _names_or_numbers(table.beneath(named) if named else [""] * len(outlines))
    else:
        corners: dict[str, tuple[str, list[Any]]] = {}
        for label, corner in zip(table.column("zone"), table.numbers("xy").tolist(), strict=True):
            corners.setdefault(label.casefold(), (label, []))[1].append(corner)
        names = [label for label, _ in corners.values()]
        outlines = [z[:-1] if z[1:] and z[0] == z[-1] else z for _, z in corners.values()]
    order = listed = list(range(len(names)))
    if all(name.isdecimal() for name in names):
        order = sorted(listed, key=lambda index: int(names[index]))
    points, system, remarks = _in_ground_metres(table, np.concatenate(outlines), columns)
    parts = np.split(points, np.cumsum([len(outline) for outline in outlines]))
    zones = [tuple(map(tuple, parts[index].tolist())) for index in order]
    names = [names[index] for index in order]
    check_zones(path, zones, names)
    _note_reading(table, f"{len(names)} zones", remarks + ["sorted by number"] * (order != listed))
    return Places(zones, names if named else None, system)


def _read_columns(path: Path, kind: str, forms: Forms, chosen: Mapping[str, str]) -> Table:
    key, choices = f"scenario.{kind}", Choices(path, f"columns.{kind}", chosen)
    require_file(path, key)
    if (suffix := path.suffix.lower()) in LAYER_SUFFIXES:
        return read_layer(choices, kind).select(forms[1:2], choices)
    if suffix not in WORKBOOK_SUFFIXES and (text := read_text(path, key)).lstrip().startswith("{"):
        return parse_geojson(path, text).select(forms[1:2], choices)
    table = read_table(choices, key, forms)
    if kind == "zones" and any("POLYGON" in cell.upper() for cell in table.rows[0][1]):
        forms = (forms[1], *forms)  # Beside an outline, x and y are only its centre.
    elif "x" in chosen or "y" in chosen:
        forms = (forms[0], forms[2])
    return table.select(forms, choices)


def _in_ground_metres(
    table: Table, points: NDArray[Any], chosen: Mapping[str, str]
) -> tuple[NDArray[Any], str | None, list[str]]:
    """What :func:`in_metres` gives, for the system that the user or else the file states."""
    with_heights, points = "z" not in table.sources and bool(points[:, 2:].any()), points[:, :2]
    system = chosen.get("crs") or table.system
    if "geometry" not in table.sources:
        return in_metres(table.path, points, system or (DEGREES if table.in_degrees else None))
    stated = {code for cell in table.column("geometry") for code in _SRID.findall(cell)}
    if not system and len(stated) > 1:
        raise DataError(f"{table.path} mixes coordinate systems (SRID). Export it in one.")
    system = system or next(iter(stated), DEGREES if look_like_degrees(points) else None)
    if with_heights:
        warn_of_heights(table.path, system)
    points, system, remarks = in_metres(table.path, points, system)
    return points, system, remarks or ["their geometry, taken as metres"]


def _note_reading(table: Table, what: str, remarks: list[str]) -> None:
    """Say what was not read word for word."""
    renamed = {name: h for name, h in table.sources.items() if h.words != (name,)}
    said = [f"layer {table.layer}"] * bool(table.layer)
    said += [f"{name} from {heading}" for name, heading in renamed.items() if name != "geometry"]
    said += [f"not {listing(map(str, table.unused))}"] * bool(table.unused)
    if said or remarks:
        note_reading(table.path, [what, *said, *remarks])


def _names_or_numbers(labels: Sequence[str]) -> list[str]:
    return [" ".join(label.split()) or str(index) for index, label in enumerate(labels)]


def _shapes(table: Table) -> list[tuple[str, shapely.Geometry]]:
    shapes = []
    for line, cell in zip(table.lines, table.column("geometry"), strict=True):
        shape = shapely.from_wkt(cell.rpartition(";")[2], on_invalid="ignore")  # Past any SRID=.
        if shape is None or shape.is_empty or not np.isfinite(shapely.get_coordinates(shape)).all():
            raise DataError(
                f"{table.path}, {line}: {cell[:40]!r} is not a whole geometry in WKT. Export it "
                "again, in quotes and with decimal points."
            )
        shapes.append((line, shape))
    return shapes


def _points(table: Table, *, flat: bool) -> tuple[NDArray[Any], list[int]]:
    """Each point and the row that it came from. A column of heights outranks the points' own."""
    shapes = _shapes(table)
    for line, shape in shapes:
        if shape.geom_type not in ("Point", "MultiPoint"):
            raise DataError(f"{table.path}, {line} is a {shape.geom_type}. Give sites as points.")
    points, rows = shapely.get_coordinates(
        [shape for _, shape in shapes], include_z=True, return_index=True
    )
    own = points[:, 2]
    if "z" in table.sources:
        heights = table.numbers("z")[rows, 0]
        if np.nan_to_num(own).any() and not np.array_equal(own, heights):
            warn(
                f"The points in {table.path} have heights that differ from {table.sources['z']}, "
                "which is used. Remove the wrong ones."
            )
        points[:, 2] = heights
    elif flat or np.isnan(own).all():
        points = points[:, :2]
    elif np.isnan(own).any():
        line = table.lines[rows[np.isnan(own).argmax()]]
        raise DataError(f"{table.path}, {line} has no height, and others have. Give it one.")
    return points, rows.tolist()


def _outline(table: Table, line: str, shape: shapely.Geometry) -> Any:
    polygon, *more = shapely.get_parts(shape)
    if polygon.geom_type != "Polygon":
        problem = f"is a {shape.geom_type}"
    elif more or polygon.interiors:
        problem = "has several parts" if more else "has a hole"
    else:
        return shapely.get_coordinates(polygon.exterior)[:-1]
    raise DataError(f"{table.path}, {line} {problem}. Give each zone as one polygon, with no hole.")
