"""All access points' covariances as one real product, and all their quadratic forms as another."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch.system.codebooks import MatrixCodebook

# The most numbers that one codebook's table may hold, which is 1 GiB of float64.
LARGEST_TABLE = 2**27


@dataclass(frozen=True, eq=False)
class TabledCodebook(MatrixCodebook):
    r"""Keeps each :math:`c_j c_j^H` as its real plus its imaginary part.

    One is symmetric and the other antisymmetric, so their sum keeps all inner products.
    """

    @property
    def _has_room(self) -> bool:
        _, blocklength, size = self.shape
        return size * blocklength**2 <= LARGEST_TABLE

    @cached_property
    def table(self) -> Tensor:
        """``(trials, U * M, N * N)``, without the first axis if all trials share the codebook."""
        parts = torch.view_as_real(self.matrix.mT.resolve_conj()).to(widest(self.matrix.device))
        real, imaginary = parts.unbind(-1)
        turned = torch.stack([real + imaginary, imaginary - real], -1)
        return (turned @ parts.mT).flatten(-2).squeeze(0)

    def covariance(self, powers: Tensor) -> Tensor:
        if not self._has_room:
            return super().covariance(powers)
        packed = powers.mT.contiguous() @ self.table.to(powers.dtype) / 2
        packed = packed.unflatten(-1, (self.shape[1], -1))
        return torch.complex(packed + packed.mT, packed - packed.mT)

    def quadratic(self, matrices: Tensor) -> Tensor:
        if not self._has_room:
            return super().quadratic(matrices)
        packed = (matrices.real + matrices.imag).flatten(-2)
        return (packed @ self.table.to(packed.dtype).mT).mT
