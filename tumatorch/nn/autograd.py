"""Onsager terms from autograd: for denoisers that have none, and to check those that do."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from tumatorch._checks import require_choice
from tumatorch._names import ONSAGER_MODES
from tumatorch.errors import ConfigError, warn
from tumatorch.nn.atoms import Atoms
from tumatorch.nn.base import Module
from tumatorch.nn.denoiser import Denoised, PosteriorMeanDenoiser, restrict

_COTANGENTS_AT_ONCE = 16
# Each probe already averages over all rows, so a few are enough.
_PROBES = 2
# Rows mix when this share of a gradient's norm reaches rows that were not asked about.
_MIXING = 1e-5
# For rows that mix, `onsager_error` is exact up to this many of them, and estimates beyond.
_MOST_PATTERNS = 256


class AutogradDenoiser(Module):
    """Completes a denoiser that returns only its estimate, with a Jacobian from autograd.

    Args:
        module: Called once a layer as ``module(effective, noise, atoms)``, and with ``index``
            too if its ``forward`` has that argument. If it returns a :class:`Denoised`, its own
            Jacobian is used.
        onsager: The ``full`` Jacobian or its ``diagonal``, at ``2 F`` backward passes a call; the
            diagonal from a few seeded random passes, ``probe``; or ``none`` of it.

    Examples:
        >>> class Halve(torch.nn.Module):
        ...     def forward(self, effective, noise, atoms):
        ...         return effective / 2
        >>> effective = torch.ones(1, 6, 2, dtype=torch.cfloat)  # One zone of six rows.
        >>> tt.nn.AutogradDenoiser(Halve())(effective, torch.ones(1), None).jacobian.real.tolist()
        [[3.0, 0.0], [0.0, 3.0]]
    """

    def __init__(self, module: nn.Module, onsager: str = "full") -> None:
        super().__init__()
        require_choice("decoder.onsager", onsager, ONSAGER_MODES)
        self.module, self.onsager = module, onsager

    def forward(self, effective: Tensor, noise: Tensor, atoms: Atoms, index: int = 0) -> Denoised:
        """Denoise ``effective`` ``(..., U, M, F)``, complex, given ``noise`` ``(..., B)``."""
        told, wanted = index_arguments(self.module, index), torch.is_grad_enabled()
        # Torch's fused attention has no second derivative, which training needs.
        with torch.inference_mode(False), torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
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
                jacobian, diagonal = self._derivatives(mean, rows, wanted, index)
                slopes = None
                if diagonal is not None:
                    slopes = diagonal.real.unflatten(-1, (noise.shape[-1], -1)).mean(-1)
                result = Denoised(mean, jacobian, slopes=slopes)
        result = result.replace(jacobian=restrict(result.jacobian, self.onsager))
        return result if wanted else result.detach()

    def _derivatives(
        self, mean: Tensor, rows: Tensor, differentiable: bool, seed: int
    ) -> tuple[Tensor, Tensor | None]:
        """The Jacobian summed over rows, and each row's diagonal."""
        if self.onsager == "none":
            return mean.new_zeros(*mean.shape[:-3], *mean.shape[-1:] * 2), None
        if self.onsager == "probe":
            diagonal = probed_diagonal(mean, rows, seed, differentiable=differentiable)
            return diagonal.sum((-3, -2)).diag_embed(), diagonal
        if mixes_rows(mean, rows):
            warn(
                f"{type(self.module).__name__} mixes rows, so its Onsager term can only be "
                "estimated. Set decoder.onsager=probe, which does that in far fewer passes."
            )
        signs = _signs(rows.shape[:-1], rows, seed)
        return wirtinger_jacobian(mean, rows, signs, differentiable=differentiable)


def index_arguments(denoiser: nn.Module, index: int) -> dict[str, int]:
    """The layer's index, under each name by which a denoiser asks for it."""
    if type(denoiser) is PosteriorMeanDenoiser:
        return {}  # A compiler need not look into the signature.
    arguments = inspect.signature(denoiser.forward).parameters
    return {name: index for name in ("index", "layer", "layer_index") if name in arguments}


