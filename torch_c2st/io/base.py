"""What every reader takes and returns."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.errors import InputError, listing, require

# Stands for a formula whose value the workbook does not hold.
UNCOMPUTED = "(a formula with no value)"
# Spark's timestamps are read in this unit, since nanoseconds end in 2262.
INT96_UNIT = "us"
UNNAMED = "(unnamed column {})"


@dataclass(frozen=True)
class ReadOptions:
    """The flags that settle what a file leaves open. `hints` are words that it may contain."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    no_header: bool = False
    date_order: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()
    hints: frozenset[str] = frozenset()


@dataclass
class RawTable:
    """Cells as the file holds them. The frame's index is the row number that a person sees.

    `by_hand` marks the formats that people edit, and add titles and totals to. `places` gives
    each row's place below the header, from 0, if rows of empty cells were dropped. `where`
    names a row by its own file, if the table is a folder, and `unread` has that folder's other
    columns, folded.
    """

    path: Path
    frame: pd.DataFrame
    delimiter: str | None = None
    blocks: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    by_hand: bool = False
    guessed_encoding: bool = False
    places: dict[int, int] | None = None
    where: Callable[[int], str] | None = None
    unread: frozenset[str] = frozenset()


def tidy(text: str) -> str:
    """Drop stray spaces and invisible marks."""
    return " ".join(
        unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").split()
    )


def fold(text: str) -> str:
    """The form in which two spellings of a name or a category are equal."""
    return tidy(text).casefold()


def check_extent(path: Path, rows: int, columns: int, most_cells: int = limits.MAX_CELLS) -> None:
    require(
        rows <= limits.MAX_ROWS
        and columns <= limits.MAX_FILE_COLUMNS
        and rows * columns <= most_cells,
        f"{path} has about {rows:,} rows and {columns:,} columns. The limits for this format are "
        f"{limits.MAX_ROWS:,} rows, {limits.MAX_FILE_COLUMNS:,} columns and {most_cells:,} cells. "
        "Take a sample of the rows, or save it as Parquet.",
    )


def check_bytes(path: Path, size: int, most: int = limits.MAX_FILE_BYTES) -> None:
    require(
        size <= most,
        f"{path} holds more than {most / 2**30:g} GiB once unpacked, the limit for this format. "
        "Take a sample of the rows.",
    )


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _looks_numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or (
        any(c.isdigit() for c in cell) and not any(c.isalpha() for c in cell)
    )


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The first row that fills the table's width, as a title or a note above it does not."""
    filled = [sum(not is_blank(cell) for cell in row) for row in rows]
    widest = float(np.quantile([count for count in filled if count] or [0], 0.9, method="lower"))
    # An unnamed index leaves one cell of the header empty.
    wide = [
        k for k, count in enumerate(filled) if count and count >= max(min(2, widest), widest - 1)
    ]
    for k in wide[:20]:
        if not any(_looks_numeric(cell) for cell in rows[k] if not is_blank(cell)):
            return k
        if k + 1 in wide and filled[k] >= widest:
            break
    return next((k for k, count in enumerate(filled) if count and count >= 0.6 * widest), 0)


def from_rows(
    path: Path, numbered: Iterable[tuple[int, Sequence[Any]]], options: ReadOptions
) -> RawTable:
    """Make a table of (row number, cells), dropping any title, empty rows and empty columns."""
    # A line with no cells at all is no row, as for pandas and R.
    numbered = [(number, row) for number, row in numbered if row]
    kept = [(number, row) for number, row in numbered if not all(map(is_blank, row))]
    require(bool(kept), f"{path} is empty. It needs a header and rows.")
    if options.no_header:
        width = max(len(row) for _, row in kept[:200])
        kept, start = [(0, [str(j) for j in range(width)]), *kept], 0
    elif options.header_row is None:
        start = find_header([row for _, row in kept[:200]])
    else:
        start = next(
            (k for k, (number, _) in enumerate(kept) if number >= options.header_row), len(kept) - 1
        )
    (header_number, header), body = kept[start], kept[start + 1 :]
    require(bool(body), f"{path} has a header in row {header_number} but no rows below it.")
    # R writes row names without a heading.
    header = (
        ["", *header]
        if all(len(row) == len(header) + 1 and not is_blank(row[-1]) for _, row in body[:50])
        else header
    )
    named = [str(cell) for cell in header if not is_blank(cell)]
    require(
        options.header_row is not None
        or not all(map(_looks_numeric, named))
        or named == [str(j) for j in range(len(named))],
        f"{path}: row {header_number} holds numbers, not column names. Pass --no-header, or "
        "--header-row if these are the names.",
    )
    width = len(header)
    for number, row in body:
        if len(row) > width and not all(map(is_blank, row[width:])):
            raise InputError(
                f"{path}: row {number} has {len(row)} cells, but the header in row {header_number} "
                f"has {width}. Quote any cell that holds the delimiter, or pass --delimiter or "
                "--header-row."
            )
    body = [(number, row) for number, row in body if row != header or options.no_header]
    frame = pd.DataFrame(
        [row[:width] for _, row in body], [n for n, _ in body], dtype=object
    ).reindex(columns=range(width))
    used = [
        j
        for j, name in enumerate(header)
        if not is_blank(name) or not all(map(is_blank, frame[j].dropna()))
    ]
    frame = frame[used].set_axis(
        [UNNAMED.format(j + 1) if is_blank(header[j]) else str(header[j]) for j in used], axis=1
    )
    notes = (
        [f"{path}: the header is taken from row {header_number}."]
        if start and options.header_row is None
        else []
    )
    below = (number for number, _ in numbered if number > header_number)
    places = {number: place for place, number in enumerate(below)}
    return RawTable(path, frame, notes=notes, by_hand=True, places=places)


def name_columns(table: RawTable) -> RawTable:
    names = [tidy(str(name)) for name in table.frame.columns]
    repeated = pd.Series(names)[pd.Series(map(fold, names)).duplicated()]
    require(
        repeated.empty, f"{table.path} repeats the column name {listing(repeated)}. Rename one."
    )
    table.frame.columns = pd.Index(names)
    return table
