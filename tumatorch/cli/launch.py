"""Hands a command to Hydra, as one job or as a sweep."""

import contextlib
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf

from tumatorch._checks import require_integer
from tumatorch.cli import console, sweeps, tuning
from tumatorch.cli.commands import COMMANDS, Score
from tumatorch.cli.overrides import (
    PATH_KEYS,
    Grid,
    digest,
    is_run_control,
    key_of,
    literal,
    value_of,
    without,
)
from tumatorch.cli.settings import Job
from tumatorch.cli.user_configs import UserFiles
from tumatorch.errors import ConfigError
from tumatorch.io import migration, runs
from tumatorch.io.files import naming

_CONFIG_MODULE = "tumatorch.conf"
_Task = Callable[[DictConfig], float | None]


def compose(overrides: Sequence[str]) -> DictConfig:
    with hydra.initialize_config_module(_CONFIG_MODULE, version_base="1.3"):
        return hydra.compose("config", list(overrides), return_hydra_config=True)


def output_folder(command: str, overrides: Sequence[str], config: DictConfig) -> Path:
    """``out``, or else a folder named after the settings, so that a repeat resumes."""
    if config.out is not None:
        return Path(config.out).expanduser()
    if command == "plot" and config.input is not None:
        return Path(config.input).expanduser()
    settings = runs.flatten(cast(dict[str, Any], OmegaConf.to_container(config)))
    defining = sorted(one for one in overrides if not is_run_control(key_of(one)))
    defining += [
        f"{key}={value}"
        for key, value in settings.items()
        if not is_run_control(key) and not migration.is_as_before(key, value)
    ]
    # Only `evaluate` and `reproduce` can add trials to an earlier run.
    defining.append(str(config.figure if command in ("evaluate", "reproduce") else config.trials))
    paths = [Path(p).expanduser() for p in map(settings.get, PATH_KEYS) if isinstance(p, str)]
    # An edited file makes a new run.
    defining += [f"{p.stat().st_size} {p.stat().st_mtime_ns}" for p in paths if p.is_file()]
    return Path("outputs") / f"{command}-{digest(defining)}"


def launch(
    command: str,
    overrides: Sequence[str],
    flags: Sequence[str],
    files: UserFiles,
    *,
    sweeping: bool,
) -> None:
    """Run ``command``; raise if it, or any job of its sweep, fails."""
    config = compose(Grid.parse(overrides).first)
    in_config = [
        f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()
    ]
    sweeping |= config.hydra.mode == RunMode.MULTIRUN
    grid = Grid.parse([*in_config, *overrides] if sweeping else overrides)
    if grid.swept and not sweeping:
        raise ConfigError(
            f"{grid.swept[0]} has several values. Add -m to sweep them, or write a list as [a,b]."
        )

    if tuning.is_tuning(config):
        if not sweeping:
            raise ConfigError("hydra/sweeper needs a sweep. Add -m, and a key's range or interval.")
        # Of a key given twice the last counts, where Optuna would keep the one with one value.
        last = {key_of(override): override for override in overrides}
        overrides = [*last.values(), *tuning.sweeper_overrides(command, config)]
    elif grid.intervals:
        raise ConfigError(
            f"{grid.intervals[0]} is an interval. Add hydra/sweeper=optuna, or list its values."
        )

    if command == "plot" and sweeping and config.out is None:  # Each folder is drawn into itself.
        for job in itertools.product(*grid.choices.values()):
            launch(command, job, flags, files, sweeping=False)
        return

    key = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
    folder = output_folder(command, overrides, config)
    if config.out is None and value_of(overrides, key) is not None:
        folder = Path(OmegaConf.select(config, key))
    if folder.is_file():
        raise ConfigError(
            f"{'input' if config.out is None else 'out'}={folder} is a file. Give a folder."
        )
    arguments = [*without(overrides, key), f"{key}={literal(str(folder))}"]
    with naming(folder):
        if not sweeping or flags:
            _launch_one(command, folder, files, [*flags, *arguments])
            return
        with runs.locked(folder):
            if tuning.is_tuning(config):
                _tune(command, folder, files, config, grid, arguments)
            else:
                # A key that the config sweeps names the folders even when narrowed to one value.
                keys = {*grid.swept, *map(key_of, in_config)}
                names = sweeps.begin(folder, command, grid, keys, listed=True)
                _sweep(command, folder, files, config, names, arguments)


