"""Evaluates a decoder from Python, on the trials that the command would run."""

import contextlib
import math
import threading
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tumatorch._checks import require_integer
from tumatorch.decoders.base import Decoder, retargeted
from tumatorch.decoders.own import OwnDecoder
from tumatorch.devices import gpu_model
from tumatorch.errors import ConfigError, DataError, warn
from tumatorch.evaluation.findings import Ledger
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import roc, summarise
from tumatorch.evaluation.sequence import InOrder
from tumatorch.evaluation.setup import batch_bytes
from tumatorch.evaluation.target import Target, find_target, require_target
from tumatorch.evaluation.trials import require_room_for_rows, run_batch, uplink_of
from tumatorch.runs.batches import Batcher
from tumatorch.runs.trial_table import Row
from tumatorch.system.blocks import Blocks
from tumatorch.system.codebooks import Codebook
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_checks import CODE_KEYS
from tumatorch.system.scenario_keys import NO_FAULTS
from tumatorch.system.simulator import Simulator
from tumatorch.system.sizes import keys_to_lower

_NOISE = "the noise variance"
_modes_lock, _switched_off = threading.Lock(), Counter[nn.Module]()


class Mark(NamedTuple):
    """Tells one block from another: a digest of its multiplicities, and sums of its arrays."""

    users: int
    channels: float | None
    codebook: float
    received: float

    def matches(self, other: "Mark") -> bool:
        """Whether they differ at most by their codebooks, and by rounding."""
        channels, codebook, received = (
            None in pair or math.isclose(*pair, rel_tol=1e-4)  # type: ignore[arg-type]
            for pair in zip(self[1:], other[1:], strict=True)
        )
        return self.users == other.users and (received if codebook else channels)


