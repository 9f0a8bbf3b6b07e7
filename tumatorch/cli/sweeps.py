"""A sweep's folder: the jobs that it should hold, and which of them failed."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import psutil
from omegaconf import DictConfig

from tumatorch.cli.overrides import Grid, is_run_control, key_of
from tumatorch.errors import DataError, TumaError
from tumatorch.io.files import remove_partials
from tumatorch.runs import folders

FAILURE_FILE = "failure.txt"


class SweepError(TumaError):
    """Some jobs of a sweep failed, and the others have their results."""


def thread_share(config: DictConfig, jobs: int) -> int | None:
    """Threads for each job of a launcher that runs several at once on this machine."""
    launcher = config.hydra.launcher
    cores = (
        len(psutil.Process().cpu_affinity())
        if hasattr(psutil.Process, "cpu_affinity")
        else os.cpu_count() or 1
    )
    if "n_jobs" in launcher:
        jobs = min(jobs, launcher.n_jobs if launcher.n_jobs > 0 else cores + 1 + launcher.n_jobs)
    elif "LocalLauncher" not in launcher._target_:
        return cast(int | None, launcher.get("cpus_per_task"))
    return max(1, cores // max(jobs, 1))


def begin(folder: Path, command: str, grid: Grid, naming: set[str], *, listed: bool) -> list[str]:
    """Record the sweep and return its jobs' folder names, unless ``folder`` holds another's.

    ``naming`` has the keys whose values name the jobs. Those of an earlier sweep here stay. Jobs
    are not ``listed`` where the sweeper chooses them as it goes. The caller holds the lock.
    """
    if (folder / folders.RUN_FILE).exists():
        raise DataError(f"{folder} holds a single run. Set out= to a new folder for this sweep.")
    remove_partials(folder, [folders.SWEEP_FILE, "*.csv"])
    path = folder / folders.SWEEP_FILE
    earlier = folders.read_record(path)
    kept = folders.jobs_in(folder) if earlier else []
    swept = sorted(naming | (grid.choices.keys() & earlier["swept"] if kept else set()))
    fixed = sorted(
        one for one in grid.first if key_of(one) not in swept and not is_run_control(key_of(one))
    )
    ours = {command, *swept, *fixed}
    theirs = {earlier["command"], *earlier["swept"], *earlier["fixed"]} if kept else ours
    if differing := ours ^ theirs:
        raise DataError(
            f"{folder} holds a sweep with a different config: only one of the two has "
            f"{', '.join(sorted(differing))}. Set out= to a new folder."
        )
    names = grid.job_names(swept) if listed else []
    jobs = list(dict.fromkeys(kept + names))
    folders.write_record(path, {"command": command, "swept": swept, "fixed": fixed, "jobs": jobs})
    return names


def note_failure(folder: Path, cause: str) -> None:
    """Leave the cause of a job's failure in its folder, for :func:`require_success`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FAILURE_FILE).write_text(cause + "\n", encoding="utf-8")


def require_success(folder: Path, command: str, names: Sequence[str], trouble: str) -> None:
    """Raise if a job failed or the launcher had ``trouble``."""
    failures = []
    for name in names:
        if (note := folder / name / FAILURE_FILE).exists():
            failures.append(f"  {name}: {note.read_text(encoding='utf-8').strip()}")
        elif (
            command in folders.OUTPUTS
            and not (folder / name / folders.OUTPUTS[command][0]).exists()
        ):
            failures.append(f"  {name}: did not finish.")
    if failures or trouble:
        count = f"{len(failures)} of {len(names)} jobs failed; the others' results are in {folder}."
        lines = [count, *failures] if failures else []
        if trouble:
            lines.append(f"{trouble}\nRepeat the command to finish.")
        raise SweepError("\n".join(lines))
