"""Means and standard errors over the scenes, as a CSV file and as text."""

import csv
import dataclasses
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .uplink import BLOCK, Point

Row = dict[str, Any]
Scores = list[dict[str, float]]

_DECIMALS = {"active": 1, "tv": 3, "wasserstein": 2, "missed": 3, "cost": 2, "extra_cost": 2}
HEADING = "bits sensing uplink      " + "".join(f"{name:>15}" for name in _DECIMALS)


def summarise(point: Point, uplink: str, scores: Scores, error_free: Scores) -> Row:
    """One row. Its ``extra_cost`` is over the error-free uplink's, scene by scene."""
    columns = {name: [scene[name] for scene in scores] for name in scores[0]}
    pairs = zip(scores, error_free, strict=True)
    columns["extra_cost"] = [ours["cost"] - ideal["cost"] for ours, ideal in pairs]
    row: Row = {"uplink": uplink, **dataclasses.asdict(point)}
    row |= {"blocklength": BLOCK - point.sensing, "trials": len(scores)}
    for name, values in columns.items():
        row[name] = statistics.fmean(values)
        row[f"{name}_stderr"] = statistics.stdev(values) / len(values) ** 0.5
    return row


def as_text(row: Row) -> str:
    """A line under ``HEADING``."""
    cells = (f"{row[key]:.{n}f} ± {row[f'{key}_stderr']:.{n}f}" for key, n in _DECIMALS.items())
    setting = f"{row['bits']:4} {row['sensing']:7} {row['uplink']:12}"
    lost = f"  ({row['lost']:.0%} of the blocks were lost)" if row["lost"] else ""
    return setting + "".join(f"{cell:>15}" for cell in cells) + lost


def write_csv(rows: list[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([rows[0], *(_rounded(row.values()) for row in rows)])


def _rounded(values: Iterable[Any]) -> list[Any]:
    return [f"{value:.6g}" if isinstance(value, float) else value for value in values]
