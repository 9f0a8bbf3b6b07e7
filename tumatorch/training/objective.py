"""A decoder's loss and TV on a batch, by one of the two routes."""

import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.io.captures import Capture
from tumatorch.system.metrics import tv_of
from tumatorch.system.streams import Stream
from tumatorch.training.data import Batch, BlockData
from tumatorch.training.losses import Evidence, judged

_CACHE_BYTES = 2**30


class Objective(ABC):
    """What both routes share.

    Attributes:
        baseline: The decoder as it was before training.
    """

    def __init__(self, decoder: Decoder, data: BlockData) -> None:
        self.decoder, self.data = decoder, data
        self.baseline = copy.deepcopy(decoder).requires_grad_(False).eval()
        self._baseline_tvs: dict[Batch, float] = {}

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor:
        """The mean over the batch."""

    @abstractmethod
    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        """The mean loss, and the mean TV if the truth is known."""

    def baseline_tv(self, batch: Batch) -> float:
        if batch not in self._baseline_tvs:
            self.baseline.to(self.decoder.anchor.device)
            self._baseline_tvs[batch] = cast(float, self._tv(self.baseline, batch))
        return self._baseline_tvs[batch]

    @abstractmethod
    def _tv(self, decoder: Decoder, batch: Batch) -> float | None: ...

    @contextlib.contextmanager
    def _blocks(
        self, decoder: Decoder, batch: Batch, codebook: Tensor | None = None
    ) -> Iterator[Any]:
        """The batch's blocks, while ``decoder`` is told their SNR as an operator would tell it."""
        nominal = decoder.scenario
        if batch.snr_db is not None:
            decoder.scenario = nominal.replace(snr_db=batch.snr_db)
        try:
            yield self.data.blocks(batch, decoder.anchor, codebook)
        finally:
            decoder.scenario = nominal


class ThroughLayers(Objective):
    """``tt.loss``, or the user's own, on blocks sent from ``codebook`` if that is learned."""

    def __init__(self, decoder: Decoder, data: BlockData, codebook: nn.Module | None) -> None:
        super().__init__(decoder, data)
        self.codebook, self.own = codebook, data.settings.own_loss

    def loss(self, batch: Batch) -> Tensor:
        with self._blocks(self.decoder, batch, self._sent()) as blocks:
            return self._own_loss(blocks) if self.own else judged(self.decoder, blocks)[0]

    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        if self.own:
            return self.loss(batch), self._tv(self.decoder, batch, self._sent())
        with self._blocks(self.decoder, batch, self._sent()) as blocks:
            value, verdict = judged(self.decoder, blocks)
        return value, _mean_tv(blocks.multiplicities, verdict.multiplicities)

    def _tv(self, decoder: Decoder, batch: Batch, codebook: Tensor | None = None) -> float | None:
        with self._blocks(decoder, batch, codebook) as blocks:
            estimate = decoder(blocks.received, blocks.codebook)
        return _mean_tv(blocks.multiplicities, estimate.multiplicities)

    def _sent(self) -> Tensor | None:
        return None if self.codebook is None else cast(Tensor, self.codebook())

    def _own_loss(self, blocks: Any) -> Tensor:
        assert self.own is not None
        value = self.own(self.decoder, blocks)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            raise ConfigError("trainer.loss must return one real number, as a tensor. Take a mean.")
        return value.reshape(())


class PriorAlone(Objective):
    """``tt.loss(through_layers=False)``, with the evidence kept for the blocks that recur."""

    decoder: MultisourceDecoder

    def __init__(self, decoder: Decoder, data: BlockData, *, supervised: bool) -> None:
        super().__init__(decoder, data)
        self.supervised = supervised
        self._cache: dict[Batch, tuple[Evidence, Tensor | None]] = {}
        self._cached_bytes = 0

    def loss(self, batch: Batch) -> Tensor:
        return self._evidence(batch)[0].loss(self.decoder)

    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        return self.loss(batch), self._tv(self.decoder, batch)

    def _tv(self, decoder: Decoder, batch: Batch) -> float | None:
        evidence, truth = self._evidence(batch)
        verdict = cast(MultisourceDecoder, decoder).conclude(evidence.observation)
        return _mean_tv(truth, verdict.multiplicities)

    @torch.no_grad()
    def _evidence(self, batch: Batch) -> tuple[Evidence, Tensor | None]:
        batch = replace(batch, filler=False)
        if batch in self._cache:
            evidence, truth = self._cache[batch]
            device = self.decoder.anchor.device  # Each process has its own.
            return evidence.to(device), None if truth is None else truth.to(device)
        with self._blocks(self.decoder, batch) as blocks:
            truth = blocks.multiplicities
            taught = truth if self.supervised else None
            evidence = Evidence.of(self.decoder, blocks.received, blocks.codebook, taught)
        size = evidence.observation.energies.nbytes
        recurs = batch.stream == Stream.VALIDATION or isinstance(self.data.source, Capture)
        if recurs and self._cached_bytes + size < _CACHE_BYTES:
            self._cache[batch], self._cached_bytes = (evidence, truth), self._cached_bytes + size
        return evidence, truth


def _mean_tv(truth: Tensor | None, decided: Tensor) -> float | None:
    return None if truth is None else float(tv_of(truth, decided).double().mean())
