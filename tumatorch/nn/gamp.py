"""Generalised AMP, for a receiver whose sensors are not linear."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module, Stage
from tumatorch.nn.front_end.converters import FINE_BITS, ON_LEVEL
from tumatorch.nn.layer import AMPLayer, AMPState, residual_variance
from tumatorch.system.codebooks import Codebook
from tumatorch.system.converters import Converter

# A cell is taken to lie within so many deviations of a prediction, where float32 resolves its mass.
_FARTHEST = 5.0
# A sensor is taken to remove at least this share of the variance, since the layer divides by it.
_LEAST_SHARE = 1e-3


class GaussianOutput(Module):
    r"""The output step of a linear receiver, with which GAMP is AMP.

    An output step gives the posterior mean and variance of the sensor's input ``u``, noise
    included, from its output ``received`` and the prior :math:`\mathcal{CN}(mean, variance)`.
    ``variance`` is ``(trials, 1, F)``, and all else ``(trials, N, F)``, in the layers' units.

    Examples:
        >>> tt.nn.GaussianOutput()(torch.tensor([1j]), torch.tensor([0j]), torch.ones(1))
        (tensor([0.+1.j]), tensor([0.]))
    """

    def forward(self, received: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The output is the input, so no doubt remains."""
        return received, torch.zeros_like(received.real)


