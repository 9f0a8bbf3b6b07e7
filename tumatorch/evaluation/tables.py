"""Gathers the runs beneath a folder into points, and compares decoders on the same blocks."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tumatorch.decoders.config import PRESETS, DecoderConfig
from tumatorch.errors import DataError
from tumatorch.evaluation.published import published_tv
from tumatorch.evaluation.statistics import Mean
from tumatorch.io import runs
from tumatorch.io.files import read_json, write_table
from tumatorch.system.scenario import PRESETS as SCENARIOS
from tumatorch.system.scenario import Scenario

SWEEP_FILE = "sweep.json"
_SHARD_KEYS = ("shard", "shards")


@dataclass
class Point:
    """One config's trials, merged from however many jobs, or only their summary's mean."""

    config: dict[str, Any]
    tv: dict[int, float] = field(default_factory=dict)
    diverged: set[int] = field(default_factory=set)
    summarised: Mean | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The flat config, in which a file's path stands for its content."""
        flat = runs.flatten({k: v for k, v in self.config.items() if k != "files"})
        named = {key.removesuffix(".name"): value for key, value in flat.items()}
        files = self.config.get("files", {})
        return {key: value for key, value in named.items() if key != "codebook"} | dict(files)

    @property
    def mean(self) -> Mean:
        return self.summarised or Mean.of([self.tv[trial] for trial in sorted(self.tv)])

    def presets(self) -> dict[str, Any]:
        """What the settings would be with no override."""
        name = self.config["scenario"]["name"]
        scenario = (
            Scenario().to_dict() | SCENARIOS[name] if name in SCENARIOS else self.config["scenario"]
        )
        decoder = DecoderConfig.named(self.config["decoder"]["name"]).to_dict()
        return runs.flatten({"scenario": scenario, "decoder": decoder})


@dataclass
class Results:
    """The points beneath a folder, the keys that tell them apart, and what is missing."""

    points: list[Point]
    keys: list[str]
    gaps: list[str]

    def label(self, point: Point) -> dict[str, Any]:
        return {key: point.settings.get(key) for key in self.keys}

    def table(self) -> list[dict[str, Any]]:
        return [
            {
                **self.label(point),
                "trials": point.mean.count,
                **point.mean.fields("tv", least=0),
                "diverged_trials": len(point.diverged),
                "published_tv": published_tv(point.config),
            }
            for point in self.points
        ]

    def paired(self) -> list[dict[str, Any]]:
        """Each decoder's TV less the first decoder's, over the trials that both ran."""
        of_decoder = [
            k for k in self.keys if k.startswith(("decoder", "checkpoint", "modules", "precision"))
        ]
        baselines: dict[str, Point] = {}
        rows = []
        for point in self.points:
            blocks = json.dumps([v for k, v in self.label(point).items() if k not in of_decoder])
            baseline = baselines.setdefault(blocks, point)
            shared = sorted(point.tv.keys() & baseline.tv.keys())
            if baseline is not point and shared:
                difference = Mean.of([point.tv[trial] - baseline.tv[trial] for trial in shared])
                against = describe({key: baseline.settings.get(key) for key in of_decoder})
                rows.append(
                    {
                        **self.label(point),
                        "baseline": against,
                        "trials": len(shared),
                        **difference.fields("difference"),
                    }
                )
        return rows

    def write(self, folder: Path) -> None:
        write_table(folder / "table.csv", self.table())
        if paired := self.paired():
            write_table(folder / "paired.csv", paired)


def describe(settings: Mapping[str, Any]) -> str:
    return " ".join(
        f"{key}={f'{value:g}' if isinstance(value, float) else value}"
        for key, value in settings.items()
    )


