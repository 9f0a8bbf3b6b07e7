"""A decoder's loss and TV on a batch, by one of the two routes."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.system.streams import Stream
from tumatorch.training.blocks import Batch, BlockSource
from tumatorch.training.losses import Evidence, judged

_CACHE_BYTES = 2**30


@dataclass
class Objective:
    """What gradient steps minimise: ``tt.loss`` through the layers, or the user's own."""

    decoder: Decoder
    source: BlockSource

    def loss(self, batch: Batch) -> Tensor:
        """The mean over the batch."""
        own = self.source.settings.own_loss
        decoder, blocks = self._read(batch)
        value = own(decoder, blocks) if own else judged(decoder, blocks)[0]
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            raise ConfigError("trainer.loss must return one real number, as a tensor. Take a mean.")
        return value.reshape(())

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor | None, Tensor]:
        """The mean loss, the true multiplicities if they are known, and the decided ones."""
        decoder, blocks = self._read(batch)
        if self.source.settings.own_loss:
            decided = decoder(blocks.received, blocks.codebook)
            return self.loss(batch), blocks.multiplicities, decided.multiplicities
        value, verdict = judged(decoder, blocks)
        return value, blocks.multiplicities, verdict.multiplicities

    def _read(self, batch: Batch) -> tuple[Any, Any]:
        """The decoder, told the batch's SNR as an operator would tell it, and the blocks."""
        decoder = self.decoder
        if batch.snr_db is not None:
            decoder = decoder.told(decoder.scenario.replace(snr_db=batch.snr_db))
        return decoder, self.source.read(batch, decoder.anchor)


@dataclass
class PriorAlone(Objective):
    """``tt.loss(through_layers=False)``, with the evidence kept for the blocks that recur."""

    decoder: MultisourceDecoder
    _cache: dict[Batch, Evidence] = field(default_factory=dict)

    def loss(self, batch: Batch) -> Tensor:
        return self._evidence(batch).loss(self.decoder)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor | None, Tensor]:
        evidence = self._evidence(batch)
        verdict = self.decoder.conclude(evidence.observation)
        return evidence.loss(self.decoder), evidence.truth, verdict.multiplicities

    @torch.no_grad()
    def _evidence(self, batch: Batch) -> Evidence:
        if batch in self._cache:
            return self._cache[batch].to(self.decoder.anchor.device)  # Each process has its own.
        evidence = Evidence.of(*self._read(batch), self.source.supervised)
        recurs = batch.stream == Stream.VALIDATION or not self.source.is_simulated
        if recurs and (len(self._cache) + 1) * evidence.observation.energies.nbytes < _CACHE_BYTES:
            self._cache[batch] = evidence
        return evidence
