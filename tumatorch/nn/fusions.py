"""What access points send to the centre, and how it makes one likelihood of that."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tumatorch.nn.atoms import Atoms, split_groups
from tumatorch.nn.base import Module
from tumatorch.nn.likelihoods import Observation


class ProductFusion(Module):
    r"""The paper's fusion: each group sends its own likelihoods, and the centre multiplies them.

    $$p(r \mid k) \approx \prod_g p(r_g \mid k)$$

    That treats the groups as if their users stood in unrelated places. One group is exact.

    Args:
        likelihood: Maps ``(observation, atoms)`` to log-likelihoods, with any leading axes.
        group_size: Access points in a group; by default all.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10)()
        >>> fusion = tt.nn.ProductFusion(tt.nn.AtomLikelihood(antennas=4), group_size=1)
        >>> fusion(tt.nn.Observation(torch.rand(1, 1, 32, 8), torch.ones(1, 8)), atoms).shape
        torch.Size([1, 1, 32, 4])
    """

    def __init__(self, likelihood: nn.Module, group_size: int | None = None) -> None:
        super().__init__()
        self.likelihood, self.group_size = likelihood, group_size

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)`, ``(trials, U, M, K + 1)``."""
        return self.message(observation, atoms).sum(1)

    def message(self, observation: Observation, atoms: Atoms) -> Tensor:
        """What the groups send: ``(trials, G, U, M, K + 1)`` log-likelihoods."""
        seen, sites = observation.nominal(), observation.noise.shape[-1]
        if (reach := atoms.reach) and 1 < (self.group_size or 1) < reach.site_count:
            # Groups are made of the scenario's access points, whichever zones they serve.
            noise = reach.put(seen.noise)
            seen = Observation(reach.put(seen.energies), noise.where(noise > 0, 1))
            atoms, sites = atoms.everywhere(), reach.site_count
        size = min(self.group_size or sites, sites)
        absent, groups = -sites % size, -(-sites // size)
        energies, noise = pad(seen.energies, (0, absent)), pad(seen.noise, (0, absent), value=1)
        has_rows = noise.ndim == energies.ndim
        noise = split_groups(noise, groups) if has_rows else noise.unflatten(-1, (-1, size))
        local = seen.replace(energies=split_groups(energies, groups), noise=noise)
        log_likelihoods: Tensor = self.likelihood(local, atoms.grouped(size))
        return log_likelihoods


@dataclass(frozen=True)
class Quantiser:
    r"""Uniform steps in :math:`\log(1 + e / \tau)`, over a range that both ends can work out.

    Attributes:
        bits: For each codeword.
        antennas: ``A``.
        strongest: The largest gain that one user can have.

    Examples:
        >>> quantiser = tt.nn.Quantiser(bits=8, antennas=4, strongest=1.0)
        >>> ratios, noise = torch.tensor([4.0, 400.0]), torch.tensor(1e-3)
        >>> received = quantiser.decode(quantiser.encode(ratios, noise), noise)
        >>> torch.allclose(received, ratios, rtol=0.05)
        True
    """

    bits: int
    antennas: int
    strongest: float

    def encode(self, ratios: Tensor, noise: Tensor) -> Tensor:
        r"""Codes for :math:`e / \tau` ``(trials, U, M, B)``, given each AP's or row's ``noise``."""
        steps = (ratios.log1p() / self._step(noise)).nan_to_num()
        codes = steps.floor().clamp(max=2**self.bits - 1)
        return codes.to(torch.uint8 if self.bits <= 8 else torch.int32)

    def decode(self, codes: Tensor, noise: Tensor) -> Tensor:
        r"""The :math:`e / \tau` in the middle of each code's step."""
        return ((codes.to(noise.dtype) + 0.5) * self._step(noise)).expm1()

    def _step(self, noise: Tensor) -> Tensor:
        # Fading lifts an energy to ten times its mean very rarely.
        noise = noise[:, None, None] if noise.ndim == 2 else noise
        ceiling = 10 * self.antennas * (1 + self.strongest / noise)
        return ceiling.log1p() / 2**self.bits


class EnergyFusion(Module):
    r"""Each access point sends its :math:`\tau` and each row's energy, which lose nothing.

    The centre then has the true joint likelihood, in which all groups see the same users.

    Args:
        likelihood: Maps ``(observation, atoms)`` to log-likelihoods.
        quantiser: Rounds the energies on their way; by default they arrive whole.

    Examples:
        >>> atoms = tt.nn.Prior(tt.Scenario(rows=1, cols=1), samples=10)()
        >>> quantiser = tt.nn.Quantiser(bits=8, antennas=4, strongest=1.0)
        >>> fusion = tt.nn.EnergyFusion(tt.nn.AtomLikelihood(antennas=4), quantiser)
        >>> fusion(tt.nn.Observation(torch.rand(1, 1, 32, 8), torch.ones(1, 8)), atoms).shape
        torch.Size([1, 1, 32, 4])
    """

    def __init__(self, likelihood: nn.Module, quantiser: Quantiser | None = None) -> None:
        super().__init__()
        self.likelihood, self.quantiser = likelihood, quantiser

    def forward(self, observation: Observation, atoms: Atoms) -> Tensor:
        r""":math:`\log p(r \mid k)`, ``(trials, U, M, K + 1)``."""
        log_likelihoods: Tensor = self.likelihood(self.delivered(observation), atoms)
        return log_likelihoods

    def delivered(self, observation: Observation) -> Observation:
        """The observation as the centre gets it."""
        if self.quantiser is None:
            return observation
        noise = observation.row_noise
        codes = self.quantiser.encode(observation.energies / noise, noise)
        return observation.replace(energies=self.quantiser.decode(codes, noise) * noise)
