"""A name for each axis of a stored array, which folds it into a stack of matrices."""

import functools
import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.finding import Stored
from tumatorch.io.formats.base import ALL

KEYS = {"received": "axes", "codebook": "codebook_axes"}
_ROWS = ("rows", "symbols", "subcarriers")
_COLUMNS = {"received": ("aps", "antennas"), "codebook": ("zones", "messages", "codewords")}
# From the slowest axis to the fastest.
_ORDER = ("trials", *_ROWS, *itertools.chain(*_COLUMNS.values()), "_", "parts")
# The axes of one trial, as the manual lays each array out.
_MATRIX = {
    "received": ("rows", "antennas"),
    "codebook": ("rows", "codewords"),
    "multiplicities": ("zones", "messages"),
}
_ROW_FORMS = (("rows",), ("symbols", "subcarriers"))
_COLUMN_FORMS = {
    "received": (("antennas",), ("aps", "antennas"), ()),
    "codebook": (("codewords",), ("zones", "messages")),
}


class System(NamedTuple):
    """The sizes that a scenario fixes: ``F``, ``U``, ``A`` and those of its grid."""

    columns: int | None = None
    zones: int | None = None
    antennas: int | None = None
    subcarriers: int | None = None


@dataclass(frozen=True)
class Naming:
    """A name for each axis of ``stored``, the array ``role``. An axis of 1 may be ``_``.

    Attributes:
        reversed: Whether its writer saw all the file's axes in reverse, as with ``h5write``.
        blocks: How many blocks lie end to end in its rows.
        spare: How many rows follow the last whole block.
    """

    role: str
    stored: Stored
    names: tuple[str, ...]
    reversed: bool = False
    blocks: int = 1
    spare: int = 0

    def __str__(self) -> str:
        return f"arrays.{KEYS[self.role]}='[{','.join(self.names)}]'"

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.names, self.stored.shape, strict=True))

    @property
    def shape(self) -> tuple[int, int, int]:
        """As ``(trials, rows, columns)``."""
        groups = (("trials",), _ROWS, itertools.chain(*_COLUMNS.values()))
        trials, rows, columns = (math.prod(self.sizes.get(n, 1) for n in one) for one in groups)
        return trials * self.blocks, (rows - self.spare) // self.blocks, columns

    @property
    def trials_last(self) -> bool:
        names = [name for name in self.names if name != "parts"]
        return names[0 if self.reversed else -1] == "trials"

    @property
    def order(self) -> list[int]:
        """The stored axes, from the slowest to the fastest of what is read."""
        return sorted(range(len(self.names)), key=lambda axis: _ORDER.index(self.names[axis]))

    def read(self, trials: slice = ALL) -> NDArray[Any]:
        """Some of the trials, as in :attr:`shape`."""
        slowest = next((axis for axis in self.order if self.stored.shape[axis] > 1), 0)
        # In a stream, each block takes several entries of the slowest axis.
        count, *block = self.shape
        some = range(count)[trials]
        step = self.stored.shape[slowest] * block[0] // (count * block[0] + self.spare)
        entries = slice(some.start * step, some.stop * step)
        values = self.stored.read(entries, slowest).transpose(self.order)
        if "parts" in self.names:
            values = self.stored.joined(values[..., 0], values[..., 1])
        return values.reshape(-1, *block)

    def remarks(self) -> list[str]:
        """How it is read, unless that is as the manual lays it out."""
        remarks = []
        if self.names not in (_MATRIX[self.role], ("trials", *_MATRIX[self.role])):
            remarks.append(f"{self.role} {self.stored.shape} as {' x '.join(self.names)}")
        return remarks + [f"{self.blocks} blocks end to end"] * (self.blocks > 1)

    def misfit(self, system: System) -> str | None:
        """How its names contradict its array or the scenario, if they do."""
        sizes, columns = self.sizes, self.shape[2]
        if "parts" in sizes and (sizes["parts"] != 2 or not self.stored.is_real):
            return "has parts, which must be an axis of 2 in a real array"
        if sizes.get("subcarriers", system.subcarriers) != system.subcarriers:
            return (
                f"has {sizes['subcarriers']} subcarriers, and scenario.subcarriers is "
                f"{system.subcarriers or 'not set'}"
            )
        if sizes.get("zones", system.zones) != system.zones and system.zones:
            return f"has {sizes['zones']} zones, and the scenario has {system.zones}"
        if "aps" in sizes and system.antennas not in (None, sizes.get("antennas", 1)):
            return f"has {sizes.get('antennas', 1)} antennas an AP, not scenario.antennas"
        if self.role == "received" and system.columns not in (None, columns):
            return f"has {columns} antennas in all, and the scenario has {system.columns}"
        return None


