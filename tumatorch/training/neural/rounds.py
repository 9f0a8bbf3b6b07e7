"""Stochastic EM: decode the blocks, learn the gains of their lone users, and train on those."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor
from tqdm import tqdm

from tumatorch._precision import full_precision
from tumatorch.decoders.neural.decoder import FIRST_ROUND, NeuralDecoder
from tumatorch.errors import ConfigError, DataError, warn
from tumatorch.system.metrics import tv_of
from tumatorch.training.config import TrainerConfig
from tumatorch.training.neural.judge import Heard, Judge, has_the_counts
from tumatorch.training.neural.table import learned_table

History = list[dict[str, Any]]
# The layers stop once they have settled this far, which moves τ by far less than training does.
_OBSERVING_TOLERANCE = 0.02
# The classifier's rate, as a share of `trainer.learning_rate`.
_RATE_SHARE = 0.16
# A round takes this share of a fit's steps.
_STEP_SHARE = 0.25


@dataclass(frozen=True)
class Supply:
    """Where blocks come from.

    Attributes:
        read: Gives ``(received, codebook, multiplicities or None)`` of ``(trial, held_out)``.
        training: The trials to learn from.
        held_out: Those that only score the rounds.
        each_round: How many more trials each round takes in.
    """

    read: Callable[[int, bool], tuple[Any, Any, Tensor | None]]
    training: range
    held_out: range
    each_round: int

    @classmethod
    def recorded(
        cls, read: Callable[[int], tuple[Any, Any, Any]], trials: int, settings: TrainerConfig
    ) -> "Supply":
        """Of a capture, whose last blocks are held out."""
        if trials < 2:
            raise DataError("There is one block. Training needs two or more, to hold one out.")
        split = trials - max(1, min(settings.validation_blocks, trials // 8))
        each = 2 * settings.blocks_per_epoch
        return cls(lambda trial, _: read(trial), range(split), range(split, trials), each)


class Rounds:
    """Trains ``decoder`` in place. Round ``n`` follows from the state after ``n - 1`` alone."""

    def __init__(
        self,
        decoder: NeuralDecoder,
        supply: Supply,
        settings: TrainerConfig,
        *,
        supervised: bool,
        progress: bool,
    ) -> None:
        if not decoder.fit_steps:
            raise ConfigError("decoder.fit_steps=0 leaves no steps to train for. Raise it.")
        self.decoder, self.supply, self.settings = decoder, supply, settings
        self.supervised, self.progress = supervised, progress
        # The atoms change with the table, and every block should meet the same ones.
        self._listener = copy.deepcopy(decoder, {id(decoder.scenario): decoder.scenario})
        self._listener.network.tolerance = decoder.config.tolerance or _OBSERVING_TOLERANCE
        self._heard: dict[tuple[int, bool], Heard] = {}

    @torch.no_grad()
    def start(self) -> dict[str, Any]:
        """Fit the decoder to what it is told, if it needs that, and score it."""
        decoder, blocks = self.decoder, self._pool(1) + self._held_out()
        offsets = torch.cat([decoder.noise_offsets(heard.observation) for heard in blocks])
        if not decoder.steps or offsets.nanmedian().abs() > 1:
            noise = torch.cat([heard.observation.noise for heard in blocks])
            decoder.fit(noise, progress=self.progress)
        if decoder.scenario.traffic is not None and not self.supervised:
            warn(
                "Learning takes the users of one message to stand apart, and without truth it "
                "cannot tell if scenario.traffic makes that a loss. Evaluate the result against "
                "decoder=neural with no checkpoint."
            )
        fixed = decoder.config.counts == "known"
        if fixed and not (fixed := has_the_counts(decoder, blocks)):
            warn(
                "The blocks do not all have scenario.users and scenario.active_messages, so "
                "training estimates their counts. Correct those keys, or decode with "
                "decoder.counts=estimated."
            )
        losses, row = self._scores(fixed)
        row |= {"baseline_tv": row["val_tv"]} if "val_tv" in row else {}
        return {"epoch": 0.0, **row, "kept": 1.0, "_fixed": fixed, "_losses": losses.tolist()}

    @torch.no_grad()
    def next(self, history: History) -> dict[str, Any]:
        """Run one more round, and score it against the start."""
        decoder, settings, epoch, first = self.decoder, self.settings, len(history), history[0]
        blocks, rng = self._pool(epoch), decoder.rng(FIRST_ROUND + epoch)
        steps = max(int(_STEP_SHARE * decoder.fit_steps), 1)
        rate = _RATE_SHARE * settings.learning_rate * settings.decay ** (epoch - 1)
        with self._bar(steps, f"Round {epoch}", "step") as bar, torch.device("cpu"):
            seen = self._lone_rows(Judge(decoder, self.supervised, first["_fixed"]), blocks, rng)
            table = learned_table(decoder.told_table(), seen, decoder.uplink(), rng)
            bar.unpause()  # Or the time that the table took would pass for one step's.
            decoder.refit(table, steps, rate, rng, bar.update)
        decoder.learned_blocks.fill_(len(blocks))

        losses, row = self._scores(first["_fixed"])
        excess = losses - losses.new_tensor(first["_losses"])
        # Without truth the score is noisy and a little blind, so a round gets the benefit of that.
        doubt = 0 if self.supervised else excess.std(correction=0) / len(excess) ** 0.5
        row |= {"baseline_tv": first["val_tv"]} if "val_tv" in row else {}
        return {"epoch": float(epoch), **row, "kept": float(excess.mean() <= doubt)}

    def are_done(self, history: History) -> bool:
        stale = len(history) - 1 - best_round(history) >= self.settings.patience
        return stale or len(history) > self.settings.max_epochs

    def _lone_rows(
        self, judge: Judge, blocks: list[Heard], rng: Generator
    ) -> list[tuple[Tensor, Tensor]]:
        """Each zone's energies and τ ``(n, B)`` of rows with one user, on the host.

        They are marked by a draw. Taking the likeliest count would drop users who look unusual.
        """
        found = []
        for heard in blocks:
            seen, chance = heard.observation, judge.chance_of_one_user(heard).cpu()
            if not self.decoder.noise_offsets(seen).abs() <= 1:  # The layers failed on this one.
                chance = torch.zeros_like(chance)
            alone = torch.from_numpy(rng.random(chance.shape)) < chance
            energies, levels = seen.energies.cpu()[alone], seen.codeword_energies
            rows = torch.stack([energies, seen.noise.cpu().expand_as(energies)], 1)
            rows = rows if levels is None else rows / levels.cpu()[alone][:, None, None]
            found.append(rows.float().split(alone[0].sum(-1).tolist()))
        by_zone = map(torch.cat, zip(*found, strict=True))
        return [(rows[:, 0], rows[:, 1]) for rows in by_zone]

    def _scores(self, fixed: bool) -> tuple[Tensor, dict[str, float]]:
        """The loss of each held-out block and zone, and the metrics."""
        judge, blocks = Judge(self.decoder, self.supervised, fixed), self._held_out()
        losses, tv = [], []
        for heard in blocks:
            verdict = judge.verdict(heard)
            losses.append(judge.losses(heard, verdict).flatten().nan_to_num(0).cpu().double())
            if heard.truth is not None:
                tv.append(float(tv_of(heard.truth, verdict.multiplicities)))
        row = {"val_loss": float(torch.cat(losses).sum()) / len(blocks)}
        return torch.cat(losses), row | ({"val_tv": sum(tv) / len(tv)} if tv else {})

    def _pool(self, epoch: int) -> list[Heard]:
        trials = self.supply.training[: epoch * self.supply.each_round]
        return list(self._listen(trials, held_out=False))

    def _held_out(self) -> list[Heard]:
        return list(self._listen(self.supply.held_out, held_out=True))

    def _listen(self, trials: range, *, held_out: bool) -> Iterator[Heard]:
        new = sum((trial, held_out) not in self._heard for trial in trials)
        device = self.decoder.anchor.device
        with self._bar(new, "Running the layers", "block") as bar:
            for trial in trials:
                if (trial, held_out) not in self._heard:
                    received, codebook, truth = self.supply.read(trial, held_out)
                    with full_precision(device):
                        seen = self._listener.observe(received, codebook)
                    self._heard[trial, held_out] = Heard(seen, truth).to(device)
                    bar.update()
                yield self._heard[trial, held_out]

    def _bar(self, total: int, task: str, unit: str) -> tqdm:
        shown = self.progress and total > 0
        return tqdm(total=total, desc=task, unit=unit, disable=not shown, leave=False)


def best_round(history: History) -> int:
    """The last one that scored no worse than the start."""
    return max(epoch for epoch, row in enumerate(history) if row["kept"])


def metrics(history: History) -> list[dict[str, float]]:
    """Without what only a resumed run needs."""
    return [{key: value for key, value in row.items() if key[0] != "_"} for row in history]


def warn_if_nothing_was_gained(history: History) -> None:
    best = best_round(history)
    if len(history) > 1 and history[best]["val_loss"] >= history[0]["val_loss"]:
        kept = f"round {best}, which is no worse," if best else "the decoder from before them"
        warn(
            f"The held-out blocks show no gain from learning, so {kept} is kept. Either it was "
            "told the channel well, or the blocks are too few, or many users are too weak to hear."
        )
