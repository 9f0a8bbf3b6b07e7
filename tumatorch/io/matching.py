"""Finds what a reader wants among the names in a file: its arrays, or a table's columns."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from tumatorch.errors import DataError, warn
from tumatorch.io.notes import listing

# The value of a key under `arrays` or `columns` that leaves something optional out.
LEAVE_OUT = "none"


def plain(name: str) -> str:
    """The letters and digits of a name, in lower case."""
    return re.sub(r"[\W_]", "", name.casefold())


class Candidate(Protocol):
    """An array or a column of a file."""

    @property
    def text(self) -> str:
        """How a message shows it."""

    @property
    def plain(self) -> str:
        """Its whole name, as :func:`plain` gives it."""

    @property
    def spellings(self) -> Sequence[str]:
        """The plain names under which it may stand for an alias."""


Found = TypeVar("Found", bound=Candidate)


@dataclass(frozen=True)
class Wanted:
    """An array or a column to look for.

    Attributes:
        aliases: Other names that mean the same.
        hints: Words of names that may mean the same. Those are pointed out, never read.
        label: Whether it holds names. Of several such columns, the earliest alias then wins.
    """

    name: str
    aliases: tuple[str, ...] = ()
    hints: tuple[str, ...] = ()
    required: bool = True
    label: bool = False

    @property
    def spellings(self) -> list[str]:
        return [plain(name) for name in (self.name, *self.aliases)]

    def among(self, candidates: Sequence[Found]) -> list[Found]:
        """The candidates that may be it. Its proper name beats any alias."""
        names = self.spellings
        if proper := [one for one in candidates if one.plain == names[0]]:
            return proper
        if self.label:
            return [one for name in names for one in candidates if name in one.spellings][:1]
        return [one for one in candidates if set(one.spellings).intersection(names)]


@dataclass(frozen=True)
class Choices:
    """What the user has named in a file, and how messages ask them to name the rest.

    Attributes:
        key: The group of keys that name things, such as ``arrays``. Not every file has one.
        chosen: The keys of that group that are set.
    """

    path: Path
    key: str | None
    chosen: Mapping[str, Any]

    def leave_out(self, wanted: Wanted) -> bool:
        return self.chosen.get(wanted.name) == LEAVE_OUT and not wanted.required

    def advice(self, *wanted: Wanted) -> str:
        if self.key is None:
            return "Rename it in the file"
        return "Name it with " + " ".join(f"{self.key}.{one.name}=NAME" for one in wanted)

    def settle(
        self, wanted: Wanted, found: Sequence[Found], noun: str, contents: str
    ) -> Found | None:
        """The one of ``found``. Several are refused, and so is none for what is needed."""
        given = self.chosen.get(wanted.name)
        if len(found) > 1 and (wanted.required or not wanted.label):
            raise DataError(
                f"{self.path} has two {noun}s or more that may be {wanted.name}: "
                f"{listing(one.text for one in found)}. {self.advice(wanted)}."
            )
        if not found and (given or wanted.required):
            raise DataError(
                f"{self.path} has no {noun} named {given or wanted.name}. It has: {contents}. "
                f"{self.advice(wanted)}."
            )
        return found[0] if found else None

    def warn_of_unused(
        self, wanted: Wanted, alike: Iterable[str], taken: object, also: str = ""
    ) -> None:
        """Point out spare names that may have been meant as ``wanted``, unless it was named."""
        if not self.chosen.get(wanted.name) and (names := list(alike)):
            also = also if wanted.required else f", or set that to {LEAVE_OUT}"
            warn(
                f"{self.path}: {listing(names)} left unused; {wanted.name} is "
                f"{f'from {taken}' if taken else 'absent'}. {self.advice(wanted)}"
                f"{also if self.key else ''}."
            )
