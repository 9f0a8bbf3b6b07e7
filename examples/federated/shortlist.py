"""Fast decoding of a round's many blocks, in each of which few codewords are sent."""

import warnings
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

import tumatorch as tt

# So few blocks keep a CPU's tensors in its cache.
BLOCKS_AT_ONCE = 2
# In nats. The first decoder is far too sure of itself, so the second trusts it only this far.
MOST_ODDS = 5.0
# The share of its last estimate that each ranking layer keeps. Undamped, AMP oscillates on so short
# a block, and a lone weak client can then rank below the echoes of a popular centre.
DAMPING = (0.0, 0.3, 0.3)


class Shortlist:
    """Three cheap AMP layers rank each zone's codewords, and a decoder sees only the likeliest.

    Args:
        scenario: The whole system.
        name: The decoder's preset, whose ``keys`` follow.
        length: How many codewords of a zone stay. It should exceed the most that can be sent.
    """

    def __init__(self, scenario: tt.Scenario, name: str, length: int, **keys: Any) -> None:
        self.length = length
        # A rough prior ranks well, if it knows that many clients can share a centre.
        crowded = scenario.replace(active_messages=4)
        rough = {"samples": 6, "max_multiplicity": 8, "onsager": "diagonal"}
        damped = {"iterations": len(DAMPING), "trainable": ["damping"]}
        self.ranker = tt.build_decoder(crowded, **rough, **damped)
        (damping,) = self.ranker.requires_grad_(False).parameters()
        damping.copy_(torch.tensor(DAMPING))
        self.decoder = tt.build_decoder(scenario.replace(messages=length), name, **keys)

    def __call__(self, received: Tensor, codebook: Tensor, log_odds: Tensor) -> list[Tensor]:
        """As :func:`outcome`, from ``(blocks, N, F)``, ``(N, U * M)`` and ``(blocks, U, M)``."""
        pieces = zip(received.split(BLOCKS_AT_ONCE), log_odds.split(BLOCKS_AT_ONCE), strict=True)
        found = [self.decode(signal, codebook, odds) for signal, odds in pieces]
        return [*map(torch.cat, zip(*found, strict=True))]

    def decode(self, received: Tensor, codebook: Tensor, log_odds: Tensor) -> list[Tensor]:
        with warnings.catch_warnings():  # So few layers never settle, and only their order is used.
            warnings.simplefilter("ignore", tt.TumaWarning)
            rough = self.ranker(received, codebook, log_odds).log_posterior
        odds, kept = (rough[..., 1:].logsumexp(-1) - rough[..., 0]).topk(self.length)
        zones, messages = log_odds.shape[1:]
        columns = (kept + messages * torch.arange(zones)[:, None]).flatten(1)
        estimate = self.decoder(received, codebook.T[columns].mT, odds.clamp(-MOST_ODDS, MOST_ODDS))
        *by_row, flagged = outcome(estimate)
        return [*(x.new_zeros(log_odds.shape).scatter(-1, kept, x) for x in by_row), flagged]


def outcome(estimate: tt.Estimate) -> list[Tensor]:
    """Each row's users and its chance of being active, ``(blocks, U, M)``, and the flags."""
    flagged = estimate.diverged | estimate.mismatched
    return [estimate.multiplicities, 1 - estimate.posterior[..., 0], flagged]


class ScheduledDecision(tt.nn.LeastTVDecision):
    """Holds each zone to its scheduled number of clients, on however many centres."""

    def __init__(self, users: list[int]) -> None:
        super().__init__()
        self.users = torch.tensor(users)

    def forward(self, log_likelihood: Tensor, log_prior: Tensor) -> tt.nn.Verdict:
        """A row may have ``k`` clients as far as the zone's other rows can hold the rest."""
        alone = (log_likelihood + log_prior).log_softmax(-1)
        rows, counts = alone.unbind(-2), torch.arange(alone.shape[-1])
        nobody = torch.where(counts == 0, 0.0, -torch.inf).expand_as(rows[0])
        before = [*accumulate(rows[:-1], law_of_sum, initial=nobody)]
        after = [*accumulate(rows[:0:-1], law_of_sum, initial=nobody)][::-1]
        others = law_of_sum(torch.stack(before, -2), torch.stack(after, -2))
        rest = (self.users[:, None] - counts)[:, None].expand_as(others)
        fits = others.gather(-1, rest.clamp(min=0)).masked_fill(rest < 0, -torch.inf)
        return super().forward(alone, fits)


def law_of_sum(first: Tensor, second: Tensor) -> Tensor:
    """The log-probabilities ``(..., K + 1)`` of the sum of two counts, up to ``K``."""
    counts = torch.arange(first.shape[-1])
    rest = counts[:, None] - counts
    terms = first[..., None, :] + second[..., rest.clamp(min=0)]
    return terms.masked_fill(rest < 0, -torch.inf).logsumexp(-1)
