"""Simulates and decodes trials, writing each result as it comes."""

import functools
import itertools
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.functional import pad

from tumatorch._checks import require_integer, require_number
from tumatorch.decoders.base import Decoder
from tumatorch.devices import CPU, gpu_model, require_memory
from tumatorch.errors import ConfigError
from tumatorch.evaluation import measures
from tumatorch.evaluation.findings import Ledger
from tumatorch.evaluation.intervals import rarity, runs_of, standard_error
from tumatorch.evaluation.published import published_tv
from tumatorch.evaluation.sequence import InOrder
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.target import Target, find_target, require_target
from tumatorch.io.files import read_whole, replacing, write_table
from tumatorch.nn.estimate import Estimate
from tumatorch.nn.recurrent import Memory
from tumatorch.runs import folders, gpu_models, trial_table
from tumatorch.runs.trial_table import Row
from tumatorch.system.blocks import Blocks
from tumatorch.system.metrics import message_type, tv_of

# Fewer trials with an error than this give too rough a standard error to stop on.
_LEAST_TO_STOP = 20
# A long run warns of its findings after this many trials too, so that it can be stopped in time.
_EARLY_WARNING = 64
_MOST_IN_ONE_GO, _BYTES_A_ROW = 10**6, 4096


@dataclass(frozen=True)
class Plan:
    """Which trials to run.

    Attributes:
        trials: How many, or with ``relative_error`` how many at most.
        relative_error: Stop once the standard error is below this fraction of the mean, but
            never on a few errors.
        shard: This job takes the trials that leave this remainder...
        shards: ...when divided by this.
        trace_trials: How many trials to record layer by layer, for the plots.
        target_tv: Also seek the SNR at which the mean TV falls to this.
    """

    trials: int
    relative_error: float | None = None
    shard: int = 0
    shards: int = 1
    trace_trials: int = 1
    target_tv: float | None = None

    def __post_init__(self) -> None:
        require_integer("trials", self.trials, 1)
        require_integer(f"With trials={self.trials}, shards", self.shards, 1, self.trials)
        require_integer("shard", self.shard, 0, self.shards - 1)
        require_integer("trace_trials", self.trace_trials, 0)
        if self.relative_error is not None:
            require_number("relative_error", self.relative_error, 1e-6, 1)
        if self.target_tv is not None:
            require_target(self.target_tv)
        for key in ("relative_error", "target_tv"):
            if self.shards > 1 and getattr(self, key) is not None:
                raise ConfigError(f"{key} needs all trials in one job. Remove it, or shards.")

    def own_trials(self, run_length: int | None) -> Iterator[int]:
        """This shard's. Trials that depend on each other go to the shards in whole runs."""
        length = run_length or 1
        if self.shards > -(-self.trials // length):
            raise ConfigError(
                f"These trials depend on each other, so each of shards={self.shards} takes whole "
                f"runs of scenario.run_length={length}. Lower one of those, or raise trials."
            )
        starts = range(self.shard * length, self.trials, self.shards * length)
        return (one for start in starts for one in range(start, min(start + length, self.trials)))

    def is_precise(self, rows: list[Row]) -> bool:
        if self.relative_error is None:
            return False
        tv = np.array([row["tv"] for row in rows])
        errors = int(np.count_nonzero(tv))
        if errors < _LEAST_TO_STOP or rarity(errors, len(tv)):
            return False
        return bool(standard_error(tv, runs_of(rows))[0] < self.relative_error * tv.mean())


def run_trials(setup: Setup, plan: Plan, folder: Path) -> dict[str, Any]:
    """Run the trials that ``folder`` does not hold yet, and return the summary of all it holds."""
    if plan.relative_error is None:
        require_room_for_rows(plan.trials // plan.shards, "trials")
    require_room_for_rows(plan.trace_trials, "trace_trials")
    batcher = setup.plan_batch()
    config = setup.config() | {"shard": plan.shard, "shards": plan.shards}
    claim = folders.claim(folder, "evaluate", config)
    decoder, simulator = setup.build_decoder(), setup.build_simulator()
    read = functools.partial(simulator, seed=setup.seed)
    in_order = InOrder(decoder, setup.scenario, read, folder / folders.MEMORY_FILE)
    batcher.run_length, own = in_order.run_length, plan.own_trials(in_order.run_length)
    with claim, torch.no_grad():
        rows, ledger = trial_table.read_trials(folder), Ledger(folder)
        done = {int(row["trial"]) for row in rows}
        # With `relative_error`, `trials` is only a limit, and may be far too many to list.
        most = None if plan.relative_error is None else _MOST_IN_ONE_GO
        waiting = list(itertools.islice((one for one in own if one not in done), most))
        waiting = [] if plan.is_precise(rows) else waiting
        traces = plan.trace_trials and plan.shard == 0 and _traced(folder) != plan.trace_trials
        if traces or waiting:
            setup.fit(decoder, folder)
        if waiting and (model := gpu_model(setup.device)):
            gpu_models.note(folder, waiting[0], model)
        started, computed = time.perf_counter(), 0

        def work(trials: list[int]) -> list[Row]:
            return run_batch(in_order, trials, ledger)[0]

        for scored in batcher.run(work, waiting, resumed=len(done), progress=setup.progress):
            kept, computed = len(rows), computed + len(scored)
            for row in scored:
                # Checked after each trial, so that the batch size does not move the stop.
                if not plan.is_precise(rows):
                    rows.append(row)
            trial_table.append_trials(folder, rows[kept:])
            if computed - len(scored) < _EARLY_WARNING <= computed < len(waiting):
                ledger.warn(rows)
            if plan.is_precise(rows):
                break
        if computed:
            seconds: float | None = (time.perf_counter() - started) / computed
        else:
            seconds = folders.read_record(folder / "summary.json").get("seconds_per_trial")
        if traces:
            traced, memory = [], None
            for trial in range(plan.trace_trials):
                memory = memory if trial % setup.scenario.run_length else None
                values, memory = _trace(decoder, read([trial]), memory)
                traced.append(values)
            _write_trace(traced, setup, folder)
        if curve := measures.roc(rows):
            write_table(folder / folders.ROC_FILE, curve)
        results = {
            **measures.summarise(rows),
            "findings": ledger.warn(rows),
            "published_tv": published_tv(config),
            "resumed_trials": len(done),
            "seconds_per_trial": seconds,
            **decoder.statistics(),
        }
        asked = {"trials": plan.trials, "relative_error": plan.relative_error}
        return setup.write_summary(folder, results, config | asked)


def run_target(setup: Setup, plan: Plan, folder: Path, summary: dict[str, Any]) -> Target:
    """Seek the plan's target from the run in ``folder``. Each other SNR is a run beneath it."""

    def run(snr_db: float) -> dict[str, Any]:
        there = replace(setup, scenario=setup.scenario.replace(snr_db=snr_db))
        beneath = folder / f"scenario.snr_db={snr_db:.12g}"
        return run_trials(there, replace(plan, trace_trials=0), beneath)

    assert plan.target_tv is not None
    with folders.locked(folder):
        target = find_target(plan.target_tv, setup.scenario.snr_db, summary, run)
        folders.write_record(folder / folders.TARGET_FILE, {"target": asdict(target)})
    return target


def require_room_for_rows(trials: int, key: str) -> None:
    """Each trial's scores stay in memory until the run ends."""
    require_memory(_BYTES_A_ROW * trials, CPU, f"{key} ({trials})")


def uplink_of(module: nn.Module) -> str:
    """That of the first decoder in it."""
    return next((one.uplink for one in module.modules() if isinstance(one, Decoder)), "fading")


def run_batch(in_order: InOrder, trials: list[int], ledger: Ledger) -> tuple[list[Row], Blocks]:
    """Decode and score these ``trials``."""
    blocks, estimate = in_order(trials)
    columns = measures.score(trials, estimate, blocks, ledger)
    columns |= measures.channel_terms(estimate, blocks, uplink_of(in_order.decoder))
    columns |= measures.detection_terms(estimate, blocks.multiplicities)
    columns |= measures.position_terms(estimate, blocks) | in_order.runs(trials)
    return measures.as_rows(columns), blocks


def _traced(folder: Path) -> int:
    """How many trials the folder's trace has. A damaged one has none, and is made again."""
    return len((read_whole(folder / "trace.npz") or {}).get("tv", ()))


def _trace(
    decoder: Decoder, blocks: Blocks, memory: Memory | None
) -> tuple[dict[str, Any], Memory | None]:
    """One trial's users, types, and τ, TV and the channels' error after each layer."""

    def kept(estimate: Estimate) -> Estimate:
        """Its ``channels`` become their error and energy, if it has any."""
        small = estimate.without_rows()
        terms = list(measures.channel_terms(estimate, blocks, decoder.uplink).values())
        return small.replace(channels=torch.stack(terms, -1)) if terms else small

    told = {} if memory is None else {"memory": memory}
    estimate = decoder(blocks.received, blocks.codebook, trace=kept, **told)
    layers = estimate.layers
    held = torch.arange(decoder.depth).clamp(max=len(layers) - 1)
    pairs = [pair for layer in layers if (pair := measures.side_by_side(blocks, layer))]
    tv = torch.cat([tv_of(*pair) for pair in pairs])
    # Trials have different numbers of payloads, and the file has one shape for all.
    room = (
        (0, 3 * blocks.counts.shape[1] - pairs[-1][0].shape[-1])
        if blocks.counts is not None
        else (0, 0)
    )
    types = (pad(message_type(k, blocks.positions.dtype)[0], room) for k in pairs[-1])
    values = {
        "tv": tv[held],
        "noise": layers[-1].noise[0].cpu()[held],
        "positions": blocks.positions[0],
        **dict(zip(("true_type", "estimated_type"), types, strict=True)),
    }
    if layers[-1].channels.numel():
        terms = torch.cat([layer.channels for layer in layers])[held]
        values |= {"channel_error": terms[:, 0], "channel_energy": terms[0, 1]}
    if estimate.located:
        values["located_positions"] = estimate.located[0][0]
    return {name: value.cpu().numpy() for name, value in values.items()}, estimate.memory


def _write_trace(traces: list[dict[str, Any]], setup: Setup, folder: Path) -> None:
    arrays: dict[str, Any] = {name: [trace[name] for trace in traces] for name in traces[0]}
    errors, energy = arrays.pop("channel_error", []), sum(arrays.pop("channel_energy", []))
    if energy:
        with np.errstate(divide="ignore"):
            arrays["channel_nmse_db"] = 10 * np.log10(sum(errors) / energy)
    arrays["noise_variance"] = setup.scenario.noise_variance
    with replacing(folder / "trace.npz") as scratch, scratch.open("wb") as file:
        np.savez(file, format_version=folders.FORMAT_VERSION, **arrays)
