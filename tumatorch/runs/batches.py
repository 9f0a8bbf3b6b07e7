"""Plans how many trials fit in memory at once, and takes fewer if it runs out all the same."""

import gc
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from tqdm import tqdm

from tumatorch.devices import available_memory, ran_out, require_memory
from tumatorch.errors import ResourceError, warn

Result = TypeVar("Result")
# Past this a CPU's batch has left the cache, and gains nothing.
_CPU_BATCH_BYTES = 2**26
_LARGEST_BATCH = 256


@dataclass
class Batcher:
    """Takes trials a batch at a time, for decoding, simulating and training alike.

    Attributes:
        size: Trials at once. It is halved whenever memory runs out.
        keys: What to lower if even one trial does not fit.
        run_length: If set, no batch has trials of two runs of this length.
    """

    size: int
    keys: str
    run_length: int | None = None

    @classmethod
    def planned(
        cls,
        need: tuple[float, float],
        device: torch.device,
        keys: str,
        asked: int | None = None,
        budget: float = math.inf,
        least: int = 1,
    ) -> "Batcher":
        """Batches of the size ``asked``, or else that fill half of the memory or the ``budget``.

        ``need`` is the bytes of a job whatever its batch, and those of each trial. A CPU takes
        few trials, but ``least`` if there is room.
        """
        fixed, each = need
        require_memory(fixed + each, device, keys, budget)
        require_memory(fixed + (asked or 1) * each, device, f"batch_size ({asked})", budget)
        room = (min(available_memory(device), budget) - fixed) / 2
        room = min(room, max(_CPU_BATCH_BYTES, least * each)) if device.type == "cpu" else room
        return cls(asked or int(min(max(room // each, 1), max(_LARGEST_BATCH, least))), keys)

    def run(
        self,
        work: Callable[[list[int]], Result],
        trials: Sequence[int],
        *,
        resumed: int = 0,
        progress: bool = False,
    ) -> Iterator[Result]:
        """``work`` on each batch in turn. It must leave no trace of a batch that fails.

        The progress bar starts at the ``resumed`` trials that an earlier run has done.
        """
        done, total = 0, resumed + len(trials)
        with tqdm(
            total=total, initial=resumed, unit="trial", disable=not progress, leave=False
        ) as bar:
            while batch := list(trials[done : done + self.size]):
                if length := self.run_length:
                    batch = [trial for trial in batch if trial // length == batch[0] // length]
                try:
                    yield work(batch)
                except (RuntimeError, MemoryError) as error:
                    if not ran_out(error):
                        raise
                else:
                    done += len(batch)
                    bar.update(len(batch))
                    continue
                # Only out here has the exception let go of the failed batch's tensors.
                gc.collect()
                torch.cuda.empty_cache()
                if len(batch) == 1:
                    raise ResourceError(f"One trial ran out of memory. Lower one of: {self.keys}.")
                self.size = -(-len(batch) // 2)
                warn(f"Memory ran out, so trials are now taken {self.size} at a time.")
