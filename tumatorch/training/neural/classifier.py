"""Fits a decoder's classifier to what an operator knows of the channel."""

from typing import TypeGuard, cast

import torch
from numpy.random import Generator
from torch import Tensor

from tumatorch._precision import full_precision, widest
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.io.notes import note
from tumatorch.nn import EnergyFusion, NeuralLikelihood, Observation
from tumatorch.nn.findings import left_to_the_run
from tumatorch.nn.layer import noise_by_site
from tumatorch.nn.neural import DECIBEL, NOISE_DEVIATIONS
from tumatorch.nn.prior import TABLE_USERS
from tumatorch.system import known_channel
from tumatorch.system.known_channel import Fitting, fitting_rng
from tumatorch.system.streams import Stream
from tumatorch.training.neural import synthesis
from tumatorch.training.neural.synthesis import DecoupledUplink, IndependentUsers, Senders


def has_classifier(decoder: Decoder) -> TypeGuard[MultisourceDecoder]:
    """Whether its likelihood is one that :class:`ClassifierFit` trains."""
    return isinstance(decoder, MultisourceDecoder) and decoder.classifier is not None


def needs_fit(decoder: Decoder) -> bool:
    """Whether it has a classifier that no checkpoint has filled."""
    return has_classifier(decoder) and not ClassifierFit(decoder).likelihood.steps


class ClassifierFit:
    """Trains the :class:`NeuralLikelihood` of a decoder on synthesised rows, on its device."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self.prior = cast(MultisourceDecoder, decoder), decoder.prior
        self.likelihood = cast(NeuralLikelihood, self.decoder.classifier)
        self.known, self.reach = self.prior.scenario, self.prior.in_reach
        self.swamped: Tensor | None = None

    @property
    def fit_steps(self) -> int:
        """``decoder.fit_steps``. By default it grows with the sites, which make the task harder."""
        steps = self.likelihood.fit_steps
        return min(max(30 * self.likelihood.sites, 400), 1200) if steps is None else steps

    def fit(self, noise: Tensor | None = None, *, progress: bool = True) -> None:
        """Train the classifier, on this decoder's device, on what the scenario tells an operator.

        Args:
            noise: ``(blocks, B)``, the τ that the layers leave; by default, of simulated blocks.
            progress: Show a bar.
        """
        if not self.fit_steps:
            return
        # Lightning takes seconds to load, which a decoder with no classifier should not pay.
        from tumatorch.training import loop
        from tumatorch.training.neural.descent import Descent

        note(f"Fitting {self.task}, in {self.fit_steps} steps.")
        with torch.device("cpu"), torch.inference_mode(False):
            self._centre_on(self._pilot_noise() if noise is None else noise)
            if not self.decoder.anchor.is_meta:
                loop.run(Descent(self, progress=progress), logger=False, enable_checkpointing=False)

    @property
    def task(self) -> str:
        """What is fitted to what, for a message."""
        return f"decoder=neural to {known_channel.described(self.known)}"

    def told_senders(self, rng: Generator) -> Senders:
        """Who may share a codeword, by what the decoder is told."""
        if self.known.traffic is None:
            return self.independent(self.told_table())
        largest = self.prior.max_multiplicity
        groups = synthesis.grouped_users(self.known, largest, self._table_size, rng, self.reach)
        groups.gains = self.prior.map_error.scattered(groups.gains, rng)
        return groups

    def told_table(self) -> Tensor:
        """``(U, S, B)``, the gains of single users by what the decoder is told."""
        rng = self.rng(Fitting.TABLE)
        users = known_channel.lone_users(
            self.known, self.prior.margin, self._table_size, rng, self.reach
        )
        return self.prior.map_error.scattered(users, rng)

    def uplink(self) -> DecoupledUplink:
        """The channel from users to rows that it trains on."""
        rng = self.rng(Fitting.FADING)
        fading = known_channel.fading_samples(self.known, self.prior.margin, rng)
        if self.reach and fading is not None:
            fading = self.reach.take(fading.flatten(-2)).unflatten(-1, (-1, fading.shape[-1]))
        return DecoupledUplink(
            self.likelihood.noise.float(),
            self.likelihood.noise_deviations.float(),
            self.known.antennas,
            None if fading is None else fading.to(self.decoder.anchor.device),
            self.prior.tiling,
            self.swamped,
        )

    def allow_for_swamping(self, noise: Tensor) -> Tensor:
        """The swamping of these τ ``(blocks, B)``. If there is any, training rows get it too."""
        factors = synthesis.swamping(noise)
        # Users who stray from a map swamp too seldom for a few blocks to be sure to show it.
        expected = self.prior.map_error or (not factors.is_meta and (factors > 1).any())
        self.swamped = factors.float() if expected else None
        return factors

    def rng(self, purpose: int) -> Generator:
        return fitting_rng(self.prior.seed, purpose)

    def independent(self, table: Tensor) -> IndependentUsers:
        law = synthesis.typical_law(self.known, self.prior.max_multiplicity)
        return IndependentUsers(table, law)

    def rows(
        self, senders: Senders, uplink: DecoupledUplink, rng: Generator, count: int
    ) -> tuple[Tensor, Tensor]:
        """Features ``(U, count, 2B + 1)`` and multiplicities ``(U, count)``."""
        senders.gains = senders.gains.to(uplink.noise.device)
        energies, noise, multiplicities = uplink(senders, rng, count)
        # A fusion of the user's own has no quantiser that the rows must pass.
        if isinstance(fusion := self.decoder.fusion, EnergyFusion):
            # Each row has its own τ, so to the quantiser it is a trial.
            sent = Observation(energies.transpose(0, 1)[:, :, None], noise)
            energies = fusion.delivered(sent).energies[:, :, 0].transpose(0, 1)
        return self.likelihood.features(energies, noise), multiplicities

    @property
    def _table_size(self) -> int:
        """Enough that no user is seen often, within some 64 MB."""
        room = 2**24 // (self.known.zone_count * self.likelihood.sites)
        return max(min(24 * self.fit_steps, room), TABLE_USERS)

    @torch.no_grad()
    def _pilot_noise(self) -> Tensor:
        """τ lies above the noise by what the layers leave, which only running them tells."""
        scenario, rng = self.known, self.rng(Fitting.PILOTS)
        size = scenario.blocklength * scenario.zone_count * scenario.messages
        anchor = self.decoder.anchor
        simulator = known_channel.ImaginedUplink(scenario, self.prior.map_error, rng, anchor)
        blocks = simulator(range(min(max(2**21 // size, 3), 16)), self.prior.seed, Stream.PILOTS)
        with full_precision(anchor.device), left_to_the_run():  # These are not the user's blocks.
            noise = self.decoder.observe(blocks.received, blocks.codebook).noise
        # Under a reach each zone has its own τ, and the classifier must know their range.
        return noise_by_site(noise.flatten(0, 1) if self.reach else noise)

    def _centre_on(self, noise: Tensor) -> None:
        """Rounded to a tenth of a decibel, so that a kernel's last bits seldom move the fit."""
        noise = noise.detach().to(widest(noise.device))
        logs = (noise / self.allow_for_swamping(noise)).log().nan_to_num(0)
        centre = logs.quantile(0.5, 0)
        common = (logs - centre).mean(1, keepdim=True)
        seen = torch.stack([part.square().mean() for part in (common, logs - centre - common)])
        deviations = (seen + seen.new_tensor(NOISE_DEVIATIONS).square()).sqrt()
        step = DECIBEL / 10
        self.likelihood.noise.copy_((step * (centre / step).round()).exp())
        self.likelihood.noise_deviations.copy_(step * (deviations / step).round())
