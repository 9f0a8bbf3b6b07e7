"""The files that a scenario names, and how a stored scenario refers to them."""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeGuard, TypeVar

from tumatorch.errors import DataError

# A stored scenario gives a file as its path and a digest of its content.
STORED = re.compile(r"(.*)#([0-9a-f]{16})", re.DOTALL)


class _Digested(Protocol):
    @property
    def digest(self) -> str: ...


Content = TypeVar("Content", bound=_Digested)


def names_file(codebook: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether ``scenario.codebook`` is a path. An ensemble's name has no suffix."""
    if isinstance(codebook, str):
        return bool(Path(codebook).suffix or STORED.fullmatch(codebook))
    return isinstance(codebook, os.PathLike)


def digest(content: bytes) -> str:
    """The digest by which a stored scenario notices that a file has changed."""
    return hashlib.sha256(content).hexdigest()[:16]


def load(
    key: str, noun: str, source: str | os.PathLike[str], read: Callable[[Path], Content]
) -> Content:
    """Read the file that ``scenario.<key>`` names. A stored path must still have its content."""
    if not (stored := STORED.fullmatch(os.fspath(source))):
        return read(Path(source))
    path, expected = stored.groups()
    if not path or not Path(path).is_file():
        where = f"{path}, which is not there" if path else "in memory, and is not stored"
        raise DataError(f"This scenario's {noun} was {where}. Set scenario.{key} to it again.")
    if (found := read(Path(path))).digest != expected:
        raise DataError(
            f"{path} has changed since this scenario was stored. Restore it, or set "
            f"scenario.{key} to the {noun} that you mean."
        )
    return found
