"""Several files as one: the same column, however each file spells its name and its values."""

import argparse
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, listing, require, suggest
from torch_c2st.io.base import RawTable, ReadOptions, fold
from torch_c2st.io.column_types import Column, ColumnReader
from torch_c2st.io.dates import has_zone, looks_like_date
from torch_c2st.io.decoding import foreign_words
from torch_c2st.io.reading import read_table

_SERIAL_DAY_OF_1970, _SECONDS_A_DAY = 25_569, 86_400


def _places(table: RawTable) -> np.ndarray:
    if table.where:
        return table.frame.index.to_numpy() - 1
    return np.asarray(
        table.frame.index.map(table.places) if table.places else range(len(table.frame))
    )


def _words(table: RawTable) -> frozenset[str]:
    head = table.frame.iloc[:2000, :200].select_dtypes(exclude="number")
    return foreign_words(
        " ".join([*table.frame.columns, *map(str, pd.unique(head.to_numpy(str).ravel()))])
    )


def wanted_columns(args: argparse.Namespace) -> Callable[[str], bool]:
    """Whether a column may be needed: any that is not ignored, or with --x one that is named."""

    def named(*flags: str) -> set[str]:
        given = [getattr(args, flag) or [] for flag in flags]
        texts = [text for each in given for text in ([each] if isinstance(each, str) else each)]
        names = {fold(name) for text in texts for name in (text, *text.split(","))}
        return names | {name.partition("[")[0] for name in names}

    needed = named("x", "y", "group", "cluster", "time", "pair", "loss", "prediction")
    needed |= named("categorical", "numeric", "count", "weight")
    ignored = {fold(name) for text in args.ignore for name in text.split(",")}
    return lambda name: fold(name) in needed or not (args.x or fold(name) in ignored)


