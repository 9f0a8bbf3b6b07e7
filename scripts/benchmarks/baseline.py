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

# The release takes seconds over each small block, so more would make this part very long.
_ROUND, _SAMPLE, _SAMPLE_TURNS = 1750, 16, 2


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


def compare(options: Options, source: Path) -> None:
    device = str(options.device)
    rows: list[tuple[str, str, list[Any]]] = [
        (f"{label(name, settings)}, {snr} dB", "", ["trials", device, name, snr, settings])
        for name, snr, settings, _ in TABLE
    ]
    small = f"a sample of {_SAMPLE} of {_ROUND} blocks of N = 50, M = 128 with one codebook"
    rows += [
        ("a full-size training step through 5 layers", "0.8 / 0.4", ["training_step", device, 5]),
        ("4 blocks of N = 50 by ep, or else joint", "1 / 0.25", ["short_blocks", device, 4]),
        (small, "", ["small_blocks", device, _SAMPLE]),
    ]
    print_head("", "s", f"s at {options.baseline}", "ratio", "must / aim")
    with worker(ROOT) as ours, worker(source) as theirs:
        for name, target, task in rows:
            most = _SAMPLE_TURNS if name == small else options.repeats
            seeds = range(1 + min(options.repeats, most))
            _warm_up, *turns = [[timed(one, n, task) for one in (ours, theirs)] for n in seeds]
            new, old = map(statistics.median, zip(*turns, strict=True))
            theirs_shown = ("absent", "") if math.isnan(old) else (f"{old:.3g}", f"{new / old:.2f}")
            print_row(name, f"{new:.3g}", *theirs_shown, target)
    print("\nEach time includes the simulation.")


def report(options: Options) -> None:
    try:
        with tempfile.TemporaryDirectory() as folder:
            export(options.baseline, Path(folder))
            compare(options, Path(folder))
    except UnavailableError as error:
        print(
            f"The baseline {options.baseline} is unavailable ({error}), so its ratios are missing. "
            "Run this in a full git clone, or name another revision with --baseline."
        )
