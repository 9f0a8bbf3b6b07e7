"""Users and fading as an operator can draw them, from a scenario that ``as_known`` gave."""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from tumatorch.decoders.neural.synthesis import GroupedUsers
from tumatorch.nn.multiplicity import Counts, poisson_law
from tumatorch.system.fading import fading_model
from tumatorch.system.known import KnownScenario
from tumatorch.system.placement import ground
from tumatorch.system.scenario import Scenario
from tumatorch.system.shadowing import ShadowField
from tumatorch.system.traffic import OwnTraffic

_CPU = torch.device("cpu")
_TRIALS_AT_ONCE = 50
# A zone that the traffic seldom visits is filled up to this share of the groups asked for.
_LEAST_FILLED = 1 / 16


def described(known: Scenario) -> str:
    """What a decoder is told of the gains, for a message."""
    if known.gain_map is not None or known.shadow_field is not None:
        gains = "the map of gains"
    else:
        gains = "the shadowing's statistics" if known.shadowing_db else "the path loss"
    return gains if known.traffic is None else f"the traffic and {gains}"


def lone_users(known: Scenario, margin: float, count: int, rng: Generator) -> Tensor:
    """``(U, count, B)``, the gains of users who stand anywhere in their zones."""
    return torch.stack([_gains(known, some, rng) for some in _positions(known, margin, count, rng)])


def typical_law(known: Scenario, largest: int) -> NDArray[Any]:
    """Of an active message's users, ``k = 1..largest``, with room for a heavier load."""
    load = max(sum(known.users_by_zone) / sum(known.active_by_zone), 1.5)
    counts = torch.tensor([[load], [1.0]], dtype=torch.float64, device=_CPU)
    return poisson_law(Counts(*counts), largest)[0].exp().numpy()


def grouped_users(known: Scenario, largest: int, groups: int, rng: Generator) -> GroupedUsers:
    """About so many active codewords a zone, from trials of ``scenario.traffic``."""
    trials = min(groups * known.zone_count // sum(known.active_by_zone), groups // 4)
    traffic, keys, places = OwnTraffic(known, _CPU), [], []
    for first in range(0, trials, _TRIALS_AT_ONCE):
        users = traffic.draw([_torch(rng)] * _TRIALS_AT_ONCE)
        trial, zone, _ = users.present.nonzero().T
        keys.append(torch.stack([zone, (first + trial) * known.messages]))
        keys[-1][1] += users.messages[users.present]
        places.append(users.positions.detach()[users.present])
    (zones, codewords), positions = torch.cat(keys, 1), torch.cat(places)

    gains, sizes = [], []
    least = max(int(_LEAST_FILLED * groups), 2 * largest)
    for zone, anywhere in enumerate(_positions(known, 0, least, rng)):
        own, order = codewords[zones == zone].sort(stable=True)
        seen = own.unique_consecutive(return_counts=True)[1].numpy()
        # Strangers in groups of every size, so that no multiplicity goes unseen.
        added = 1 + np.arange(max(least - len(seen), 2 * largest)) % largest
        strangers = anywhere[rng.integers(least, size=added.sum())]
        gains.append(_gains(known, torch.cat([positions[zones == zone][order], strangers]), rng))
        sizes.append(np.concatenate([seen, added]))
    return GroupedUsers(torch.cat(gains), sizes, largest)


def fading_samples(known: Scenario, margin: float, rng: Generator, count: int = 0) -> Tensor | None:
    """``(U, n, B, 2A)`` real and imaginary parts of ``scenario.channel``, unless it is Rayleigh."""
    if known.channel == "rayleigh":
        return None
    links = known.zone_count * known.site_count * known.antennas
    model, sites = fading_model(known), known.site_positions.float()
    channels = [
        model(some.float(), sites, known.antennas, _torch(rng)).detach()
        for some in _positions(known, margin, count or min(max(2**22 // links, 64), 2048), rng)
    ]
    return torch.view_as_real(torch.stack(channels)).flatten(-2)


def imagined(known: Scenario, rng: Generator) -> Scenario:
    """A world to simulate. Where only the shadowing's statistics are told, it has its own field."""
    if not _lacks_its_field(known):
        return known
    assert isinstance(known, KnownScenario)
    layout = (known.zone_outlines, known.site_count, known.shadowing_distance)
    return dataclasses.replace(known, told_field=ShadowField(*layout, int(rng.integers(2**62))))


def _lacks_its_field(known: Scenario) -> bool:
    return bool(known.shadowing_db) and known.gain_map is None and known.shadow_field is None


def _positions(known: Scenario, margin: float, count: int, rng: Generator) -> Tensor:
    return ground(known, margin).points(torch.from_numpy(rng.random((known.zone_count, count, 2))))


def _gains(known: Scenario, positions: Tensor, rng: Generator) -> Tensor:
    gains = torch.cat([known.gains(some).detach().float() for some in positions.split(4096)])
    if _lacks_its_field(known):
        shadows = torch.from_numpy(rng.standard_normal(gains.shape, np.float32))
        gains = gains * 10 ** (known.shadowing_db / 10 * shadows)
    return known.power_controlled(gains)


def _torch(rng: Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**62)))
