"""Blocks to train on, from the simulator or a capture."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tumatorch._records import Record
from tumatorch.errors import DataError
from tumatorch.io.captures import Capture
from tumatorch.system.codebooks import Codebook, MatrixCodebook
from tumatorch.system.simulator import Blocks, Simulator
from tumatorch.system.streams import Stream, make_generator
from tumatorch.training.config import TrainerConfig

# Passing over a capture's cached blocks is this many times cheaper than simulating fresh ones.
_CAPTURE_EPOCH_FACTOR = 2
# Steps of this share of a range, taken round and round, cover it evenly however few they are.
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Batch:
    """Names some blocks. They are made in the step, since a learned codebook is part of them.

    Attributes:
        snr_db: In place of the scenario's.
        filler: A repeat that only keeps the processes in step, and counts in no metric or gradient.
    """

    trials: range
    stream: Stream
    snr_db: float | None = None
    filler: bool = False

    def split(self, size: int) -> list["Batch"]:
        return [replace(self, trials=trials) for trials in _split(self.trials, size)]


@dataclass(frozen=True, eq=False)
class Recorded(Record):
    """As much of ``Blocks`` as a capture holds."""

    received: Tensor
    codebook: Codebook
    multiplicities: Tensor | None


class BlockData(lightning.LightningDataModule):
    """Fresh simulated blocks in every epoch, or a capture whose last blocks are held out.

    Simulated blocks come from streams of their own, which ``evaluate`` never draws from.
    """

    def __init__(self, source: Simulator | Capture, settings: TrainerConfig, seed: int) -> None:
        super().__init__()
        self.source, self.settings, self.seed = source, settings, seed
        validation = range(settings.validation_blocks)
        if isinstance(source, Capture):
            if source.trials < 2:
                raise DataError(
                    f"{source.path} holds one block. Training needs two or more, to hold one out."
                )
            held_out = max(1, min(settings.validation_blocks, source.trials // 8))
            validation = range(source.trials - held_out, source.trials)
        self.validation = self._batches(validation, Stream.VALIDATION)

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        if isinstance(simulator := self.source, Simulator) and simulator.device != device:
            codebook = simulator.codebook.matrix[0] if simulator.codebook else None
            self.source = Simulator(
                simulator.scenario, codebook=codebook, device=device, dtype=simulator.dtype
            )

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        # On resuming, Lightning asks for this loader before it has moved its own epoch on.
        epoch = max(len(self.trainer.lightning_module.history) - 1, 0)  # type: ignore[arg-type]
        count = self.settings.blocks_per_epoch
        if isinstance(self.source, Simulator):
            trials = range(epoch * count, (epoch + 1) * count)
            return self._loader(self._batches(trials, Stream.TRAINING))
        # One shuffled order, walked round and round, so that every block has its turn.
        batches = self._batches(range(self.validation[0].trials.start), Stream.TRAINING)
        order = torch.randperm(
            len(batches), generator=make_generator(self.seed, Stream.TRAINING, 2**32)
        )
        steps = min(len(batches), -(-_CAPTURE_EPOCH_FACTOR * count // self.settings.batch_size))
        turns = (order[(epoch * steps + step) % len(batches)] for step in range(steps))
        return self._loader([batches[turn] for turn in turns])

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.validation)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # It holds no tensor.

    def blocks(
        self, batch: Batch, like: Tensor, codebook: Tensor | None = None
    ) -> Blocks | Recorded:
        """The batch, sent from ``codebook`` if one is given."""
        if isinstance(self.source, Simulator):
            simulator = copy.copy(self.source)
            if batch.snr_db is not None:
                simulator.scenario = simulator.scenario.replace(snr_db=batch.snr_db)
            if codebook is not None:
                simulator.codebook = MatrixCodebook(codebook)
            return simulator(batch.trials, self.seed, batch.stream)
        some = slice(batch.trials.start, batch.trials.stop)
        truth = self.source.truth(some)
        signals = self.source.signals(some, like.dtype, like.device)
        return Recorded(*signals, None if truth is None else truth.to(like.device))

    def _batches(self, trials: range, stream: Stream) -> list[Batch]:
        size = self.settings.batch_size
        return [Batch(some, stream, self._snr(some.start // size)) for some in _split(trials, size)]

    def _snr(self, step: int) -> float | None:
        if self.settings.snr_db is None:
            return None
        low, high = self.settings.snr_db
        return low + (high - low) * ((0.5 + step * _GOLDEN) % 1)

    def _loader(self, batches: Sequence[Batch]) -> DataLoader[Batch]:
        assert self.trainer is not None
        processes = self.trainer.world_size
        fillers = [replace(batches[0], filler=True)] * (-len(batches) % processes)
        share: Any = [*batches, *fillers][self.trainer.global_rank :: processes]
        # With a generator of its own, the loader leaves torch's global one alone.
        return DataLoader(share, None, collate_fn=lambda batch: batch, generator=torch.Generator())


def _split(trials: range, size: int) -> list[range]:
    return [trials[start : start + size] for start in range(0, len(trials), size)]
