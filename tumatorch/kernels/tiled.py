"""The codebook of a slot's tiles on a CPU, which leaves silent rows out of its products."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tumatorch._tensors import squared_norm
from tumatorch.system.codebooks import MatrixCodebook

# The rows that are left out hold, together, at most this share of the faintest column's power.
_NEGLIGIBLE = 1e-12
# That power is at least what so many of the strongest rows give it.
_SAMPLED = 64


@dataclass(frozen=True, eq=False)
class SparseCodebook(MatrixCodebook):
    """With many looks at each row, the denoiser sets most rows all but to zero."""

    def correlate(self, signal: Tensor) -> Tensor:
        return self.matrix.mH @ signal

    def superpose(self, channels: Tensor) -> Tensor:
        powers = squared_norm(channels).sum(0)
        strong = channels[:, powers.topk(min(_SAMPLED, len(powers))).indices]
        faintest = torch.view_as_real(strong).square().sum((0, 1, 3)).min()
        index = (~(powers < _NEGLIGIBLE * faintest / len(powers))).nonzero()[:, 0]
        if 2 * len(index) > len(powers):
            return super().superpose(channels)
        return self.matrix.index_select(-1, index) @ channels.index_select(1, index)
