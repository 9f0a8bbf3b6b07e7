"""The bytes that a block needs in a training step, from what autograd keeps of it."""

import dataclasses
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.devices import GIB, available_memory
from tumatorch.errors import ResourceError
from tumatorch.runs.batches import Batcher
from tumatorch.training.objective import Objective

KEYS = (
    "decoder.iterations, decoder.samples, scenario.messages; or set "
    "trainer.gradient_checkpointing=true"
)
# A backward pass works on about so many tensors of the largest size, beside those that were kept.
_WORKING_TENSORS = 3
# Freed memory that the allocator cannot use again.
_SLACK = 1.1


def batcher_for(objective: Objective, budget: float) -> Batcher:
    """It takes a step's batch in parts that fit. Raises if not even one block does."""
    settings, anchor = objective.source.settings, objective.decoder.anchor
    room = min(available_memory(anchor.device), budget) / (settings.devices if anchor.is_cpu else 1)
    need = 0, min(max(block_bytes(objective, room), 1), room)
    return Batcher.planned(need, anchor.device, KEYS, budget=room, least=settings.batch_size)


def block_bytes(objective: Objective, room: float) -> float:
    """The peak of a step on one block. The measuring stops as soon as it passes ``room``."""
    decoder, block = objective.decoder, objective.source.validation_batches()[0].split(1)[0]
    # Weakly, since a branch that the loss does not use, such as the last Jacobian, is freed.
    kept: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
    at_most = 0

    def sizes() -> list[int]:
        storages = [tensor.untyped_storage() for tensor in kept.values()]
        return list({storage.data_ptr(): storage.nbytes() for storage in storages}.values())

    def keep(tensor: Tensor) -> Tensor:
        nonlocal at_most
        tensor = tensor.detach()
        if tensor.layout == torch.strided:
            kept[id(tensor)] = tensor
            at_most += tensor.untyped_storage().nbytes()
        if at_most > room and (at_most := sum(sizes())) > room:
            raise ResourceError(
                f"Training on one block needs more than the {room / GIB:.3g} GiB of memory at "
                f"hand on {decoder.anchor.device}. Lower one of: {KEYS}."
            )
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        graphs = [objective.loss(block)]
        if isinstance(decoder, MultisourceDecoder) and decoder.network.recompute:
            # The backward pass will hold one layer. Of two, only the first one's denoiser is kept.
            short = decoder.told(decoder.scenario)
            short.network.iterations, short.network.recompute = min(2, decoder.depth), False
            graphs.append(dataclasses.replace(objective, decoder=short).loss(block))
    return _SLACK * (sum(sizes()) + _WORKING_TENSORS * max(sizes(), default=0))
