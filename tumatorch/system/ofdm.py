r"""A channel that varies over an OFDM slot. Row ``n`` is symbol ``n // S`` on subcarrier ``n % S``.

$$h(f, t) = g(f)\, e^{-2\pi j f (d / c + \epsilon)}\, e^{2\pi j \nu t}$$

``g`` is a link's multipath and ``d`` its length. :math:`\epsilon` and :math:`\nu` are the user's
timing and carrier errors.
"""

import functools
import math

import numpy as np
import torch
from scipy.constants import speed_of_light
from torch import Tensor

from tumatorch._tensors import scale
from tumatorch.errors import ConfigError, warn
from tumatorch.system.fading import Source, fading_paths
from tumatorch.system.layout import Layout

IMPAIRMENTS = ("delay_spread_ns", "timing_error_ns", "carrier_error_hz")
# The cyclic prefix, as a share of the inverse of the subcarrier spacing.
_PREFIX = 1 / 14
# So many delay spreads hold 95 % of the multipath's power.
_SPREADS = 3
# A phase that turns by this much of a circle loses about 3 % of a constant channel's power.
_FAR_TURNS = 0.1
# A carrier error of 5.5 % of the spacing leaks this share of the power, which is -20 dB.
_MOST_LEAK = 0.01
# Modes of the multipath with less than this share of its power are left out.
_FAINTEST_MODE = 1e-6


def check_grid(scenario: Layout) -> None:
    """Refuse a block that is no whole grid, and warn of what the model leaves out."""
    subcarriers = scenario.subcarriers
    if subcarriers is None:
        for key in (key for key in IMPAIRMENTS if getattr(scenario, key)):
            warn(f"scenario.{key} has no effect on a flat block. Set scenario.subcarriers.")
        return
    if spare := scenario.blocklength % subcarriers:
        whole = max(scenario.blocklength - spare, subcarriers)
        raise ConfigError(
            f"scenario.blocklength={scenario.blocklength} does not fill a grid of "
            f"scenario.subcarriers={subcarriers}. Make it a multiple of that, such as {whole}."
        )
    prefix = 1e6 * _PREFIX / scenario.subcarrier_spacing_khz
    travel = 1e9 * serving_distance(scenario) / speed_of_light
    # One user may be as early as another is late, and the prefix must cover both.
    delay = travel + 2 * scenario.timing_error_ns + _SPREADS * scenario.delay_spread_ns
    if delay > prefix:
        warn(
            f"Signals arrive up to {delay:.0f} ns apart, by {travel:.0f} ns of travel, twice "
            f"scenario.timing_error_ns and {_SPREADS} times scenario.delay_spread_ns. That is "
            f"beyond the cyclic prefix of {prefix:.0f} ns, and the interference between symbols "
            "is not modelled. Lower those, or scenario.subcarrier_spacing_khz."
        )
    offset = scenario.carrier_error_hz / (1e3 * scenario.subcarrier_spacing_khz)
    if (leak := 1 - np.sinc(offset) ** 2) > _MOST_LEAK:
        warn(
            f"scenario.carrier_error_hz={scenario.carrier_error_hz:g} would leak up to {leak:.1%} "
            "of a user's power into other subcarriers, which is not modelled. Lower it, or raise "
            "scenario.subcarrier_spacing_khz."
        )


def serving_distance(scenario: Layout) -> float:
    """Within so many metres, every zone has one site that reaches all of it."""
    sites = scenario.site_positions[:, :2]
    corners = (sites.new_tensor(outline) for outline in scenario.zone_outlines)
    return max(float(torch.cdist(own, sites).amax(0).min()) for own in corners)


def symbol_seconds(scenario: Layout) -> float:
    return (1 + _PREFIX) / (1e3 * scenario.subcarrier_spacing_khz)


def has_large_errors(scenario: Layout) -> bool:
    """Whether a user's timing or carrier error alone can turn its phase far within the slot."""
    if scenario.subcarriers is None:
        return False
    across = 1e-6 * scenario.timing_error_ns * scenario.subcarrier_spacing_khz
    along = scenario.carrier_error_hz * symbol_seconds(scenario) / scenario.subcarriers
    return max(across * scenario.subcarriers, along * scenario.blocklength) > _FAR_TURNS


