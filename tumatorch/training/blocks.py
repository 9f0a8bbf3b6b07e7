"""Blocks to train on, from the simulator or a recording."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tumatorch.errors import DataError
from tumatorch.nn import LearnedCodebook
from tumatorch.system.blocks import Blocks
from tumatorch.system.captures import Capture
from tumatorch.system.codebooks import MatrixCodebook
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream, make_generator
from tumatorch.training.config import TrainerConfig

# Passing over a capture's cached blocks is this many times cheaper than simulating fresh ones.
_CAPTURE_EPOCH_FACTOR = 2
# Steps of this share of a range, taken round and round, cover it evenly however few they are.
_GOLDEN = (math.sqrt(5) - 1) / 2
# No simulated block has this trial number, so its generator is free for other draws.
SPARE_TRIAL = 2**32


@dataclass(frozen=True)
class Batch:
    """Names some blocks. They are made in the step, since a learned codebook is part of them.

    Attributes:
        snr_db: In place of the scenario's.
    """

    trials: range
    stream: Stream
    snr_db: float | None = None

    def part(self, trials: list[int]) -> "Batch":
        """Some consecutive ones of its trials."""
        return replace(self, trials=range(trials[0], trials[-1] + 1))

    def split(self, size: int) -> list["Batch"]:
        starts = range(0, len(self.trials), size)
        return [replace(self, trials=self.trials[start : start + size]) for start in starts]


Origin = Simulator | Capture | Blocks


class BlockSource:
    """Fresh simulated blocks in every epoch, or recorded ones of which the last are held out.

    Simulated blocks come from streams of their own, which ``evaluate`` never draws from.

    Attributes:
        training: All the blocks that may be learned from.
        held_out: The blocks that only score an epoch.
        per_epoch: How many blocks an epoch takes in, at most.
        supervised: Whether their truth is used.
        codebook: What simulated blocks are sent from, in place of the scenario's.
    """

    codebook: LearnedCodebook | None = None

    def __init__(
        self, origin: Origin, settings: TrainerConfig, supervised: bool, seed: int = 0
    ) -> None:
        self.origin, self.settings, self.seed = origin, settings, seed
        self.supervised, self.is_simulated = supervised, isinstance(origin, Simulator)
        training, held_out = range(SPARE_TRIAL // 2), range(settings.validation_blocks)
        self.per_epoch = settings.blocks_per_epoch
        if not isinstance(origin, Simulator):
            count = origin.trials if isinstance(origin, Capture) else len(origin.received)
            if count < 2:
                name = origin.path if isinstance(origin, Capture) else "received"
                raise DataError(
                    f"{name} holds one block. Training needs two or more, to hold one out."
                )
            training = range(count - max(1, min(settings.validation_blocks, count // 8)))
            held_out = range(training.stop, count)
            self.per_epoch *= _CAPTURE_EPOCH_FACTOR
        self.training = Batch(training, Stream.TRAINING)
        self.held_out = Batch(held_out, Stream.VALIDATION)

    def training_batches(self, epoch: int) -> list[Batch]:
        """Those of an epoch, counted from 0. Every epoch has equally many."""
        if self.is_simulated:
            trials = range(epoch * self.per_epoch, (epoch + 1) * self.per_epoch)
            return self._batches(replace(self.training, trials=trials))
        # One shuffled order, walked round and round, so that every block has its turn.
        batches = self._batches(self.training)
        generator = make_generator(self.seed, Stream.TRAINING, SPARE_TRIAL)
        order = torch.randperm(len(batches), generator=generator)
        steps = min(len(batches), math.ceil(self.per_epoch / self.settings.batch_size))
        return [batches[order[(epoch * steps + step) % len(batches)]] for step in range(steps)]

    def validation_batches(self) -> list[Batch]:
        return self._batches(self.held_out)

    def read(self, batch: Batch, like: Tensor) -> Blocks:
        """The batch on the device of ``like``."""
        origin, some = self.origin, slice(batch.trials.start, batch.trials.stop)
        if isinstance(origin, Simulator):
            return self._simulate(origin, batch, like.device)
        if isinstance(origin, Capture):
            return origin.blocks(some, like.dtype, like.device)
        return origin[some]

    @torch.no_grad()
    def shared_codebook(self, like: Tensor) -> Tensor | None:
        """``(N, U * M)``, if all the blocks are sent from one codebook."""
        codebook = self.read(replace(self.training, trials=range(2)), like).codebook
        return codebook.matrix[0] if codebook.shape[0] == 1 else None

    def _simulate(self, simulator: Simulator, batch: Batch, device: torch.device) -> Blocks:
        if simulator.device != device:  # Each of several processes has its own.
            fixed = simulator.codebook.matrix[0] if simulator.codebook else None
            simulator = self.origin = Simulator(
                simulator.scenario, codebook=fixed, device=device, dtype=simulator.dtype
            )
        if batch.snr_db is not None:
            simulator = copy.copy(simulator)
            simulator.scenario = simulator.scenario.replace(snr_db=batch.snr_db)
        if self.codebook is not None:
            simulator = copy.copy(simulator)
            simulator.codebook = MatrixCodebook(self.codebook())
        return simulator(batch.trials, self.seed, batch.stream)

    def _batches(self, blocks: Batch) -> list[Batch]:
        size = self.settings.batch_size
        if self.settings.snr_db is None:
            return blocks.split(size)
        low, high = self.settings.snr_db
        return [
            replace(one, snr_db=low + (high - low) * ((0.5 + one.trials[0] // size * _GOLDEN) % 1))
            for one in blocks.split(size)
        ]
