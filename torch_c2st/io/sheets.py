"""Find the table in rows that people edit, among its title, its units and its totals."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, require
from torch_c2st.io.numbers import is_no_number, is_number, parse_number
from torch_c2st.io.table import GLANCE, UNCOMPUTED, UNNAMED, RawTable, ReadOptions, fold

Row = Sequence[Any]

FENCE = re.compile(r"\s*(```|~~~)\w*\s*")
_SUMMARY = re.compile(
    r"(grand |sub ?-?)?(totals?|totale|totaal|sum|summe|somme|gesamt|mean|average)( \w+)?:?"
)
_MOST_SUMMARY_ROWS, _FEWEST_SUMMARISED = 3, 4


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _filled(row: Row) -> list[Any]:
    return list(filter(_is_filled, row))


def find_header(rows: Sequence[Row], options: ReadOptions) -> tuple[int, int]:
    """The place of the row with the most names that are expected, and how many it has.

    Among equals it is the first that fills the table's width, as a title does not.
    """
    expected = options.names.union(*(table.names for table in options.beside))
    expected = frozenset(name for name in expected if not is_number(name))
    named = [len(expected.intersection(fold(str(cell)) for cell in _filled(row))) for row in rows]
    # An unnamed index leaves one cell of the header empty.
    widths = [len(_filled(row)) for row in rows]
    usual = np.quantile(widths, 0.9, method="lower")
    wide = [
        width >= usual or (width >= max(2, usual - 1) and not any(map(is_number, row)))
        for width, row in zip(widths, rows, strict=True)
    ]
    place = max(range(len(rows)), key=lambda k: (named[k], wide[k]))
    return place, named[place]


def from_rows(path: Path, numbered: Iterable[tuple[int, Row]], options: ReadOptions) -> RawTable:
    """Make a table of (row number, cells). Whatever is skipped as no data gets a note."""
    numbers, rows, notes = [], [], []
    for number, row in numbered:
        if row and FENCE.fullmatch(str(row[0])) and len(_filled(row)) == 1:
            notes = [f"{path}: the Markdown fence is skipped."]
        # As for pandas and R, a line with nothing but spaces is no row, and one of empty cells is.
        elif len(row) > 1 or _filled(row):
            numbers.append(number)
            rows.append(row)
    require(any(map(_filled, rows)), f"{path} is empty. It needs a header and rows.")

    if options.no_header:
        start, header = 0, [str(j) for j in range(max(map(len, rows[:GLANCE])))]
    else:
        place = _header_place(path, numbers, rows, options)
        start, header = place + 1, list(rows[place])
        if options.header_row is None and any(map(_filled, rows[:place])):
            notes.append(f"{path}: the header is taken from row {numbers[place]}.")
    numbers, rows = numbers[start:], rows[start:]
    # Files that were joined repeat their header.
    body = {k: row for k, row in enumerate(rows) if row != header and any(map(_is_filled, row))}
    require(bool(body), f"{path} has a header but no rows below it.")
    for place, row in body.items():
        if len(row) > len(header) and _filled(row[len(header) :]):
            raise InputError(
                f"{path}: row {numbers[place]} has {len(row)} cells, but the header has "
                f"{len(header)}. Name every column, quote any cell that holds the delimiter, or "
                "pass --delimiter or --header-row."
            )
    frame = pd.DataFrame(list(body.values()), list(body), dtype=object)
    frame = frame.reindex(columns=range(len(header)))
    names = {
        j: str(name) if _is_filled(name) else UNNAMED.format(j + 1)
        for j, name in enumerate(header)
        if _is_filled(name) or _filled(frame[j].dropna())
    }
    frame = frame[list(names)].rename(columns=names)
    table = RawTable(path, frame, lambda place: f"row {numbers[place]} of {path}", notes)
    _skip_units_and_totals(table)
    return table


def _header_place(path: Path, numbers: list[int], rows: list[Row], options: ReadOptions) -> int:
    if options.header_row is not None:
        return min(int(np.searchsorted(numbers, options.header_row)), len(rows) - 1)
    place = find_header(rows[:GLANCE], options)[0]
    names = [str(cell) for cell in _filled(rows[place])]
    require(
        not all(map(is_number, names)) or names == [str(j) for j in range(len(names))],
        f"{path}: row {numbers[place]} holds numbers, not column names. Pass --no-header, or "
        "--header-row if these are the names.",
    )
    return place


def _skip_units_and_totals(table: RawTable) -> None:
    cells = table.frame.iloc[:, :GLANCE].to_numpy(object)
    if len(cells) <= _FEWEST_SUMMARISED:
        return
    numeric = np.array([_holds_numbers(column) for column in cells[1:50].T])
    reasons = {}
    if _holds_units(cells[:50], numeric):
        reasons[0] = "holds units, not data,"
    for end in range(max(len(cells) - _MOST_SUMMARY_ROWS, _FEWEST_SUMMARISED), len(cells)):
        foot = range(end, len(cells))
        if all(_sums_up(cells[k], cells[:end], numeric) for k in foot):
            reasons |= dict.fromkeys(foot, "sums up the others")
            break
    else:
        require(
            not (_is_labelled(cells[-1], cells[:-1]) and _outsized(cells[-1], cells[:-1], numeric)),
            f"{table.locate(table.frame.index[-1])} looks like a total, but the others do not add "
            "up to it. If it is one, delete it. If it is data, move it up.",
        )
    places = table.frame.index[list(reasons)]
    for place, reason in zip(places, reasons.values(), strict=True):
        table.notes.append(f"{table.locate(place)} {reason} and is skipped.")
    table.frame = table.frame.drop(index=places)


def _holds_numbers(column: Row) -> bool:
    present = [cell for cell in column if not is_no_number(cell)]
    return sum(map(is_number, present)) > 0.8 * len(present)


def _holds_units(head: np.ndarray, numeric: np.ndarray) -> bool:
    """Whether the first row has words over columns of numbers, and none that later rows have."""
    words = [j for j, cell in enumerate(head[0]) if not (is_no_number(cell) or is_number(cell))]
    numbers = [cell for cell in head[0, numeric] if is_number(cell)]
    # The unit of a pure ratio is written as 1.
    ratios = all(parse_number(cell, ".") == 1 for cell in numbers)
    few = 2 * len(numbers) <= len(_filled(head[0, numeric]))
    recurring = any(head[0, j] in head[1:, j] for j in words)
    return bool(numeric[words].any()) and ratios and few and not recurring


def _is_labelled(row: Row, body: np.ndarray) -> bool:
    """A category that is really called "Average" has more rows than one."""
    return any(
        isinstance(cell, str) and _SUMMARY.fullmatch(fold(cell)) and cell not in body[:, j]
        for j, cell in enumerate(row)
    )


def _outsized(row: Row, body: np.ndarray, numeric: np.ndarray) -> list[int]:
    """The columns in which the row is far beyond the first rows, as a total is."""
    return [
        j
        for j in np.flatnonzero(numeric)
        if any(abs(own) > 3 * abs(rest).max() > 0 for own, rest in _readings(row[j], body[:50, j]))
    ]


def _sums_up(row: Row, body: np.ndarray, numeric: np.ndarray) -> bool:
    """Only its numbers make a row a summary. A label such as "Total" says which to try."""
    labelled = _is_labelled(row, body)
    tried = np.flatnonzero(numeric) if labelled else _outsized(row, body, numeric)
    columns = [_readings(row[j], body[:, j]) for j in tried if is_number(row[j])]
    totals = [any(_is_total(*reading) for reading in column) for column in columns]
    means = [any(_is_mean(*reading) for reading in column) for column in columns]
    computed = UNCOMPUTED in row or (numeric.any() and all(means))
    return any(totals) or (labelled and computed)


def _is_total(value: float, others: np.ndarray) -> bool:
    """Within what the rounding of the others may add up to."""
    return np.count_nonzero(others) > 3 and math.isclose(value, others.sum(), rel_tol=1e-3)


def _is_mean(value: float, others: np.ndarray) -> bool:
    return any(math.isclose(value, round(others.mean(), digits)) for digits in range(12))


def _readings(cell: Any, column: Row) -> list[tuple[float, np.ndarray]]:
    """A cell and its column's numbers, under each decimal mark that fits."""
    found = []
    for mark in ".,":
        if (own := parse_number(cell, mark)) is not None:
            others = pd.Series([parse_number(each, mark) for each in column], dtype=float).dropna()
            found += [(own, others.to_numpy())] if len(others) else []
    return found
