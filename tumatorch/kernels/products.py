"""Matrix products by the library or the algebra that makes the least work of them."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear

from tumatorch.system.codebooks import MatrixCodebook, by_trial

# On AMD's processors, only oneDNN uses these wide vectors, and is then twice as fast as MKL.
_IS_WIDE = torch.backends.mkldnn.is_available() and (
    torch.backends.cpu.get_cpu_capability() == "AVX512"
)
# Below so many multiply-adds, handing the operands over costs more than it saves.
_LARGE = 2**22
# On shorter blocks, the further additions of three real products outweigh the one that is saved.
LONG_BLOCK = 256


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` in single precision, by oneDNN where that may be faster.

    Its long sums round more than MKL's, so it does not suit the moments that make a variance.
    """
    pays = _IS_WIDE and left.is_cpu and left.shape[-2] * right.shape[-2:].numel() >= _LARGE
    if not pays or left.requires_grad or right.requires_grad or left.shape[:-2] != right.shape[:-2]:
        return left @ right
    if left.ndim > 2:
        each = [*map(product, left.flatten(0, -3), right.flatten(0, -3))]
        return torch.stack(each).unflatten(0, left.shape[:-2])
    if not left.is_complex():
        return linear(right.mT.to_mkldnn(), left).to_dense().mT
    # Each column of the result has a real and an imaginary part, which are two real products.
    columns = right.mH
    parts = product(_real(left), _real(torch.cat([columns, 1j * columns])).mT)
    return torch.complex(*parts.chunk(2, -1)).contiguous()


def _real(matrix: Tensor) -> Tensor:
    return torch.view_as_real(matrix.resolve_conj().contiguous()).flatten(-2)


@dataclass(frozen=True, eq=False)
class PlanarCodebook(MatrixCodebook):
    """Makes each complex product from three real ones in place of four, as Gauss did."""

    planes: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, matrix: Tensor) -> "PlanarCodebook":
        real, imaginary = matrix.real, matrix.imag
        return cls(matrix, planes=(real.contiguous(), real + imaginary, imaginary - real))

    def correlate(self, signal: Tensor) -> Tensor:
        x, y = signal.real, signal.imag
        shared, by_x, by_y = map(by_trial, (plane.mT for plane in self.planes), (x + y, x, y))
        return torch.complex(shared + by_y, shared - by_x)

    def superpose(self, channels: Tensor) -> Tensor:
        x, y = channels.real, channels.imag
        shared, by_y, by_x = map(by_trial, self.planes, (x + y, y, x))
        return torch.complex(shared - by_y, shared + by_x)
