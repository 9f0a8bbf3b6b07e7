"""What the parts share: their options, the clock and the tables."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from tumatorch.evaluation.findings import Ledger
from tumatorch.evaluation.sequence import InOrder
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.trials import run_batch
from tumatorch.training.neural.classifier import ClassifierFit, needs_fit

Settings = dict[str, Any]
ROOT = Path(__file__).resolve().parents[2]
# Enough for `neural` to run, which takes as long however well it is fitted.
TOKEN_FIT = {"fit_steps": 4}


@dataclass(frozen=True)
class Options:
    device: torch.device
    repeats: int
    baseline: str


def now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds(work: Callable[[], object], device: torch.device) -> float:
    started = now(device)
    work()
    return now(device) - started


def trial_runner(setup: Setup) -> tuple[Callable[[int], object], int]:
    """A function that simulates, decodes and scores one batch, and the trials in that batch."""
    size = setup.plan_batch().size
    decoder, simulator = setup.build_decoder(), setup.build_simulator()
    if needs_fit(decoder):
        ClassifierFit(decoder).fit(progress=False)

    def run(batch: int) -> object:
        trials = list(range(batch * size, (batch + 1) * size))
        return run_batch(InOrder(decoder, setup.scenario, simulator), trials, Ledger())[0]

    return run, size


def label(name: str, settings: Settings) -> str:
    shown = (f"{key} {value}" for key, value in settings.items() if key not in TOKEN_FIT)
    return ", ".join([name, *shown])


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_head(*names: str) -> None:
    print_row(*names)
    print_row(*["---"] * len(names))
