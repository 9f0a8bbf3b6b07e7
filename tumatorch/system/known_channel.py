"""Users and fading as an operator can draw them, from a scenario that ``as_known`` gave."""

import dataclasses
import enum

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from tumatorch.system.fading import draw_fading
from tumatorch.system.map_error import MapError
from tumatorch.system.placement import ground
from tumatorch.system.reach import Reach
from tumatorch.system.scenario import KnownScenario, Scenario
from tumatorch.system.shadowing import ShadowField
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream, stream_seed


class Fitting(enum.IntEnum):
    """The uses of randomness in fitting a classifier. Rounds take the streams from the last on."""

    WEIGHTS, ATOMS, TABLE, FADING, PILOTS, FIT, FIRST_ROUND = range(7)


def fitting_rng(seed: int, purpose: int) -> Generator:
    return np.random.default_rng(stream_seed(seed, Stream.FITTING, purpose))


def described(known: Scenario) -> str:
    """What a decoder is told of the gains, for a message."""
    if known.gain_map is not None or known.shadow_field is not None:
        gains = "the map of gains"
    else:
        gains = "the shadowing's statistics" if known.shadowing_db else "the path loss"
    return gains if known.traffic is None else f"the traffic and {gains}"


def lone_users(
    known: Scenario, margin: float, count: int, rng: Generator, reach: Reach | None = None
) -> Tensor:
    """``(U, count, B or R)``, the gains of users who stand anywhere in their zones."""
    places = enumerate(uniform_positions(known, margin, count, rng))
    return torch.stack([told_gains(known, some, rng, reach, zone) for zone, some in places])


def fading_samples(known: Scenario, margin: float, rng: Generator, count: int = 0) -> Tensor | None:
    """``(U, n, B, 2A)`` real and imaginary parts of ``scenario.channel``, unless it is Rayleigh."""
    if known.channel == "rayleigh":
        return None
    links = known.zone_count * known.site_count * known.antennas
    positions = uniform_positions(known, margin, count or min(max(2**22 // links, 64), 2048), rng)
    sites = known.site_positions.float()
    channels = [draw_fading(known, some, sites, torch_generator(rng)) for some in positions.float()]
    return torch.view_as_real(torch.stack(channels).detach()).flatten(-2)


def imagined(known: Scenario, rng: Generator) -> Scenario:
    """A world to simulate. Where only the shadowing's statistics are told, it has its own field."""
    if not _knows_only_shadowing_statistics(known):
        return known
    assert isinstance(known, KnownScenario)
    layout = (known.zone_outlines, known.site_count, known.shadowing_distance)
    return dataclasses.replace(
        known, known_shadow_field=ShadowField(*layout, int(rng.integers(2**62)))
    )


class ImaginedUplink(Simulator):
    """Simulates a world that ``known`` allows, whose users stray from the map by ``error``."""

    def __init__(self, known: Scenario, error: MapError, rng: Generator, like: Tensor) -> None:
        super().__init__(imagined(known, rng), device=like.device, dtype=like.dtype)
        self.error, self.rng = error, rng

    def _amplitudes(self, positions: Tensor, present: Tensor) -> Tensor:
        on_the_map = super()._amplitudes(positions, present)
        return on_the_map * self.error.scattered(torch.ones_like(on_the_map), self.rng).sqrt()


def _knows_only_shadowing_statistics(known: Scenario) -> bool:
    return bool(known.shadowing_db) and known.gain_map is None and known.shadow_field is None


def uniform_positions(known: Scenario, margin: float, count: int, rng: Generator) -> Tensor:
    return ground(known, margin).points(torch.from_numpy(rng.random((known.zone_count, count, 2))))


def told_gains(
    known: Scenario, positions: Tensor, rng: Generator, reach: Reach | None, zone: int
) -> Tensor:
    gains = torch.cat([known.gains(some).detach().float() for some in positions.split(4096)])
    if _knows_only_shadowing_statistics(known):
        shadows = torch.from_numpy(rng.standard_normal(gains.shape, np.float32))
        gains = gains * 10 ** (known.shadowing_db / 10 * shadows)
    return known.power_controlled(gains)[:, reach.sites[zone].cpu() if reach else slice(None)]


def torch_generator(rng: Generator) -> torch.Generator:
    return torch.Generator().manual_seed(int(rng.integers(2**62)))
