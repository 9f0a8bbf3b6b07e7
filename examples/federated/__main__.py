"""Train a network by federated learning, with each round's updates summed by the uplink."""

import argparse
import dataclasses
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

import tumatorch as tt

try:
    from . import data, pictures, report, tasks
    from .authors import AuthorsFederation
    from .curves import DECODERS, PRIOR, Link, train
    from .federation import Federation
    from .sample import decode_sample
except ModuleNotFoundError as error:
    sys.exit(f"error: {error}. Run: pip install 'tumatorch[federated]'")


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("federated", description=__doc__)
    add, names = parser.add_argument, [name + tail for name in DECODERS for tail in ("", PRIOR)]
    add("folder", nargs="?", type=Path, help="Fashion-MNIST's files; without it, the digits")
    add("--decoders", nargs="*", choices=names, help="beside the error-free sum")
    add("--authors", action="store_true", help="their setting, where clients select themselves")
    add("--snr", nargs="+", type=float, default=[10.0], help="in dB (10); several make a sweep")
    add("--seeds", nargs="+", type=int, default=[0], help="each curve is run with each (0)")
    add("--rounds", type=int, help="25 for the digits, 100 for Fashion-MNIST, 500 with --authors")
    add("--phase-error", type=float, default=30.0, help="AMP-DA's largest, in degrees (30)")
    add("--presets", action="store_true", help="the decoders with their presets' samples")
    add("--sample", type=int, help="train error-free, and decode so many of the last blocks")
    add("--out", type=Path, help="where curves are kept and resumed (outputs/federated/TASK)")
    options = parser.parse_args(words)
    if options.authors and not options.folder:
        parser.error("--authors needs the folder with Fashion-MNIST's files")
    if options.decoders is None:
        options.decoders = default_decoders(options)
    for name in ("rounds", "sample"):
        if (count := getattr(options, name)) is not None and count < 1:
            parser.error(f"--{name} must be at least 1")
    if min(options.seeds) < 0 or not all(map(math.isfinite, options.snr)):
        parser.error("--seeds must not be negative, and --snr must be finite")
    if not 0 <= options.phase_error <= 180:
        parser.error("--phase-error must lie between 0 and 180 degrees")
    if options.sample and any(name.endswith(PRIOR) for name in options.decoders):
        parser.error(f"{PRIOR} learns from earlier rounds, which --sample does not decode")
    return options


def default_decoders(options: argparse.Namespace) -> Sequence[str]:
    """A curve that would take a day or more is run only if it is asked for by name."""
    if options.authors and not options.sample:
        return ()
    return ("ep", "amp_da") if options.folder else DECODERS


def run(options: argparse.Namespace) -> None:
    task = tasks.FASHION_MNIST if options.folder else tasks.DIGITS
    task, kind = (tasks.AUTHORS, AuthorsFederation) if options.authors else (task, Federation)
    task = dataclasses.replace(task, decoders={}) if options.presets else task
    images = data.fashion_mnist(options.folder) if options.folder else data.digits()
    rounds, seeds = options.rounds or task.rounds, sorted(set(options.seeds))
    out = options.out or Path("outputs", "federated", task.name)
    out.mkdir(parents=True, exist_ok=True)

    federations = [kind(task, *images, seed) for seed in seeds]
    snrs, names = sorted(set(options.snr), reverse=True), dict.fromkeys(options.decoders)
    links = [Link(name, snr, options.phase_error) for snr in snrs for name in names]
    results = {
        link: torch.stack([train(one, link, rounds, out).history[:rounds] for one in federations])
        for link in [Link(), *([] if options.sample else links)]
    }
    print(f"{task.name}, after {rounds} rounds; seeds: {', '.join(map(str, seeds))}")
    print(report.summary(results), flush=True)
    if options.sample:
        for one in federations:
            print(decode_sample(one, train(one, Link(), rounds, out), links, options.sample))
        return
    report.write_csv(results, seeds, out / "rounds.csv")
    pictures.draw_rounds(results, out / "rounds.png")
    if links and len(snrs) > 1:
        pictures.draw_sweep(results, out / "sweep.png")
    print(f"The curves and their pictures are in {out}")


def main(words: Sequence[str] | None = None) -> None:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", tt.TumaWarning)
            run(parse(words))
    except (tt.TumaError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from the last finished round.")
    # Among thousands of blocks a few draw a warning. Say each once, clear of the progress bars.
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning, for some blocks: {message}", file=sys.stderr)


if __name__ == "__main__":
    main()
