"""Finds the arrays that a reader wants among all that a file holds.

An array is found by its name or an alias, in any letter case, struct or group, and whole or as a
real and an imaginary part. Nothing here knows what the arrays mean.
"""

import difflib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.formats.base import ALL, ArrayFile
from tumatorch.io.matching import Choices, Wanted, plain
from tumatorch.io.notes import listing, note_reading

_PART_NAMES = (
    *itertools.product(("real", "re", ""), ("imaginary", "imag", "im")),
    ("realpart", "imagpart"),
    ("r", "i"),
    ("i", "q"),
)


@dataclass(frozen=True)
class Stored:
    """An array in a file, under one name or under those of its real and imaginary parts.

    Attributes:
        group: The struct, group or dict that holds it.
        plain: Its name there, in plain letters.
    """

    file: ArrayFile
    names: tuple[str, ...]
    group: str
    plain: str

    def __str__(self) -> str:
        return " + j ".join(self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.file.shapes[self.names[0]]

    @property
    def text(self) -> str:
        return f"{self} {self.shape}"

    @property
    def spellings(self) -> list[str]:
        return [self.plain] if _is_matrix(self.shape) else []

    @cached_property
    def is_real(self) -> bool:
        return len(self.names) == 1 and not self.file.is_complex(self.names[0])

    def read(self, some: slice = ALL, axis: int = 0) -> NDArray[Any]:
        """The values, or a range of one axis."""
        parts = [self.file.read(name, some, axis) for name in self.names]
        return parts[0] if len(parts) == 1 else self.joined(*parts)

    def joined(self, real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
        if real.dtype.kind not in "biuf" or imaginary.dtype.kind not in "biuf":
            raise DataError(f"The parts of {self} in {self.file.path} must be real numbers.")
        return real + 1j * imaginary.astype(np.float64)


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
        possible = (
            _named_by_user(file, everything, name) if name else _best_matches(entries, one, found)
        )
        if lone and not (possible or name or found):
            possible = _only_matrix(entries, wanted)
        if best := choices.settle(one, possible, "array", file.contents()):
            found[one.name] = _checked(best)
            if len(found) == 1:  # A group with another such array is another run.
                rivals = {entry.group for entry in entries if entry.plain == best.plain}
                other_runs = rivals - {best.group, ""}
            entries = [entry for entry in entries if entry.group not in other_runs]
            entries = [entry for entry in entries if set(entry.names).isdisjoint(best.names)]
    spare = [
        name for name in _unused_names(file, found) if _group_and_leaf(name)[0] not in other_runs
    ]
    for one in wanted:
        _warn_of_lookalikes(file, choices, spare, one, found.get(one.name))
    return found


def note_arrays(found: Mapping[str, Stored], remarks: list[str]) -> None:
    """Log which arrays were read under another name, and which matrices were left unread."""
    file = next(iter(found.values())).file
    renamed = [f"{name} from {a}" for name, a in found.items() if str(a) not in (name, "array")]
    unread = [name for name in _unused_names(file, found) if _is_matrix(file.shapes.get(name, ()))]
    left = [f"not {listing(unread)}"] if unread else []
    note_reading(file.path, file.remarks + renamed + remarks + left)


def _unused_names(file: ArrayFile, found: Mapping[str, Stored]) -> list[str]:
    used = {name for array in found.values() for name in array.names}
    return [name for name in (*file.shapes, *file.others) if name not in used]


def _group_and_leaf(name: str) -> tuple[str, str]:
    group, _, leaf = name.replace(".", "/").strip("/").rpartition("/")
    return group, plain(leaf)


def _is_matrix(shape: tuple[int, ...]) -> bool:
    """A workspace's ``c`` or ``y`` is more often a constant or a list of coordinates."""
    return sum(size > 1 for size in shape) > 1


def _entries(file: ArrayFile) -> Iterator[Stored]:
    places: dict[tuple[str, str], list[str]] = {}
    for name in file.shapes:
        places.setdefault(_group_and_leaf(name), []).append(name)
    for (group, leaf), names in places.items():
        for name in names:
            yield Stored(file, (name,), group, leaf)
            for real_leaf, stem in dict(_real_parts(leaf)).items():
                place = (group, stem) if stem else _group_and_leaf(group)
                for real in places.get((group, real_leaf), []):
                    yield Stored(file, (real, name), *place)


def _real_parts(leaf: str) -> Iterator[tuple[str, str]]:
    """If ``leaf`` may name an imaginary part: the real part's name, and that of the whole."""
    for real, imaginary in _PART_NAMES:
        if leaf.endswith(imaginary) and leaf + real != imaginary:
            yield (stem := leaf.removesuffix(imaginary)) + real, stem
        if leaf.startswith(imaginary) and leaf != imaginary:
            yield real + (stem := leaf.removeprefix(imaginary)), stem


def _one_entry_per_array(entries: list[Stored]) -> list[Stored]:
    """One entry for each array: the complex one if there is one, or else its pair of parts."""
    pairs = [entry for entry in entries if len(entry.names) == 2]
    parts = {name for pair in pairs for name in pair.names}
    singles = [entry for entry in entries if entry not in pairs]
    kept = [entry for entry in singles if not (entry.names[0] in parts and entry.is_real)]
    complex_ones = {(e.group, e.plain) for e in kept if pairs and not e.is_real}
    return kept + [pair for pair in pairs if (pair.group, pair.plain) not in complex_ones]


def _best_matches(entries: list[Stored], one: Wanted, found: Mapping[str, Stored]) -> list[Stored]:
    """The proper name beats an alias; then the group of the first array beats the top level."""
    matches = one.among(entries)
    first = [array.names[0] for array in found.values()][:1]
    homes = [_group_and_leaf(name)[0] for name in first] + [""]
    nearest = ([entry for entry in matches if entry.group == home] for home in homes)
    return _one_entry_per_array(next(filter(None, nearest), matches))


def _named_by_user(file: ArrayFile, entries: list[Stored], name: Any) -> list[Stored]:
    """What the user named: an array, the stem of a pair, or ``[real, imaginary]``."""
    if isinstance(name, list):
        names = [str(part).strip("/") for part in name]
        names = [part if part in file.shapes else part.replace(".", "/") for part in names]
        paired = len(names) == 2 and set(names) <= file.shapes.keys()
        return [Stored(file, tuple(names), *_group_and_leaf(names[0]))] if paired else []
    group, leaf = _group_and_leaf(str(name))
    matches = [entry for entry in entries if entry.plain == leaf]
    placed = [entry for entry in matches if entry.group.casefold() == group.casefold()]
    matches = placed if placed or group else matches
    return _one_entry_per_array([entry for entry in matches if entry.names[0] == name] or matches)


def _only_matrix(entries: list[Stored], wanted: Sequence[Wanted]) -> list[Stored]:
    if len(entries) > 1:
        entries = _one_entry_per_array([entry for entry in entries if _is_matrix(entry.shape)])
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
        leaf, shape = _group_and_leaf(name)[1], file.shapes.get(name)
        if shape is None:
            return leaf == proper
        if _is_matrix(shape) and (shape == lacking or leaf in aliases or proper in leaf):
            return True
        return math.prod(shape) > 1 and bool(difflib.get_close_matches(proper, [leaf], cutoff=0.8))

    pair = f", or arrays.{one.name}='[REAL,IMAG]' for two parts" * bool(lacking)
    choices.warn_of_unused(one, filter(is_alike, spare), taken, pair)
