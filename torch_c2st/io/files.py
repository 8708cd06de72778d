"""Several files as one stack of rows, each of which keeps its place in its own file."""

import ast
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.errors import InputError, listing, require, suggest
from torch_c2st.io.cells import KINDS, TEXT_KINDS, kind_of, parse
from torch_c2st.io.table import RawTable, ReadOptions, fold

_EXACT_INTEGERS = 2**53


class Files:
    """`places` has each row's place below its header, from 0, and `owners` the number of its file.

    A column goes by the first file's spelling of its name. `declared` has the kinds that flags
    give, by folded name, and `kinds` what each column was read as.
    """

    def __init__(self, tables: list[RawTable], options: ReadOptions) -> None:
        self.tables, self.options = tables, options
        self.notes = [note for table in tables for note in table.notes]
        self.places = np.concatenate([table.frame.index for table in tables])
        self.owners = np.repeat(np.arange(len(tables)), [table.size for table in tables])
        self.declared: dict[str, str] = {}
        self.kinds: dict[str, str] = {}
        self._levels: dict[str, dict[str, Any]] = {}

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

    def column(self, name: str, declared: str | None = None, *, ids: bool = False) -> pd.Series:
        """Its values in all the rows. They are missing in a file that lacks the column."""
        found = {kind_of(table, name, self.options) for table in self.tables}
        declared = declared or self.declared.get(fold(name))
        kind = declared or min(found, key=KINDS.index)
        if kind == "number" and "percentage" in found:
            kind = "percentage"
        parts = [parse(table, name, self.options, kind) for table in self.tables]
        stored = [table.column(name) for table in self.tables]
        if kind == "number" and not declared and any(map(_are_long_codes, stored, parts)):
            return self.column(name, "category")
        self.kinds[name] = kind
        values = pd.concat(parts, ignore_index=True).rename(name)
        if kind not in TEXT_KINDS:
            return values.infer_objects()
        counts = [part.value_counts().to_dict() for part in parts]
        if len({table.guessed_encoding for table in self.tables}) > 1:
            _refuse_garbled(name, counts)
        self._levels[name] = spell_alike(name, counts, self.options, self.notes, ids=ids)
        values = respelt(values, self._levels[name])
        if kind == "words":
            return values
        # Classes that are all whole numbers, or True and False, are those values, as in a frame.
        texts = values.dropna().unique()
        if all(re.fullmatch("0|-?[1-9][0-9]*|True|False", text) for text in texts):
            self._levels[name] = {_loosely(text): ast.literal_eval(text) for text in texts}
            values = respelt(values, self._levels[name])
        # Grades keep the order that their file records.
        dtype = stored[0].dtype
        graded = getattr(dtype, "ordered", False) and values.dropna().isin(dtype.categories).all()
        return values.astype(dtype if graded else "category")

    def frame(self, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self.column(name) for name in names})

    def later(self, table: RawTable, names: list[str]) -> pd.DataFrame:
        """Further rows, by their places, with each column read as `column` read it."""
        _require_columns("Later rows need the same columns", table, names)
        columns = {name: parse(table, name, self.options, self.kinds[name]) for name in names}
        for name in names:
            if self.kinds[name] in TEXT_KINDS:
                columns[name] = respelt(columns[name], self._levels[name])
        categories = [name for name in names if self.kinds[name] == "category"]
        return pd.DataFrame(columns).astype(dict.fromkeys(categories, "category"))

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
                f"are {listing(own, 12)}. If those look wrong, pass --delimiter, --header-row or "
                "--encoding."
            )


def _are_long_codes(column: pd.Series, numbers: pd.Series) -> bool:
    """Whether float64 would merge more than a few of the cells."""
    if not (numbers.abs() > _EXACT_INTEGERS).any():
        return False
    return numbers.nunique() < 0.9 * column[numbers.notna()].nunique()


def _refuse_garbled(name: str, counts: list[dict[str, int]]) -> None:
    """A wrong code page gives one file texts that differ from another's only beyond ASCII."""
    first: dict[str, tuple[int, str]] = {}
    for k, own in enumerate(counts):
        for text in (text for text in own if not all(text in other for other in counts)):
            owner, known = first.setdefault(re.sub(r"[^\0-\x7f]+", "?", text), (k, text))
            require(
                owner == k or text == known,
                f"Column {name!r} holds {known!r} in one file and {text!r} in another. Name the "
                "code page of those that are not Unicode with --encoding.",
            )


def spell_alike(
    name: str,
    counts: list[dict[str, int]],
    options: ReadOptions,
    notes: list[str],
    *,
    ids: bool = False,
) -> dict[str, Any]:
    """The levels for `respelt`, given each file's count of each text.

    Texts that differ in case or in a closing full stop are a file's habit or a slip, unless
    several recur in one file. Then the user must say, since A and a may be two alleles. Ids and
    free text are too many to ask about, and there any difference within a file is meant.
    """
    if options.spellings == "distinct":
        return {}
    total = sum(map(Counter, counts), Counter[str]())
    alike = defaultdict(list)
    for text in total:
        alike[_loosely(text)].append(text)
    disputed = [texts for texts in alike.values() if len(texts) > 1]
    many = ids or len(total) > max(limits.MIN_ROWS, total.total() / 2)
    for texts, own in product(disputed, [] if options.spellings == "same" else counts):
        if many and len(own.keys() & texts) > 1:
            return {}
        recurring = [text for text in texts if own.get(text, 0) > 1]
        require(
            len(recurring) < 2,
            f"Column {name!r} holds {listing(recurring)}, which may be one value or several. Pass "
            "--spellings same to merge such values, or --spellings distinct to keep them apart.",
        )
    if disputed:
        notes.append(f"In column {name!r}, spellings such as {listing(disputed[0])} are one value.")
    # Each file's texts come commonest first, so this is the first file's habit.
    return {key: texts[0] for key, texts in alike.items()}


def respelt(texts: pd.Series, levels: dict[str, Any]) -> pd.Series:
    """Each text as the level that it resembles, if there is one."""
    known = {text: levels.get(_loosely(text), text) for text in texts.dropna().unique()}
    return texts.map(pd.Series(known, dtype=object)).astype(object)


def _loosely(text: str) -> str:
    return fold(text).rstrip(".")