def collect(folder: Path) -> Results:
    """Every run with a TV in or beneath ``folder``."""
    points: dict[str, Point] = {}
    gaps = _unstarted_jobs(folder)
    for run in sorted(path.parent for path in folder.rglob(runs.RUN_FILE)):
        try:
            claims, rows = runs.read_claims(run), runs.read_trials(run)
        except DataError as error:
            gaps.append(str(error))
            continue
        if "evaluate" not in claims:
            if point := _summarised(run, claims):
                points[str(run)] = point
            else:
                gaps.append(
                    f"{run} holds a {' and '.join(claims)} run, with no TV. It is left out."
                )
            continue
        if not (run / "summary.json").exists() or not rows:
            gaps.append(
                f"{run} is unfinished, with {len(rows)} trials and no summary. Repeat its command."
            )
        if rows:
            config = {
                key: value for key, value in claims["evaluate"].items() if key not in _SHARD_KEYS
            }
            point = points.setdefault(json.dumps(config, sort_keys=True), Point(config))
            point.tv |= {int(row["trial"]): row["tv"] for row in rows}
            point.diverged |= {int(row["trial"]) for row in rows if row["diverged"]}
    keys = _varying_keys(list(points.values()))
    results = Results(sorted(points.values(), key=lambda point: _order(point, keys)), keys, gaps)
    gaps += [
        f"{describe(results.label(point)) or folder} lacks {missing} of its first "
        f"{max(point.tv) + 1} trials. Run its other shards."
        for point in results.points
        if (missing := max(point.tv, default=-1) + 1 - len(point.tv))
    ]
    if not (folder / SWEEP_FILE).exists():
        gaps += _holes(results)
    return results


def _summarised(run: Path, claims: Mapping[str, dict[str, Any]]) -> Point | None:
    """The point of a prediction, or of a decoded capture that had its truth."""
    path = run / "summary.json"
    summary = read_json(path, runs.FORMAT_VERSION) if path.exists() else {}
    for command in claims.keys() & {"predict", "decode"} if "tv_mean" in summary else ():
        config = {key: value for key, value in claims[command].items() if key != "trials"}
        mean = Mean(summary["tv_mean"], summary["tv_stderr"], summary["trials"])
        return Point(config | {"command": command}, summarised=mean)
    return None


def _unstarted_jobs(folder: Path) -> list[str]:
    return [
        f"{manifest.parent / job} has no results. Repeat the sweep's command."
        for manifest in sorted(folder.rglob(SWEEP_FILE))
        for job in read_json(manifest, runs.FORMAT_VERSION)["jobs"]
        if not (manifest.parent / job / runs.RUN_FILE).exists()
    ]


def _varying_keys(points: Sequence[Point]) -> list[str]:
    """The keys that differ, less those that differ only because their presets do."""
    settings, presets = [p.settings for p in points], [p.presets() for p in points]
    keys = dict.fromkeys(key for one in settings for key in one)
    if "checkpoint" in keys:  # What is trainable then follows from the checkpoint.
        del keys["decoder.trainable"]
    return [
        key
        for key in keys
        if any(one.get(key) != settings[0].get(key) for one in settings)
        and any(
            one.get(key) != preset.get(key) for one, preset in zip(settings, presets, strict=True)
        )
    ]


def _order(point: Point, keys: Sequence[str]) -> list[tuple[float, str]]:
    """By decoder, the paper's first, then by each other key."""
    values = [list(PRESETS).index(point.settings["decoder"])] + [
        point.settings.get(k) for k in keys
    ]
    return [
        (v, "") if isinstance(v, int | float) else (-1e300, "" if v is None else str(v))
        for v in values
    ]


def _holes(results: Results) -> list[str]:
    """The combinations of settings that a folder of unrelated runs lacks."""
    held = {tuple(map(str, results.label(point).values())) for point in results.points}
    grid = itertools.product(*(dict.fromkeys(column) for column in zip(*sorted(held), strict=True)))
    lacking = list(itertools.islice((one for one in grid if one not in held), 4)) if held else []
    examples = "; ".join(describe(dict(zip(results.keys, one, strict=True))) for one in lacking)
    message = f"These runs are a mix, not one sweep. Missing, among others: {examples}."
    return [message] if lacking else []
