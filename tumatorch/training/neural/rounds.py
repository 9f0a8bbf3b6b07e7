"""Stochastic EM: decode the blocks, learn the gains of their lone users, and train on those."""

import copy
import itertools
from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

from tumatorch._records import joined
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError, warn
from tumatorch.nn.prior import TABLE_USERS
from tumatorch.system.known_channel import Fitting
from tumatorch.system.metrics import tv_of
from tumatorch.training.blocks import Batch, BlockSource
from tumatorch.training.config import TrainerConfig
from tumatorch.training.neural.classifier import ClassifierFit
from tumatorch.training.neural.descent import Descent
from tumatorch.training.neural.scoring import (
    Observed,
    Scorer,
    batcher_for,
    has_the_counts,
    noise_of,
)
from tumatorch.training.neural.synthesis import Senders, swamping
from tumatorch.training.neural.table import AUDIBLE, learned_table

# The layers stop once they have settled this far, which moves τ by far less than training does.
_OBSERVING_TOLERANCE = 0.02
# The classifier's rate, as a share of `trainer.learning_rate`.
_RATE_SHARE = 0.16
# A round takes this share of a fit's steps.
_STEP_SHARE = 0.25
_OPTIMISER_KEYS = ("optimizer", "scheduler", "scheduler_interval", "clipping")
_GRADIENT_KEYS = ("snr_db", "devices", "gradient_checkpointing", *_OPTIMISER_KEYS)


