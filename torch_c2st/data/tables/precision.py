"""Make values that are equal at the coarser of two stored precisions exactly equal.

Ranks see any difference between tied values, however small, so 0.1 in float32 against 0.1 in
float64 would be a change in every row.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.pictures import Depth
from torch_c2st.data.tables.table import Table
from torch_c2st.runtime import marked_places

_HEAD_ROWS, _SAMPLED_VALUES = 512, 100
# Wider tables are images or embeddings, whose columns share one dtype and were never typed out.
_MOST_COLUMNS = 256
# What a few steps of float64 arithmetic leave, as in k * 0.1 against k / 10.
_ARITHMETIC = 16 * np.finfo(np.float64).eps
_FLOAT32 = float(np.finfo(np.float32).eps)
# Values with this many digits were rounded. With fewer they may be exact, like 0.125.
_SURELY_ROUNDED, _PERHAPS_ROUNDED = 5, 2
# A conversion must keep this share of the distinct values, or so many steps across their range.
_DISTINCT_SHARE, _LEVELS_KEPT = 0.99, 10_000


def match_precision(tables: list[Table], notes: list[str]) -> list[Table]:
    """Takes aligned tables, and leaves the caller's tensors alone."""
    tables = list(_same_pixel_range(tables))
    names = tables[0].numeric_names
    if len(names) > _MOST_COLUMNS:
        return _coarsest_dtype(tables)
    tied = sorted({j for table in tables for j in _tied_columns(table.numeric[:_HEAD_ROWS])})
    for j in tied:
        columns = [table.numeric[:, j].cpu().double().numpy() for table in tables]
        epsilons = [table.epsilons.get(names[j], 0.0) for table in tables]
        for k, matched in enumerate(_match(columns, epsilons, names[j], notes)):
            if not np.array_equal(matched, columns[k], equal_nan=True):
                tables[k] = tables[k].with_column(names[j], matched)
    return tables


def centre_large(tables: list[Table], notes: list[str]) -> list[Table]:
    """Count from their least value the integers that float64 cannot tell apart."""
    offsets = {}
    for name in {name for table in tables for name in table.exact if name not in table.categories}:
        values = {v for table in tables for v in table.exact.get(name, ()) if v is not None}
        if len(set(map(float, values))) < _DISTINCT_SHARE * len(values):
            offsets[name] = int(min(values))
            notes.append(
                f"Column {name!r} holds integers too large to tell apart, so they are counted from "
                f"{offsets[name]}. If they are codes, pass types={{{name!r}: 'category'}}."
            )
    return [less_offsets(table, offsets) for table in tables]


def less_offsets(table: Table, offsets: dict[str, int]) -> Table:
    for name, offset in offsets.items():
        cells = [None if cell is None else cell - offset for cell in table.column(name).tolist()]
        table = table.with_column(name, np.array(cells, np.float64))
    return replace(table, offsets=offsets)


def loses_digits(values: Tensor) -> bool:
    """Whether float32 would blur a column of these (n, d) values, as it does timestamps."""
    if values.dtype not in (torch.float64, torch.int64, torch.int32) or len(values) == 0:
        return False
    low, high = values.aminmax(dim=0)
    error = (values.float().to(values.dtype) - values).abs().amax(0)
    return bool(((error * _LEVELS_KEPT > high - low) & (high > low)).any())


def _same_pixel_range(tables: list[Table]) -> list[Table]:
    """Bytes beside floats from 0 to 1 become such floats."""
    if tables[0].image_shape is None or len({(table.whole, table.byte) for table in tables}) == 1:
        return tables
    depths = {table.depth for table in tables}
    depth: Depth = "unit" if "unit" in depths else "bytes" if "bytes" in depths else "other"
    return [table.at_depth(depth) for table in tables]


def _coarsest_dtype(tables: list[Table]) -> list[Table]:
    coarsest = max(max(table.epsilons.values(), default=0.0) for table in tables)
    for dtype in (torch.bfloat16, torch.float16, torch.float32):
        if coarsest == torch.finfo(dtype).eps:
            return [replace(table, numeric=table.numeric.to(dtype).float()) for table in tables]
    return tables


def _tied_columns(head: Tensor) -> list[int]:
    ordered = head.sort(0).values
    return marked_places((ordered[1:] == ordered[:-1]).sum(0) > len(head) // 100)


def _match(
    columns: list[np.ndarray], epsilons: list[float], name: str, notes: list[str]
) -> list[np.ndarray]:
    distinct = [np.unique(column[np.isfinite(column)]) for column in columns]
    pooled = np.unique(np.concatenate(distinct))
    if len(pooled) < 2 or not (pooled % 1).any():
        return columns
    slack = _ARITHMETIC * np.maximum(np.abs(pooled), np.median(np.abs(pooled)))
    starts = np.append(True, np.diff(pooled) > slack[1:])
    target = pooled[starts][starts.cumsum() - 1]
    for coarse, epsilon in zip(distinct, epsilons, strict=True):
        if len(coarse) == 0:
            continue
        coarse_now = target[np.searchsorted(pooled, coarse)]
        nearest = coarse_now[np.searchsorted((coarse_now[1:] + coarse_now[:-1]) / 2, target)]
        error, (relative, decimals) = nearest - target, _stored_precision(coarse, epsilon)
        near = np.abs(error) <= relative * np.abs(target)
        rounded = near | (np.abs(error) <= 0.501 * 10.0**-decimals + epsilon * np.abs(target))
        if decimals >= _SURELY_ROUNDED:
            near = rounded
        elif decimals >= _PERHAPS_ROUNDED and _looks_rounded(
            error[rounded & ~near], nearest[rounded & ~near], len(pooled)
        ):
            near = rounded
            notes.append(
                f"Column {name!r} seems rounded to {decimals} decimals in one group only. The "
                "others were rounded to match."
            )
        target = np.where(near, nearest, target)
    return [
        np.where(np.isfinite(c), target[np.searchsorted(pooled, c).clip(max=len(pooled) - 1)], c)
        for c in columns
    ]


def _looks_rounded(errors: np.ndarray, rounded: np.ndarray, values: int) -> bool:
    """Rounding moves many values, some up and some down, and each to a value of its own."""
    one_each = len(np.unique(rounded)) == len(rounded)
    return len(errors) >= max(2, values / 5) and one_each and errors.min() < 0 < errors.max()


def _stored_precision(values: np.ndarray, epsilon: float) -> tuple[float, int]:
    """The relative error that storing may have left, and the decimals that the values use."""
    values = values[:: -(-len(values) // _SAMPLED_VALUES)]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    if (single == values).all():
        values, epsilon = single, max(epsilon, _FLOAT32)
    written = [np.format_float_scientific(abs(value)).split("e") for value in values]
    digits = [len(mantissa.replace(".", "")) for mantissa, _ in written]
    decimals = max(
        count - 1 - int(power) for count, (_, power) in zip(digits, written, strict=True)
    )
    most = max(digits)
    if most >= _SURELY_ROUNDED and decimals > 0 and min(digits[-2:]) >= most - 1:
        epsilon = max(epsilon, 0.5 * 10.0 ** (1 - most))
    return epsilon, decimals if most >= min(decimals, _SURELY_ROUNDED) - 1 else 0
