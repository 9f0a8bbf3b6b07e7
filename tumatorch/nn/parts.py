"""Learnable parts of a prior. Each returns log-weights on the paper's prior, at first zero."""

import torch
from torch import Tensor, nn

from tumatorch.nn.base import Module
from tumatorch.system.scenario import Scenario

# What is a zone's own moves at this fraction of the pace of what all zones share, which has
# more data behind it.
_ZONE_PACE = 0.25


class _SharedAndZonal(Module):
    def __init__(self, zones: int, size: int) -> None:
        super().__init__()
        self.shared = nn.Parameter(torch.zeros(size))
        self.zonal = nn.Parameter(torch.zeros(zones, size))

    def table(self) -> Tensor:
        return self.shared + _ZONE_PACE * self.zonal


class Popularity(_SharedAndZonal):
    """The log-odds that each message is active, up to a constant.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=2, messages=32)
        >>> popularity = tt.nn.Popularity(scenario)
        >>> popularity().shape
        torch.Size([2, 32])
        >>> prior = tt.nn.Prior(scenario, samples=10, popularity=popularity)
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.zone_count, scenario.messages)

    def forward(self) -> Tensor:
        """``(U, M)``."""
        return self.table()


class MultiplicityLaw(_SharedAndZonal):
    """A log-weight for each multiplicity; those past the sixteenth share its weight.

    Examples:
        >>> law = tt.nn.MultiplicityLaw(tt.Scenario(rows=1, cols=2))
        >>> law(torch.tensor([1, 2, 3])).tolist()  # Untrained, it tilts nothing in either zone.
        [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.zone_count, 16)

    def forward(self, multiplicities: Tensor) -> Tensor:
        """``(U, K)`` for the multiplicities ``1..K``."""
        return self.table()[:, multiplicities.clamp(max=len(self.shared)) - 1]


class PositionDensity(Module):
    """The log-density of users in each zone: a sum of bilinear grids, coarse to fine.

    Examples:
        >>> density = tt.nn.PositionDensity(tt.Scenario(rows=1, cols=1))
        >>> density(torch.tensor([[[0.0, 0.0], [-1.0, 1.0]]])).tolist()  # Untrained, it is flat.
        [[0.0, 0.0]]
    """

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.grids = nn.ParameterList(
            torch.zeros(scenario.zone_count, 1, side, side) for side in (6, 11, 21)
        )

    def forward(self, points: Tensor) -> Tensor:
        """``(U, n)`` at ``(U, n, 2)`` points, scaled so that a zone spans -1 to 1."""
        return torch.stack([_bilinear(grid[:, 0], points) for grid in self.grids]).sum(0)


def _bilinear(grid: Tensor, points: Tensor) -> Tensor:
    """As ``grid_sample``, whose gradient on CUDA differs from run to run, but by products."""
    side = grid.shape[-1]
    nodes = torch.arange(side, device=points.device)
    x, y = (points.movedim(-1, 0)[..., None] + 1) * ((side - 1) / 2)
    across, down = ((1 - (at - nodes).abs()).relu() for at in (x, y))
    return ((down @ grid) * across).sum(-1)