class Sources:
    @classmethod
    def read(
        cls, paths: list[Path], options: ReadOptions, wanted: Callable[[str], bool] = lambda _: True
    ) -> "Sources":
        tables = [read_table(path, options, wanted) for path in paths]
        guessed = [table.guessed_encoding for table in tables]
        if any(guessed) and not all(guessed):
            # The right code page is the one that spells words as the Unicode files do.
            known = [_words(t) for t, guess in zip(tables, guessed, strict=True) if not guess]
            hinted = replace(options, hints=options.hints.union(*known))
            tables = [read_table(t.path, hinted) if t.guessed_encoding else t for t in tables]
        return cls(tables, options)

    def __init__(self, tables: list[RawTable], options: ReadOptions) -> None:
        self.paths, self.tables = [table.path for table in tables], tables
        self.notes = [note for table in self.tables for note in table.notes]
        self.dates: set[str] = set()
        self._readers = [ColumnReader(table, options) for table in self.tables]
        self._spellings = [{fold(name): name for name in t.frame.columns} for t in self.tables]

    @property
    def names(self) -> list[str]:
        """Every column of any file, in an order that does not depend on the files' own."""
        merged = {key: name for each in reversed(self._spellings) for key, name in each.items()}
        return [merged[key] for key in sorted(merged)]

    def allow_absent(self, names: list[str], *, keep: bool) -> None:
        """Give later files these columns of the first, empty unless they `keep` their own."""
        for name in (self._spellings[0].get(fold(each)) for each in names):
            for table, spellings in zip(self.tables[1:], self._spellings[1:], strict=True):
                if name is not None and not (keep and fold(name) in spellings):
                    table.frame[spellings.setdefault(fold(name), name)] = np.nan

    def lacking(self, name: str) -> list[Path]:
        return [
            t.path
            for t, each in zip(self.tables, self._spellings, strict=True)
            if fold(name) not in each
        ]

    def resolve(self, flag: str, values: list[str], *, everywhere: bool = True) -> list[str]:
        """Turn a flag's comma-separated names into columns. A block's name stands for all of it."""
        known = {fold(name): [name] for name in self.names}
        known |= {fold(name): columns for name, columns in self.tables[0].blocks.items()}
        found = []
        for value in values:
            for name in [value] if fold(value) in known else filter(str.strip, value.split(",")):
                columns = known.get(fold(name), [name])
                lacking = self.lacking(columns[0])
                if not everywhere and any(fold(name) in table.unread for table in self.tables):
                    found += columns
                    continue
                if lacking and (everywhere or len(lacking) == len(self.tables)):
                    there = next(t.frame.columns for t in self.tables if t.path == lacking[0])
                    raise InputError(
                        f"{flag}: {lacking[0]} has no column {name!r}.{suggest(name, there)} "
                        "Its columns are "
                        f"{listing(there, 12)}. If those look wrong, pass --delimiter or "
                        "--header-row."
                    )
                found += columns
        return list(dict.fromkeys(found))

    def zones(self, name: str) -> set[bool]:
        """Whether the column's dates name a time zone: True, False, or both."""
        found: set[bool] = set()
        for table, spellings in zip(self.tables, self._spellings, strict=True):
            column = table.frame[spellings[fold(name)]].dropna()
            if column.dtype.kind == "M":
                found.add(column.dt.tz is not None)
            else:
                found |= {
                    has_zone(cell) for cell in map(str, column.unique()) if looks_like_date(cell)
                }
        return found

    def moments(self, name: str) -> pd.Series | None:
        """A column of datetimes or ISO dates as it was written, with its zone and every digit."""
        cells = [
            table.frame[spellings[fold(name)]]
            for table, spellings in zip(self.tables, self._spellings, strict=True)
        ]
        for utc in (False, True):
            with (
                suppress(ValueError, TypeError, OverflowError, Warning),
                warnings.catch_warnings(action="error"),
            ):
                stamps = pd.to_datetime(
                    pd.concat(cells, ignore_index=True), format="ISO8601", utc=utc
                )
                return stamps if stamps.dtype.kind == "M" else None
        return None

    def places(self) -> np.ndarray:
        """Each stacked row's place in its own file, from 0."""
        return np.concatenate([_places(table) for table in self.tables])

    def locate(self, row: int) -> str:
        """Where a row of the stacked files is."""
        for table in self.tables:
            if row < len(table.frame):
                break
            row -= len(table.frame)
        label = table.frame.index[row]
        return table.where(label) if table.where else f"row {label} of {table.path}"

    def like(self, sample: pd.DataFrame) -> pd.DataFrame:
        """The same columns as a sample of these rows has, each read as it was there."""
        columns = {}
        for name, known in sample.items():
            coded = isinstance(known.dtype, pd.CategoricalDtype)
            values = columns[name] = self.column(name, categorical=coded)
            if coded:
                spelling = {fold(level).rstrip("."): level for level in known.cat.categories}
                codes, levels = pd.factorize(values)
                spelt = [spelling.get(fold(level).rstrip("."), level) for level in levels]
                columns[name] = np.array([*spelt, None], object)[codes]
        return pd.DataFrame(columns)

    def column(self, name: str, *, categorical: bool = False) -> np.ndarray:
        """The column's values in all files, stacked. Dates come as days, and are noted."""
        read = ColumnReader.category if categorical else ColumnReader.read
        parts = [
            read(reader, each[fold(name)])
            for reader, each in zip(self._readers, self._spellings, strict=True)
        ]
        filled = [
            (t.path, part)
            for t, part in zip(self.tables, parts, strict=True)
            if not pd.isna(part.values).all()
        ]
        if not filled:
            return np.full(sum(len(part.values) for part in parts), np.nan)
        if any(part.is_date for part in parts):
            self.dates.add(name)
        if any(part.is_duration for part in parts):
            return np.concatenate(
                [
                    self._seconds(name, path, part)
                    for path, part in zip(self.paths, parts, strict=True)
                ]
            )
        if not any(part.is_category for _, part in filled):
            return np.concatenate(
                self._on_one_scale(name, self._on_one_calendar(name, parts))
            ).astype(np.float64)
        numeric = [str(path) for path, part in filled if not part.is_category]
        require(
            not numeric,
            f"Column {name!r} holds numbers in {listing(numeric)} but words in another file. "
            "Correct it, or pass --categorical with its name.",
        )
        codes, levels = pd.factorize(np.concatenate([part.values.astype(object) for part in parts]))
        spelling: dict[str, str] = {}
        return np.array(
            [*(spelling.setdefault(fold(level).rstrip("."), level) for level in levels), None],
            object,
        )[codes]

    def is_readable(self, name: str) -> bool:
        """Whether the column has one type in all its rows."""
        try:
            self.column(name)
        except InputError:
            return False
        return True

    def ids(self, name: str) -> np.ndarray:
        """As `column` reads a category, but ids that one file tells apart by case stay apart."""
        parts = [
            reader.category(each[fold(name)]).values
            for reader, each in zip(self._readers, self._spellings, strict=True)
        ]
        spellings = [set(part) - {None} for part in parts]
        if all(len({fold(v).rstrip(".") for v in each}) == len(each) for each in spellings):
            return self.column(name, categorical=True)
        return np.concatenate(parts)

    def _seconds(self, name: str, path: Path, part: Column) -> np.ndarray:
        """Beside a file with durations, times of day are durations that all stayed under a day."""
        self.dates.discard(name)
        if part.is_date and np.nanmin(part.values) >= 0 and np.nanmax(part.values) < 1:
            return (part.values * _SECONDS_A_DAY).round(6)
        require(
            part.is_duration or pd.isna(part.values).all(),
            f"Column {name!r} holds durations, but not in {path}. Write them one way.",
        )
        return part.values.astype(np.float64)

    def _on_one_calendar(self, name: str, parts: list[Column]) -> list[Column]:
        """Beside a file with dates, plain numbers can only be a spreadsheet's serial days."""
        plain = np.concatenate([[], *(p.values for p in parts if not p.is_date)])
        if not any(part.is_date for part in parts) or np.isnan(plain).all():
            return parts
        require(
            np.nanmin(plain) > 10_000 and np.nanmax(plain) < 80_000,
            f"Column {name!r} holds dates in one file and numbers in another. Write them one way.",
        )
        self.notes.append(f"The numbers in column {name!r} are read as a spreadsheet's dates.")
        return [p if p.is_date else Column(p.values - _SERIAL_DAY_OF_1970) for p in parts]

    def _on_one_scale(self, name: str, parts: list[Column]) -> list[np.ndarray]:
        """Beside a file without the sign, 45% may be 45 or 0.45: take whichever that file uses."""
        sizes = [
            np.concatenate(
                [
                    [],
                    *(
                        np.abs(p.values[np.isfinite(p.values)])
                        for p in parts
                        if p.is_percent == signed
                    ),
                ]
            )
            for signed in (True, False)
        ]
        divisor = 1
        if all(size.any() for size in sizes):
            divisor = 100 if np.log10(sizes[0].mean() / sizes[1].mean()) > 1 else 1
            self.notes.append(
                f"Column {name!r} has percent signs in some files only; 45% is read as "
                f"{45 / divisor:g} to match the others."
            )
        # Rounding undoes the error of the division, so that equal values still tie.
        return [
            (p.values / divisor).round(14) if p.is_percent and divisor > 1 else p.values
            for p in parts
        ]
