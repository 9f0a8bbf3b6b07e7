"""Decoders on a real campus: told a survey, or a law fitted to it, and after unlabelled blocks.

python scripts/campus.py FOLDER [--split 0] [--seed 0] [--trials 100] [--rows survey law located]

FOLDER holds readings.csv and receivers.csv, from "A Dataset of Outdoor RSS Measurements for
Localization" (University of Utah, POWDER testbed, Zenodo record 7259895). A reading has the columns
day, second, lon, lat and a power in dB for each receiver; a receiver has name, lon, lat, floor_db.
"""

import argparse
import csv
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyproj import Transformer
from torch import Tensor

import tumatorch as tt
from tumatorch.evaluation.intervals import Mean

ORIGIN = (429_000, 4_513_000)
ZONES = [
    [[west, south], [east, south], [east, north], [west, north]]
    for south, north in itertools.pairwise((-500, 100, 950))
    for west, east in itertools.pairwise((-950, 0, 1100))
]
LOAD: dict[str, Any] = {"users": 10, "active_messages": 7, "messages": 64, "blocklength": 256}
STRETCH_SECONDS = 240
# The gain that stands for a power at the noise floor, so that every gain is below 1.
FLOOR = 1e-9
UNLABELLED_BLOCKS = 200


def campus(folder: Path | str, split: int = 0) -> tuple[tt.Scenario, tt.Scenario]:
    """The scenario that a survey tells, and the true one, whose users stand on other ground.

    An odd ``split`` swaps the two halves of the walks, and each next pair moves the cuts.
    """
    readings, receivers = (_rows(Path(folder, f"{name}.csv")) for name in ("readings", "receivers"))
    readings = [row for row in readings if row["day"].startswith("2022-07")]
    receivers = [r for r in receivers if np.mean([bool(row[r["name"]]) for row in readings]) >= 0.9]
    readings = [row for row in readings if all(row[r["name"]] for r in receivers)]
    levels = [[float(row[r["name"]]) - float(r["floor_db"]) for r in receivers] for row in readings]
    gains = FLOOR * (10 ** (np.array(levels) / 10) - 1).clip(min=0)
    seconds = np.array([float(row["second"]) for row in readings])
    stretches = (seconds / STRETCH_SECONDS + split // 2 * 0.382).astype(int)
    positions, sites = _metres(readings), _metres(receivers)

    def half(parity: int) -> tt.Scenario:
        rows = np.flatnonzero((stretches + split) % 2 == parity)
        rows = rows[np.sort(np.unique(positions[rows], axis=0, return_index=True)[1])]
        gain_map = tt.GainMap(positions[rows], gains[rows], sites)
        return _at_the_floor(tt.Scenario(zones=ZONES, gain_map=gain_map, margin=0, **LOAD))

    return half(0), half(1)


def fitted_law(survey: tt.Scenario) -> tt.Scenario:
    """A path loss, an offset for each AP and the shadowing, by least squares on the survey."""
    sites, gain_map = survey.site_positions[:, :2], survey.gain_map
    decades = torch.cdist(torch.from_numpy(gain_map.positions), sites).clamp(min=1).log10()
    # A reading that is 10 dB below the floor says only that it is that low.
    levels = 10 * torch.from_numpy(gain_map.gains).clamp(min=FLOOR / 10).log10()
    across, along = decades - decades.mean(0), levels - levels.mean(0)
    slope = (across * along).sum() / across.square().sum()
    offsets, shadowing = (levels - slope * decades).mean(0), (along - slope * across).std()

    def path_loss(distances: Tensor, _heights: Tensor) -> Tensor:
        return 10 ** ((offsets.to(distances) + float(slope) * distances.clamp(min=1).log10()) / 10)

    law = {"path_loss": path_loss, "shadowing_db": float(shadowing), "shadowing_distance": 50}
    return _at_the_floor(survey.replace(gain_map=None, **law))


def _at_the_floor(scenario: tt.Scenario) -> tt.Scenario:
    """With the SNR that makes the noise variance ``FLOOR``, for codewords of unit energy."""
    snr = scenario.reference_gain / (FLOOR * scenario.blocklength)
    return scenario.replace(snr_db=10 * math.log10(snr))


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def _metres(rows: list[dict[str, str]]) -> NDArray[Any]:
    degrees = np.array([[float(row[key]) for row in rows] for key in ("lon", "lat")])
    to_utm = Transformer.from_crs("EPSG:4326", "EPSG:32612", always_xy=True)
    return np.stack(to_utm.transform(*degrees), -1) - ORIGIN


def main(folder: Path, split: int, seed: int, trials: int, rows: list[str]) -> None:
    survey, truth = campus(folder, split)
    blocks = tt.simulate(truth, trials, seed=2 * seed)
    results: dict[str, Any] = {}

    def report(name: str, decoder: tt.Decoder, against: str | None = "joint") -> None:
        result = results[name] = tt.evaluate(decoder, blocks=blocks)
        line = f"{name:28} {result.tv_mean:.4f} ± {result.tv_stderr:.4f}"
        line += f"  expects {result.summary['expected_tv_mean']:.4f}"
        if against:
            change = Mean.of((result.tv - results[against].tv).tolist(), least=-1)
            line += f"  {change.value:+.4f} ± {change.stderr:.4f} against {against}"
        print(line, flush=True)

    def before_and_after(name: str, told: tt.Scenario, **keys: Any) -> None:
        report(name, decoder := tt.build_decoder(told, "neural", **common, **keys))
        tt.learn_likelihood(decoder, field.received, field.codebook, progress=False)
        report(f"{name}, learned", decoder, name)

    common: dict[str, Any] = {"seed": seed, "progress": False}
    field = tt.simulate(truth, UNLABELLED_BLOCKS, seed=2 * seed + 1)
    print(f"TV ± its standard error over {trials} trials, on split {split} with seed {seed}")
    report("joint", tt.build_decoder(survey, "joint", **common), None)
    if "plain" in rows:
        report("neural, no map error", tt.build_decoder(survey, "neural", **common))
    if "survey" in rows:
        before_and_after("neural", survey, map_error_db="auto")
    if "law" in rows:
        before_and_after("neural from a law", fitted_law(survey))
    if "located" in rows:
        report("located", tt.build_decoder(survey, "located", map_error_db="auto", **common))


if __name__ == "__main__":
    ROWS = ["plain", "survey", "law", "located"]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    for option, default in {"split": 0, "seed": 0, "trials": 100}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    parser.add_argument("--rows", nargs="*", choices=ROWS, default=ROWS)
    main(**vars(parser.parse_args()))
