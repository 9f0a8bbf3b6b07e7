"""Training on a CPU: the forward pass of inference, and a backward pass through few rows.

A nearly silent row's estimate hardly depends on anything, so it passes on almost no gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from tumatorch._tensors import take_rows, true_first
from tumatorch.kernels.cpu import CpuRoute
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.kernels.products import product
from tumatorch.kernels.route import Route
from tumatorch.kernels.static import StaticRoute
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised
from tumatorch.system.codebooks import Codebook, MatrixCodebook

# The rows that a backward pass leaves out hold together this share of what all rows hold.
_LEFT_OUT = 1e-3
# Its covariances: of so many pairs of a row and an access point, for each active message.
_PAIRS_EACH = 4

Tensors = Sequence[Tensor]


class SparseBackwardRoute(CpuRoute):
    """For one trial, with a large codebook that is not itself being learned."""

    def adopt(self, codebook: Codebook, atoms: Atoms) -> tuple[Codebook, Atoms]:
        inner, atoms = super().adopt(codebook, atoms)
        assert isinstance(inner, IncrementalCodebook)
        self._outer = _SparseBackwardCodebook(inner)
        return self._outer, atoms

    def posterior_mean(self, atoms: Atoms, rows: Tensor, noise: Tensor, onsager: str) -> Denoised:
        with torch.no_grad():
            found = super().posterior_mean(atoms, rows, noise, onsager)
        assert self.kept is not None
        scenario, telling = (
            self.scenario,
            _telling(self.kept.moments.doubt + self.kept.moments.gain),
        )
        self._outer.telling = telling.flatten(0, -3).any(0).flatten().nonzero()[:, 0]

        def backward(inputs: Tensors, mean: Tensor, jacobian: Tensor, posterior: Tensor) -> None:
            (rows, noise, gains, log_weights, log_prior), index = inputs, true_first(telling)
            few = Atoms(gains, log_weights, take_rows(log_prior.expand_as(posterior), index))
            some = take_rows(rows.flatten(-2), index).unflatten(-1, rows.shape[-2:])
            again = StaticRoute(scenario, _PAIRS_EACH).posterior_mean(few, some, noise, onsager)
            picked = take_rows(mean, index), jacobian, take_rows(posterior, index)
            torch.autograd.backward(again.tensors(), picked)

        inputs = rows, noise, atoms.gains, atoms.log_weights, atoms.log_prior
        return Denoised(*_Attach.apply(found.tensors(), backward, *inputs))

    def log_likelihoods(
        self, atoms: Atoms, energies: Tensor, noise: Tensor, size: int, exact: bool
    ) -> Tensor:
        if noise.ndim == energies.ndim:
            return super().log_likelihoods(atoms, energies, noise, size, exact)
        with torch.no_grad():
            found = super().log_likelihoods(atoms, energies, noise, size, exact)
        log_prior = atoms.log_prior.detach()

        def backward(inputs: Tensors, gradient: Tensor) -> None:
            """Every multiplicity shares silence's term; few rows need their ratios to it."""
            energies, noise, gains, log_weights = inputs
            index = true_first(_telling(gradient[..., 1:].abs(), _LEFT_OUT / 10))
            few, some = Atoms(gains, log_weights, log_prior), take_rows(energies, index)
            again = Route().log_likelihoods(few, some, noise, size, exact)
            silence = -(energies / noise[..., None, None, :]).sum(-1, keepdim=True)
            ratios = (again - again[..., :1]) * take_rows(gradient, index)
            ((silence * gradient).sum() + ratios.sum()).backward()

        inputs = energies, noise, atoms.gains, atoms.log_weights
        return _attached(found, backward, *inputs)


class _SparseBackwardCodebook(MatrixCodebook):
    """``telling`` holds the rows through which the latest denoiser passes gradients."""

    telling: Tensor

    def __init__(self, inner: IncrementalCodebook) -> None:
        super().__init__(inner.matrix)
        self._inner = inner

    def correlate(self, signal: Tensor) -> Tensor:
        codewords = self._inner.codewords

        def backward(inputs: Tensors, gradient: Tensor) -> None:
            sizes = torch.view_as_real(gradient.resolve_conj()).flatten(-2).abs()
            index = _telling(sizes)[0].nonzero()[:, 0]
            inputs[0].grad = product(codewords[index].mT, gradient[0, index])[None]

        return _attached(self._inner.correlate(signal.detach()), backward, signal)

    def superpose(self, channels: Tensor) -> Tensor:
        codewords, index = self._inner.codewords, self.telling

        def backward(inputs: Tensors, gradient: Tensor) -> None:
            some = product(codewords[index], gradient[0].conj()).conj_physical()[None]
            inputs[0].grad = torch.zeros_like(inputs[0]).index_copy_(1, index, some)

        return _attached(self._inner.superpose(channels.detach()), backward, channels)


class _Attach(torch.autograd.Function):
    """Gives a backward pass to ``values`` that were computed from ``inputs`` without one.

    ``backward(inputs, *gradients)`` must leave each input's gradient in its ``grad``.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensors, backward: Callable[..., None], *inputs: Tensor) -> Any:
        ctx.pull_back = backward
        ctx.save_for_backward(*inputs)
        return tuple(value.detach() for value in values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        saved = zip(ctx.saved_tensors, ctx.needs_input_grad[2:], strict=True)
        inputs = [tensor.detach().requires_grad_(wanted) for tensor, wanted in saved]
        with torch.enable_grad():
            ctx.pull_back(inputs, *gradients)
        return None, None, *(tensor.grad for tensor in inputs)


def _attached(value: Tensor, backward: Callable[..., None], *inputs: Tensor) -> Tensor:
    result: Tensor = _Attach.apply([value], backward, *inputs)[0]
    return result


def _telling(sizes: Tensor, left_out: float = _LEFT_OUT) -> Tensor:
    """A mask of the rows of ``sizes`` ``(..., U, M, c)``, without the smallest."""
    totals = sizes.sum(-1)
    ordered, order = totals.flatten(-2).sort()
    running = ordered.cumsum(-1)
    kept = ~(running <= left_out * running[..., -1:])
    return torch.empty_like(kept).scatter_(-1, order, kept).view(totals.shape)
