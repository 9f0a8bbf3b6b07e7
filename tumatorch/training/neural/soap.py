"""SOAP (Vyas et al., 2024), for parameters that stack one matrix for each zone."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
# The eigenbases are found anew every so many steps, and more often at first.
_REFRESH, _EARLY_REFRESHES = 40, (1, 4, 16)


@dataclass
class _State:
    mean: Tensor
    square: Tensor
    covariances: list[Tensor] = field(default_factory=list)
    bases: list[Tensor] = field(default_factory=list)


class Soap:
    """Adam in the eigenbases of the gradient's row and column covariances.

    A parameter's last two axes are the matrix. Vectors get plain Adam.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.states = {p: _State(torch.zeros_like(p), torch.zeros_like(p)) for p in parameters}
        self.steps = 0

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Move each parameter against its gradient, and clear that."""
        self.steps += 1
        unbias = math.sqrt(1 - _MEMORY**self.steps) / (1 - _MOMENTUM**self.steps)
        for parameter, state in self.states.items():
            if parameter.grad is not None:
                parameter.sub_(self._direction(parameter.grad, state), alpha=unbias * learning_rate)
                parameter.grad = None

    def _direction(self, gradient: Tensor, state: _State) -> Tensor:
        mean = state.mean.lerp_(gradient, 1 - _MOMENTUM)
        is_matrix = gradient.ndim > 1 and min(gradient.shape[-2:]) > 1
        if is_matrix:
            left, right = self._bases(gradient, state)
            gradient, mean = left.mT @ gradient @ right, left.mT @ mean @ right
        direction = mean / (state.square.lerp_(gradient.square(), 1 - _MEMORY).sqrt() + 1e-10)
        return left @ direction @ right.mT if is_matrix else direction

    def _bases(self, gradient: Tensor, state: _State) -> list[Tensor]:
        products = [gradient @ gradient.mT, gradient.mT @ gradient]
        for product, old in zip(products, state.covariances, strict=False):
            product.add_(old, alpha=_MEMORY)
        state.covariances = products
        if not state.bases or self.steps % _REFRESH == 0 or self.steps in _EARLY_REFRESHES:
            state.bases = [_eigenvectors(covariance) for covariance in products]
        return state.bases


def _eigenvectors(covariance: Tensor) -> Tensor:
    """In float64 on the host: in float32 the solver may fail on these nearly singular matrices."""
    matrix = covariance if covariance.is_meta else covariance.cpu().double().nan_to_num(0, 0, 0)
    vectors: Tensor = torch.linalg.eigh(matrix).eigenvectors
    return vectors.to(covariance)
