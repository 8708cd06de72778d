"""Match the groups' columns, deal with missing values, and stack the rows as `Features`."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.features import Features, Units, column_medians
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.table import Table
from torch_c2st.errors import listing, require
from torch_c2st.runtime import has_float64

MISSING_LEVEL, IS_MISSING = "(missing)", " is missing"


def align(table: Table, first: Table, argument: str, first_argument: str) -> Table:
    """Return `table` with the columns of `first`, matched by name if both have names."""
    if table.named and first.named:
        lacking = [name for name in first.names if name not in set(table.names)]
        extra = [name for name in table.names if name not in set(first.names)]
        faults = [f"lacks {listing(lacking)}"] * bool(lacking)
        faults += [f"has {listing(extra)} in addition"] * bool(extra)
        require(
            not faults,
            f"The columns differ: beside {first_argument}, {argument} {' and '.join(faults)}. "
            "Pass the same columns for every group.",
        )
    else:
        shapes = [each.image_shape or len(each.names) for each in (first, table)]
        require(
            shapes[0] == shapes[1],
            f"The columns differ: {first_argument} has {shapes[0]} and {argument} has "
            f"{shapes[1]}. Pass the same columns for every group.",
        )
        renamed = dict(zip(table.names, first.names, strict=True))
        categories = {renamed[name]: values for name, values in table.categories.items()}
        table = replace(
            table,
            names=first.names,
            categories=categories,
            declared=frozenset(renamed[name] for name in table.declared),
            epsilons={renamed[name]: epsilon for name, epsilon in table.epsilons.items()},
            exact={renamed[name]: values for name, values in table.exact.items()},
        )
    if table.names == first.names:
        return table
    position = {name: j for j, name in enumerate(table.numeric_names)}
    order = [position[name] for name in first.names if name in position]
    return replace(table, numeric=table.numeric[:, order], names=first.names)


def find_missing(table: Table) -> dict[str, np.ndarray]:
    """For each column that has NaN, infinity or None, mark the rows that do."""
    blanks = {}
    if not torch.isfinite(table.numeric.sum()):
        bad = (~torch.isfinite(table.numeric)).cpu().numpy()
        names = table.numeric_names
        blanks = {names[j]: bad[:, j] for j in np.flatnonzero(bad.any(0))}
    for name, values in table.categories.items():
        import pandas as pd

        if (absent := pd.isna(values)).any():
            blanks[name] = absent
    return blanks


def refuse_missing(blanks: dict[str, np.ndarray], argument: str) -> None:
    counts = [
        f"column {name!r} ({rows.sum()} rows, first at row {rows.argmax()})"
        for name, rows in list(blanks.items())[:6]
    ]
    more = f" and {len(blanks) - 6} more columns" if len(blanks) > 6 else ""
    keep = ', or missing="keep" to treat them as information' if argument[0] == "x" else ""
    require(
        not blanks,
        f"{argument} has missing values (NaN, infinity or None) in {', '.join(counts)}{more}. "
        f'Pass missing="drop" to leave those rows out{keep}.',
    )


def stack(tables: list[Table], rows: Tensor, device: torch.device) -> Features:
    """Stack aligned tables and take `rows`. A missing value that remains becomes a category."""
    first = tables[0]
    # Values that one group holds in float32 must tie with the same values in float64.
    narrowest = torch.float32 if any(t.numeric.dtype == torch.float32 for t in tables) else None
    home = device if has_float64(device) else torch.device("cpu")
    original = torch.cat([t.numeric.to(home).to(narrowest or t.numeric.dtype) for t in tables])[
        rows.to(home)
    ]
    categories = {
        name: np.concatenate([t.categories[name] for t in tables])[rows.cpu().numpy()]
        for name in first.names
        if name in first.categories
    }
    names = first.numeric_names
    if not torch.isfinite(original.sum()):
        present = torch.isfinite(original)
        for j in (~present.all(0)).nonzero()[:, 0].tolist():
            categories[names[j] + IS_MISSING] = (~present[:, j]).cpu().numpy()
        median = column_medians(original.where(present, torch.nan)).nan_to_num()
        original = original.where(present, median)
    coded = [_code(values, name) for name, values in categories.items()]
    codes = np.stack([c for c, _ in coded], 1) if coded else np.empty((len(rows), 0), np.int64)
    units = Units.of(original, jointly=first.image_shape is not None)
    return Features(
        units.apply(original).to(device),
        original if home == device else original.float().to(device),
        torch.from_numpy(codes).to(device),
        tuple(names),
        tuple(categories),
        tuple(levels for _, levels in coded),
        first.image_shape,
        first.named,
        first.dates,
        first.form,
        tuple(first.names),
        first.row_shape,
        bool(first.image_shape and first.whole and original.max() > 1),
        first.offsets,
        first.zoned,
        {name: grades for name in first.ordered if (grades := _grades(first, name, categories))},
        units=units,
    )


def _grades(table: Table, name: str, categories: dict[str, np.ndarray]) -> dict[str, float]:
    """Each level's own number, or else its place from 1. Empty if some level has no place."""
    levels = table.orders[name]
    numbers = all(isinstance(level, int | float) for level in levels)
    grades = {level_key(level): float(level if numbers else k) for k, level in enumerate(levels, 1)}
    placed = name in categories and all(level_key(each) in grades for each in set(categories[name]))
    return grades if placed and len(levels) > 2 else {}


def _code(values: np.ndarray, name: str) -> tuple[np.ndarray, tuple[object, ...]]:
    import pandas as pd

    codes, levels = pd.factorize(values, use_na_sentinel=False)
    require(
        len(levels) <= limits.MAX_LEVELS,
        f"Column {name!r} has {len(levels):,} levels, and the limit is {limits.MAX_LEVELS:,}. "
        "Leave it out if it is an identifier, or merge its rare levels.",
    )
    by_count = np.argsort(-np.bincount(codes), kind="stable")
    ordered = [MISSING_LEVEL if pd.isna(level) else level for level in levels[by_count].tolist()]
    return np.argsort(by_count)[codes], tuple(ordered)
