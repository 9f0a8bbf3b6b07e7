"""Training by gradient steps."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from tumatorch._precision import widest
from tumatorch.errors import ConfigError, TrainingError
from tumatorch.system.metrics import tv_of
from tumatorch.training import memory, optimisers
from tumatorch.training.blocks import Batch
from tumatorch.training.loop import Training
from tumatorch.training.objective import Objective


class GradientTraining(Training):
    """Fits the parameters of a decoder, and those of a codebook and a loss if they have any.

    The loaders give only a batch's place in its epoch. A place past the end is a filler: a repeat
    that keeps several processes in step, and counts in no metric or gradient.

    Args:
        objective: The loss, with the decoder and the blocks.
        parts: The decoder's modules to train, by what the closing line calls them.
        budget: The most memory to plan for. A batch that does not fit is taken in parts.
        progress: Show a bar.
    """

    def __init__(
        self, objective: Objective, parts: Mapping[str, nn.Module], budget: float, *, progress: bool
    ) -> None:
        super().__init__(objective.decoder, objective.source.settings)
        self.source, self.codebook = objective.source, objective.source.codebook
        self.objective, self.show_steps = objective, progress
        self.batcher = memory.batcher_for(objective, budget)
        self.criterion = self.settings.loss if isinstance(self.settings.loss, nn.Module) else None
        learned = self.codebook if self.settings.learn_codebook else None
        self.parts = ({"the codebook": learned} if learned else {}) | dict(parts)
        self._train_losses: dict[int, tuple[float, int]] = {}
        self._sums: dict[str, float] = defaultdict(float)
        self._require_long_enough(self.configure_optimizers()["lr_scheduler"]["scheduler"])

    def best_epoch(self) -> int:
        # Through the layers the loss is ruled by a few surprises, so the TV itself picks the best.
        by_tv = type(self.objective) is Objective and "val_tv" in self.history[0]
        scores = [row["val_tv" if by_tv else "val_loss"] for row in self.history]
        return scores.index(min(scores))

    def description(self) -> str:
        *others, last = self.parts
        names = f"{', '.join(others)} and {last}" if others else last
        if self.settings.own_loss:
            return f"{names} on your loss"
        return f"{names} {'on the truth' if self.source.supervised else 'by marginal likelihood'}"

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        steps = math.ceil(len(self.source.training_batches(0)) / self.settings.devices)
        optimizer, scheduler, interval = optimisers.build(self.settings, parameters, steps)
        self._scheduler_moves = self.settings.max_epochs * (steps if interval == "step" else 1)
        schedule = {"scheduler": scheduler, "interval": interval, "monitor": "val_loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_train_start(self) -> None:
        self._require_long_enough(self.lr_schedulers())  # Resuming has restored its length.

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # Lightning moves this one only after last.ckpt is written, so resuming would lose a move.
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        if self.settings.clipping is not None:
            optimisers.clip(self.settings.clipping, list(self.parameters()))

    def train_dataloader(self) -> range:
        return self._own_places(self.source.training_batches(0))

    def val_dataloader(self) -> range:
        return self._own_places(self.source.validation_batches())

    def training_step(self, place: int, _: int) -> Tensor:
        """The loss, as a tensor whose one backward pass hands over the gradients of all parts."""
        batches = self.source.training_batches(len(self.history) - 1)
        batch, weight = (batches[place], 1) if place < len(batches) else (batches[0], 0)
        loss, gradients = self._gradients(batch)
        # An optimiser with a closure, such as LBFGS, comes back to the batch as it moves.
        self._train_losses.setdefault(place, (loss, weight * len(batch.trials)))
        linear = torch.stack([(p * g.conj()).real.sum() for p, g in gradients.items()]).sum()
        # Its line search must see the same loss in every process, or their steps would differ.
        mean = self._summed([weight * loss])[0] / self.trainer.world_size
        return mean + weight * (linear - linear.detach())

    def validation_step(self, place: int, _: int) -> None:
        batches = self.source.validation_batches()
        batch, weight = (batches[place], 1) if place < len(batches) else (batches[0], 0)
        for sums in self.batcher.run(lambda some: self._validated(batch.part(some)), batch.trials):
            for name, amount in sums.items():
                self._sums[name] += weight * amount

    def on_validation_epoch_end(self) -> None:
        self._require_finite("weight", list(self.parameters()))
        means = self._summed(list(self._sums.values())) / len(self.source.held_out.trials)
        scores = dict(zip(self._sums, means.tolist(), strict=True))
        if self._train_losses:
            steps = self._train_losses.values()
            total, blocks = self._summed([sum(n * x for x, n in steps), sum(n for _, n in steps)])
            scores = {"train_loss": float(total / blocks)} | scores
            if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
                scheduler.step(scores["val_loss"])
        if self.decoder.has_codebook_weights or self.decoder.codebook is not None:
            self.decoder.remember_codebook(self.source.shared_codebook(self.decoder.anchor))
        self.record(scores)
        self._sums.clear()
        self._train_losses.clear()

    def _own_places(self, batches: Sequence[Batch]) -> range:
        processes = self.trainer.world_size
        return range(self.global_rank, len(batches) + -len(batches) % processes, processes)

    def _summed(self, values: list[float]) -> Tensor:
        """The sums over all processes."""
        local = torch.tensor(values, dtype=widest(self.device), device=self.device)
        sums: Tensor = self.trainer.strategy.reduce(local, reduce_op="sum")
        return sums

    def _require_long_enough(self, scheduler: Any) -> None:
        """Refuse a schedule of fixed length, such as OneCycleLR's, that ends too soon."""
        if getattr(scheduler, "total_steps", math.inf) < self._scheduler_moves:
            raise ConfigError(
                f"trainer.scheduler ends after {scheduler.total_steps} steps, but "
                f"trainer.max_epochs asks for {self._scheduler_moves}. Lower that, or start a "
                "longer schedule with a new out= and, to keep what was learned, checkpoint=."
            )

    def _gradients(self, batch: Batch) -> tuple[float, dict[Tensor, Tensor]]:
        """The batch's mean loss, and its gradient in each parameter that it reaches."""
        own_loss = [] if self.criterion is None else [self.criterion]
        modules = nn.ModuleList([*self.parts.values(), *own_loss])
        trained = [parameter for parameter in modules.parameters() if parameter.requires_grad]

        def of_part(trials: list[int]) -> tuple[float, Sequence[Tensor | None]]:
            loss = self.objective.loss(batch.part(trials)) * (len(trials) / len(batch.trials))
            self._require_finite("loss", [loss])
            if not loss.requires_grad:
                return loss.item(), ()
            return loss.item(), torch.autograd.grad(loss, trained, allow_unused=True)

        total, sums = 0.0, dict[Tensor, Tensor]()
        for loss, gradients in self.batcher.run(of_part, batch.trials):
            total += loss
            for parameter, gradient in zip(trained, gradients, strict=False):
                if gradient is not None:
                    sums[parameter] = gradient + sums.get(parameter, 0)
        if not sums:
            raise ConfigError("The loss depends on no parameter. Work it out from log_posterior.")
        self._require_finite("gradient", list(sums.values()))
        return total, sums

    def _validated(self, batch: Batch) -> dict[str, float]:
        loss, truth, decided = self.objective.validate(batch)
        self._require_finite("loss", [loss])
        means = {"val_loss": loss.item()}
        if truth is not None:
            means["val_tv"] = float(tv_of(truth, decided).double().mean())
        return {name: mean * len(batch.trials) for name, mean in means.items()}

    def _require_finite(self, what: str, tensors: list[Any]) -> None:
        if not all(bool(tensor.isfinite().all()) for tensor in tensors):
            raise TrainingError(
                f"A {what} in epoch {len(self.history)} is not finite, so training stopped. The "
                "checkpoints are the last good ones. Lower trainer.learning_rate, or check your "
                "modules."
            )
