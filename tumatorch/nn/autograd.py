"""Onsager terms from autograd: for denoisers that have none, and to check those that do."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tumatorch._checks import require_choice
from tumatorch._names import ONSAGER_MODES
from tumatorch.errors import ConfigError
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.denoiser import Denoised, restrict

_COTANGENTS_AT_ONCE = 16


class AutogradDenoiser(nn.Module):
    """Completes a denoiser that returns only its estimate, at ``2 F`` backward passes a call.

    Args:
        module: Called once a layer as ``module(effective, noise, atoms)``, and with ``index``
            too if its ``forward`` has that argument. It must treat each row on its own. If it
            returns a :class:`Denoised`, its own Jacobian is used.
        onsager: Keep the ``full`` Jacobian, its ``diagonal``, or ``none`` of it.
    """

    def __init__(self, module: nn.Module, onsager: str = "full") -> None:
        super().__init__()
        require_choice("decoder.onsager", onsager, ONSAGER_MODES)
        self.module, self.onsager, self.index_names = module, onsager, index_arguments(module)

    def forward(self, effective: Tensor, noise: Tensor, atoms: Atoms, index: int = 0) -> Denoised:
        """Denoise ``effective`` ``(..., U, M, F)``, complex, given ``noise`` ``(..., B)``."""
        told = dict.fromkeys(self.index_names, index)
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            if noise.is_inference():  # Such tensors cannot be saved for a backward pass.
                noise, atoms = noise.clone(), atoms.map(torch.clone)
            rows = effective if effective.requires_grad else effective.clone().requires_grad_()
            try:
                result = self.module(rows, noise, atoms, **told)
            except RuntimeError:  # One with its own Jacobian need not be differentiable.
                with torch.set_grad_enabled(wanted):
                    result = self.module(effective, noise, atoms, **told)
                if not isinstance(result, Denoised):
                    raise
            mean = _checked_mean(result, effective)
            wanted &= rows is effective or _has_other_source(mean, rows)
            if not isinstance(result, Denoised):
                result = Denoised(mean, self._jacobian(mean, rows, wanted))
        result = result.replace(jacobian=restrict(result.jacobian, self.onsager))
        return result if wanted else result.detach()

    def _jacobian(self, mean: Tensor, rows: Tensor, differentiable: bool) -> Tensor:
        if self.onsager == "none":
            return mean.new_zeros(*mean.shape[:-3], *mean.shape[-1:] * 2)
        return wirtinger_jacobian(mean, rows, differentiable=differentiable)


def index_arguments(denoiser: nn.Module) -> list[str]:
    """The arguments by which a denoiser asks for its layer's index."""
    arguments = inspect.signature(denoiser.forward).parameters
    return [name for name in ("index", "layer", "layer_index") if name in arguments]


def wirtinger_jacobian(mean: Tensor, rows: Tensor, *, differentiable: bool = False) -> Tensor:
    r"""``(..., F, F)``: :math:`\partial \eta_j / \partial r_i` at ``[i, j]``, summed over rows.

    Each row of ``mean`` ``(..., U, M, F)`` must have been computed from its own of ``rows``.
    """
    total = mean.sum((-3, -2))
    units = torch.eye(total.shape[-1], device=total.device, dtype=total.dtype)

    def pull_back(cotangents: Tensor) -> Tensor:
        batched = cotangents.view(len(cotangents), *[1] * (total.ndim - 1), -1)
        (gradient,) = torch.autograd.grad(
            total,
            rows,
            batched.expand(-1, *total.shape),
            retain_graph=True,
            create_graph=differentiable,
            is_grads_batched=True,
        )
        return gradient.sum((-3, -2))

    # Autograd gives d/dx + j d/dy of the real part for a unit, of the imaginary part for j.
    parts = [pull_back(c) for c in torch.cat([units, 1j * units]).split(_COTANGENTS_AT_ONCE)]
    real, imaginary = torch.cat(parts).conj_physical().movedim(0, -1).chunk(2, -1)
    return (real + 1j * imaginary) / 2


def onsager_error(denoiser: Callable[..., Denoised], effective: Tensor, *arguments: Any) -> float:
    """How far a hand-written Jacobian is from autograd's, as a relative Frobenius error.

    A right one gives about 1e-15 in float64 and 1e-6 in float32.

    Args:
        denoiser: Called as ``denoiser(effective, *arguments)``; returns a :class:`Denoised`.
        effective: ``(..., U, M, F)``, complex.
        arguments: Usually the noise ``(..., B)`` and the prior's atoms.
    """
    with torch.inference_mode(False), torch.enable_grad():
        rows = torch.as_tensor(effective).detach().clone().requires_grad_()
        given = (torch.as_tensor(a) if isinstance(a, np.ndarray) else a for a in arguments)
        claimed = denoiser(rows, *given)
        exact = wirtinger_jacobian(claimed.mean, rows)
    size = torch.linalg.vector_norm(exact).clamp(min=torch.finfo(exact.dtype).tiny)
    return float(torch.linalg.vector_norm(claimed.jacobian.detach() - exact) / size)


def _checked_mean(result: Any, effective: Tensor) -> Tensor:
    mean = result.mean if isinstance(result, Denoised) else result
    if not isinstance(mean, Tensor) or (mean.shape, mean.dtype) != (
        effective.shape,
        effective.dtype,
    ):
        found = f"{mean.dtype} {tuple(mean.shape)}" if isinstance(mean, Tensor) else type(mean)
        raise ConfigError(
            f"decoder.denoiser returned {found}. It must return its input's type and shape, "
            f"{effective.dtype} {tuple(effective.shape)}, or a Denoised."
        )
    return mean


def _has_other_source(output: Tensor, probe: Tensor) -> bool:
    """Whether ``output`` hangs on a tensor that wants a gradient, other than ``probe``."""
    waiting, seen = [output.grad_fn], {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            if getattr(node, "variable", probe) is not probe:
                return True
            seen.add(node)  # type: ignore[arg-type]
            waiting += [source for source, _ in node.next_functions]  # type: ignore[union-attr]
    return False
