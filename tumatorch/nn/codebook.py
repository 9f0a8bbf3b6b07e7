"""A codebook to train."""

import math

import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._tensors import as_tensor
from tumatorch.errors import DataError
from tumatorch.nn.base import Module


class LearnedCodebook(Module):
    r"""Codewords under a power constraint, which holds whatever an optimiser does.

    $$c_j = w_j / \lVert w_j \rVert$$

    The parameters are the real and imaginary parts of ``w``. They start at unit variance, so that
    one learning rate suits any blocklength.

    Args:
        initial: ``(N, U * M)``, such as ``simulate(scenario).codebook.matrix[0]``.
        power: ``each`` codeword has unit energy, or only their ``mean`` has.

    Examples:
        >>> codebook = tt.nn.LearnedCodebook(torch.randn(16, 3, dtype=torch.cfloat))
        >>> codebook().detach().norm(dim=0).round(decimals=4)
        tensor([1., 1., 1.])
    """

    def __init__(self, initial: Tensor, power: str = "each") -> None:
        super().__init__()
        require_choice("power", power, ("each", "mean"))
        matrix = as_tensor("initial", initial, torch.device("cpu"), torch.complex64).detach()
        if matrix.ndim != 2 or not (matrix.is_meta or _is_usable(matrix)):
            raise DataError(
                f"initial has shape {tuple(matrix.shape)}. It must be one finite (N, U·M) matrix "
                "with no codeword all zero."
            )
        self.power = power
        parts = torch.view_as_real(matrix + 0j)
        self.parts = nn.Parameter(self._normalised(parts) * math.sqrt(2 * len(matrix)))

    def forward(self) -> Tensor:
        """``C``, ``(N, U * M)``, complex."""
        return torch.view_as_complex(self._normalised(self.parts).contiguous())

    def _normalised(self, parts: Tensor) -> Tensor:
        energies = parts.square().sum((0, 2), keepdim=True)
        return parts * (energies if self.power == "each" else energies.mean()).rsqrt()


def _is_usable(matrix: Tensor) -> bool:
    return bool(matrix.isfinite().all() and (matrix != 0).any(0).all())
