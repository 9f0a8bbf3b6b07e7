"""One config's trials: what labels them, and which blocks they saw."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from tumatorch.decoders.config import DecoderConfig, is_library
from tumatorch.evaluation.intervals import Mean
from tumatorch.evaluation.measures import flag_counts, stored_flag_counts
from tumatorch.evaluation.target import Target
from tumatorch.io.files import digest
from tumatorch.runs.folders import flatten
from tumatorch.runs.trial_table import Row
from tumatorch.system.scenario import Scenario
from tumatorch.system.scenario_keys import PRESETS as SCENARIOS

# The entries that leave the blocks as they are. Any other is taken to change them.
_NOT_OF_BLOCKS = ("decoder", "checkpoint", "precision", "files")
# Runs that differ only in these are of one point.
_NOT_OF_POINTS = ("trials", "shard", "shards", "names")
_PRESET_KEYS = {"scenario.name": "scenario", "decoder.name": "decoder"}
# Unset, these mean the library's own stages, which a label must not call "none".
_STAGES = ("decoder.front_end", "decoder.checks")
_LONGEST_LIST = 60

Label = dict[str, Any]
# A label's value for a key that its decoder does not have.
BLANK = ""


@dataclass
class Point:
    """One config's trials, merged from however many jobs, or only their summary.

    Attributes:
        shards: It has at least this many trials when whole, since every shard has one.
        gpus: The model of GPU that drew each trial, if one did.
    """

    config: dict[str, Any]
    folder: Path
    rows: dict[int, Row] = field(default_factory=dict)
    summary: dict[str, Any] | None = None
    targets: list[Target] = field(default_factory=list)
    shards: int = 0
    gpus: dict[int, str | None] = field(default_factory=dict)

    @classmethod
    def of(cls, folder: Path, command: str, config: Mapping[str, Any]) -> "Point":
        """The point of a run's stored config, as yet with no trials."""
        kept = {key: value for key, value in config.items() if key not in _NOT_OF_POINTS}
        return cls(kept | {"command": command}, folder)

    @property
    def tv(self) -> dict[int, float]:
        return {trial: self.rows[trial]["tv"] for trial in sorted(self.rows)}

    @property
    def mean(self) -> Mean:
        return (
            Mean.stored(self.summary)
            if self.summary
            else Mean.of_rows([*map(self.rows.__getitem__, sorted(self.rows))])
        )

    @cached_property
    def flag_counts(self) -> dict[str, int]:
        return stored_flag_counts(self.summary) if self.summary else flag_counts(self.rows.values())

    def rows_drawn_as(self, other: "Point") -> dict[int, Row]:
        """The rows of the trials that ``other`` ran too, on the same model of GPU or on none."""
        both = sorted(self.rows.keys() & other.rows.keys())
        return {t: self.rows[t] for t in both if self.gpus.get(t) == other.gpus.get(t)}

    @cached_property
    def kind(self) -> DecoderConfig:
        """The keys that settle which others its decoder has. A user's module is only a name."""
        family, likelihood = (self.config["decoder"][key] for key in ("family", "likelihood"))
        likelihood = likelihood if is_library(likelihood) else None
        return DecoderConfig(family=family, likelihood=likelihood)

    @cached_property
    def lacks(self) -> set[str]:
        """The dotted keys that only other decoders have."""
        return {f"decoder.{key}" for key in vars(self.kind).keys() - self.kind.own_settings()}

    @property
    def identity(self) -> str:
        """Equal for two runs that differ at most in keys that their decoder does not have."""
        settings = {k: v for k, v in flatten(self.config).items() if k not in self.lacks}
        return json.dumps([self.kind.family, settings], sort_keys=True)

    @property
    def blocks(self) -> str:
        """Equal for two points only if one model of device draws the same blocks for both."""
        scenario, decoder = self.config["scenario"], self.config["decoder"]
        map_digest = (scenario.get("gain_map") or "").rpartition("#")[2]
        modules = self.config.get("modules", {}).items()
        deciding = {k: v for k, v in self.config.items() if k not in _NOT_OF_BLOCKS} | {
            "scenario": scenario | {"name": None, "gain_map": map_digest},
            "uplink": self.kind.uplink,
            "code": self.config.get("code", {}).get("scenario"),
            "modules": {k: v for k, v in modules if k in scenario or k not in decoder},
        }
        return json.dumps(deciding, sort_keys=True)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The flat config, in which a file stands as its path and a digest of its content."""
        config = dict(self.config)
        files = config.pop("files", {})
        # A file's content lies under its own key, or its digest under that key's last word.
        digests = {key: config.pop(key.rpartition(".")[2], None) for key in files}
        flat = {_PRESET_KEYS.get(key, key): value for key, value in flatten(config).items()}
        flat |= {key: flat.get(key) or "auto" for key in _STAGES}
        return flat | {
            key: _File(path, digest(json.dumps([flat.get(key), digests[key]], sort_keys=True)))
            for key, path in files.items()
        }

    @cached_property
    def overridden(self) -> set[str]:
        """The keys that the names of its presets do not account for: all, in a user's scenario."""
        presets = {"decoder": DecoderConfig.named(self.settings["decoder"]).to_dict()}
        if (name := self.settings["scenario"]) in SCENARIOS:
            presets["scenario"] = Scenario.named(name).to_dict()
        implied = flatten(presets) | dict.fromkeys(_STAGES, "auto")
        if "checkpoint" in self.config:
            implied["decoder.trainable"] = self.settings["decoder.trainable"]
            if self.kind.has_classifier:
                implied["decoder.max_multiplicity"] = self.settings["decoder.max_multiplicity"]
        changed = {k for k, value in self.settings.items() if implied.get(k, ...) != value}
        return changed - self.lacks


