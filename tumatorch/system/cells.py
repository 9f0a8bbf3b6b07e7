"""Cuts the ground where users may stand into cells, over each of which the gains are one."""

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from tumatorch.system.placement import covered_cells
from tumatorch.system.scenario import Scenario
from tumatorch.system.topology import interior

# Under a path loss alone, a zone has about so many cells. In the paper's zones they are 2 m wide,
# and fading blurs a user's place by more.
_SMOOTH_CELLS = 1600


def cell_count(known: Scenario, margin: float, most: int | None) -> int:
    """About how many cells the largest zone has."""
    if known.gain_map is not None:
        return min(max(map(len, covered_cells(known, margin))), most or math.inf)  # type: ignore[return-value]
    return max(round(zone.area / _step(known, zone, most) ** 2) for zone in _grounds(known, margin))


def cells_by_zone(
    known: Scenario, margin: float, most: int | None
) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    """For each zone, a point ``(n, 2)`` in each cell, and the cells' shares ``(n,)`` of its users.

    They are those of the map or of the shadowing's grid, unless that would give more than ``most``.
    """
    if known.gain_map is None:
        return [_grid(known, zone, most) for zone in _grounds(known, margin)]
    picked = [
        own[np.sort(np.random.default_rng(0).permutation(len(own))[:most])]
        for own in covered_cells(known, margin)
    ]
    return [(own, np.full(len(own), 1 / len(own))) for own in picked]


def _grounds(known: Scenario, margin: float) -> list[shapely.Geometry]:
    return [interior(zone, index, margin) for index, zone in enumerate(known.zone_outlines)]


def _step(known: Scenario, ground: shapely.Geometry, most: int | None) -> float:
    if (field := known.shadow_field) is None:
        return math.sqrt(ground.area / (most or _SMOOTH_CELLS))
    return max(field.step, math.sqrt(ground.area / (most or math.inf)))


def _grid(
    known: Scenario, ground: shapely.Geometry, most: int | None
) -> tuple[NDArray[Any], NDArray[Any]]:
    step, (low, high) = _step(known, ground, most), np.reshape(ground.bounds, (2, 2))
    if field := known.shadow_field:
        low = low - (low - field.origin) % step
    x, y = (edges.ravel() for edges in np.meshgrid(*map(np.arange, low, high, (step, step))))
    cells = shapely.box(x, y, x + step, y + step)
    shapely.prepare(ground)
    cut = ~shapely.contains(ground, cells)
    cells[cut] = shapely.intersection(cells[cut], ground)
    shares = shapely.area(cells) / ground.area
    # A sliver is left by rounding, and float32 could not keep a point inside it.
    kept = shares > 1e-3 * shares.max()
    return shapely.get_coordinates(shapely.point_on_surface(cells[kept])), shares[kept]
