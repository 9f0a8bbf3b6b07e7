"""Sees a sweep's submitit jobs to their end, on Slurm or on this machine.

Hydra's launcher raises at the first dead job while the others run, and leaves them all running at
an interrupt. It offers no hook, so the sweeper is given a launcher that submits the same jobs
and supervises them.
"""

import math
import re
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import submitit
import torch
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext, RunMode, TaskFunction
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf  # type: ignore[import-untyped]
from omegaconf import DictConfig, OmegaConf
from submitit.core.utils import FailedJobError
from submitit.slurm.slurm import SlurmInfoWatcher

from tumatorch.cli import console, sweeps
from tumatorch.devices import without_cuda
from tumatorch.errors import ConfigError

# A shared file system may show a result this late. It is submitit's own allowance.
_RESULT_DELAY_SECONDS = 15
# submitit's own watcher asks Slurm for the jobs' states at least this often too.
_POLL_SECONDS = 600
_CAUSES = {
    "CANCELLED": "was cancelled. Repeat the command to resume.",
    "NODE_FAIL": "lost its node. Repeat the command to resume.",
    "OUT_OF_MEMORY": "ran out of memory. Raise hydra.launcher.mem_gb, or lower batch_size.",
    "TIMEOUT": console.OUT_OF_TIME,
}
# The states from which Slurm never runs a job again. A preempted job is requeued.
_FINAL_STATES = (*_CAUSES, "COMPLETED", "FAILED", "BOOT_FAIL", "DEADLINE", "REVOKED")


class _Watcher(SlurmInfoWatcher):
    """submitit's own takes any state that it does not know for an end, such as SUSPENDED."""

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        return self.get_state(job_id, mode).startswith(_FINAL_STATES)


def multirun(
    hydra: Any, task: TaskFunction, overrides: list[str], folder_of: Callable[[int, Any], Path]
) -> None:
    """Run a sweep as ``hydra.multirun`` does, with a :class:`SupervisedLauncher`.

    ``hydra.launcher._target_`` cannot select that class, since Hydra loads plugins only from the
    package ``hydra_plugins``.
    """
    config = hydra.compose_config(
        "config", overrides, RunMode.MULTIRUN, with_log_configuration=True
    )
    _warn_of_unusable_gpus(config)
    if "mode" in config.hydra.sweep:  # Hydra's launcher takes the folder's permissions from here.
        Path(config.hydra.sweep.dir).chmod(int(str(config.hydra.sweep.mode), 8))
    callbacks = Callbacks(config)
    callbacks.on_multirun_start(config=config, config_name="config")
    context = HydraContext(hydra.config_loader, callbacks)
    sweeper = Plugins.instance().instantiate_sweeper(
        hydra_context=context, task_function=task, config=config
    )
    on_slurm = "SlurmLauncher" in config.hydra.launcher._target_
    # Optuna's plugin delegates to an inner sweeper, which holds the launcher.
    inner: Any = getattr(sweeper, "sweeper", sweeper)
    inner.launcher = SupervisedLauncher(inner.launcher, folder_of, on_slurm)
    task_overrides: Any = OmegaConf.to_container(config.hydra.overrides.task)
    sweeper.sweep(task_overrides)
    callbacks.on_multirun_end(config=config, config_name="config")


@dataclass(frozen=True)
class SupervisedLauncher:
    """Submits a batch of jobs, waits for all of them, and notes why any has died.

    Attributes:
        launcher: Hydra's own, which holds the resources to ask for and runs a job on its node.
        folder_of: Gives a job's folder from its number and its overrides.
    """

    launcher: Any
    folder_of: Callable[[int, Any], Path]
    on_slurm: bool

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        """The results of a batch, in its order. The sweeper calls this."""
        numbered = list(enumerate(map(list, job_overrides), initial_job_idx))
        arguments = [
            (overrides, "hydra.sweep.dir", number, f"job_id_for_{number}", Singleton.get_state())
            for number, overrides in numbered
        ]
        folders = [self.folder_of(number, overrides) for number, overrides in numbered]
        try:
            jobs = self._executor().map_array(self.launcher, *zip(*arguments, strict=True))
        except FailedJobError as error:
            raise ConfigError(f"Slurm did not take the jobs.\n{str(error).strip()}") from error
        _wait(jobs, on_slurm=self.on_slurm)
        _repeat_warnings(jobs, folders)
        return list(map(_result, jobs, folders))

    def _executor(self) -> submitit.AutoExecutor:
        """The executor for ``hydra.launcher``. submitit prefixes the keys that only Slurm has."""
        cluster = "slurm" if self.on_slurm else "local"
        common = {field.name for field in fields(BaseQueueConf)}
        keys = {k if k in common else f"{cluster}_{k}": v for k, v in self.launcher.params.items()}
        requeues = {key: keys.pop(key) for key in [f"{cluster}_max_num_timeout"] if key in keys}
        executor = submitit.AutoExecutor(keys.pop("submitit_folder"), cluster, **requeues)
        executor.update_parameters(**keys)
        return executor


