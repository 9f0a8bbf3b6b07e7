"""Checks a device's parity with the CPU, and prints speed and memory as Markdown tables.

Times are ratios within one run, so use an idle machine. An option may also be written key=value.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable

import torch
from benchmarks import baseline, compiling, parity, scaling, speed, startup, work
from benchmarks.common import Options

from tumatorch import TumaError, TumaWarning
from tumatorch.devices import resolve_device

# Each may return what failed. `scaling` is first, as a child process inherits this one's peak.
PARTS: dict[str, Callable[[Options], str | None]] = {
    "scaling": scaling.report,
    "area": scaling.report_area,
    "parity": parity.report,
    "table": speed.report,
    "slots": speed.report_slots,
    "baseline": baseline.report,
    "learning": baseline.report_learning,
    "startup": startup.report,
    "work": work.report,
    "compile": compiling.report,
}


def parse(words: list[str]) -> argparse.Namespace:
    usual = ",".join(name for name in PARTS if name not in ("area", "compile", "learning"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument(
        "--parts", default=usual, help=f"{usual} by default; also area, compile and learning"
    )
    parser.add_argument("--repeats", type=int, default=5, help="turns to take the median of")
    parser.add_argument("--baseline", default="2bec588", help="a git revision; release 0.3.0's")
    chosen = parser.parse_args([re.sub(r"^(?=\w+=)", "--", word) for word in words])
    chosen.parts = chosen.parts.split(",")
    if unknown := set(chosen.parts) - PARTS.keys():
        parser.error(f"{', '.join(unknown)} is not a part. Choose from: {', '.join(PARTS)}.")
    if chosen.repeats < 1:
        parser.error("repeats must be at least 1.")
    return chosen


@torch.no_grad()
def main(words: list[str]) -> None:
    chosen = parse(words)
    options = Options(resolve_device(chosen.device), chosen.repeats, chosen.baseline)
    device = options.device
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch {torch.__version__} on {where}, {torch.get_num_threads()} threads")
    warnings.simplefilter("ignore", TumaWarning)  # A token fit is no result, and says so.
    failures = []
    for name in (name for name in PARTS if name in chosen.parts):
        print(flush=True)
        started = time.perf_counter()
        failures.append(PARTS[name](options))
        print(f"({name} took {time.perf_counter() - started:.0f} s)", file=sys.stderr)
    if any(failures):
        sys.exit("\n".join(filter(None, failures)))


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except TumaError as error:
        sys.exit(str(error))
