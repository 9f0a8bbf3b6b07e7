"""One iteration of multisource AMP.

Signals are in units of the codeword amplitude, so ``E`` appears nowhere below the decoder.
"""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tumatorch._tensors import column_powers
from tumatorch.amp.denoiser import Denoised
from tumatorch.amp.incremental import IncrementalCodebook
from tumatorch.priors.atoms import Atoms
from tumatorch.system.codebooks import Codebook

LAYER_SCALARS = ("damping", "noise_scale", "onsager_scale")


@dataclass(frozen=True)
class AMPState:
    r"""What one layer hands to the next.

    Attributes:
        channels: ``X``, ``(trials, U * M, F)``.
        residual: ``Z``, ``(trials, N, F)``.
        effective: ``R``, ``(trials, U * M, F)``, which this layer denoised.
        noise: :math:`\tau`, ``(trials, B)``, the variance that it took ``R - X`` to have.
        denoised: The denoiser's whole answer, with the groups on axis 1.
    """

    channels: Tensor
    residual: Tensor
    effective: Tensor
    noise: Tensor
    denoised: Denoised | None = None


def residual_variance(residual: Tensor, antennas: int) -> Tensor:
    r"""Effective noise variance at each access point, :math:`\lVert Z_b \rVert_F^2 / (N A)`.

    Args:
        residual: ``(..., N, B * A)``, complex.
        antennas: ``A``, antennas per access point.

    Returns:
        ``(..., B)``, real.
    """
    return column_powers(residual).unflatten(-1, (-1, antennas)).mean(-1)


def onsager_term(residual: Tensor, jacobian: Tensor, codebook: Codebook) -> Tensor:
    """``Z J / N`` within each group, from ``(trials, N, F)`` and ``(trials, G, F/G, F/G)``."""
    if isinstance(codebook, IncrementalCodebook) and jacobian.shape[1] == 1:
        return codebook.onsager_term(residual, jacobian[0, 0])
    by_group = residual.unflatten(-1, (jacobian.shape[1], -1)).transpose(1, 2)
    return (by_group @ (jacobian / residual.shape[1])).transpose(1, 2).flatten(-2)


class AMPLayer(nn.Module):
    r"""One iteration, run by every group of access points on its own antennas.

    .. math::
        R = C^H Z + X, \qquad X' = \eta(R; \tau), \qquad Z' = Y - C X' + Z J / N.

    Args:
        denoiser: Maps ``(effective, noise, atoms, earlier)`` to a ``Denoised``.
        antennas: ``A``.
        noise_floor: The least :math:`\tau`, which keeps an all-zero signal finite.
        trainable: Which of ``damping``, ``noise_scale`` and ``onsager_scale`` to learn. Each is
            stored as its offset from the paper's value, the scales as logarithms.
        depth: How many values each has: the number of layers, or 1 if they share it.
    """

    def __init__(
        self,
        denoiser: nn.Module,
        antennas: int,
        noise_floor: float,
        trainable: Collection[str] = (),
        depth: int = 1,
    ) -> None:
        super().__init__()
        self.denoiser, self.antennas, self.noise_floor = denoiser, antennas, noise_floor
        self.scalars = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(depth)) for name in LAYER_SCALARS if name in trainable}
        )

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Layer ``index``, with ``atoms`` grouped as ``(G, U, n, B / G)``."""
        groups, zones = atoms.gains.shape[:2]
        noise = residual_variance(state.residual, self.antennas).clamp(min=self.noise_floor)
        noise = self._scaled(noise, "noise_scale", index)
        effective = codebook.correlate(state.residual) + state.channels
        by_group = split_groups(effective, zones, groups), noise.unflatten(-1, (groups, -1))
        denoised = self.denoiser(*by_group, atoms, state.denoised)
        channels = denoised.mean.movedim(1, 3).reshape(effective.shape)
        jacobian = self._scaled(denoised.jacobian, "onsager_scale", index)
        unexplained = received - codebook.superpose(channels)
        residual = unexplained + onsager_term(state.residual, jacobian, codebook)
        return AMPState(
            self._damped(channels, state.channels, index),
            self._damped(residual, state.residual, index),
            effective,
            noise,
            denoised,
        )

    def _scalar(self, name: str, index: int) -> Tensor:
        values: Tensor = self.scalars[name]
        return values[min(index, len(values) - 1)]

    def _scaled(self, value: Tensor, name: str, index: int) -> Tensor:
        return value * self._scalar(name, index).exp() if name in self.scalars else value

    def _damped(self, new: Tensor, old: Tensor, index: int) -> Tensor:
        if "damping" not in self.scalars:
            return new
        return new + self._scalar("damping", index) * (old - new)


def split_groups(rows: Tensor, zones: int, groups: int) -> Tensor:
    """View ``(trials, U * M, c)`` as ``(trials, G, U, M, c / G)``."""
    return rows.unflatten(1, (zones, -1)).unflatten(-1, (groups, -1)).movedim(3, 1)
