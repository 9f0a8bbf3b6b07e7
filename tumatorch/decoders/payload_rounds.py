"""Decodes the words of one block in rounds: find pilots, detect and decode them, and cancel."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from tumatorch._records import Record, joined
from tumatorch._tensors import squared_norm
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.multiplicity import activity
from tumatorch.nn.words import ChannelFit
from tumatorch.system.payloads import PayloadCode

# A pilot is tried if its chance of being active is above about a twentieth.
_LEAST_LOG_ODDS = -3.0
# Channels and symbols are estimated in turn so many times a round.
_ITERATIONS = 4
# Rounds end once one decodes nothing new, or after so many.
_MOST_ROUNDS = 12
# A word is tried if its log-ratios hold at least this share of the information that it needs.
_LEAST_INFORMATION = 0.8
# In nats, what a word must gain over coin tosses beyond its own bits. By Markov's inequality, noise
# gives some word that much once in 400 tries, and that word must also pass the CRC.
_MARGIN = 6.0


@dataclass(frozen=True, eq=False)
class Words(Record):
    """``L`` words, along the first axis.

    Attributes:
        pilots: ``(L,)``, each one's column among the pilots of all zones.
        symbols: ``(L, N)``, their means.
        gains: ``(L, B)``, the prior variances of their channels.
        coded: ``(L, bits)``, what their channel code held, once they are decoded.
    """

    pilots: Tensor
    symbols: Tensor
    gains: Tensor
    coded: Tensor

    def select(self, chosen: Tensor) -> "Words":
        return self.map(lambda values: values[chosen])


@dataclass(frozen=True)
class Rounds:
    """The work on one block, in units of a word's amplitude.

    Attributes:
        received: ``(N, F)``.
        noise: ``(B,)``, the receiver's.
        find: Decodes a signal ``(pilot_symbols, F)`` of pilots alone.
    """

    received: Tensor
    noise: Tensor
    code: PayloadCode
    find: Callable[[Tensor], Estimate]
    estimator: nn.Module
    detector: nn.Module

    def run(self) -> tuple[Words, ChannelFit, Estimate]:
        """The decoded words, a fit whose first channels are theirs, and the undecoded pilots."""
        length = self.code.sizes.pilot_symbols
        heard = self.find(self.received[:length])
        known = (live := self._words_of(heard)).select(torch.arange(0))
        for _ in range(_MOST_ROUNDS):
            signal = self._cancelled(known, live)[0] if len(known.pilots) else self.received
            live, log_ratios = self._detected(signal, live)
            new, is_left = self._decoded(live, log_ratios, known)
            known, live = joined([known, new]), live.select(is_left)
            signal, fit = self._cancelled(known, live)
            if not len(new.pilots):
                break
            live = self._words_of(heard := self.find(signal[:length]))
        return known, fit, heard

    def _words_of(self, heard: Estimate) -> Words:
        """The likeliest pilots, as words whose other symbols are unknown."""
        code, odds = self.code, activity(heard.log_posterior).flatten().nan_to_num(-math.inf)
        likeliest = odds.topk(min(len(odds), 2 * code.sizes.pilot_symbols)).indices
        pilots, antennas = (
            likeliest[odds[likeliest] > _LEAST_LOG_ODDS],
            self.received.shape[1] // len(self.noise),
        )
        means, seen = (
            squared_norm(rows.flatten(0, 2)[pilots].unflatten(1, (-1, antennas))) / antennas
            for rows in (heard.channels, heard.effective)
        )
        # The layers shrink an active row by g / (g + τ), which gives its channel's mean power.
        shrink = ((means / seen).sqrt().nan_to_num(0) / odds[pilots, None].sigmoid()).clamp(max=1)
        noise = heard.noise[0, -1].minimum(seen + self.noise) / code.pilot_amplitude**2
        gains = (shrink * (shrink * seen + noise)).nan_to_num(0).maximum(self.noise / 100)
        symbols = pad(code.pilot_words(pilots).T, (0, code.shape[1] - code.sizes.pilot_symbols))
        coded = pilots.new_zeros(len(pilots), code.sizes.coded_bits, dtype=torch.uint8)
        return Words(pilots, symbols, gains, coded)

    def _fit(self, signal: Tensor, words: Words, noise: Tensor) -> ChannelFit:
        arguments = (
            words.symbols.T,
            words.gains,
            noise.maximum(self.noise),
            self.code.sizes.pilot_symbols,
        )
        fit: ChannelFit = self.estimator(signal, *arguments)
        return fit.replace(noise=fit.noise.maximum(self.noise))

    def _first_noise(self, words: Words) -> Tensor:
        """Symbols that are in doubt are noise to the others."""
        doubt = (1 - squared_norm(words.symbols)).clamp(min=0) @ words.gains
        return torch.stack(
            [self.noise, self.noise + doubt / (self.code.shape[1] - self.code.sizes.pilot_symbols)]
        )

    def _cancelled(self, known: Words, live: Words) -> tuple[Tensor, ChannelFit]:
        """The signal without the known words, whose channels are fitted beside the others'."""
        both = joined([known, live])
        fit = self._fit(self.received, both, self._first_noise(both))
        return self.received - known.symbols.T @ fit.channels[: len(known.pilots)], fit

    def _detected(self, signal: Tensor, live: Words) -> tuple[Words, Tensor]:
        """The words with soft symbols, and their coded bits' log-ratios ``(L, length)``."""
        code, noise, length = self.code, self._first_noise(live), self.code.sizes.pilot_symbols
        order, factors = code.pattern(live.pilots)
        totals = factors.new_zeros(code.sizes.code_length // 2, len(live.pilots))
        for _ in range(_ITERATIONS if len(live.pilots) else 0):
            fit, means = self._fit(signal, live, noise), live.symbols[:, length:].T
            variances = (1 / code.shape[1] - squared_norm(means.T) / len(means)).clamp(min=0)
            each = 4 * factors.conj() * self.detector(fit, means, variances, live.gains, self.noise)
            totals = torch.zeros_like(totals).scatter_add(0, order, each)
            # A symbol's mean comes from its other repeats, so that its own noise is not fed back.
            others = torch.view_as_real(totals.gather(0, order) - each)
            means = factors * torch.view_as_complex((others / 2).tanh())
            live, noise = (
                live.replace(symbols=torch.cat([live.symbols[:, :length], means.T], 1)),
                fit.noise,
            )
        return live, torch.view_as_real(totals.T).flatten(1).nan_to_num(0)

    def _decoded(self, live: Words, log_ratios: Tensor, known: Words) -> tuple[Words, Tensor]:
        """The new words that pass the code's check and agree with the signal, and who is left."""
        code, needed = self.code, self.code.sizes.coded_bits * math.log(2)

        def gain(agreement: Tensor) -> Tensor:
            """In nats over coin tosses, of bits that have these log-ratios in their favour."""
            return math.log(2) - softplus(-agreement)

        sure = log_ratios.sigmoid()
        information = (sure * gain(log_ratios) + (1 - sure) * gain(-log_ratios)).sum(-1)
        tried = (information > _LEAST_INFORMATION * needed).nonzero()[:, 0]
        is_left = torch.ones_like(live.pilots, dtype=torch.bool)
        if not len(tried):
            return live.select(tried), is_left
        coded, passes = code.channel_code.decode(log_ratios[tried])
        signs = 1 - 2 * code.channel_code.encode(coded := coded.byte()).to(log_ratios)
        # Where two words share a pilot the log-ratios are too sure, so smaller ones are tried too.
        fits = [gain(share * signs * log_ratios[tried]).sum(-1) for share in (1, 1 / 4, 1 / 16)]
        is_same = (live.pilots[tried, None] == known.pilots) & (coded[:, None] == known.coded).all(
            -1
        )
        passes = passes & (torch.stack(fits).amax(0) > needed + _MARGIN) & ~is_same.any(-1)
        new, is_left[tried[passes]] = live.select(tried[passes]), False
        return new.replace(
            symbols=code.words(new.pilots, coded[passes]).T, coded=coded[passes]
        ), is_left
