"""What access points observe, and what they send to the centre."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._tensors import put_rows, take_rows, true_first
from tumatorch.amp.scores import log_likelihoods
from tumatorch.priors.atoms import Atoms

# Codewords whose log-energies lie within this step are scored as equals.
_ENERGY_STEP = 0.05


@dataclass(frozen=True)
class Observation:
    r"""A sufficient statistic of the effective observations.

    Attributes:
        energies: ``(trials, U, M, B)``, each row's energy at each access point.
        noise: ``(trials, B)``, :math:`\tau`.
        codeword_energies: ``(U, M)``, relative to the nominal one, if they are unequal.
    """

    energies: Tensor
    noise: Tensor
    codeword_energies: Tensor | None = None

    def detach(self) -> "Observation":
        return Observation(self.energies.detach(), self.noise.detach(), self.codeword_energies)


@dataclass(frozen=True)
class LikelihoodMessage:
    """The paper's message: ``(trials, G, U, M, K + 1)`` log-likelihoods, from each group."""

    log_likelihoods: Tensor


@dataclass(frozen=True)
class EnergyMessage:
    r"""Each access point's :math:`\tau` ``(trials, B)`` and levels ``(trials, U, M, B)``.

    A level is :math:`e / \tau`, or its code if there is a quantiser.
    """

    levels: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Quantiser:
    r"""Uniform steps in :math:`\log(1 + e / \tau)`, over a range that both ends can work out.

    Attributes:
        bits: For each codeword.
        antennas: ``A``.
        strongest: The largest gain that one user can have.
    """

    bits: int
    antennas: int
    strongest: float

    def encode(self, ratios: Tensor, noise: Tensor) -> Tensor:
        steps = (ratios.log1p() / self._step(noise)).nan_to_num()
        codes = steps.floor().clamp(max=2**self.bits - 1)
        return codes.to(torch.uint8 if self.bits <= 8 else torch.int32)

    def decode(self, codes: Tensor, noise: Tensor) -> Tensor:
        return ((codes.to(noise.dtype) + 0.5) * self._step(noise)).expm1()

    def _step(self, noise: Tensor) -> Tensor:
        # Fading lifts an energy to ten times its mean very rarely.
        ceiling = 10 * self.antennas * (1 + self.strongest / noise[:, None, None])
        return ceiling.log1p() / 2**self.bits


def row_likelihoods(
    energies: Tensor, noise: Tensor, atoms: Atoms, antennas: int, codeword_energies: Tensor | None
) -> Tensor:
    """:func:`log_likelihoods` for rows ``(..., U, m, B)`` whose codewords may differ in energy."""
    if codeword_energies is None:
        return log_likelihoods(energies, noise, atoms, antennas)
    steps = (codeword_energies.log() / _ENERGY_STEP).round().expand(energies.shape[:-1])
    result = energies.new_zeros(())
    for step in steps.unique().tolist():
        index, factor = true_first(steps == step), math.exp(step * _ENERGY_STEP)
        values = log_likelihoods(
            take_rows(energies, index) / factor, noise / factor, atoms, antennas
        )
        result = torch.where(
            (steps == step)[..., None], put_rows(values, index, steps.shape[-1]), result
        )
    return result
