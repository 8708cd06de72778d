"""Read a tensor, an array, a list or a frame of any library as a `Table`."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.data.tables.keys import as_number, level_key, may_mark_no_label
from torch_c2st.data.tables.pictures import require_one_depth
from torch_c2st.data.tables.table import Table, check_size, to_days
from torch_c2st.errors import InputError, listing, require
from torch_c2st.runtime import has_float64, marked_places, warnings_ignored

EXACT_INTEGERS = 2**53
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIME_KINDS = {"datetime", "datetime64", "date", "period"}


def to_table(data: Any, argument: str) -> Table:
    """The argument's name is for messages, and for columns that have none."""
    require(data is not None, f"{argument} is None. Pass its values, with rows first.")
    if hasattr(data, "toarray"):
        check_size(data.shape[0], data.shape[-1], argument)
        data = data.toarray()
    if isinstance(data, list | tuple | range):
        data = _from_list(list(data), argument)
    if isinstance(data, np.ma.MaskedArray):
        data = np.array(data.tolist(), dtype=object)
    if isinstance(data, Tensor) and data.dtype == torch.bool:
        data = as_numpy(data)
    numbers = isinstance(data, np.ndarray) and data.ndim and data.dtype.kind in "biufc"
    # Outside an image, booleans are categories, and uint64 holds more than a tensor can.
    if numbers and (data.ndim > 2 or data.dtype not in (bool, np.uint64)):
        data = _from_numpy(data)
    if isinstance(data, Tensor):
        return _from_tensor(data, argument)
    return _from_columns(data, argument)


def in_order(data: Any, names: list[str] | None, argument: str) -> Any:
    """A frame with its columns in the order of `names`. Anything else is returned as it is."""
    if not names or not hasattr(data, "columns"):
        return data
    own = {str(name): name for name in data.columns}
    odd = sorted(set(own) ^ set(names))
    require(
        not odd,
        f"The columns differ: {argument} and the data before it do not both have {listing(odd)}. "
        "Pass the same columns.",
    )
    return data[[own[name] for name in names]]


