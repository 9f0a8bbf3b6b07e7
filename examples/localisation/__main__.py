"""Locate targets from their sensors' reports, against the bits and the split of the block."""

import argparse
import sys
from collections.abc import Sequence

from tqdm import tqdm

import tumatorch as tt

try:
    from . import pictures, store, table
    from .options import parse
    from .scoring import score, true_type
    from .uplink import BLOCK, Point
except ModuleNotFoundError as error:
    sys.exit(f"error: {error}. Run: pip install 'tumatorch[localisation]'")


def run(options: argparse.Namespace) -> None:
    out, trials, common = options.out, options.trials, (options.snr, options.seed)
    sweeps = {
        "bits": [Point(bits, BLOCK // 2, *common) for bits in options.bits],
        "sensing": [Point(options.split_bits, symbols, *common) for symbols in options.sensing],
    }
    points = list(dict.fromkeys(sweeps["bits"] + sweeps["sensing"]))
    pictured = min(points, key=lambda point: abs(point.bits - 6))  # Whose cells are easy to see.
    out.mkdir(parents=True, exist_ok=True)

    rows: dict[Point, list[table.Row]] = {}
    print(table.HEADING)
    for point in tqdm(points, unit="point", leave=False):
        scenes = [point.scene(trial)[0] for trial in range(trials)]
        types = {"error-free": [true_type(scene, point.bits) for scene in scenes]}
        for name in options.decoders:
            types[name] = list(store.estimates(point, name, trials, options.fit_steps, out))

        scores = {
            name: [score(*pair, point.bits) for pair in zip(scenes, found, strict=True)]
            for name, found in types.items()
        }
        ideal = scores["error-free"]
        rows[point] = [table.summarise(point, name, scores[name], ideal) for name in scores]
        tqdm.write("\n".join(map(table.as_text, rows[point])))
        if point == pictured:
            name, found = types.popitem()
            pictures.draw_ground(point, name, found[0], out / "ground.png")

    table.write_csv([row for point in points for row in rows[point]], out / "results.csv")
    for key, sweep in sweeps.items():
        if curves := [row for point in sweep for row in rows[point]]:
            pictures.draw_sweep(curves, key, out / f"{key}.png")
    print(f"results.csv and the pictures are in {out}")


def main(words: Sequence[str] | None = None) -> None:
    try:
        run(parse(words))
    except (tt.TumaError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from the last finished point.")


if __name__ == "__main__":
    main()
