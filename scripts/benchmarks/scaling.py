"""How time and peak memory grow with the problem."""

import functools
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from matplotlib.figure import Figure

from benchmarks.common import (
    Options,
    Settings,
    print_head,
    print_row,
    seconds,
    trial_runner,
)
from tumatorch import Scenario
from tumatorch.decoders.config import DecoderConfig
from tumatorch.devices import GIB
from tumatorch.evaluation.setup import Setup

_MANY_SITES = {"sites": [(x, y) for y in range(-152, 153, 16) for x in range(-152, 153, 16)]}
# Label, scenario, decoder, trials, and the growth in time that the algorithm implies. A row with no
# such growth is the one that the next are measured against.
SCALING: list[tuple[str, Settings, Settings, int, str]] = [
    ("usual", {}, {}, 2, ""),
    ("10 x M", {"messages": 2560}, {}, 1, "at most 10"),
    ("10 x N", {"blocklength": 10240}, {}, 1, "at most 10"),
    ("10 x samples", {}, {"samples": 5000}, 1, "at most 10"),
    ("10 x trials", {}, {}, 20, "1 a trial"),
    ("10 x APs", _MANY_SITES, {}, 1, "10 to 100"),
    ("N 2048, M 4096", {"blocklength": 2048, "messages": 4096}, {}, 1, "at most 32"),
    ("usual, diagonal", {}, {"onsager": "diagonal"}, 3, ""),
    ("10 x APs, diagonal", _MANY_SITES, {"onsager": "diagonal"}, 1, "at most 12"),
]
_SIDES = (3, 5, 10, 20)


@torch.no_grad()
def measure(
    device: torch.device, scenario: Settings, decoder: Settings, batches: int, name: str
) -> tuple[float, float, float]:
    """Seconds a trial, peak bytes of this process, and the bytes that were planned for."""
    trial_runner(Setup(Scenario(), DecoderConfig(iterations=2, samples=8), device=device))[0](0)
    setup = Setup(Scenario(**scenario), DecoderConfig.named(name, **decoder), device=device)
    run, size = trial_runner(setup)
    spent = sum(seconds(functools.partial(run, n), device) for n in range(batches))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else resident
    fixed, each = setup.memory()
    return spent / (batches * size), peak, fixed + size * each


def measured_apart(*arguments: Any) -> tuple[float, float, float]:
    """In a new process, since a process's peak never comes down."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def report_area(options: Options) -> None:
    """Also draws ``area.png``."""
    print_head("joint, reach 40: zones", "s a trial", "growth", "peak GiB", "planned GiB")
    zones, times, peaks = [side**2 for side in _SIDES], list[float](), []
    for side in _SIDES:
        sizes, batches = {"rows": side, "cols": side}, max(200 // side**2, 1)
        spent, peak, planned = measured_apart(
            options.device, sizes, {"reach": 40}, batches, "joint"
        )
        times.append(spent)
        peaks.append(peak / GIB)
        print_row(
            side**2,
            f"{spent:.3g}",
            f"{spent / times[0]:.1f}",
            f"{peak / GIB:.2f}",
            f"{planned / GIB:.2f}",
        )
    figure = Figure((7, 2.8), layout="constrained")
    labels = "seconds a trial", "peak memory (GiB)"
    for axes, values, label in zip(figure.subplots(1, 2), (times, peaks), labels, strict=True):
        axes.plot(zones, values, "o-")
        axes.set(xlabel="zones", ylabel=label, xlim=0, ylim=0)
    figure.savefig("area.png", dpi=150)


def report(options: Options) -> None:
    print_head(
        "centralized, -30 dB", "s a trial", "growth", "expected growth", "peak GiB", "planned GiB"
    )
    usual = 0.0
    for name, scenario, decoder, batches, expected in SCALING:
        spent, *sizes = measured_apart(options.device, scenario, decoder, batches, "centralized")
        usual = usual if expected else spent
        print_row(
            name,
            f"{spent:.3g}",
            f"{spent / usual:.1f}",
            expected,
            *(f"{size / GIB:.2f}" for size in sizes),
        )
    print("\nPeak memory must stay under 1.6 GiB at N 2048.")
