"""How many blocks a training step has room for, from what autograd keeps of one."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ResourceError
from tumatorch.system.devices import GIB, available_memory
from tumatorch.training.objective import Objective

KEYS = (
    "decoder.iterations, decoder.samples, scenario.messages; or set "
    "trainer.gradient_checkpointing=true"
)
# A backward pass works on about so many tensors of the largest size, beside those that were kept.
_WORKING_TENSORS = 4
# Freed memory that the allocator cannot use again.
_SLACK = 1.25


def blocks_at_once(objective: Objective, budget: float) -> int:
    """Up to a batch. Raises if not even one block fits."""
    settings, anchor = objective.data.settings, objective.decoder.anchor
    room = min(available_memory(anchor.device), budget) / (settings.devices if anchor.is_cpu else 1)
    return max(1, int(min(settings.batch_size, room // max(block_bytes(objective, room), 1))))


def block_bytes(objective: Objective, room: float) -> float:
    """The peak of a step on one block. The measuring stops as soon as it passes ``room``."""
    decoder, block = objective.decoder, objective.data.validation[0].split(1)[0]
    sizes: dict[int, int] = {}
    need = 0.0

    def keep(tensor: Tensor) -> Tensor:
        nonlocal need
        if tensor.layout == torch.strided:
            storage = tensor.untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes()
            need = _SLACK * (sum(sizes.values()) + _WORKING_TENSORS * max(sizes.values()))
        if need > room:
            raise ResourceError(
                f"Training on one block needs more than the {room / GIB:.3g} GiB of memory at "
                f"hand on {decoder.anchor.device}. Lower one of: {KEYS}."
            )
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        held = [objective.loss(block)]  # While it lives, no two tensors share an address.
        if isinstance(decoder, MultisourceDecoder) and decoder.network.recompute:
            with _one_stored_layer(decoder):
                held.append(objective.loss(block))
    return need


def ran_out(error: BaseException) -> bool:
    """On a CPU, torch tells of it only in words."""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        "DefaultCPUAllocator" in str(error)
    )


@contextlib.contextmanager
def _one_stored_layer(decoder: MultisourceDecoder) -> Iterator[None]:
    """As the backward pass will hold, when it recomputes them one by one."""
    network, iterations = decoder.network, decoder.network.iterations
    network.iterations, network.recompute = 1, False
    try:
        yield
    finally:
        network.iterations, network.recompute = iterations, True
