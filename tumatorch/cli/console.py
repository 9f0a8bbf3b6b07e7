"""What the command line prints: results, warnings and errors."""

import contextlib
import dataclasses
import errno
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from tumatorch._checks import suggestion
from tumatorch.cli.schema import Config
from tumatorch.errors import TumaError, TumaWarning
from tumatorch.evaluation.intervals import rarity
from tumatorch.evaluation.points import describe
from tumatorch.evaluation.tables import Results
from tumatorch.io.notes import LOGGER
from tumatorch.io.runs import flatten

_EXTRAS = {
    "hydra/launcher/joblib": "joblib",
    "hydra/launcher/submitit_local": "slurm",
    "hydra/launcher/submitit_slurm": "slurm",
    "hydra/sweeper/optuna": "optuna",
}


def warn(message: str) -> None:
    tqdm.write(f"warning: {message}", file=sys.stderr)


@contextlib.contextmanager
def plain_notes() -> Iterator[None]:
    """Show how each file was read."""
    handler, level, propagate = logging.StreamHandler(sys.stderr), LOGGER.level, LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of our warnings once, with no source line."""
    seen, show = set(), warnings.showwarning

    def show_plainly(
        message: Warning | str, category: type[Warning], *rest: Any, **named: Any
    ) -> None:
        if not issubclass(category, TumaWarning):
            show(message, category, *rest, **named)
        elif str(message) not in seen:
            seen.add(str(message))
            warn(str(message))

    with warnings.catch_warnings(), plain_notes():
        warnings.showwarning = show_plainly
        yield


def explain(error: BaseException) -> str:
    """One message for any failure."""
    if isinstance(error, TumaError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return _explain_config(error)
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return "Memory ran out. Lower batch_size, or set memory_gib to what this job may use."
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        mend = (
            "Earlier results are whole: make room and repeat the command."
            if full
            else "Check the path."
        )
        reason = error.strerror or " ".join(map(str, error.args))
        return f"{error.filename or 'A file'}: {reason}. {mend}"
    if type(error).__name__ == "UncompletedJobError":  # submitit's, which may not be installed.
        return (
            f"{str(error).strip().splitlines()[0]} Repeat the command to resume. If time ran out, "
            "raise hydra.launcher.timeout_min, or on Slurm hydra.launcher.max_num_timeout."
        )
    return f"{type(error).__name__}: {error}\nRepeat with --traceback to see where."


def _explain_config(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if extra := _EXTRAS.get(f"{group}/{name}"):
            return f"{group}={name} is not installed. In the clone, run: pip install '.[{extra}]'"
        options = list(error.options or [])
        return f"{group} is {name!r}.{suggestion(name, options)} Choose from: {', '.join(options)}."
    if match := re.match(r"Could not override '(.+?)'", text):
        groups = dataclasses.asdict(Config())
        keys = flatten(groups)
        hint = suggestion(match[1], [key for key in keys if key.endswith(f".{match[1]}")] or keys)
        return f"{match[1]} is not a key.{hint} See --help, or --cfg job for all keys."
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        problem = str(cause).splitlines()[0]
        return f"{cause.full_key}: {problem}. Correct that key; --cfg job lists the defaults."
    return text


def _tv(row: Mapping[str, Any], name: str = "tv") -> str:
    mean, low, high = (row[f"{name}_{part}"] for part in ("mean", "low", "high"))
    if high is None:
        return f"{mean:.4g} (one trial, so no interval)"
    trials = f"{row['trials']} trials"
    errors = row["error_trials" if name == "tv" else "differing_trials"]
    kind = "error" if name == "tv" else "difference"
    if errors == 0:
        bound = f"below {high:.4g}" if name == "tv" else f"within {high:.4g} of zero"
        return f"0 (no {kind} seen in {trials}; {bound} with 95% confidence)"
    if errors is not None and rarity(errors, row["trials"]):
        trials = f"{kind}s in {errors} of {trials}"
    return f"{mean:.4g} (95% confidence interval {low:.4g} to {high:.4g}, {trials})"


def print_summary(summary: Mapping[str, Any], folder: Path) -> None:
    scenario, decoder = summary["config"]["scenario"], summary["config"]["decoder"]
    lines = {}
    if "tv_mean" in summary:
        lines["TV distance"] = _tv(summary)
    if summary.get("published_tv") is not None:
        lines["published"] = f"{summary['published_tv']:.4g}"
    if "missed_mean" in summary:
        kinds = ("missed", "false", "miscounted")
        lines["messages a trial"] = ", ".join(
            f"{summary[f'{kind}_mean']:.2f} {kind}" for kind in kinds
        )
    if "expected_tv_mean" in summary:
        lines["posterior's own TV"] = f"{summary['expected_tv_mean']:.3g}"
    if decoder["counts"] == "estimated" and "users_mean" in summary:
        lines["estimated counts"] = (
            f"{summary['users_mean']:.1f} users, {summary['active_messages_mean']:.1f} active "
            "messages"
        )
    if "tau" in summary:
        lines["tau over the noise"] = " ".join(
            f"{tau / summary['noise_variance']:.3g}" for tau in summary["tau"]
        )
    if "centre_operations" in summary:
        lines["fronthaul"] = (
            f"{summary['fronthaul_bytes_per_sender']} bytes a block from each sender"
        )
        lines["centre's fusion"] = f"{summary['centre_operations']:.3g} multiply-adds a block"
    for flag in ("empty", "diverged", "contradicted", "mismatched"):
        if summary.get(f"{flag}_trials"):
            lines[flag] = f"{summary[f'{flag}_trials']} of {summary['trials']} trials"
    if summary.get("resumed_trials"):
        lines["resumed"] = f"{summary['resumed_trials']} trials were already in the folder"
    if summary.get("seconds_per_trial"):
        lines["time"] = f"{summary['seconds_per_trial']:.3g} s a trial on {summary['device']}"
    lines["results"] = str(folder)
    heading = (
        f"{decoder['name']} decoder, N = {scenario['blocklength']}, M = {scenario['messages']}, "
        f"{scenario['snr_db']:g} dB"
    )
    print(
        "\n".join([heading, *(f"  {name:<20}{text}" for name, text in lines.items())]), flush=True
    )


def print_results(results: Results, folder: Path) -> None:
    print()
    for label, row in zip(results.labels, results.table(), strict=True):
        published = "" if row["published_tv"] is None else f", published {row['published_tv']:.4g}"
        diverged = f", {row['diverged_trials']} diverged" if row["diverged_trials"] else ""
        print(f"{describe(label) or 'all jobs'}: TV {_tv(row)}{published}{diverged}")
    for row in results.paired():
        point = describe({key: row[key] for key in results.keys})
        print(f"{point} less {row['baseline']}, paired: {_tv(row, 'difference')}")
    if len({point.uplink for point in results.points}) > 1:
        print("AMP-DA has an uplink of its own, so it is not paired with the other decoders.")
    print(f"Table: {folder / 'table.csv'}", flush=True)