class Rounds(Descent):
    """Each epoch is a round, which follows from the state after the last one alone."""

    decoder: MultisourceDecoder

    def __init__(
        self, decoder: MultisourceDecoder, source: BlockSource, budget: float, *, progress: bool
    ) -> None:
        super().__init__(ClassifierFit(decoder), source.settings, progress=progress)
        for key in _GRADIENT_KEYS:
            if getattr(self.settings, key) != getattr(TrainerConfig, key):
                raise ConfigError(
                    f"trainer.{key} does not apply to the rounds of decoder=neural, which run in "
                    "one process, with their own optimiser and range of SNRs. Remove it."
                )
        if not self.fitting.fit_steps:
            raise ConfigError("decoder.fit_steps=0 leaves no steps to train for. Raise it.")
        self.source, self.supervised = source, source.supervised
        self.steps = max(int(_STEP_SHARE * self.fitting.fit_steps), 1)
        # The atoms change with the table, and every block should meet the same ones.
        observer = copy.deepcopy(decoder, {id(decoder.scenario): decoder.scenario})
        observer.network.tolerance = decoder.network.tolerance or _OBSERVING_TOLERANCE
        self._observe = observer.observe
        self._observed: dict[Batch, list[Observed]] = {}
        self._batcher = batcher_for(decoder, budget)
        self._at_once = self._batcher.size
        # A CPU rounds a batch differently, and a seed should go on giving the same weights there.
        self._batcher.size = 1 if decoder.anchor.is_cpu else self._at_once

    def best_epoch(self) -> int:
        """The last round that scored no worse than the start."""
        return max(epoch for epoch, row in enumerate(self.history) if row["kept"])

    def description(self) -> str:
        labels = "with" if self.supervised else "without"
        blocks = int(self.fitting.likelihood.learned_blocks)
        return f"the likelihood on {blocks} blocks, {labels} the truth"

    def warn_if_nothing_was_gained(self) -> None:
        best = self.best_epoch()
        if self.history[best]["val_loss"] >= self.history[0]["val_loss"]:
            kept = f"round {best}, which is no worse," if best else "the decoder from before them"
            warn(
                f"The held-out blocks show no gain from learning, so {kept} is kept. Either it "
                "was told the channel well, or the blocks are too few, or many users are too weak "
                "to hear."
            )

    @torch.no_grad()
    def plan_epoch(self) -> tuple[str, Senders, float, Generator]:
        fitting, settings, epoch = self.fitting, self.settings, len(self.history)
        blocks, rng = self._pool(epoch), fitting.rng(Fitting.FIRST_ROUND + epoch)
        scorer = Scorer(self.decoder, self.supervised, self.history[0]["_fixed"])
        seen = self._lone_rows(scorer, blocks, rng)
        table = learned_table(fitting.told_table(), seen, fitting.uplink(), rng)
        # These users become the layers' atoms too.
        some = rng.permutation(table.shape[1])[:TABLE_USERS]
        self.decoder.prior.user_gains = table[:, some].clamp(min=0).to(self.decoder.anchor)
        self.decoder.renew_atoms()
        fitting.likelihood.learned_blocks.fill_(sum(len(b.observation.noise) for b in blocks))
        rate = _RATE_SHARE * settings.learning_rate * settings.decay ** (epoch - 1)
        return f"Round {epoch}", fitting.independent(table), rate, rng

    def val_dataloader(self) -> range:
        return range(1)

    def validation_step(self, *_: int) -> None:
        """The held-out blocks are scored together, once this step is over."""

    def on_validation_epoch_end(self) -> None:
        if not self.history:
            losses, scores = self._scores(self._fixed)
            self.record(scores, kept=1.0, _fixed=self._fixed, _losses=losses.tolist())
            return
        losses, scores = self._scores(self.history[0]["_fixed"])
        excess = losses - losses.new_tensor(self.history[0]["_losses"])
        # Without truth the score is noisy and a little blind, so a round gets the benefit of that.
        doubt = 0 if self.supervised else excess.std(correction=0) / len(excess) ** 0.5
        self.record(scores, kept=float(excess.mean() <= doubt))

    @torch.no_grad()
    def prepare(self) -> None:
        """Fit the decoder if it needs that, and find whether the blocks' counts are fixed."""
        decoder, blocks = self.decoder, self._pool(1) + self._observations(self.source.held_out)
        likelihood = self.fitting.likelihood
        offsets = torch.cat([likelihood.noise_offsets(block.observation) for block in blocks])
        noise = noise_of(blocks)
        # The first round decodes these blocks, so the classifier must know the τ that they leave.
        unprepared = not (likelihood.learned_blocks or decoder.prior.map_error)
        surprised = unprepared and (swamping(noise) > 1).any()
        if not likelihood.steps or offsets.nanmedian().abs() > 1 or surprised:
            self.fitting.fit(noise, progress=self.progress)
        if decoder.scenario.traffic is not None and not self.supervised:
            warn(
                "Learning takes the users of one message to stand apart, and without truth it "
                "cannot tell if scenario.traffic makes that a loss. Evaluate the result against "
                "decoder=neural with no checkpoint."
            )
        fixed = not decoder.estimates_counts
        if fixed and not (fixed := has_the_counts(decoder, blocks)):
            warn(
                "The blocks do not all have scenario.users and scenario.active_messages, so "
                "training estimates their counts. Correct those keys, or decode with "
                "decoder.counts=estimated."
            )
        self._fixed = fixed

    def _lone_rows(
        self, scorer: Scorer, blocks: list[Observed], rng: Generator
    ) -> list[tuple[Tensor, Tensor]]:
        """Each zone's energies and τ ``(n, B)`` of rows with one user, on the host.

        They are marked by a draw. Taking the likeliest count would drop users who look unusual.
        """
        found, sizes = [], [len(block.observation.noise) for block in blocks]
        factors = self.fitting.allow_for_swamping(noise_of(blocks)).cpu()[:, None, None]
        for block, factor in zip(blocks, factors.split(sizes), strict=True):
            seen, chance = block.observation, scorer.chance_of_one_user(block).cpu()
            failed = ~(self.fitting.likelihood.noise_offsets(seen).abs() <= 1).cpu()
            alone = torch.from_numpy(rng.random(chance.shape)) < chance
            alone[failed] = False
            energies, noise = seen.energies.cpu(), seen.row_noise.cpu()
            # At a swamped access point, another user's residual would pass for this one's gain.
            inaudible = energies < AUDIBLE * self.decoder.scenario.antennas * noise
            alone &= ~(inaudible & (factor > 1)).any(-1)
            levels = seen.codeword_energies
            rows = torch.stack([energies, (noise / factor).expand_as(energies)], -2)
            rows = rows if levels is None else rows / levels.cpu()[..., None, None]
            found.append([rows[:, zone][alone[:, zone]].float() for zone in range(alone.shape[1])])
        by_zone = map(torch.cat, zip(*found, strict=True))
        return [(rows[:, 0], rows[:, 1]) for rows in by_zone]

    def _scores(self, fixed: bool) -> tuple[Tensor, dict[str, float]]:
        """The loss of each held-out block and zone, and the metrics."""
        scorer, losses, tv = Scorer(self.decoder, self.supervised, fixed), [], []
        for block in self._observations(self.source.held_out):
            verdict = scorer.verdict(block)
            losses.append(scorer.losses(block, verdict).flatten().nan_to_num(0).cpu().double())
            if block.truth is not None:
                tv += tv_of(block.truth, verdict.multiplicities).tolist()
        row = {"val_loss": float(torch.cat(losses).sum()) / len(self.source.held_out.trials)}
        return torch.cat(losses), row | ({"val_tv": sum(tv) / len(tv)} if tv else {})

    def _pool(self, epoch: int) -> list[Observed]:
        """The blocks that round ``epoch`` learns from: those of the one before, and new ones."""
        trials = self.source.training.trials[: epoch * self.source.per_epoch]
        return self._observations(replace(self.source.training, trials=trials))

    def _observations(self, batch: Batch) -> list[Observed]:
        # No group spans two rounds, so that a resumed training forms the same ones.
        rounds = batch.split(self.source.per_epoch)
        groups = [group for one in rounds for group in one.split(self._at_once)]
        new = [group for group in groups if group not in self._observed]
        total = sum(len(one.trials) for one in new)
        hidden = not (self.progress and total)
        with tqdm(
            total=total, desc="Running the layers", unit="block", disable=hidden, leave=False
        ) as bar:
            for group in new:
                self._observed[group] = self._run_layers(group)
                bar.update(len(group.trials))
        return [some for group in groups for some in self._observed[group]]

    def _run_layers(self, group: Batch) -> list[Observed]:
        def observed(trials: list[int]) -> Observed:
            blocks = self.source.read(group.part(trials), self.decoder.anchor)
            return Observed(self._observe(blocks.received, blocks.codebook), blocks.multiplicities)

        parts = self._batcher.run(observed, group.trials)
        alike = itertools.groupby(parts, lambda part: part.observation.codeword_energies is None)
        return [joined(list(run)) for _, run in alike]
