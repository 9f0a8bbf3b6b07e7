"""Evaluates a decoder from Python, on the trials that the command would run."""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._checks import require_integer
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.own import OwnDecoder
from tumatorch.errors import ConfigError
from tumatorch.evaluation.setup import batch_bytes, fitting_batch
from tumatorch.evaluation.statistics import summarise
from tumatorch.evaluation.trials import run_batch
from tumatorch.runs.batches import in_batches
from tumatorch.runs.trial_table import Row
from tumatorch.system.scenario import Scenario
from tumatorch.system.simulator import Simulator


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
        decoder: Any module from ``(received, codebook)`` to an ``Estimate``, a ``Verdict``,
            log-posteriors or counts.
        scenario: The world to simulate; by default the one that the decoder was built for.
            The decoder is told its SNR, blocklength and counts, and nothing of its channel.
        trials: How many.
        seed: Names the sequence of trials, as in ``simulate``.
        codebook: ``(N, U * M)``, used in every trial in place of a fresh one.
    """
    require_integer("trials", trials, 1)
    if not isinstance(decoder, nn.Module):
        raise ConfigError(f"decoder is a {type(decoder).__name__}. Give a torch module.")
    held = [module for module in decoder.modules() if isinstance(module, Decoder)]
    built_for = (getattr(module, "scenario", None) for module in decoder.modules())
    scenario = scenario or next((one for one in built_for if isinstance(one, Scenario)), None)
    if not isinstance(scenario, Scenario):
        raise ConfigError("evaluate needs a Scenario. Pass one after the decoder.")
    tensors = (*decoder.buffers(), *decoder.parameters())
    real = (t for t in tensors if t.is_floating_point() or t.is_complex())
    like = next(real, torch.empty(0, dtype=torch.float32))
    device, dtype, uplink = like.device, like.dtype.to_real(), held[0].uplink if held else "fading"
    simulator = Simulator(scenario, codebook=codebook, uplink=uplink, device=device, dtype=dtype)
    planned = held[0] if held else OwnDecoder(scenario, nn.Identity(), dtype)
    batch = fitting_batch(batch_bytes(scenario, dtype, device, planned, codebook is None), device)
    with contextlib.ExitStack() as undo, torch.no_grad():
        for module in decoder.modules():
            undo.callback(setattr, module, "training", module.training)
        for one in held:
            undo.enter_context(one.told(scenario))
        work = functools.partial(run_batch, simulator, decoder.eval(), seed=seed)
        rows = [row for scored in in_batches(work, range(trials), batch) for row in scored]
    return Evaluation(rows, summarise(rows))
