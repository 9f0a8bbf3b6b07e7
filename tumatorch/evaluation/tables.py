"""Gathers the runs beneath a folder into points, and compares decoders on the same blocks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tumatorch.decoders.config import PRESETS
from tumatorch.errors import DataError
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import channel_fields, position_fields, roc
from tumatorch.evaluation.points import BLANK, Label, Point, describe, labels
from tumatorch.evaluation.published import published_tv
from tumatorch.evaluation.target import Target
from tumatorch.io.files import write_table
from tumatorch.runs import folders, gpu_models, trial_table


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
        flags = ["flagged_trials", *(key for point in self.points for key in point.flag_counts)]
        return [
            {
                **label,
                "trials": point.mean.count,
                **point.mean.fields("tv"),
                "diverged_trials": point.flag_counts.get("diverged_trials", 0),
                "published_tv": published_tv(point.config),
                "error_trials": point.mean.errors,
                **channel_fields(point.rows.values()),
                **position_fields(list(point.rows.values())),
                **{key: point.flag_counts.get(key, 0) for key in flags},
            }
            for label, point in self.labelled()
        ]

    def pairs(self) -> Iterator[tuple[Label, Label, Mean]]:
        """A point, the first one to see the same blocks, and its TV less that one's."""
        earlier: dict[str, list[tuple[Label, Point]]] = defaultdict(list)
        for label, point in self.labelled():
            for base, other in earlier[point.blocks]:
                if rows := point.rows_drawn_as(other):
                    apart = [k for k in label if base[k] != label[k] or k.startswith("decoder")]
                    yield label, {key: base[key] for key in apart}, Mean.paired(other.rows, rows)
                    break
            earlier[point.blocks].append((label, point))

    def paired(self) -> list[dict[str, Any]]:
        return [
            {
                **label,
                "baseline": describe(against),
                "trials": difference.count,
                **difference.fields("difference"),
                "differing_trials": difference.errors,
            }
            for label, against, difference in self.pairs()
        ]

    def targets(self) -> list[tuple[Label, Target]]:
        """Each search for a target TV, labelled without the SNR that it started from."""
        return [
            ({key: value for key, value in label.items() if key != "scenario.snr_db"}, target)
            for label, point in self.labelled()
            for target in point.targets
        ]

    def doubts(self, folder: Path) -> list[str]:
        """A line for each point that lacks some of its shards' trials, and one for mixed GPUs."""
        lines = [
            f"{describe(label) or folder} lacks {due - len(point.rows)} of its first {due} trials. "
            "Run its other shards."
            for label, point in self.labelled()
            if (due := max(max(point.rows, default=-1) + 1, point.shards)) > len(point.rows)
        ]
        models = {model or "unknown" for point in self.points for model in point.gpus.values()}
        if len(models) > 1 and len(self.points) > 1:
            lines.append(
                f"These runs used several models of GPU ({', '.join(sorted(models))}), which may "
                "draw different blocks. Only trials from the same model are paired, so keep a "
                "sweep to one."
            )
        return lines

    def write(self, folder: Path) -> list[Path]:
        """Write the tables that have rows, and return their paths."""
        tables = {"table.csv": self.table(), "paired.csv": self.paired()}
        tables["target.csv"] = [
            label | {"target_tv": one.tv, "snr_db": one.snr_db, "low": one.low, "high": one.high}
            for label, one in self.targets()
        ]
        if "evaluate" not in folders.read_claims(folder):  # A run writes its own.
            curves = ((label, roc(point.rows.values())) for label, point in self.labelled())
            tables[folders.ROC_FILE] = [label | line for label, lines in curves for line in lines]
        for name, rows in tables.items():
            if rows:
                write_table(folder / name, rows)
            else:  # An earlier one would pass for this table's.
                (folder / name).unlink(missing_ok=True)
        return [folder / name for name, rows in tables.items() if rows]


def collect(folder: Path) -> Results:
    """Every run with a TV in or beneath ``folder``."""
    points: dict[str, Point] = {}
    gaps = _unstarted_jobs(folder)
    for run in sorted(path.parent for path in folder.rglob(folders.RUN_FILE)):
        try:
            claims, rows = folders.read_claims(run), trial_table.read_trials(run)
            summary = folders.read_record(run / "summary.json")
            search = folders.read_record(run / folders.TARGET_FILE)
            on_gpu = claims.get("evaluate", {}).get("device") == "cuda"
            gpus = gpu_models.of_trials(run, (int(row["trial"]) for row in rows)) if on_gpu else {}
        except DataError as error:
            gaps.append(str(error))
            continue
        if "evaluate" not in claims:
            if point := _summarised(run, claims):
                points[str(run)] = point
            else:
                commands = " and ".join(claims)
                gaps.append(f"{run} holds a {commands} run, with no TV. It is left out.")
            continue
        if not summary or not rows:
            gaps.append(
                f"{run} is unfinished, with {len(rows)} trials and no summary. Repeat its command."
            )
        elif len(rows) < summary.get("trials", 0):
            gaps.append(
                f"{run / 'trials.csv'} is cut short: it has {len(rows)} of the {summary['trials']} "
                "trials that were run, and only those are counted. Repeat its command."
            )
        if rows:
            point = Point.of(run, "evaluate", claims["evaluate"])
            point = points.setdefault(point.identity, point)
            point.rows |= {int(row["trial"]): row for row in rows}
            point.shards = max(point.shards, claims["evaluate"].get("shards", 1))
            point.gpus |= gpus
            point.targets += [Target(**search["target"])] if search else []
    found = list(points.values())
    ordered = sorted(zip(labels(found), found, strict=True), key=lambda pair: _order(*pair))
    results = Results([point for _, point in ordered], [label for label, _ in ordered], gaps)
    gaps += results.doubts(folder)
    if not (folder / folders.SWEEP_FILE).exists():
        gaps += _holes(results)
    return results


def _summarised(run: Path, claims: Mapping[str, dict[str, Any]]) -> Point | None:
    """The point of a prediction, or of a decoded capture that had its truth."""
    summary = folders.read_record(run / "summary.json")
    for command in claims.keys() & {"predict", "decode"} if "tv_mean" in summary else ():
        return replace(Point.of(run, command, claims[command]), summary=summary)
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

    def values_of(key: str) -> list[Any]:
        values = {str(label[key]): label[key] for label in results.labels if label[key] != BLANK}
        return list(values.values()) or [BLANK]

    def is_lacking(wanted: Label) -> bool:
        # A point stands for every value of a key that it does not have.
        return not any(all(one[k] in (BLANK, wanted[k]) for k in one) for one in results.labels)

    grid = itertools.product(*map(values_of, results.keys))
    lacking = filter(is_lacking, (dict(zip(results.keys, one, strict=True)) for one in grid))
    examples = "; ".join(map(describe, itertools.islice(lacking, 4)))
    message = f"These runs are a mix, not one sweep. Missing, among others: {examples}."
    return [message] if examples else []
