"""The analogue-to-digital converters of a receiver."""

import functools
import math

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import erfc
from torch import Tensor, nn

from tumatorch._checks import require_integer


class Converter(nn.Module):
    r"""Uniform mid-rise converters on I and Q, behind a gain control for each AP and block.

    $$Q(x) = \Delta (\lfloor x / \Delta \rfloor + 1/2), \qquad |Q(x)| < 2^{b-1} \Delta$$

    It maps ``(trials, N, F)`` to the levels, on the same scale. Gradients pass straight through.

    Args:
        bits: ``b``, for each of I and Q.
        antennas: ``A``. So many consecutive columns share a gain control.

    Attributes:
        step: :math:`\Delta` over the input's RMS, that of least squared error for a Gaussian.
        gain: Bussgang's, :math:`E[x Q(x)] / E[x^2]`. At this step it is also the ratio of powers.

    Examples:
        >>> converter = tt.nn.Converter(bits=1, antennas=1)
        >>> converter(torch.tensor([[[1 - 1j], [-1 + 1j]]]))[0, :, 0]
        tensor([ 0.7979-0.7979j, -0.7979+0.7979j])
    """

    def __init__(self, bits: int, antennas: int) -> None:
        super().__init__()
        require_integer("scenario.adc_bits", bits, 1, 16)
        self.bits, self.antennas = bits, antennas
        self.step, self.gain = _best_step(bits)

    def forward(self, received: Tensor) -> Tensor:
        """The levels of ``received``."""
        parts = self.by_site(received, self.antennas)
        held, half = parts.detach(), 2 ** (self.bits - 1)
        step = self.step * held.square().mean((-3, -1), keepdim=True).sqrt()
        cells = (held / step.where(step > 0, 1)).floor().clamp(-half, half - 1)
        levels = step * (cells + 0.5) + (parts - held)
        return torch.view_as_complex(levels.reshape(*received.shape, 2))

    @staticmethod
    def by_site(received: Tensor, antennas: int) -> Tensor:
        """I and Q of ``(trials, N, F)``, as ``(trials, N, B, 2 A)``."""
        parts = torch.view_as_real(received.resolve_conj()).flatten(-2)
        return parts.unflatten(-1, (-1, 2 * antennas))


@functools.cache
def _best_step(bits: int) -> tuple[float, float]:
    """The step and the gain. The error is least where it is uncorrelated with the output."""
    edges = np.arange(1, 2 ** (bits - 1))

    def gain(step: float) -> float:
        return float(step * (1 + 2 * np.exp(-((edges * step) ** 2) / 2).sum())) / math.sqrt(
            math.tau
        )

    def power(step: float) -> float:
        return float(step**2 * (0.25 + (2 * edges * erfc(edges * step / math.sqrt(2))).sum()))

    step = float(brentq(lambda step: gain(step) - power(step), 2.0**-bits, 2, xtol=1e-15))
    return step, gain(step)
