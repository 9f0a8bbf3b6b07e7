"""From likelihoods and a prior to a posterior, and from that to counts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import IMPOSSIBLE
from tumatorch.nn.base import Module
from tumatorch.nn.counts import condition_on_counts
from tumatorch.nn.multiplicity import Counts
from tumatorch.system.scenario import Scenario

# The spectra of all zones together would grow with the square of their number.
_ZONES_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Verdict(Record):
    """What a decision returns.

    Attributes:
        multiplicities: ``(trials, U, M)``.
        log_posterior: ``(trials, U, M, K + 1)``.
        log_evidence: ``(trials, U)``, the log-probability that the rows, each on its own, gave
            to the counts that were enforced, if any were.

    Examples:
        >>> likelihood, prior = torch.tensor([[[[0.1, 0.3]]]]), torch.tensor([[[0.5, 0.5]]])
        >>> verdict = tt.nn.MAPDecision()(likelihood.log(), prior.log())
        >>> verdict.multiplicities, verdict.log_posterior.exp()
        (tensor([[[1]]]), tensor([[[[0.2500, 0.7500]]]]))
    """

    multiplicities: Tensor
    log_posterior: Tensor
    log_evidence: Tensor | None = None


class MAPDecision(Module):
    r"""The paper's decision, codeword by codeword: :math:`\mathrm{argmax}_k p(r \mid k)\, p(k)`.

    Examples:
        >>> likelihood = torch.tensor([[[[0.1, 0.9], [0.55, 0.45], [0.6, 0.4]]]])  # Of 0 or 1 user.
        >>> tt.nn.MAPDecision()(likelihood.log(), torch.zeros(1, 1, 2)).multiplicities.tolist()
        [[[1, 0, 0]]]
    """

    def forward(self, log_likelihood: Tensor, log_prior: Tensor) -> Verdict:
        """Decide from ``(trials, U, M, K + 1)`` and ``(..., U, M or 1, K + 1)``."""
        log_posterior = (log_likelihood + log_prior).log_softmax(-1)
        return Verdict(_finite(log_posterior).argmax(-1), log_posterior)


class LeastTVDecision(Module):
    r"""The type that minimises :math:`\mathbb{E} \sum_m |t_m - \hat t_m|` under the posterior.

    It has as many users as the posterior expects.

    Examples:
        >>> likelihood = torch.tensor([[[[0.1, 0.9], [0.55, 0.45], [0.6, 0.4]]]])  # Of 0 or 1 user.
        >>> verdict = tt.nn.LeastTVDecision()(likelihood.log(), torch.zeros(1, 1, 2))
        >>> verdict.multiplicities.tolist()  # It expects 0.9 + 0.45 + 0.4 users, so it places two.
        [[[1, 1, 0]]]
    """

    def forward(self, log_likelihood: Tensor, log_prior: Tensor) -> Verdict:
        """Decide from ``(trials, U, M, K + 1)`` and ``(..., U, M or 1, K + 1)``."""
        return _least_tv((log_likelihood + log_prior).log_softmax(-1))


class JointDecision(Module):
    r"""The type of least expected TV, given each zone's counts.

    $$p(k_u \mid r) \propto [\textstyle\sum_m k_{u,m} = K_u]\,
    [\textstyle\sum_m \min(k_{u,m}, 1) = M_a] \prod_m p(r_m \mid k_{u,m})\, p(k_{u,m})$$

    Under a prior with the Poisson law, that is the traffic's exact posterior.

    Args:
        users: ``K_u`` for each zone.
        active_messages: ``M_a`` for each zone, or ``None`` to leave that open.

    Examples:
        >>> likelihood = torch.tensor([[[[0.1, 0.9], [0.55, 0.45], [0.6, 0.4]]]])  # Of 0 or 1 user.
        >>> decision = tt.nn.JointDecision(users=[2], active_messages=[2])
        >>> decision(likelihood.log(), torch.zeros(1, 1, 2)).multiplicities.tolist()
        [[[1, 1, 0]]]
    """

    users: Tensor
    active_messages: Tensor | None

    def __init__(self, users: Sequence[int], active_messages: Sequence[int] | None) -> None:
        super().__init__()
        counted = [0] * len(users) if active_messages is None else active_messages
        self.most_active = max(counted)
        self.most_extra = max(k - m for k, m in zip(users, counted, strict=True))
        active = None if active_messages is None else torch.tensor(active_messages)
        self.register_buffer("users", torch.tensor(users), persistent=False)
        self.register_buffer("active_messages", active, persistent=False)

    @classmethod
    def of(cls, scenario: Scenario) -> "JointDecision":
        """The decision that enforces the counts of ``scenario``."""
        return cls(
            scenario.users_by_zone, None if scenario.has_persistence else scenario.active_by_zone
        )

    def forward(self, log_likelihood: Tensor, log_prior: Tensor) -> Verdict:
        """Decide from ``(trials, U, M, K + 1)`` and ``(..., U, M or 1, K + 1)``."""
        alone = (log_likelihood + log_prior).log_softmax(-1)
        log_posterior, log_evidence = condition_on_counts(
            alone, self.users, self.active_messages, self.most_active, self.most_extra
        )
        return _least_tv(log_posterior).replace(log_evidence=log_evidence)

    def _arguments(self) -> dict[str, Any]:
        return {
            name: None if x is None else tuple(x.tolist())
            for name, x in super()._arguments().items()
        }


def _least_tv(log_posterior: Tensor) -> Verdict:
    posterior = _finite(log_posterior).exp()
    users = Counts.expected(posterior).users.sum(-1).round()
    return Verdict(least_expected_tv(posterior, users), log_posterior)


def _finite(log_posterior: Tensor) -> Tensor:
    return log_posterior.detach().nan_to_num(IMPOSSIBLE)


def message_count_law(posterior: Tensor) -> Tensor:
    """``(..., M, U * K + 1)``: the law of a message's users over all zones, by convolution."""
    zones, _, levels = posterior.shape[-3:]
    size = zones * (levels - 1) + 1
    parts = (torch.fft.rfft(some, n=size) for some in posterior.split(_ZONES_AT_ONCE, -3))
    spectra = (spectrum for part in parts for spectrum in part.unbind(-3))
    law: Tensor = torch.fft.irfft(functools.reduce(torch.mul, spectra), n=size)
    return law.clamp(min=0)


def least_expected_tv(posterior: Tensor, users: Tensor) -> Tensor:
    """Multiplicities ``(..., U, M)`` of ``users`` ``(...)`` in all, with the least expected TV.

    Giving a message its ``j``-th user lowers the expected TV in step with ``P(count >= j)``, so
    the largest such tails win. Each message's users then go to the likeliest zones alike.
    """
    tails = _tails(message_count_law(posterior))
    counts = _largest(tails.flatten(-2), users).view(tails.shape).sum(-1)
    zonal = _tails(posterior).transpose(-3, -2)
    return _largest(zonal.flatten(-2), counts).view(zonal.shape).sum(-1).mT


def _tails(law: Tensor) -> Tensor:
    return law[..., 1:].flip(-1).cumsum(-1).flip(-1)


def _largest(values: Tensor, count: Tensor) -> Tensor:
    """A mask of the ``count`` ``(...)`` largest of ``values`` ``(..., n)``."""
    order = values.argsort(dim=-1, descending=True, stable=True)
    chosen = torch.arange(values.shape[-1], device=values.device) < count[..., None]
    return torch.zeros_like(order).scatter(-1, order, chosen.long().expand_as(order))
