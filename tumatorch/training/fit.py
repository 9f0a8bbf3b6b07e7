"""Plans a training: its loss, its route and its memory."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from tumatorch.decoders import checkpoints
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.build import needs_fit
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.decoders.neural.decoder import NeuralDecoder
from tumatorch.errors import ConfigError
from tumatorch.io.captures import Capture
from tumatorch.nn import LearnedCodebook
from tumatorch.system.codebooks import MatrixCodebook
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training import memory, trainer
from tumatorch.training.config import TrainerConfig
from tumatorch.training.data import BlockData
from tumatorch.training.module import DecoderTraining
from tumatorch.training.neural import in_folder
from tumatorch.training.neural.rounds import best_round
from tumatorch.training.objective import Objective, PriorAlone, ThroughLayers
from tumatorch.training.trainer import History

# Layers are too few, and so worth training, if the last one still lowers τ by this factor.
_STILL_FALLING = 0.95
# The floor under τ lies 60 dB below the noise of the scenario that a decoder was built for.
_MOST_DB_ABOVE = 50


@dataclass(frozen=True)
class Outcome:
    """How a training went."""

    history: History
    best: int
    method: str
    folder: Path
    has_codebook: bool = False

    def __str__(self) -> str:
        row = self.history[self.best]
        lines = [
            f"Trained {self.method}",
            f"  best epoch       {self.best} of {len(self.history) - 1}",
        ]
        lines.append(
            f"  validation loss  {row['val_loss']:.4g} nats a block, from "
            f"{self.history[0]['val_loss']:.4g}"
        )
        if "val_tv" in row:
            lines.append(
                f"  validation TV    {row['val_tv']:.4g}, baseline {row['baseline_tv']:.4g}"
            )
        if self.has_codebook:
            lines.append(f"  codebook         {self.folder / trainer.CODEBOOK_FILE}")
        return "\n".join([*lines, f"  checkpoint       {self.folder / 'best.ckpt'}"])


def fit(
    decoder: Decoder,
    source: Simulator | Capture,
    folder: Path,
    settings: TrainerConfig,
    *,
    claim: contextlib.AbstractContextManager[None],
    seed: int = 0,
    progress: bool = True,
    memory_budget: float = math.inf,
) -> Outcome:
    """Train ``decoder``, or go on from ``folder``'s ``last.ckpt``.

    ``claim`` is entered once the settings have been accepted, and before any file is touched.
    """
    has_truth = isinstance(source, Simulator) or source.has_truth
    _check(decoder, source, settings, has_truth)
    supervised = has_truth and settings.loss != "marginal"
    if isinstance(decoder, NeuralDecoder) and in_folder.learns_in_rounds(decoder, settings):
        how: dict[str, Any] = {"claim": claim, "seed": seed, "progress": progress}
        history = in_folder.train(decoder, source, folder, settings, supervised=supervised, **how)
        labels = "with" if supervised else "without"
        method = f"the likelihood on {int(decoder.learned_blocks)} blocks, {labels} the truth"
        return Outcome(history, best_round(history), method, folder)
    if needs_fit(decoder):
        decoder.fit(progress=progress)
    codebook = _starting_codebook(source, seed) if settings.learn_codebook else None
    data = BlockData(source, settings, seed)
    through_layers = _choose_route(decoder, data, supervised)
    if isinstance(decoder, MultisourceDecoder):
        decoder.network.recompute = settings.gradient_checkpointing and through_layers
        if not through_layers:
            decoder.network.requires_grad_(False)
    objective: Objective = (
        ThroughLayers(decoder, data, codebook)
        if through_layers
        else PriorAlone(decoder, data, supervised=supervised)
    )
    at_once = memory.blocks_at_once(objective, memory_budget)

    # Through the layers the loss is ruled by a few surprises, so the TV itself picks the best.
    monitor = "val_tv" if through_layers and has_truth else "val_loss"
    keeper = trainer.Keeper(folder, settings, monitor)
    with claim:
        history = _stored_history(folder)
        if not history or not (keeper.is_stale(history) or len(history) > settings.max_epochs):
            module = DecoderTraining(objective, codebook, at_once).train()
            trainer.run(module, data, keeper, resume=bool(history), progress=progress)
            history = _stored_history(folder)
    method = _method(decoder, settings, through_layers, supervised)
    return Outcome(history, keeper.best(history), method, folder, settings.learn_codebook)


def _check(
    decoder: Decoder, source: Simulator | Capture, settings: TrainerConfig, has_truth: bool
) -> None:
    learns = _learns(decoder) or in_folder.learns_in_rounds(decoder, settings)
    if decoder.config.uplink != "fading" or not (learns or settings.learn_codebook):
        raise ConfigError(
            f"decoder={decoder.config.name} has nothing to train. Choose decoder=learned, or set "
            "decoder.trainable."
        )
    if settings.loss == "supervised" and not has_truth:
        raise ConfigError(
            "trainer.loss=supervised needs multiplicities in the capture. Set it to marginal."
        )
    for key in ("snr_db", "learn_codebook"):
        if getattr(settings, key) and isinstance(source, Capture):
            raise ConfigError(f"trainer.{key} needs simulated blocks. Remove it, or input.")
    if settings.snr_db and settings.snr_db[1] > decoder.scenario.snr_db + _MOST_DB_ABOVE:
        raise ConfigError(
            f"trainer.snr_db ends more than {_MOST_DB_ABOVE} dB above scenario.snr_db, which sets "
            "the least noise that the decoder resolves. Raise scenario.snr_db."
        )


def _learns(module: torch.nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _starting_codebook(source: Simulator | Capture, seed: int) -> LearnedCodebook:
    """The scenario's, or a draw of its ensemble. The baseline goes on being sent from it."""
    assert isinstance(source, Simulator)
    codebook = LearnedCodebook(source([2**32], seed, Stream.TRAINING).codebook.matrix[0])
    source.codebook = MatrixCodebook(codebook().detach())
    return codebook


