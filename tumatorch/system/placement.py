"""Where users stand: anywhere in their zone, on a map's covered cells, or round spots."""

from typing import Any

import numpy as np
import shapely
import torch
from numpy.typing import NDArray
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.errors import DataError
from tumatorch.system.layout import Layout
from tumatorch.system.topology import Region, centroids, interior, zones_of


def covered_cells(scenario: Layout, margin: float) -> list[NDArray[Any]]:
    """For each zone, the centres ``(n, 2)`` of the map's covered cells within its margin."""
    gain_map, zones = scenario.gain_map, scenario.zone_outlines
    centres = gain_map.positions[gain_map.covered]
    owners, cells = zones_of(zones, centres), []
    for index, zone in enumerate(zones):
        if not len(own := centres[owners == index]):
            (west, south), (east, north) = gain_map.positions.min(0), gain_map.positions.max(0)
            raise DataError(
                f"{gain_map.name} does not cover zone {index}: no cell in it has a gain above "
                f"zero. The map spans x from {west:g} to {east:g} and y from {south:g} to "
                f"{north:g}. Extend or shift it, or set scenario.zones to lie on it."
            )
        if margin:
            own = own[shapely.intersects_xy(interior(zone, index, margin), own)]
        if not len(own):
            raise DataError(
                f"{gain_map.name} does not cover zone {index} inside scenario.margin={margin:g}. "
                "Lower the margin."
            )
        cells.append(own)
    return cells


def central_cells(scenario: Layout) -> Tensor:
    """``(U, 2)``: each zone's covered cell nearest its centroid."""
    pairs = zip(covered_cells(scenario, 0), centroids(scenario.zone_outlines).numpy(), strict=True)
    return torch.from_numpy(np.stack([own[np.hypot(*(own - c).T).argmin()] for own, c in pairs]))


class CoveredRegion(Region):
    """The part of the zones that a map covers. Each covered cell is equally likely."""

    def __init__(
        self, scenario: Layout, margin: float, device: torch.device | str, dtype: torch.dtype
    ) -> None:
        super().__init__(scenario.zone_outlines, margin, device, dtype)
        cells = [torch.from_numpy(own) for own in covered_cells(scenario, margin)]
        self.gain_map = scenario.gain_map
        self.cells = torch.nn.utils.rnn.pad_sequence(cells, batch_first=True).to(device, dtype)
        self.counts = torch.tensor([[len(own)] for own in cells], device=device)

    def points(self, uniforms: Tensor) -> Tensor:
        picked = (uniforms[..., 0] * self.counts).long()
        return take_rows(self.cells, picked.minimum(self.counts - 1))

    def contains(self, points: Tensor) -> Tensor:
        return super().contains(points) & (self.gain_map(points).amax(-1) > 0)


def ground(
    scenario: Layout,
    margin: float,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
) -> Region:
    """Where a scenario's users may stand."""
    if scenario.gain_map is None:
        return Region(scenario.zone_outlines, margin, device, dtype)
    return CoveredRegion(scenario, margin, device, dtype)
