"""Learning as a run: its files, its time limit and resuming."""

import contextlib
import time
from pathlib import Path
from typing import Any

from tumatorch.decoders import checkpoints
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.neural.decoder import NeuralDecoder
from tumatorch.errors import ConfigError, warn
from tumatorch.io.captures import Capture
from tumatorch.io.files import write_table
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training.config import TrainerConfig
from tumatorch.training.neural.rounds import (
    History,
    Rounds,
    Supply,
    metrics,
    warn_if_nothing_was_gained,
)

_GRADIENT_KEYS = ("snr_db", "devices", "gradient_checkpointing", "logger", "callbacks")


def learns_in_rounds(decoder: Decoder, settings: TrainerConfig) -> bool:
    """Whether the classifier is what is trained. Any other part needs gradients, and Lightning."""
    if not isinstance(decoder, NeuralDecoder):
        return False
    others = (*decoder.prior.parameters(), *decoder.network.parameters())
    asked = settings.through_layers or settings.own_loss or settings.learn_codebook
    return not (asked or any(parameter.requires_grad for parameter in others))


def train(
    decoder: NeuralDecoder,
    source: Simulator | Capture,
    folder: Path,
    settings: TrainerConfig,
    *,
    supervised: bool,
    claim: contextlib.AbstractContextManager[None],
    seed: int,
    progress: bool,
) -> History:
    """Run the rounds that ``folder``'s ``last.ckpt`` does not hold yet."""
    for key in _GRADIENT_KEYS:
        if getattr(settings, key) != getattr(TrainerConfig, key):
            raise ConfigError(
                f"trainer.{key} does not apply to the rounds of decoder=neural, which run in one "
                "process and cover a range of SNRs by themselves. Remove it."
            )
    supply = _supply(decoder, source, settings, seed)
    rounds = Rounds(decoder, supply, settings, supervised=supervised, progress=progress)
    with claim:
        started, history = time.time(), _resumed(decoder, folder / "last.ckpt")
        if not history:
            _keep(decoder, history := [rounds.start()], folder)
        while not rounds.are_done(history):
            before = time.time()
            _keep(decoder, history := [*history, rounds.next(history)], folder)
            next_ends = 2 * time.time() - before - started
            if next_ends > 60 * settings.max_minutes and not rounds.are_done(history):
                warn("Training stopped at trainer.max_minutes. Repeat the command to go on.")
                break
    warn_if_nothing_was_gained(history)
    return history


def _supply(
    decoder: Decoder, source: Simulator | Capture, settings: TrainerConfig, seed: int
) -> Supply:
    def recorded(trial: int) -> tuple[Any, Any, Any]:
        assert isinstance(source, Capture)
        one, like = slice(trial, trial + 1), decoder.anchor
        return *source.signals(one, like.dtype, like.device), source.truth(one)

    def simulated(trial: int, held_out: bool) -> tuple[Any, Any, Any]:
        assert isinstance(source, Simulator)
        blocks = source([trial], seed, Stream.VALIDATION if held_out else Stream.TRAINING)
        return blocks.received, blocks.codebook, blocks.multiplicities

    if isinstance(source, Capture):
        return Supply.recorded(recorded, source.trials, settings)
    held_out = range(settings.validation_blocks)
    return Supply(simulated, range(2**31), held_out, settings.blocks_per_epoch)


def _resumed(decoder: Decoder, path: Path) -> History:
    if not path.exists():
        return []
    checkpoint = checkpoints.Checkpoint.read(path)
    checkpoint.restore(decoder)
    return checkpoint.history


def _keep(decoder: Decoder, history: History, folder: Path) -> None:
    """``last.ckpt`` comes last, so that a round which a kill cuts short is run again."""
    if history[-1]["kept"]:
        checkpoints.save_decoder(decoder, folder / "best.ckpt")
    write_table(folder / "metrics.csv", metrics(history))
    content = checkpoints.describe(decoder) | {"history": history}
    checkpoints.write({checkpoints.KEY: content}, folder / "last.ckpt")
