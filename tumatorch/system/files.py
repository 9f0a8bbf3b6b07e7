"""The files that a scenario names, and how a stored scenario refers to them."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeGuard

from tumatorch.errors import DataError

# The reader for each key that may name a file. This room knows no file format, so the package
# fills this in when it is imported. Under "layout" is what makes the files agree with each other.
READERS: dict[str, Callable[..., Any]] = {}
# A stored scenario gives a file as its path and a digest of its content.
STORED = re.compile(r"(.*)#([0-9a-f]{16})", re.DOTALL)


def names_file(codebook: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether ``scenario.codebook`` is a path. An ensemble's name has no suffix."""
    if isinstance(codebook, str):
        return bool(Path(codebook).suffix or STORED.fullmatch(codebook))
    return isinstance(codebook, os.PathLike)


def digest(content: bytes) -> str:
    """The digest by which a stored scenario notices that a file has changed."""
    return hashlib.sha256(content).hexdigest()[:16]


def load(
    key: str, noun: str, source: str | os.PathLike[str], prepare: Callable[[Any], Any] = lambda x: x
) -> Any:
    """What ``scenario.<key>`` names. A stored path must still have the content that it had.

    ``prepare`` repeats what was done to that content before it was stored.
    """
    if not (stored := STORED.fullmatch(os.fspath(source))):
        return READERS[key](Path(source))
    path, expected = stored.groups()
    if not path or not Path(path).is_file():
        where = f"{path}, which is not there" if path else "in memory, and is not stored"
        raise DataError(f"This scenario's {noun} was {where}. Set scenario.{key} to it again.")
    if (found := prepare(READERS[key](Path(path)))).digest != expected:
        raise DataError(
            f"{path} has changed since this scenario was stored. Restore it, or set "
            f"scenario.{key} to the {noun} that you mean."
        )
    return found
