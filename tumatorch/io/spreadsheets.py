"""Finds the table in a text file or a workbook, among titles, comments and empty rows."""

import csv
import io
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from tumatorch.errors import DataError
from tumatorch.io.headings import Heading
from tumatorch.io.libraries import library, reporting_damage
from tumatorch.io.matching import Choices
from tumatorch.io.notes import listing
from tumatorch.io.tables import Forms, Rows, Table, as_cell, choose_layer
from tumatorch.io.text import read_text

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_DELIMITERS = (",", ";", "\t", "|", " ")
_TOTALS = re.compile(r"(grand |sub)?(total|totals|sum|summe|summa|average|mean):?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+−]?\d[\d.,]*([eE][-+]?\d+)?")


def read_table(choices: Choices, key: str, forms: Forms) -> Table:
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
    with (
        reporting_damage(path, "is no whole workbook", "Save it again."),
        warnings.catch_warnings(action="ignore"),  # It warns of styles that it passes over.
    ):
        book = openpyxl.load_workbook(path, data_only=True)
    sheets = {s.title: [list(map(as_cell, row)) for row in s.values] for s in book.worksheets}
    return {
        name: [(n, r) for n, r in enumerate(rows, 1) if any(r)] for name, rows in sheets.items()
    }


class _NoHeaderError(DataError):
    """No row names the columns that are needed."""


def _find_table(readings: Iterable[tuple[str, Rows]], forms: Forms, choices: Choices) -> Table:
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