def wirtinger_jacobian(
    mean: Tensor, rows: Tensor, signs: Tensor | None = None, *, differentiable: bool = False
) -> tuple[Tensor, Tensor]:
    r"""``(..., F, F)``: :math:`\partial \eta_j / \partial r_i` at ``[i, j]``, summed over rows.

    One backward pass serves all the rows of ``mean`` ``(..., U, M, F)``, so it also picks up what
    each does to the others. Random ``signs`` ``(..., U, M)`` make those terms cancel on average,
    and change nothing if rows do not mix. Each row's diagonal, ``(..., U, M, F)``, is returned too.
    """
    weights = 1 if signs is None else signs[..., None]
    total = (weights * mean).sum((-3, -2))
    units = torch.eye(total.shape[-1], device=total.device, dtype=total.dtype)

    def pull_back(cotangents: Tensor) -> tuple[Tensor, Tensor]:
        batched = cotangents.view(len(cotangents), *[1] * (total.ndim - 1), -1)
        (gradient,) = torch.autograd.grad(
            total,
            rows,
            batched.expand(-1, *total.shape),
            retain_graph=True,
            create_graph=differentiable,
            is_grads_batched=True,
        )
        gradient = weights * gradient
        return gradient.sum((-3, -2)), (batched[..., None, None, :] * gradient.conj()).sum(0)

    # Autograd gives d/dx + j d/dy of the real part for a unit, of the imaginary part for j.
    cotangents = torch.cat([units, 1j * units]) if rows.is_complex() else units
    sums, diagonals = zip(*map(pull_back, cotangents.split(_COTANGENTS_AT_ONCE)), strict=True)
    if not rows.is_complex():
        return torch.cat(sums).movedim(0, -1), torch.stack(diagonals).sum(0)
    real, imaginary = torch.cat(sums).conj_physical().movedim(0, -1).chunk(2, -1)
    return (real + 1j * imaginary) / 2, torch.stack(diagonals).sum(0) / 2


def probed_diagonal(mean: Tensor, rows: Tensor, seed: int, *, differentiable: bool) -> Tensor:
    r"""``(..., U, M, F)``: Hutchinson's estimate of the Jacobian's diagonal at each row.

    Each probe :math:`v` is also taken as :math:`j v`, which cancels the derivative in
    :math:`\bar r`. All trials get the same probes, so that none depends on its batch.
    """
    probes = _signs((_PROBES, *rows.shape[-4:][rows.ndim == 4 :]), rows, seed).to(rows.dtype)
    total = torch.zeros_like(rows)
    for probe in (probes := torch.cat([probes, 1j * probes]) if rows.is_complex() else probes):
        (gradient,) = torch.autograd.grad(
            mean, rows, probe.expand_as(mean), retain_graph=True, create_graph=differentiable
        )
        total = total + probe * gradient.conj()
    return total / len(probes)


def mixes_rows(mean: Tensor, rows: Tensor) -> bool:
    """Whether some rows of ``mean`` depend on other rows than their own."""
    asked = _signs(rows.shape[:-1], rows, 0)[..., None] > 0
    (gradient,) = torch.autograd.grad(mean, rows, asked * rows.detach(), retain_graph=True)
    return not rows.is_meta and bool((gradient * ~asked).norm() > _MIXING * gradient.norm())


def onsager_error(denoiser: Callable[..., Denoised], effective: Tensor, *arguments: Any) -> float:
    """How far a hand-written Jacobian is from autograd's, as a relative Frobenius error.

    A right one gives about 1e-15 in float64 and 1e-6 in float32. If the denoiser mixes rows, the
    Onsager term is still each row's derivative in itself, and the check takes a pass for each row.

    Args:
        denoiser: Called as ``denoiser(effective, *arguments)``; returns a :class:`Denoised`.
        effective: ``(..., U, M, F)``, complex.
        arguments: Usually the noise ``(..., B)`` and the prior's atoms.

    Examples:
        >>> def halve(effective):  # Its Jacobian is I / 2 in each of the 6 rows.
        ...     return tt.Denoised(effective / 2, 3 * torch.eye(4, dtype=effective.dtype))
        >>> tt.onsager_error(halve, torch.randn(2, 3, 4, dtype=torch.complex128)) < 1e-12
        True
    """
    with torch.inference_mode(False), torch.enable_grad():
        rows = torch.as_tensor(effective).detach().clone().requires_grad_()
        given = (torch.as_tensor(a) if isinstance(a, np.ndarray) else a for a in arguments)
        claimed = denoiser(rows, *given)
        patterns = _patterns(rows) if mixes_rows(claimed.mean, rows) else [None]
        exact = torch.stack([wirtinger_jacobian(claimed.mean, rows, p)[0] for p in patterns]).mean(
            0
        )
    size = torch.linalg.vector_norm(exact).clamp(min=torch.finfo(exact.dtype).tiny)
    return float(torch.linalg.vector_norm(claimed.jacobian.detach() - exact) / size)


def _patterns(rows: Tensor) -> list[Any]:
    """Signs ``(U, M)`` for each pass. Over Hadamard's, any two rows' terms cancel exactly."""
    shape, count = rows.shape[-3:-1], rows.shape[-3] * rows.shape[-2]
    if count > _MOST_PATTERNS:
        warn(
            f"The denoiser mixes rows, and with over {_MOST_PATTERNS} of them its Jacobian is only "
            "estimated. Check it on fewer rows."
        )
        return list(_signs((_PROBES**3, *shape), rows, 0))
    signs = scipy.linalg.hadamard(1 << (count - 1).bit_length())[:, :count]
    return list(torch.from_numpy(signs).to(rows.real).unflatten(1, shape))


def _signs(shape: Sequence[int], like: Tensor, seed: int) -> Tensor:
    """Random ±1, drawn on the host so that every device sees the same."""
    bits = np.random.default_rng(seed).integers(2, size=tuple(shape), dtype=np.int8)
    return torch.from_numpy(2 * bits - 1).to(like.device, like.dtype.to_real())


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