class _File(NamedTuple):
    path: str
    digest: str


def labels(points: Sequence[Point]) -> list[Label]:
    """Each point's values of the keys that differ. No two points get the same label.

    A key that differs only because presets do is left to the presets' names. One that a point's
    decoder does not have is blank.
    """
    columns = {}
    for key in dict.fromkeys(key for point in points for key in point.settings):
        values = [point.settings.get(key) for point in points]
        # A file's digest says something only where another point has another version of it.
        compared = [value for value in values if value or not key.startswith("code.")]
        if any(value != compared[0] for value in compared):
            cells = zip(points, _cells(values), strict=True)
            columns[key] = [BLANK if key in point.lacks else cell for point, cell in cells]
    shown = {k: cells for k, cells in columns.items() if any(k in p.overridden for p in points)}
    for choice in (shown, columns, shown | {"folder": [str(point.folder) for point in points]}):
        rows = [{key: cells[i] for key, cells in choice.items()} for i in range(len(points))]
        if len(set(map(repr, rows))) == len(rows):
            break
    return rows


def describe(label: Mapping[str, Any]) -> str:
    """Such as "decoder=joint seed=1, no checkpoint"."""
    settings = " ".join(
        f"{key}={value:.9g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in label.items()
        if value not in (BLANK, None)
    )
    unset = [f"no {key}" for key, value in label.items() if value is None]
    return ", ".join(filter(None, [settings, *unset]))


def _cells(values: Sequence[Any]) -> list[Any]:
    """One key's values for a table. A digest tells apart long lists, and files of one path."""
    paths = [file.path for file in {value for value in values if isinstance(value, _File)}]

    def cell(value: Any) -> Any:
        if isinstance(value, _File):
            return f"{value.path} ({value.digest})" if paths.count(value.path) > 1 else value.path
        if isinstance(value, list) and len(str(value)) > _LONGEST_LIST:
            return f"{len(value)} entries ({digest(json.dumps(value, sort_keys=True))})"
        return value

    return [cell(value) for value in values]
