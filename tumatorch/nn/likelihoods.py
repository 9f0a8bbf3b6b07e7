r"""After the layers a row is :math:`r = x + \mathcal{CN}(0, \tau)`. How many users explain it?"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tumatorch._records import Record
from tumatorch._tensors import put_rows, squared_norm, take_rows, true_first
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.layer import AMPState
from tumatorch.nn.multiplicity import activity


@dataclass(frozen=True, eq=False)
class Observation(Record):
    r"""All that the effective observations say under independent Rayleigh fading.

    Attributes:
        energies: ``(trials, U, M, B)``, each row's :math:`e_b = \sum_a |r_{b,a}|^2`.
        noise: ``(trials, B)``, :math:`\tau`.
        codeword_energies: ``(trials, U, M)``, relative to the nominal one, if they are unequal.
    """

    energies: Tensor
    noise: Tensor
    codeword_energies: Tensor | None = None

    @classmethod
    def of(cls, state: AMPState, zones: int) -> "Observation":
        """What the layers left in ``state``."""
        rows = state.effective.unflatten(-1, (state.noise.shape[-1], -1))
        return cls(squared_norm(rows).unflatten(1, (zones, -1)), state.noise)

    def rows(self, index: Tensor) -> "Observation":
        """Of the messages ``index`` ``(trials, U, m)`` alone."""
        relative = self.codeword_energies
        if relative is not None:
            relative = take_rows(relative[..., None], index)[..., 0]
        return Observation(take_rows(self.energies, index), self.noise, relative)


class AtomLikelihood(nn.Module):
    r"""The likelihood of each multiplicity, as an average over its atoms.

    $$p(r \mid k) = \sum_{n \in k} w_n \prod_b \mathcal{CN}(r_b; 0, (\tau_b + g_{n,b}) I_A)$$

    Args:
        antennas: ``A``.
    """

    def __init__(self, antennas: int) -> None:
        super().__init__()
        self.antennas = antennas

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)` ``(trials, U, M, K + 1)``, up to a term that no prior moves."""
        energies, noise = observation.energies, observation.noise
        if observation.codeword_energies is None:
            return log_likelihoods(atoms, energies, noise, self.antennas)
        # A stronger codeword is a nominal one in less noise, so rows are scored level by level.
        levels, result = (
            observation.codeword_energies.expand(energies.shape[:-1]),
            noise.new_zeros(()),
        )
        for level in levels.unique().tolist():
            index = true_first(levels == level)
            some = take_rows(energies, index) / level
            values = log_likelihoods(atoms, some, noise / level, self.antennas)
            result = put_rows(values, index, levels.shape[-1]).where(
                levels[..., None] == level, result
            )
        return result


class RefinedLikelihood(AtomLikelihood):
    """Scores each zone's likeliest rows again on ``atoms.fine``, which covers positions better.

    Args:
        antennas: ``A``.
        candidates: How many rows of a zone.
    """

    def __init__(self, antennas: int, candidates: int) -> None:
        super().__init__(antennas)
        self.candidates = candidates

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)` ``(trials, U, M, K + 1)``, up to a term that no prior moves."""
        if atoms.fine is None:
            raise ConfigError("A RefinedLikelihood needs fine atoms. Give the Prior fine_samples.")
        coarse = super().forward(observation, atoms)
        index = activity((coarse + atoms.log_prior).detach()).topk(self.candidates).indices
        fine = super().forward(observation.rows(index), atoms.fine)
        return coarse.scatter(-2, index[..., None].expand_as(fine), fine)


@functools.singledispatch
def log_likelihoods(atoms: Atoms, energies: Tensor, noise: Tensor, antennas: int) -> Tensor:
    """The definition, for energies ``(..., U, M, B)``. Faster kernels register behind it."""
    silent, active = atoms.scores(energies, noise, antennas).tensor_split([1], -1)
    return torch.cat([silent, active.unflatten(-1, (-1, atoms.samples)).logsumexp(-1)], -1)
