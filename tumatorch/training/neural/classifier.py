"""Fits a decoder's classifier to what an operator knows of the channel."""

import warnings
from collections.abc import Callable
from typing import TypeGuard, cast

import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

from tumatorch._precision import full_precision, widest
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import TumaWarning
from tumatorch.io.notes import note
from tumatorch.nn import EnergyFusion, NeuralLikelihood
from tumatorch.nn.layer import noise_by_site
from tumatorch.nn.neural import DECIBEL, NOISE_DEVIATIONS
from tumatorch.nn.prior import TABLE_USERS
from tumatorch.system import known_channel
from tumatorch.system.known_channel import Fitting, fitting_rng
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training.neural.fitting import Fitter
from tumatorch.training.neural.synthesis import (
    DecoupledUplink,
    IndependentUsers,
    Senders,
    grouped_users,
    typical_law,
)

_LEARNING_RATE = 0.015


def has_classifier(decoder: Decoder) -> TypeGuard[MultisourceDecoder]:
    """Whether its likelihood is one that :class:`ClassifierFit` trains."""
    return isinstance(decoder, MultisourceDecoder) and decoder.classifier is not None


def needs_fit(decoder: Decoder) -> bool:
    """Whether it has a classifier that no checkpoint has filled."""
    return has_classifier(decoder) and not ClassifierFit(decoder).likelihood.steps


class ClassifierFit:
    """Trains the :class:`NeuralLikelihood` of a decoder, on that decoder's device."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self.prior = cast(MultisourceDecoder, decoder), decoder.prior
        self.likelihood = cast(NeuralLikelihood, self.decoder.classifier)
        self.known = self.prior.scenario
        # A fusion of the user's own has no quantiser that the rows must pass.
        built_in = isinstance(decoder.fusion, EnergyFusion)
        self.fusion = (
            cast(EnergyFusion, decoder.fusion) if built_in else EnergyFusion(self.likelihood)
        )

    @property
    def fit_steps(self) -> int:
        """``decoder.fit_steps``. By default it grows with the sites, which make the task harder."""
        steps = self.likelihood.fit_steps
        return min(max(30 * self.known.site_count, 400), 1200) if steps is None else steps

    def fit(self, noise: Tensor | None = None, *, progress: bool = True) -> None:
        """Train the classifier, on this decoder's device, on what the scenario tells an operator.

        Args:
            noise: ``(blocks, B)``, the τ that the layers leave; by default, of simulated blocks.
            progress: Show a bar.
        """
        if not self.fit_steps:
            return
        known, rng = self.known, self.rng(Fitting.FIT)
        task = f"decoder=neural to {known_channel.described(known)}"
        note(f"Fitting {task}, in {self.fit_steps} steps.")
        bar = tqdm(total=self.fit_steps, desc=f"Fitting {task}", unit="step", disable=not progress)
        with bar, torch.device("cpu"):
            self._centre_on(self._pilot_noise() if noise is None else noise)
            senders: Senders
            if known.traffic is None:
                senders = self.independent(self.told_table())
            else:
                largest = self.prior.max_multiplicity
                senders = grouped_users(known, largest, self._table_size, rng)
            fitter = Fitter(self.fusion, senders, self.uplink(), rng)
            fitter.standardise()
            fitter.run(self.fit_steps, _LEARNING_RATE, bar.update)
        self.likelihood.steps += self.fit_steps

    def refit(
        self, table: Tensor, steps: int, rate: float, rng: Generator, on_step: Callable[[], object]
    ) -> None:
        """Go on training on other users, ``(U, S, B)``, who become the layers' atoms too."""
        some = rng.permutation(table.shape[1])[:TABLE_USERS]
        self.prior.user_gains = table[:, some].clamp(min=0).to(self.decoder.anchor)
        self.decoder.renew_atoms()
        Fitter(self.fusion, self.independent(table), self.uplink(), rng).run(steps, rate, on_step)
        self.likelihood.steps += steps

    def told_table(self) -> Tensor:
        """``(U, S, B)``, the gains of single users by what the decoder is told."""
        return known_channel.lone_users(
            self.known, self.prior.margin, self._table_size, self.rng(Fitting.TABLE)
        )

    def independent(self, table: Tensor) -> IndependentUsers:
        return IndependentUsers(table, typical_law(self.known, self.prior.max_multiplicity))

    def uplink(self) -> DecoupledUplink:
        """The channel from users to rows that it trains on."""
        fading = known_channel.fading_samples(
            self.known, self.prior.margin, self.rng(Fitting.FADING)
        )
        return DecoupledUplink(
            self.likelihood.noise.float(),
            self.likelihood.noise_deviations.float(),
            self.known.antennas,
            None if fading is None else fading.to(self.decoder.anchor.device),
            self.prior.tiling,
        )

    def rng(self, purpose: int) -> Generator:
        return fitting_rng(self.prior.seed, purpose)

    @property
    def _table_size(self) -> int:
        """Enough that no user is seen often, within some 64 MB."""
        room = 2**24 // (self.known.zone_count * self.known.site_count)
        return max(min(24 * self.fit_steps, room), TABLE_USERS)

    @torch.no_grad()
    def _pilot_noise(self) -> Tensor:
        """τ lies above the noise by what the layers leave, which only running them tells."""
        scenario, rng = self.known, self.rng(Fitting.PILOTS)
        size = scenario.blocklength * scenario.zone_count * scenario.messages
        simulator = Simulator(
            known_channel.imagined(self.known, rng),
            device=self.decoder.anchor.device,
            dtype=self.decoder.anchor.dtype,
        )
        blocks = simulator(range(min(max(2**21 // size, 3), 16)), self.prior.seed, Stream.PILOTS)
        with warnings.catch_warnings(), full_precision(self.decoder.anchor.device):
            warnings.simplefilter("ignore", TumaWarning)  # These are not the user's blocks.
            return noise_by_site(self.decoder.observe(blocks.received, blocks.codebook).noise)

    def _centre_on(self, noise: Tensor) -> None:
        """Rounded to a tenth of a decibel, so that a kernel's last bits seldom move the fit."""
        logs = noise.detach().to(widest(noise.device)).log().nan_to_num(0)
        centre = logs.quantile(0.5, 0)
        common = (logs - centre).mean(1, keepdim=True)
        seen = torch.stack([part.square().mean() for part in (common, logs - centre - common)])
        deviations = (seen + seen.new_tensor(NOISE_DEVIATIONS).square()).sqrt()
        step = DECIBEL / 10
        self.likelihood.noise.copy_((step * (centre / step).round()).exp())
        self.likelihood.noise_deviations.copy_(step * (deviations / step).round())
