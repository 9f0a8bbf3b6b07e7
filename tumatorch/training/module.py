"""The LightningModule that trains a decoder."""

from collections.abc import Callable
from typing import Any, TypeVar

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from tumatorch._precision import widest
from tumatorch.decoders import checkpoints
from tumatorch.errors import ConfigError, ResourceError, TrainingError, warn
from tumatorch.nn import LearnedCodebook
from tumatorch.system.devices import ran_out
from tumatorch.training import memory
from tumatorch.training.data import Batch
from tumatorch.training.objective import Objective

Result = TypeVar("Result")


class DecoderTraining(lightning.LightningModule):
    """Fits the parameters of a decoder, and those of a codebook and a loss if they have any.

    Attributes:
        at_once: The most blocks that fit in memory. A larger batch is taken in parts.
        history: One row of metrics for the untrained decoder, then one for each epoch.
    """

    def __init__(
        self, objective: Objective, codebook: LearnedCodebook | None, at_once: int
    ) -> None:
        super().__init__()
        self.objective, self.settings, self.at_once = objective, objective.data.settings, at_once
        self.decoder, self.codebook = objective.decoder, codebook
        self.criterion = self.settings.loss if isinstance(self.settings.loss, nn.Module) else None
        self.history: list[dict[str, float]] = []
        self._sums: dict[str, float] = {}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self._trained(), lr=self.settings.learning_rate)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.settings.decay)]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """The loss, as a tensor whose one backward pass hands over the gradients of all parts."""
        loss, gradients = self._fitting(self._gradients, batch)
        weight, size = 0 if batch.filler else 1, len(batch.trials)
        self._add(train_loss=weight * size * loss, train_blocks=weight * size)
        linear = torch.stack([(p * g.conj()).real.sum() for p, g in gradients.items()]).sum()
        return weight * (loss + (linear - linear.detach()))

    def validation_step(self, batch: Batch, index: int) -> None:
        for amounts in self._fitting(lambda parts: list(map(self._validated, parts)), batch):
            self._add(**(dict.fromkeys(amounts, 0) if batch.filler else amounts))

    def on_validation_epoch_end(self) -> None:
        self._require_finite("weight", list(self.parameters()))
        names = sorted(self._sums)
        local = torch.tensor(
            [self._sums[name] for name in names], dtype=widest(self.device), device=self.device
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
        # For callbacks that monitor a metric. The loggers get the row from the Keeper.
        self.log_dict({k: v for k, v in row.items() if k != "epoch"}, logger=False)
        self._sums = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.describe(self.decoder) | {"history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint[checkpoints.KEY]["history"]

    def _trained(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _fitting(self, run: Callable[[list[Batch]], Result], batch: Batch) -> Result:
        """``run`` on the batch in parts, which are halved for as long as the memory runs out."""
        while True:
            try:
                return run(batch.split(self.at_once))
            except (RuntimeError, MemoryError) as error:
                if not ran_out(error):
                    raise
            failed = min(self.at_once, len(batch.trials))
            if failed == 1:
                raise ResourceError(f"One block ran out of memory. Lower one of: {memory.KEYS}.")
            self.at_once = -(-failed // 2)
            warn(f"Memory ran out, so each batch is now taken in parts of {self.at_once}.")

    def _gradients(self, parts: list[Batch]) -> tuple[float, dict[Tensor, Tensor]]:
        """The mean loss over all the parts, and its gradient in each parameter that it reaches."""
        trained, size = self._trained(), sum(len(part.trials) for part in parts)
        total, sums = 0.0, dict[Tensor, Tensor]()
        for part in parts:
            loss = self.objective.loss(part) * (len(part.trials) / size)
            self._require_finite("loss", [loss])
            total += loss.item()
            if loss.requires_grad:
                gradients = torch.autograd.grad(loss, trained, allow_unused=True)
                for parameter, gradient in zip(trained, gradients, strict=True):
                    if gradient is not None:
                        sums[parameter] = gradient + sums.get(parameter, 0)
        if not sums:
            raise ConfigError("The loss depends on no parameter. Work it out from log_posterior.")
        self._require_finite("gradient", list(sums.values()))
        return total, sums

    def _validated(self, batch: Batch) -> dict[str, float]:
        loss, tv = self.objective.validate(batch)
        self._require_finite("loss", [loss])
        means = {"val_loss": loss.item(), "val_blocks": 1}
        if tv is not None:
            means |= {"val_tv": tv, "baseline_tv": self.objective.baseline_tv(batch)}
        return {name: mean * len(batch.trials) for name, mean in means.items()}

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
