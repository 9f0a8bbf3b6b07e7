"""Zones as polygons, the access points on them, and uniform points inside them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.errors import ConfigError
from tumatorch.io.places import Points


def as_points(key: str, values: object, widths: Sequence[int]) -> Points:
    """``values`` as a hashable table of finite coordinates."""
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not len(table) or table.shape[1] not in widths:
        raise ConfigError(
            f"{key} must be a list of points with {' or '.join(map(str, widths))} coordinates "
            "each. From Python, read a file with read_sites or read_zones."
        )
    if not np.isfinite(table).all():
        raise ConfigError(f"{key} has a coordinate that is not finite. Correct or remove it.")
    return tuple(map(tuple, table.tolist()))


def tile(shape: str, rows: int, cols: int, side: float) -> tuple[Points, ...]:
    """Squares or hexagons centred on the origin, row by row from the lower left."""
    row, col = np.divmod(np.arange(rows * cols), cols)
    if shape == "square":
        centres = side * np.stack([col, row], -1)
        outline = side / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    else:
        centres = side * np.stack([math.sqrt(3) * (col + row % 2 / 2), 1.5 * row], -1)
        angles = np.pi / 6 + np.pi / 3 * np.arange(6)
        outline = side * np.stack([np.cos(angles), np.sin(angles)], -1)
    centres = centres - (centres.min(0) + centres.max(0)) / 2
    return tuple(as_points("scenario.zones", centre + outline, [2]) for centre in centres)


def boundary_sites(zones: Sequence[Points]) -> Points:
    """Every corner and edge midpoint once, row by row from the lower left."""
    corners = [np.array(zone) for zone in zones]
    points = np.concatenate(corners + [(c + np.roll(c, 1, 0)) / 2 for c in corners])
    unique = np.unique(points[:, ::-1].round(6) + 0.0, axis=0)
    return as_points("scenario.sites", unique[:, ::-1], [2])


def centroids(zones: Sequence[Points]) -> Tensor:
    """``(U, 2)``, float64."""
    centres = [shapely.Polygon(zone).centroid.coords[0] for zone in zones]
    return torch.tensor(centres, dtype=torch.float64, device="cpu")


def zones_of(zones: Sequence[Points], points: NDArray[Any]) -> NDArray[Any]:
    """The zone of each of ``(n, 2)`` points: the first if it is on an edge, and -1 for none."""
    finite = np.flatnonzero(np.isfinite(points).all(-1))
    # Rounding to float32 may push a point on the outer edge just past it.
    slack = 1e-6 + 2e-7 * abs(np.concatenate(zones)).max()
    tree = shapely.STRtree([shapely.Polygon(zone) for zone in zones])
    point, zone = tree.query_nearest(shapely.points(points[finite]), max_distance=slack)
    owners = np.full(len(points), len(zones))
    np.minimum.at(owners, finite[point], zone)
    return np.where(owners < len(zones), owners, -1)


def interior(zone: Points, index: int, margin: float) -> shapely.Geometry:
    """The part of a zone that lies at least ``margin`` inside it."""
    polygon = shapely.Polygon(zone) if len(zone) >= 3 else shapely.Polygon()
    if not polygon.is_valid or polygon.area == 0:
        raise ConfigError(
            f"Zone {index} of scenario.zones encloses no area or crosses itself. "
            "List at least three corners, in order round the zone."
        )
    inside = polygon.buffer(-margin) if margin else polygon
    if inside.area == 0:
        raise ConfigError(f"scenario.margin={margin:g} leaves nothing of zone {index}. Lower it.")
    return inside


class Region:
    """The zones cut into triangles, so that uniform points need no rejection."""

    def __init__(
        self,
        zones: Sequence[Points],
        margin: float = 0.0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        pieces = [
            shapely.get_parts(shapely.constrained_delaunay_triangles(interior(zone, u, margin)))
            for u, zone in enumerate(zones)
        ]
        most = max(map(len, pieces))
        corners, shares = np.zeros((len(zones), most, 3, 2)), np.zeros((len(zones), most))
        for u, triangles in enumerate(pieces):
            # Sorted, so that a seed's points do not hang on the order that shapely returns.
            listed = sorted((sorted(t.exterior.coords[:3]), t.area) for t in triangles)
            padding = [(listed[-1][0], 0.0)] * (most - len(listed))
            corners[u], shares[u] = zip(*listed, *padding, strict=True)
        shares /= shares.sum(-1, keepdims=True)
        self.corners = torch.tensor(corners, device=device, dtype=dtype)
        self.shares = torch.tensor(shares, device=device, dtype=dtype)

    def points(self, uniforms: Tensor) -> Tensor:
        """Map the unit square ``(..., U, n, 2)`` onto each zone, keeping uniformity."""
        along, across = uniforms.unbind(-1)
        starts = self.shares.cumsum(-1) - self.shares
        begun = (along[..., None] >= starts[:, None]) & (self.shares[:, None] > 0)
        triangle = begun.sum(-1) - 1
        start, share = take_rows(torch.stack([starts, self.shares], -1), triangle).unbind(-1)
        reach = ((along - start) / share).clamp(0, 1).sqrt()[..., None]
        a, b, c = take_rows(self.corners.flatten(-2), triangle).split(2, -1)
        return a + reach * (torch.lerp(b, c, across[..., None]) - a)

    def contains(self, points: Tensor) -> Tensor:
        """Whether each point of ``(..., U, n, 2)`` lies in its own zone."""
        corners = self.corners[:, None]
        edges, offsets = corners.roll(-1, -2) - corners, points[..., None, None, :] - corners
        sides = edges[..., 0] * offsets[..., 1] - edges[..., 1] * offsets[..., 0]
        return ((sides >= 0).all(-1) | (sides <= 0).all(-1)).any(-1)
