"""Evaluates a decoder from Python, on the trials that the command would run."""

import contextlib
import functools
import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from tumatorch._checks import require_integer
from tumatorch.decoders.base import Decoder
from tumatorch.decoders.own import OwnDecoder
from tumatorch.devices import gpu_model
from tumatorch.errors import ConfigError, warn
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import roc, summarise
from tumatorch.evaluation.setup import batch_bytes, fitting_batch
from tumatorch.evaluation.target import Target, find_target, require_target
from tumatorch.evaluation.trials import run_batch
from tumatorch.runs.batches import in_batches
from tumatorch.runs.trial_table import Row
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_checks import CODE_KEYS
from tumatorch.system.simulator import Simulator
from tumatorch.system.sizes import keys_to_lower


@dataclass(frozen=True)
class Evaluation:
    """A decoder's scores.

    Attributes:
        trials: A row for each trial, with the columns of ``trials.csv``.
        summary: Their means, intervals and flags, as in ``summary.json``.
        target: With ``target_tv``, the SNR at which the decoder reaches it.
        blocks: The settings that decided the blocks, which :func:`compare` checks.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> result = tt.evaluate(tt.build_decoder(scenario), trials=3)
        >>> len(result.tv), result.summary["tv_low"] <= result.tv_mean <= result.summary["tv_high"]
        (3, True)
    """

    trials: list[Row] = field(repr=False)
    summary: dict[str, Any]
    target: Target | None = None
    blocks: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def tv(self) -> Tensor:
        """``(trials,)``. To pair those of two evaluations, use :func:`compare`."""
        return torch.tensor([row["tv"] for row in self.trials], dtype=torch.float64, device="cpu")

    @property
    def tv_mean(self) -> float:
        return float(self.summary["tv_mean"])

    @property
    def tv_stderr(self) -> float | None:
        """The standard error of the mean, if the trials give one."""
        return self.summary["tv_stderr"]

    @property
    def roc(self) -> list[dict[str, Any]]:
        """Missed against false messages, with a row for each threshold as in ``roc.csv``."""
        return roc(self.trials)


@dataclass(frozen=True)
class Comparison:
    """A paired difference of mean TVs. One trial gives no standard error and no interval.

    Attributes:
        mean: The second decoder's TV less the first's, so it is negative if the second is better.
        stderr: Its standard error.
        low: The lower end of its 95 % interval.
        high: The upper end.
        trials: How many trials both ran.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario)
        >>> change = tt.compare(tt.evaluate(decoder, trials=2), tt.evaluate(decoder, trials=3))
        >>> change.mean, change.trials  # One decoder, on the two blocks that both ran.
        (0.0, 2)
    """

    mean: float
    stderr: float | None
    low: float | None
    high: float | None
    trials: int


def compare(first: Evaluation, second: Evaluation) -> Comparison:
    """The TV of ``second`` less that of ``first``, trial by trial, as in ``paired.csv``.

    Both must come from the same blocks: one scenario, seed, codebook, uplink and model of device.
    If one ran more trials, only those that both ran count.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> one, ten = (tt.build_decoder(scenario, iterations=layers) for layers in (1, 10))
        >>> tt.compare(tt.evaluate(one, trials=4), tt.evaluate(ten, trials=4)).mean < 0
        True
    """
    for name, one in (("first", first), ("second", second)):
        if not isinstance(one, Evaluation):
            raise ConfigError(f"{name} is a {type(one).__name__}. Give what evaluate returns.")
    ours, theirs = first.blocks, second.blocks
    if differing := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise ConfigError(
            f"The two evaluations were not on the same blocks: they differ in {differing[0]}. "
            "Evaluate both with one scenario, seed, codebook, uplink and model of device."
        )
    tvs = ({int(row["trial"]): row["tv"] for row in one.trials} for one in (first, second))
    difference = Mean.paired(*tvs)
    low, high = difference.interval or (None, None)
    return Comparison(difference.value, difference.stderr, low, high, difference.count)


def evaluate(
    decoder: nn.Module,
    scenario: Scenario | None = None,
    *,
    trials: int,
    seed: int = 0,
    codebook: Tensor | None = None,
    target_tv: float | None = None,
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
        target_tv: Also seek the SNR at which the mean TV falls to this, with the same trials at
            each SNR tried. It becomes ``target``; the other scores are at the scenario's own SNR.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario)
        >>> faint = tt.evaluate(decoder, scenario.replace(snr_db=-25), trials=2)
        >>> tt.evaluate(decoder, trials=2).tv_mean < faint.tv_mean
        True
    """
    require_integer("trials", trials, 1)
    if target_tv is not None:
        require_target(target_tv)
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
    need = batch_bytes(scenario, dtype, device, planned, codebook is None)
    batch = fitting_batch(need, device, keys := keys_to_lower(scenario))
    with contextlib.ExitStack() as undo, torch.no_grad():
        for module in decoder.modules():
            undo.callback(setattr, module, "training", module.training)
        for one in held:
            undo.enter_context(one.told(scenario))
        work = functools.partial(run_batch, simulator, decoder.eval(), seed=seed)
        rows = [row for scored in in_batches(work, range(trials), batch, keys) for row in scored]
    result = Evaluation(rows, summarise(rows), blocks=_deciding(simulator, seed))
    if target_tv is None:
        return result

    def run(snr_db: float) -> dict[str, Any]:
        there = scenario.replace(snr_db=snr_db)
        return evaluate(decoder, there, trials=trials, seed=seed, codebook=codebook).summary

    target = find_target(target_tv, scenario.snr_db, result.summary, run)
    if target.snr_db is None:
        warn(str(target))
    return replace(result, target=target)


def _deciding(simulator: Simulator, seed: int) -> dict[str, Any]:
    """All that decides the blocks. The precision does not, and a fixed codebook is a digest."""
    scenario = simulator.scenario
    # A user's code stands as itself, since its name does not tell its arguments.
    keys = scenario.to_dict() | {key: getattr(scenario, key) for key in CODE_KEYS}
    if simulator.codebook is not None:
        matrix = simulator.codebook.matrix.detach().to("cpu", torch.complex64)
        keys["codebook"] = hashlib.sha256(matrix.numpy(force=True).tobytes()).hexdigest()
    run = {"seed": seed, "uplink": simulator.uplink, "device": simulator.device.type}
    run["the model of GPU"] = gpu_model(simulator.device)
    return run | {f"scenario.{key}": value for key, value in keys.items()}
