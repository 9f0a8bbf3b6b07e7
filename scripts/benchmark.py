"""Time and memory of whole trials, as ratios to plain matrix products in the same run.

python scripts/benchmark.py [device=cuda] [parts=table,scaling] [repeats=5]
"""

import functools
import multiprocessing
import resource
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch

from tumatorch import Scenario, TumaError
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.evaluation.setup import Setup
from tumatorch.evaluation.trials import run_batch
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.nn import AMPLayer
from tumatorch.system.codebooks import MatrixCodebook
from tumatorch.system.devices import GIB, resolve_device
from tumatorch.system.simulator import Simulator

Settings = dict[str, Any]

# Decoder, SNR, other settings, and the ratios to reach and to aim for.
TABLE: list[tuple[str, float, Settings, str]] = [
    ("centralized", -30, {}, "1.0 / 0.4"),
    ("centralized", 10, {}, "0.7 / 0.3"),
    ("distributed", -30, {}, "2 / 1"),
    ("joint", -30, {}, ""),
    ("joint", 10, {}, ""),
    ("distributed_joint", -30, {}, ""),
    ("centralized", -30, {"tolerance": 0.01}, ""),
    ("centralized", 10, {"tolerance": 0.01}, ""),
]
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
STAGES: dict[str, list[tuple[Any, str]]] = {
    "simulate": [(Simulator, "__call__")],
    "correlate": [(MatrixCodebook, "correlate"), (IncrementalCodebook, "correlate")],
    "denoise": [(AMPLayer, "denoise")],
    "superpose": [(MatrixCodebook, "superpose"), (IncrementalCodebook, "superpose")],
    "Onsager": [(AMPLayer, "onsager")],
    "decide": [(MultisourceDecoder, "_estimate")],
}


def now(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def seconds(work: Callable[[], object], device: torch.device) -> float:
    started = now(device)
    work()
    return now(device) - started


def yardstick(device: torch.device) -> Callable[[], None]:
    """20 plain pairs of products at full size."""
    codebook, residual, channels = (
        torch.randn(shape, dtype=torch.cfloat, device=device)
        for shape in ((1024, 2304), (1024, 160), (2304, 160))
    )

    def pairs() -> None:
        for _ in range(20):
            _ = codebook.mH @ residual, codebook @ channels

    return pairs


def trial_runner(setup: Setup) -> tuple[Callable[[int], object], int]:
    """A function that simulates, decodes and scores one batch, and the trials in that batch."""
    size, decoder, simulator = setup.plan_batch(), setup.build_decoder(), setup.build_simulator()
    return lambda n: run_batch(simulator, decoder, list(range(n * size, (n + 1) * size)), 0), size


@contextmanager
def timed_stages(device: torch.device) -> Iterator[dict[str, float]]:
    spent: dict[str, float] = defaultdict(float)

    def timing(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            started = now(device)
            result = function(*arguments)
            spent[stage] += now(device) - started
            return result

        return timed

    with ExitStack() as stack:
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, timing(stage, getattr(owner, name)))
                )
        yield spent


def print_table(device: torch.device, repeats: int) -> None:
    plain = yardstick(device)
    plain()
    print(
        f"| decoder | dB | s a trial | yardstick s | ratio | must / aim | {' | '.join(STAGES)} | "
        "rest |"
    )
    print("| --- " * (7 + len(STAGES)) + "|")
    for name, snr, settings, target in TABLE:
        run, size = trial_runner(
            Setup(Scenario(snr_db=snr), DecoderConfig.named(name, **settings), device=device)
        )
        run(0)
        # The two take turns, so that both meet the same load on the machine.
        turns = [
            (seconds(functools.partial(run, n + 1), device) / size, seconds(plain, device))
            for n in range(repeats)
        ]
        trial, pairs = map(statistics.median, zip(*turns, strict=True))
        with timed_stages(device) as spent:
            whole = seconds(functools.partial(run, 1), device)
        shares = [spent[stage] / whole for stage in STAGES]
        stages = " | ".join(f"{share:.0%}" for share in [*shares, 1 - sum(shares)])
        label = ", ".join([name, *(f"{key} {value}" for key, value in settings.items())])
        print(
            f"| {label} | {snr} | {trial:.3g} | {pairs:.3g} | {trial / pairs:.2f} | {target} | "
            f"{stages} |",
            flush=True,
        )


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


def print_scaling(device: torch.device) -> None:
    print("| centralized, -30 dB | s a trial | growth | expected growth | peak GiB | planned GiB |")
    print("| --- " * 6 + "|")
    usual = None
    for label, scenario, decoder, batches, expected in SCALING:
        # A new process each time, since a process's peak never comes down.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            spent, peak, planned = pool.submit(measure, device, scenario, decoder, batches).result()
        usual = usual or spent
        print(
            f"| {label} | {spent:.3g} | {spent / usual:.1f} | {expected} | {peak / GIB:.2f} | "
            f"{planned / GIB:.2f} |",
            flush=True,
        )
    print(
        "\nPeak memory must stay under 1.5 GiB as usual, and under 2.5 (aim: 1.5) in the last row."
    )


def main(arguments: list[str]) -> None:
    defaults = {"device": "auto", "parts": "table,scaling", "repeats": "5"}
    options = defaults | dict(argument.partition("=")[::2] for argument in arguments)
    if options.keys() != defaults.keys():
        sys.exit(__doc__)
    try:
        device = resolve_device(options["device"])
    except TumaError as error:
        sys.exit(str(error))
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads\n")
    if (
        "scaling" in options["parts"]
    ):  # First, while this process is small: a child inherits its peak.
        print_scaling(device)
        print()
    if "table" in options["parts"]:
        print_table(device, int(options["repeats"]))


if __name__ == "__main__":
    main(sys.argv[1:])
