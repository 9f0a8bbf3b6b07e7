"""Gathers the runs beneath a folder into points, and compares decoders on the same blocks."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tumatorch.decoders.config import PRESETS
from tumatorch.errors import DataError
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.points import BLANK, Label, Point, comparable, describe, labels
from tumatorch.evaluation.published import published_tv
from tumatorch.io.files import write_table
from tumatorch.runs import folders, trial_table


@dataclass
class Results:
    """The points beneath a folder, the labels that tell them apart, and what is missing."""

    points: list[Point]
    labels: list[Label]
    gaps: list[str]

    @property
    def keys(self) -> list[str]:
        return list(self.labels[0]) if self.labels else []

    def labelled(self) -> list[tuple[Label, Point]]:
        return list(zip(self.labels, self.points, strict=True))

    def table(self) -> list[dict[str, Any]]:
        return [
            {
                **label,
                "trials": point.mean.count,
                **point.mean.fields("tv"),
                "diverged_trials": len(point.diverged),
                "published_tv": published_tv(point.config),
                "error_trials": point.mean.errors,
            }
            for label, point in self.labelled()
        ]

    def paired(self) -> list[dict[str, Any]]:
        """Each point's TV less that of the first to see the same blocks, on the trials of both."""
        earlier: dict[str, list[tuple[Label, Point]]] = defaultdict(list)
        rows = []
        for label, point in self.labelled():
            for other_label, other in earlier[point.blocks]:
                if shared := sorted(point.tv.keys() & other.tv.keys()):
                    difference = Mean.of([point.tv[t] - other.tv[t] for t in shared], least=-1)
                    against = {
                        key: value
                        for key, value in other_label.items()
                        if value != label[key] or key.startswith("decoder")
                    }
                    rows.append(
                        {
                            **label,
                            "baseline": describe(against),
                            "trials": len(shared),
                            **difference.fields("difference"),
                            "differing_trials": difference.errors,
                        }
                    )
                    break
            earlier[point.blocks].append((label, point))
        return rows

    def missing_shards(self, folder: Path) -> list[str]:
        """A line for each point whose trials have holes."""
        return [
            f"{describe(label) or folder} lacks {missing} of its first "
            f"{max(point.tv) + 1} trials. Run its other shards."
            for label, point in self.labelled()
            if (missing := max(point.tv, default=-1) + 1 - len(point.tv))
        ]

    def write(self, folder: Path) -> None:
        write_table(folder / "table.csv", self.table())
        if paired := self.paired():
            write_table(folder / "paired.csv", paired)
        else:  # An earlier one would pass for this table's.
            (folder / "paired.csv").unlink(missing_ok=True)


def collect(folder: Path) -> Results:
    """Every run with a TV in or beneath ``folder``."""
    points: dict[str, Point] = {}
    gaps = _unstarted_jobs(folder)
    for run in sorted(path.parent for path in folder.rglob(folders.RUN_FILE)):
        try:
            claims, rows = folders.read_claims(run), trial_table.read_trials(run)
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
            point = Point(comparable(claims["evaluate"]) | {"command": "evaluate"}, run)
            point = points.setdefault(point.identity, point)
            point.tv |= {int(row["trial"]): row["tv"] for row in rows}
            point.diverged |= {int(row["trial"]) for row in rows if row["diverged"]}
    found = list(points.values())
    ordered = sorted(zip(labels(found), found, strict=True), key=lambda pair: _order(*pair))
    results = Results([point for _, point in ordered], [label for label, _ in ordered], gaps)
    gaps += results.missing_shards(folder)
    if not (folder / folders.SWEEP_FILE).exists():
        gaps += _holes(results)
    return results


def _summarised(run: Path, claims: Mapping[str, dict[str, Any]]) -> Point | None:
    """The point of a prediction, or of a decoded capture that had its truth."""
    summary = folders.read_record(run / "summary.json")
    for command in claims.keys() & {"predict", "decode"} if "tv_mean" in summary else ():
        config = {key: value for key, value in claims[command].items() if key != "trials"}
        value, stderr, trials = (summary[key] for key in ("tv_mean", "tv_stderr", "trials"))
        if stderr:
            interval = summary["tv_low"], summary["tv_high"]
            mean = Mean(value, stderr, trials, interval, summary.get("error_trials"))
        else:  # The trials all agree, for which format 1 holds an interval of no width.
            mean = Mean.of([value] * trials)
        return Point(comparable(config) | {"command": command}, run, summarised=mean)
    return None


def _unstarted_jobs(folder: Path) -> list[str]:
    return [
        f"{manifest.parent / job} has no results. Repeat the sweep's command."
        for manifest in sorted(folder.rglob(folders.SWEEP_FILE))
        for job in folders.read_record(manifest)["jobs"]
        if not (manifest.parent / job / folders.RUN_FILE).exists()
    ]


def _order(label: Label, point: Point) -> list[tuple[float, str]]:
    """By decoder, the paper's first, then by each other key."""
    values = [[*PRESETS, "own"].index(point.settings["decoder"]), *label.values()]
    return [
        (v, "") if isinstance(v, int | float) else (-1e300, "" if v is None else str(v))
        for v in values
    ]


def _holes(results: Results) -> list[str]:
    """The combinations of settings that a folder of unrelated runs lacks."""
    held = {tuple(map(str, label.values())) for label in results.labels}
    columns = [dict.fromkeys(column) for column in zip(*sorted(held), strict=True)]
    grid = itertools.product(*([v for v in column if v != BLANK] or [BLANK] for column in columns))
    for row in list(held):  # A point stands for every value of a key that it does not have.
        cells = zip(row, columns, strict=True)
        held.update(itertools.product(*(column if v == BLANK else [v] for v, column in cells)))
    lacking = list(itertools.islice((one for one in grid if one not in held), 4)) if held else []
    examples = "; ".join(describe(dict(zip(results.keys, one, strict=True))) for one in lacking)
    message = f"These runs are a mix, not one sweep. Missing, among others: {examples}."
    return [message] if lacking else []
