"""This checkout's times over those of another revision. Two processes take turns."""

import contextlib
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, Options, label, print_head, print_row
from benchmarks.speed import TABLE

_ROUND, _SAMPLE = 1750, 16
# A task that takes so many seconds is timed only once.
_LONG_TURN = 10
# Each is a name, a target, and a task for the worker.
Rows = list[tuple[str, str, list[Any]]]


class UnavailableError(Exception):
    """The baseline cannot be had, or cannot run."""


def export(revision: str, folder: Path) -> None:
    command = ["git", "archive", "--format=zip", "--end-of-options", revision, "tumatorch"]
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    except FileNotFoundError:
        raise UnavailableError("git is not installed") from None
    except subprocess.CalledProcessError as error:
        raise UnavailableError(error.stderr.decode(errors="replace").strip()) from None
    zipfile.ZipFile(BytesIO(done.stdout)).extractall(folder)


@contextlib.contextmanager
def worker(source: Path) -> Iterator[subprocess.Popen[str]]:
    """A process that imports the tumatorch in ``source``. It ends when its input does."""
    path = os.pathsep.join(filter(None, [str(source), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("worker.py")],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process


def timed(process: subprocess.Popen[str], seed: int, task: list[Any]) -> float:
    assert process.stdin is not None
    assert process.stdout is not None
    print(seed, json.dumps(task), file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        raise UnavailableError(f"a process stopped in {task[0]}, with the error above")
    return float(answer)


def usual_rows(device: str) -> Rows:
    rows: Rows = [
        (f"{label(name, settings)}, {snr} dB", "", ["trials", device, name, snr, settings])
        for name, snr, settings, _ in TABLE
        if name != "payload"
    ]
    small = f"a sample of {_SAMPLE} of {_ROUND} blocks of N = 50, M = 128 with one codebook"
    rows += [
        ("a full-size training step through 5 layers", "0.8 / 0.5", ["training_step", device, 5]),
        ("4 blocks of N = 50 by ep", "0.7 / 0.4", ["short_blocks", device, 4, "ep", 50]),
        (
            "a block of N = 256 by covariance",
            "0.3 / 0.1",
            ["short_blocks", device, 1, "covariance", 256],
        ),
        (small, "", ["small_blocks", device, _SAMPLE]),
    ]
    return rows


def compare(options: Options, source: Path, rows: Rows) -> None:
    print_head("", "s", f"s at {options.baseline}", "ratio", "must / aim")
    with worker(ROOT) as ours, worker(source) as theirs:
        for name, target, task in rows:
            turns = [[timed(one, 0, task) for one in (ours, theirs)]]
            if max(turns[0]) < _LONG_TURN:  # Then the first turn was only to warm up.
                seeds = range(1, 1 + options.repeats)
                turns = [[timed(one, n, task) for one in (ours, theirs)] for n in seeds]
            new, old = map(statistics.median, zip(*turns, strict=True))
            theirs_shown = ("absent", "") if math.isnan(old) else (f"{old:.3g}", f"{new / old:.2f}")
            print_row(name, f"{new:.3g}", *theirs_shown, target)
    print("\nEach time includes the simulation.")


def report_learning(options: Options) -> None:
    report(
        options, [("learning from 200 blocks", "0.7 / 0.4", ["learning", str(options.device), 200])]
    )


def report(options: Options, rows: Rows | None = None) -> None:
    try:
        with tempfile.TemporaryDirectory() as folder:
            export(options.baseline, Path(folder))
            compare(options, Path(folder), rows or usual_rows(str(options.device)))
    except UnavailableError as error:
        print(
            f"The baseline {options.baseline} is unavailable ({error}), so its ratios are missing. "
            "Run this in a full git clone, or name another revision with --baseline."
        )
