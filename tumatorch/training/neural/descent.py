"""The steps that train a classifier, as epochs of the training loop."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from numpy.random import Generator
from torch import nn
from tqdm import tqdm

from tumatorch._precision import full_precision
from tumatorch.errors import TrainingError
from tumatorch.nn import NeuralLikelihood
from tumatorch.system.known_channel import Fitting
from tumatorch.training.config import TrainerConfig
from tumatorch.training.loop import Training
from tumatorch.training.neural.classifier import ClassifierFit
from tumatorch.training.neural.soap import Soap
from tumatorch.training.neural.synthesis import Senders

_LEARNING_RATE, _WARM_UP, _ROWS = 0.015, 20, 1024
# Logits further below the largest get no gradient, which would be denormal and slow a CPU.
_LEAST_LOGIT = -30.0
_ONE_EPOCH = TrainerConfig(max_epochs=1)


class Descent(Training):
    """An epoch takes steps on fresh rows, at a rate that warms up and then falls to zero.

    By itself it is the first fit, on what the scenario tells an operator.
    """

    def __init__(
        self, fitting: ClassifierFit, settings: TrainerConfig = _ONE_EPOCH, *, progress: bool
    ) -> None:
        super().__init__(fitting.decoder, settings)
        self.fitting, self.steps, self.progress = fitting, fitting.fit_steps, progress
        self.automatic_optimization = False

    def plan_epoch(self) -> tuple[str, Senders, float, Generator]:
        """Its title, the users to draw rows from, the rate, and the generator of the draws."""
        fitting, rng = self.fitting, self.fitting.rng(Fitting.FIT)
        senders, likelihood = fitting.told_senders(rng), fitting.likelihood
        with _in_training(likelihood, rng):  # A new classifier has no scale yet.
            features, _ = fitting.rows(senders, fitting.uplink(), rng, 2 * _ROWS)
            spread, centre = torch.std_mean(features, 1, keepdim=True)
            likelihood.centre.copy_(centre)
            likelihood.spread.copy_(spread.clamp(min=1e-3))
        return f"Fitting {fitting.task}", senders, _LEARNING_RATE, rng

    def configure_optimizers(self) -> None:
        """There is none for Lightning to keep, since each epoch starts its own."""

    def train_dataloader(self) -> range:
        return range(self.steps)

    def on_train_epoch_start(self) -> None:
        with torch.device("cpu"):
            title, self._senders, self._rate, self._rng = self.plan_epoch()
            likelihood, self._uplink = self.fitting.likelihood, self.fitting.uplink()
        enter = self.epoch_modes.enter_context
        self._optimiser = Soap(enter(_in_training(likelihood, self._rng)))
        self._bar = enter(
            tqdm(total=self.steps, desc=title, unit="step", disable=not self.progress)
        )
        likelihood.log_shares.copy_(torch.from_numpy(self._senders.shares).log())

    def training_step(self, step: int, _: int) -> None:
        likelihood, parameters = self.fitting.likelihood, list(self._optimiser.states)
        features, multiplicities = self.fitting.rows(self._senders, self._uplink, self._rng, _ROWS)
        logits = likelihood.logits(features).mT.contiguous()
        logits = (logits - logits.detach().amax(1, keepdim=True)).clamp(min=_LEAST_LOGIT)
        nn.functional.cross_entropy(logits, multiplicities).backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        self._optimiser.step(self._rate * min((step + 1) / _WARM_UP, 1 - step / self.steps))
        self._bar.update()
        if step + 1 == self.steps:
            self.epoch_modes.close()
            if not all(parameter.isfinite().all() for parameter in parameters):
                raise TrainingError(
                    "Fitting left NaN or infinity in the classifier. Check decoder.classifier, or "
                    "lower trainer.learning_rate."
                )
            likelihood.steps += self.steps


@contextmanager
def _in_training(likelihood: NeuralLikelihood, rng: Generator) -> Iterator[list[nn.Parameter]]:
    """In float32 and with gradients, whatever the caller's modes. Gives what is to be trained.

    That is the parameters that are not frozen, or all of them if all are.
    """
    device, dtype, mode = likelihood.noise.device, likelihood.noise.dtype, likelihood.training
    parameters = list(likelihood.parameters())
    thawed = [] if any(p.requires_grad for p in parameters) else parameters
    # A user's classifier may draw from the global generator, as dropout does.
    forked = torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device), forked:
        seed = int(rng.integers(2**62))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        likelihood.float().train().zero_grad()
        for parameter in thawed:
            parameter.requires_grad_(True)
        try:
            yield [parameter for parameter in parameters if parameter.requires_grad]
        finally:
            for parameter in thawed:
                parameter.requires_grad_(False)
            likelihood.to(dtype).train(mode)