def axis_names(role: str) -> tuple[str, ...]:
    """Those that a user may give."""
    return ("trials", *_ROWS, *_COLUMNS[role], "parts")


def stacks(role: str, array: Stored, *, reverse: bool, last: bool) -> list[Naming]:
    """The namings of ``array`` as a matrix, or as one a trial with the trials first or ``last``."""
    matrix = _MATRIX[role]
    stack = (*matrix, "trials") if last else ("trials", *matrix)
    forms = [matrix, stack]
    if role == "multiplicities":
        forms += [("codewords",), ("codewords", "trials") if last else ("trials", "codewords")]
    else:
        # The parts are the last axis if that is of 2, and otherwise one of the first two.
        places = [3] if array.shape[0 if reverse else -1] == 2 else [0, 1]
        forms += [(*matrix, "parts"), *((*stack[:n], "parts", *stack[n:]) for n in places)]
    forms = [form[::-1] if reverse else form for form in forms if len(form) == len(array.shape)]
    named = (Naming(role, array, form, reverse) for form in forms)
    return [one for one in named if not one.misfit(System())]


def foldings(role: str, array: Stored, chosen: Mapping[str, Any], system: System) -> list[Naming]:
    """The user's naming of ``array``, or else all with an axis for each thing that fit."""
    if (given := chosen.get(KEYS[role])) is None:
        return [one for one in every_naming(role, array, system) if _is_customary(one, chosen)]
    names = tuple(re.findall(r"\w+", str(given).lower()))
    named, known = [name for name in names if name != "_"], axis_names(role)
    where = f"{role} in {array.file.path}"
    if len(names) != len(array.shape) or len(set(named).intersection(known)) != len(named):
        raise DataError(
            f"arrays.{KEYS[role]} must give each axis of {where}, {array.shape}, its own name "
            f"among {', '.join(known)}. An axis of 1 may be _."
        )
    naming = Naming(role, array, names)
    if any(size != 1 for name, size in zip(names, array.shape, strict=True) if name == "_"):
        raise DataError(f"{naming} leaves an axis of {where}, {array.shape}, with no name.")
    if problem := naming.misfit(system):
        raise DataError(f"By {naming}, {where} {problem}. Correct one of them.")
    return [naming]


def every_naming(role: str, array: Stored, system: System) -> list[Naming]:
    """All that fit, with the axes in any order."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    forms = itertools.product(((), ("trials",)), _ROW_FORMS, _COLUMN_FORMS[role], ((), ("parts",)))
    names = (list(itertools.chain(*form)) for form in forms)
    orders = (x for own in names if len(own) == len(long) for x in itertools.permutations(own))
    by_axis = (dict(zip(long, order, strict=True)) for order in orders)
    axes = range(len(array.shape))
    named = (Naming(role, array, tuple(one.get(axis, "_") for axis in axes)) for one in by_axis)
    return [one for one in named if not one.misfit(system)]


def _is_customary(naming: Naming, chosen: Mapping[str, Any]) -> bool:
    """Parts must come last, and a matrix must not be transposed, as it may be conjugated too."""
    names = [name for name in naming.names if name not in ("_", "parts")]
    if "parts" in naming.names[:-1]:
        return False
    is_matrix = "rows" in names and not {"aps", "zones"} & {*names}
    if is_matrix and names != sorted(names, key=_ORDER.index):
        return False
    # A codebook's trials are at an end, or they could always trade places with the symbols.
    anywhere = range(len(names)) if naming.role == "received" else (0, -1)
    places = {"first": (0,), "last": (-1,)}.get(chosen.get("trials_axis", ""), anywhere)
    return "trials" not in names or any(names[place] == "trials" for place in places)
