"""Prepares command-line overrides for Hydra, and works out the jobs of a sweep."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Quote, QuotedString
from hydra.errors import HydraException

from tumatorch.errors import ConfigError
from tumatorch.io.files import digest
from tumatorch.training.config import FREE_ON_RESUME

# These take a list of coordinates as well as a path.
_LIST_KEYS = ("scenario.sites", "scenario.zones")
PATH_KEYS = ("out", "input", "checkpoint", *_LIST_KEYS, "scenario.codebook", "scenario.gain_map")
# These say how far to go, with what means and what to write, so a folder accepts a change in them.
_EXTENT_KEYS = ("trials", "relative_error", "target_tv", "trace_trials", "figure")
_RESOURCE_KEYS = ("batch_size", "memory_gib", "threads", "compile")
_OUTPUT_KEYS = ("progress", "out", "save_channels", "format")
_RUN_CONTROL = (
    *_EXTENT_KEYS,
    *_RESOURCE_KEYS,
    *_OUTPUT_KEYS,
    *(f"trainer.{key}" for key in FREE_ON_RESUME),
)
_LONGEST_NAME = 120
_QUOTED = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""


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
        prefixed, _, value = override.partition("=")
        key = prefixed.lstrip("+")
        if key in PATH_KEYS and not value:
            raise ConfigError(f"{key} is empty. Give a path, or leave the key out.")
        if key == "decoder.name":
            raise ConfigError(f"decoder.name only labels a preset. Write decoder={value}.")
        if value == "None":
            raise ConfigError(f"{key} is None. Write null for none.")
        if key in PATH_KEYS or key.startswith(("arrays.", "columns.")):
            override = f"{prefixed}={_quote(key, value, sweeping and key != 'out')}"
        quoted.append(override)
    return quoted


def _quote(key: str, value: str, several: bool) -> str:
    exists = os.path.exists(os.path.expanduser(value))  # noqa: PTH110, PTH111 (Path's would raise.)
    if key in _LIST_KEYS and re.fullmatch(r"\[.*\]", value.strip(), re.DOTALL) and not exists:
        return value
    paths = re.findall(rf"(?:{_QUOTED})(?=,|$)|[^,]+", value) if several and not exists else [value]
    return ",".join(
        path
        if path == "null" or (re.fullmatch(_QUOTED, path) and not exists)
        else literal("./???" if path == "???" else path)  # OmegaConf's mark of a missing value.
        for path in paths
    )


def is_run_control(key: str) -> bool:
    return key in _RUN_CONTROL or key.startswith(("hydra", "trainer.logger.", "trainer.callbacks."))


def job_name(overrides: Sequence[str]) -> str:
    """A folder name that is safe anywhere, and differs where the overrides do."""
    exact = ",".join(sorted(overrides)) or "job"
    safe = re.sub(r"[^A-Za-z0-9=,._+-]", "_", exact)[:_LONGEST_NAME]
    return safe if safe == exact else f"{safe}-{digest(exact)}"


@dataclass(frozen=True)
class Grid:
    """Overrides by key, each with its one or more ``key=value`` choices, in Hydra's order.

    Attributes:
        searched: The keys given as a list, a range or an interval.
        intervals: The last of these, whose choices are their two ends.
    """

    choices: dict[str, list[str]]
    searched: list[str]
    intervals: list[str]

    @classmethod
    def parse(cls, overrides: Sequence[str]) -> "Grid":
        choices, parsed, parser = {}, {}, OverridesParser.create()
        for text in overrides:
            try:
                override = parsed[key_of(text)] = parser.parse_override(text)
                swept: list[object] = []
                if isinstance(value := override.value(), IntervalSweep):
                    swept += [value.start, value.end]
                elif override.is_sweep_override():
                    swept += override.sweep_string_iterator()
            except HydraException as error:
                raise ConfigError(
                    f"{text!r} is not an override that can be read. Write key=value, or with -m "
                    "key=a,b,c or key='range(1,5)'."
                ) from error
            choices[key_of(text)] = [f"{override.get_key_element()}={v}" for v in swept] or [text]
        searched = [key for key, one in parsed.items() if one.is_sweep_override()]
        return cls(choices, searched, [key for key in searched if parsed[key].is_interval_sweep()])

    @property
    def swept(self) -> list[str]:
        return [key for key, options in self.choices.items() if len(options) > 1]

    @property
    def first(self) -> list[str]:
        """The overrides of the first job."""
        return [options[0] for options in self.choices.values()]

    def job_names(self, keys: Sequence[str]) -> list[str]:
        """A folder name for each job, from its values of ``keys``."""
        names = [
            job_name([one for one in job if key_of(one) in keys])
            for job in itertools.product(*self.choices.values())
        ]
        if len(set(names)) < len(names):
            raise ConfigError("The sweep lists a value twice. Give each value once.")
        return names
