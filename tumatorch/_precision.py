"""Keeps float32 whole where torch would lower it, and float64 off the devices that lack it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch


def widest(device: torch.device) -> torch.dtype:
    """The most precise real type that ``device`` is sure to have. MPS has no float64."""
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep TF32 and autocast out of the products inside, then restore the caller's choice.

    Torch has old switches and, from 2.9, new ones, and raises where the two disagree. So both
    kinds are set. Setting an old one moves the new ones, which are therefore restored last.
    """
    cuda, cudnn = device.type == "cuda", torch.backends.cudnn
    chosen = [(switch, switch.fp32_precision) for switch in _new_switches(cuda)]
    products = _unless_mixed(torch.get_float32_matmul_precision)
    with contextlib.ExitStack() as restore:
        restore.callback(_restore, chosen)
        if products in ("high", "medium"):
            restore.callback(torch.set_float32_matmul_precision, products)
            torch.set_float32_matmul_precision("highest")
        if cuda and _unless_mixed(lambda: cudnn.allow_tf32):  # Convolutions use TF32 by default.
            restore.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
        for switch, _ in chosen:
            if switch.fp32_precision not in ("ieee", "none"):
                switch.fp32_precision = "ieee"
        kind = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
        with torch.autocast(kind, enabled=False):
            yield


def _new_switches(cuda: bool) -> list[Any]:
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    others = backends.cudnn if cuda else backends.mkldnn
    return [backends.cuda.matmul, backends.mkldnn.matmul, others.conv, others.rnn]


def _unless_mixed(read_old_switch: Callable[[], object]) -> Any:
    """None if the caller has already set a new switch against it. It is then left alone."""
    try:
        return read_old_switch()
    except RuntimeError:
        return None


def _restore(chosen: list[tuple[Any, str]]) -> None:
    for switch, value in chosen:
        # `none` comes first, so that a value that was inherited stays inherited.
        for candidate in ("none", value):
            if switch.fp32_precision != value:
                switch.fp32_precision = candidate
