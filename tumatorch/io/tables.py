"""A table's columns by name, and their numbers, however a spreadsheet or a person spelled them."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError
from tumatorch.io.headings import LATITUDE, LONGITUDE, METRES, OTHER_UNITS, Heading, candidates
from tumatorch.io.matching import Choices, Wanted, plain
from tumatorch.io.notes import listing

Rows = list[tuple[int, list[str]]]
# Each of a reader's forms is a set of columns that would serve it.
Forms = Sequence[Sequence[Wanted]]
ANGLES = LONGITUDE.aliases + LATITUDE.aliases
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_NUMBER = re.compile(r"[+-]?\d*([.,' ’]\d{3})*[.,]?\d*(?<=[\d.])([eE][+-]?\d+)?")
_NO_VALUE = ("", "nan", "na", "n/a", "null", "inf", "-inf")


@dataclass(frozen=True)
class Table:
    """A header and the rows beneath it, as text. Each row is numbered, as a line or a feature.

    Attributes:
        system: The coordinate system that the file states.
        layer: Which sheet or layer of the file it is, if there was a choice.
        is_above_sea: Whether the file says that some points' heights are altitudes.
        sources: The heading of each column that :meth:`select` found.
    """

    path: Path
    header: list[str]
    rows: Rows
    delimiter: str = ","
    row_word: str = "line"
    system: str | None = None
    layer: str | None = None
    is_above_sea: bool = False
    sources: dict[str, Heading] = field(default_factory=dict)

    @cached_property
    def headings(self) -> list[Heading]:
        return [Heading.parse(cell, place) for place, cell in enumerate(self.header)]

    @cached_property
    def lines(self) -> list[str]:
        """Where each row stands."""
        return [f"{self.row_word} {number}" for number, _ in self.rows]

    @cached_property
    def unused(self) -> list[Heading]:
        """The other headings that have something beneath them."""
        spare = (one for one in self.headings if one.text and one not in self.sources.values())
        return [heading for heading in spare if any(self.beneath(heading))]

    @property
    def in_degrees(self) -> bool:
        """Whether ``x`` and ``y`` are longitude and latitude."""
        x, y = self.sources["x"], self.sources["y"]
        degrees = x.core in LONGITUDE.aliases and y.core in LATITUDE.aliases
        if not degrees and (x.core in ANGLES or y.core in ANGLES):
            raise DataError(
                f"{self.path} has x from {x} and y from {y}. Give both in metres, or longitude "
                "as x and latitude as y."
            )
        return degrees

    def lacks(self, wanted: Sequence[Wanted], choices: Choices) -> list[Wanted]:
        """The required columns that no heading may be."""
        needed = (one for one in wanted if one.required)
        return [c for c in needed if not candidates(self.headings, c, choices.chosen.get(c.name))]

    def select(self, forms: Forms, choices: Choices, *, warns: bool = True) -> "Table":
        """With the columns of the first form that it has, in metres unless they are in degrees.

        It ``warns`` of other columns that look like them, unless the caller reads those too.
        """
        wanted = next((form for form in forms if not self.lacks(form, choices)), forms[0])
        found, contents = {}, listing(filter(None, self.header))
        for one in (one for one in wanted if not choices.leave_out(one)):
            possible = candidates(self.headings, one, choices.chosen.get(one.name))
            if heading := choices.settle(one, possible, "column", contents):
                found[one] = heading
        table = self._in_metres({one.name: h for one, h in found.items() if not one.label})
        sources = {one.name: h for one, h in found.items() if one.required or any(table.beneath(h))}
        table = replace(table, sources=sources)
        for one in (one for one in wanted if warns and not one.label):
            alike = (heading.text for heading in table.unused if heading.resembles(one))
            choices.warn_of_unused(one, alike, sources.get(one.name))
        return table

    def _in_metres(self, lengths: dict[str, Heading]) -> "Table":
        """Without a row of units. Units other than metres are refused, there or above."""
        first = {name: self.beneath(h)[0].lower().strip("()[]") for name, h in lengths.items()}
        has_units = len(self.rows) > 1 and set(first.values()) & {*METRES, *OTHER_UNITS}
        for name, heading in lengths.items():
            unit = heading.unit or (first[name] if has_units else "")
            if unit in OTHER_UNITS and heading.core not in ANGLES:
                raise DataError(
                    f"{self.path} gives {name} in {OTHER_UNITS[unit]}. Convert it to metres."
                )
        return replace(self, rows=self.rows[1:]) if has_units else self

    def beneath(self, heading: Heading) -> list[str]:
        return [cells[heading.place] for _, cells in self.rows]

    def is_text(self, heading: Heading) -> bool:
        """Whether a column holds words or dates. One of numbers may still have a slip in it."""
        cells = [_tidy(cell) for cell in self.beneath(heading) if cell.lower() not in _NO_VALUE]
        return 10 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < len(cells)

    def column(self, name: str) -> list[str]:
        """The cells of a selected column, none of which may be empty."""
        if "" in (cells := self.beneath(self.sources[name])):
            line = self.lines[cells.index("")]
            raise DataError(f"{self.path}, {line}: the {name} cell is missing. Fill it in.")
        return cells

    def numbers(self, names: Sequence[str], others: Sequence[Heading] = ()) -> NDArray[Any]:
        """The selected columns ``names``, and then ``others``, in which a blank is NaN.

        One decimal mark must serve them all.
        """
        columns = {name: self.column(name) for name in names}
        columns |= {f"{one} (column {one.place + 1})": self.beneath(one) for one in others}
        columns = {name: list(map(_tidy, cells)) for name, cells in columns.items()}
        mark = self._decimal_mark([cell for cells in columns.values() for cell in cells])
        rows = [
            [self._number(cells[row], mark, line, name) for name, cells in columns.items()]
            for row, line in enumerate(self.lines)
        ]
        return np.array(rows)

    def _decimal_mark(self, cells: list[str]) -> str:
        """The mark that some cell proves to be decimal; ``1,250`` alone proves nothing."""
        marked = [(cell, marks[-1]) for cell in cells if (marks := re.findall("[.,]", cell))]
        proven = {
            mark for cell, mark in marked if not re.fullmatch(_GROUPED.format(f"[{mark}]"), cell)
        }
        if len(proven) > 1:
            raise DataError(
                f"{self.path} mixes decimal points and decimal commas. Use one of them."
            )
        for cell, mark in [] if proven else marked:
            if mark == "," or self.delimiter == ";":
                raise DataError(
                    f"{self.path}: {cell} is ambiguous, since its '{mark}' may mark decimals or "
                    "thousands. Save the numbers without thousands separators and with two "
                    "decimals."
                )
        return proven.pop() if proven else "."

    def _number(self, cell: str, mark: str, line: str, name: str) -> float:
        if name not in self.sources and cell.lower() in _NO_VALUE:
            return -math.inf if cell.lower() == "-inf" else math.nan
        whole, found, fraction = cell.partition(mark)
        if re.fullmatch(_GROUPED.format("[.,' ’]"), whole):
            whole = re.sub("[.,' ’]", "", whole)
        text = whole + "." * len(found) + fraction
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE]([+]?\d{1,2}|-\d{1,3}))?", text):
            unit = " in metres or decimal degrees" if name in self.sources else ""
            raise DataError(f"{self.path}, {line}: {name} is {cell[:40]!r}. Give a number{unit}.")
        return float(text)


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)
    return re.sub(r"(?<=[\d.,])\s*m$", "", cell.replace("−", "-").replace("–", "-"))


def as_cell(value: Any) -> str:
    """A typed value as a table's text. A name that was stored as ``7.0`` is ``7``."""
    if value is None or value != value:
        return ""
    return str(value).strip().removesuffix(".0" if isinstance(value, float) else "")


def choose_layer(tables: Mapping[str, Table], choices: Choices, kind: str) -> Table:
    """The sheet or layer that the user named, or the only one, or the one called ``kind``."""
    given = choices.chosen.get("layer")
    if len(tables) == 1 and not given:
        return next(iter(tables.values()))
    for name, table in tables.items():
        if plain(name) == plain(given or kind):
            return replace(table, layer=name)
    mend = f"Name one with {choices.key}.layer=NAME" if choices.key else "Keep one"
    raise DataError(f"{choices.path} has these that may be the {kind}: {listing(tables)}. {mend}.")
