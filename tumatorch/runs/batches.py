"""Takes trials a batch at a time, in smaller batches once memory runs out."""

import gc
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from tqdm import tqdm

from tumatorch.devices import ran_out
from tumatorch.errors import ResourceError, warn

Result = TypeVar("Result")


def in_batches(
    work: Callable[[list[int]], Result],
    trials: Sequence[int],
    size: int,
    keys: str,
    *,
    resumed: int = 0,
    progress: bool = False,
) -> Iterator[Result]:
    """``work`` on each batch in turn. It must leave no trace of a batch that fails.

    The progress bar starts at the ``resumed`` trials that an earlier run has done. If even one
    trial does not fit, the error names ``keys``.
    """
    done, total = 0, resumed + len(trials)
    with tqdm(total=total, initial=resumed, unit="trial", disable=not progress, leave=False) as bar:
        while batch := list(trials[done : done + size]):
            try:
                yield work(batch)
            except (RuntimeError, MemoryError) as error:
                if not ran_out(error):
                    raise
            else:
                done += len(batch)
                bar.update(len(batch))
                continue
            # Only out here has the traceback let go of the failed batch's tensors.
            gc.collect()
            torch.cuda.empty_cache()
            if len(batch) == 1:
                raise ResourceError(f"One trial ran out of memory. Lower one of: {keys}.")
            size = -(-len(batch) // 2)
            warn(f"Memory ran out, so trials are now taken {size} at a time.")
