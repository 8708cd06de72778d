"""What one file's column looks like, and its values as numbers, dates, durations or words."""

import re
from contextlib import suppress
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st.data.tables.boxes import are_boxes
from torch_c2st.data.tables.cells import is_collection
from torch_c2st.data.tables.forms import is_sound, is_undecoded
from torch_c2st.data.tables.tokens import are_token_labels
from torch_c2st.errors import InputError, require
from torch_c2st.io import dates
from torch_c2st.io.numbers import MISSING, is_no_number, is_number, parse_number
from torch_c2st.io.table import GLANCE, UNCOMPUTED, RawTable, ReadOptions, fold, tidy

# Where files differ, the earliest of these holds for all. A "category" was declared as one, by a
# flag or by its format. Of "words", the library decides what they are, as it would in a frame.
KINDS = ("category", "date", "duration", "percentage", "number", "words")
TEXT_KINDS = ("category", "words")

_STORED = {"b": "category", "M": "date", "m": "duration"} | dict.fromkeys("iuf", "number")
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?([^\d\s.,]{1,5})")
# Fewer values with one unit, such as doses, serve well as a category.
_MOST_DOSES = 20
# Binary cells of so many bytes may be ids or hashes.
_LONGEST_ID = 64


def kind_of(table: RawTable, name: str, options: ReadOptions) -> str:
    """What the format records, or else what most of the cells are."""
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if column.dtype.kind in _STORED and column.notna().any():
        return _STORED[column.dtype.kind]
    # Some cells vote, so that a long column costs little more than a short one.
    shuffled = column.to_numpy()[np.random.default_rng(0).permutation(len(column))]
    absent = set(map(fold, options.na))
    present = (t for t in map(str, shuffled) if not (is_no_number(t) or t.casefold() in absent))
    voters = list(map(tidy, islice(present, GLANCE)))
    # Digits that a typed format holds as text are codes, if they recur.
    quoted = table.typed and pd.api.types.infer_dtype(column) == "string"
    if quoted and all(map(str.isdecimal, voters)):
        return "number" if column.dropna().duplicated(keep=False).mean() < 0.8 else "words"
    if voters and all(map(dates.PERIOD.fullmatch, voters)):
        return "date"
    units = {match and match[1] for match in map(_WITH_UNIT.fullmatch, voters)}
    measured = len(units) == 1 and None not in units and len(set(voters)) > _MOST_DOSES
    if measured or 2 * sum(map(is_number, voters)) > len(voters):
        return "percentage" if any("%" in text for text in voters) else "number"
    for kind, pattern in (("date", dates.DATE), ("duration", dates.DURATION)):
        if 2 * sum(bool(pattern.fullmatch(text)) for text in voters) > len(voters):
            return kind
    return "words"


def parse(table: RawTable, name: str, options: ReadOptions, kind: str) -> pd.Series:
    """Floats, timestamps or strings. A duration is in seconds."""
    column = table.column(name)
    if kind == _STORED.get(column.dtype.kind) and kind in ("date", "duration"):
        return column if kind == "date" else column.dt.total_seconds()
    values = _plain_numbers(table, column, options) if kind == "number" else None
    if values is None:
        values = _from_cells(table, column, options, kind)
    if kind in ("number", "percentage"):
        return values.where(np.isfinite(values) & ~values.isin(_missing_codes(options)))
    return values


def _plain_numbers(table: RawTable, column: pd.Series, options: ReadOptions) -> pd.Series | None:
    """The quick way, for stored numbers and for plain ones in a plain file."""
    if column.dtype.kind in "iufb":
        return column if column.dtype == np.float32 else column.astype(np.float64)
    # Python reads 1_2 as twelve.
    if table.delimiter and table.marks(options) == ["."] and "_" not in column.str.cat():
        with suppress(ValueError):
            return column.mask(column == "").astype(np.float64)
    return None


def _from_cells(table: RawTable, column: pd.Series, options: ReadOptions, kind: str) -> pd.Series:
    """Each distinct cell is read once."""
    where = f"{table.path}: column {column.name!r}"
    require(
        not _holds_media(column),
        f"{where} holds images, sounds, boxes or tokens, which a command would read as text. Pass "
        "it to a call in Python, or leave it out with --ignore.",
    )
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
    if kind in TEXT_KINDS:
        if options.na:
            numbers = cells.map(lambda cell: parse_number(cell, options.decimal or "."))
            cells = cells[~numbers.isin(_missing_codes(options))]
        # A gap in a column of whole numbers makes pandas write 2 as 2.0.
        values = cells.map(lambda cell: re.sub(r"^(-?\d+)\.0+$", r"\1", str(cell)))
        return values.astype(object).reindex(codes).set_axis(column.index)

    cells = cells.drop([k for k, cell in cells.items() if is_no_number(cell)])
    texts = cells.map(str).astype(object)
    if kind == "date":
        values = dates.parse_dates(texts, options.date_order, where)
    elif kind == "duration":
        values = dates.parse_durations(texts)
    else:
        values = _numbers(table, cells, options, where)
        # 25% and 0.25 are on different scales. Zero needs no sign.
        values = values[(values == 0) | (texts.str.contains("%") == (kind == "percentage"))]
    odd = texts.index.difference(values.dropna().index)
    if len(odd):
        raise InputError(
            f"{table.locate(column.index[np.argmax(codes == odd[0])])} holds "
            f"{texts[odd[0]][:60]!r} in column {column.name!r}, which is not a {kind} as others "
            "are. Correct it, pass --na with that text to read it as missing, or pass "
            "--categorical with the column's name."
        )
    return values.reindex(codes).set_axis(column.index)


def _holds_media(column: pd.Series) -> bool:
    head = column.dropna().iloc[:GLANCE].tolist()
    if not head or not isinstance(head[0], list | dict | np.ndarray | bytes):
        return False
    first = head[0]
    if isinstance(first, bytes):
        return any(b"\0" in cell and len(cell) > _LONGEST_ID for cell in head)
    samples = is_collection(first) and len(first) > 0 and isinstance(first[0], float | np.floating)
    files = is_sound(first) or is_undecoded(first)
    return samples or files or are_boxes(head) or are_token_labels(head)


def _tidy_cell(cell: Any) -> Any:
    return cell if isinstance(cell, Number) and not isinstance(cell, bool) else tidy(str(cell))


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
    marks = table.marks(options, example)
    require(
        len(marks) == 1,
        f"{where} holds {example!r}, where the mark may be a decimal or a thousands separator. "
        "Pass --decimal . or --decimal , to say which is the decimal.",
    )
    return readings[marks[0]]


def _missing_codes(options: ReadOptions) -> list[float]:
    """A code such as -200 is matched by its value, however the file writes that."""
    codes = []
    for text in options.na:
        readings = [parse_number(text, mark) for mark in options.decimal or ".,"]
        codes += [value for value in readings if value is not None][:1]
    return codes