def _choose_route(decoder: Decoder, data: BlockData, supervised: bool) -> bool:
    """Whether gradients go through the layers, which costs far more than training a prior."""
    settings, config = data.settings, decoder.config
    through = settings.through_layers
    in_prior = isinstance(decoder, MultisourceDecoder) and _learns(decoder.prior)
    if settings.own_loss or settings.learn_codebook:
        if through is False:
            raise ConfigError(
                "A codebook, or a loss of your own, trains through the layers. Remove "
                "trainer.through_layers."
            )
        through = True
    elif through is None:
        in_layers = _learns(decoder.network if isinstance(decoder, MultisourceDecoder) else decoder)
        own = config.denoiser is not None or config.layer is not None
        through = supervised and in_layers and (own or not in_prior or _is_shallow(decoder, data))
    if not supervised and not settings.own_loss and (through or not in_prior):
        raise ConfigError(
            "Layers can be trained only on the truth; the marginal likelihood trains a prior. "
            "Give multiplicities, or unset trainer.through_layers and make part of the prior "
            "trainable."
        )
    if not through and not in_prior:
        raise ConfigError("trainer.through_layers=false leaves nothing to train. Remove it.")
    return through


@torch.no_grad()
def _is_shallow(decoder: Decoder, data: BlockData) -> bool:
    blocks = data.blocks(data.validation[0].split(1)[0], decoder.anchor)
    noise = decoder(blocks.received, blocks.codebook).noise[0].mean(-1)
    return len(noise) == 1 or bool(noise[-1] < _STILL_FALLING * noise[-2])


def _method(decoder: Decoder, settings: TrainerConfig, through: bool, supervised: bool) -> str:
    parts = ["the codebook"] if settings.learn_codebook else []
    if not isinstance(decoder, MultisourceDecoder):
        parts += ["your decoder"] if _learns(decoder) else []
    elif _learns(decoder):
        parts += ["the layers", "the prior"] if through else ["the prior"]
    if settings.own_loss:
        return f"{' and '.join(parts)} on your loss"
    return f"{' and '.join(parts)} {'on the truth' if supervised else 'by marginal likelihood'}"


def _stored_history(folder: Path) -> History:
    path = folder / "last.ckpt"
    if not path.exists():
        return []
    return checkpoints.Checkpoint.read(path).history
