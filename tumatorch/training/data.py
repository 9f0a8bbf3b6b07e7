"""Blocks to train on, from the simulator or a capture."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import DataError
from tumatorch.io.captures import Capture
from tumatorch.nn.likelihoods import Observation
from tumatorch.system.codebooks import Codebook
from tumatorch.system.metrics import tv_of
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream, make_generator
from tumatorch.training.config import TrainerConfig
from tumatorch.training.losses import decoupled_loss

_CACHE_BYTES = 2**30
# A prior's loss needs τ only roughly, so the layers that feed it stop early.
_OBSERVING_TOLERANCE = 0.05
# Passing over a capture's cached blocks is this many times cheaper than simulating fresh ones.
_CAPTURE_EPOCH_FACTOR = 2


@dataclass(frozen=True)
class Batch:
    """Some blocks: their signals if the layers are trained, else what the layers made of them.

    Attributes:
        baseline_loss: The untrained decoder's loss on the observations.
        baseline_tv: Its TV summed over the blocks, in validation with truth.
        filler: A repeat that only keeps the processes in step, and counts in no metric or gradient.
    """

    size: int
    truth: Tensor | None
    signals: tuple[Tensor, Codebook] | None
    observations: list[Observation]
    baseline_loss: float
    baseline_tv: float
    filler: bool = False


class BlockData(lightning.LightningDataModule):
    """Fresh simulated blocks in every epoch, or a capture whose last blocks are held out.

    Simulated blocks come from streams of their own, which ``evaluate`` never draws from.
    """

    def __init__(
        self,
        source: Simulator | Capture,
        baseline: MultisourceDecoder,
        settings: TrainerConfig,
        seed: int,
        *,
        supervised: bool,
    ) -> None:
        super().__init__()
        self.source, self.settings, self.seed = source, settings, seed
        self.baseline = copy.deepcopy(baseline).requires_grad_(False).eval()
        self.supervised, self.through_layers = supervised, False
        self._cache: dict[tuple[range, Stream], Batch] = {}
        self._cached_bytes = 0
        self.validation = range(settings.validation_blocks)
        if isinstance(source, Capture):
            if source.trials < 2:
                raise DataError(
                    f"{source.path} holds one block. Training needs two or more, to hold one out."
                )
            held_out = max(1, min(settings.validation_blocks, source.trials // 8))
            self.validation = range(source.trials - held_out, source.trials)

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        self.baseline.to(device)
        if not self.through_layers:
            self.baseline.network.tolerance = _OBSERVING_TOLERANCE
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
            return self._loader(
                self._split(range(epoch * count, (epoch + 1) * count)), Stream.TRAINING
            )
        # One shuffled order, walked round and round, so that every block has its turn.
        batches = self._split(range(self.validation.start))
        order = torch.randperm(
            len(batches), generator=make_generator(self.seed, Stream.TRAINING, 2**32)
        )
        steps = min(len(batches), -(-_CAPTURE_EPOCH_FACTOR * count // self.settings.batch_size))
        turns = (order[(epoch * steps + step) % len(batches)] for step in range(steps))
        return self._loader([batches[turn] for turn in turns], Stream.TRAINING)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._split(self.validation), Stream.VALIDATION)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch  # It was made there.

    def blocks(
        self, trials: range, stream: Stream
    ) -> tuple[tuple[Tensor, Codebook], Tensor | None]:
        """The signals of some trials, and their truth if there is any."""
        if isinstance(self.source, Simulator):
            blocks = self.source(trials, self.seed, stream)
            return (blocks.received, blocks.codebook), blocks.multiplicities
        anchor, some = self.baseline.anchor, slice(trials.start, trials.stop)
        truth = self.source.truth(some)
        return self.source.signals(
            some, anchor.dtype, anchor.device
        ), None if truth is None else truth.to(anchor.device)

    def _split(self, trials: range) -> list[range]:
        size = self.settings.batch_size
        return [trials[start : start + size] for start in range(0, len(trials), size)]

    def _loader(self, batches: Sequence[range], stream: Stream) -> DataLoader[Batch]:
        def make(index: int) -> Batch:
            batch = self._batch(batches[index % len(batches)], stream)
            return replace(batch, filler=index >= len(batches))

        assert self.trainer is not None
        processes = self.trainer.world_size
        dataset = _OnDemand(len(batches) + -len(batches) % processes, make)
        share: DistributedSampler[int] = DistributedSampler(
            dataset, processes, self.trainer.global_rank, shuffle=False
        )
        # With a generator of its own, the loader leaves torch's global one alone.
        return DataLoader(
            dataset,
            None,
            sampler=share,
            collate_fn=lambda batch: batch,
            generator=torch.Generator(),
        )

    @torch.no_grad()
    def _batch(self, trials: range, stream: Stream) -> Batch:
        if (trials, stream) in self._cache:
            return self._cache[trials, stream]
        signals, truth = self.blocks(trials, stream)
        validating = stream == Stream.VALIDATION
        observations, loss, tv = [], 0.0, 0.0
        if validating or not self.through_layers:
            observations = [self.baseline.observe(*signals)]
        for observation, part in with_truth(observations, truth):
            if not self.through_layers:
                loss += float(
                    decoupled_loss(self.baseline, observation, part if self.supervised else None)
                )
            if validating and part is not None:
                tv += float(tv_of(part, self.baseline.conclude(observation).multiplicities).sum())
        if self.through_layers:
            batch = Batch(len(trials), truth, signals, [], loss, tv)
            size = (
                signals[0].nbytes + signals[0].element_size() * torch.Size(signals[1].shape).numel()
            )
        else:
            batch = Batch(len(trials), truth, None, observations, loss, tv)
            size = sum(observation.energies.nbytes for observation in observations)
        recurs = validating or (isinstance(self.source, Capture) and not self.through_layers)
        if recurs and self._cached_bytes + size < _CACHE_BYTES:
            self._cache[trials, stream], self._cached_bytes = batch, self._cached_bytes + size
        return batch


def with_truth(
    observations: Sequence[Observation], truth: Tensor | None
) -> list[tuple[Observation, Tensor | None]]:
    """Each observation with its trials' share of ``truth``."""
    sizes = [len(observation.noise) for observation in observations]
    parts = [None] * len(sizes) if truth is None or not sizes else truth.split(sizes)
    return list(zip(observations, parts, strict=True))


class _OnDemand(Dataset[Batch]):
    def __init__(self, length: int, make: Callable[[int], Batch]) -> None:
        self.length, self.make = length, make

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.make(index)
