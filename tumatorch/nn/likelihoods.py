r"""After the layers a row is :math:`r = x + \mathcal{CN}(0, \tau)`. How many users explain it?"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._records import Record
from tumatorch._tensors import squared_norm, take_rows
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms, is_by_row
from tumatorch.nn.base import Module
from tumatorch.nn.layer import AMPState, SlotState
from tumatorch.nn.multiplicity import activity


@dataclass(frozen=True, eq=False)
class Observation(Record):
    r"""The rows' energies and noise, which are sufficient statistics under Rayleigh fading.

    Attributes:
        energies: ``(trials, U, M, B)``, each row's :math:`e_b = \sum_a |r_{b,a}|^2`. On an
            OFDM slot, it is the mean over the tiles.
        noise: :math:`\tau`, ``(trials, B)``, or ``(trials, U, M, B)`` with one for each row.
            Under ``decoder.reach``, ``B`` counts a zone's own access points, and it is at least
            ``(trials, U, 1, B)``.
        codeword_energies: ``(trials, U, M)``, relative to the nominal one, if they are unequal.
        is_real: Whether the rows are real, as in compressed sensing.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> blocks, decoder = tt.simulate(scenario), tt.build_decoder(scenario, iterations=3)
        >>> state = decoder.network(blocks.received, blocks.codebook, decoder.prior())
        >>> tt.nn.Observation.of(state, zones=1).energies.shape
        torch.Size([1, 1, 32, 8])
    """

    energies: Tensor
    noise: Tensor
    codeword_energies: Tensor | None = None
    is_real: bool = False

    @classmethod
    def of(cls, state: AMPState, zones: int) -> "Observation":
        """The observation that a network's last ``state`` gives."""
        tiles = state.tiles if isinstance(state, SlotState) else state
        energies = squared_norm(tiles.effective.unflatten(-1, (state.noise.shape[-1], -1)))
        energies = energies if tiles is state else energies.mean(1)
        noise = state.noise if state.noise.ndim == 2 else state.noise.unflatten(1, (zones, -1))
        return cls(
            energies.unflatten(1, (zones, -1)), noise, is_real=not tiles.effective.is_complex()
        )

    @property
    def row_noise(self) -> Tensor:
        r""":math:`\tau`, with axes that broadcast against ``energies``."""
        has_axes = self.noise.ndim == self.energies.ndim
        return self.noise if has_axes else self.noise[..., None, None, :]

    @property
    def is_by_row(self) -> bool:
        """Whether each row has its own noise."""
        return is_by_row(self.noise, self.energies)

    def nominal(self) -> "Observation":
        """The equivalent observation for codewords of equal energy, with the noise scaled."""
        if self.codeword_energies is None:
            return self
        levels = self.codeword_energies[..., None]
        return Observation(self.energies / levels, self.row_noise / levels, is_real=self.is_real)

    def rows(self, index: Tensor) -> "Observation":
        """The observation of only the messages ``index`` ``(trials, U, m)``."""
        relative = self.codeword_energies
        if relative is not None:
            relative = take_rows(relative[..., None], index)[..., 0]
        noise = take_rows(self.noise, index) if self.is_by_row else self.noise
        return Observation(take_rows(self.energies, index), noise, relative, self.is_real)


class AtomLikelihood(Module):
    r"""The likelihood of each multiplicity, as an average over its atoms.

    $$p(r \mid k) = \sum_{n \in k} w_n \prod_b \mathcal{CN}(r_b; 0, (\tau_b + g_{n,b}) I_A)$$

    Args:
        antennas: ``A``.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10)()
        >>> energies = torch.tensor([4e-4, 0.1]).view(1, 1, 2, 1).expand(1, 1, 2, 8)
        >>> observation = tt.nn.Observation(energies, noise=torch.full((1, 8), 1e-4))
        >>> likeliest = tt.nn.AtomLikelihood(antennas=4)(observation, atoms).argmax(-1)
        >>> (likeliest > 0).tolist()  # Only the loud row has users.
        [[[False, True]]]
    """

    _exact = True

    def __init__(self, antennas: int) -> None:
        super().__init__()
        self.antennas = antennas

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)` ``(trials, U, M, K + 1)``, up to a term that no prior moves."""
        seen = observation.nominal()
        if seen.is_real:  # A real entry is half of a complex one.
            return log_likelihoods(atoms, seen.energies / 2, seen.noise, self.antennas / 2, True)  # type: ignore[arg-type]
        return log_likelihoods(atoms, seen.energies, seen.noise, self.antennas, self._exact)


class RefinedLikelihood(AtomLikelihood):
    """Scores each zone's likeliest rows again on ``atoms.fine``, which covers positions better.

    Args:
        antennas: ``A``.
        candidates: How many rows of a zone.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10, fine_samples=256)()
        >>> energies = torch.tensor([4e-4, 0.1]).view(1, 1, 2, 1).expand(1, 1, 2, 8)
        >>> observation = tt.nn.Observation(energies, noise=torch.full((1, 8), 1e-4))
        >>> tt.nn.RefinedLikelihood(antennas=4, candidates=1)(observation, atoms).shape
        torch.Size([1, 1, 2, 4])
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


class InterpolatedLikelihood(RefinedLikelihood):
    r"""Scores rows that each have their own noise, with no logarithm for each row, atom and AP.

    With :math:`\bar\tau` a zone's geometric mean and ``d`` taken there, an atom scores

    $$\sum_b A \log d + A (1 - d) \log(\tau / \bar\tau) - d\, e / \bar\tau
    + d^2 (e / \bar\tau - e / \tau),$$

    which is exact for :math:`\tau = \bar\tau`, and for atoms far below or above the noise. The
    arguments are :class:`RefinedLikelihood`'s. With no fine atoms, it scores each row once.
    If the layers leave one :math:`\tau` an AP, a decoder scales it by each codeword's energy.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10)()
        >>> energies, noise = torch.rand(1, 1, 2, 8), 0.1 + torch.rand(1, 1, 2, 8)
        >>> likelihood = tt.nn.InterpolatedLikelihood(antennas=4, candidates=1)
        >>> likelihood(tt.nn.Observation(energies, noise), atoms).shape
        torch.Size([1, 1, 2, 4])
    """

    _exact = False

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)` ``(trials, U, M, K + 1)``, up to a term that no prior moves."""
        kind = AtomLikelihood if atoms.fine is None else RefinedLikelihood
        return kind.forward(self, observation, atoms)


@functools.singledispatch
def log_likelihoods(
    atoms: Atoms, energies: Tensor, noise: Tensor, antennas: int, exact: bool
) -> Tensor:
    """The definition, for energies ``(..., U, M, B)``. Faster kernels register behind it."""
    scores = atoms.final_scores(energies, noise, antennas, exact=exact)
    silent, active = scores.tensor_split([1], -1)
    return torch.cat([silent, active.unflatten(-1, (-1, atoms.samples)).logsumexp(-1)], -1)
