"""Read one file's column as numbers, dates, durations or words."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain
from numbers import Number
from typing import Any, Literal

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, require
from torch_c2st.io import dates
from torch_c2st.io.numbers import MISSING, is_no_number, is_number, parse_number
from torch_c2st.io.table import GLANCE, UNCOMPUTED, RawTable, ReadOptions, fold, tidy

# A "category" was declared as one, by a flag or by its format. Of "words", and of "digits" that a
# typed format holds as text, the library decides what they are, as it would in a frame.
Kind = Literal["number", "percentage", "date", "duration", "category", "words", "digits", "empty"]
TEXT_KINDS = ("category", "words", "digits")

_EXACT_INTEGERS = 2**53
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?([^\d\s.,]{1,5})")
# Fewer values with one unit, such as doses, serve well as a category.
_MOST_DOSES = 20


@dataclass(frozen=True)
class Parsed:
    """`values` are floats, timestamps or strings. A duration is in seconds."""

    table: RawTable
    kind: Kind
    values: pd.Series


def parse(table: RawTable, name: str, options: ReadOptions, kind: Kind | None = None) -> Parsed:
    """Read the column as `kind`, or else as what most of its cells are."""
    if fold(name) not in table.names:
        return Parsed(table, "empty", pd.Series(np.nan, table.frame.index))
    column = table.frame[table.names[fold(name)]]
    if kind is None and (isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b"):
        kind = "category"
    parsed = None if kind in TEXT_KINDS else _as_stored(table, column, options)
    parsed = parsed or _from_cells(table, column, options, kind)
    if parsed.kind == "number" and kind is None and _are_long_codes(column, parsed.values):
        return _from_cells(table, column, options, "category")
    if parsed.values.isna().all():
        return Parsed(table, "empty", pd.Series(np.nan, table.frame.index))
    return parsed


def _as_stored(table: RawTable, column: pd.Series, options: ReadOptions) -> Parsed | None:
    """The quick way, for a column of a known type, or of plain numbers in a plain file."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return Parsed(table, "date", column.dt.to_timestamp())
    if column.dtype.kind == "M":
        return Parsed(table, "date", column)
    if column.dtype.kind == "m":
        return Parsed(table, "duration", column.dt.total_seconds())
    if column.dtype.kind in "iufb":
        numbers = column if column.dtype == np.float32 else column.astype(np.float64)
    elif table.delimiter and _decimal_marks(table, options) == ["."]:
        try:
            numbers = column.mask(column == "").astype(np.float64)
        except ValueError:
            return None
        # Python reads 1_2 as twelve.
        if "_" in "".join(column.dropna().to_numpy()):
            return None
    else:
        return None
    return Parsed(table, "number", _without_codes(numbers, options))


def _from_cells(
    table: RawTable, column: pd.Series, options: ReadOptions, kind: Kind | None
) -> Parsed:
    """Each distinct cell is read once."""
    where = f"{table.path}: column {column.name!r}"
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
    cells = pd.Series(list(map(_tidy_cell, distinct.tolist())), dtype=object)
    require(
        not (cells == UNCOMPUTED).any(),
        f"{where} holds formulas whose values are not stored. Open and save the workbook in a "
        "spreadsheet program, or leave it out with --ignore.",
    )
    missing = MISSING | set(map(fold, options.na))
    cells = cells.drop([k for k, cell in cells.items() if str(cell).casefold() in missing])
    counts = pd.Series(np.bincount(codes[codes >= 0], minlength=len(distinct)))
    present = cells.drop([k for k, cell in cells.items() if is_no_number(cell)])
    if cells.empty:
        return Parsed(table, "empty", pd.Series(np.nan, column.index))
    kind = kind or _usual_kind(table, present, counts)
    if kind in TEXT_KINDS:
        if options.na:
            numbers = cells.map(lambda cell: parse_number(cell, options.decimal or "."))
            cells = cells[~numbers.isin(_missing_codes(options))]
        return Parsed(table, kind, cells.map(_as_text).reindex(codes).set_axis(column.index))

    texts = present.map(str).astype(object)
    if kind == "date":
        values = dates.parse_dates(texts, options.date_order, chain(*table.texts), where)
    elif kind == "duration":
        values = dates.parse_durations(texts)
    else:
        values = _numbers(table, present, options, where)
        # A cell is odd if it has the percent sign and most do not, or the reverse. Zero needs none.
        signed = texts[values != 0].str.contains("%").astype(bool)
        if counts[signed.index[signed]].sum() > counts[signed.index].sum() / 2:
            kind = "percentage"
        values = values.drop(signed.index[signed != (kind == "percentage")])
    odd = texts.index.difference(values.dropna().index)
    if len(odd):
        raise InputError(
            f"{table.locate(column.index[np.argmax(codes == odd[0])])} holds "
            f"{texts[odd[0]][:60]!r} in column {column.name!r}, which is not a {kind}. Correct it, "
            "pass --na with that text to read it as missing, or pass --categorical with the "
            "column's name."
        )
    values = _without_codes(values, options) if kind in ("number", "percentage") else values
    return Parsed(table, kind, values.reindex(codes).set_axis(column.index))


