"""What a decoder returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tumatorch._checks import require_number
from tumatorch.decoders.decision import message_count_law
from tumatorch.decoders.fronthaul import Observation
from tumatorch.priors.multiplicity import Counts
from tumatorch.system.metrics import message_type


@dataclass(frozen=True)
class Estimate:
    r"""A decoder's result for a batch of blocks.

    Attributes:
        multiplicities: ``(trials, U, M)``, the decision.
        log_posterior: ``(trials, U, M, K + 1)`` over multiplicities.
        channels: ``(trials, U, M, F)``, the estimate of ``X``.
        effective: ``(trials, U, M, F)``, the last effective observation, ``X`` plus noise.
        noise: ``(trials, layers, B)``, :math:`\tau` at each layer.
        diverged: ``(trials,)``. If true, AMP ran away and that trial is no result.
        contradicted: ``(trials,)``. If true, the signal does not fit the counts that were given.
        layers: With ``trace=True``, the estimate after each layer.
        observations: Internal. What the access points saw, for each piece of the batch.
    """

    multiplicities: Tensor
    log_posterior: Tensor
    channels: Tensor
    effective: Tensor
    noise: Tensor
    diverged: Tensor
    contradicted: Tensor
    layers: tuple["Estimate", ...] = ()
    observations: tuple[Observation, ...] = dataclasses.field(default=(), repr=False)

    @property
    def type(self) -> Tensor:
        """``(trials, M)``; all zero if no user was found."""
        return message_type(self.multiplicities, self.log_posterior.dtype)

    @property
    def posterior(self) -> Tensor:
        """``(trials, U, M, K + 1)``."""
        return self.log_posterior.exp()

    @property
    def users(self) -> Tensor:
        """``(trials, U)``, the posterior mean of ``K_u``."""
        return Counts.expected(self.posterior).users

    @property
    def active_messages(self) -> Tensor:
        """``(trials, U)``, the posterior mean of ``M_a``."""
        return Counts.expected(self.posterior).active_messages

    def expected_tv(self) -> Tensor:
        """``(trials,)``: the TV that the posterior expects of :attr:`type`.

        The total number of users is taken as its posterior mean, which is exact when the
        decoder used known counts.
        """
        law = message_count_law(self.posterior.detach().double())
        shares = torch.arange(law.shape[-1], device=law.device) / self._total()[..., None]
        expected = (law * (shares - self.type[..., None]).abs()).sum((-2, -1)) / 2
        empty = self.multiplicities.sum((-2, -1)) == 0
        return expected.clamp(max=1).masked_fill(empty, 1).to(self.log_posterior.dtype)

    def credible_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Equal-tailed bounds ``(trials, M)`` on each entry of the type, on the same total."""
        require_number("level", level, 0, 1)
        below = message_count_law(self.posterior.detach()).cumsum(-1)[..., :-1]
        low, high = (
            (below < q).sum(-1) / self._total() for q in ((1 - level) / 2, (1 + level) / 2)
        )
        return low.clamp(max=1), high.clamp(max=1)

    def _total(self) -> Tensor:
        return self.users.detach().sum(-1, keepdim=True).round().clamp(min=1)


def concatenate(estimates: Sequence[Estimate]) -> Estimate:
    """Join batches. Trials that stopped early repeat their last layer."""
    if len(estimates) == 1:
        return estimates[0]
    depth = max(estimate.noise.shape[1] for estimate in estimates)

    def at_depth(estimate: Estimate, layers: int) -> Estimate:
        held = torch.arange(layers, device=estimate.noise.device).clamp(
            max=estimate.noise.shape[1] - 1
        )
        return dataclasses.replace(estimate, noise=estimate.noise[:, held])

    def join(parts: Sequence[Estimate], layers: int) -> Estimate:
        parts = [at_depth(part, layers) for part in parts]
        tensors: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, Tensor)
        }
        return Estimate(**tensors, observations=tuple(o for p in parts for o in p.observations))

    traced = range(depth if estimates[0].layers else 0)
    layers = [join([e.layers[min(t, len(e.layers) - 1)] for e in estimates], t + 1) for t in traced]
    return dataclasses.replace(join(estimates, depth), layers=tuple(layers))
