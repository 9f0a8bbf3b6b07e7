"""Hydra's config groups. Their presets are defined here alone, and Python reads them too."""

from importlib import resources
from typing import Any

import yaml


def read_presets(group: str, *first: str) -> dict[str, dict[str, Any]]:
    """The keys that each YAML file of a group sets, with those of the presets that it extends."""
    files = sorted(file.name for file in resources.files(__name__).joinpath(group).iterdir())
    names = [name.removesuffix(".yaml") for name in files if name.endswith(".yaml")]
    return {name: _read(group, name) for name in (*first, *names)}


def _read(group: str, name: str) -> dict[str, Any]:
    text = resources.files(__name__).joinpath(group, f"{name}.yaml").read_text(encoding="utf-8")
    values: dict[str, Any] = yaml.safe_load(text)
    for base in reversed(values.pop("defaults", [])):
        values = values if base == "_self_" else _read(group, base) | values
    return values
