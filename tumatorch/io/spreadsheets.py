"""Columns of numbers from a table, however a spreadsheet or a person spelled it."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tumatorch.errors import DataError
from tumatorch.io.columns import (
    METRES,
    OTHER_UNITS,
    Column,
    Heading,
    candidates,
    find_columns,
    warn_of_lookalikes,
)
from tumatorch.io.notes import listing

_DELIMITERS = (",", ";", "\t", "|", " ")
_GEOGRAPHIC = {"lat", "latitude", "lon", "long", "lng", "longitude"}
_TOTALS = re.compile(r"(grand |sub)?(total|totals|sum|summe|summa|average|mean):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−]?\d[\d.,]*")
Rows = list[tuple[int, list[str]]]
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


@dataclass(frozen=True)
class Table:
    """A header and the rows beneath it, as text. Each row is numbered, as a line or a feature."""

    path: Path
    header: list[str]
    rows: Rows
    delimiter: str = ","
    row_word: str = "line"

    @property
    def headings(self) -> list[Heading]:
        return [Heading.parse(cell) for cell in self.header]

    def has(self, wanted: Sequence[Column], chosen: Mapping[str, str]) -> bool:
        """Whether some heading may be each of the required columns."""
        headings = self.headings
        return all(candidates(headings, c, chosen.get(c.name)) for c in wanted if c.required)

    def select(
        self, wanted: Sequence[Column], chosen: Mapping[str, str], key: str, *, warns: bool = True
    ) -> "Sheet":
        """The ``wanted`` columns, in metres. The user's ``chosen`` headings come under ``key``.

        It ``warns`` of other columns that look like them, unless the caller reads those too.
        """
        headings, rows = self.headings, self.rows
        places = find_columns(self.path, headings, wanted, chosen, key)
        measured = [c.name for c in wanted if c.name in places and not c.label]
        units = {name: headings[places[name]].unit for name in measured}
        beneath = {name: rows[0][1][places[name]].lower().strip("()[]") for name in measured}
        if len(rows) > 1 and set(beneath.values()) & {*METRES, *OTHER_UNITS}:
            units, rows = {name: units[name] or beneath[name] for name in measured}, rows[1:]
        for name, unit in units.items():
            if unit in OTHER_UNITS:
                raise DataError(
                    f"{self.path} gives {name} in {OTHER_UNITS[unit]}. Convert it to metres."
                )
        filled = [i for i in range(len(headings)) if any(cells[i] for _, cells in rows)]
        required = {column.name for column in wanted if column.required}
        places = {name: i for name, i in places.items() if i in filled or name in required}
        spare = [headings[i] for i in filled if i not in places.values() and headings[i].text]
        sources = {name: self.header[i] for name, i in places.items()}
        for column in wanted:
            if warns and not column.label and column.name not in chosen:
                warn_of_lookalikes(self.path, spare, column, sources.get(column.name), key)
        return Sheet(
            self.path,
            self.delimiter,
            [f"{self.row_word} {number}" for number, _ in rows],
            {name: [cells[i] for _, cells in rows] for name, i in places.items()},
            sources,
            [heading.text for heading in spare],
        )


@dataclass(frozen=True)
class Sheet:
    """The named columns of a table, as text, with where each row stands.

    Attributes:
        sources: The heading that each column came from.
        unused: The other headings that have something beneath them.
    """

    path: Path
    delimiter: str
    lines: list[str]
    columns: dict[str, list[str]]
    sources: dict[str, str]
    unused: list[str]

    def remarks(self) -> list[str]:
        """What was not read word for word."""
        renamed = [
            f"{name} from {source}"
            for name, source in self.sources.items()
            if Heading.parse(source).words != (name,)
        ]
        return renamed + [f"not {listing(self.unused)}"] * bool(self.unused)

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
            if mark == "," or self.delimiter == ";":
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
            unit = " in metres" if name in self.sources else ""
            raise DataError(f"{self.path}, {line}: {name} is {cell[:40]!r}. Give a number{unit}.")
        return float(text)


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell)
    return re.sub(r"\s*m$", "", cell.replace("−", "-").replace("–", "-"))


def parse_table(
    path: Path, text: str, forms: Sequence[Sequence[Column]], chosen: Mapping[str, str], key: str
) -> Table:
    """The rows beneath the first line that names the required columns of one of ``forms``."""
    seen, likeliest = set[str](), list[str]()
    for delimiter in _DELIMITERS:
        rows = _rows(path, text, delimiter)
        for position, (_, cells) in enumerate(rows[:100]):
            table, below = Table(path, cells, []), rows[position + 1 :]
            seen.update(heading.core for heading in table.headings)
            if any(table.has(form, chosen) for form in forms) and not _is_title(cells, below):
                return Table(path, cells, _body(path, cells, below, delimiter), delimiter)
            worded = not any(map(_NUMERIC.fullmatch, cells))
            if not likeliest and worded and below and len(below[0][1]) == len(cells) > 1:
                likeliest = cells
    needed = [column.name for column in forms[0] if column.required]
    if seen & _GEOGRAPHIC and not seen & set(needed[-1:]):
        raise DataError(
            f"{path} gives latitude and longitude in degrees. Project them to x and y in metres."
        )
    problem = f"{path} has no header row with the columns "
    problem += ", ".join(chosen.get(name, name) for name in needed)
    if likeliest:
        headings = Table(path, likeliest, []).headings
        missing = [c for c in forms[0] if not candidates(headings, c, chosen.get(c.name))]
        keys = " ".join(f"{key}.{column.name}=NAME" for column in missing if column.required)
        raise DataError(f"{problem}. It has: {listing(likeliest)}. Name them with {keys}.")
    hint = " It looks transposed." if set(needed) <= seen else ""
    raise DataError(f"{problem}.{hint} Name them in one row, with one point in each row beneath.")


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
