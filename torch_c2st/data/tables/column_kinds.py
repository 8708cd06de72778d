"""Decide once, from all the groups, whether each column holds numbers or categories."""

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
import torch

from torch_c2st.data.tables.table import Table, to_days
from torch_c2st.errors import InputError, listing, require, require_choice, suffix, suggest
from torch_c2st.findings import Doubt

Types = Mapping[str, Literal["number", "category"]]
# Where fewer rows than this share a value with another, a category is like an identifier.
IDENTIFIER_SHARE = 0.2
# Whole numbers in quotes are taken for codes if nearly all of them recur.
_CODE_SHARE = 0.8
_ROWS_A_CLASS, _SAMPLED = 4, 200
# A whole number that was once stored as a float, such as "2.0".
_NO_FRACTION = re.compile(r"^(0|-?[1-9][0-9]*)\.0+$")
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


def settle(tables: list[Table], role: str, types: Types | None, notes: list[str]) -> list[Table]:
    """Give each column of aligned tables one type. `types` may name columns, or the whole role."""
    chosen = {str(name): kind for name, kind in (types or {}).items()}
    worded = {name for table in tables for name in table.categories}
    if not worded and "category" not in chosen.values():
        return tables
    for name in tables[0].names:
        wanted = chosen.get(name, chosen.get(role))
        if name in worded or wanted == "category":
            columns = _one_type(tables, name, role, wanted, notes)
            dated = columns[0].dtype != object and any(
                _holds_dates(t.categories.get(name, ())) for t in tables
            )
            tables = [
                replace(each, dates=(*each.dates, name))
                if dated and name not in each.dates
                else each
                for each in map(_with, tables, [name] * len(tables), columns)
            ]
    return tables


def _one_type(
    tables: list[Table], name: str, role: str, wanted: str | None, notes: list[str]
) -> list[np.ndarray]:
    import pandas as pd

    parts = [_column(table, name) for table in tables]
    edges = np.cumsum([len(part) for part in parts])[:-1]
    try:
        codes, levels = pd.factorize(np.concatenate([part.astype(object) for part in parts]))
    except TypeError as error:
        raise InputError(
            f"Column {name!r} of {role.upper()} holds lists or dicts. Give each row one value."
        ) from error
    numbers = np.array([_number(level) for level in levels], np.float64)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    repeated = counts[counts > 1].sum() / max(1, counts.sum())
    plain = any(part.dtype != object and not np.isnan(part).all() for part in parts)
    plain |= any(name in table.exact for table in tables)
    declared = any(name in table.declared for table in tables)
    # Dates that recur are periods, and stay levels. The others would be lost as identifiers.
    scattered = wanted is None and not declared and repeated < _CODE_SHARE
    if (wanted == "number" or scattered) and _holds_dates(levels):
        stamps = pd.to_datetime(pd.Series(levels), format="ISO8601", utc=True, errors="coerce")
        numbers, wanted = to_days(stamps), "number"
    if wanted is None:
        readable = counts @ ~np.isnan(numbers) > 0.8 * counts.sum()
        coded = repeated >= _CODE_SHARE and not (numbers % 1 > 0).any()
        parsed = not np.isnan(numbers).any() or repeated < _CODE_SHARE
        measured = not declared and (plain or (readable and parsed and not coded))
        wanted = "number" if measured else "category"
        if measured:
            notes.append(
                f"Column {name!r} holds numbers as strings, and was read as numbers. If they are "
                f"labels, pass types={{{name!r}: 'category'}}."
            )
    if wanted == "category":
        notes += _too_rare(name, role, len(levels), int(counts.sum()), repeated)
        return np.split(np.array([*_spelt_alike(levels, numbers), None], object)[codes], edges)
    if np.isnan(numbers).any():
        level = int(np.isnan(numbers).argmax())
        row = int((codes == level).argmax())
        group = int(np.searchsorted(edges, row, "right"))
        raise InputError(
            f"Column {name!r} holds numbers, but in {role}{suffix(group, len(parts))} row "
            f"{row - [0, *edges][group]} holds {levels[level]!r:.60}. Correct it, or pass "
            f"types={{{name!r}: 'category'}}."
        )
    return np.split(np.append(numbers, np.nan)[codes], edges)


def _holds_dates(cells: Any) -> bool:
    """Whether the first cells that are text are all ISO dates, and there are some."""
    texts = [cell for cell in cells[:_SAMPLED] if isinstance(cell, str)]
    return bool(texts) and all(map(_ISO_DATE.fullmatch, texts))


def _too_rare(name: str, role: str, levels: int, rows: int, repeated: float) -> list[str]:
    if role == "y" and rows < _ROWS_A_CLASS * levels:
        return [
            Doubt(
                "rare levels",
                f"Y's column {name!r} has too few rows a class: {levels:,} classes in {rows:,} "
                "rows. Even a large change can be missed. Add rows or merge classes, or if these "
                f"are numbers pass types={{{name!r}: 'number'}}.",
            )
        ]
    if role == "x" and rows and repeated < IDENTIFIER_SHARE:
        return [
            Doubt(
                "rare levels",
                f"Column {name!r} hardly ever repeats, like an identifier, so it tells nothing and "
                "is not adjusted for. Leave it out, make it numbers or dates, or pass it through "
                "an encoder.",
            )
        ]
    return []


def _number(level: Any) -> float:
    try:
        return float(level)
    except (TypeError, ValueError):
        return np.nan


def level_key(level: Any) -> str:
    """The form in which 1, 1.0, True and "1" are one level, however a group stored it."""
    if isinstance(level, Real | np.bool_):
        return str(int(cast(int, level))) if float(level).is_integer() else f"{float(level):.6g}"
    text = str(level)
    return {"True": "1", "False": "0"}.get(text) or _NO_FRACTION.sub(r"\1", text)


def exact_key(value: Any) -> str:
    """As `level_key`, but with every digit of a float, as an id needs."""
    fractional = isinstance(value, float | np.floating) and not float(value).is_integer()
    return repr(float(value)) if fractional else level_key(value)


def _spelt_alike(levels: np.ndarray, numbers: np.ndarray) -> list[Any]:
    first: dict[str, Any] = {}
    whole = (
        int(level) if isinstance(level, float) and number % 1 == 0 else level
        for level, number in zip(levels.tolist(), numbers, strict=True)
    )
    return [first.setdefault(level_key(level), level) for level in whole]


def _column(table: Table, name: str) -> np.ndarray:
    if name in table.categories:
        return table.categories[name]
    if name in table.exact:
        return table.exact[name]
    return table.numeric[:, table.numeric_names.index(name)].cpu().double().numpy()


def _with(table: Table, name: str, values: np.ndarray) -> Table:
    """The table with one column replaced, by numbers or by objects."""
    categories = {**table.categories, name: values}
    if values.dtype != object:
        del categories[name]
    if (name in categories) == (name in table.categories):
        return replace(table, categories=categories)
    columns = dict(zip(table.numeric_names, table.numeric.cpu().double().T, strict=True))
    columns |= {} if name in categories else {name: torch.from_numpy(values)}
    kept = [columns[each] for each in table.names if each not in categories]
    numeric = torch.stack(kept, 1) if kept else table.numeric[:, :0]
    dates = tuple(each for each in table.dates if each not in categories)
    return replace(table, numeric=numeric, categories=categories, dates=dates)
