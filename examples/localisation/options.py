"""The command line."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path

from .uplink import BLOCK

DECODERS = ["centralized", "neural"]


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "localisation",
        description="Locate targets from their sensors' reports. An empty list skips that part.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add, bits, symbols = parser.add_argument, _integer(1, 14), _integer(1, BLOCK - 1)
    add("--bits", nargs="*", type=bits, default=[4, 6, 8, 10], help="with the block in halves")
    add("--sensing", nargs="*", type=symbols, default=[200, 1000, 1800], help=f"out of {BLOCK}")
    add("--split-bits", type=bits, default=8, help="bits a report while --sensing varies")
    add("--decoders", nargs="*", choices=DECODERS, default=DECODERS, help="beside error-free")
    add("--snr", type=float, default=10.0, help="in dB, for each symbol sent")
    add("--trials", type=_integer(2), default=10, help="scenes at each point")
    add("--fit-steps", type=_integer(1), default=200, help="of neural's fit at each point")
    add("--seed", type=_integer(0), default=0, help="names the scenes")
    add("--out", type=Path, default=Path("outputs", "localisation"), help="kept, and resumed")
    options = parser.parse_args(words)
    if not options.bits and not options.sensing:
        parser.error("--bits and --sensing are both empty. Give one of them a value.")
    if not math.isfinite(options.snr):
        parser.error("--snr must be finite")
    return options


def _integer(least: int, most: float = math.inf) -> Callable[[str], int]:
    def integer(word: str) -> int:
        if not least <= int(word) <= most:
            allowed = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"must be {allowed}, not {word}")
        return int(word)

    return integer
