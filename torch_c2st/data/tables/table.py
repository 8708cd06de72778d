"""Read one argument, of whatever container type, as numeric and categorical columns."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.tables.forms import Form, as_numpy
from torch_c2st.data.tables.keys import as_number, level_key, may_mark_no_label, whole_as_int
from torch_c2st.errors import InputError, listing, require
from torch_c2st.runtime import has_float64, marked_places, warnings_ignored

_MILLISECONDS_A_DAY = 86_400_000
EXACT_INTEGERS = 2**53
# Half precision leaves a row of probabilities this far from a sum of 1.
SUM_SLACK = 0.02
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TIME_KINDS = {"datetime", "datetime64", "date", "period"}


@dataclass(frozen=True)
class Table:
    """One group's X or Y, in the caller's units. A missing value is NaN or None.

    Attributes:
        names: All columns in the caller's order, and `named` if the caller named them.
        argument: What messages call it, such as "x1".
        row_shape: A row's shape, if they came in a tensor.
        whole: All the values came as integers.
        dates: The numeric columns that count days since 1970, with "UTC" if they came with a zone.
        declared: The categories that came as such, with the keys of their levels in order.
        grades: Of the ordered ones, each level's own number, or else its place from 1.
        epsilons: The precision of the columns of a narrow float type.
        exact: The integer columns that float64 may round. `offsets` were subtracted from them.
    """

    numeric: Tensor
    names: list[str]
    categories: dict[str, np.ndarray] = field(default_factory=dict)
    argument: str = ""
    named: bool = False
    row_shape: tuple[int, ...] = ()
    whole: bool = False
    form: Form = field(default_factory=Form)
    dates: dict[str, str | None] = field(default_factory=dict)
    declared: dict[str, list[str]] = field(default_factory=dict)
    grades: dict[str, dict[str, float]] = field(default_factory=dict)
    epsilons: dict[str, float] = field(default_factory=dict)
    exact: dict[str, np.ndarray] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=dict)

    @classmethod
    def stacked(cls, tables: Sequence["Table"], device: torch.device | None = None) -> "Table":
        """The rows of tables with the same columns, on `device` unless it lacks float64."""
        home = device if device is not None and has_float64(device) else torch.device("cpu")
        # Values that one group holds in float32 must tie with the same values in float64.
        narrow = any(table.numeric.dtype == torch.float32 for table in tables)
        dtype, first = torch.float32 if narrow else torch.float64, tables[0]
        categories = {
            name: np.concatenate([table.categories[name] for table in tables])
            for name in first.names
            if name in first.categories
        }
        numeric = torch.cat([table.numeric.to(home).to(dtype) for table in tables])
        return replace(first, numeric=numeric, categories=categories, exact={})

    def __len__(self) -> int:
        return len(self.numeric)

    def __getitem__(self, rows: Tensor | np.ndarray) -> "Table":
        """The rows at these places."""
        places = rows if isinstance(rows, Tensor) else torch.from_numpy(rows)
        categories, exact = (
            {name: cells[places.cpu().numpy()] for name, cells in columns.items()}
            for columns in (self.categories, self.exact)
        )
        numeric = self.numeric[places.to(self.numeric.device)]
        return replace(self, numeric=numeric, categories=categories, exact=exact)

    @property
    def numeric_names(self) -> list[str]:
        return [name for name in self.names if name not in self.categories]

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        return {2: (1, *self.row_shape), 3: self.row_shape}.get(len(self.row_shape))

    @property
    def holds_labels(self) -> bool:
        """Whether it is one column of categories or of whole numbers."""
        return len(self.names) == 1 and not (self.numeric.nan_to_num() % 1).any()

    def column(self, name: str) -> np.ndarray:
        """Objects for a category or for huge integers, and otherwise float64."""
        for columns in (self.categories, self.exact):
            if name in columns:
                return columns[name]
        return self.numeric[:, self.numeric_names.index(name)].cpu().double().numpy()

    def factorized(self, name: str) -> tuple[np.ndarray, list[Any]]:
        """Each row's place among a column's distinct values, or -1 if missing, and those values."""
        import pandas as pd

        codes, found = pd.factorize(self.column(name))
        return codes, list(map(whole_as_int, found.tolist()))

    def whole_grades(self) -> dict[str, dict[str, float]]:
        """Those in which every value has a place, as another group's may not."""
        return {
            name: grades
            for name, grades in self.grades.items()
            if all(level_key(value) in grades for value in self.factorized(name)[1])
        }

    def with_column(self, name: str, values: np.ndarray) -> "Table":
        """With one column replaced: by a category if the values are objects, or by numbers."""
        categories = {key: cells for key, cells in self.categories.items() if key != name}
        if values.dtype == object:
            categories[name] = values
            if name in self.categories:
                return replace(self, categories=categories)
        columns = dict(zip(self.numeric_names, self.numeric.cpu().double().T, strict=True))
        if values.dtype != object:
            columns[name] = torch.from_numpy(values)
        kept = [columns[each] for each in self.names if each not in categories]
        numeric = torch.stack(kept, 1) if kept else self.numeric[:, :0]
        dates = {each: zone for each, zone in self.dates.items() if each not in categories}
        return replace(self, numeric=numeric, categories=categories, dates=dates)

    def relabelled(self, name: str, labels: Mapping[Any, Any]) -> "Table":
        """With a column as a category, in which the values that `labels` has are replaced."""
        codes, found = self.factorized(name)
        cells = np.array([*(labels.get(value, value) for value in found), None], object)[codes]
        return replace(self.with_column(name, cells), declared={name: []} | self.declared)

    def as_category(self) -> "Table":
        """Of a table of one column."""
        return self.relabelled(self.names[0], {})

    def blanked(self, name: str, keys: Collection[str]) -> "Table":
        """With a missing value wherever a column's value has one of these keys."""
        codes, found = self.factorized(name)
        marked = [code for code, value in enumerate(found) if level_key(value) in keys]
        if not marked:
            return self
        cells = self.column(name).copy()
        cells[np.isin(codes, marked)] = None
        return self.with_column(name, cells)

    def in_order(self, names: list[str]) -> "Table":
        if names == self.names:
            return self
        position = {name: j for j, name in enumerate(self.numeric_names)}
        order = [position[name] for name in names if name in position]
        return replace(self, numeric=self.numeric[:, order], names=names)

    def renamed(self, names: list[str]) -> "Table":
        if names == self.names:
            return self
        new = dict(zip(self.names, names, strict=True))
        changes: dict[str, Any] = {
            key: {new[name]: value for name, value in getattr(self, key).items()}
            for key in ("categories", "dates", "declared", "grades", "epsilons", "exact")
        }
        return replace(self, names=names, **changes)

    def blanks(self) -> dict[str, np.ndarray]:
        """For each column that has NaN, infinity or None, mark the rows that do."""
        import pandas as pd

        blanks = {}
        if not torch.isfinite(self.numeric.sum()):
            absent, names = (~torch.isfinite(self.numeric)).cpu().numpy(), self.numeric_names
            blanks = {names[j]: absent[:, j] for j in np.flatnonzero(absent.any(0))}
        blanks |= {name: pd.isna(cells) for name, cells in self.categories.items()}
        return {name: rows for name, rows in blanks.items() if rows.any()}

    @property
    def incomplete(self) -> np.ndarray:
        """Marks the rows with a missing value."""
        return np.any([np.zeros(len(self), bool), *self.blanks().values()], 0)

    def require_complete(self, among: np.ndarray | bool = True) -> None:
        rows = self.incomplete & among
        if rows.any():
            argument, columns = self.argument, listing(self[rows.nonzero()[0]].blanks())
            keep = ', or missing="keep" to treat them as information' if argument[0] == "x" else ""
            raise InputError(
                f"{argument} has missing values (NaN, infinity or None) in {columns}: {rows.sum()} "
                f'rows, first at row {rows.argmax()}. Pass missing="drop" to leave them out{keep}.'
            )

    def require_rows(self, rows: int) -> None:
        """It must have as many as its X."""
        group = self.argument.lstrip(ascii_lowercase)
        require(
            len(self) == rows,
            f"x{group} has {rows} rows but {self.argument} has {len(self)}. Their lengths must "
            "match, row for row.",
        )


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


