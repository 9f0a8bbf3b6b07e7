"""Which model of GPU drew each trial of a run, since two models may draw different numbers.

It is no part of the config: a requeued job must resume on whichever GPU it is given.
"""

from collections.abc import Iterable
from pathlib import Path

from tumatorch.runs.folders import read_record, write_record

FILE = "gpus.json"


def note(folder: Path, first_trial: int, model: str) -> None:
    """Record that the trials from ``first_trial`` on are drawn by ``model``."""
    earlier = [change for change in _changes(folder) if change[0] < first_trial]
    write_record(folder / FILE, {"from_trial": [*earlier, (first_trial, model)]})


def of_trials(folder: Path, trials: Iterable[int]) -> dict[int, str | None]:
    """The model that drew each of a GPU run's ``trials``, if that is known."""
    latest_first = _changes(folder)[::-1]
    return {
        trial: next((model for first, model in latest_first if first <= trial), None)
        for trial in trials
    }


def _changes(folder: Path) -> list[tuple[int, str | None]]:
    # An earlier release named the GPU only in the summary.
    recorded = read_record(folder / FILE).get("from_trial")
    return recorded or [(0, read_record(folder / "summary.json").get("hardware"))]
