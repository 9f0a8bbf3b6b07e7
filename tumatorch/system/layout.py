"""What follows from a scenario's keys at once: its zones and its access points."""

from functools import cached_property

import torch
from torch import Tensor

from tumatorch.io.places import Points
from tumatorch.system import topology
from tumatorch.system.scenario_keys import ScenarioKeys


class Layout(ScenarioKeys):
    """The part of a :class:`Scenario` that its checks, its users and its traffic are built on."""

    @cached_property
    def zone_outlines(self) -> tuple[Points, ...]:
        """The corners of each zone, in metres."""
        if self.zones is None:
            return topology.tile(self.zone_shape, self.rows, self.cols, self.zone_size)
        return tuple(topology.as_points("scenario.zones", zone, [2]) for zone in self.zones)

    @cached_property
    def site_positions(self) -> Tensor:
        """``(B, 3)`` float64: x, y and height of each access point, in metres."""
        sites = self.sites or topology.boundary_sites(self.zone_outlines)
        points = torch.tensor(sites, dtype=torch.float64, device="cpu")
        return torch.nn.functional.pad(points, (0, 3 - points.shape[1]))

    @property
    def zone_count(self) -> int:
        """``U``."""
        return len(self.zone_outlines)

    @property
    def site_count(self) -> int:
        """``B``."""
        return len(self.site_positions)

    def by_zone(self, key: str) -> tuple[int, ...]:
        """A key that gives one count or a list of them, for each zone."""
        counts = getattr(self, key)
        return counts if isinstance(counts, tuple) else (counts,) * self.zone_count
