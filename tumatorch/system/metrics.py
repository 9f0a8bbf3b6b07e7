"""The type of a block and the errors of an estimate."""

import torch
from torch import Tensor

from tumatorch._precision import widest
from tumatorch._tensors import as_tensor
from tumatorch.devices import CPU
from tumatorch.errors import DataError


def message_type(multiplicities: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """The type ``(..., M)`` of multiplicities ``(..., U, M)``. All zero if nobody sent."""
    counts = multiplicities.sum(-2).to(dtype)
    return counts / counts.sum(-1, keepdim=True).clamp(min=1)


def total_variation(truth: Tensor, estimate: Tensor) -> Tensor:
    r""":math:`\frac12 \sum_m |t_m - \hat t_m|` of types ``(..., M)``; 1 if just one is all zero.

    Examples:
        >>> tt.total_variation(torch.tensor([0.5, 0.5, 0.0]), torch.tensor([0.5, 0.25, 0.25]))
        tensor(0.2500)
    """
    devices = [t.device for t in (estimate, truth) if isinstance(t, Tensor)]
    device = next((device for device in devices if device != CPU), CPU)
    truth = as_tensor("truth", truth, device, widest(device)).to(device)
    estimate = as_tensor("estimate", estimate, device, widest(device)).to(device)
    sizes = zip(truth.shape[::-1], estimate.shape[::-1], strict=False)
    clash = any(ours != theirs and 1 not in (ours, theirs) for ours, theirs in sizes)
    if clash or not truth.ndim or truth.shape[-1:] != estimate.shape[-1:]:
        raise DataError(
            f"truth has shape {tuple(truth.shape)} and estimate {tuple(estimate.shape)}. "
            "Give two types of shape (..., M)."
        )
    one_is_empty = (truth.sum(-1) == 0) != (estimate.sum(-1) == 0)
    return ((truth - estimate).abs().sum(-1) / 2).masked_fill(one_is_empty, 1)


def tv_of(truth: Tensor, estimate: Tensor) -> Tensor:
    """TV from multiplicities, in float64 on the host, so that equal decisions score equally."""
    return total_variation(*(message_type(k.cpu(), torch.float64) for k in (truth, estimate)))


def message_errors(truth: Tensor, estimate: Tensor) -> dict[str, Tensor]:
    """Missed, false and miscounted codewords in each block of ``(..., U, M)`` multiplicities."""
    sent, found = truth > 0, estimate > 0
    kinds = {
        "missed": sent & ~found,
        "false": ~sent & found,
        "miscounted": sent & found & (truth != estimate),
    }
    return {kind: wrong.sum((-2, -1)) for kind, wrong in kinds.items()}
