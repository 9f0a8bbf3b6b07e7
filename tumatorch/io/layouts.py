"""Users' access points and zones, from tables and GeoJSON in metres."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tumatorch.errors import DataError, warn
from tumatorch.io.geojson import parse_geojson
from tumatorch.io.layout_checks import check_sites, check_zones
from tumatorch.io.matching import LEAVE_OUT, Choices, Wanted
from tumatorch.io.notes import note
from tumatorch.io.spreadsheets import Sheet, parse_table
from tumatorch.io.text import read_text
from tumatorch.system.topology import Points

X = Wanted("x", ("easting", "eastings", "east", "e", "x easting", "easting x", "rechtswert"))
Y = Wanted("y", ("northing", "northings", "north", "n", "y northing", "northing y", "hochwert"))
Z = Wanted(
    "z",
    (
        *("height", "heights", "h", "ht", "hgt", "z height", "height z", "up", "hohe", "hoehe"),
        *("agl", "altitude agl", "alt agl", "elevation agl"),
    ),
    hints=("elevation", "elev", "altitude", "alt", "amsl", "asl", "msl", "hauteur", "altura"),
    required=False,
)
_GEOMETRY = Wanted("geometry", ("wkt", "geom", "the geom", "wkt geom", "shape wkt"), label=True)
_SITE_NAMES = ("label", "site", "ap", "station", "id")
_ZONE_NAMES = ("zone name", "zone id", "zone no", "name", "label", "region", "polygon", "id")
_NAME = Wanted("name", _SITE_NAMES, required=False, label=True)
# A table lists coordinates, or else has a geometry in each row.
_SITE_FORMS = ((X, Y, Z, _NAME), (_GEOMETRY, Z, _NAME))
_ZONE_FORMS = (
    (Wanted("zone", _ZONE_NAMES, label=True), X, Y),
    (_GEOMETRY, Wanted("zone", _ZONE_NAMES, required=False, label=True)),
)


@dataclass(frozen=True)
class Named:
    """Sites or zones as a scenario takes them, and their names if the file gives any."""

    places: tuple[Any, ...]
    names: list[str] | None


def read_sites(path: str | os.PathLike[str], columns: Mapping[str, str] | None = None) -> Points:
    """``scenario.sites`` from points in GeoJSON, or a table of ``x``, ``y`` and optionally ``z``.

    ``columns`` names headings that are not recognised, as in ``{"z": "mounting"}``.
    """
    return read_named_sites(Path(path), columns or {}).places


def read_zones(
    path: str | os.PathLike[str], columns: Mapping[str, str] | None = None
) -> tuple[Points, ...]:
    """``scenario.zones`` from polygons in GeoJSON or WKT, or corners under ``zone``, ``x``, ``y``.

    Zones named by whole numbers are sorted by them; others keep the order they first appear in.
    ``columns`` names headings that are not recognised, as in ``{"zone": "district"}``.
    """
    return read_named_zones(Path(path), columns or {}).places


def read_named_sites(path: Path, columns: Mapping[str, str]) -> Named:
    sheet = _read_sheet(path, "sites", _SITE_FORMS, columns)
    if "geometry" in sheet.columns:
        sites, owners = _points(sheet, flat=columns.get("z") == LEAVE_OUT)
    else:
        sites = tuple(sheet.numbers([name for name in "xyz" if name in sheet.columns]))
        owners = list(range(len(sites)))
    labels = [sheet.columns["name"][row] for row in owners] if "name" in sheet.columns else None
    rows = [sheet.lines[row] for row in owners]
    if labels:
        rows = [f"{row} ({name})" if name else row for row, name in zip(rows, labels, strict=True)]
    check_sites(path, sites, rows)
    _note_reading(sheet, f"{len(sites)} sites")
    return Named(sites, labels and _filled(labels))


def read_named_zones(path: Path, columns: Mapping[str, str]) -> Named:
    sheet = _read_sheet(path, "zones", _ZONE_FORMS, columns)
    if "geometry" in sheet.columns:
        outlines = [_outline(sheet, line, shape) for line, shape in _shapes(sheet)]
        names = _filled(sheet.columns.get("zone", [""] * len(outlines)))
    else:
        corners: dict[str, tuple[str, list[tuple[float, ...]]]] = {}
        for label, corner in zip(sheet.labels("zone"), sheet.numbers("xy"), strict=True):
            corners.setdefault(label.casefold(), (label, []))[1].append(corner)
        names = [label for label, _ in corners.values()]
        outlines = [tuple(z[:-1] if z[1:] and z[0] == z[-1] else z) for _, z in corners.values()]
    order = listed = list(range(len(names)))
    if all(name.isdecimal() for name in names):
        order = sorted(listed, key=lambda index: int(names[index]))
    names, outlines = [names[i] for i in order], [outlines[i] for i in order]
    check_zones(path, outlines, names)
    _note_reading(sheet, f"{len(names)} zones" + ", sorted by number" * (order != listed))
    return Named(tuple(outlines), names if "zone" in sheet.columns else None)


def _read_sheet(
    path: Path, kind: str, forms: Sequence[Sequence[Wanted]], chosen: Mapping[str, str]
) -> Sheet:
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".dbf") and path.is_file():
        raise DataError(
            f"{path} is in a format that tumatorch does not read. Export the layer as GeoJSON, in "
            "a projected system in metres."
        )
    text, choices = read_text(path, f"scenario.{kind}"), Choices(path, f"columns.{kind}", chosen)
    if text.lstrip().startswith("{"):
        return parse_geojson(path, text).select(forms[1], choices)
    table = parse_table(text, forms, choices)
    coordinates = not table.lacks(forms[0], choices) or "x" in chosen or "y" in chosen
    # Beside an outline, x and y are only its centre.
    if kind == "zones" and not table.lacks(forms[1], choices) and "POLYGON" in text.upper():
        coordinates = False
    return table.select(forms[0] if coordinates else forms[1], choices)


def _note_reading(sheet: Sheet, what: str) -> None:
    remarks = sheet.remarks()
    if "geometry" in sheet.columns:
        remarks = [remark for remark in remarks if not remark.startswith("geometry from")]
        remarks.insert(0, "their geometry, taken as metres")
    if remarks or "sorted" in what:
        note(f"Read {sheet.path}: {'; '.join([what, *remarks])}.")


def _filled(labels: Sequence[str]) -> list[str]:
    return [" ".join(label.split()) or str(index) for index, label in enumerate(labels)]


def _shapes(sheet: Sheet) -> list[tuple[str, shapely.Geometry]]:
    shapes = []
    for line, cell in zip(sheet.lines, sheet.labels("geometry"), strict=True):
        shape = shapely.from_wkt(cell.rpartition(";")[2], on_invalid="ignore")  # Past any SRID=.
        if shape is None or shape.is_empty or not np.isfinite(shapely.get_coordinates(shape)).all():
            raise DataError(
                f"{sheet.path}, {line}: {cell[:40]!r} is not a whole geometry in WKT. Export it "
                "again, in quotes and with decimal points."
            )
        shapes.append((line, shape))
    return shapes


def _points(sheet: Sheet, *, flat: bool) -> tuple[Points, list[int]]:
    """Each point and the row that it came from. A column of heights outranks the points' own."""
    shapes = _shapes(sheet)
    for line, shape in shapes:
        if shape.geom_type not in ("Point", "MultiPoint"):
            raise DataError(f"{sheet.path}, {line} is a {shape.geom_type}. Give sites as points.")
    points, rows = shapely.get_coordinates(
        [shape for _, shape in shapes], include_z=True, return_index=True
    )
    own = points[:, 2]
    if "z" in sheet.columns:
        heights = np.array(sheet.numbers("z"))[rows, 0]
        if np.nan_to_num(own).any() and not np.array_equal(own, heights):
            warn(
                f"The points in {sheet.path} have heights that differ from {sheet.sources['z']}, "
                "which is used. Remove the wrong ones."
            )
        points[:, 2] = heights
    elif flat or np.isnan(own).all():
        points = points[:, :2]
    elif np.isnan(own).any():
        line = sheet.lines[rows[np.isnan(own).argmax()]]
        raise DataError(f"{sheet.path}, {line} has no height, and others have. Give it one.")
    return tuple(map(tuple, points.tolist())), rows.tolist()


def _outline(sheet: Sheet, line: str, shape: shapely.Geometry) -> Points:
    polygon, *more = shapely.get_parts(shape)
    if polygon.geom_type != "Polygon":
        problem = f"is a {shape.geom_type}"
    elif more or polygon.interiors:
        problem = "has several parts" if more else "has a hole"
    else:
        return tuple(map(tuple, shapely.get_coordinates(polygon.exterior)[:-1].tolist()))
    raise DataError(f"{sheet.path}, {line} {problem}. Give each zone as one polygon, with no hole.")
