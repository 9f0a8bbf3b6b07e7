"""A decoder's loss and TV on a batch, through the layers or past them."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.hints import Hints
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.nn.recurrent import remember
from tumatorch.system.streams import Stream
from tumatorch.training.blocks import Batch, BlockSource
from tumatorch.training.losses import Evidence, judged, surprise

_CACHE_BYTES = 2**30
# A recurrent prior is trained on so many blocks in a row. At a chance of 0.95 that a message stays,
# most messages have changed by then.
_HISTORY = 20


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


@dataclass
class Recurrence(Objective):
    """Trains the recurrent prior alone, on likelihoods that are worked out once for each block.

    A step takes the blocks that lead up to its batch too, and learns from them all.
    """

    decoder: MultisourceDecoder
    _cache: dict[Batch, tuple[Tensor, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.source.training.trials) < 2:
            raise ConfigError(
                "A recurrent prior learns from two blocks in a row, and one more is held out. "
                "Give it at least three."
            )

    def loss(self, batch: Batch) -> Tensor:
        # Nothing is remembered at a run's first block, so alone it has a gradient of zero.
        assert self.decoder.recurrent is not None
        weights = sum(parameter.sum() for parameter in self.decoder.recurrent.parameters())
        return self._judged(batch, 0)[0] + 0 * weights

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor | None, Tensor]:
        value, scores, log_prior, truth = self._judged(batch, -len(batch.trials))
        return value, truth, self.decoder.decision(scores, log_prior).multiplicities

    def _judged(self, batch: Batch, first: int) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The loss of the blocks from ``first`` on, and their likelihoods, priors and truth."""
        start, stop = batch.trials.start, batch.trials.stop
        start -= min(_HISTORY, start % self.decoder.scenario.run_length)
        # One run has one SNR, the scenario's.
        blocks = Batch(range(start, stop), batch.stream).split(1)
        parts = zip(*map(self._scored, blocks), strict=True)
        scores, plain, *truths = (torch.cat(part).to(self.decoder.anchor.device) for part in parts)
        assert self.decoder.recurrent is not None
        log_prior = remember(self.decoder.recurrent, scores, plain, None)[0][first:]
        scores, truth = scores[first:], truths[0][first:] if truths else None
        taught = truth if self.source.supervised else None
        value = surprise(scores + log_prior, taught) - surprise(scores + plain[first:], taught)
        return value, scores, log_prior, truth

    @torch.no_grad()
    def _scored(self, block: Batch) -> tuple[Tensor, ...]:
        if block not in self._cache:
            decoder, blocks = self._read(block)
            atoms, seen = decoder.prior(), decoder.observe(blocks.received, blocks.codebook)
            scores = decoder.log_likelihood(seen, atoms).log_softmax(-1).nan_to_num(0)
            plain = decoder.log_prior_for(scores, atoms, Hints()).expand_as(scores)
            truth = () if blocks.multiplicities is None else (blocks.multiplicities,)
            if len(self._cache) > max(_CACHE_BYTES // (2 * scores.nbytes), 2 * _HISTORY):
                del self._cache[next(iter(self._cache))]
            self._cache[block] = scores, plain, *truth
        return self._cache[block]
