"""Evaluates a decoder from Python, on the trials that the command would run."""

import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._checks import require_integer
from tumatorch.decoders.config import DecoderConfig
from tumatorch.errors import ConfigError
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.statistics import summarise
from tumatorch.evaluation.trials import run_batch
from tumatorch.runs.batches import in_batches
from tumatorch.runs.trial_table import Row
from tumatorch.system.scenario import Scenario


@dataclass(frozen=True)
class Evaluation:
    """A decoder's scores.

    Attributes:
        trials: A row for each trial, with the columns of ``trials.csv``.
        summary: Their means, intervals and flags, as in ``summary.json``.
    """

    trials: list[Row] = field(repr=False)
    summary: dict[str, Any]

    @property
    def tv(self) -> Tensor:
        """``(trials,)``. Subtract those of two evaluations with one seed to pair them."""
        return torch.tensor([row["tv"] for row in self.trials], dtype=torch.float64, device="cpu")

    @property
    def tv_mean(self) -> float:
        return float(self.summary["tv_mean"])

    @property
    def tv_stderr(self) -> float | None:
        """The standard error of the mean, if the trials give one."""
        stderr: float | None = self.summary["tv_stderr"]
        return stderr


def evaluate(
    decoder: nn.Module,
    scenario: Scenario | None = None,
    *,
    trials: int,
    seed: int = 0,
    codebook: Tensor | None = None,
) -> Evaluation:
    """Simulate and decode trials, a batch at a time, on the decoder's device and precision.

    Args:
        decoder: Any module from ``(received, codebook)`` to an ``Estimate``.
        scenario: The world to simulate; by default the one that the decoder was built for.
        trials: How many.
        seed: Names the sequence of trials, as in ``simulate``.
        codebook: ``(N, U * M)``, used in every trial in place of a fresh one.
    """
    require_integer("trials", trials, 1)
    if not isinstance(decoder, nn.Module):
        raise ConfigError(f"decoder is a {type(decoder).__name__}. Give a torch module.")
    scenario = scenario or _held(decoder, "scenario", Scenario)
    if not isinstance(scenario, Scenario):
        raise ConfigError("evaluate needs a Scenario. Pass one after the decoder.")
    tensors = (*decoder.buffers(), *decoder.parameters())
    real = (t for t in tensors if t.is_floating_point() or t.is_complex())
    like = next(real, torch.empty(0, dtype=torch.float32))
    config = _held(decoder, "config", DecoderConfig) or DecoderConfig()
    setup = Setup(scenario, config, seed, like.device, like.dtype.to_real(), codebook=codebook)
    batch, modes = setup.plan_batch(), {module: module.training for module in decoder.modules()}
    rows: list[Row] = []
    try:
        decoder.eval()
        with torch.no_grad():
            work = functools.partial(run_batch, setup.build_simulator(), decoder, seed=seed)
            for scored in in_batches(work, range(trials), batch):
                rows += scored
    finally:
        for module, training in modes.items():
            module.training = training
    return Evaluation(rows, summarise(rows))


def _held(decoder: nn.Module, name: str, kind: type) -> Any:
    """An attribute of the decoder, or of the first one that it wraps."""
    values = (getattr(module, name, None) for module in decoder.modules())
    return next((value for value in values if isinstance(value, kind)), None)
