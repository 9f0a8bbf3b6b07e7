"""Folds an array with an axis for each thing, such as a resource grid, into a stack of matrices.

The axes are named by the user, or else by the only naming under which all known sizes agree.
"""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tumatorch.errors import DataError
from tumatorch.io.finding import Stored

KEYS = {"received": "axes", "codebook": "codebook_axes"}
_ROWS = ("rows", "symbols", "subcarriers")
# The names for each array, from the slowest to the fastest in `(trials, N, columns)`.
_ORDER = {
    "received": ("trials", *_ROWS, "aps", "antennas"),
    "codebook": ("trials", *_ROWS, "zones", "messages", "codewords"),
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
    """A name for each axis of ``stored``, the array ``role``. An axis of 1 may be ``_``."""

    role: str
    stored: Stored
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"arrays.{KEYS[self.role]}='[{','.join(self.names)}]'"

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.names, self.stored.shape, strict=True))

    @property
    def shape(self) -> tuple[int, int, int]:
        """As ``(trials, rows, columns)``. A stream is one trial here."""
        groups = (("trials",), _ROWS, _ORDER[self.role][1 + len(_ROWS) :])
        trials, rows, columns = (math.prod(self.sizes.get(n, 1) for n in one) for one in groups)
        return trials, rows, columns

    @property
    def array(self) -> Stored:
        """With its axes in the order that a reshape folds into :attr:`shape`."""
        axes = dict(zip(self.names, self.stored.axes, strict=True))
        order = [axes[name] for name in _ORDER[self.role] if name in axes]
        spare = [axis for axis in self.stored.axes if axis not in (*order, axes.get("parts"))]
        parts_axis = axes.get("parts", self.stored.parts_axis)
        return dataclasses.replace(self.stored, axes=(*order, *spare), parts_axis=parts_axis)

    def remark(self) -> str:
        return f"{self.role} {self.stored.shape} as {' x '.join(self.names)}"

    def misfit(self, system: System) -> str | None:
        """How its sizes contradict the scenario, if they do."""
        sizes, columns = self.sizes, self.shape[2]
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


def namings(role: str, array: Stored, chosen: Mapping[str, Any], system: System) -> list[Naming]:
    """The user's naming of ``array``, or else all that fit ``system``."""
    if (given := chosen.get(KEYS[role])) is None:
        return [one for one in _guesses(role, array, chosen) if not one.misfit(system)]
    names = tuple(re.findall(r"\w+", str(given).lower()))
    named, known = [name for name in names if name != "_"], (*_ORDER[role], "parts")
    where = f"{role} in {array.file.path}"
    if len(names) != len(array.shape) or len(set(named).intersection(known)) != len(named):
        raise DataError(
            f"arrays.{KEYS[role]} must give each axis of {where}, {array.shape}, its own name "
            f"among {', '.join(known)}. An axis of 1 may be _."
        )
    naming = Naming(role, array, names)
    if any(size != 1 for name, size in zip(names, array.shape, strict=True) if name == "_"):
        raise DataError(f"{naming} leaves an axis of {where}, {array.shape}, with no name.")
    if "parts" in names and (naming.sizes["parts"] != 2 or not array.is_real):
        raise DataError(f"{naming} has parts, which must be an axis of 2 in a real array.")
    if problem := naming.misfit(system):
        raise DataError(f"By {naming}, {where} {problem}. Correct one of them.")
    return [naming]


def _guesses(role: str, array: Stored, chosen: Mapping[str, Any]) -> Iterator[Naming]:
    """All namings but those of a transposed matrix, which may have been conjugated too."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    endings: list[tuple[str, ...]] = [()]
    endings += [("parts",)] * (array.shape[-1:] == (2,) and array.is_real)
    forms = itertools.product(((), ("trials",)), _ROW_FORMS, _COLUMN_FORMS[role], endings)
    for trials, rows, columns, parts in forms:
        plain = (*trials, *rows, *columns)
        if len(plain) + len(parts) != len(long):
            continue
        is_matrix = len(rows) == 1 and len(columns) < 2
        for order in [plain] if is_matrix else itertools.permutations(plain):
            if trials and not _may_count_trials(role, order, chosen.get("trials_axis")):
                continue
            by_axis = dict(zip(long, (*order, *parts), strict=True))
            yield Naming(role, array, tuple(by_axis.get(n, "_") for n in range(len(array.shape))))


def _may_count_trials(role: str, order: Sequence[str], end: str | None) -> bool:
    """A codebook's trials are at an end, or they could always trade places with the symbols."""
    ends = {"first": order[:1], "last": order[-1:]}
    if end:
        return "trials" in ends[end]
    return role == "received" or "trials" in (order[0], order[-1])


def only(options: Sequence[Sequence[Naming]]) -> Sequence[Naming]:
    """The first of ``options``, each a naming of every array, if it has no rival."""
    if len(options) > 1:
        first, second = next((a, b) for a, b in zip(*options[:2], strict=True) if a != b)
        raise DataError(
            f"The axes of {first.role} in {first.stored.file.path}, {first.stored.shape}, fit in "
            f"more than one way. Name them in their order, such as {first} or {second}."
        )
    return options[0]


def refusal(role: str, array: Stored, system: System) -> DataError:
    """For an array that no naming fits."""
    grid = "set scenario.subcarriers"
    if system.subcarriers:
        grid = f"it needs an axis of scenario.subcarriers={system.subcarriers}"
    form = "(trials, N, F) or (N, F)" if role == "received" else "(trials, N, U·M) or (N, U·M)"
    return DataError(
        f"{role} in {array.file.path} has shape {array.shape}, which does not fit the scenario "
        f"and the other arrays. If it is a resource grid, {grid}. Otherwise save it as {form}, "
        f"name its axes with arrays.{KEYS[role]}=[...] among {', '.join(_ORDER[role])}, or name "
        f"another array with arrays.{role}=NAME."
    )
