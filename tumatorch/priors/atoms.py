"""A prior as the denoiser sees it: atoms and their log-weights."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Atoms:
    """A mixture over the summed gains of one codeword's users.

    Atom 0 is silence. Then come ``S`` atoms for each multiplicity ``1..K``, so ``n = 1 + K * S``.
    The leading axes, such as groups of access points, broadcast.

    Attributes:
        gains: ``(..., U, n, B)``, the gains to each access point, summed over the users.
        log_weights: ``(..., U, n)``, normalised within each multiplicity.
        log_prior: ``(..., U, M or 1, K + 1)``, the log-probability of each multiplicity.
    """

    gains: Tensor
    log_weights: Tensor
    log_prior: Tensor

    @classmethod
    def from_samples(cls, gains: Tensor, log_weights: Tensor, log_prior: Tensor) -> "Atoms":
        """From gains ``(..., U, K, S, B)`` and log-weights ``(..., U, K, S)``, adding silence."""
        return cls(
            pad(gains.flatten(-3, -2), (0, 0, 1, 0)),
            pad(log_weights.flatten(-2), (1, 0)),
            log_prior,
        )

    @property
    def max_multiplicity(self) -> int:
        return self.log_prior.shape[-1] - 1

    @property
    def samples(self) -> int:
        return (self.gains.shape[-2] - 1) // self.max_multiplicity

    @property
    def membership(self) -> Tensor:
        """``(n, K + 1)``, one where an atom has that multiplicity."""
        device = self.gains.device
        atom = torch.arange(self.gains.shape[-2], device=device)[:, None]
        multiplicity = torch.arange(self.max_multiplicity + 1, device=device)
        return ((atom + self.samples - 1) // self.samples == multiplicity).to(self.gains.dtype)

    def replace(self, **changes: Tensor) -> "Atoms":
        return dataclasses.replace(self, **changes)

    def grouped(self, size: int) -> "Atoms":
        """With the access points in groups on a new leading axis: gains ``(G, U, n, size)``.

        A last, smaller group is filled with access points that hear nothing.
        """
        gains = pad(self.gains, (0, -self.gains.shape[-1] % size)).unflatten(-1, (-1, size))
        # The atoms lie last in memory, which is the axis that the kernels run along.
        return self.replace(gains=gains.movedim(-2, 0).mT.contiguous().mT)
