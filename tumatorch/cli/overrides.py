"""Prepares command-line overrides for Hydra, and works out the jobs of a sweep."""

import hashlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from tumatorch.errors import ConfigError
from tumatorch.training.config import FREE_ON_RESUME

PATH_KEYS = ("out", "input", "checkpoint", "scenario.sites", "scenario.zones", "scenario.codebook")
# These say how to run, not what to compute, so a folder accepts a change in them.
_RUN_CONTROL = (
    "trials",
    "relative_error",
    "trace_trials",
    "batch_size",
    "memory_gib",
    "threads",
    "progress",
    "out",
    "figure",
    "save_channels",
    "format",
    *(f"trainer.{key}" for key in FREE_ON_RESUME),
)
_LONGEST_NAME = 120


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(overrides: Sequence[str], key: str) -> str | None:
    """The last value given for ``key``, as typed."""
    values = [override.partition("=")[2] for override in overrides if key_of(override) == key]
    return values[-1] if values else None


def without(overrides: Sequence[str], *keys: str) -> list[str]:
    return [override for override in overrides if key_of(override) not in keys]


def literal(text: str) -> str:
    """``text`` as a value in which Hydra sees no sweep, list or interpolation."""
    escaped = re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()


def quote_paths(overrides: Sequence[str], *, sweeping: bool) -> list[str]:
    """Let paths hold spaces, brackets and any alphabet. In a sweep, commas still part them."""
    quoted = []
    for override in overrides:
        key, _, value = override.partition("=")
        if key in PATH_KEYS and not value:
            raise ConfigError(f"{key} is empty. Give a path, or leave the key out.")
        if key == "decoder.name":
            raise ConfigError(f"decoder.name only labels a preset. Write decoder={value}.")
        if value == "None":
            raise ConfigError(f"{key} is None. Write null for none.")
        is_name = key.startswith(("arrays.", "columns."))
        if (
            (key in PATH_KEYS or is_name)
            and value != "null"
            and not value.startswith(("[", "'", '"'))
        ):
            paths = value.split(",") if sweeping and key != "out" else [value]
            value = ",".join(path if path == "null" else literal(path) for path in paths)
            override = f"{key}={value}"
        quoted.append(override)
    return quoted


def is_run_control(key: str) -> bool:
    return key in _RUN_CONTROL or key.startswith("hydra")


def digest(parts: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode(errors="replace")).hexdigest()[:8]


@dataclass(frozen=True)
class Grid:
    """Overrides by key, each with its one or more ``key=value`` choices, in Hydra's order."""

    choices: dict[str, list[str]]

    @classmethod
    def parse(cls, overrides: Sequence[str]) -> "Grid":
        choices = {}
        for text in overrides:
            try:
                override = OverridesParser.create().parse_override(text)
                swept = (
                    list(override.sweep_string_iterator()) if override.is_sweep_override() else []
                )
            except HydraException as error:
                raise ConfigError(
                    f"{text!r} is not an override that can be read. Write key=value, or with -m "
                    "key=a,b,c or key='range(1,5)'."
                ) from error
            choices[key_of(text)] = [f"{override.get_key_element()}={v}" for v in swept] or [text]
        return cls(choices)

    @property
    def swept(self) -> list[str]:
        return [key for key, options in self.choices.items() if len(options) > 1]

    @property
    def first(self) -> list[str]:
        """The overrides of the first job."""
        return [options[0] for options in self.choices.values()]

    def job_names(self, keys: Sequence[str]) -> list[str]:
        """A folder name for each job, from its values of ``keys``."""
        names = []
        for job in itertools.product(*self.choices.values()):
            exact = ",".join(sorted(one for one in job if key_of(one) in keys)) or "job"
            safe = re.sub(r"[^A-Za-z0-9=,._+-]", "_", exact)[:_LONGEST_NAME]
            names.append(safe if safe == exact else f"{safe}-{digest([exact])}")
        if len(set(names)) < len(names):
            raise ConfigError("The sweep lists a value twice. Give each value once.")
        return names
