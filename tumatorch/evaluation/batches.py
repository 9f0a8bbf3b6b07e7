"""Takes trials a batch at a time, in smaller batches once memory runs out."""

import gc
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from tumatorch.decoders.memory import KEYS_TO_LOWER
from tumatorch.errors import ResourceError, warn
from tumatorch.system.devices import ran_out

Result = TypeVar("Result")


def in_batches(
    work: Callable[[list[int]], Result], trials: Sequence[int], size: int
) -> Iterator[Result]:
    """``work`` on each batch in turn. It must leave no trace of a batch that fails."""
    done = 0
    while batch := list(trials[done : done + size]):
        try:
            yield work(batch)
        except (RuntimeError, MemoryError) as error:
            if not ran_out(error):
                raise
        else:
            done += len(batch)
            continue
        # Only out here has the traceback let go of the failed batch's tensors.
        gc.collect()
        torch.cuda.empty_cache()
        if len(batch) == 1:
            raise ResourceError(f"One trial ran out of memory. Lower one of: {KEYS_TO_LOWER}.")
        size = -(-len(batch) // 2)
        warn(f"Memory ran out, so trials are now taken {size} at a time.")
