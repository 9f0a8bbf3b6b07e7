"""Columns of numbers from a table, however a spreadsheet or a person spelled it."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from tumatorch.errors import DataError
from tumatorch.io.geography import library
from tumatorch.io.headings import LATITUDE, LONGITUDE, METRES, OTHER_UNITS, Heading, candidates
from tumatorch.io.matching import Choices, Wanted, plain
from tumatorch.io.notes import listing
from tumatorch.io.text import read_text

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_DELIMITERS = (",", ";", "\t", "|", " ")
_TOTALS = re.compile(r"(grand |sub)?(total|totals|sum|summe|summa|average|mean):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−]?\d[\d.,]*([eE][-+]?\d+)?")
Rows = list[tuple[int, list[str]]]
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


@dataclass(frozen=True)
class Table:
    """A header and the rows beneath it, as text. Each row is numbered, as a line or a feature.

    Attributes:
        system: The coordinate system that the file states.
        layer: Which sheet or layer of the file it is, if there was a choice.
    """

    path: Path
    header: list[str]
    rows: Rows
    delimiter: str = ","
    row_word: str = "line"
    system: str | None = None
    layer: str | None = None

    @cached_property
    def headings(self) -> list[Heading]:
        return [Heading.parse(cell, place) for place, cell in enumerate(self.header)]

    def lacks(self, wanted: Sequence[Wanted], choices: Choices) -> list[Wanted]:
        """The required columns that no heading may be."""
        needed = (one for one in wanted if one.required)
        return [c for c in needed if not candidates(self.headings, c, choices.chosen.get(c.name))]

    def first_of(self, forms: Sequence[Sequence[Wanted]], choices: Choices) -> Sequence[Wanted]:
        """The first of ``forms`` whose required columns it has."""
        return next((form for form in forms if not self.lacks(form, choices)), forms[0])

    def select(self, wanted: Sequence[Wanted], choices: Choices, *, warns: bool = True) -> "Sheet":
        """The ``wanted`` columns, in metres unless they are longitude and latitude.

        It ``warns`` of other columns that look like them, unless the caller reads those too.
        """
        found, contents = {}, listing(filter(None, self.header))
        for one in (one for one in wanted if not choices.leave_out(one)):
            possible = candidates(self.headings, one, choices.chosen.get(one.name))
            if heading := choices.settle(one, possible, "column", contents):
                found[one] = heading
        rows = self._rows_in_metres({one.name: h for one, h in found.items() if not one.label})
        filled = [h for h in self.headings if any(cells[h.place] for _, cells in rows)]
        sources = {one.name: h for one, h in found.items() if one.required or h in filled}
        spare = [heading for heading in filled if heading.text and heading not in sources.values()]
        for one in (one for one in wanted if warns and not one.label):
            alike = (heading.text for heading in spare if heading.resembles(one))
            choices.warn_of_unused(one, alike, sources.get(one.name))
        return Sheet(replace(self, rows=rows), sources, spare)

    def _rows_in_metres(self, lengths: dict[str, Heading]) -> Rows:
        """The rows less one of units. Units other than metres are refused, there or above."""
        rows, units = self.rows, {name: heading.unit for name, heading in lengths.items()}
        beneath = {name: rows[0][1][h.place].lower().strip("()[]") for name, h in lengths.items()}
        if len(rows) > 1 and set(beneath.values()) & {*METRES, *OTHER_UNITS}:
            units, rows = {name: units[name] or beneath[name] for name in lengths}, rows[1:]
        for name, unit in units.items():
            if (
                unit in OTHER_UNITS
                and lengths[name].core not in LONGITUDE.aliases + LATITUDE.aliases
            ):
                raise DataError(
                    f"{self.path} gives {name} in {OTHER_UNITS[unit]}. Convert it to metres."
                )
        return rows


class Sheet:
    """The named columns of a table, as text, with where each row stands.

    Args:
        sources: The heading that each column came from.
        unused: The other headings that have something beneath them.
    """

    def __init__(self, table: Table, sources: dict[str, Heading], unused: list[Heading]) -> None:
        self.path, self.table, self.sources, self.unused = table.path, table, sources, unused
        self.lines = [f"{table.row_word} {number}" for number, _ in table.rows]
        self.columns = {name: self.beneath(heading) for name, heading in sources.items()}

    def beneath(self, heading: Heading) -> list[str]:
        return [cells[heading.place] for _, cells in self.table.rows]

    @property
    def in_degrees(self) -> bool:
        """Whether ``x`` and ``y`` are longitude and latitude."""
        x, y = self.sources["x"], self.sources["y"]
        degrees = x.core in LONGITUDE.aliases and y.core in LATITUDE.aliases
        if not degrees and {x.core, y.core} & {*LONGITUDE.aliases, *LATITUDE.aliases}:
            raise DataError(
                f"{self.path} has x from {x} and y from {y}. Give both in metres, or longitude "
                "as x and latitude as y."
            )
        return degrees

    def remarks(self) -> list[str]:
        """What was not read word for word."""
        renamed = [f"{name} from {h}" for name, h in self.sources.items() if h.words != (name,)]
        layer = [f"layer {self.table.layer}"] * bool(self.table.layer)
        return layer + renamed + [f"not {listing(map(str, self.unused))}"] * bool(self.unused)

    def labels(self, name: str) -> list[str]:
        for line, cell in zip(self.lines, self.columns[name], strict=True):
            if not cell:
                raise DataError(f"{self.path}, {line}: the {name} cell is missing. Fill it in.")
        return self.columns[name]

    def numbers(self, names: Sequence[str]) -> list[tuple[float, ...]]:
        """Rows of the columns ``names``. One decimal mark must serve them all."""
        cells = [[_tidy(cell) for cell in self.labels(name)] for name in names]
        mark = self._decimal_mark([cell for column in cells for cell in column])
        return [
            tuple(
                self._number(cell, mark, line, name) for cell, name in zip(row, names, strict=True)
            )
            for line, row in zip(self.lines, zip(*cells, strict=True), strict=True)
        ]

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
            if mark == "," or self.table.delimiter == ";":
                raise DataError(
                    f"{self.path}: {cell} is ambiguous, since its '{mark}' may mark decimals or "
                    "thousands. Save the numbers without thousands separators and with two "
                    "decimals."
                )
        return proven.pop() if proven else "."

    def _number(self, cell: str, mark: str, line: str, name: str) -> float:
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
    return re.sub(r"\s*m$", "", cell.replace("−", "-").replace("–", "-"))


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


def read_table(choices: Choices, key: str, forms: Sequence[Sequence[Wanted]]) -> Table:
    """The table in the workbook or the text file that ``key`` names."""
    path = choices.path
    if path.suffix.lower() not in WORKBOOK_SUFFIXES:
        text = read_text(path, key)
        return _find_table(((d, _rows(path, text, d)) for d in _DELIMITERS), forms, choices)
    tables, faults = {}, []
    for name, rows in _worksheets(path).items():
        try:
            tables[name] = replace(_find_table([(",", rows)], forms, choices), row_word="row")
        except _NoHeaderError as fault:
            faults.append(fault)
    if not tables:
        raise faults[0]
    return choose_layer(tables, choices, key.removeprefix("scenario."))


def _worksheets(path: Path) -> dict[str, Rows]:
    openpyxl = library("openpyxl", f"Reading {path}")
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of styles that it passes over.
            book = openpyxl.load_workbook(path, data_only=True)
    except Exception as error:  # A broken archive, its XML and openpyxl each have their own.
        raise DataError(f"{path} is no whole workbook ({error}). Save it again.") from None
    sheets = {s.title: [list(map(as_cell, row)) for row in s.values] for s in book.worksheets}
    return {
        name: [(n, r) for n, r in enumerate(rows, 1) if any(r)] for name, rows in sheets.items()
    }


class _NoHeaderError(DataError):
    """No row names the columns that are needed."""


def _find_table(
    readings: Iterable[tuple[str, Rows]], forms: Sequence[Sequence[Wanted]], choices: Choices
) -> Table:
    """The rows beneath the first line that names the required columns of one of ``forms``.

    ``readings`` has the file's rows as each delimiter would part them.
    """
    path, seen, likeliest = choices.path, set[str](), list[str]()
    for delimiter, rows in readings:
        for position, (_, cells) in enumerate(rows[:100]):
            below = rows[position + 1 :]
            # NumPy's savetxt puts a comment sign before the header, which heads no column.
            if delimiter == " " and cells[0] in "#%" and below and len(below[0][1]) < len(cells):
                cells = cells[1:]
            table = Table(path, cells, [])
            seen.update(heading.core for heading in table.headings)
            is_header = not all(table.lacks(form, choices) for form in forms)
            if is_header and not _is_title(cells, below):
                return Table(path, cells, _body(path, cells, below, delimiter), delimiter)
            worded = not any(map(_NUMERIC.fullmatch, cells))
            if not likeliest and worded and below and len(below[0][1]) == len(cells) > 1:
                likeliest = cells
    needed = [column.name for column in forms[0] if column.required]
    problem = f"{path} has no header row with the columns "
    problem += ", ".join(choices.chosen.get(name, name) for name in needed)
    if likeliest:
        advice = choices.advice(*Table(path, likeliest, []).lacks(forms[0], choices))
        raise _NoHeaderError(f"{problem}. It has: {listing(likeliest)}. {advice}.")
    hint = " It looks transposed." if set(needed) <= seen else ""
    raise _NoHeaderError(
        f"{problem}.{hint} Name them in one row, with one point in each row beneath."
    )


def _is_title(cells: list[str], below: Rows) -> bool:
    """A line such as "Site x, site y" is a title if a row of plain ``x`` and ``y`` follows."""
    lines = [cells, *(row for _, row in below[:2])]
    plain = [{("x",), ("y",)} <= {Heading.parse(cell).words for cell in row} for row in lines]
    return not plain[0] and any(plain[1:])


def _rows(path: Path, text: str, delimiter: str) -> Rows:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # An outline is one long cell.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _body(path: Path, header: list[str], rows: Rows, delimiter: str) -> Rows:
    """The data rows, each as wide as the header, less comments and repeats of the header."""
    width = max(index for index, cell in enumerate(header) if cell) + 1

    def is_comment(cells: list[str]) -> bool:
        """``#1`` may be a site's name, and so may ``# 1`` in a full row."""
        full = len(cells) >= width and all(cells[:width]) and delimiter != " "
        marked = cells[0][:2] in ("#", "# ") or (cells[0][:1] == "#" and not any(cells[1:]))
        return marked and not full

    rows = [(line, cells) for line, cells in rows if cells != header and not is_comment(cells)]
    if not rows:
        raise DataError(f"{path} has a header and no rows. Add one row for each point.")
    # A short row may just lack its last notes, but where numbers belong its cells may have slid.
    numeric = (
        i for _, cells in rows for i, cell in enumerate(cells[:width]) if _NUMERIC.fullmatch(cell)
    )
    least = width if delimiter == " " else 1 + max(numeric, default=0)
    for line, cells in rows:
        if any(cells[len(header) :]) or len(cells) < least:
            raise DataError(
                f"{path}, line {line} has {len(cells)} cells under a header of {len(header)}. "
                "Mend a missing or extra cell; with decimal commas, part the cells by semicolons."
            )
        if total := next(filter(_TOTALS.fullmatch, cells), None):
            raise DataError(f"{path}, line {line} is a {total!r} row, not a point. Remove it.")
    return [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]
