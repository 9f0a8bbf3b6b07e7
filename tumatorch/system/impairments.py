r"""What real receivers do to a block, in the order of :class:`Receivers`.

$$Y = Q\big(D\, f\big(G\, (S + I + \sqrt{F}\, W)\big)\big)$$

``S`` is the users' signal, ``I`` an interferer's and ``W`` the thermal noise. Each AP has a noise
figure ``F``, a gain ``G``, and ``D = 0`` if it is dead. ``f`` is a user's own impairment, and ``Q``
the converter.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tumatorch._tensors import scale
from tumatorch.errors import ConfigError
from tumatorch.system.converters import Converter
from tumatorch.system.fading import Source, gaussian
from tumatorch.system.placement import ground
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_keys import SITE_FAULTS
from tumatorch.system.streams import Stream, make_generator
from tumatorch.system.traffic import draw_each


class SiteGains(nn.Module):
    """Multiplies each AP's columns of a signal ``(..., B * A)`` by its one of ``amplitudes``."""

    amplitudes: Tensor

    def __init__(self, amplitudes: Tensor, antennas: int) -> None:
        super().__init__()
        self.register_buffer("amplitudes", amplitudes.repeat_interleave(antennas))

    def forward(self, signal: Tensor) -> Tensor:
        return scale(signal, self.amplitudes)


class Interferer(nn.Module):
    """A foreign transmitter, with a new place, waveform and Rayleigh channel in each block."""

    def __init__(self, scenario: Scenario, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__()
        self.scenario, self.ground = scenario, ground(scenario, scenario.margin, device, dtype)
        self.sites = scenario.site_positions.to(device, dtype)
        self.power = scenario.noise_variance * 10 ** ((scenario.interferer_db or 0) / 10)

    def forward(self, generator: Source) -> Tensor:
        """``(N, F)``: what the antennas receive of it in one block."""
        scenario, sites = self.scenario, self.sites
        uniforms = draw_each([generator], (scenario.zone_count, 1, 3), sites.device)[0].to(sites)
        # Each zone offers a place, and the zone with the largest last number wins.
        places, winner = self.ground.points(uniforms[..., :2]), uniforms[..., 2].argmax(0)
        gains = scenario.gains(places.index_select(0, winner), sites).flatten()
        amplitudes = (self.power * (gains / gains.amax())).sqrt()
        waveforms = self._waveforms(generator)
        if scenario.subcarriers:  # The receiver transforms each symbol's samples.
            by_symbol = waveforms.unflatten(0, (-1, scenario.subcarriers))
            waveforms = torch.fft.fft(by_symbol, dim=1, norm="ortho").flatten(0, 1)
        fading = gaussian((waveforms.shape[1], len(sites), scenario.antennas), sites, generator)
        return waveforms @ scale(fading, amplitudes[:, None]).flatten(1)

    def _waveforms(self, generator: Source) -> Tensor:
        """``(N, taps)`` of unit power in all: a tone, or a white signal at each delay."""
        length, taps, sites = self.scenario.blocklength, self.scenario.interferer_taps, self.sites
        if taps:
            white = gaussian((length + taps - 1,), sites, generator)
            return white.unfold(0, taps, 1) / math.sqrt(taps)
        frequency = draw_each([generator], (1,), sites.device).to(sites)
        phases = 2 * math.pi * frequency * torch.arange(length, device=sites.device)[:, None]
        return torch.polar(torch.ones_like(phases), phases)


class Receivers(nn.Module):
    """The impairments that a scenario asks for. Those that it leaves out change no bit."""

    def __init__(
        self, scenario: Scenario, uplink: str, device: torch.device, dtype: torch.dtype
    ) -> None:
        super().__init__()
        if uplink != "fading" and (keys := [key for key in scenario.faults if key in SITE_FAULTS]):
            raise ConfigError(
                f"scenario.{keys[0]} needs access points, and AMP-DA's inverted uplink has one "
                "antenna with no place. Remove that key, or use another decoder."
            )
        antennas, bits = scenario.antennas if uplink == "fading" else 1, scenario.adc_bits
        generator = make_generator(scenario.layout_seed, Stream.HARDWARE)
        noise, gain, health = draw_each([generator], (3, scenario.site_count), generator.device)[0]

        def by_site(wanted: float, amplitudes: Tensor) -> nn.Module:
            return SiteGains(amplitudes.to(device, dtype), antennas) if wanted else nn.Identity()

        figure, error, dead = scenario.noise_figure_db, scenario.gain_error_db, scenario.dead_sites
        self.noise_figures = by_site(figure, 10 ** (figure * noise / 20))
        self.gain_errors = by_site(error, 10 ** (error * (2 * gain - 1) / 20))
        self.dead_sites = by_site(dead, health.argsort().argsort() >= dead)
        quiet = scenario.interferer_db is None
        self.interferer = None if quiet else Interferer(scenario, device, dtype)
        self.own = scenario.impairment
        self.converter = nn.Identity() if bits is None else Converter(bits, antennas).to(device)

    def forward(self, signal: Tensor, noise: Tensor, generators: Sequence[Source]) -> Tensor:
        """``received`` from the users' signal and the thermal noise, all ``(trials, N, F)``."""
        received = signal + self.noise_figures(noise)
        if self.interferer is not None:
            received = received + torch.stack(list(map(self.interferer, generators)))
        received = self.gain_errors(received)
        if self.own is not None:
            received = torch.stack(list(map(self._own_impairment, received, generators)))
        levels: Tensor = self.converter(self.dead_sites(received))
        return levels

    def _own_impairment(self, block: Tensor, generator: Source) -> Tensor:
        assert self.own is not None
        impaired = self.own(block.clone(), generator)  # It may work in place.
        if not (
            isinstance(impaired, Tensor) and impaired.is_complex() and impaired.shape == block.shape
        ):
            raise ConfigError(
                "scenario.impairment must return a complex tensor of the shape that it is given, "
                f"(N, F) = {tuple(block.shape)}."
            )
        return impaired.to(block)