def _tidy_cell(cell: Any) -> Any:
    return cell if isinstance(cell, Number) and not isinstance(cell, bool) else tidy(str(cell))


def _as_text(cell: Any) -> str:
    """A gap in a column of whole numbers makes pandas write 2 as 2.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(cell))


def _usual_kind(table: RawTable, cells: pd.Series, counts: pd.Series) -> Kind:
    if cells.empty:
        return "words"
    rows = counts[cells.index]
    # The cells of evenly spaced rows vote, so that a long column costs no more than a short one.
    voters = np.linspace(1, rows.sum(), min(rows.sum(), 5 * GLANCE))
    some = Counter(cells.iloc[np.searchsorted(rows.cumsum(), voters)])
    quoted = table.typed and all(isinstance(cell, str) and cell.isdecimal() for cell in some)
    if quoted and rows[rows > 1].sum() >= 0.8 * rows.sum():
        return "digits"
    if all(dates.PERIOD.fullmatch(str(cell)) for cell in cells):
        return "date"
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, map(str, some))}
    if len(units) == 1 and None not in units and len(some) > _MOST_DOSES:
        return "number"
    votes: Counter[Kind] = Counter()
    for cell, count in some.items():
        if is_number(cell):
            votes["number"] += count
        elif dates.DATE.fullmatch(str(cell)):
            votes["date"] += count
        elif dates.DURATION.fullmatch(str(cell)):
            votes["duration"] += count
    return next((kind for kind, count in votes.items() if count > len(voters) / 2), "words")


def _numbers(table: RawTable, cells: pd.Series, options: ReadOptions, where: str) -> pd.Series:
    """Under the decimal mark that reads the most cells, or else the file's own."""
    readings = {
        mark: pd.Series([parse_number(cell, mark) for cell in cells], cells.index, float)
        for mark in options.decimal or ".,"
    }
    most = max(reading.count() for reading in readings.values())
    marks = [mark for mark, reading in readings.items() if reading.count() == most]
    if len(marks) == 1 or readings["."].equals(readings[","]):
        return readings[marks[0]]
    example = cells[(readings["."] - readings[","]).abs().idxmax()]
    marks = _decimal_marks(table, options, example)
    require(
        len(marks) == 1,
        f"{where} holds {example!r}, where the mark may be a decimal or a thousands separator. "
        "Pass --decimal . or --decimal , to say which is the decimal.",
    )
    return readings[marks[0]]


def _decimal_marks(table: RawTable, options: ReadOptions, example: str = "") -> list[str]:
    """Those that the file may use, by the flag, by its other columns, or else by its delimiter."""
    if options.decimal:
        return [options.decimal]
    if table.decimal_marks:
        return table.decimal_marks
    usual = table.delimiter == "," or (table.delimiter != ";" and "," not in example)
    return ["."] if usual else [".", ","]


def _missing_codes(options: ReadOptions) -> list[float]:
    """A code such as -200 is matched by its value, however the file writes that."""
    codes = []
    for text in options.na:
        readings = [parse_number(text, mark) for mark in options.decimal or ".,"]
        codes += [value for value in readings if value is not None][:1]
    return codes


def _without_codes(numbers: pd.Series, options: ReadOptions) -> pd.Series:
    return numbers.where(np.isfinite(numbers) & ~numbers.isin(_missing_codes(options)))


def _are_long_codes(column: pd.Series, numbers: pd.Series) -> bool:
    """Whether float64 would merge more than a few of the cells."""
    if not (numbers.abs() > _EXACT_INTEGERS).any():
        return False
    return numbers.nunique() < 0.9 * column[numbers.notna()].nunique()
