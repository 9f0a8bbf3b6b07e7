"""Fits a decoder's classifier to what an operator knows of the channel."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeGuard, cast

import torch
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from tumatorch._precision import full_precision, widest
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import TrainingError, TumaWarning
from tumatorch.io.notes import note
from tumatorch.nn import EnergyFusion, NeuralLikelihood, Observation
from tumatorch.nn.layer import noise_by_site
from tumatorch.nn.neural import DECIBEL, NOISE_DEVIATIONS
from tumatorch.nn.prior import TABLE_USERS
from tumatorch.system import known_channel
from tumatorch.system.known_channel import Fitting, fitting_rng
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training.neural import synthesis
from tumatorch.training.neural.soap import Soap
from tumatorch.training.neural.synthesis import DecoupledUplink, IndependentUsers, Senders

_LEARNING_RATE, _WARM_UP, _ROWS = 0.015, 20, 1024
# Logits further below the largest get no gradient, which would be denormal and slow a CPU.
_LEAST_LOGIT = -30.0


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
        self.known = self.prior.scenario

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
                senders = self._independent(self.told_table())
            else:
                largest = self.prior.max_multiplicity
                senders = synthesis.grouped_users(known, largest, self._table_size, rng)
            with _in_training(self.likelihood, rng):  # A new classifier has no scale yet.
                features, _ = self._rows(senders, self.uplink(), rng, 2 * _ROWS)
                spread, centre = torch.std_mean(features, 1, keepdim=True)
                self.likelihood.centre.copy_(centre)
                self.likelihood.spread.copy_(spread.clamp(min=1e-3))
            self._descend(senders, self.fit_steps, _LEARNING_RATE, rng, bar)

    def refit(self, table: Tensor, steps: int, rate: float, rng: Generator, bar: tqdm) -> None:
        """Go on training on other users, ``(U, S, B)``, who become the layers' atoms too."""
        some = rng.permutation(table.shape[1])[:TABLE_USERS]
        self.prior.user_gains = table[:, some].clamp(min=0).to(self.decoder.anchor)
        self.decoder.renew_atoms()
        self._descend(self._independent(table), steps, rate, rng, bar)

    def told_table(self) -> Tensor:
        """``(U, S, B)``, the gains of single users by what the decoder is told."""
        rng = self.rng(Fitting.TABLE)
        return known_channel.lone_users(self.known, self.prior.margin, self._table_size, rng)

    def uplink(self) -> DecoupledUplink:
        """The channel from users to rows that it trains on."""
        rng = self.rng(Fitting.FADING)
        fading = known_channel.fading_samples(self.known, self.prior.margin, rng)
        return DecoupledUplink(
            self.likelihood.noise.float(),
            self.likelihood.noise_deviations.float(),
            self.known.antennas,
            None if fading is None else fading.to(self.decoder.anchor.device),
            self.prior.tiling,
        )

    def rng(self, purpose: int) -> Generator:
        return fitting_rng(self.prior.seed, purpose)

    def _independent(self, table: Tensor) -> IndependentUsers:
        law = synthesis.typical_law(self.known, self.prior.max_multiplicity)
        return IndependentUsers(table, law)

    def _descend(self, users: Senders, steps: int, rate: float, rng: Generator, bar: tqdm) -> None:
        """Take steps on fresh rows, at a rate that warms up and then falls to zero."""
        likelihood, uplink = self.likelihood, self.uplink()
        with _in_training(likelihood, rng) as parameters:
            likelihood.log_shares.copy_(torch.from_numpy(users.shares).log())
            optimiser = Soap(parameters)
            for step in range(steps):
                features, multiplicities = self._rows(users, uplink, rng, _ROWS)
                logits = likelihood.logits(features).mT.contiguous()
                logits = (logits - logits.detach().amax(1, keepdim=True)).clamp(min=_LEAST_LOGIT)
                nn.functional.cross_entropy(logits, multiplicities).backward()
                nn.utils.clip_grad_norm_(parameters, 1.0)
                optimiser.step(rate * min((step + 1) / _WARM_UP, 1 - step / steps))
                bar.update()
        if not all(p.is_meta or p.isfinite().all() for p in parameters):
            raise TrainingError(
                "Fitting left NaN or infinity in the classifier. Check decoder.classifier, or "
                "lower trainer.learning_rate."
            )
        likelihood.steps += steps

    def _rows(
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
        room = 2**24 // (self.known.zone_count * self.known.site_count)
        return max(min(24 * self.fit_steps, room), TABLE_USERS)

    @torch.no_grad()
    def _pilot_noise(self) -> Tensor:
        """τ lies above the noise by what the layers leave, which only running them tells."""
        scenario, rng = self.known, self.rng(Fitting.PILOTS)
        size = scenario.blocklength * scenario.zone_count * scenario.messages
        imagined, anchor = known_channel.imagined(scenario, rng), self.decoder.anchor
        simulator = Simulator(imagined, device=anchor.device, dtype=anchor.dtype)
        blocks = simulator(range(min(max(2**21 // size, 3), 16)), self.prior.seed, Stream.PILOTS)
        with warnings.catch_warnings(), full_precision(anchor.device):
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


@contextmanager
def _in_training(likelihood: NeuralLikelihood, rng: Generator) -> Iterator[list[nn.Parameter]]:
    """In float32 and with gradients, whatever the caller's modes. Gives what is to be trained.

    That is the parameters that are not frozen, or all of them if all are.
    """
    device, dtype, mode = likelihood.noise.device, likelihood.noise.dtype, likelihood.training
    parameters = list(likelihood.parameters())
    thawed = [] if any(p.requires_grad for p in parameters) else parameters
    # A user's classifier may draw from the global generator, as dropout does.
    forked = torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device), forked:
        seed = int(rng.integers(2**62))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        likelihood.float().train().zero_grad()
        for parameter in thawed:
            parameter.requires_grad_(True)
        try:
            yield [parameter for parameter in parameters if parameter.requires_grad]
        finally:
            for parameter in thawed:
                parameter.requires_grad_(False)
            likelihood.to(dtype).train(mode)
