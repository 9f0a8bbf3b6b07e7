"""Trains a ``NeuralLikelihood`` by cross-entropy on synthesised rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from numpy.random import Generator
from torch import Tensor, nn

from tumatorch._precision import full_precision
from tumatorch.errors import TrainingError
from tumatorch.nn import EnergyFusion, NeuralLikelihood, Observation
from tumatorch.training.neural.soap import Soap
from tumatorch.training.neural.synthesis import DecoupledUplink, Senders

ROWS = 1024
_WARM_UP = 20
# Logits further below the largest get no gradient, which would be denormal and slow a CPU.
_LEAST_LOGIT = -30.0


class Fitter:
    """Trains the likelihood of ``fusion`` on what ``uplink`` makes of ``senders``."""

    def __init__(
        self, fusion: EnergyFusion, senders: Senders, uplink: DecoupledUplink, rng: Generator
    ) -> None:
        assert isinstance(fusion.likelihood, NeuralLikelihood)
        self.fusion, self.likelihood = fusion, fusion.likelihood
        self.senders, self.uplink, self.rng = senders, uplink, rng
        senders.gains = senders.gains.to(uplink.noise.device)

    def standardise(self) -> None:
        """Set the scale of the features, which a new classifier needs once."""
        likelihood = self.likelihood
        with _in_training(likelihood, self.rng):
            spread, centre = torch.std_mean(self._rows(2 * ROWS)[0], 1, keepdim=True)
            likelihood.centre.copy_(centre)
            likelihood.spread.copy_(spread.clamp(min=1e-3))

    def run(self, steps: int, learning_rate: float, on_step: Callable[[], object]) -> None:
        """Take steps on fresh rows, at a rate that warms up and then falls to zero."""
        likelihood = self.likelihood
        with _in_training(likelihood, self.rng) as parameters:
            likelihood.log_shares.copy_(torch.from_numpy(self.senders.shares).log())
            optimiser = Soap(parameters)
            for step in range(steps):
                features, multiplicities = self._rows(ROWS)
                logits = likelihood.logits(features).mT.contiguous()
                logits = (logits - logits.detach().amax(1, keepdim=True)).clamp(min=_LEAST_LOGIT)
                nn.functional.cross_entropy(logits, multiplicities).backward()
                nn.utils.clip_grad_norm_(parameters, 1.0)
                optimiser.step(learning_rate * min((step + 1) / _WARM_UP, 1 - step / steps))
                on_step()
        if not all(p.is_meta or p.isfinite().all() for p in parameters):
            raise TrainingError(
                "Fitting left NaN or infinity in the classifier. Check decoder.classifier, or "
                "lower trainer.learning_rate."
            )

    def _rows(self, count: int) -> tuple[Tensor, Tensor]:
        """Features ``(U, count, 2B + 1)`` and multiplicities ``(U, count)``."""
        energies, noise, multiplicities = self.uplink(self.senders, self.rng, count)
        # Each row has its own τ, so to the quantiser it is a trial.
        sent = Observation(energies.transpose(0, 1)[:, :, None], noise)
        energies = self.fusion.delivered(sent).energies[:, :, 0].transpose(0, 1)
        return self.likelihood.features(energies, noise), multiplicities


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
