"""Who sends what from where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._tensors import take_rows
from tumatorch.devices import CPU
from tumatorch.errors import ConfigError, DataError
from tumatorch.system.layout import Layout
from tumatorch.system.placement import ground
from tumatorch.system.streams import Stream, make_generator, sobol_points
from tumatorch.system.users import Users, as_trials, seated

# Tries at an in-zone position round a spot. At a square's corner all fail once in 10,000.
_SPOT_TRIES = 32
_CENSUS_TRIALS = 100
# Positions, over all zones, that a mean over the users is taken on.
_TYPICAL_POSITIONS = 2**16


def hidden_layout(scenario: Layout) -> tuple[Tensor, Tensor]:
    """What no decoder is told: the spots ``(U, spots, 2)`` and log popularity ``(M,)``."""
    generator = make_generator(scenario.layout_seed, Stream.LAYOUT)
    shape = (scenario.zone_count, max(scenario.spots, 1), 2)
    uniforms = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    spots = ground(scenario, scenario.margin).points(uniforms)[:, : scenario.spots]
    ranks = 1 + torch.randperm(scenario.messages, generator=generator, device="cpu").double()
    return spots, (-scenario.zipf * ranks.log()).log_softmax(-1)


def draw_each(
    generators: Sequence[torch.Generator | None],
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

    def __init__(self, scenario: Layout, device: torch.device) -> None:
        self.scenario, self.device = scenario, device
        users, active = scenario.by_zone("users"), scenario.by_zone("active_messages")
        growth = 1 + scenario.count_spread
        self.seats = math.ceil(max(users) * growth)
        self.slots = min(math.ceil(max(active) * growth), scenario.messages)
        self.cap = min(scenario.max_multiplicity or self.seats, self.seats)
        self.users, self.active = torch.tensor([users, active], device=device)
        self.log_ways = _log_ways(self.slots, self.seats, self.cap).float().to(device)
        self.region = ground(scenario, scenario.margin, device, torch.float32)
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
        present, positions = seat < users[..., None], self.positions(generators, self.seats)
        return Users(chosen.gather(-1, slot), present, positions, [self.seats] * len(generators))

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

    def positions(self, generators: Sequence[torch.Generator], count: int) -> Tensor:
        """``(trials, U, count, 2)``."""
        if not self.scenario.spots:
            return self.region.points(self._uniform(generators, count, 2))
        spot = (self._uniform(generators, count) * self.scenario.spots).long()
        centres = take_rows(self.spots, spot.clamp(max=self.scenario.spots - 1))[..., None, :]
        shape = (self.scenario.zone_count, count, _SPOT_TRIES, 2)
        offsets = self.scenario.spot_spread * draw_each(generators, shape, self.device, normal=True)
        tries = torch.cat([centres + offsets, centres], -2)
        inside = self.region.contains(tries.flatten(-3, -2)).view(tries.shape[:-1])
        first = (inside.cumsum(-1) == 0).sum(-1, keepdim=True).clamp(max=_SPOT_TRIES)
        return take_rows(tries, first).squeeze(-2)


class OwnTraffic:
    """Draws users from ``scenario.traffic``, which always gets a generator on the CPU."""

    def __init__(self, scenario: Layout, device: torch.device) -> None:
        self.scenario, self.device = scenario, device

    def draw(self, generators: Sequence[torch.Generator]) -> Users:
        """One trial from each generator."""
        try:
            return seated(self.scenario, list(map(self._trial, generators)), self.device)
        except DataError as error:
            raise DataError(f"scenario.traffic: {error}") from None

    def _trial(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        if generator.device.type != "cpu":
            generator = torch.Generator().manual_seed(generator.initial_seed())
        assert self.scenario.traffic is not None
        drawn = self.scenario.traffic(generator)
        paired = isinstance(drawn, tuple | list) and len(drawn) == 2
        if not paired or len(trials := as_trials(*drawn)) != 1:
            raise DataError("it must return one trial's positions (n, 2) and messages (n,).")
        return trials[0]


@dataclass(frozen=True, eq=False)
class Census:
    """What some trials of ``scenario.traffic`` held.

    Attributes:
        users: The mean ``K_u`` of each zone, rounded up.
        active: Likewise ``M_a``.
        seats: The most users in one zone.
        largest: The most users on one codeword.
        positions: ``(n, 2)``, of all the users.
    """

    users: tuple[int, ...]
    active: tuple[int, ...]
    seats: int
    largest: int
    positions: Tensor


def take_census(scenario: Layout) -> Census:
    """Run ``scenario.traffic`` on a stream that no simulated block comes from."""
    generators = [make_generator(0, Stream.CENSUS, trial) for trial in range(_CENSUS_TRIALS)]
    users = OwnTraffic(scenario, CPU).draw(generators)
    if not users.present.any():
        raise ConfigError(f"scenario.traffic gave no user in {_CENSUS_TRIALS} trials. Check it.")
    trial, zone, _ = users.present.nonzero().T
    sent = torch.stack([trial, zone, users.messages[users.present]], -1)
    codewords, multiplicities = sent.unique(dim=0, return_counts=True)

    def mean(zones: Tensor) -> tuple[int, ...]:
        totals = zones.bincount(minlength=scenario.zone_count).tolist()
        return tuple(math.ceil(total / _CENSUS_TRIALS) for total in totals)

    most = (max(users.seats), int(multiplicities.max()))
    return Census(mean(zone), mean(codewords[:, 1]), *most, users.positions[users.present].detach())


def typical_positions(scenario: Layout, census: Census | None) -> tuple[Tensor, Tensor]:
    """Positions ``(n, 2)`` and shares ``(n,)`` that stand for all users, in float64."""
    if census:
        positions = census.positions
        return positions, positions.new_full((len(positions),), 1 / len(positions))
    count = _TYPICAL_POSITIONS // scenario.zone_count
    if scenario.spots:
        count = -(-count // 8)  # Each takes many tries, and clustered users' gains vary less.
        generator = make_generator(0, Stream.CENSUS)
        positions = Traffic(scenario, CPU).positions([generator], count)[0].double()
    else:
        even = sobol_points(count, 2, 0).expand(scenario.zone_count, -1, -1)
        positions = ground(scenario, scenario.margin).points(even)
    shares = positions.new_tensor(scenario.by_zone("users")).repeat_interleave(count)
    return positions.flatten(0, 1), shares / shares.sum()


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
