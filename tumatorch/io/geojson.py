"""GeoJSON as a table: a row for each feature, with its properties and its geometry as WKT."""

import json
import re
from pathlib import Path
from typing import Any

import shapely
import shapely.geometry

from tumatorch.errors import DataError
from tumatorch.io.spreadsheets import Table

_PROJECT = "Export it in a projected system in metres, such as UTM."
_DEGREES = re.compile(r"CRS:?84|\b(4326|4258|4269|4283|4490|4979)$")
_WEB_MERCATOR = re.compile(r"\b(3857|3395|900913|102100)$")


def parse_geojson(path: Path, text: str) -> Table:
    try:
        content = json.loads(text)
        system = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
        features = _features(content)
        properties = [feature.get("properties") or {} for feature in features]
        outlines = [_as_wkt(feature["geometry"]) for feature in features]
        header = list(dict.fromkeys(name for row in properties for name in row))
        cells = [[_as_cell(row.get(name)) for name in header] for row in properties]
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise DataError(f"{path} is not valid GeoJSON ({error}). Export it again.") from None
    if _DEGREES.search(system):
        raise DataError(f"{path} gives latitude and longitude in degrees. {_PROJECT}")
    if _WEB_MERCATOR.search(system):
        raise DataError(f"{path} is in Mercator's projection, which stretches lengths. {_PROJECT}")
    if not features:
        raise DataError(f"{path} has no features. Add one for each site or zone.")
    rows = [[outline, *row] for outline, row in zip(outlines, cells, strict=True)]
    return Table(path, ["geometry", *header], list(enumerate(rows, 1)), row_word="feature")


def _features(content: dict[str, Any]) -> list[dict[str, Any]]:
    if "features" in content or "geometry" in content:
        return list(content.get("features", [content]))
    return [{"geometry": geometry} for geometry in content.get("geometries", [content])]


def _as_wkt(geometry: dict[str, Any] | None) -> str:
    if geometry is None:
        return ""
    return str(shapely.to_wkt(shapely.geometry.shape(geometry), rounding_precision=-1))


def _as_cell(value: Any) -> str:
    return "" if value is None else str(value).strip()
