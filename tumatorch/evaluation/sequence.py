"""Takes a decoder through the blocks of a run in order, with the memory that it carries."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from tumatorch.decoders import checkpoints
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.own import decoded_by
from tumatorch.errors import ConfigError
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.recurrent import Memory
from tumatorch.system.blocks import Blocks
from tumatorch.system.scenario import Scenario

_FORMAT_VERSION = 1


class InOrder:
    """Decodes batches of trials. Where a decoder remembers, each follows from its run's start.

    Args:
        decoder: Any module that decodes.
        scenario: Its ``run_length`` says where the memory is cleared.
        read: Gives the blocks of some trials.
        path: A file that keeps the memory, so that a resumed run need not decode its past again.

    Attributes:
        run_length: ``None`` if the trials are independent. No batch may span two runs.
    """

    def __init__(
        self,
        decoder: nn.Module,
        scenario: Scenario,
        read: Callable[[list[int]], Blocks],
        path: Path | None = None,
    ) -> None:
        self.decoder, self.scenario, self.read, self._path = decoder, scenario, read, path
        held = (one.recurrent for one in decoder.modules() if isinstance(one, Decoder))
        self._remembers = any(module is not None for module in held)
        if self._remembers and "memory" not in inspect.signature(decoder.forward).parameters:
            raise ConfigError(
                f"{type(decoder).__name__} holds a recurrent decoder, which would forget after "
                "each batch. Give its forward the argument memory, pass that on, and return the "
                "Estimate."
            )
        is_dependent = self._remembers or scenario.has_persistence
        self.run_length = scenario.run_length if is_dependent else None
        # The next trial, and the memory that it starts from.
        self._reached: tuple[int, Memory | None] | None = None

    def __call__(self, trials: list[int]) -> tuple[Blocks, Estimate]:
        """The blocks of these trials, and their estimate."""
        blocks = self.read(trials)
        if not self._remembers:
            return blocks, self._decoded(blocks)
        reached, memory = self._reached or self._stored(blocks.received)
        if not (start := trials[0] - trials[0] % self.scenario.run_length) < reached <= trials[0]:
            reached, memory = start, None
        for earlier in range(reached, trials[0]):
            memory = self._decoded(self.read([earlier]), memory=memory).memory
        if self._path and memory:
            content = {
                "format_version": _FORMAT_VERSION,
                "trial": trials[0],
                "memory": vars(memory),
            }
            checkpoints.write(content, self._path)
        estimate = self._decoded(blocks, memory=memory)
        self._reached = trials[-1] + 1, estimate.memory
        return blocks, estimate

    def runs(self, trials: list[int]) -> dict[str, Tensor]:
        """The column ``run``, if the trials depend on each other."""
        length = self.run_length
        return {"run": torch.tensor(trials, device="cpu") // length} if length else {}

    def _decoded(self, blocks: Blocks, **options: Memory | None) -> Estimate:
        return decoded_by(self.decoder, self.scenario, blocks.received, blocks.codebook, **options)

    def _stored(self, like: Tensor) -> tuple[int, Memory | None]:
        # A file that is missing or damaged costs only time.
        with contextlib.suppress(Exception):
            content = torch.load(self._path or "", map_location=like.device, weights_only=True)
            if content["format_version"] == _FORMAT_VERSION:
                return content["trial"], Memory(**content["memory"])
        return 0, None
