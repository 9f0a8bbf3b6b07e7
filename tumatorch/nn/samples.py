"""Where users may stand, as Monte Carlo samples or as cells, and their gains."""

import math

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tumatorch._tensors import IMPOSSIBLE, take_rows
from tumatorch.devices import CPU, require_memory
from tumatorch.errors import ResourceError
from tumatorch.nn.atoms import Cells, with_silent_atom
from tumatorch.nn.base import Module
from tumatorch.system.cells import cell_count, cells_by_zone
from tumatorch.system.map_error import MapError
from tumatorch.system.placement import ground
from tumatorch.system.reach import Reach, gains_at
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, make_generator, sobol_points, stream_seed

# The share of draws left uniform, so that gradients still reach where the density is low.
_DEFENSIVE_SHARE = 0.1
# For training, points are drawn from the log-density rounded to steps of this size.
_PROPOSAL_STEP = 0.25
# Gauss and Hermite's three nodes and weights, for the error that all access points share.
_COMMON_LEVELS = {-math.sqrt(3): 1 / 6, 0.0: 2 / 3, math.sqrt(3): 1 / 6}
# A map's errors have heavier tails than a Gaussian law. On a measured campus, this much more
# deviation lowered the TV and made the expected one honest.
_WIDENING = math.sqrt(2)
# Searching so many cells a zone takes about ten seconds for a block of the paper's size.
_MOST_CELLS = 2**18


def draw_positions(
    scenario: Scenario, samples: int, users: int, seed: int, margin: float, *, sobol: bool = False
) -> Tensor:
    """``(U, samples, users, 2)`` float64 positions, uniform on each zone's covered ground."""
    shape = (scenario.zone_count, samples * users, 2)
    if sobol:
        points = sobol_points(samples, 2 * users, stream_seed(seed, Stream.DECODER, 1))
        uniforms = points.view(-1, 2).expand(shape)
    else:
        generator = make_generator(seed, Stream.DECODER)
        uniforms = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    return ground(scenario, margin).points(uniforms).unflatten(1, (samples, users))


def to_unit_square(scenario: Scenario, positions: Tensor) -> Tensor:
    """Positions ``(U, n, 2)`` scaled so that each zone's bounding box spans -1 to 1."""
    outlines = [positions.new_tensor(outline) for outline in scenario.zone_outlines]
    low = torch.stack([outline.amin(0) for outline in outlines])[:, None]
    high = torch.stack([outline.amax(0) for outline in outlines])[:, None]
    return 2 * (positions - low) / (high - low) - 1


