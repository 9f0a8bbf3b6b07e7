"""Has Hydra run a checked command: one job, a sweep or a search."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf

from tumatorch._checks import require_integer
from tumatorch.cli import console, gpus, sweeps, tuning
from tumatorch.cli.commands import COMMANDS
from tumatorch.cli.overrides import (
    Grid,
    key_of,
)
from tumatorch.cli.schema import CONFIG_MODULE
from tumatorch.cli.settings import Job
from tumatorch.cli.tuning import Score
from tumatorch.cli.user_configs import UserFiles
from tumatorch.errors import ConfigError
from tumatorch.io.files import naming

_Task = Callable[[DictConfig], float | None]


def run_sweep(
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
    trouble = _run_jobs(task, folder, config, "${job_name:${hydra.job.num}}", arguments)
    sweeps.require_success(folder, command, names, trouble)


def run_search(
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
    trouble = _run_jobs(task, folder, config, "${job_name:${hydra.overrides.task}}", arguments)
    sweeps.require_success(folder, command, tuning.report(folder, command), trouble)


def _run_jobs(
    job: Callable[..., float | None],
    folder: Path,
    config: DictConfig,
    subfolder: str,
    arguments: Sequence[str],
) -> str:
    """Run a sweep and print its table. Returns what went wrong outside the jobs, if anything."""
    trouble = ""
    try:
        with naming(folder), gpus.pool_for(config) as pool:
            task = functools.partial(job, pool)
            _call_hydra(task, ["--multirun", *arguments, f"hydra.sweep.subdir='{subfolder}'"])
    except ConfigError:
        raise
    except Exception as error:  # A worker died or was never started; the other jobs still count.
        trouble = console.explain(error)
    sweeps.tabulate(folder)
    return trouble


def run_one(command: str, folder: Path, files: UserFiles, arguments: Sequence[str]) -> None:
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
        hydra.main(f"pkg://{CONFIG_MODULE}", "config", version_base="1.3")(entry)()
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
    pool: gpus.GpuPool | None,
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
        with gpus.placed(config, pool, context.job.num):
            score = _run_job(command, folder, files, threads, config)
    except Exception as error:
        with naming(note):
            note.write_text(console.explain(error) + "\n", encoding="utf-8")
        return math.inf
    if untuned is None:
        return None
    return tuning.record(folder, score, untuned, cast(ListConfig, context.overrides.task))
