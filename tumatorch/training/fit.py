"""Plans a training: its method, its loss and its memory."""

import contextlib
import math
from pathlib import Path

import torch
from torch import nn

from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.nn import LearnedCodebook, NeuralLikelihood
from tumatorch.nn.base import is_known
from tumatorch.system.captures import Capture
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training import loop
from tumatorch.training.blocks import SPARE_TRIAL, Batch, BlockSource, Origin
from tumatorch.training.config import TrainerConfig
from tumatorch.training.gradients import GradientTraining
from tumatorch.training.neural.classifier import ClassifierFit, has_classifier, needs_fit
from tumatorch.training.neural.rounds import Rounds
from tumatorch.training.objective import Objective, PriorAlone, Recurrence

# Layers are too few, and so worth training, if the last one still lowers τ by this factor.
_STILL_FALLING = 0.95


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
) -> tuple[str, dict[str, float]]:
    """Train ``decoder``, or go on from ``folder``'s ``last.ckpt``.

    ``claim`` is entered once the settings have been accepted, and before any file is touched.
    Returns how the training went, in words, and the metrics of its best epoch.
    """
    training = planned(decoder, source, settings, seed, memory_budget, progress=progress)
    with claim:
        loop.run_in_folder(training, folder)
    if isinstance(training, Rounds):
        training.warn_if_nothing_was_gained()
    return _report(training, folder), training.metrics()[training.best_epoch()]


def planned(
    decoder: Decoder,
    source: Origin,
    settings: TrainerConfig,
    seed: int = 0,
    memory_budget: float = math.inf,
    *,
    progress: bool,
) -> loop.Training:
    """The way of training that suits the decoder's parts, the blocks and the settings."""
    has_truth = isinstance(source, Simulator) or (
        source.has_truth if isinstance(source, Capture) else source.multiplicities is not None
    )
    _check(decoder, source, settings, has_truth)
    blocks = BlockSource(source, settings, has_truth and settings.loss != "marginal", seed)
    if has_classifier(decoder) and _learns_in_rounds(decoder, settings):
        return Rounds(decoder, blocks, memory_budget, progress=progress)
    if needs_fit(decoder):
        ClassifierFit(decoder).fit(progress=progress)
    objective, parts = _objective(decoder, blocks)
    blocks.codebook = _own_codebook(decoder, blocks)
    return GradientTraining(objective, parts, memory_budget, progress=progress).train()


def _report(training: loop.Training, folder: Path) -> str:
    history, best = training.history, training.best_epoch()
    first, row = history[0], history[best]
    lines = [
        f"Trained {training.description()}",
        f"  best epoch       {best} of {len(history) - 1}",
        f"  validation loss  {row['val_loss']:.4g} nats a block, from {first['val_loss']:.4g}",
    ]
    if "val_tv" in row:
        lines.append(f"  validation TV    {row['val_tv']:.4g}, baseline {first['val_tv']:.4g}")
    if training.codebook is not None:
        lines.append(f"  codebook         {folder / loop.CODEBOOK_FILE}")
    return "\n".join([*lines, f"  checkpoint       {folder / 'best.ckpt'}"])


def _check(decoder: Decoder, source: Origin, settings: TrainerConfig, has_truth: bool) -> None:
    if decoder.scenario.payload_bits:
        raise ConfigError(
            "decoder=payload is not trained itself. Train without scenario.payload_bits, and give "
            "it that checkpoint."
        )
    learns = bool(_trainable(decoder)) or _learns_in_rounds(decoder, settings)
    if decoder.uplink != "fading" or not (learns or settings.learn_codebook):
        raise ConfigError(
            "This decoder has nothing to train. Choose decoder=learned, or set decoder.trainable."
        )
    if settings.loss == "supervised" and not has_truth:
        raise ConfigError(
            "trainer.loss=supervised needs multiplicities in the capture. Set it to marginal."
        )
    for key in ("snr_db", "learn_codebook"):
        if getattr(settings, key) and isinstance(source, Capture):
            raise ConfigError(f"trainer.{key} needs simulated blocks. Remove it, or input.")


