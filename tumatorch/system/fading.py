"""Small-scale fading: ``model(scenario, positions, sites, generator)`` has unit mean power.

It takes ``(n, 2)`` users and ``(B, 3)`` sites, and gives ``(n, B, A)`` complex channels. Each
access point is a half-wavelength line array along the x axis. The positions, the sites and the
generator are all on the simulator's device.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tumatorch._tensors import as_tensor
from tumatorch.devices import ran_out
from tumatorch.errors import ConfigError
from tumatorch.system.layout import Layout

Source = torch.Generator | None
# A user's own model gets the positions, the sites, the number of antennas and the generator.
Fading = Callable[[Tensor, Tensor, int, Source], Tensor]


def gaussian(shape: tuple[int, ...], like: Tensor, generator: Source) -> Tensor:
    """CN(0, 1) numbers, drawn in float32 so that both precisions see the same."""
    parts = torch.randn((*shape, 2), generator=generator, device=like.device, dtype=torch.float32)
    return torch.view_as_complex(parts.to(like.dtype) * math.sqrt(0.5))


def rayleigh(scenario: Layout, positions: Tensor, sites: Tensor, generator: Source) -> Tensor:
    """Independent CN(0, 1) at each antenna."""
    return gaussian((len(positions), len(sites), scenario.antennas), sites, generator)


def rician(scenario: Layout, positions: Tensor, sites: Tensor, generator: Source) -> Tensor:
    r""":math:`(\sqrt{\kappa}\, e^{j\phi} a(\theta) + w) / \sqrt{\kappa + 1}`.

    Each link draws a uniform phase and a log-normal factor :math:`\kappa`.
    """
    scattered = rayleigh(scenario, positions, sites, generator)
    direct, factor = _line_of_sight(scenario, positions, sites, generator)
    return (direct + scattered) * (1 + factor).rsqrt()


def _line_of_sight(
    scenario: Layout, positions: Tensor, sites: Tensor, generator: Source
) -> tuple[Tensor, Tensor]:
    """The direct ray beside scattering of unit power, and its own power."""
    phase, level = gaussian((2, len(positions), len(sites), 1), sites, generator)
    decibels = scenario.rician_factor_db + scenario.rician_spread_db * math.sqrt(2) * level.real
    factor = 10 ** (decibels / 10)
    steering = _steering(_bearings(positions, sites), scenario.antennas)
    return factor.sqrt() * (phase.sgn() * steering), factor


def local_scattering(
    scenario: Layout, positions: Tensor, sites: Tensor, generator: Source
) -> Tensor:
    r""":math:`\mathcal{CN}(0, E[a(\theta + \delta)\, a(\theta + \delta)^H])`, δ Gaussian.

    It is a sum of Gaussian rays, on a grid of angles that is finer than the array resolves.
    """
    spread, antennas = math.radians(scenario.angular_spread_deg), scenario.antennas
    bearings = _bearings(positions, sites)
    count = math.ceil(5 * spread * antennas) + 13
    offsets = torch.linspace(-4.5, 4.5, count, dtype=torch.float64, device="cpu")
    amplitudes = (-(offsets**2) / 2).softmax(0).sqrt()
    channels = sites.new_zeros(*bearings.shape, antennas, dtype=sites.dtype.to_complex())
    for offset, amplitude in zip(offsets.tolist(), amplitudes.tolist(), strict=True):
        ray = amplitude * gaussian((*bearings.shape, 1), sites, generator)
        channels = channels + ray * _steering(bearings + spread * offset, antennas)
    return channels


CHANNELS = {"rayleigh": rayleigh, "rician": rician, "local_scattering": local_scattering}


def draw_fading(scenario: Layout, positions: Tensor, sites: Tensor, generator: Source) -> Tensor:
    """By the model that ``scenario.channel`` names."""
    if callable(scenario.channel):
        return _checked(scenario.channel, positions, sites, scenario.antennas, generator)
    return CHANNELS[scenario.channel](scenario, positions, sites, generator)


def fading_paths(
    scenario: Layout, positions: Tensor, sites: Tensor, count: int, generator: Source
) -> tuple[Tensor, Tensor]:
    """A direct ray, which no echo delays, and ``count`` uncorrelated paths ``(n, B, A, count)``.

    The ray and any one path have unit mean power together.
    """
    arguments = (scenario, positions, sites, generator)
    if scenario.channel == "rician":
        direct, factor = _line_of_sight(*arguments)
        paths = torch.stack([rayleigh(*arguments) for _ in range(count)], -1)
        return direct * (1 + factor).rsqrt(), paths * (1 + factor[..., None]).rsqrt()
    paths = torch.stack([draw_fading(*arguments) for _ in range(count)], -1)
    # A user's model may have a mean, with which the paths would add up in phase.
    phases = gaussian((len(positions), len(sites), 1, count), sites, generator).sgn()
    phases[..., 0] = 1
    return paths.new_zeros(()), paths * phases


def _checked(
    model: Fading, positions: Tensor, sites: Tensor, antennas: int, generator: Source
) -> Tensor:
    kind = (sites.device, sites.dtype.to_complex())
    try:
        drawn = model(positions, sites, antennas, generator)
    except (RuntimeError, TypeError) as error:
        # Torch has no class for a misplaced tensor or generator, and only says so.
        if sites.is_cpu or ran_out(error) or "device" not in str(error):
            raise
        raise ConfigError(
            f"scenario.channel is given its positions, sites and generator on {sites.device}, and "
            f"failed there: {str(error).rstrip('.')}. Make its tensors with "
            "device=positions.device, or set device=cpu."
        ) from error
    channels = as_tensor("scenario.channel", drawn, *kind)
    expected = (len(positions), len(sites), antennas)
    if channels.shape != expected or not (channels.is_meta or channels.isfinite().all()):
        raise ConfigError(
            f"scenario.channel returned shape {tuple(channels.shape)}. It must return finite "
            f"channels of shape (users, B, A) = {expected}."
        )
    return channels.to(*kind)


def _bearings(positions: Tensor, sites: Tensor) -> Tensor:
    """``(n, B)`` angles from the arrays' broadside."""
    return torch.atan2(positions[:, :1] - sites[:, 0], positions[:, 1:] - sites[:, 1])


def _steering(bearings: Tensor, antennas: int) -> Tensor:
    phases = math.pi * bearings.sin()[..., None] * torch.arange(antennas, device=bearings.device)
    return torch.complex(phases.cos(), phases.sin())
