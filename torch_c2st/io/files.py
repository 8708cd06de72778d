"""Several files as one stack of rows, each of which keeps its place in its own file."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, listing, require, suggest
from torch_c2st.io.cells import Kind
from torch_c2st.io.columns import Column, read_column
from torch_c2st.io.table import RawTable, ReadOptions, fold


class Files:
    """`places` has each row's place below its header, from 0, and `owners` the number of its file.

    A column goes by the first file's spelling of its name.
    """

    def __init__(self, tables: list[RawTable], options: ReadOptions) -> None:
        self.tables, self.options = tables, options
        self.notes = [note for table in tables for note in table.notes]
        self.places = np.concatenate([table.frame.index for table in tables])
        self.owners = np.repeat(np.arange(len(tables)), [table.size for table in tables])
        self._columns: dict[str, Column] = {}

    @property
    def names(self) -> list[str]:
        """Every column of any file, in an order that does not depend on the files' own."""
        merged = {key: name for table in reversed(self.tables) for key, name in table.names.items()}
        return [merged[key] for key in sorted(merged)]

    def lacking(self, name: str) -> list[Path]:
        return [table.path for table in self.tables if fold(name) not in table.names]

    def resolve(self, flag: str, values: list[str], *, first_only: bool = False) -> list[str]:
        """Turn a flag's comma-separated names into columns. A block's name stands for all of it.

        Every file must have them, or with `first_only` the first.
        """
        known = {fold(name): [name] for name in self.names}
        known |= {fold(name): columns for name, columns in self.tables[0].blocks.items()}
        names = [
            column
            for name in split_names(values, known)
            for column in known.get(fold(name), [name])
        ]
        for table in self.tables[:1] if first_only else self.tables:
            _require_columns(flag, table, names)
        return list(dict.fromkeys(names))

    def column(self, name: str, kind: Kind | None = None, *, ids: bool = False) -> pd.Series:
        """Its values in all the rows. They are missing in a file that lacks the column."""
        self._columns[name], values = read_column(
            self.tables, name, self.options, self.notes, kind, ids=ids
        )
        return values

    def kind(self, name: str) -> Kind | None:
        """What `column` found it to be, if it was read."""
        return self._columns[name].kind if name in self._columns else None

    def later(self, table: RawTable, names: list[str]) -> pd.DataFrame:
        """Further rows, by their places, with each column read as `column` read it."""
        _require_columns("Later rows need the same columns", table, names)
        return pd.DataFrame({name: self._columns[name].read(table) for name in names})

    def locate(self, row: int) -> str:
        return self.tables[self.owners[row]].locate(self.places[row])

    def refuse_missing(self, blanks: pd.DataFrame, of_x: Collection[str] = ()) -> None:
        """`blanks` marks the missing values in all the rows."""
        gappy = blanks.loc[:, blanks.any()]
        counts = [
            f"{name!r} has {column.sum()} (first in {self.locate(column.argmax())})"
            for name, column in gappy.iloc[:, :12].items()
        ]
        cure = "Pass --missing drop to leave those rows out"
        if any(name in of_x for name in gappy):
            cure += ", or --missing keep to treat those of X as information"
        require(
            not counts,
            f"There are missing values in {gappy.any(axis=1).sum()} of the {len(blanks)} rows that "
            f"were read: {'; '.join(counts)}. {cure}.",
        )


def split_names(values: list[str], known: Collection[str] = ()) -> list[str]:
    """A value is a list with commas, unless it is itself one of the `known` folded names."""
    lists = ([value] if fold(value) in known else value.split(",") for value in values)
    return [name for names in lists for name in names if name.strip()]


def _require_columns(flag: str, table: RawTable, names: list[str]) -> None:
    for name in names:
        if fold(name) not in table.names:
            own = table.frame.columns
            raise InputError(
                f"{flag}: {table.path} has no column {name!r}.{suggest(name, own)} Its columns "
                f"are {listing(own, 12)}. If those look wrong, pass --delimiter or --header-row."
            )
