"""Sees a sweep's submitit jobs to their end, on Slurm or on this machine.

Hydra's launcher raises at the first dead job while the others run, and leaves them all running at
an interrupt. It offers no hook, so the call by which it submits them is wrapped.
"""

import contextlib
import math
import re
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import submitit
import torch
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig
from submitit.core.utils import FailedJobError
from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

from tumatorch.cli import console, sweeps
from tumatorch.devices import without_cuda
from tumatorch.errors import ConfigError

# A shared file system may show a result this late. It is submitit's own allowance.
_LATE_SECONDS = 15
_CAUSES = {
    "CANCELLED": "was cancelled. Repeat the command to resume.",
    "NODE_FAIL": "lost its node. Repeat the command to resume.",
    "OUT_OF_MEMORY": "ran out of memory. Raise hydra.launcher.mem_gb, or lower batch_size.",
    "TIMEOUT": console.OUT_OF_TIME,
}
# The states from which Slurm never runs a job again. A preempted job is requeued.
_ENDED = (*_CAUSES, "COMPLETED", "FAILED", "BOOT_FAIL", "DEADLINE", "REVOKED")


class _Watcher(SlurmInfoWatcher):
    """submitit's own takes any state that it does not know for an end, such as SUSPENDED."""

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        return self.get_state(job_id, mode).startswith(_ENDED)


@contextlib.contextmanager
def supervised(config: DictConfig, folder_of: Callable[[int, Any], Path]) -> Iterator[None]:
    """Watch the jobs that are submitted inside. ``folder_of`` takes one's number and overrides."""
    launcher = config.hydra.launcher
    on_slurm = "SlurmLauncher" in launcher._target_
    gpus = any(launcher.get(key) for key in ("gpus_per_node", "gpus_per_task"))
    gpus |= "gpu" in (launcher.get("gres") or "")
    # The jobs run this same torch, and their own warning would come only as they end.
    if gpus and config.device == "auto" and not (torch.version.cuda or torch.version.hip):
        console.warn(f"The jobs ask for GPUs, but will run on the CPU. {without_cuda()}")

    class Supervisor(submitit.AutoExecutor):
        def map_array(self, fn: Any, *columns: Any) -> list[Any]:
            overrides, _, numbers, *_ = columns
            folders = list(map(folder_of, numbers, overrides))
            try:
                jobs = super().map_array(fn, *columns)
            except FailedJobError as error:
                raise ConfigError(f"Slurm did not take the jobs.\n{str(error).strip()}") from error
            _wait(jobs, on_slurm=on_slurm)
            _repeat_warnings(jobs, folders)
            return list(map(_settled, jobs, folders))

    # submitit's own watcher asks at least this often too.
    watcher = _Watcher(delay_s=600)
    with patch("submitit.AutoExecutor", Supervisor), patch.object(SlurmJob, "watcher", watcher):
        yield


def _wait(jobs: Sequence[submitit.Job[Any]], *, on_slurm: bool) -> None:
    """Return when every job has ended. An interrupt cancels them."""
    array = jobs[0].job_id.partition("_")[0]
    try:
        if on_slurm:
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
    for _ in range(_LATE_SECONDS):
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


def _settled(job: submitit.Job[Any], folder: Path) -> Any:
    """The job, or if it died a stand-in that scores worst, as any failed job does."""
    if job.paths.result_pickle.exists() and job.exception() is None:
        return job
    state = job.state.partition(" ")[0]  # Slurm says "CANCELLED by" and a user's number.
    cause = _CAUSES.get(state, "ended with no result.")
    if state not in _CAUSES and (log := _log(job).strip()):
        # srun adds up to two lines of its own after the one that gives the cause.
        cause += "\n    ".join([f" Its log, {job.paths.stderr}, ends:", *log.splitlines()[-3:]])
    sweeps.note_failure(folder, f"Job {job.job_id} {cause}")
    worst = JobReturn(status=JobStatus.COMPLETED, _return_value=math.inf)
    return SimpleNamespace(results=lambda: [worst])


def _log(job: submitit.Job[Any]) -> str:
    """What the job wrote to its standard error. One that never started has no such file."""
    path = job.paths.stderr
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
