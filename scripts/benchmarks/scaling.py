"""How time and peak memory grow with the problem."""

import functools
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import torch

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

# Label, scenario, decoder, trials, and the growth in time that the algorithm implies.
SCALING: list[tuple[str, Settings, Settings, int, str]] = [
    ("usual", {}, {}, 2, ""),
    ("10 x M", {"messages": 2560}, {}, 1, "at most 10"),
    ("10 x N", {"blocklength": 10240}, {}, 1, "at most 10"),
    ("10 x samples", {}, {"samples": 5000}, 1, "at most 10"),
    ("10 x trials", {}, {}, 20, "1 a trial"),
    (
        "10 x APs",
        {"sites": [(x, y) for y in range(-152, 153, 16) for x in range(-152, 153, 16)]},
        {},
        1,
        "10 to 100",
    ),
    ("N 2048, M 4096", {"blocklength": 2048, "messages": 4096}, {}, 1, "at most 32"),
]


@torch.no_grad()
def measure(
    device: torch.device, scenario: Settings, decoder: Settings, batches: int
) -> tuple[float, float, float]:
    """Seconds a trial, peak bytes of this process, and the bytes that were planned for."""
    trial_runner(Setup(Scenario(), DecoderConfig(iterations=2, samples=8), device=device))[0](0)
    setup = Setup(Scenario(**scenario), DecoderConfig(**decoder), device=device)
    run, size = trial_runner(setup)
    spent = sum(seconds(functools.partial(run, n), device) for n in range(batches))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else resident
    fixed, each = setup.memory()
    return spent / (batches * size), peak, fixed + size * each


def report(options: Options) -> None:
    print_head(
        "centralized, -30 dB", "s a trial", "growth", "expected growth", "peak GiB", "planned GiB"
    )
    usual = None
    for name, scenario, decoder, batches, expected in SCALING:
        # A new process each time, since a process's peak never comes down.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            spent, *sizes = pool.submit(
                measure, options.device, scenario, decoder, batches
            ).result()
        usual = usual or spent
        print_row(
            name,
            f"{spent:.3g}",
            f"{spent / usual:.1f}",
            expected,
            *(f"{size / GIB:.2f}" for size in sizes),
        )
    print("\nPeak memory must stay under 1.6 GiB in the last row.")
