"""One iteration of multisource AMP."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._names import LAYER_SCALARS
from tumatorch._records import Record
from tumatorch._tensors import column_powers
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms, split_groups
from tumatorch.nn.autograd import index_arguments
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook


@dataclass(frozen=True, eq=False)
class AMPState(Record):
    r"""What one layer hands to the next. Change a field with ``state.replace(channels=...)``.

    Attributes:
        channels: ``X``, ``(trials, U * M, F)``.
        residual: ``Z``, ``(trials, N, F)``.
        effective: ``R``, ``(trials, U * M, F)``, which this layer denoised.
        noise: :math:`\tau`, ``(trials, B)``, the variance that it took ``R - X`` to have.
        posterior: ``(trials, G, U, M, K + 1)``, each group's, if the denoiser has one.
    """

    channels: Tensor
    residual: Tensor
    effective: Tensor
    noise: Tensor
    posterior: Tensor | None = None


class AMPLayer(nn.Module):
    r"""One iteration, run by each of ``G`` groups of access points on its own antennas.

    $$R = C^H Z + X, \qquad X' = \eta(R; \tau), \qquad Z' = Y - C X' + Z J / N$$

    A subclass may replace ``forward``, or just one of the steps that it calls.

    Args:
        denoiser: Maps ``(effective, noise, atoms)`` to a :class:`Denoised`. If its ``forward``
            has an argument ``index``, it is told the layer's.
        antennas: ``A``.
        noise_floor: The least :math:`\tau`, which keeps an all-zero signal finite.
        trainable: Which of ``damping``, ``noise_scale`` and ``onsager_scale`` to learn. Each is
            stored as its offset from the paper's value, the scales as logarithms.
        depth: How many values each has: one for each iteration that this layer runs, or 1.
    """

    def __init__(
        self,
        denoiser: nn.Module,
        antennas: int,
        noise_floor: float = 1e-30,
        trainable: Collection[str] = (),
        depth: int = 1,
    ) -> None:
        super().__init__()
        for name in trainable:
            require_choice("trainable", name, LAYER_SCALARS)
        self.denoiser, self.antennas, self.noise_floor = denoiser, antennas, noise_floor
        self.index_names = index_arguments(denoiser)
        self.scalars = nn.ParameterDict(
            {name: nn.Parameter(torch.zeros(depth)) for name in LAYER_SCALARS if name in trainable}
        )

    def forward(
        self, state: AMPState, received: Tensor, codebook: Codebook, atoms: Atoms, index: int = 0
    ) -> AMPState:
        """Iteration ``index`` on ``received`` ``(trials, N, F)``, under ``atoms.grouped(size)``."""
        noise = self.noise_level(state.residual, index)
        if noise.shape[1:] != (sites := received.shape[-1] // self.antennas,):
            raise ConfigError(
                f"{type(self).__name__}.noise_level returned shape {tuple(noise.shape)}. It must "
                f"return (trials, access points) = {len(received), sites}."
            )
        effective = codebook.correlate(state.residual) + state.channels
        denoised = self.denoise(effective, noise, atoms, index)
        correction = self.onsager(state.residual, denoised.jacobian, index)
        residual = received - codebook.superpose(denoised.mean) + correction
        new = AMPState(denoised.mean, residual, effective, noise, denoised.posterior)
        return self.damp(new, state, index)

    def noise_level(self, residual: Tensor, index: int) -> Tensor:
        r""":math:`\tau` ``(trials, B)``, from the residual ``(trials, N, F)``."""
        noise = residual_variance(residual, self.antennas).clamp(min=self.noise_floor)
        return self._scaled(noise, "noise_scale", index)

    def denoise(self, effective: Tensor, noise: Tensor, atoms: Atoms, index: int) -> Denoised:
        r""":math:`\eta` of ``(trials, U * M, F)``, each group alone; the mean has that shape."""
        groups, zones = atoms.gains.shape[:2]
        rows = split_groups(effective.unflatten(1, (zones, -1)), groups)
        told = dict.fromkeys(self.index_names, index)
        denoised = self.denoiser(rows, noise.unflatten(-1, (groups, -1)), atoms, **told)
        if not isinstance(denoised, Denoised):
            raise ConfigError("The denoiser gave no Denoised. Wrap it in tt.nn.AutogradDenoiser.")
        return denoised.replace(mean=denoised.mean.movedim(1, 3).reshape(effective.shape))

    def onsager(self, residual: Tensor, jacobian: Tensor, index: int) -> Tensor:
        """``Z J / N``, which keeps ``R - X`` Gaussian, with ``J`` ``(trials, G, F/G, F/G)``."""
        jacobian = self._scaled(jacobian, "onsager_scale", index)
        return mix_antennas(residual, jacobian / residual.shape[1])

    def damp(self, new: AMPState, old: AMPState, index: int) -> AMPState:
        """Keep a learned share of the last ``X`` and ``Z``."""
        if "damping" not in self.scalars:
            return new
        kept = self._scalar("damping", index)
        return new.replace(
            channels=new.channels + kept * (old.channels - new.channels),
            residual=new.residual + kept * (old.residual - new.residual),
        )

    def _scalar(self, name: str, index: int) -> Tensor:
        values: Tensor = self.scalars[name]
        return values[min(index, len(values) - 1)]

    def _scaled(self, value: Tensor, name: str, index: int) -> Tensor:
        return value * self._scalar(name, index).exp() if name in self.scalars else value


def residual_variance(residual: Tensor, antennas: int) -> Tensor:
    r"""Effective noise variance at each access point, :math:`\lVert Z_b \rVert_F^2 / (N A)`.

    Args:
        residual: ``(..., N, B * A)``, complex.
        antennas: ``A``, antennas per access point.

    Returns:
        ``(..., B)``, real.
    """
    return column_powers(residual).unflatten(-1, (-1, antennas)).mean(-1)


def mix_antennas(signal: Tensor, matrices: Tensor) -> Tensor:
    """``(trials, n, F)`` times a block-diagonal matrix, given as ``(trials, G, F/G, F/G)``."""
    by_group = signal.unflatten(-1, (matrices.shape[1], -1)).transpose(1, 2)
    return (by_group @ matrices).transpose(1, 2).flatten(-2)
