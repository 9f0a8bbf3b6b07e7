"""Products with a nearly diagonal matrix that changes little from one call to the next."""

import torch
from torch import Tensor

from tumatorch._tensors import column_powers


class Mixer:
    """Applies the diagonal afresh, and keeps its product with the rest until that has drifted.

    Args:
        negligible: The drift to put up with, as a fraction of each column of the signal.
    """

    def __init__(self, negligible: float) -> None:
        self.negligible = negligible
        self._operands: tuple[Tensor, Tensor] | None = None
        self._kept: list[Tensor] = []

    def __call__(
        self, matrix: Tensor, powers: Tensor, signal: Tensor, *images: Tensor
    ) -> list[Tensor]:
        """``signal @ matrix``, and the same for some fixed linear ``images`` of the signal.

        ``powers`` are those of the signal's columns. Later calls may leave out the last images.
        """
        diagonal, operands = matrix.diagonal().contiguous(), (signal, *images)
        cross = matrix - diagonal.diag_embed()
        if not (self._drift(cross, powers, signal) <= self.negligible**2 * powers).all():
            self._operands, self._kept = (signal, cross), [x @ cross for x in operands]
        pairs = zip(self._kept, operands, strict=False)
        return [torch.addcmul(kept, operand, diagonal) for kept, operand in pairs]

    def _drift(self, cross: Tensor, powers: Tensor, signal: Tensor) -> Tensor:
        """The power of the kept product's error in each column, whose terms add incoherently."""
        if self._operands is None:
            return torch.full_like(powers, torch.inf)
        old_signal, old_cross = self._operands
        moved = column_powers(signal - old_signal) @ _power(old_cross)
        return moved + powers @ _power(cross - old_cross)


def _power(values: Tensor) -> Tensor:
    """Squared magnitudes, without the slow square root of ``abs``."""
    return values.real.square() + values.imag.square()
