"""A decoder's loss and TV on a batch, by one of the two routes."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.nn import LearnedCodebook
from tumatorch.system.metrics import tv_of
from tumatorch.system.streams import Stream
from tumatorch.training.blocks import Batch, BlockSource
from tumatorch.training.losses import Evidence, judged

_CACHE_BYTES = 2**30


class Objective(ABC):
    """What gradient steps minimise, on blocks sent from ``codebook`` if that is learned."""

    def __init__(
        self, decoder: Decoder, source: BlockSource, codebook: LearnedCodebook | None = None
    ) -> None:
        self.decoder, self.source, self.codebook = decoder, source, codebook

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor:
        """The mean over the batch."""

    @abstractmethod
    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        """The mean loss, and the mean TV if the truth is known."""

    @torch.no_grad()
    def shared_codebook(self) -> Tensor | None:
        """``(N, U * M)``, if all the blocks are sent from one codebook."""
        if self.codebook is not None:
            learned: Tensor = self.codebook()
            return learned
        two = replace(self.source.training, trials=range(2))
        codebook = self.source.read(two, self.decoder.anchor).codebook
        return codebook.matrix[0] if codebook.shape[0] == 1 else None

    @contextlib.contextmanager
    def _blocks(self, batch: Batch) -> Iterator[Any]:
        """The batch's blocks, while the decoder is told their SNR as an operator would tell it."""
        decoder, nominal = self.decoder, self.decoder.scenario
        if batch.snr_db is not None:
            decoder.scenario = nominal.replace(snr_db=batch.snr_db)
        try:
            codebook = None if self.codebook is None else self.codebook()
            yield self.source.read(batch, decoder.anchor, codebook)
        finally:
            decoder.scenario = nominal


class ThroughLayers(Objective):
    """``tt.loss``, or the user's own."""

    def loss(self, batch: Batch) -> Tensor:
        own = self.source.settings.own_loss
        with self._blocks(batch) as blocks:
            value = own(self.decoder, blocks) if own else judged(self.decoder, blocks)[0]
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            raise ConfigError("trainer.loss must return one real number, as a tensor. Take a mean.")
        return value.reshape(())

    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        with self._blocks(batch) as blocks:
            if self.source.settings.own_loss:
                counts = self.decoder(blocks.received, blocks.codebook).multiplicities
                return self.loss(batch), _mean_tv(blocks.multiplicities, counts)
            value, decided = judged(self.decoder, blocks)
        return value, _mean_tv(blocks.multiplicities, decided.multiplicities)


class PriorAlone(Objective):
    """``tt.loss(through_layers=False)``, with the evidence kept for the blocks that recur."""

    decoder: MultisourceDecoder

    def __init__(
        self,
        decoder: Decoder,
        source: BlockSource,
        codebook: LearnedCodebook | None = None,
        *,
        supervised: bool,
    ) -> None:
        super().__init__(decoder, source, codebook)
        self.supervised = supervised
        self._cache: dict[Batch, tuple[Evidence, Tensor | None]] = {}

    def loss(self, batch: Batch) -> Tensor:
        return self._evidence(batch)[0].loss(self.decoder)

    def validate(self, batch: Batch) -> tuple[Tensor, float | None]:
        evidence, truth = self._evidence(batch)
        verdict = self.decoder.conclude(evidence.observation)
        return evidence.loss(self.decoder), _mean_tv(truth, verdict.multiplicities)

    @torch.no_grad()
    def _evidence(self, batch: Batch) -> tuple[Evidence, Tensor | None]:
        if batch in self._cache:
            evidence, truth = self._cache[batch]
            device = self.decoder.anchor.device  # Each process has its own.
            return evidence.to(device), None if truth is None else truth.to(device)
        with self._blocks(batch) as blocks:
            truth = blocks.multiplicities
            taught = truth if self.supervised else None
            evidence = Evidence.of(self.decoder, blocks.received, blocks.codebook, taught)
        recurs = batch.stream == Stream.VALIDATION or not self.source.is_simulated
        if recurs and (len(self._cache) + 1) * evidence.observation.energies.nbytes < _CACHE_BYTES:
            self._cache[batch] = evidence, truth
        return evidence, truth


def _mean_tv(truth: Tensor | None, decided: Tensor) -> float | None:
    return None if truth is None else float(tv_of(truth, decided).double().mean())