@dataclass(frozen=True)
class Evaluation:
    """A decoder's scores.

    Attributes:
        trials: A row for each trial, with the columns of ``trials.csv``.
        summary: Their means, intervals and flags, as in ``summary.json``.
        target: With ``target_tv``, the SNR at which the decoder reaches it.
        blocks: The settings that decided simulated blocks, which :func:`compare` checks.
        marks: One for each block, which it checks too.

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
    marks: list[Mark] = field(default_factory=list, repr=False, compare=False)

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

    Both must have met the same users and channels: those of one scenario, seed, uplink and model
    of device, or of the same given blocks. Their codebooks may differ. If one ran more trials,
    only those that both ran count.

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
    differing = [key for key in ours if key in theirs and ours[key] != theirs[key]]
    if not differing and not ("seed" in ours and "seed" in theirs):
        pairs = enumerate(zip(first.marks, second.marks, strict=False))
        differing = [f"trial {trial}" for trial, (one, other) in pairs if not one.matches(other)]
    if differing:
        raise ConfigError(
            f"The two evaluations were not on the same blocks: they differ in {differing[0]}. "
            "Evaluate both with one scenario, seed, uplink and model of device."
        )
    rows = ({int(row["trial"]): row for row in one.trials} for one in (first, second))
    difference = Mean.paired(*rows)
    low, high = difference.interval or (None, None)
    return Comparison(difference.value, difference.stderr, low, high, difference.count)


def evaluate(
    decoder: nn.Module,
    scenario: Scenario | None = None,
    *,
    trials: int | None = None,
    seed: int = 0,
    codebook: Tensor | Codebook | None = None,
    blocks: Blocks | None = None,
    target_tv: float | None = None,
) -> Evaluation:
    """Decode and score trials, a batch at a time, on the decoder's device and precision.

    Args:
        decoder: Any module from ``(received, codebook)`` to an ``Estimate``, a ``Verdict``,
            log-posteriors or counts.
        scenario: The world to simulate; by default the one that the decoder was built for.
            The decoder is told its SNR, blocklength and counts, and nothing of its channel.
        trials: How many to simulate, or how many of the ``blocks`` to take.
        seed: Names the sequence of trials, as in ``simulate``.
        codebook: ``(N, U * M)``, used in every trial in place of a fresh one.
        blocks: Blocks with their ``multiplicities``, to score in place of simulated ones.
        target_tv: Also seek the SNR at which the mean TV falls to this, with the same trials at
            each SNR tried. It becomes ``target``; the other scores are at the scenario's own SNR.

    Examples:
        >>> scenario = tt.Scenario(rows=1, cols=1, blocklength=64, messages=32, snr_db=0)
        >>> decoder = tt.build_decoder(scenario)
        >>> faint = tt.evaluate(decoder, scenario.replace(snr_db=-25), trials=2)
        >>> tt.evaluate(decoder, trials=2).tv_mean < faint.tv_mean
        True
    """
    if blocks is not None:
        _check_given(blocks, {"seed": seed or None, "codebook": codebook, "target_tv": target_tv})
    count = len(blocks) if trials is None and blocks is not None else trials
    require_integer("trials", count, 1, math.inf if blocks is None else len(blocks))
    require_room_for_rows(count or 0, "trials")
    if target_tv is not None:
        require_target(target_tv)
    if not isinstance(decoder, nn.Module):
        raise ConfigError(f"decoder is a {type(decoder).__name__}. Give a torch module.")
    built_for = (getattr(module, "scenario", None) for module in decoder.modules())
    scenario = scenario or next((one for one in built_for if isinstance(one, Scenario)), None)
    if not isinstance(scenario, Scenario):
        raise ConfigError("evaluate needs a Scenario. Pass one after the decoder.")
    tensors = (*decoder.buffers(), *decoder.parameters())
    real = (t for t in tensors if t.is_floating_point() or t.is_complex())
    like = next(real, torch.empty(0, dtype=torch.float32))
    device, dtype = like.device, like.dtype.to_real()
    sizes = (scenario.zone_count, scenario.messages)
    if (
        blocks is not None
        and not scenario.payload_bits
        and blocks.multiplicities.shape != (len(blocks), *sizes)
    ):
        raise DataError(
            f"The blocks' multiplicities have shape {tuple(blocks.multiplicities.shape)}. They "
            f"must be (trials, U, M) = {(len(blocks), *sizes)}."
        )
    kind: dict[str, Any] = {"uplink": uplink_of(decoder), "device": device, "dtype": dtype}
    simulator = Simulator(scenario, codebook=codebook, **kind)
    ledger = Ledger()

    def read(some: list[int]) -> Blocks:
        return simulator(some, seed) if blocks is None else blocks[some].to(device, dtype)

    def work(some: list[int]) -> list[tuple[Row, Mark]]:
        rows, batch = run_batch(in_order, some, ledger)
        return list(zip(rows, _marks(batch), strict=True))

    with _in_eval_mode(decoder), retargeted(decoder, scenario) as told, torch.no_grad():
        held = (module for module in told.modules() if isinstance(module, Decoder))
        planned = next(held, None) or OwnDecoder(scenario, nn.Identity(), dtype)
        need = batch_bytes(scenario, dtype, device, planned, codebook is None)
        batcher, in_order = (
            Batcher.planned(need, device, keys_to_lower(scenario)),
            InOrder(told, scenario, read),
        )
        batcher.run_length = in_order.run_length
        batches = batcher.run(work, range(count or 0))
        rows, marks = map(list, zip(*(pair for batch in batches for pair in batch), strict=True))
    summary = summarise(rows) | {"findings": ledger.warn(rows)}
    deciding = _deciding(simulator, seed) if blocks is None else {}
    result = Evaluation(rows, summary, None, deciding | {_NOISE: scenario.noise_variance}, marks)
    if target_tv is None:
        return result

    def run(snr_db: float) -> dict[str, Any]:
        there = scenario.replace(snr_db=snr_db)
        return evaluate(decoder, there, trials=trials, seed=seed, codebook=codebook).summary

    target = find_target(target_tv, scenario.snr_db, result.summary, run)
    if target.snr_db is None:
        warn(str(target))
    return replace(result, target=target)


@contextlib.contextmanager
def _in_eval_mode(decoder: nn.Module) -> Iterator[None]:
    """Switches off dropout and its like, until the last thread that evaluates a module is done."""
    # The library's own modules have no such mode.
    own = [one for one in decoder.modules() if not type(one).__module__.startswith("tumatorch.")]
    with _modes_lock:
        own = [module for module in own if module.training or _switched_off[module]]
        _switched_off.update(own)
        for module in own:
            module.training = False
    try:
        yield
    finally:
        with _modes_lock:
            _switched_off.subtract(own)
            for module in (module for module in own if not _switched_off[module]):
                module.training = True
                del _switched_off[module]


def _check_given(blocks: Blocks, for_simulating: dict[str, Any]) -> None:
    if not isinstance(blocks, Blocks):
        raise ConfigError(f"blocks is a {type(blocks).__name__}. Give tt.Blocks.")
    for key in (key for key, value in for_simulating.items() if value is not None):
        raise ConfigError(f"{key} applies to simulated trials. Remove it, or blocks.")
    if blocks.multiplicities is None and blocks.payloads is None:
        raise DataError("These blocks have no multiplicities to score. Call the decoder on them.")


def _marks(blocks: Blocks) -> list[Mark]:
    def sums(values: Tensor | None) -> list[Any]:
        if values is None:
            return [None] * len(blocks)
        return values.abs().flatten(1).sum(1).expand(len(blocks)).tolist()

    truth = (blocks.multiplicities if blocks.payloads is None else blocks.payloads).long()
    users = [zlib.crc32(one.tobytes()) for one in truth.cpu().numpy()]
    codebook = blocks.codebook
    probed = codebook.columns(truth.new_zeros(codebook.shape[0], 1)).real
    return list(map(Mark, users, sums(blocks.fading), sums(probed), sums(blocks.received)))


def _deciding(simulator: Simulator, seed: int) -> dict[str, Any]:
    """All that decides the users and their channels. The codebook and the receivers do not."""
    scenario = simulator.scenario
    # A user's code stands as itself, since its name does not tell its arguments.
    keys = scenario.to_dict() | {key: getattr(scenario, key) for key in CODE_KEYS}
    for key in ("codebook", "adc_bits", *NO_FAULTS):  # Receivers' faults come after the rest.
        keys.pop(key)
    run = {"seed": seed, "uplink": simulator.uplink, "device": simulator.device.type}
    run["the model of GPU"] = gpu_model(simulator.device)
    return run | {f"scenario.{key}": value for key, value in keys.items()}