class PositionSamples(Module):
    """``S`` samples of ``K`` positions a zone. Multiplicity ``k`` takes a sample's first ``k``.

    The samples follow from a seed, so they stay out of the ``state_dict``.

    Args:
        scenario: Gives the gains.
        positions: ``(U, S, K, 2)``, uniform in each zone.
        dtype: Of the buffers.
        reach: The access points to keep.

    Attributes:
        strongest: The largest gain of any position.
        typical: For each zone, the median over its positions of their mean gain.
        log_gain_span: The most that two atoms' log-gains differ at one access point.
    """

    gains: Tensor
    summed_gains: Tensor
    log_weights: Tensor
    points: Tensor
    shuffle: Tensor

    def __init__(
        self, scenario: Scenario, positions: Tensor, dtype: torch.dtype, reach: Reach | None = None
    ) -> None:
        super().__init__()
        self.samples, self.users = positions.shape[1:3]
        pool = positions.detach().to("cpu", torch.float64).flatten(1, 2)
        gains = gains_at(scenario, pool, dtype, reach)
        shuffle = torch.randperm(pool.shape[1], generator=make_generator(0, Stream.DECODER, 2))
        points = to_unit_square(scenario, pool).to(dtype)
        for name, buffer in (("gains", gains), ("points", points), ("shuffle", shuffle)):
            self.register_buffer(name, buffer, persistent=False)
        self.adopt(gains)

    def forward(
        self, log_density: Tensor | None = None, *, steady: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The atoms' gains ``(U, n, B)`` and log-weights ``(U, n)``.

        Args:
            log_density: ``(U, S * K)`` at ``points``, up to a constant.
            steady: See :meth:`Prior.forward`.
        """
        if log_density is None:
            return self.summed_gains, self.log_weights
        count = log_density.shape[-1]
        log_target = followed = log_density.log_softmax(-1)
        if steady:
            steps = ((log_target.detach() + math.log(count)) / _PROPOSAL_STEP).round()
            followed = (_PROPOSAL_STEP * steps).log_softmax(-1)
        proposal = (1 - _DEFENSIVE_SHARE) * followed.exp() + _DEFENSIVE_SHARE / count
        picked = self._redraw(proposal.detach())
        log_weights = (log_target - proposal.log()).gather(-1, picked)
        return self._summed(take_rows(self.gains, picked), log_weights)

    def adopt(self, gains: Tensor) -> None:
        """Take these ``(U, S * K, B)`` gains of single users in place of the positions' own."""
        self.gains = gains
        summed, log_weights = self._summed(gains, gains.new_zeros(gains.shape[:2]))
        self.register_buffer("summed_gains", summed, persistent=False)
        self.register_buffer("log_weights", log_weights, persistent=False)
        low, high = (bound.clamp(min=1e-30) for bound in (gains.amin(1), gains.amax(1)))
        self.strongest, self.typical = float(high.max()), gains.mean(-1).median(-1).values.tolist()
        self.log_gain_span = float((self.users * high / low).log().max())

    def _redraw(self, proposal: Tensor) -> Tensor:
        """Systematic resampling, which keeps every point in place under a uniform ``proposal``.

        Weights alone would leave almost no sample with all ``k`` users in a density's peak.
        """
        count = proposal.shape[-1]
        levels = ((self.shuffle.argsort().to(proposal) + 0.5) / count).expand_as(proposal)
        ranks = torch.searchsorted(proposal[:, self.shuffle].cumsum(-1), levels.contiguous())
        return self.shuffle[ranks.clamp(max=count - 1)]

    def _summed(self, gains: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        def accumulate(values: Tensor) -> Tensor:
            return values.unflatten(1, (self.samples, self.users)).transpose(1, 2).cumsum(1)

        return with_silent_atom(accumulate(gains), accumulate(log_weights).log_softmax(-1))


class CellTable(Module):
    """The cells of each zone. Zones with fewer are filled up with impossible ones.

    Args:
        scenario: As an operator knows it.
        margin: Of the zones.
        most: Cells a zone.
        error: The map's. Shadowing of which only the statistics are known adds to it.
        dtype: Of the buffers.
        reach: The access points to keep.
    """

    points: Tensor
    unit_points: Tensor
    gains: Tensor
    log_weights: Tensor

    def __init__(
        self,
        scenario: Scenario,
        margin: float,
        most: int | None,
        error: MapError,
        dtype: torch.dtype,
        reach: Reach | None = None,
    ) -> None:
        super().__init__()
        count = cell_count(scenario, margin, most)
        levels = _COMMON_LEVELS if error.common_db else {0.0: 1.0}
        keys = f"decoder.cells, since a zone has {count} cells"
        if count > _MOST_CELLS:
            raise ResourceError(f"A map this fine would take too long to search. Lower {keys}.")
        sites = reach.sites.shape[1] if reach else scenario.site_count
        numbers = len(levels) * count * scenario.zone_count * (sites + 5)
        require_memory(3 * dtype.itemsize * numbers, CPU, keys)
        by_zone = [map(torch.from_numpy, own) for own in cells_by_zone(scenario, margin, most)]
        places, shares = zip(*by_zone, strict=True)
        index = torch.arange(max(map(len, places)))
        points = torch.stack([own[index % len(own)] for own in places])
        log_shares = pad_sequence(list(shares), batch_first=True).log().clamp(min=IMPOSSIBLE)
        gains = gains_at(scenario, points, dtype, reach)
        if error:  # A survey cannot tell gains far below the noise apart, and gives many as zero.
            gains = gains.clamp(min=scenario.noise_variance / scenario.codeword_energy / 4)
        buffers = {
            "points": points.repeat(1, len(levels), 1),
            "unit_points": to_unit_square(scenario, points).repeat(1, len(levels), 1),
            "gains": torch.cat([gains * 10 ** (x * error.common_db / 10) for x in levels], 1),
            "log_weights": torch.cat([log_shares + math.log(w) for w in levels.values()], 1),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer.to(dtype), persistent=False)
        has_map = scenario.gain_map is not None or scenario.shadow_field is not None
        decibels = math.hypot(_WIDENING * error.own_db, 0 if has_map else scenario.shadowing_db)
        self.log_variance = (decibels * math.log(10) / 10) ** 2

    def forward(self, log_density: Tensor | None = None) -> Cells:
        """The cells, under a ``log_density`` ``(U, n)`` at ``unit_points`` if there is one."""
        log_weights = self.log_weights
        if log_density is not None:
            log_weights = (log_weights + log_density).log_softmax(-1)
        return Cells(self.points, self.gains, log_weights, self.log_variance)