def are_probabilities(values: Tensor) -> Tensor:
    """Of each run of values along the last axis."""
    return (values >= 0).all(-1) & ((values.sum(-1) - 1).abs() < SUM_SLACK)


def check_size(rows: int, columns: int, argument: str) -> None:
    require(columns > 0, f"{argument} has no columns. Pass at least one.")
    require(
        rows <= limits.MAX_ROWS
        and columns <= limits.MAX_COLUMNS
        and rows * columns <= limits.MAX_CELLS,
        f"{argument} has {rows:,} rows of {columns:,} values. The limits are "
        f"{limits.MAX_ROWS:,} rows, {limits.MAX_COLUMNS:,} columns and {limits.MAX_CELLS:,} "
        "values in all. Take a random sample of the rows, or pass an encoder.",
    )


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
    wide = values.dtype in (torch.float64, torch.int64, torch.int32) and has_float64(values.device)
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


def to_days(moments: Any) -> np.ndarray:
    """A series of dates or times as days since 1970."""
    import pandas as pd

    if pd.api.types.infer_dtype(moments, skipna=True) == "period":
        moments = pd.Series(pd.PeriodIndex(moments).to_timestamp())
    # NumPy keeps the stamps' own unit. Nanoseconds cannot hold 9999-12-31, a common "never".
    try:
        stamps = pd.to_datetime(moments, utc=True).dt.tz_localize(None).to_numpy()
    except pd.errors.OutOfBoundsDatetime:
        stamps = np.array([None if pd.isna(each) else each for each in moments], "datetime64[us]")
    return (stamps - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def from_days(days: Any) -> np.ndarray:
    """Undo `to_days`, to the millisecond."""
    return (np.asarray(days, np.float64) * _MILLISECONDS_A_DAY).round().astype("datetime64[ms]")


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
