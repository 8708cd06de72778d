"""Rows of a sheet that are not data: units under the header, and totals at the foot."""

import re
from typing import Any

import numpy as np

from torch_c2st.io.base import RawTable, fold, is_blank
from torch_c2st.io.numbers import parse_number

_SUMMARY = re.compile(
    r"(grand |sub ?-?)?(totals?|totale|totaal|sum|summe|somme|gesamt|mean|average)( \w+)?:?"
)
_MOST_SUMMARY_ROWS = 3
_SAMPLED_ROWS = 50
_MISSING_WORDS = {"na", "n/a", "nan", "null", "none", "#n/a", "?", "-", "."}


def _number(cell: Any) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and cell == cell else None
    found = (parse_number(cell, mark) for mark in ".,")
    return next((value for value in found if value is not None), None)


def trim(table: RawTable) -> RawTable:
    """Skip such rows, each with a note."""

    def skip(place: int, reason: str) -> None:
        table.notes.append(f"{table.path}: row {table.frame.index[place]} {reason} and is skipped.")
        table.frame = table.frame.iloc[1:] if place == 0 else table.frame.iloc[:-1]

    if len(table.frame) < 5:
        return table
    sampled = table.frame.iloc[1:_SAMPLED_ROWS, :200].to_numpy(object).T
    numeric = [
        j
        for j, cells in enumerate(sampled)
        if np.mean([_number(c) is not None for c in cells]) > 0.8
    ]
    if _holds_units([table.frame.iat[0, j] for j in numeric]) and not _names_a_level(table):
        skip(0, "holds units, not data,")
    for _ in range(_MOST_SUMMARY_ROWS):
        if not (_is_labelled_summary(table) or _adds_up(table, numeric)):
            break
        skip(-1, "sums up the others")
    return table


def _holds_units(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if not is_blank(cell) and cell == cell]
    words = [c for c in filled if isinstance(c, str) and fold(c) not in _MISSING_WORDS]
    numbers = [number for number in map(_number, filled) if number is not None]
    # The unit of a pure ratio is written as 1.
    return bool(words) and set(numbers) <= {1} and 2 * len(numbers) <= len(filled)


def _names_a_level(table: RawTable) -> bool:
    """Whether the first row shares a word with later ones, and so is data with a bad number."""
    first, *later = table.frame.iloc[:_SAMPLED_ROWS, :200].to_numpy(object)
    words = (j for j, cell in enumerate(first) if isinstance(cell, str) and _number(cell) is None)
    filled = (j for j in words if not is_blank(first[j]) and fold(first[j]) not in _MISSING_WORDS)
    return any(first[j] == row[j] for j in filled for row in later if isinstance(row[j], str))


def _is_labelled_summary(table: RawTable) -> bool:
    frame = table.frame
    for j, cell in enumerate(frame.iloc[-1]):
        if isinstance(cell, str) and _SUMMARY.fullmatch(fold(cell)):
            # A category that is really called "Average" has more rows than one.
            return int((frame.iloc[:, j] == cell).sum()) == 1
    return False


def _adds_up(table: RawTable, numeric: list[int]) -> bool:
    for j in numeric:
        cells = table.frame.iloc[:, j]
        total = _number(cells.iloc[-1])
        head = [abs(_number(cell) or 0) for cell in cells.iloc[:-1][:_SAMPLED_ROWS]]
        if total and abs(total) > 3 * max(head) > 0:
            values = [_number(cell) or 0 for cell in cells.iloc[:-1]]
            if abs(sum(values) - total) < 1e-6 * abs(total) and np.count_nonzero(values) > 3:
                return True
    return False
