"""Each zone's strongest access points, and the codebook of zones that only those hear."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.placement import ground
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import sobol_points
from tumatorch.system.tiles import TiledCodebook

# So many places give a zone's mean gain to a far access point within a few per cent.
_PLACES = 256
# Gains are worked out for so many places at a time, which bounds the memory.
_PLACES_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Reach(Record):
    """The ``R`` access points that serve each zone. The others hear the zone as noise.

    An axis of access points may hold ``c`` entries for each, such as its antennas.

    Attributes:
        sites: ``(U, R)``, each zone's, the strongest first.
        far_gains: ``(U, B)``, a user's mean gain to each access point that is out of reach.
    """

    sites: Tensor
    far_gains: Tensor

    @classmethod
    def of(cls, scenario: Scenario, count: int | None, margin: float) -> "Reach | None":
        """That of ``decoder.reach``, unless it covers all the access points."""
        if count is None or count >= scenario.site_count:
            return None
        uniforms = sobol_points(_PLACES, 2, 0).expand(scenario.zone_count, -1, -1)
        places = ground(scenario, margin).points(uniforms)
        means = torch.stack(
            [gains_at(scenario, own[None], torch.float64)[0].mean(0) for own in places]
        )
        # Rounding lets the order of the sites break ties, alike on every machine.
        order = means.log().round(decimals=6).argsort(dim=-1, descending=True, stable=True)
        return cls(order[:, :count], means.scatter(1, order[:, :count], 0))

    @property
    def site_count(self) -> int:
        """``B``."""
        return self.far_gains.shape[1]

    def take(self, table: Tensor) -> Tensor:
        """Each zone's own columns: from ``(..., U or 1, n, B c)`` to ``(..., U, n, R c)``."""
        columns = self.columns(table.shape[-1] // self.site_count, table)
        shape = (*table.shape[:-3], len(columns), table.shape[-2], -1)
        return table.expand(shape).gather(-1, columns[:, None].expand(shape))

    def put(self, table: Tensor) -> Tensor:
        """The inverse of :meth:`take`, with zeros out of reach."""
        width = table.shape[-1] // self.sites.shape[1]
        zeros = table.new_zeros(*table.shape[:-1], width * self.site_count)
        return zeros.scatter(-1, self.columns(width, table)[:, None].expand_as(table), table)

    def copies(self, values: Tensor, dim: int = -1) -> Tensor:
        """A copy of each access point for each zone that it serves: from ``B c`` to ``U R c``."""
        columns = self.columns(values.shape[dim] // self.site_count, values)
        return values.index_select(dim, columns.flatten())

    def pooled(self, values: Tensor, dim: int = -1) -> Tensor:
        """The sum over each access point's copies: from ``U R c`` to ``B c``."""
        width, shape = values.shape[dim] // self.sites.numel(), list(values.shape)
        shape[dim] = width * self.site_count
        return values.new_zeros(shape).index_add_(
            dim, self.columns(width, values).flatten(), values
        )

    def columns(self, width: int, like: Tensor) -> Tensor:
        """``(U, R c)``, each zone's places on an axis with ``width`` entries an access point."""
        sites = self.sites.to(like.device)
        return (width * sites[..., None] + torch.arange(width, device=like.device)).flatten(1)


def gains_at(
    scenario: Scenario, points: Tensor, dtype: torch.dtype, reach: Reach | None = None
) -> Tensor:
    """The gains ``(U, n, B or R)`` of users at ``(U, n, 2)``, times their powers."""
    # Only then can a gain be found without those to the other access points.
    is_separable = isinstance(scenario.path_loss, str) and not (
        scenario.gain_map is not None
        or scenario.shadow_field is not None
        or scenario.site_offsets_db is not None
        or scenario.power_control
    )

    def of_zone(zone: int, places: Tensor) -> Tensor:
        sites = reach.sites[zone] if reach else slice(None)
        if is_separable:
            return scenario.gains(places, scenario.site_positions[sites])
        return scenario.power_controlled(scenario.gains(places))[:, sites]

    shape = (*points.shape[:2], reach.sites.shape[1] if reach else scenario.site_count)
    gains = points.new_empty(shape, dtype=dtype)
    for zone, own in enumerate(points):
        gains[zone] = torch.cat([of_zone(zone, some) for some in own.split(_PLACES_AT_ONCE)])
    return gains


class ZonalCodebook(Codebook):
    """The operator that layers are given under a reach.

    To them there is one zone of ``M`` messages, whose rows ``(trials, M, U R A)`` stand beside
    each other for all zones. The signal keeps its ``F`` columns.
    """

    def __init__(self, whole: Codebook, reach: Reach, trials: int) -> None:
        zones, held = len(reach.sites), whole.tiles if isinstance(whole, TiledCodebook) else whole
        # A route's kind of matrix serves the zones too, each of which is a trial to it.
        kind = type(held) if isinstance(held, MatrixCodebook) else MatrixCodebook
        codewords = whole.matrix.mT.expand(trials, -1, -1).unflatten(1, (zones, -1))
        self.zones, self.reach = kind(codewords.flatten(0, 1).mT), reach
        self.shape = (trials, whole.shape[1], whole.shape[2] // zones)

    # The columns of a signal are copied and pooled as rows, which lie together in memory.
    def correlate(self, signal: Tensor) -> Tensor:
        heard = self._by_zone(self.reach.copies(signal.mH.resolve_conj().contiguous(), 1))
        return self._side_by_side(heard @ self.zones.matrix).mH.resolve_conj()

    def superpose(self, channels: Tensor) -> Tensor:
        sent = self._by_zone(channels.mT) @ self.zones.matrix.mT
        return self.reach.pooled(self._side_by_side(sent), 1).mT

    def mixed(self, signal: Tensor, matrices: Tensor) -> Tensor:
        """The sum over zones of the signal in reach times ``matrices`` ``(trials, U G, f, f)``."""
        heard = self.reach.copies(signal.mT.contiguous(), 1).unflatten(1, (matrices.shape[1], -1))
        return self.reach.pooled((matrices.mT @ heard).flatten(1, 2), 1).mT

    def covariance(self, powers: Tensor) -> Tensor:
        each = self.zones.covariance(self._by_zone(powers.mT).mT)
        return self.reach.pooled(self._side_by_side(each), 1)

    def quadratic(self, matrices: Tensor) -> Tensor:
        forms = self.zones.quadratic(self._by_zone(self.reach.copies(matrices, 1)))
        return self._side_by_side(forms.mT).mT

    def _by_zone(self, values: Tensor) -> Tensor:
        """From ``(trials, U n, ...)`` to ``(trials U, n, ...)``."""
        return values.unflatten(1, (len(self.reach.sites), -1)).flatten(0, 1)

    def _side_by_side(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.shape[0], -1)).flatten(1, 2)


@functools.singledispatch
def zonal_codebook(whole: Codebook, reach: Reach, trials: int) -> ZonalCodebook:
    """The definition. A faster one registers behind it."""
    return ZonalCodebook(whole, reach, trials)
