"""A GIS layer as a table: a row for each feature, with its properties and its geometry as WKT."""

import json
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from tumatorch.errors import DataError
from tumatorch.io.libraries import library, reporting_damage
from tumatorch.io.matching import Choices
from tumatorch.io.tables import Table, as_cell, choose_layer
from tumatorch.io.text import decode

_MARKS = {".shp": rb"\0\0\x27\n", ".gpkg": b"SQLite", ".fgb": b"fgb", ".kml": rb"(?s).*<(\w+:)?kml"}
LAYER_SUFFIXES = (*_MARKS, ".kmz", ".zip")
# GDAL lists these settings of a KML placemark's display among its properties.
_KML_DISPLAY = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")


def parse_geojson(path: Path, text: str) -> Table:
    """GeoJSON needs no GDAL, so that a layout in metres needs no extra."""
    with reporting_damage(path, "is not valid GeoJSON", "Export it again."):
        content = json.loads(text)
        declared = (content.get("crs") or {}).get("properties", {})
        features = _features(content)
        shapes = [
            shapely.geometry.shape(one["geometry"]) if one["geometry"] else None for one in features
        ]
        properties = [feature.get("properties") or {} for feature in features]
        header = dict.fromkeys(name for row in properties for name in row)
        columns = {name: [row.get(name) for row in properties] for name in header}
        system = as_cell(declared.get("name") or declared.get("code"))
    if not features:
        raise DataError(f"{path} has no features. Add one for each site or zone.")
    return _table(path, shapes, columns, system)


def read_layer(choices: Choices, kind: str) -> Table:
    """The points of a file if ``kind`` is ``sites``, or else its polygons."""
    path, tables = choices.path, {}
    pyogrio = library("pyogrio", f"Reading {path}")
    with reporting_damage(path, "cannot be read", "Export it again."):
        _require_layer_format(path)
        for layer, geometry_type in pyogrio.list_layers(path):
            if geometry_type is None:
                continue
            about, _, geometry, values = pyogrio.raw.read(path, layer=layer)
            shapes = shapely.from_wkb(geometry)
            # A feature with no geometry is kept, so that it is reported and not lost.
            dimensions = shapely.get_dimensions(shapes)
            wanted = dimensions == (0 if kind == "sites" else 2)
            if wanted.any():
                kept = wanted | (dimensions < 0)
                named = zip(about["fields"], values, strict=True)
                columns = {name: cells[kept] for name, cells in named if name not in _KML_DISPLAY}
                table = _table(path, shapes[kept], columns, about["crs"])
                tables[layer] = replace(table, is_above_sea=_has_altitudes(path))
    if not tables:
        shape = "points" if kind == "sites" else "polygons"
        raise DataError(f"{path} has no {shape}. Export the layer of the {kind}.")
    return choose_layer(tables, choices, kind)


def _has_altitudes(path: Path) -> bool:
    """Whether a KML file has absolute altitudes, which only some of GDAL's drivers report."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            texts = [archive.read(x) for x in archive.namelist() if x.lower().endswith(".kml")]
    else:
        texts = [path.read_bytes()] if path.suffix.lower() == ".kml" else []
    return any(re.search(r"altitudeMode>\s*(absolute|relativeToSea)", decode(x)) for x in texts)


def _require_layer_format(path: Path) -> None:
    """GDAL goes by the content, and some of its other formats name files or hosts to open."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            heads = {name: archive.open(name).read(4096) for name in archive.namelist()}
    else:
        with path.open("rb") as file:
            heads = {path.name: file.read(4096)}
    marked = [
        re.match(_MARKS[suffix], head) or head.startswith((b"\xff\xfe<", b"\xfe\xff\0<"))
        for name, head in heads.items()
        if (suffix := Path(name).suffix.lower()) in _MARKS
    ]
    if not any(marked) or any(b"<OGR" in head for head in heads.values()):
        raise DataError(
            f"{path} cannot be read, since it holds no shapefile, GeoPackage, KML or FlatGeobuf. "
            "Export it again."
        )


def _features(content: dict[str, Any]) -> list[dict[str, Any]]:
    if "features" in content or "geometry" in content:
        return list(content.get("features", [content]))
    return [{"geometry": geometry} for geometry in content.get("geometries", [content])]


def _table(path: Path, shapes: Any, columns: Mapping[str, Any], system: str | None) -> Table:
    outlines = shapely.to_wkt(np.array(shapes, object), rounding_precision=-1)
    rows = [list(map(as_cell, row)) for row in zip(outlines, *columns.values(), strict=True)]
    header = ["geometry", *columns]
    return Table(path, header, list(enumerate(rows, 1)), row_word="feature", system=system)
