"""Small tensor helpers shared across the package."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tumatorch.errors import DataError

# Stands for log 0, which has NaN gradients and turns a product with a zero into NaN.
IMPOSSIBLE = -1e4


def real_parts(values: Tensor) -> Tensor:
    """A view with one more axis, of a complex number's two parts or of a real one's only part."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


def squared_norm(values: Tensor) -> Tensor:
    """Sum of squared magnitudes over the last axis."""
    parts = real_parts(values).flatten(-2)
    if parts.requires_grad:  # The norm has no second derivative at zero.
        return parts.square().sum(-1)
    return torch.linalg.vector_norm(parts, dim=-1).pow_(2)


def column_powers(matrix: Tensor) -> Tensor:
    """Mean squared magnitude down each column of a ``(..., rows, columns)`` tensor."""
    powers = real_parts(matrix).flatten(-2).square().mean(-2)
    return powers.unflatten(-1, (matrix.shape[-1], -1)).sum(-1)


def scale(values: Tensor, factor: Tensor) -> Tensor:
    """``values`` times a real ``factor``, without promoting the factor to complex."""
    if not values.is_complex():
        return values * factor
    return torch.view_as_complex(real_parts(values) * factor[..., None])


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """Rows ``index`` ``(..., p)`` of ``table`` ``(..., m, c)``, as ``(..., p, c)``.

    A CPU copies whole rows, which is several times faster than ``gather``.
    """
    batch, (rows, columns) = index.shape[:-1], table.shape[-2:]
    if not table.is_cpu:
        wide = index[..., None].expand(*index.shape, columns)
        return table.expand(*batch, rows, columns).gather(-2, wide)
    starts = rows * torch.arange(math.prod(batch), device=index.device).view(*batch, 1)
    flat = table.expand(*batch, rows, columns).reshape(-1, columns)
    return flat.index_select(0, (index + starts).flatten()).view(*index.shape, columns)


def put_rows(rows: Tensor, index: Tensor, count: int) -> Tensor:
    """The inverse of :func:`take_rows`: ``(..., count, c)``, zero off ``index``."""
    table = rows.new_zeros(*index.shape[:-1], count, rows.shape[-1])
    return table.scatter(-2, index[..., None].expand_as(rows), rows)


def true_first(mask: Tensor) -> Tensor:
    """Indices of the true entries along the last axis, padded to one length with false ones."""
    longest = max(int(mask.sum(-1).max()), 1)
    return mask.to(torch.uint8).topk(longest, sorted=False).indices


def softmax(scores: Tensor) -> Tensor:
    """Over the last axis. Weights far below rounding become zero, as denormals slow a CPU."""
    return torch.threshold(scores.softmax(-1), torch.finfo(scores.dtype).eps ** 2, 0)


def log_sum(values: Tensor, dim: int) -> Tensor:
    """``logsumexp`` that makes no denormals."""
    if not values.is_cpu:
        return values.logsumexp(dim)
    best = values.detach().amax(dim, keepdim=True)
    bits = (values - best).mul_(1 / math.log(2))  # `exp2` is several times faster than `exp`.
    return bits.clamp_(min=-80).exp2_().sum(dim).log() + best.squeeze(dim)


def probes(shape: Sequence[int], count: int, like: Tensor) -> Tensor:
    """``count`` Gaussian columns for ``shape``, ``(trials, N)``. They are always the same."""
    generator = torch.Generator().manual_seed(0)
    columns = torch.randn(shape[1], count, dtype=like.dtype, generator=generator, device="cpu")
    return columns.to(like.device).expand(shape[0], -1, -1)


def as_tensor(name: str, values: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A tensor as it is, or a copy of an array or a list on ``device``, as ``dtype``."""
    if isinstance(values, Tensor):
        return values
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in ("biufc" if dtype.is_complex else "biuf"):
        kind = "numbers" if dtype.is_complex else "real numbers"
        raise DataError(
            f"{name} ({type(values).__name__}) is not an array of {kind}. "
            "Give a tensor or a NumPy array."
        )
    native = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(native).to(dtype).to(device)
