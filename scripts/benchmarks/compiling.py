"""What ``compile=true`` gives, on a system with half the paper's N and M."""

import functools
import os
import statistics
import time
from collections.abc import Callable

import tumatorch as tt
from benchmarks.common import Options, print_head, print_row, seconds


def processor_seconds(work: Callable[[], object]) -> float:
    """Of all threads, and of the compiler's processes that have ended."""
    started = time.process_time() + sum(os.times()[2:4])
    work()
    return time.process_time() + sum(os.times()[2:4]) - started


def report(options: Options) -> None:
    scenario, device = tt.Scenario(blocklength=512, messages=128), options.device
    blocks = tt.simulate(scenario, 1 if device.type == "cpu" else 16, device=device)
    decoders = {
        name: tt.build_decoder(scenario, kernels=kernels).to(device)
        for name, kernels in (("default", "fast"), ("static", "static"), ("compiled", "static"))
    }
    decoders["compiled"].compile()
    calls = [functools.partial(one, blocks.received, blocks.codebook) for one in decoders.values()]
    clock = functools.partial(seconds, device=device) if device.type != "cpu" else processor_seconds
    first, *turns = [[clock(call) for call in calls] for _ in range(1 + options.repeats)]
    times = list(map(statistics.median, zip(*turns, strict=True)))
    channels = [call().channels for call in calls]
    print_head("centralized, N 512, M 128", "first call s", "s a call", "over static", "differs by")
    for name, start, later, found in zip(decoders, first, times, channels, strict=True):
        error = (found - channels[1]).norm() / channels[1].norm()
        print_row(name, f"{start:.3g}", f"{later:.3g}", f"{later / times[1]:.2f}", f"{error:.0e}")