def multipath_correlation(lags: Tensor, spacing_khz: float, spread_ns: float) -> Tensor:
    r""":math:`E[g(f + \Delta) \bar g(f)] = 1 / (1 + 2\pi j \Delta \sigma)`, by subcarriers."""
    return 1 / (1 + 2e-6j * math.pi * spacing_khz * spread_ns * lags)


@functools.lru_cache(maxsize=8)
def multipath_modes(subcarriers: int, spacing_khz: float, spread_ns: float) -> Tensor:
    """``(paths, S)``, whose sum with independent weights has the multipath's correlation."""
    with torch.inference_mode(False):
        index = torch.arange(subcarriers, dtype=torch.float64, device="cpu")
        correlation = multipath_correlation(index[:, None] - index, spacing_khz, spread_ns)
        powers, modes = torch.linalg.eigh(correlation)
        kept = powers > _FAINTEST_MODE * subcarriers
        # An eigenvector's phase is the solver's choice, so it is fixed here.
        paths: Tensor = (modes[:, kept] * modes[0, kept].sgn().conj() * powers[kept].sqrt()).T
        return paths.flip(0)


def channels_by_subcarrier(
    scenario: Layout, positions: Tensor, sites: Tensor, generator: Source
) -> Tensor:
    """``(n, B, A, S)`` of unit mean power, for users ``(n, 2)``: multipath and travel."""
    modes = multipath_modes(
        scenario.subcarriers or 1, scenario.subcarrier_spacing_khz, scenario.delay_spread_ns
    ).to(sites.dtype.to_complex())
    direct, paths = fading_paths(scenario, positions, sites, len(modes), generator)
    offsets = torch.nn.functional.pad(positions, (0, 1))[:, None] - sites
    travel = torch.linalg.vector_norm(offsets, dim=-1) / speed_of_light
    multipath = direct[..., None] + paths @ modes.to(sites.device)
    return multipath * _delayed(scenario, travel)[:, :, None]


def user_rotations(scenario: Layout, errors: Tensor) -> Tensor:
    """``(n, symbols, S)``: what users' timing and carrier errors ``(n, 2)``, from -1 to 1, do."""
    symbols = scenario.blocklength // (scenario.subcarriers or 1)
    seconds = symbol_seconds(scenario) * torch.arange(symbols, device=errors.device).to(errors)
    drift = _turned(scenario.carrier_error_hz * errors[:, 1:] * seconds)
    late = _delayed(scenario, 1e-9 * scenario.timing_error_ns * errors[:, 0])
    return drift[..., None] * late[:, None]


def superposed(
    codewords: Tensor, rotations: Tensor, channels: Tensor, amplitudes: Tensor
) -> tuple[Tensor, Tensor]:
    """The signal ``(N, F)``, and each user's mean channel over the slot, ``(n, F)``.

    Args:
        codewords: ``(N, n)``.
        rotations: ``(n, symbols, S)``.
        channels: ``(n, B, A, S)``.
        amplitudes: ``(n, B)``.
    """
    channels = scale(channels, amplitudes[..., None, None]).flatten(1, 2)
    sent = codewords.mT.reshape(rotations.shape) * rotations
    signal = sent.permute(2, 1, 0).contiguous() @ channels.permute(2, 0, 1).contiguous()
    mean = (channels @ rotations.mean(1)[..., None])[..., 0] / rotations.shape[-1]
    return signal.transpose(0, 1).flatten(0, 1), mean


def _delayed(scenario: Layout, seconds: Tensor) -> Tensor:
    """``(..., S)``, the response of a delay about the middle of the band."""
    index = torch.arange(scenario.subcarriers or 1, device=seconds.device).to(seconds)
    hertz = 1e3 * scenario.subcarrier_spacing_khz * (index - index.mean())
    return _turned(-seconds[..., None] * hertz)


def _turned(turns: Tensor) -> Tensor:
    return torch.complex((2 * math.pi * turns).cos(), (2 * math.pi * turns).sin())