def as_pandas(data: Any) -> Any:
    """Arrow and polars tables and columns as pandas ones; anything else as it is."""
    library = type(data).__module__.partition(".")[0]
    require(
        library not in ("dask", "dask_expr"),
        "Only conditional_test and diagnose_shift stream over Dask partitions. Pass rows that "
        "fit in memory, such as frame.sample(frac=0.01).compute().",
    )
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return data.to_pandas(integer_object_nulls=True)
    if library != "polars":
        return data
    import pandas as pd

    data = data.collect() if hasattr(data, "collect") else data
    if hasattr(data, "columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    return pd.Series(_from_polars(data), name=data.name or None)


def _default_names(argument: str, count: int) -> list[str]:
    role = argument.rstrip("0123456789")
    return [role] if count == 1 else [f"{role}[{j}]" for j in range(count)]


def _from_list(rows: list[Any], argument: str) -> Any:
    if rows and isinstance(rows[0], dict):
        import pandas as pd

        return pd.DataFrame(rows)
    if rows and all(getattr(row, "ndim", 0) > 1 and hasattr(row, "dtype") for row in rows):
        require_one_depth(rows, argument)
    try:
        if rows and isinstance(rows[0], Tensor):
            return torch.stack(rows)
        array = np.asarray(rows)
    except (ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"The rows of {argument} differ in length or type. Give every row the same shape."
        ) from error
    # NumPy would turn the numbers of a mixed row into strings, and round integers beside a float.
    rounded = array.dtype.kind == "f" and array.ndim < 3 and (abs(array) > EXACT_INTEGERS).any()
    return np.asarray(rows, dtype=object) if array.dtype.kind in "US" or rounded else array


def _from_numpy(array: np.ndarray) -> Tensor:
    if array.dtype == bool:
        array = array.view(np.uint8)
    if array.dtype.kind != "c" and array.dtype not in ("f2", "f4", "f8", "u1"):
        array = array.astype(np.int64 if np.can_cast(array.dtype, np.int64) else np.float64)
    array = np.ascontiguousarray(array)
    # Nothing writes to it, so a memory map need not be copied.
    with nullcontext() if array.flags.writeable else warnings_ignored("The given NumPy array"):
        return torch.from_numpy(array)


def _from_tensor(values: Tensor, argument: str) -> Table:
    require(values.ndim > 0, f"{argument} is a single number. Pass one value for each row.")
    require(not values.is_complex(), f"{argument} is complex. Pass real and imaginary columns.")
    width = int(np.prod(values.shape[1:]))
    check_size(len(values), width, argument)
    values = values.detach().to_dense()
    wide = (
        values.dtype != torch.float32 and values.element_size() >= 4 and has_float64(values.device)
    )
    names = _default_names(argument, width)
    narrow = values.is_floating_point() and not wide
    flat, exact = values.reshape(len(values), width), {}
    if values.dtype == torch.int64:
        large = ((flat > EXACT_INTEGERS) | (flat < -EXACT_INTEGERS)).any(0)
        exact = {names[j]: flat[:, j].cpu().numpy().astype(object) for j in marked_places(large)}
    return Table(
        flat.to(torch.float64 if wide else torch.float32),
        names,
        argument=argument,
        epsilons=dict.fromkeys(names, torch.finfo(values.dtype).eps) if narrow else {},
        whole=not values.is_floating_point(),
        row_shape=tuple(values.shape[1:]),
        exact=exact,
        byte=values.dtype == torch.uint8,
    )


def _as_frame(data: Any, argument: str) -> Any:
    import pandas as pd

    require(
        hasattr(data, "__array__") and np.ndim(data) in (1, 2),
        f"{argument} is a {type(data).__name__}, which cannot be read as rows. "
        "Pass a tensor, an array, a list, a frame or a series.",
    )
    frame = pd.DataFrame(data)
    if _has_names(data) or isinstance(getattr(data, "name", None), str):
        return frame
    return frame.set_axis(_default_names(argument, frame.shape[1]), axis=1)


def _has_names(data: Any) -> bool:
    """A frame has, and so has an array of records."""
    return hasattr(data, "columns") or bool(getattr(getattr(data, "dtype", None), "names", None))


def _from_polars(column: Any) -> Any:
    import pandas as pd

    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    if str(column.dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    declared = str(column.dtype).startswith("Categorical")
    return pd.Series(column.to_list(), dtype="category" if declared else object)


def _from_columns(data: Any, argument: str) -> Table:
    import pandas as pd

    frame = _as_frame(data, argument)
    names = [str(name) for name in frame.columns]
    check_size(len(frame), len(names), argument)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    require(not repeated, f"{argument} repeats the column name {listing(repeated)}. Rename one.")
    if len(names) == 1 and len(frame) and isinstance(frame.iloc[0, 0], list | np.ndarray | Tensor):
        return to_table(list(frame.iloc[:, 0]), argument)
    table, numbers = Table(torch.empty(0), names, {}, argument, _has_names(data)), []
    for name, (_, given) in zip(names, frame.items(), strict=True):
        column = without_arrow(given)
        kind = pd.api.types.infer_dtype(column, skipna=True)
        values = _read_column(column, kind, f"column {name!r} of {argument}")
        if kind in _TIME_KINDS:
            zoned = any(getattr(cell, "tzinfo", None) for cell in column.dropna().iloc[:1])
            table.dates[name] = "UTC" if zoned else None
        if kind == "integer" and (abs(values) >= EXACT_INTEGERS).any():
            table.exact[name] = column.to_numpy(object, na_value=None)
        if kind == "boolean":
            table.declared[name] = []
        if kind == "categorical":
            levels = column.cat.categories.tolist()
            table.declared[name] = list(map(level_key, levels))
            if column.cat.ordered and len(levels) > 2:
                table.grades[name] = _grades(levels)
        if column.dtype.kind == "f" and column.dtype.itemsize < 8:
            table.epsilons[name] = float(np.finfo(f"f{column.dtype.itemsize}").eps)
        if values.dtype == object:
            table.categories[name] = values
        else:
            numbers.append(values)
    numeric = np.stack(numbers, 1) if numbers else np.empty((len(frame), 0))
    return replace(table, numeric=torch.from_numpy(numeric))


def _grades(levels: list[Any]) -> dict[str, float]:
    numbers = all(isinstance(level, int | float) for level in levels)
    return {level_key(each): float(each if numbers else k) for k, each in enumerate(levels, 1)}


def without_arrow(column: Any) -> Any:
    """A plain series, if Arrow backs it. Integers stay exact beside missing values."""
    backed = hasattr(column.dtype, "pyarrow_dtype")
    return as_pandas(column.array.__arrow_array__()) if backed else column


def _read_column(column: Any, kind: str, where: str) -> np.ndarray:
    """Return float64 numbers (dates in days since 1970), or objects for a category."""
    import pandas as pd

    if kind in _NUMBER_KINDS:
        return column.to_numpy(np.float64, na_value=np.nan)
    if kind in _TIME_KINDS:
        return to_days(column)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(column).dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if kind == "time":
        clocks = column.map(lambda cell: cell.replace(tzinfo=None).isoformat(), na_action="ignore")
        return _read_column(clocks, "timedelta", where)
    values = column.to_numpy(object)
    if kind in ("mixed", "mixed-integer", "complex", "unknown-array"):
        counted = ~pd.isna(values) & [not may_mark_no_label(str(value)) for value in values]
        odd = np.isnan(list(map(as_number, values))) & counted
        require(
            not odd.any() or all(isinstance(value, str) for value in values[counted]),
            f"The {where} mixes kinds of value: row {odd.argmax()} holds "
            f"{values[odd.argmax()]!r:.60}. Make the column all real numbers or all strings.",
        )
    return values
