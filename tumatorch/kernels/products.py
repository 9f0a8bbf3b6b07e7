"""Matrix products by the library or the algebra that makes the least work of them."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from tumatorch.system.codebooks import MatrixCodebook, by_trial

# On AMD's processors, only oneDNN uses these wide vectors, and is then twice as fast as MKL.
_ONE_DNN: Any = getattr(torch.ops.mkldnn, "_linear_pointwise", None)
_IS_WIDE = _ONE_DNN is not None and torch.backends.cpu.get_cpu_capability() == "AVX512"
# Below so many multiply-adds, handing the operands over costs more than it saves.
_LARGE = 2**22
# On shorter blocks, the further additions of three real products outweigh the one that is saved.
LONG_BLOCK = 256


def product(left: Tensor, right: Tensor, *, conjugate: bool = False) -> Tensor:
    """``left @ right`` of complex64 matrices, or with ``left``'s conjugate. It has no gradient."""
    if not is_worth_handing_over(left, right.shape[-1]):
        return (left @ right.conj_physical()).conj_physical_() if conjugate else left @ right
    if left.stride(0) == 1 and not conjugate:  # Its columns lie together, and are not copied.
        parts = torch.view_as_real(right.resolve_conj()).flatten(1).mT.contiguous()
        both = _ONE_DNN(parts, _real(left.mT).mT, None, "none", [], "")
        both = torch.view_as_complex(both.view(right.shape[1], 2, -1, 2))
        return torch.add(both[:, 0], both[:, 1], alpha=1j).mT
    # Each column of the result has a real and an imaginary part, which are two real products.
    weights = right.new_empty(right.shape[1], 2, right.shape[0])
    weights[:, 0] = right.mT if conjugate else right.mH
    torch.mul(weights[:, 0], -1j if conjugate else 1j, out=weights[:, 1])
    parts = _ONE_DNN(_real(left), _real(weights.flatten(0, 1)), None, "none", [], "")
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def is_worth_handing_over(matrix: Tensor, columns: int) -> bool:
    """Whether oneDNN would multiply this matrix by so many columns faster than torch's default."""
    return _IS_WIDE and matrix.is_cpu and columns * matrix.shape[-2:].numel() >= _LARGE


def _real(matrix: Tensor) -> Tensor:
    return torch.view_as_real(matrix.resolve_conj().contiguous()).flatten(-2)


class _FixedProduct(torch.autograd.Function):
    """``C`` or its adjoint times an operand, which alone has a gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(operand: Tensor, matrix: Tensor, adjoint: bool) -> Tensor:
        sides = (matrix.mT if adjoint else matrix).expand(len(operand), -1, -1), operand
        return torch.stack([product(*x, conjugate=adjoint) for x in zip(*sides, strict=True)])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        return _FixedProduct.apply(gradient, ctx.matrix, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return _FixedProduct.apply(tangent, ctx.matrix, ctx.adjoint)


class FixedCodebook(MatrixCodebook):
    """One that is not learned, for training on a CPU."""

    def correlate(self, signal: Tensor) -> Tensor:
        return cast(Tensor, _FixedProduct.apply(signal, self.matrix, True))

    def superpose(self, channels: Tensor) -> Tensor:
        return cast(Tensor, _FixedProduct.apply(channels, self.matrix, False))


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
