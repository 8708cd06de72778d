"""What every reader takes and returns."""

import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.errors import listing, require
from torch_c2st.io.numbers import is_no_number, parse_number

UNNAMED = "(unnamed column {})"
# Stands for a formula whose value the workbook does not hold.
UNCOMPUTED = "(a formula with no value)"
# So many rows and columns of a file show how it is written.
GLANCE = 200


@dataclass(frozen=True)
class ReadOptions:
    """The flags that settle what a file leaves open, and what else is known of it.

    `names` are the columns that the user asked for, folded, or that an earlier file has.
    Of a folder, only the `wanted` columns are read.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    no_header: bool = False
    date_order: str | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()
    spellings: str | None = None
    names: frozenset[str] = frozenset()
    wanted: Callable[[str], bool] = lambda _: True


@dataclass
class RawTable:
    """Cells as the file holds them. The frame's index is each row's place below the header, from 0.

    `locate` says where a person finds the row at a place. `blocks` gives the columns of each array
    or list, and `unread` the folded names of a folder's other columns. A `typed` format records
    whether a column holds numbers or text.
    """

    path: Path
    frame: pd.DataFrame
    locate: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    blocks: dict[str, list[str]] = field(default_factory=dict)
    unread: frozenset[str] = frozenset()
    delimiter: str = ""
    typed: bool = False
    guessed_encoding: bool = False

    @cached_property
    def names(self) -> dict[str, str]:
        """Each column's own name, by its folded one."""
        return {fold(name): name for name in self.frame.columns}

    def column(self, name: str) -> pd.Series:
        """It is all missing if the file lacks it."""
        if fold(name) not in self.names:
            return pd.Series(np.nan, self.frame.index)
        column = self.frame[self.names[fold(name)]]
        return column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column

    def marks(self, options: ReadOptions, example: str = "") -> list[str]:
        """The decimal marks that it may use: by the flag, by its columns, or by its delimiter."""
        if options.decimal:
            return [options.decimal]
        usual = self.delimiter == "," or (self.delimiter != ";" and "," not in example)
        return self._needed_marks or (["."] if usual else [".", ","])

    @cached_property
    def _needed_marks(self) -> list[str]:
        """Those that some column can only be read with."""
        head = self.frame.iloc[: 5 * GLANCE, :GLANCE].select_dtypes(exclude="number")
        columns = [{cell for cell in cells if isinstance(cell, str)} for cells in head.to_numpy().T]

        def fits(cells: set[str], mark: str) -> bool:
            return all(parse_number(cell, mark) is not None or is_no_number(cell) for cell in cells)

        return [
            mark
            for mark, other in permutations(",.")
            if any(fits(cells, mark) and not fits(cells, other) for cells in columns)
        ]

    @property
    def size(self) -> int:
        return len(self.frame)

    def take(self, rows: np.ndarray) -> "RawTable":
        return replace(self, frame=self.frame.iloc[rows])

    def parts(self) -> Iterator["RawTable"]:
        """A file is one part, where a folder has many."""
        yield self

    def tidied(self) -> "RawTable":
        """With tidy names, and a block of columns for each column of lists, such as embeddings."""
        names = pd.Index([tidy(str(name)) for name in self.frame.columns])
        repeated = names[names.map(fold).duplicated()]
        require(
            repeated.empty, f"{self.path} repeats the column name {listing(repeated)}. Rename one."
        )
        frame, blocks = self.frame.set_axis(names, axis=1), dict(self.blocks)
        for name in frame.select_dtypes(object, exclude="string").columns:
            if (block := _as_block(frame[name])) is not None:
                blocks[name] = list(block.columns)
                frame = pd.concat([frame.drop(columns=name), block], axis=1)
        return replace(self, frame=frame, blocks=blocks)


def _as_block(column: pd.Series) -> pd.DataFrame | None:
    """None unless the cells are equally long lists."""
    first = column.first_valid_index()
    if first is None or not isinstance(column[first], list | np.ndarray):
        return None
    width = len(column[first])
    rows: Any = [cell if isinstance(cell, list | np.ndarray) else [None] * width for cell in column]
    if not width or any(len(row) != width for row in rows):
        return None
    numbers = all(isinstance(row, np.ndarray) and row.dtype.kind == "f" for row in rows)
    names = [f"{column.name}[{j}]" for j in range(width)]
    return pd.DataFrame(np.stack(rows) if numbers else rows, column.index, names)


def tidy(text: str) -> str:
    """Drop the differences that nobody can see: stray spaces, marks, and how accents are coded."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: str) -> str:
    """Also drop the case and the width of letters."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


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
