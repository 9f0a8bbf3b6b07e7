"""Monte Carlo samples of user positions, and their gains."""

import math

import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.nn.atoms import with_silent_atom
from tumatorch.nn.base import Module
from tumatorch.system.placement import ground
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, make_generator, sobol_points, stream_seed

# The share of draws left uniform, so that gradients still reach where the density is low.
_DEFENSIVE_SHARE = 0.1
# For training, points are drawn from the log-density rounded to steps of this size.
_PROPOSAL_STEP = 0.25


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

    def __init__(self, scenario: Scenario, positions: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.samples, self.users = positions.shape[1:3]
        pool = positions.detach().to("cpu", torch.float64).flatten(1, 2)
        parts = (scenario.power_controlled(scenario.gains(part)) for part in pool.split(1024, 1))
        gains = torch.cat([part.to(dtype) for part in parts], 1)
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
        low, high = gains.clamp(min=1e-30).aminmax(dim=1)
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
