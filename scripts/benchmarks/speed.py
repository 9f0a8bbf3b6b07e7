"""The time of whole trials, over that of plain matrix products in the same run."""

import functools
import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch

from benchmarks.common import (
    TOKEN_FIT,
    Options,
    Settings,
    label,
    now,
    print_head,
    print_row,
    seconds,
    trial_runner,
)
from tumatorch import Scenario
from tumatorch.decoders.config import DecoderConfig
from tumatorch.decoders.multisource import MultisourceDecoder
from tumatorch.evaluation.setup import Setup
from tumatorch.kernels.incremental import IncrementalCodebook
from tumatorch.kernels.products import PlanarCodebook
from tumatorch.nn import AMPLayer, EnergyFusion, ProductFusion
from tumatorch.system.codebooks import MatrixCodebook
from tumatorch.system.simulator import Simulator

# Decoder, SNR, other settings, and the ratios to reach and to aim for.
TABLE: list[tuple[str, float, Settings, str]] = [
    ("centralized", -30, {}, "0.55 / 0.4"),
    ("centralized", 10, {}, "0.5 / 0.3"),
    ("distributed", -30, {}, "2 / 1"),
    ("joint", -30, {}, ""),
    ("joint", 10, {}, ""),
    ("located", -30, {}, ""),
    ("joint", -20, {}, ""),
    ("payload", -20, {}, "8 / 3 times joint's"),
    ("neural", -30, TOKEN_FIT, ""),
    ("distributed_joint", -30, {}, ""),
    ("centralized", -30, {"tolerance": 0.01}, ""),
    ("centralized", 10, {"tolerance": 0.01}, ""),
]
_CODEBOOKS = (MatrixCodebook, IncrementalCodebook, PlanarCodebook)
STAGES: dict[str, list[tuple[Any, str]]] = {
    "simulate": [(Simulator, "__call__")],
    "front end": [(MultisourceDecoder, "_prepare")],
    "correlate": [(kind, "correlate") for kind in _CODEBOOKS],
    "denoise": [(AMPLayer, "denoise")],
    "superpose": [(kind, "superpose") for kind in _CODEBOOKS],
    "Onsager": [(AMPLayer, "onsager")],
    "decide": [
        (ProductFusion, "forward"),
        (EnergyFusion, "forward"),
        (MultisourceDecoder, "_decide"),
    ],
    "checks": [(MultisourceDecoder, "_review")],
}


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


def report(options: Options) -> None:
    device, plain = options.device, yardstick(options.device)
    plain()
    print_head("decoder", "dB", "s a trial", "yardstick s", "ratio", "must / aim", *STAGES, "rest")
    for name, snr, settings, target in TABLE:
        scenario = Scenario(snr_db=snr, payload_bits=100 if name == "payload" else None)
        run, size = trial_runner(
            Setup(scenario, DecoderConfig.named(name, **settings), device=device)
        )
        run(0)
        # The two take turns, so that both meet the same load on the machine.
        turns = [
            (seconds(functools.partial(run, n + 1), device) / size, seconds(plain, device))
            for n in range(options.repeats)
        ]
        trial, pairs = map(statistics.median, zip(*turns, strict=True))
        with timed_stages(device) as spent:
            whole = seconds(functools.partial(run, 1), device)
        shares = [spent[stage] / whole for stage in STAGES]
        times = f"{trial:.3g}", f"{pairs:.3g}", f"{trial / pairs:.2f}"
        stages = (f"{share:.0%}" for share in [*shares, 1 - sum(shares)])
        print_row(label(name, settings), snr, *times, target, *stages)


def report_slots(options: Options) -> None:
    """A slot in tiles over a flat block of the same length, each with its simulation."""
    print_head("joint, dB", "carrier error, Hz", "s a slot", "s a flat block", "ratio", "must")
    for snr, hertz in itertools.product((-20, 0), (100, 350)):
        slot = Scenario.named("nr_slot", snr_db=snr, carrier_error_hz=hertz)
        runners = [
            trial_runner(Setup(scenario, DecoderConfig.named("joint"), device=options.device))
            for scenario in (slot, Scenario(snr_db=snr, blocklength=slot.blocklength))
        ]
        _warm_up, *turns = [
            [seconds(functools.partial(run, n), options.device) / size for run, size in runners]
            for n in range(1 + options.repeats)
        ]
        tiled, flat = map(statistics.median, zip(*turns, strict=True))
        print_row(snr, hertz, f"{tiled:.3g}", f"{flat:.3g}", f"{tiled / flat:.2f}", 2)
