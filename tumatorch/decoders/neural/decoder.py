"""The multisource decoder whose last likelihood is a classifier."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from tumatorch._precision import full_precision, widest
from tumatorch.decoders.base import Trace
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.estimate import Estimate
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.neural import told
from tumatorch.decoders.neural.fitting import Fitter
from tumatorch.decoders.neural.synthesis import DecoupledUplink, IndependentUsers, Senders
from tumatorch.errors import ConfigError, TumaWarning, warn
from tumatorch.io.notes import note
from tumatorch.nn import EnergyFusion, NeuralLikelihood, Observation
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream, stream_seed

_DECIBEL = math.log(10) / 10
_LEARNING_RATE = 0.015
# Beyond what was seen, τ is trained with these deviations: at all sites together, and at each.
_NOISE_DEVIATIONS = (3.5 * _DECIBEL, 0.7 * _DECIBEL)
# Past so many of the first deviation, too few rows were seen for the classifier to be trusted.
_REACH = 3.1
_KEPT_USERS = 1024
# Each use of randomness has its own stream. Rounds of learning take those from the last on.
_WEIGHTS, _ATOMS, _TABLE, _FADING, _PILOTS, _FIT, FIRST_ROUND = range(7)


def unfitted_likelihood(
    scenario: Scenario, config: DecoderConfig, largest: int
) -> NeuralLikelihood:
    """With ``decoder.classifier``, or a frozen perceptron. Both start from ``decoder.seed``."""
    zones, sites, source = scenario.zone_count, scenario.site_count, config.classifier
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream_seed(config.seed, Stream.FITTING, _WEIGHTS))
        if source is not None and not isinstance(source, nn.Module):
            source = source(zones, 2 * sites + 1, largest + 1)
            if not isinstance(source, nn.Module):
                raise ConfigError(
                    f"decoder.classifier gave a {type(source).__name__}. Give a module."
                )
        likelihood = NeuralLikelihood(zones, sites, scenario.antennas, largest, source)
    return likelihood.requires_grad_(False) if source is None else likelihood


class NeuralDecoder(MultisourceDecoder):
    """A multisource decoder with a :class:`NeuralLikelihood`, and the means to fit it.

    Attributes:
        user_gains: ``(U, n, B)``, some of the single users that it was last trained on. The
            layers' atoms are sums of them, so a checkpoint needs no map.
        noise_deviations: ``(2,)``, of ``log τ`` in training: at all sites together, and at each.
        steps: How many it has been trained for.
        learned_blocks: How many blocks it has learned from.
    """

    fusion: EnergyFusion
    user_gains: Tensor
    noise_deviations: Tensor
    steps: Tensor
    learned_blocks: Tensor

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        gains = told.lone_users(self.known, self._margin, _KEPT_USERS, self.rng(_ATOMS))
        self.register_buffer("user_gains", gains.to(self.anchor))
        self.register_buffer("noise_deviations", self.anchor.new_tensor(_NOISE_DEVIATIONS))
        self.register_buffer("steps", torch.tensor(0))
        self.register_buffer("learned_blocks", torch.tensor(0))
        self.likelihood.noise.fill_(self.scenario.noise_variance / self.scenario.codeword_energy)
        self.register_load_state_dict_post_hook(_renew_atoms)
        _renew_atoms(self)
        self._expect_its_fading()

    @property
    def likelihood(self) -> NeuralLikelihood:
        return cast(NeuralLikelihood, self.fusion.likelihood)

    @property
    def known(self) -> Scenario:
        """All that it may be fitted to."""
        return self.scenario.as_known(self.config.use_map)

    @property
    def fit_steps(self) -> int:
        """``decoder.fit_steps``. By default it grows with the sites, which make the task harder."""
        steps = self.config.fit_steps
        return min(max(30 * self.scenario.site_count, 400), 1200) if steps is None else steps

    def fit(self, noise: Tensor | None = None, *, progress: bool = True) -> None:
        """Train the classifier, on this decoder's device, on what the scenario tells an operator.

        Args:
            noise: ``(blocks, B)``, the τ that the layers leave; by default, of simulated blocks.
            progress: Show a bar.
        """
        if not self.fit_steps:
            return
        known, rng = self.known, self.rng(_FIT)
        task = f"decoder=neural to {told.described(known)}"
        note(f"Fitting {task}, in {self.fit_steps} steps.")
        bar = tqdm(total=self.fit_steps, desc=f"Fitting {task}", unit="step", disable=not progress)
        with bar, torch.device("cpu"):
            self._centre_on(self._pilot_noise() if noise is None else noise)
            senders: Senders
            if known.traffic is None:
                senders = self.independent(self.told_table())
            else:
                largest = self.prior.max_multiplicity
                senders = told.grouped_users(known, largest, self._table_size, rng)
            fitter = Fitter(self.fusion, senders, self.uplink(), rng)
            fitter.standardise()
            fitter.run(self.fit_steps, _LEARNING_RATE, bar.update)
        self.steps += self.fit_steps

    def refit(
        self, table: Tensor, steps: int, rate: float, rng: Generator, on_step: Callable[[], object]
    ) -> None:
        """Go on training on other users, ``(U, S, B)``, who become the layers' atoms too."""
        self.user_gains.copy_(table[:, rng.permutation(table.shape[1])[:_KEPT_USERS]].clamp(min=0))
        _renew_atoms(self)
        Fitter(self.fusion, self.independent(table), self.uplink(), rng).run(steps, rate, on_step)
        self.steps += steps

    def told_table(self) -> Tensor:
        """``(U, S, B)``, the gains of single users by what the decoder is told."""
        return told.lone_users(self.known, self._margin, self._table_size, self.rng(_TABLE))

    def independent(self, table: Tensor) -> IndependentUsers:
        return IndependentUsers(table, told.typical_law(self.known, self.prior.max_multiplicity))

    def uplink(self) -> DecoupledUplink:
        """The channel from users to rows that it trains on."""
        fading = told.fading_samples(self.known, self._margin, self.rng(_FADING))
        return DecoupledUplink(
            self.likelihood.noise.float(),
            self.noise_deviations.float(),
            self.scenario.antennas,
            None if fading is None else fading.to(self.anchor.device),
        )

    def rng(self, purpose: int) -> Generator:
        return np.random.default_rng(stream_seed(self.config.seed, Stream.FITTING, purpose))

    def noise_offsets(self, observation: Observation) -> Tensor:
        """``(trials,)``: how far τ lies above the middle of the fitted range, in half-ranges."""
        offsets = (observation.noise.detach() / self.likelihood.noise).log().mean(-1)
        return offsets / (_REACH * self.noise_deviations[0])

    def statistics(self) -> dict[str, float]:
        load = super().statistics()
        if "centre_operations" in load:
            weights = sum(parameter.numel() for parameter in self.likelihood.parameters())
            load["centre_operations"] = weights * self.scenario.messages
        return load

    def _decode(
        self, received: Tensor, codebook: Codebook, log_odds: Tensor | None, trace: Trace
    ) -> Estimate:
        estimate = super()._decode(received, codebook, log_odds, trace)
        if not received.is_meta:
            self._warn_if_unfit(estimate)
        return estimate

    def _warn_if_unfit(self, estimate: Estimate) -> None:
        assert estimate.observation is not None
        offsets = self.noise_offsets(estimate.observation).masked_fill(estimate.diverged, 0)
        checks = torch.stack([self.steps == 0, (offsets > 1).any(), (offsets < -1).any()])
        untrained, above, below = checks.tolist()
        if untrained:
            warn(
                "decoder=neural has not been fitted, so this is no result. Raise decoder.fit_steps."
            )
        elif above or below:
            reach = _REACH * float(self.noise_deviations[0]) / _DECIBEL
            warn(
                f"The noise after the layers is more than {reach:.0f} dB "
                f"{'above' if above else 'below'} what decoder=neural was fitted for, so it may "
                "be wrong. Fit or train it at this scenario.snr_db and scenario.blocklength."
            )

    @property
    def _margin(self) -> float:
        return self.scenario.margin if self.config.use_margin else 0.0

    @property
    def _table_size(self) -> int:
        """Enough that no user is seen often, within some 64 MB."""
        room = 2**24 // (self.scenario.zone_count * self.scenario.site_count)
        return max(min(24 * self.fit_steps, room), _KEPT_USERS)

    def _expect_its_fading(self) -> None:
        """Fading that is deeper than Rayleigh's is no mismatch for a decoder that is told of it."""
        made_up = self.check.fading
        fading = told.fading_samples(self.known, self._margin, self.rng(_FADING), len(made_up))
        if fading is not None and (energies := fading[0].square().sum(-1)).var() > made_up.var():
            made_up.copy_(energies)

    @torch.no_grad()
    def _pilot_noise(self) -> Tensor:
        """τ lies above the noise by what the layers leave, which only running them tells."""
        scenario, rng = self.scenario, self.rng(_PILOTS)
        size = scenario.blocklength * scenario.zone_count * scenario.messages
        simulator = Simulator(
            told.imagined(self.known, rng), device=self.anchor.device, dtype=self.anchor.dtype
        )
        blocks = simulator(range(min(max(2**21 // size, 3), 16)), self.config.seed, Stream.PILOTS)
        with warnings.catch_warnings(), full_precision(self.anchor.device):
            warnings.simplefilter("ignore", TumaWarning)  # These are not the user's blocks.
            return self.observe(blocks.received, blocks.codebook).noise

    def _centre_on(self, noise: Tensor) -> None:
        """Rounded to a tenth of a decibel, so that a kernel's last bits seldom move the fit."""
        logs = noise.detach().to(widest(noise.device)).log().nan_to_num(0)
        centre = logs.quantile(0.5, 0)
        common = (logs - centre).mean(1, keepdim=True)
        seen = torch.stack([part.square().mean() for part in (common, logs - centre - common)])
        deviations = (seen + seen.new_tensor(_NOISE_DEVIATIONS).square()).sqrt()
        step = _DECIBEL / 10
        self.likelihood.noise.copy_((step * (centre / step).round()).exp())
        self.noise_deviations.copy_(step * (deviations / step).round())


def _renew_atoms(decoder: nn.Module, *_: Any) -> None:
    assert isinstance(decoder, NeuralDecoder)
    if decoder.user_gains.is_meta:
        return
    samples, fusion = decoder.prior.samples, decoder.fusion
    count, rng = samples.samples * samples.users, decoder.rng(_ATOMS)
    turns = [rng.permutation(_KEPT_USERS) for _ in range(-(-count // _KEPT_USERS))]
    samples.adopt(decoder.user_gains[:, np.concatenate(turns)[:count]])
    if fusion.quantiser is not None:
        fusion.quantiser = dataclasses.replace(fusion.quantiser, strongest=samples.strongest)
