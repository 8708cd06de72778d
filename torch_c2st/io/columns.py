"""What a column is in all the files together, however each of them writes it."""

import ast
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from torch_c2st import limits
from torch_c2st.errors import listing, require
from torch_c2st.io.cells import TEXT_KINDS, Kind, Parsed, parse
from torch_c2st.io.table import RawTable, ReadOptions, fold


@dataclass(frozen=True)
class Column:
    """Decided once, from the files that are compared. Later rows are read in the same way.

    `path` is the file that set the kind, and `spellings` gives the level that each text stands for.
    """

    name: str
    kind: Kind
    path: Path
    options: ReadOptions
    dtype: Any
    spellings: dict[str, Any]

    def read(self, table: RawTable) -> pd.Series:
        kind = self.kind if self.kind in ("number", *TEXT_KINDS) else None
        values = self.conformed(parse(table, self.name, self.options, kind))
        return values.astype("category") if self.kind == "category" else values

    def conformed(self, part: Parsed) -> pd.Series:
        """One file's values, of the kind and in the spelling of them all."""
        values = part.values
        if part.kind == "empty":
            return pd.Series(None, values.index, self.dtype)
        if self.kind in TEXT_KINDS and part.kind in TEXT_KINDS:
            return values.map(pd.Series(self._levels(values.dropna().unique()), dtype=object))
        require(
            part.kind == self.kind,
            f"Column {self.name!r} holds {_plural(self.kind)} in {self.path} but "
            f"{_plural(part.kind)} in {part.table.path}. Write them one way, or pass --categorical "
            "or --ignore with its name.",
        )
        return values

    def _levels(self, texts: list[str]) -> dict[str, Any]:
        """A spelling that was not met before stands for the one level that it resembles, if any."""
        if all(text in self.spellings for text in texts):
            return self.spellings
        alike = defaultdict(set)
        if self.options.spellings != "distinct":
            for level in self.spellings.values():
                alike[_loosely(level)].add(level)
        sole = {key: levels.pop() for key, levels in alike.items() if len(levels) == 1}
        return {text: sole.get(_loosely(text), text) for text in texts} | self.spellings


def read_column(
    tables: list[RawTable],
    name: str,
    options: ReadOptions,
    notes: list[str],
    kind: Kind | None = None,
    *,
    ids: bool = False,
) -> tuple[Column, pd.Series]:
    """How the column is read, and its values in all the tables, stacked."""
    parts = [parse(table, name, options, kind) for table in tables]
    kinds = {part.kind for part in parts} - {"empty"}
    if len(kinds) > 1 and ("category" in kinds or kinds == {"digits", "number"}):
        kind = "category" if "category" in kinds else "number"
        return read_column(tables, name, options, notes, kind, ids=ids)
    lead = min(parts, key=lambda part: part.kind == "empty")
    counts = [part.values.value_counts().to_dict() for part in parts if part.kind in TEXT_KINDS]
    spellings = spell_alike(name, counts, options, notes, ids=ids)
    spellings = _valued(spellings) if lead.kind == "category" else spellings
    dtype = object if lead.kind in TEXT_KINDS else lead.values.dtype
    column = Column(name, lead.kind, lead.table.path, options, dtype, spellings)
    values = pd.concat(map(column.conformed, parts), ignore_index=True)
    if lead.kind == "category":
        values = values.astype(_category_type(lead, name, values))
    return column, values.rename(name)


def spell_alike(
    name: str,
    counts: list[Mapping[str, int]],
    options: ReadOptions,
    notes: list[str],
    *,
    ids: bool = False,
) -> dict[str, str]:
    """The level that each text stands for, given each file's count of each text.

    Texts that differ in case or in a closing full stop are a file's habit or a slip, unless
    several recur in one file. Then the user must say, since A and a may be two alleles. Ids and
    free text are too many to ask about, and there any difference within a file is meant.
    """
    total = sum(map(Counter, counts), Counter[str]())
    alike = defaultdict(list)
    for text in total:
        alike[_loosely(text)].append(text)
    disputed = [texts for texts in alike.values() if len(texts) > 1]
    spellings = {text: text for text in total}
    if options.spellings == "distinct":
        return spellings
    many = ids or len(total) > max(limits.MIN_ROWS, total.total() / 2)
    for texts, own in product(disputed, [] if options.spellings == "same" else counts):
        if many and len(own.keys() & texts) > 1:
            return spellings
        recurring = [text for text in texts if own.get(text, 0) > 1]
        require(
            len(recurring) < 2,
            f"Column {name!r} holds {listing(recurring)}, which may be one value or several. Pass "
            "--spellings same to merge such values, or --spellings distinct to keep them apart.",
        )
    for texts in disputed:
        # Each file's texts come commonest first, so this is the first file's habit.
        spellings |= dict.fromkeys(texts, texts[0])
    if disputed:
        notes.append(f"In column {name!r}, spellings such as {listing(disputed[0])} are one value.")
    return spellings


def _loosely(level: Any) -> str:
    return fold(str(level)).rstrip(".")


def _valued(spellings: dict[str, str]) -> dict[str, Any]:
    """Classes that are all whole numbers, or True and False, are those values, as in a frame."""
    if not all(re.fullmatch("0|-?[1-9][0-9]*|True|False", level) for level in spellings.values()):
        return spellings
    return {text: ast.literal_eval(level) for text, level in spellings.items()}


def _category_type(lead: Parsed, name: str, values: pd.Series) -> pd.CategoricalDtype:
    """Grades keep the order that their file records."""
    stored = lead.table.frame[lead.table.names[fold(name)]].dtype
    graded = getattr(stored, "ordered", False) and values.dropna().isin(stored.categories).all()
    return stored if graded else pd.CategoricalDtype()


def _plural(kind: Kind) -> str:
    return "words" if kind in TEXT_KINDS else f"{kind}s"