class ConverterOutput(GaussianOutput, Stage):
    """The output step of ``scenario.adc_bits``: the prior, cut down to each level's cell.

    With no converters it is :class:`GaussianOutput`. An access point whose signal is not on the
    levels, as after a front end's remedy, is only divided by Bussgang's gain.

    Examples:
        >>> step = tt.nn.ConverterOutput(tt.Scenario(antennas=1, adc_bits=1))
        >>> signs = torch.tensor([[[1 + 1j], [1 - 1j]]])
        >>> step(signs, 0 * signs, torch.ones(1, 1, 1))[1].flatten()  # 1 - 2 / π is left.
        tensor([0.3634, 0.3634])
    """

    def forward(self, received: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the converters' input."""
        bits, antennas = self.scenario.adc_bits, self.scenario.antennas
        if bits is None or bits >= FINE_BITS:
            return super().forward(received, mean, variance)
        converter, tiny = Converter(bits, antennas), torch.finfo(variance.dtype).tiny
        levels, centre = (Converter.by_site(x, antennas) for x in (received, mean))
        deviation = (variance / 2).sqrt().repeat_interleave(2, -1).unflatten(-1, (-1, 2 * antennas))
        power = _site_mean(levels.square()) / converter.gain + tiny
        # The least level is an odd number of half steps, and the power tells which number.
        least = levels.detach().abs().amin((1, 3), keepdim=True).clamp(min=tiny**0.5)
        step = least / ((least / (converter.step * power.detach().sqrt())).floor() + 0.5)
        cells, half = levels.detach() / step - 0.5, 2 ** (bits - 1)
        is_off = ((cells - cells.round()).abs() > ON_LEVEL) | ((cells + 0.5).abs() > half)
        is_off = _site_mean(is_off.to(step.dtype)) > 0

        lower = (levels - step / 2).where(cells > 0.5 - half, -torch.inf)
        upper = (levels + step / 2).where(cells < half - 1.5, torch.inf)
        inputs, doubt = truncated_moments(centre, deviation, lower, upper)
        if bits == 1:
            # Signs have no scale, so each antenna is held to the gain control's power. The layer
            # divides by the share, and would overshoot were the prediction's part not weighted so.
            factor = (power / (_antenna_mean(inputs.square() + doubt) + tiny)).sqrt()
            share = 1 - _antenna_mean(doubt) / deviation.square()
            inputs = centre + factor * (inputs - centre) + share * (factor - 1) * centre
        inputs, doubt = inputs.where(~is_off, levels / converter.gain), doubt.where(~is_off, 0)
        shape = (*received.shape, 2)
        return torch.view_as_complex(inputs.reshape(shape)), doubt.reshape(shape).sum(-1)


class GAMPLayer(AMPLayer):
    r"""Generalised AMP, in which an output step turns what was predicted into the residual.

    $$P = C X - Z J / N, \qquad v = \sigma^2 + \tau \operatorname{diag}(J) / N, \qquad
    Z' = \frac{E[u] - P}{1 - \langle \operatorname{Var}[u] \rangle / v}$$

    The mean is down each antenna's column. The other arguments are :class:`AMPLayer`'s.

    Args:
        output: The output step, with the interface of :class:`GaussianOutput`.

    Attributes:
        needs_levels: :class:`Bussgang` leaves the converters' levels as they are.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario, "gamp", output=tt.nn.GaussianOutput)
        >>> tt.evaluate(decoder, trials=2).tv_mean < 0.25
        True
    """

    needs_levels = True

    def __init__(self, *arguments: Any, output: nn.Module, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.output = output
        if not isinstance(output, GaussianOutput):  # Whitening would mix the sensor's outputs.
            self.needs_gaussian_codebook = False

    def initial_state(self, received: Tensor, codebook: Codebook, atoms: Atoms) -> AMPState:
        """Nothing is predicted yet, and the signal's power is all in doubt."""
        start = super().initial_state(received, codebook, atoms)
        variance = residual_variance(received, self.antennas).repeat_interleave(self.antennas, -1)
        return start.replace(residual=self.sense(received, torch.zeros_like(received), variance))

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Iteration ``index`` on ``received`` ``(trials, N, F)``."""
        noise = self.noise_level(state.residual, index)
        effective = self.correlate(state.residual, codebook, index) + state.channels
        denoised = self.denoise(effective, atoms.copies(noise), atoms, index)
        correction = self._correction(state.residual, denoised.jacobian, codebook, index)
        slopes = denoised.jacobian.diagonal(dim1=-2, dim2=-1).real.flatten(1)
        slopes = (atoms.reach.pooled(slopes) if atoms.reach else slopes).view(*noise.shape, -1)
        doubt = noise[..., None] * slopes.clamp(min=0) / received.shape[1]
        variance = (doubt + self.receiver_noise(state)[..., None]).flatten(1)
        new = state.replace(
            channels=denoised.mean,
            residual=self.sense(received, codebook.superpose(denoised.mean) - correction, variance),
            effective=effective,
            noise=atoms.copies(noise),
            posterior=denoised.posterior,
        )
        return self.damp(new, state, index)

    def sense(self, received: Tensor, predicted: Tensor, variance: Tensor) -> Tensor:
        """``Z``, from ``P`` ``(trials, N, F)`` and ``v`` ``(trials, F)``."""
        variance, turns = variance[:, None].clamp(min=self.noise_floor), None
        if tiling := self.tiling:  # The sensor saw the slot before it was turned and scaled.
            ones = received.new_ones(len(received) // tiling.count, math.prod(tiling.grid), 1)
            turns = tiling.cut(tiling.aligned(ones)).flatten(0, 1)
            received, predicted = received / turns, predicted / turns
            variance = variance / tiling.shortening
        moments = self.output(received, predicted, variance)
        if not isinstance(moments, tuple) or [x.shape for x in moments] != [received.shape] * 2:
            raise ConfigError(
                "decoder.output must return a mean and a variance, each (trials, N, F)."
            )
        share = (1 - moments[1].mean(1, keepdim=True) / variance).clamp(min=_LEAST_SHARE)
        residual: Tensor = (moments[0] - predicted) / share
        return residual if turns is None else residual * turns

    def untrained(self) -> "GAMPLayer":
        """The library's layer, with the paper's denoiser and this output step."""
        return GAMPLayer(
            self._stock_denoiser(), self.antennas, self.noise_floor, output=self.output
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"output": self.output}


def truncated_moments(
    mean: Tensor, deviation: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance of a real Gaussian between two bounds, which may be infinite.

    Examples:
        >>> zero, one = torch.zeros(()), torch.ones(())
        >>> tt.nn.truncated_moments(zero, one, zero, torch.inf * one)
        (tensor(0.7979), tensor(0.3634))
    """
    mean = mean.clamp(lower - _FARTHEST * deviation, upper + _FARTHEST * deviation)
    reach = 2 * _FARTHEST * deviation
    low, high = (((bound - mean).clamp(-reach, reach)) / deviation for bound in (lower, upper))
    # The mass is taken from the nearer tail, where it is no difference of two numbers near 1.
    side = (low + high).detach().sign().add(0.5).sign() / math.sqrt(2)
    mass = ((side * low).erfc() - (side * high).erfc()).abs() * math.sqrt(math.pi / 2)
    mass = mass.clamp(min=torch.finfo(mass.dtype).tiny ** 0.5)
    at_low, at_high = ((-x.square() / 2).exp() / mass for x in (low, high))
    shift = at_low - at_high
    spread = (1 + low * at_low - high * at_high - shift.square()).clamp(0, 1)
    return mean + deviation * shift, deviation.square() * spread


def _site_mean(values: Tensor) -> Tensor:
    return values.mean((1, 3), keepdim=True)


def _antenna_mean(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True).unflatten(-1, (-1, 2)).mean(-1).repeat_interleave(2, -1)