def _warn_of_unusable_gpus(config: DictConfig) -> None:
    """The jobs run this same torch, and their own warning would come only as they end."""
    launcher = config.hydra.launcher
    gpus = any(launcher.get(key) for key in ("gpus_per_node", "gpus_per_task"))
    gpus |= "gpu" in (launcher.get("gres") or "")
    if gpus and config.device == "auto" and not (torch.version.cuda or torch.version.hip):
        console.warn(f"The jobs ask for GPUs, but will run on the CPU. {without_cuda()}")


def _watch_on_slurm(jobs: Sequence[submitit.Job[Any]]) -> None:
    """Give the jobs' tasks one :class:`_Watcher`, which asks for all their states at once."""
    watcher = _Watcher(delay_s=_POLL_SECONDS)
    for job in jobs:
        watcher.register_job(job.job_id)
        for task in (job, *map(job.task, range(job.num_tasks))):
            task.watcher = watcher


def _wait(jobs: Sequence[submitit.Job[Any]], *, on_slurm: bool) -> None:
    """Return when every job has ended. An interrupt cancels them."""
    array = jobs[0].job_id.partition("_")[0]
    try:
        if on_slurm:
            _watch_on_slurm(jobs)
            print(f"Submitted to Slurm. To cancel: Ctrl-C, or scancel {array}", file=sys.stderr)
        for job in jobs:
            job.wait()
    except KeyboardInterrupt:
        if not on_slurm:
            for job in jobs:
                job.cancel()
        elif subprocess.run(["scancel", array], check=False).returncode:
            console.warn(f"The jobs may still be running. Before you repeat, run: scancel {array}")
        else:
            print(f"Cancelled Slurm job {array}.", file=sys.stderr)
        raise
    # One allowance serves all the jobs, where submitit would spend it on each dead one in turn.
    for _ in range(_RESULT_DELAY_SECONDS):
        if all(job.paths.result_pickle.exists() for job in jobs):
            break
        time.sleep(1)


def _repeat_warnings(jobs: Sequence[submitit.Job[Any]], folders: Sequence[Path]) -> None:
    """Show once each warning that would otherwise stay in the jobs' logs."""
    warned: dict[str, set[str]] = defaultdict(set)
    for job, folder in zip(jobs, folders, strict=True):
        for text in re.findall(r"^warning: (.+)", _log(job), re.MULTILINE):
            warned[text].add(folder.name)
    for text, names in warned.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        console.warn(f"{min(names)}{others}: {text}")


def _result(job: submitit.Job[JobReturn], folder: Path) -> JobReturn:
    """What the job returned. One that died scores worst, as any failed job does."""
    if job.paths.result_pickle.exists() and job.exception() is None:
        return job.results()[0]
    state = job.state.partition(" ")[0]  # Slurm says "CANCELLED by" and a user's number.
    cause = _CAUSES.get(state, "ended with no result.")
    if state not in _CAUSES and (log := _log(job).strip()):
        # srun adds up to two lines of its own after the one that gives the cause.
        cause += "\n    ".join([f" Its log, {job.paths.stderr}, ends:", *log.splitlines()[-3:]])
    sweeps.note_failure(folder, f"Job {job.job_id} {cause}")
    return JobReturn(status=JobStatus.COMPLETED, _return_value=math.inf)


def _log(job: submitit.Job[Any]) -> str:
    """What the job wrote to its standard error. One that never started has no such file."""
    path = job.paths.stderr
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
