"""What sets a survey's table apart: columns that are no sites, lost fixes, repeats and blanks."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tumatorch.errors import DataError, warn
from tumatorch.io.headings import Heading
from tumatorch.io.notes import listing
from tumatorch.io.tables import Table

# Some loggers write this many dB for a signal that they did not hear.
NOT_HEARD_DB = 100.0
_CLOCK = "(date|day|time|timestamp|datetime|utc|unix|epoch|elapsed|hour|minute|sec|second)s?"
_LOGGED = f"{_CLOCK}|speed|heading|accuracy|altitude|elevation|hdop|satellites|sample|s|ms|kmh"


def has_clock(spare: list[Heading]) -> bool:
    """Whether one of the columns that are no site's says when each row was measured."""
    return any(re.fullmatch(_CLOCK, word) for heading in spare for word in heading.words)


def _is_count(values: NDArray[Any]) -> bool:
    """Whether they can be neither gains in dB nor linear ones."""
    return not (values < 0).any() and bool(((values > 1) & (values != NOT_HEARD_DB)).any())


def site_columns(table: Table, headings: list[Heading]) -> tuple[list[Heading], NDArray[Any]]:
    """Those of ``headings`` that hold a site's readings, and ``(n, 2 + B)``: x, y and those."""
    numeric = [one for one in headings if not table.is_text(one)]
    numbers = table.numbers("xy", numeric)
    columns = dict(zip(numeric, numbers.T[2:], strict=True))
    in_decibels = 2 * sum((values < 0).any() for values in columns.values()) > len(columns)
    for heading in (one for one in numeric if _is_count(columns[one])):
        if all(re.fullmatch(_LOGGED, word) for word in heading.core.split()):
            del columns[heading]
        elif in_decibels and "db" not in heading.words:
            warn(
                f"{table.path}: {heading} is never negative, unlike the gains in dB, so it is not "
                "read as a site. Remove it, or if it is one, end each site's heading with _db."
            )
            del columns[heading]
    if not columns:
        raise DataError(f"{table.path} has no gains. Add a column of numbers for each site.")
    return list(columns), np.column_stack([numbers[:, :2], *columns.values()])


def without_lost_fixes(table: Table) -> Table:
    """Without the rows at longitude and latitude 0, which a GPS receiver logs with no fix."""
    if not table.in_degrees or not (lost := ~table.numbers("xy").any(1)).any():
        return table
    if lost.all():
        raise DataError(f"{table.path} has only rows at (0, 0). Give each row's true position.")
    lines = listing(table.lines[row] for row in np.flatnonzero(lost))
    warn(f"{table.path}: rows at (0, 0) had no GPS fix, and are left out: {lines}.")
    return replace(table, rows=[table.rows[row] for row in np.flatnonzero(~lost)])


def refuse_split_sites(table: Table, names: list[str], values: NDArray[Any]) -> None:
    """Names that differ only in punctuation or accents, and share no row, may be one site's."""
    first_columns: dict[tuple[str, ...], int] = {}
    for column, name in enumerate(names):
        first = first_columns.setdefault(Heading.parse(name).words, column)
        if first != column and np.isnan(values[:, first] + values[:, column]).all():
            raise DataError(
                f"{table.path} has the sites {names[first]!r} and {name!r}, which seem to be one. "
                "Spell them alike, or give them clearly different names."
            )


def is_walk(positions: NDArray[Any]) -> bool:
    """Whether each row lies near the last, and yet they are not evenly spaced like a grid."""
    from scipy.spatial import KDTree

    if len(places := np.unique(positions, axis=0)) < 3:
        return False
    spacing = KDTree(places).query(places, 2)[0][:, 1]
    # The tolerance leaves room for a grid's rounded degrees, and for cells that stand alone.
    is_grid = np.isclose(spacing, np.median(spacing), rtol=0.1).mean() > 0.8
    step = np.median(np.hypot(*np.diff(positions, axis=0).T))
    return not is_grid and bool(step < 0.2 * np.hypot(*positions.std(0)))


def averaged(positions: NDArray[Any], powers: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each position once, in the order of its first row, with the mean of its known powers."""
    _, first, owners = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    sums, counts = np.zeros((2, len(first), powers.shape[1]))
    np.add.at(sums, owners.ravel(), np.nan_to_num(powers))
    np.add.at(counts, owners.ravel(), ~np.isnan(powers))
    order = first.argsort()
    return positions[first[order]], (sums / np.where(counts, counts, np.nan))[order]


def nearest_known(positions: NDArray[Any], values: NDArray[Any]) -> tuple[Any, Any]:
    """For each of ``values`` ``(n, B)``, the nearest in its column that is not NaN, and how far."""
    from scipy.spatial import KDTree

    nearest, distances = np.nan_to_num(values), np.zeros(values.shape)
    for site, blank in enumerate(np.isnan(values).T):
        if blank.any() and not blank.all():
            distances[blank, site], rows = KDTree(positions[~blank]).query(positions[blank])
            nearest[blank, site] = values[~blank, site][rows]
    return nearest, distances
