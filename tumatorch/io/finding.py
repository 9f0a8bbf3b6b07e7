"""Finds the arrays that a reader wants among all that a file holds.

An array is found by its name or an alias, in any letter case, struct or group, and whole or as a
real and an imaginary part. Nothing here knows what the arrays mean.
"""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.formats.base import ALL, ArrayFile
from tumatorch.io.matching import Choices, Wanted, plain

_PARTS = (
    *itertools.product(("real", "re", ""), ("imaginary", "imag", "im")),
    ("realpart", "imagpart"),
    ("r", "i"),
    ("i", "q"),
)


@dataclass(frozen=True)
class Stored:
    """An array in a file, seen with its axes in some order and its parts joined.

    Attributes:
        names: Its one name, or those of its real and imaginary parts.
        axes: The stored axes, in the order in which they are seen.
        parts_axis: The stored axis of two that holds the real and imaginary parts.
    """

    file: ArrayFile
    names: tuple[str, ...]
    axes: tuple[int, ...]
    parts_axis: int | None = None

    @classmethod
    def of(cls, file: ArrayFile, *names: str) -> "Stored":
        return cls(file, names, tuple(range(len(file.shapes[names[0]]))))

    def __str__(self) -> str:
        return " + j ".join(self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.file.shapes[self.names[0]][axis] for axis in self.axes)

    @property
    def is_real(self) -> bool:
        joined = len(self.names) > 1 or self.parts_axis is not None
        return not joined and not self.file.is_complex(self.names[0])

    def reversed(self) -> "Stored":
        return dataclasses.replace(self, axes=self.axes[::-1])

    def last_axis_first(self) -> "Stored":
        return dataclasses.replace(self, axes=self.axes[-1:] + self.axes[:-1])

    def joined_along(self, axis: int) -> "Stored":
        """As complex numbers, whose two parts lie along ``axis``."""
        rest = tuple(other for other in self.axes if other != self.axes[axis])
        return dataclasses.replace(self, axes=rest, parts_axis=self.axes[axis])

    def read(self, first: slice = ALL) -> NDArray[Any]:
        """The values, or a range of the first axis that is seen."""
        parts = [self.file.read(name, first, *self.axes[:1]) for name in self.names]
        if self.parts_axis is not None:
            parts = list(parts[0].transpose(self.parts_axis, *self.axes))
        elif self.axes:
            parts = [part.transpose(self.axes) for part in parts]
        if len(parts) == 2 and any(part.dtype.kind not in "biuf" for part in parts):
            raise DataError(f"The parts of {self} in {self.file.path} must be real numbers.")
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1].astype(np.float64)


def find_arrays(
    file: ArrayFile,
    wanted: Sequence[Wanted],
    chosen: Mapping[str, Any] | None,
    *,
    lone: bool = False,
) -> dict[str, Stored]:
    """Each of ``wanted`` that the file has, by its wanted name.

    Args:
        chosen: The stored names that the user gave, by wanted name, if keys can name them.
        lone: Whether a file's only matrix is the first of ``wanted``, whatever its name.
    """
    entries, found = list(_entries(file)), dict[str, Stored]()
    everything, other_runs = list(entries), set[str]()
    choices = Choices(file.path, None if chosen is None else "arrays", chosen or {})
    for one in (one for one in wanted if not choices.leave_out(one)):
        name = choices.chosen.get(one.name)
        possible = _named(file, everything, name) if name else _best(entries, one, found)
        if lone and not (possible or name or found):
            possible = _lone(entries, wanted)
        if best := choices.settle(one, possible, "array", file.contents()):
            found[one.name] = _checked(best.array)
            if len(found) == 1:  # A group with another such array is another run.
                rivals = {entry.group for entry in entries if entry.plain == best.plain}
                other_runs = rivals - {best.group, ""}
            taken = set(best.array.names)
            entries = [
                entry
                for entry in entries
                if entry.group not in other_runs and not taken & set(entry.array.names)
            ]
    used = {name for array in found.values() for name in array.names}
    spare = [
        name
        for name in (*file.shapes, *file.others)
        if name not in used and _place(name)[0] not in other_runs
    ]
    for one in wanted:
        _warn_of_lookalikes(file, choices, spare, one, found.get(one.name))
    return found


def unused(file: ArrayFile, found: Mapping[str, Stored]) -> list[str]:
    """The file's other matrices."""
    used = {name for array in found.values() for name in array.names}
    return [name for name, shape in file.shapes.items() if name not in used and _is_matrix(shape)]


@dataclass(frozen=True)
class _Entry:
    """A stored array or a pair of them, with its place and its name in plain letters."""

    group: str
    plain: str
    array: Stored

    def __str__(self) -> str:
        return f"{self.array} {self.array.shape}"

    @property
    def spellings(self) -> list[str]:
        return [self.plain] if _is_matrix(self.array.shape) else []


