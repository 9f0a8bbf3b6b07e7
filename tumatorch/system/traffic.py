"""Who sends what from where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.system.scenario import Scenario
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.topology import Region

# Tries at an in-zone position round a spot. At a square's corner all fail once in 10,000.
_SPOT_TRIES = 32


@dataclass(frozen=True)
class Users:
    """The users of some trials. Each zone has the same number of seats, some perhaps empty.

    Attributes:
        messages: ``(trials, U, seats)``, the message of each user.
        present: ``(trials, U, seats)``, false for an empty seat.
        positions: ``(trials, U, seats, 2)``, in metres.
    """

    messages: Tensor
    present: Tensor
    positions: Tensor

    def multiplicities(self, messages: int) -> Tensor:
        """``(trials, U, M)``, the users on each message."""
        counts = self.messages.new_zeros(*self.messages.shape[:-1], messages)
        return counts.scatter_add_(-1, self.messages, self.present.long())


def hidden_layout(scenario: Scenario) -> tuple[Tensor, Tensor]:
    """What no decoder is told: the spots ``(U, spots, 2)`` and log popularity ``(M,)``."""
    generator = make_generator(scenario.layout_seed, Stream.LAYOUT)
    shape = (scenario.zone_count, max(scenario.spots, 1), 2)
    uniforms = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    spots = Region(scenario.zone_outlines, scenario.margin).points(uniforms)[:, : scenario.spots]
    ranks = 1 + torch.randperm(scenario.messages, generator=generator, device="cpu").double()
    return spots, (-scenario.zipf * ranks.log()).log_softmax(-1)


def draw_each(
    generators: Sequence[torch.Generator],
    shape: Sequence[int],
    device: torch.device,
    *,
    normal: bool = False,
) -> Tensor:
    """``(trials, *shape)`` uniform or normal numbers, each trial from its own generator.

    Always float32, so that both precisions see the same blocks.
    """
    draw = torch.randn if normal else torch.rand
    return torch.stack(
        [draw(tuple(shape), generator=g, device=device, dtype=torch.float32) for g in generators]
    )


class Traffic:
    r"""Draws users. Multiplicities are multinomial, given that all are in ``1..cap``.

    That law is :math:`p(k) \propto \prod_m 1 / k_m!`. It is drawn exactly, one message at a
    time, from a table of the total weight of the ways to seat the users who remain.
    """

    def __init__(self, scenario: Scenario, device: torch.device) -> None:
        self.scenario, self.device = scenario, device
        growth = 1 + scenario.count_spread
        self.seats = math.ceil(max(scenario.users_by_zone) * growth)
        self.slots = min(math.ceil(max(scenario.active_by_zone) * growth), scenario.messages)
        self.cap = min(scenario.max_multiplicity or self.seats, self.seats)
        self.users = torch.tensor(scenario.users_by_zone, device=device)
        self.active = torch.tensor(scenario.active_by_zone, device=device)
        self.log_ways = _log_ways(self.slots, self.seats, self.cap).float().to(device)
        self.region = Region(scenario.zone_outlines, scenario.margin, device, torch.float32)
        self.spots, self.log_popularity = (x.float().to(device) for x in hidden_layout(scenario))

    def draw(self, generators: Sequence[torch.Generator]) -> Users:
        """One trial from each generator."""
        users, active = self._counts(self._uniform(generators))
        gumbel = -(-self._uniform(generators, self.scenario.messages).log()).log()
        chosen = (self.log_popularity + gumbel).topk(self.slots).indices
        sizes = self._split(users, active, self._uniform(generators, self.slots))
        seat = torch.arange(self.seats, device=self.device)
        seats = seat.repeat(*sizes.shape[:-1], 1)
        slot = torch.searchsorted(sizes.cumsum(-1), seats, right=True).clamp(max=self.slots - 1)
        return Users(chosen.gather(-1, slot), seat < users[..., None], self._positions(generators))

    def _uniform(self, generators: Sequence[torch.Generator], *shape: int) -> Tensor:
        return draw_each(generators, (self.scenario.zone_count, *shape), self.device)

    def _counts(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """``K_u`` and ``M_a``, both scaled by one factor within ``1 ± count_spread``."""
        factor = 1 + self.scenario.count_spread * (2 * uniform - 1)
        active = (self.active * factor).round().long().clamp(max=self.slots)
        active = torch.maximum(active, self.active.sign())
        users = (self.users * factor).round().long().clamp(max=self.seats)
        return users.clamp(active, active * self.cap), active

    def _split(self, users: Tensor, active: Tensor, uniforms: Tensor) -> Tensor:
        """``(trials, U, slots)`` multiplicities, zero past a zone's active messages."""
        options = torch.arange(1, self.cap + 1, device=self.device)
        log_weights = -torch.lgamma(options.float() + 1)
        sizes = []
        for slot, uniform in enumerate(uniforms.unbind(-1)):
            later, left = (active - slot - 1).clamp(min=0), users[..., None] - options
            ways = self.log_ways[later[..., None], left.clamp(min=0)]
            logits = (log_weights + ways).masked_fill(left < 0, -math.inf)
            mass = logits.softmax(-1).cumsum(-1)
            size = 1 + (mass <= uniform[..., None] * mass[..., -1:]).sum(-1)
            sizes.append(torch.where(slot < active, size, 0))
            users = users - sizes[-1]
        return torch.stack(sizes, -1)

    def _positions(self, generators: Sequence[torch.Generator]) -> Tensor:
        if not self.scenario.spots:
            return self.region.points(self._uniform(generators, self.seats, 2))
        spot = (self._uniform(generators, self.seats) * self.scenario.spots).long()
        centres = take_rows(self.spots, spot.clamp(max=self.scenario.spots - 1))[..., None, :]
        shape = (self.scenario.zone_count, self.seats, _SPOT_TRIES, 2)
        offsets = self.scenario.spot_spread * draw_each(generators, shape, self.device, normal=True)
        tries = torch.cat([centres + offsets, centres], -2)
        inside = self.region.contains(tries.flatten(-3, -2)).view(tries.shape[:-1])
        first = (inside.cumsum(-1) == 0).sum(-1, keepdim=True).clamp(max=_SPOT_TRIES)
        return take_rows(tries, first).squeeze(-2)


def _log_ways(messages: int, users: int, cap: int) -> Tensor:
    r"""``[j, n]``: :math:`\log \sum \prod 1 / k!` over ``j`` multiplicities that sum to ``n``."""
    table = torch.full((messages + 1, users + 1), -math.inf, dtype=torch.float64, device="cpu")
    table[0, 0] = 0
    if cap >= users:  # These are Stirling's numbers times j! / n!, which need no sum over k.
        log_j = torch.arange(1, messages + 1).to(table).log()
        for n in range(1, users + 1):
            table[1:, n] = log_j - math.log(n) + table[1:, n - 1].logaddexp(table[:-1, n - 1])
        return table
    log_weights = -torch.lgamma(torch.arange(cap, 0, -1).to(table) + 1)
    for j in range(messages):
        earlier = torch.nn.functional.pad(table[j, :-1], (cap, 0), value=-math.inf)
        table[j + 1] = (earlier.unfold(0, cap, 1) + log_weights).logsumexp(-1)
    return table
