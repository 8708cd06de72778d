"""Find the table in rows that people edit, among its title, its units and its totals."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, require
from torch_c2st.io.numbers import is_no_number, is_number, parse_number
from torch_c2st.io.table import GLANCE, UNCOMPUTED, UNNAMED, RawTable, ReadOptions, fold

Row = Sequence[Any]

_FENCE = re.compile(r"\s*(```|~~~)\w*\s*")
_SUMMARY = re.compile(
    r"(grand |sub ?-?)?(totals?|totale|totaal|sum|summe|somme|gesamt|mean|average)( \w+)?:?"
)
_MOST_SUMMARY_ROWS, _FEWEST_SUMMARISED = 3, 4


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _filled(row: Row) -> list[Any]:
    return list(filter(_is_filled, row))


def from_rows(
    path: Path, numbered: Iterable[tuple[int, Row]], options: ReadOptions, delimiter: str = ""
) -> RawTable:
    """Make a table of (row number, cells). Whatever is skipped as no data gets a note."""
    numbers, rows, notes = [], [], []
    for number, row in numbered:
        if row and _FENCE.fullmatch(str(row[0])) and len(_filled(row)) == 1:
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
        if len(row) == len(header):
            continue
        body[place] = [*row, *[None] * len(header)][: len(header)]
        if _filled(row[len(header) :]):
            raise InputError(
                f"{path}: row {numbers[place]} has {len(row)} cells, but the header has "
                f"{len(header)}. Name every column, quote any cell that holds the delimiter, or "
                "pass --delimiter or --header-row."
            )
    frame = pd.DataFrame(list(body.values()), list(body), dtype=object)
    names = {
        j: str(name) if _is_filled(name) else UNNAMED.format(j + 1)
        for j, name in enumerate(header)
        if _is_filled(name) or any(map(_is_filled, frame[j]))
    }
    frame = frame[list(names)].rename(columns=names)
    table = RawTable(path, frame, lambda place: f"row {numbers[place]} of {path}", notes)
    table.delimiter = delimiter
    if table.size > _FEWEST_SUMMARISED and _holds_units(frame.iloc[:50, :GLANCE].to_numpy()):
        _skip(table, frame.index[0], "holds units, not data,")
    for place in table.frame.index[_FEWEST_SUMMARISED:][-_MOST_SUMMARY_ROWS:]:
        if _sums_up(table, place, table.marks(options)[-1]):
            _skip(table, place, "sums up the others")
    return table


def _header_place(path: Path, numbers: list[int], rows: list[Row], options: ReadOptions) -> int:
    """The row with the most of the expected names.

    Among equals it is the first that fills the table's width, as a title does not.
    """
    if options.header_row is not None:
        return min(bisect_left(numbers, options.header_row), len(rows) - 1)
    expected = {name for name in options.names if not is_number(name)}
    head = [list(map(str, _filled(row))) for row in rows[:GLANCE]]
    usual = np.quantile(list(map(len, head)), 0.9, method="lower")

    def fit(cells: list[str]) -> tuple[int, bool]:
        # An unnamed index leaves one cell of the header empty.
        nearly = len(cells) >= max(2, usual - 1) and not any(map(is_number, cells))
        return len(expected.intersection(map(fold, cells))), len(cells) >= usual or nearly

    names = max(head, key=fit)
    place = head.index(names)
    require(
        not all(map(is_number, names)) or names == [str(j) for j in range(len(names))],
        f"{path}: row {numbers[place]} holds numbers, not column names. Pass --no-header, or "
        "--header-row if these are the names.",
    )
    return place


def _skip(table: RawTable, place: int, reason: str) -> None:
    table.notes.append(f"{table.locate(place)} {reason} and is skipped.")
    table.frame = table.frame.drop(index=place)


def _holds_units(head: np.ndarray) -> bool:
    """Whether the first row has words over numbers, and no number or word that later rows have."""
    filled = [column for column in head.T if not is_no_number(column[0])]
    # The unit of a pure ratio is written as 1.
    ratios = sum(str(column[0]) == "1" for column in filled)
    if 2 * ratios <= len(filled):
        filled = [column for column in filled if str(column[0]) != "1"]
    if any(is_number(column[0]) or column[0] in column[1:] for column in filled):
        return False
    return any(sum(map(is_number, column)) > len(column) / 2 for column in filled)


def _sums_up(table: RawTable, place: int, mark: str) -> bool:
    """Only its numbers make a row a summary. A label such as "Total" says which to try."""
    cells = table.frame.loc[:place].iloc[:, :GLANCE].to_numpy()
    row, body = cells[-1], cells[:-1]
    # A category that is really called "Average" has more rows than one.
    labelled = any(
        _SUMMARY.fullmatch(fold(str(cell))) and cell not in body[:, j] for j, cell in enumerate(row)
    )
    numbers = np.vectorize(lambda cell: parse_number(cell, mark), [float])
    values, usual = numbers(row), np.nan_to_num(abs(numbers(body[:50]))).max(0)
    outsized = (abs(values) > 3 * usual) & (usual > 0)
    tried = np.isfinite(values) if labelled else outsized
    values, others = values[tried], pd.DataFrame(numbers(body[:, tried]))
    # A total may be off by what the rounding of the others adds up to.
    totals = np.isclose(values, others.sum(), 1e-3, 0) & ((others.abs() > 0).sum() > 3)
    means = np.isclose(values, [others.mean().round(digits) for digits in range(12)], 1e-9, 0)
    averaged = tried.any() and means.any(0).all()
    if totals.any() or (labelled and (averaged or UNCOMPUTED in row)):
        return True
    require(
        not (labelled and outsized.any() and place == table.frame.index[-1]),
        f"{table.locate(place)} looks like a total, but the others do not add up to it. If it is "
        "one, delete it. If it is data, move it up.",
    )
    return False
