"""The names under which earlier releases stored weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

_FIT_RECORD = ("noise_deviations", "steps", "learned_blocks")
_IN_STATE_DICTS = {
    "access_points.network.layer.": "network.layers.0.",
    "user_gains": "prior.user_gains",
    **{name: f"fusion.likelihood.{name}" for name in _FIT_RECORD},
}
# Formats 1 and 2 shortened these.
_IN_CHECKPOINTS = _IN_STATE_DICTS | {
    "prior.": "prior.parts.",
    "layer.": "network.layers.0.scalars.",
    "denoiser.": "network.layers.0.denoiser.module.",
    "likelihood.": "fusion.likelihood.",
}


def upgrade_checkpoint(weights: Mapping[str, Any], version: int) -> dict[str, Any]:
    """A checkpoint's weights under the names of today's ``state_dict``."""
    renames = _IN_CHECKPOINTS if version < 3 else {}
    return {_renamed(name, renames, ""): weight for name, weight in weights.items()}


def upgrade_state_dict(_: Any, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """A hook that renames a decoder's weights before they are loaded."""
    for name in list(state):
        state[_renamed(name, _IN_STATE_DICTS, prefix)] = state.pop(name)


def add_fit_record(likelihood: Any, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """A hook for a classifier that was saved alone, before it kept the record of its fit."""
    for name in _FIT_RECORD:
        state.setdefault(prefix + name, getattr(likelihood, name))


def in_real_parts(stored: Any, place: Tensor) -> Any:
    """LAMP's matrix, or an optimiser's record of it, was complex before format 4."""
    was_complex = isinstance(stored, Tensor) and stored.is_complex() and not place.is_complex()
    return (
        torch.view_as_real(stored) if was_complex and place.shape == (*stored.shape, 2) else stored
    )


def split_complex_offset(layer: Any, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """A hook for a LAMP layer."""
    if (name := f"{prefix}offset") in state:
        state[name] = in_real_parts(state[name], layer.offset)


def _renamed(name: str, renames: Mapping[str, str], prefix: str) -> str:
    old = next((old for old in renames if name.startswith(prefix + old)), None)
    return name if old is None else prefix + renames[old] + name.removeprefix(prefix + old)
