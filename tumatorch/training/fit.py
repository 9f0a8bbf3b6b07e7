"""Plans a training: its loss, its route and its memory."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

from tumatorch.decoders import checkpoints
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import ConfigError
from tumatorch.io.captures import Capture
from tumatorch.system.devices import require_memory
from tumatorch.system.simulator import Simulator
from tumatorch.system.streams import Stream
from tumatorch.training import trainer
from tumatorch.training.config import TrainerConfig
from tumatorch.training.data import BlockData
from tumatorch.training.module import DecoderTraining
from tumatorch.training.trainer import History

# Layers are too few, and so worth training, if the last one still lowers τ by this factor.
_STILL_FALLING = 0.95


@dataclass(frozen=True)
class Outcome:
    """How a training went."""

    history: History
    best: int
    method: str
    folder: Path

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
    if not isinstance(decoder, MultisourceDecoder) or not any(
        p.requires_grad for p in decoder.parameters()
    ):
        raise ConfigError(
            f"decoder={decoder.config.name} has nothing to train. Choose decoder=learned, or set "
            "decoder.trainable."
        )
    has_truth = isinstance(source, Simulator) or source.has_truth
    if settings.loss == "supervised" and not has_truth:
        raise ConfigError(
            "trainer.loss=supervised needs multiplicities in the capture. Set it to marginal."
        )
    supervised = has_truth and settings.loss != "marginal"
    data = BlockData(source, decoder, settings, seed, supervised=supervised)
    data.through_layers = _choose_route(decoder, data, settings)
    if not data.through_layers:
        decoder.network.requires_grad_(False)
    decoder.network.recompute = settings.gradient_checkpointing
    _require_room(decoder, settings, data.through_layers, memory_budget)

    # Through the layers the loss is ruled by a few surprises, so the TV itself picks the best.
    keeper = trainer.Keeper(folder, settings, "val_tv" if data.through_layers else "val_loss")
    with claim:
        history = _stored_history(folder)
        if not history or not (keeper.is_stale(history) or len(history) > settings.max_epochs):
            module = DecoderTraining(decoder.train(), settings, supervised=supervised)
            trainer.run(module, data, keeper, resume=bool(history), progress=progress)
            history = _stored_history(folder)
    method = "the layers and the prior" if data.through_layers else "the prior"
    method += " on the truth" if supervised else " by marginal likelihood"
    return Outcome(history, keeper.best(history), method, folder)


def _choose_route(decoder: MultisourceDecoder, data: BlockData, settings: TrainerConfig) -> bool:
    """Whether gradients go through the layers, which costs far more than training a prior."""
    in_prior, in_layers = (
        any(p.requires_grad for p in part.parameters()) for part in (decoder.prior, decoder.network)
    )
    through = settings.through_layers
    if through is None:
        own_denoiser = decoder.config.denoiser is not None
        through = (
            data.supervised and in_layers and (own_denoiser or not in_prior or _is_shallow(data))
        )
    if not data.supervised and (through or not in_prior):
        raise ConfigError(
            "Layers can be trained only on the truth; the marginal likelihood trains a prior. "
            "Give multiplicities, or unset trainer.through_layers and make part of the prior "
            "trainable."
        )
    if not through and not in_prior:
        raise ConfigError("trainer.through_layers=false leaves nothing to train. Remove it.")
    return through


def _is_shallow(data: BlockData) -> bool:
    signals, _ = data.blocks(data.validation[:1], Stream.VALIDATION)
    noise = data.baseline(*signals).noise[0].mean(-1)
    return len(noise) == 1 or bool(noise[-1] < _STILL_FALLING * noise[-2])


def _require_room(
    decoder: MultisourceDecoder, settings: TrainerConfig, through_layers: bool, budget: float
) -> None:
    scenario, prior = decoder.scenario, decoder.prior
    scores = (
        scenario.zone_count * scenario.messages * prior.max_multiplicity * prior.samples.samples
    )
    layers = (1 if settings.gradient_checkpointing else decoder.config.iterations) * through_layers
    need = (
        settings.batch_size
        * decoder.config.grouping(scenario.site_count)[1]
        * scores
        * decoder.anchor.element_size()
        * (3 + 6 * layers)
    )
    keys = "trainer.batch_size, decoder.iterations, decoder.samples"
    if through_layers:
        keys += "; or set trainer.gradient_checkpointing=true"
    processes = settings.devices if decoder.anchor.is_cpu else 1
    require_memory(need * processes, decoder.anchor.device, keys, budget)


def _stored_history(folder: Path) -> History:
    path = folder / "last.ckpt"
    if not path.exists():
        return []
    return checkpoints.Checkpoint.read(path).history
