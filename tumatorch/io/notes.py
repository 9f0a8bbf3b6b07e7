"""Says how a file was read, where that was not word for word."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

LOGGER = logging.getLogger("tumatorch.io")
_MOST_LISTED = 20


def note(message: str) -> None:
    LOGGER.info(message)


def note_reading(path: Path, remarks: Sequence[str]) -> None:
    if remarks:
        note(f"Read {path}: {'; '.join(remarks)}.")


def listing(items: Iterable[str]) -> str:
    """Names on one line, however many and however they are spelled."""
    names = [" ".join(item.split())[:80] for item in items]
    more = [f"and {len(names) - _MOST_LISTED} more"] * (len(names) > _MOST_LISTED)
    return ", ".join(names[:_MOST_LISTED] + more) or "nothing"
