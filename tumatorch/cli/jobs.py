"""Has Hydra run a checked command: one job, a sweep or a search."""

import contextlib
import functools
import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from tumatorch._checks import require_integer
from tumatorch.cli import console, schema, sharing, summaries, sweeps, tuning
from tumatorch.cli.commands import COMMANDS
from tumatorch.cli.overrides import Grid, job_name, key_of
from tumatorch.cli.settings import Job
from tumatorch.cli.user_configs import UserFiles, chosen, code_named
from tumatorch.errors import ConfigError
from tumatorch.io.files import naming
from tumatorch.runs import user_code


@dataclass(frozen=True)
class Launch:
    """What the jobs of one command share. A launcher sends it to each worker.

    Attributes:
        code: The user's code as it was when the command started.
    """

    command: str
    folder: Path
    files: UserFiles
    code: Collection[user_code.Version]

    def run_one(self, overrides: list[str]) -> None:
        errors: list[Exception] = []

        def task(config: DictConfig) -> None:
            try:
                self._run_job(self.folder, config)
            except Exception as error:  # Raised below, since Hydra would print a line of its own.
                errors.append(error)

        new_folders = [path for path in (self.folder, *self.folder.parents) if not path.exists()]
        with schema.session() as hydra:
            hydra.run("config", task, overrides)
        with contextlib.suppress(OSError):
            for path in new_folders:
                path.rmdir()
        if errors:
            raise errors[0]

    def run_sweep(
        self, config: DictConfig, grid: Grid, swept: set[str], overrides: list[str]
    ) -> None:
        """Run a grid or a search, print its table, and raise if a job failed."""
        folder, fixed = self.folder, None
        if tuning.is_tuning(config):
            swept = set(grid.searched)
            fixed = grid.choices.keys() - swept
        names = sweeps.begin(folder, self.command, grid, swept, listed=fixed is None)
        if fixed is not None:
            tuning.begin(folder, config)

        def name(number: int, overrides: Sequence[str]) -> str:
            return names[number] if names else job_name(_searched(fixed or (), overrides))

        OmegaConf.register_new_resolver("job_name", name, replace=True)
        subfolder = "hydra.sweep.subdir='${job_name:${hydra.job.num},${hydra.overrides.task}}'"
        overrides = [*overrides, subfolder, "hydra.mode=MULTIRUN"]
        jobs, trouble = len(names) or config.hydra.sweeper.get("n_jobs", 1), ""
        share = sharing.shared(config.hydra.launcher, jobs)
        try:
            with naming(folder), share as each, schema.session() as hydra:
                task = functools.partial(self._run_sweep_job, each, fixed)
                if "submitit_folder" in config.hydra.launcher:
                    from tumatorch.cli import cluster  # It needs submitit, which is an extra.

                    cluster.multirun(hydra, task, overrides, lambda *job: folder / name(*job))
                else:
                    hydra.multirun("config", task, overrides)
        except ConfigError:
            raise
        except Exception as error:  # A worker died or never started; the other jobs still count.
            trouble = console.explain(error)
        summaries.tabulate(folder)
        tried = names or tuning.report(folder, self.command)
        sweeps.require_success(folder, self.command, tried, trouble)

    def _run_sweep_job(
        self, share: sharing.Share, fixed: Collection[str] | None, config: DictConfig
    ) -> float | None:
        """A failure is noted in the job's folder and scores worst, so that the sweep goes on.

        In a search, ``fixed`` has the keys whose values the sweeper does not choose.
        """
        context = HydraConfig.get()
        folder = self.folder / context.sweep.subdir
        (folder / sweeps.FAILURE_FILE).unlink(missing_ok=True)
        try:
            with share.taken(config, context.job.num):
                score = self._run_job(folder, config)
        except Exception as error:
            sweeps.note_failure(folder, console.explain(error))
            return math.inf
        if fixed is None:
            return None
        return tuning.record(folder, score, _searched(fixed, context.overrides.task))

    def _run_job(self, folder: Path, config: DictConfig) -> tuning.Score | None:
        values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        if config.threads is not None:
            require_integer("threads", config.threads, 1, 4096)
            torch.set_num_threads(config.threads)
        context = HydraConfig.get()
        given = frozenset(map(key_of, context.overrides.task))
        for file in chosen(self.files, context.runtime.choices):
            given |= file.keys
            sys.path.append(str(file.path.parent))  # A user's modules may lie beside the file.
        code = code_named(self.command, values, [])
        # This process may hold the old module, and the next one the new.
        if edited := user_code.edited(user_code.versions(code), self.code):
            raise ConfigError(f"{edited} was edited after the command started. Repeat the command.")
        job = Job(values, folder, given, context.runtime.choices["scenario"], code)
        with console.plain_warnings(), naming(folder):
            return COMMANDS[self.command](job)


def _searched(fixed: Collection[str], overrides: Any) -> list[str]:
    """The overrides that a sweeper chose for a job."""
    texts = map(str, OmegaConf.to_container(OmegaConf.create(overrides)) or ())
    return [text for text in texts if key_of(text) not in fixed]