def _sweep(
    command: str,
    folder: Path,
    files: UserFiles,
    config: DictConfig,
    names: Sequence[str],
    arguments: Sequence[str],
) -> None:
    OmegaConf.register_new_resolver("job_name", functools.partial(_job_name, names), replace=True)
    threads = sweeps.thread_share(config, len(names))
    task = functools.partial(_run_sweep_job, command, folder, files, threads, None)
    trouble = _run_jobs(task, folder, "${job_name:${hydra.job.num}}", arguments)
    sweeps.require_success(folder, command, names, trouble)


def _tune(
    command: str,
    folder: Path,
    files: UserFiles,
    config: DictConfig,
    grid: Grid,
    arguments: Sequence[str],
) -> None:
    sweeps.begin(folder, command, grid, set(grid.searched), listed=False)
    tuning.forget(folder, config)
    tuning.silence(config)
    fixed = grid.choices.keys() - set(grid.searched)
    name = functools.partial(tuning.folder_name, fixed)
    OmegaConf.register_new_resolver("job_name", name, replace=True)
    threads = sweeps.thread_share(config, config.hydra.sweeper.get("n_jobs", 1))
    task = functools.partial(_run_sweep_job, command, folder, files, threads, fixed)
    trouble = _run_jobs(task, folder, "${job_name:${hydra.overrides.task}}", arguments)
    sweeps.require_success(folder, command, tuning.report(folder, command), trouble)


def _run_jobs(task: _Task, folder: Path, subfolder: str, arguments: Sequence[str]) -> str:
    """Run a sweep and print its table. Returns what went wrong outside the jobs, if anything."""
    trouble = ""
    try:
        with naming(folder):
            _call_hydra(task, ["--multirun", *arguments, f"hydra.sweep.subdir='{subfolder}'"])
    except ConfigError:
        raise
    except Exception as error:  # A worker died or was never started; the other jobs still count.
        trouble = console.explain(error)
    sweeps.tabulate(folder)
    return trouble


def _launch_one(command: str, folder: Path, files: UserFiles, arguments: Sequence[str]) -> None:
    errors: list[Exception] = []

    def task(config: DictConfig) -> None:
        try:
            _run_job(command, folder, files, None, config)
        except Exception as error:  # Raised below, since Hydra would print a line of its own.
            errors.append(error)

    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    _call_hydra(task, arguments)
    with contextlib.suppress(OSError):
        for path in new_folders:
            path.rmdir()
    if errors:
        raise errors[0]


def _job_name(names: Sequence[str], number: int) -> str:
    return names[number] if number < len(names) else str(number)


def _call_hydra(task: _Task, arguments: Sequence[str]) -> None:
    def entry(config: DictConfig) -> float | None:
        return task(config)

    argv, verbose = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra reads its arguments from sys.argv, and only re-raises errors under this variable.
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        hydra.main(f"pkg://{_CONFIG_MODULE}", "config", version_base="1.3")(entry)()
    finally:
        sys.argv = argv
        if verbose is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _run_job(
    command: str, folder: Path, files: UserFiles, threads: int | None, config: DictConfig
) -> Score | None:
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    if (threads := threads if values["threads"] is None else values["threads"]) is not None:
        require_integer("threads", threads, 1, 4096)
        torch.set_num_threads(threads)
    context = HydraConfig.get()
    given = frozenset(map(key_of, context.overrides.task))
    for (group, name), file in files.items():
        if context.runtime.choices[group] == name:
            given |= file.keys
            sys.path.append(str(file.path.parent))  # A user's modules may lie beside the file.
    with console.plain_warnings(), naming(folder):
        return COMMANDS[command](Job(values, folder, given, context.runtime.choices["scenario"]))


def _run_sweep_job(
    command: str,
    root: Path,
    files: UserFiles,
    threads: int | None,
    untuned: Collection[str] | None,
    config: DictConfig,
) -> float | None:
    """A failure is noted in the job's folder and scores worst, so that the sweep goes on.

    ``untuned`` has the keys that a tuning holds fixed, and is ``None`` in a plain sweep.
    """
    context = HydraConfig.get()
    folder = root / context.sweep.subdir
    note = folder / sweeps.FAILURE_FILE
    note.unlink(missing_ok=True)
    try:
        score = _run_job(command, folder, files, threads, config)
    except Exception as error:
        with naming(note):
            note.write_text(console.explain(error) + "\n", encoding="utf-8")
        return math.inf
    if untuned is None:
        return None
    return tuning.record(folder, score, untuned, cast(ListConfig, context.overrides.task))
