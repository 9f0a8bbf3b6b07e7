"""How soon the command answers, over the time that ``import torch`` takes."""

import functools
import statistics
import subprocess
import sys

import torch

from benchmarks.common import ROOT, Options, print_head, print_row, seconds

# Each command's arguments, and what it must print.
COMMANDS = {"--help": "Usage", "evaluate scenario.snr=0": "is not a key"}


def run(arguments: list[str], expected: str = "") -> None:
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    if expected not in done.stdout + done.stderr:
        raise RuntimeError(f"{' '.join(arguments)} failed: {done.stderr}")


def report(options: Options) -> None:
    starts = [functools.partial(run, ["-c", "import torch; print('done')"], "done")]
    starts += [
        functools.partial(run, ["-m", "tumatorch", *words.split()], expected)
        for words, expected in COMMANDS.items()
    ]
    host = torch.device("cpu")
    turns = [[seconds(start, host) for start in starts] for _ in range(options.repeats)]
    yardstick, *times = map(statistics.median, zip(*turns, strict=True))
    print_head("", "s", "s of `import torch`", "ratio", "must / aim")
    for words, time in zip(COMMANDS, times, strict=True):
        ratio = f"{time / yardstick:.2f}"
        print_row(f"`tumatorch {words}`", f"{time:.3g}", f"{yardstick:.3g}", ratio, "0.5 / 0.2")