def _place(name: str) -> tuple[str, str]:
    group, _, leaf = name.replace(".", "/").strip("/").rpartition("/")
    return group, plain(leaf)


def _is_matrix(shape: tuple[int, ...]) -> bool:
    """A workspace's ``c`` or ``y`` is more often a constant or a list of coordinates."""
    return sum(size > 1 for size in shape) > 1


def _entries(file: ArrayFile) -> Iterator[_Entry]:
    places: dict[tuple[str, str], list[str]] = {}
    for name in file.shapes:
        places.setdefault(_place(name), []).append(name)
    for (group, leaf), names in places.items():
        for name in names:
            yield _Entry(group, leaf, Stored.of(file, name))
            for real_leaf, stem in dict(_real_parts(leaf)).items():
                place = (group, stem) if stem else _place(group)
                for real in places.get((group, real_leaf), []):
                    yield _Entry(*place, Stored.of(file, real, name))


def _real_parts(leaf: str) -> Iterator[tuple[str, str]]:
    """If ``leaf`` may name an imaginary part: the real part's name, and that of the whole."""
    for real, imaginary in _PARTS:
        if leaf.endswith(imaginary) and leaf + real != imaginary:
            yield (stem := leaf.removesuffix(imaginary)) + real, stem
        if leaf.startswith(imaginary) and leaf != imaginary:
            yield real + (stem := leaf.removeprefix(imaginary)), stem


def _whole(entries: list[_Entry]) -> list[_Entry]:
    """One entry for each array: the complex one if there is one, or else its pair of parts."""
    pairs = [entry for entry in entries if len(entry.array.names) == 2]
    kept = [
        entry
        for entry in entries
        if entry not in pairs
        and not any(entry.array.names[0] in p.array.names and entry.array.is_real for p in pairs)
    ]
    complex_ones = {(e.group, e.plain) for e in kept if pairs and not e.array.is_real}
    return kept + [pair for pair in pairs if (pair.group, pair.plain) not in complex_ones]


def _best(entries: list[_Entry], one: Wanted, found: Mapping[str, Stored]) -> list[_Entry]:
    """The proper name beats an alias; then the group of the first array beats the top level."""
    matches = one.among(entries)
    first = [array.names[0] for array in found.values()][:1]
    homes = [_place(name)[0] for name in first] + [""]
    nearest = ([entry for entry in matches if entry.group == home] for home in homes)
    return _whole(next(filter(None, nearest), matches))


def _named(file: ArrayFile, entries: list[_Entry], name: Any) -> list[_Entry]:
    """What the user named: an array, the stem of a pair, or ``[real, imaginary]``."""
    if isinstance(name, list):
        names = [str(part).strip("/") for part in name]
        names = [part if part in file.shapes else part.replace(".", "/") for part in names]
        paired = len(names) == 2 and set(names) <= file.shapes.keys()
        return [_Entry(*_place(names[0]), Stored.of(file, *names))] if paired else []
    group, leaf = _place(str(name))
    matches = [entry for entry in entries if entry.plain == leaf]
    placed = [entry for entry in matches if entry.group.casefold() == group.casefold()]
    matches = placed if placed or group else matches
    return _whole([entry for entry in matches if entry.array.names[0] == name] or matches)


def _lone(entries: list[_Entry], wanted: Sequence[Wanted]) -> list[_Entry]:
    if len(entries) > 1:
        entries = _whole([entry for entry in entries if _is_matrix(entry.array.shape)])
    taken = {name for one in wanted[1:] for name in one.spellings}
    return entries if len(entries) == 1 and entries[0].plain not in taken else []


def _checked(array: Stored) -> Stored:
    shapes = [array.file.shapes[name] for name in array.names]
    if shapes[0] != shapes[-1]:
        raise DataError(
            f"{' and '.join(array.names)} in {array.file.path} look like two parts of one array, "
            f"but have shapes {shapes[0]} and {shapes[1]}. Mend them, or rename one."
        )
    array.file.check_sizes(array.names)
    return array


def _warn_of_lookalikes(
    file: ArrayFile, choices: Choices, spare: Sequence[str], one: Wanted, taken: Stored | None
) -> None:
    proper, *aliases = one.spellings
    lacking = taken.shape if taken and one.required and taken.is_real else None

    def is_alike(name: str) -> bool:
        leaf, shape = _place(name)[1], file.shapes.get(name)
        if shape is None:
            return leaf == proper
        if _is_matrix(shape) and (shape == lacking or leaf in aliases or proper in leaf):
            return True
        return math.prod(shape) > 1 and bool(difflib.get_close_matches(proper, [leaf], cutoff=0.8))

    pair = f", or arrays.{one.name}='[REAL,IMAG]' for two parts" * bool(lacking)
    choices.warn_of_unused(one, filter(is_alike, spare), taken, pair)
