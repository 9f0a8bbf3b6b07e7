"""A sweep's folder: the jobs that it should hold, and which of them failed."""

from collections.abc import Sequence
from pathlib import Path

from tumatorch.cli.overrides import Grid, is_run_control, key_of
from tumatorch.errors import DataError, TumaError
from tumatorch.io.files import naming, remove_partials
from tumatorch.runs import folders

FAILURE_FILE = "failure.txt"


class SweepError(TumaError):
    """Some jobs of a sweep failed, and the others have their results."""


def begin(folder: Path, command: str, grid: Grid, keys: set[str], *, listed: bool) -> list[str]:
    """Record the sweep and return its jobs' folder names, unless ``folder`` holds another's.

    The values of ``keys`` name the jobs. Those of an earlier sweep here stay. Jobs
    are not ``listed`` where the sweeper chooses them as it goes. The caller holds the lock.
    """
    if (folder / folders.RUN_FILE).exists():
        raise DataError(f"{folder} holds a single run. Set out= to a new folder for this sweep.")
    remove_partials(folder, [folders.SWEEP_FILE, "*.csv"])
    path = folder / folders.SWEEP_FILE
    earlier = folders.read_record(path)
    kept = folders.jobs_in(folder) if earlier else []
    swept = sorted(keys | (grid.choices.keys() & earlier["swept"] if kept else set()))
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
    with naming(note := folder / FAILURE_FILE):
        note.write_text(cause + "\n", encoding="utf-8")


def require_success(folder: Path, command: str, names: Sequence[str], trouble: str) -> None:
    """Raise if a job failed or the launcher had ``trouble``."""
    failures, last_written = [], folders.OUTPUTS.get(command, ())[:1]
    for name in names:
        if (note := folder / name / FAILURE_FILE).exists():
            failures.append(f"  {name}: {note.read_text(encoding='utf-8').strip()}")
        elif not all((folder / name / file).exists() for file in last_written):
            failures.append(f"  {name}: did not finish.")
    if failures or trouble:
        count = f"{len(failures)} of {len(names)} jobs failed; the others' results are in {folder}."
        lines = [count, *failures] if failures else []
        if trouble:
            lines.append(f"{trouble}\nRepeat the command to finish.")
        raise SweepError("\n".join(lines))
