"""The prior on how many users send one codeword."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from tumatorch._tensors import IMPOSSIBLE
from tumatorch.system.scenario import Scenario

_NEGLIGIBLE_TAIL = 1e-6
_NEWTON_STEPS = 12
# How far a zone's estimated counts lean on the other zones, in active messages.
_POOLING = 4.0
# With counts unknown and no cap, a low guess must not rule out the true multiplicities.
_LEAST_OPEN_MULTIPLICITY = 8


@dataclass(frozen=True)
class Counts:
    """``K_u`` and ``M_a`` of each zone, ``(..., U)``, as real numbers."""

    users: Tensor
    active_messages: Tensor

    @classmethod
    def expected(cls, posterior: Tensor) -> "Counts":
        """The mean counts under a posterior ``(..., U, M, K + 1)``."""
        totals = posterior.sum(-2)
        multiplicity = torch.arange(totals.shape[-1], device=totals.device)
        return cls((totals * multiplicity).sum(-1), totals[..., 1:].sum(-1))

    def regularised(self, messages: int) -> "Counts":
        """The counts, shrunk toward the mean over zones so that EM cannot stick at an extreme."""
        active = self.active_messages.clamp(min=1e-3)
        load = self.users.sum(-1, keepdim=True) / active.sum(-1, keepdim=True)
        load = (self.users + _POOLING * load) / (active + _POOLING)
        active = active.clamp(min=0.5).clamp(max=messages - 0.25)
        return Counts(active * load.clamp(min=1.05), active)


def binomial_law(counts: Counts, largest: int) -> Tensor:
    r"""The paper's law of an active message: ``Bin(K_u, 1 / M_a)`` given ``k > 0``.

    Returns:
        ``(..., U, largest)`` log-probabilities of ``k = 1..largest``.
    """
    users = counts.users.clamp(min=1)[..., None]
    chance = 1 / counts.active_messages.clamp(min=1)[..., None]
    k = torch.arange(1, largest + 1, device=users.device, dtype=users.dtype)
    rest = (users - k).clamp(min=0)
    ways = torch.lgamma(users + 1) - torch.lgamma(k + 1) - torch.lgamma(rest + 1)
    log_pmf = ways + k * chance.log() + torch.xlogy(rest, 1 - chance)
    log_pmf = log_pmf - torch.log1p(-((1 - chance) ** users))
    return log_pmf.masked_fill(k > users, IMPOSSIBLE).clamp(min=IMPOSSIBLE)


def poisson_law(counts: Counts, largest: int) -> Tensor:
    r""":math:`p(k) \propto \lambda^k / k!` on ``1..largest``, with mean ``K_u / M_a``.

    Conditioned on the counts, independent draws from it have exactly the traffic's law.
    """
    mean = (counts.users / counts.active_messages.clamp(min=1e-3))[..., None]
    mean = mean.clamp(min=1.001).clamp(max=largest - 0.001)
    k = torch.arange(1, largest + 1, device=mean.device, dtype=mean.dtype)
    log_rate = mean.log()
    for _ in range(_NEWTON_STEPS):
        log_pmf = (k * log_rate - torch.lgamma(k + 1)).log_softmax(-1)
        first = (log_pmf.exp() * k).sum(-1, keepdim=True)
        variance = (log_pmf.exp() * (k - first) ** 2).sum(-1, keepdim=True)
        log_rate = log_rate + ((mean - first) / variance.clamp(min=1e-6)).clamp(-1, 1)
    return log_pmf


def with_silence(law: Tensor, counts: Counts, messages: int, popularity: Tensor | None) -> Tensor:
    """``(..., U, M or 1, K + 1)``: ``M_a`` of ``M`` messages are active, then follow ``law``.

    ``popularity`` ``(U, M)`` shifts each message's log-odds; ``M_a`` stays the expected total.
    """
    share = (counts.active_messages / messages)[..., None]
    odds = torch.logit(share, eps=1e-7 if share.dtype == torch.float32 else 1e-15)
    if popularity is not None:
        odds = odds + popularity - popularity.mean(-1, keepdim=True)
        for _ in range(_NEWTON_STEPS):
            active = odds.sigmoid()
            slope = (active * (1 - active)).mean(-1, keepdim=True).clamp(min=1e-9)
            odds = odds + ((share - active.mean(-1, keepdim=True)) / slope).clamp(-1, 1)
    log_active = logsigmoid(odds).masked_fill(share <= 0, IMPOSSIBLE)[..., None]
    log_silent = logsigmoid(-odds).masked_fill(share >= 1, IMPOSSIBLE)[..., None]
    return torch.cat([log_silent, log_active + law[..., None, :]], -1)


def tilted(log_prior: Tensor, log_odds: Tensor | None) -> Tensor:
    """A log-prior ``(..., M or 1, K + 1)`` with ``log_odds`` ``(..., M)`` added to being active."""
    if log_odds is None:
        return log_prior
    active = torch.arange(log_prior.shape[-1], device=log_prior.device) > 0
    shifted = log_prior + log_odds.clamp(IMPOSSIBLE, -IMPOSSIBLE)[..., None] * active
    return shifted.log_softmax(-1) + log_prior.logsumexp(-1, keepdim=True)


def activity(log_probabilities: Tensor) -> Tensor:
    """The log-odds ``(...)`` of being active, from log-probabilities ``(..., K + 1)``."""
    return log_probabilities[..., 1:].logsumexp(-1) - log_probabilities[..., 0]


def default_max_multiplicity(scenario: Scenario, open_counts: bool = False) -> int:
    """The scenario's cap, or the largest possible multiplicity short of a negligible tail."""
    if open_counts and scenario.max_multiplicity is None:
        return max(default_max_multiplicity(scenario), _LEAST_OPEN_MULTIPLICITY)
    if scenario.census:  # One more than was seen, since blocks to come may hold more.
        return scenario.census.largest + 1
    if scenario.max_multiplicity is not None:
        return scenario.max_multiplicity
    distinct = set(zip(scenario.users_by_zone, scenario.active_by_zone, strict=True))
    users, active = torch.tensor(list(distinct), dtype=torch.float64, device="cpu").T
    law = binomial_law(Counts(users, active), int(users.max()))
    likely = (law.exp().flip(-1).cumsum(-1) > _NEGLIGIBLE_TAIL).sum(-1)
    possible = ((users - active) * (1 + scenario.count_spread)).ceil() + 1
    return int(torch.minimum(likely, possible).max())


def most_users(scenario: Scenario) -> int:
    """The most users that one zone can have."""
    if scenario.census:
        return scenario.census.seats
    return math.ceil(max(scenario.users_by_zone) * (1 + scenario.count_spread))
