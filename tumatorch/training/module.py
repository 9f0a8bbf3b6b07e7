"""The LightningModule that trains a decoder."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from tumatorch.decoders import checkpoints
from tumatorch.decoders.estimate import Estimate
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.errors import TrainingError
from tumatorch.nn.likelihoods import Observation
from tumatorch.system.metrics import tv_of
from tumatorch.training.config import TrainerConfig
from tumatorch.training.data import Batch, with_truth
from tumatorch.training.losses import cross_entropy, decoupled_loss


class DecoderTraining(lightning.LightningModule):
    """Fits a decoder's parameters.

    Attributes:
        history: One row of metrics for the untrained decoder, then one for each epoch.
    """

    def __init__(
        self, decoder: MultisourceDecoder, settings: TrainerConfig, *, supervised: bool
    ) -> None:
        super().__init__()
        self.decoder, self.settings, self.supervised = decoder, settings, supervised
        self.history: list[dict[str, float]] = []
        self._sums: dict[str, float] = {}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(trained, lr=self.settings.learning_rate)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.settings.decay)]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss, estimate = self._loss(batch)
        weight = 0 if batch.filler else 1
        self._add(train_loss=weight * loss.item(), train_blocks=weight * batch.size)
        if estimate is not None and self.decoder.prior.parts:
            # Cross-entropy hears only from the few doubtful rows, which is too little for a prior.
            assert estimate.observation is not None
            loss = loss + self._decoupled_loss([estimate.observation], batch.truth)
        return weight * loss / batch.size

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._require_finite("gradient", [p.grad for p in self.parameters() if p.grad is not None])

    def validation_step(self, batch: Batch, index: int) -> None:
        loss, estimate = self._loss(batch)
        amounts = {"val_loss": loss.item(), "val_blocks": batch.size}
        if batch.truth is not None:
            verdicts = [estimate] if estimate else map(self.decoder.conclude, batch.observations)
            tv = tv_of(batch.truth, torch.cat([verdict.multiplicities for verdict in verdicts]))
            amounts |= {"val_tv": float(tv.sum()), "baseline_tv": batch.baseline_tv}
        self._add(**(dict.fromkeys(amounts, 0) if batch.filler else amounts))

    def on_validation_epoch_end(self) -> None:
        self._require_finite("weight", list(self.parameters()))
        names = sorted(self._sums)
        local = torch.tensor(
            [self._sums[name] for name in names], dtype=torch.float64, device=self.device
        )
        sums = dict(
            zip(names, self.trainer.strategy.reduce(local, reduce_op="sum").tolist(), strict=True)
        )
        row = {"epoch": float(len(self.history))}
        for name in ("train_loss", "val_loss", "val_tv", "baseline_tv"):
            if name in sums:
                row[name] = (
                    sums[name] / sums["train_blocks" if name == "train_loss" else "val_blocks"]
                )
        self.history.append(row)
        self._sums = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.describe(self.decoder) | {"history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint[checkpoints.KEY]["history"]

    def _loss(self, batch: Batch) -> tuple[Tensor, Estimate | None]:
        """The batch's loss, and its estimate if the layers ran. Else less the baseline's loss."""
        estimate = None
        if batch.signals is not None:
            assert batch.truth is not None
            estimate = self.decoder(*batch.signals)
            loss = cross_entropy(estimate.log_posterior, batch.truth)
        else:
            truth = batch.truth if self.supervised else None
            loss = self._decoupled_loss(batch.observations, truth) - batch.baseline_loss
        self._require_finite("loss", [loss])
        return loss, estimate

    def _decoupled_loss(self, observations: Sequence[Observation], truth: Tensor | None) -> Tensor:
        """The observations are constants here, so that layers cannot game their likelihood."""
        pairs = with_truth([observation.detach() for observation in observations], truth)
        return torch.stack([decoupled_loss(self.decoder, *pair) for pair in pairs]).sum()

    def _add(self, **amounts: float) -> None:
        for name, amount in amounts.items():
            self._sums[name] = self._sums.get(name, 0) + amount

    def _require_finite(self, what: str, tensors: list[Any]) -> None:
        if not all(bool(tensor.isfinite().all()) for tensor in tensors):
            raise TrainingError(
                f"A {what} in epoch {len(self.history)} is not finite, so training stopped. The "
                "checkpoints are the last good ones. Lower trainer.learning_rate, or check your "
                "modules."
            )
