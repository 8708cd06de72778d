"""Decide once, from all the groups, whether each column holds numbers or categories."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_c2st.data.inputs import Types
from torch_c2st.data.tables.keys import as_number, level_key, loose_key, whole_as_int
from torch_c2st.data.tables.table import Table, to_days
from torch_c2st.errors import InputError, blamed_on, listing, require, require_choice, suggest
from torch_c2st.findings import Doubt

# Where fewer rows than this share a value with another, a category is like an identifier.
IDENTIFIER_SHARE = 0.2
# Whole numbers in quotes are taken for codes if nearly all of them recur.
_CODE_SHARE = 0.8
ROWS_A_CLASS, _SAMPLED = 4, 200
# A level is absent from a group beyond chance if so many rows of it were to be expected there.
_EXPECTED_ROWS = 5
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


def check_types(types: Types | None, names: list[str] | None) -> None:
    """Without `names`, only the form is checked, which can be done before any data are read."""
    if types is None:
        return
    require(
        isinstance(types, Mapping),
        'types must be a dict such as {"y": "category", "zip code": "category"}.',
    )
    for name, kind in types.items():
        if names is not None and str(name) not in names:
            raise InputError(
                f"types names {name!r}, which is no column.{suggest(str(name), names)} "
                f"Choose from {listing(names)}."
            )
        require_choice("type", kind, ("number", "category"))


def types_of(role: str, table: Table, types: Types | None) -> dict[str, str]:
    """What `types` says of each column. "x" and "y" are the arguments, never columns so named."""
    chosen = {str(name): kind for name, kind in (types or {}).items()}
    whole = chosen.get(role)
    require(
        whole != "category" or role not in table.names or len(table.names) == 1,
        f"types={{{role!r}: 'category'}} may mean all of {role.upper()}, or only its column "
        f"{role!r}. Rename that column, or make it a categorical.",
    )
    kinds = dict.fromkeys(table.names, whole) if whole else {}
    named = set(chosen).intersection(table.names) - {"x", "y"}
    return kinds | {name: chosen[name] for name in named}


def settle(
    tables: list[Table], role: str, kinds: Mapping[str, str], notes: list[str]
) -> list[Table]:
    """Give each column of aligned tables one type: its entry in `kinds`, if it has one."""
    worded = {name for table in tables for name in table.categories}
    for name in tables[0].names:
        if name in worded or kinds.get(name) == "category":
            tables = _one_type(tables, name, role, kinds.get(name), notes)
    # A type that the caller gives leaves no grades.
    grades = {name: own for name, own in tables[0].grades.items() if name not in kinds}
    return [replace(table, grades=grades) for table in tables]


def spelt_alike(tables: list[Table], role: str, notes: list[str]) -> list[Table]:
    """Join levels that differ only in case or spacing, unless some group has both spellings."""
    for name in tables[0].categories if len(tables) > 1 else ():
        counts = level_counts(tables, name)
        spellings: dict[str, list[Any]] = {}
        for level in counts:
            spellings.setdefault(loose_key(level_key(level)), []).append(level)
        joined: dict[Any, Any] = {}
        sizes = np.array([len(table) for table in tables])
        for first, *others in (each for each in spellings.values() if len(each) > 1):
            held = [counts[level] for level in (first, *others)]
            if np.count_nonzero(held, 0).max() == 1:
                joined |= dict.fromkeys(others, first)
            elif role == "y" and any(absent_beyond_chance(each, sizes) for each in held):
                raise InputError(
                    f"Y has the classes {listing([first, *others])}, and not every group has each. "
                    "If they are one class, spell them alike. If not, give them names that differ "
                    "in more than case or spacing."
                )
        if joined:
            other, first = next(iter(joined.items()))
            notes.append(
                f"The groups spell levels of {name!r} in different ways, such as "
                f"{str(first)!r} and {str(other)!r}, which were read as one."
            )
            tables = [table.relabelled(name, joined) for table in tables]
    return tables


def level_counts(
    tables: list[Table], name: str, copies: Sequence[np.ndarray] | None = None
) -> dict[Any, np.ndarray]:
    """For each level of a column, its rows in each group. A row counts for its `copies`."""
    counts: dict[Any, np.ndarray] = {}
    for k, table in enumerate(tables):
        codes, found = table.factorized(name)
        totals = np.bincount(codes + 1, None if copies is None else copies[k])[1:]
        for level, rows in zip(found, totals, strict=True):
            if rows:
                counts.setdefault(level, np.zeros(len(tables), int))[k] = rows
    return counts


def absent_beyond_chance(counts: np.ndarray, sizes: Any) -> bool:
    """Whether a level with these `counts` in the groups is clearly missing from one."""
    expected = sizes * counts.sum() / sizes.sum()
    return bool((expected[counts == 0] >= _EXPECTED_ROWS).any())


def _one_type(
    tables: list[Table], name: str, role: str, wanted: str | None, notes: list[str]
) -> list[Table]:
    import pandas as pd

    parts = [table.column(name) for table in tables]
    edges = np.cumsum([len(part) for part in parts])[:-1]
    with blamed_on(f"Column {name!r} of {role.upper()} cannot be read", "Give each row one value."):
        codes, levels = pd.factorize(np.concatenate([part.astype(object) for part in parts]))
    numbers = np.array([as_number(level) for level in levels], np.float64)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    repeated = counts[counts > 1].sum() / max(1, counts.sum())
    plain = any(part.dtype != object and not np.isnan(part).all() for part in parts)
    plain |= any(name in table.exact for table in tables)
    declared = any(name in table.declared for table in tables)
    # Dates that recur are periods, and stay levels. The others would be lost as identifiers.
    scattered = wanted is None and not declared and repeated < _CODE_SHARE
    dated = wanted is None and any(name in table.dates for table in tables)
    texts = np.isnan(numbers)
    if (wanted == "number" or scattered or dated) and _holds_dates(levels[texts]):
        stamps = pd.to_datetime(
            pd.Series(levels[texts]), format="ISO8601", utc=True, errors="coerce"
        )
        numbers[texts], wanted = to_days(stamps), "number"
        tables = [replace(table, dates={name: None} | table.dates) for table in tables]
    if wanted is None:
        readable = counts @ ~np.isnan(numbers) > 0.8 * counts.sum()
        coded = repeated >= _CODE_SHARE and not (numbers % 1 > 0).any()
        parsed = not np.isnan(numbers).any() or repeated < _CODE_SHARE
        measured = not declared and (plain or (readable and parsed and not coded))
        wanted = "number" if measured else "category"
        if measured and any(isinstance(level, str) for level in levels):
            notes.append(
                f"Column {name!r} holds numbers as strings, and was read as numbers. If they are "
                f"labels, pass types={{{name!r}: 'category'}}."
            )
    if wanted == "category":
        notes += _too_rare(name, role, len(levels), int(counts.sum()), repeated)
        cells = np.array([*_stored_alike(levels), None], object)
    elif not np.isnan(numbers).any():
        cells = np.append(numbers, np.nan)
    else:
        level = int(np.isnan(numbers).argmax())
        row = int((codes == level).argmax())
        group = int(np.searchsorted(edges, row, "right"))
        raise InputError(
            f"Column {name!r} holds numbers, but in {tables[group].argument} row "
            f"{row - [0, *edges][group]} holds {levels[level]!r:.60}. Correct it, or pass "
            f"types={{{name!r}: 'category'}}."
        )
    columns = np.split(cells[codes], edges)
    return [table.with_column(name, each) for table, each in zip(tables, columns, strict=True)]


def _holds_dates(cells: Any) -> bool:
    """Whether the first cells that are text are all ISO dates, and there are some."""
    texts = [cell for cell in cells[:_SAMPLED] if isinstance(cell, str)]
    return bool(texts) and all(map(_ISO_DATE.fullmatch, texts))


def _too_rare(name: str, role: str, levels: int, rows: int, repeated: float) -> list[str]:
    if role == "y" and rows < ROWS_A_CLASS * levels:
        text = (
            f"Y's column {name!r} has too few rows a class: {levels:,} classes in {rows:,} rows. "
            "Even a large change can be missed. Add rows or merge classes, or if these are numbers "
            f"pass types={{{name!r}: 'number'}}."
        )
    elif role == "x" and rows and repeated < IDENTIFIER_SHARE:
        text = (
            f"Column {name!r} hardly ever repeats, like an identifier, so it tells nothing and is "
            "not adjusted for. Leave it out, make it numbers or dates, or pass it through an "
            "encoder."
        )
    else:
        return []
    return [Doubt("rare levels", text)]


def _stored_alike(levels: np.ndarray) -> list[Any]:
    first: dict[str, Any] = {}
    return [first.setdefault(level_key(level), whole_as_int(level)) for level in levels]
