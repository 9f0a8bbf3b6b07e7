"""Checks on settings, each failing with a message that names the key."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any, get_args

from tumatorch.errors import ConfigError


def require_integer(key: str, value: Any, low: int, high: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"from {low} to {high}" if math.isfinite(high) else f"of at least {low}"
        raise ConfigError(f"{key} is {value!r}. Set it to a whole number {span}.")


def require_number(key: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ConfigError(f"{key} is {value!r}. Set it to a number from {low:g} to {high:g}.")


def require_choice(key: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        listed = ", ".join(map(str, choices))
        raise ConfigError(f"{key} is {value!r}.{suggestion(value, choices)} Choose from: {listed}.")


def checked(default: Any, require: Callable[..., None], *limits: Any) -> Any:
    """A dataclass's field that :func:`check_fields` tests by ``require(key, value, *limits)``."""
    return dataclasses.field(default=default, metadata={"check": (require, limits)})


def check_fields(group: str, settings: Any, keys: Any = None) -> None:
    """Test each :func:`checked` field of ``settings``, or of their base class ``keys``.

    One whose type admits ``None`` may be that. Numbers become Python's own, since a checkpoint
    cannot hold NumPy's.
    """
    for field in dataclasses.fields(keys or settings):
        value = getattr(settings, field.name)
        if field.metadata and not (value is None and type(None) in get_args(field.type)):
            require, limits = field.metadata["check"]
            require(f"{group}.{field.name}", value, *limits)
            if plain := {require_integer: int, require_number: float}.get(require):
                object.__setattr__(settings, field.name, plain(value))


def require_known_keys(group: str, keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            raise ConfigError(
                f"{group}.{key} is not a key.{suggestion(key, known)} "
                f"The keys are: {', '.join(known)}."
            )


def suggestion(value: Any, choices: Iterable[Any]) -> str:
    """`` Did you mean …?`` for the nearest choice, or nothing."""
    near = difflib.get_close_matches(
        str(value), [str(choice) for choice in choices], n=1, cutoff=0.5
    )
    return f" Did you mean {near[0]}?" if near else ""


def checked_tile(tile: Any) -> str | tuple[int, int]:
    """``auto``, ``none``, or the subcarriers and symbols of a tile."""
    if tile is None or (isinstance(tile, str) and tile in ("auto", "none")):
        return tile or "none"
    if isinstance(tile, str) or not isinstance(tile, Collection) or len(tile) != 2:
        raise ConfigError(f"decoder.tile is {tile!r}. Give [subcarriers, symbols], auto or none.")
    width, length = tile
    for size in tile:
        require_integer("decoder.tile", size, 1)
    return int(width), int(length)