def _own_codebook(decoder: Decoder, blocks: BlockSource) -> LearnedCodebook | None:
    """The codebook that the run writes out, if it learns one or its weights need a drawn one."""
    learns, origin = blocks.settings.learn_codebook, blocks.origin
    draws = isinstance(origin, Simulator) and origin.codebook is None
    if not (learns or (draws and decoder.has_codebook_weights)):
        return None
    spare = Batch(range(SPARE_TRIAL, SPARE_TRIAL + 1), Stream.TRAINING)
    start = blocks.read(spare, decoder.anchor).codebook.matrix[0]
    if draws and decoder.codebook is not None and decoder.codebook.shape == start.shape:
        start = decoder.codebook  # A checkpoint's weights suit no new draw.
    return LearnedCodebook(start).requires_grad_(learns)


def _trainable(*modules: nn.Module) -> set[nn.Parameter]:
    return {p for module in modules for p in module.parameters() if p.requires_grad}


def _classifiers(decoder: Decoder) -> list[nn.Module]:
    return [module for module in decoder.modules() if isinstance(module, NeuralLikelihood)]


def _learns_in_rounds(decoder: Decoder, settings: TrainerConfig) -> bool:
    """Whether the classifier is what is trained. Any other part needs gradient steps."""
    classifiers = _classifiers(decoder)
    asked = settings.through_layers or settings.own_loss or settings.learn_codebook
    return bool(classifiers) and not asked and _trainable(decoder) == _trainable(*classifiers)


def _objective(decoder: Decoder, source: BlockSource) -> tuple[Objective, dict[str, nn.Module]]:
    """What to minimise, and the decoder's modules that this trains, by their names in prose."""
    settings, recurrent = source.settings, decoder.recurrent
    asked = settings.through_layers or settings.own_loss or settings.learn_codebook
    if (
        isinstance(decoder, MultisourceDecoder)
        and recurrent
        and _trainable(recurrent)
        and not asked
    ):
        if settings.snr_db:
            raise ConfigError("A recurrent prior trains at scenario.snr_db. Remove trainer.snr_db.")
        return Recurrence(decoder, source), {"the recurrent prior": recurrent}
    through = _goes_through_layers(decoder, source)
    parts: dict[str, nn.Module] = {"your decoder": decoder}
    if isinstance(decoder, MultisourceDecoder):
        decoder.network.recompute = source.settings.gradient_checkpointing and through
        if not through:
            decoder.network.requires_grad_(False)
            return PriorAlone(decoder, source), {"the prior": decoder.prior}
        parts = {"the layers": decoder.network, "the prior": decoder.prior}
        parts |= {"the fusion": decoder.fusion, "the decision": decoder.decision}
        parts |= {"the front end": decoder.front_end}
        parts |= {"the recurrent prior": recurrent} if recurrent else {}
    trained = {name: part for name, part in parts.items() if _trainable(part)}
    return Objective(decoder, source), trained


def _goes_through_layers(decoder: Decoder, source: BlockSource) -> bool:
    """Whether gradients go through the layers, which costs far more than training a prior."""
    settings, supervised = source.settings, source.supervised
    through = settings.through_layers
    in_prior = _trainable(decoder.prior) if isinstance(decoder, MultisourceDecoder) else set()
    if settings.own_loss or settings.learn_codebook:
        if through is False:
            raise ConfigError(
                "A codebook, or a loss of your own, trains through the layers. Remove "
                "trainer.through_layers."
            )
        through = True
    elif through is None:
        others = _trainable(decoder) - in_prior - _trainable(*_classifiers(decoder))
        through = (
            supervised
            and bool(others)
            and (not in_prior or _is_worth_training(decoder, others, source))
        )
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
def _is_worth_training(
    decoder: Decoder, parameters: set[nn.Parameter], source: BlockSource
) -> bool:
    """Whether ``parameters`` are worth their cost. The paper's scalars are only in few layers."""
    scalars = {p for name, p in decoder.named_parameters() if ".scalars." in name}
    if not is_known(decoder.network) or parameters - scalars:
        return True
    blocks = source.read(source.validation_batches()[0].split(1)[0], decoder.anchor)
    noise = decoder(blocks.received, blocks.codebook).noise[0].mean(-1)
    return len(noise) == 1 or bool(noise[-1] < _STILL_FALLING * noise[-2])
