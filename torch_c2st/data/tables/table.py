"""One argument as numeric and categorical columns, in the caller's units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.keys import level_key, whole_as_int
from torch_c2st.data.tables.pictures import Depth, depth_of
from torch_c2st.errors import InputError, listing, require
from torch_c2st.runtime import fresh, has_float64

_MILLISECONDS_A_DAY = 86_400_000
# Half precision leaves a row of probabilities this far from a sum of 1.
SUM_SLACK = 0.02


@dataclass(frozen=True)
class Table:
    """One group's X or Y, in the caller's units. A missing value is NaN or None.

    Attributes:
        names: All columns in the caller's order, and `named` if the caller named them.
        argument: What messages call it, such as "x1".
        row_shape: A row's shape, if they came in a tensor.
        whole: All the values came as integers, and `byte` says that those were uint8.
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
    byte: bool = False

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
        parts = [table.numeric.to(home).to(dtype) for table in tables]
        numeric = torch.cat(parts, out=fresh(parts[0], sum(map(len, parts)), parts[0].shape[1]))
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
        numeric = fresh(self.numeric, len(places), self.numeric.shape[1])
        torch.index_select(self.numeric, 0, places.to(numeric.device), out=numeric)
        return replace(self, numeric=numeric, categories=categories, exact=exact)

    @property
    def numeric_names(self) -> list[str]:
        return [name for name in self.names if name not in self.categories]

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        return {2: (1, *self.row_shape), 3: self.row_shape}.get(len(self.row_shape))

    @property
    def depth(self) -> Depth:
        return depth_of(self.numeric, whole=self.whole, byte=self.byte)

    def at_depth(self, depth: Depth) -> "Table":
        """Images on the scale of others that have this `depth`."""
        own, narrow = self.depth, ("bytes", "small")
        require(
            {own, depth} not in ({"deep", "bytes"}, {"deep", "unit"}),
            f"Of {self.argument} and the images beside it, some have more than 8 bits and others "
            "are bytes or run from 0 to 1. If their scales differ, divide each by its own white, "
            "such as 255, 4095 or 65535. If they do not, give them one type.",
        )
        if own == "unit" and depth in narrow:
            return replace(self, numeric=self.numeric * 255)
        if own in narrow and depth == "unit":
            return replace(self, numeric=self.numeric.float() / 255, whole=False)
        return self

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
            count = f"{rows.sum()} row{'s' * int(rows.sum() > 1)}"
            keep = ', or missing="keep" to treat them as information' if argument[0] == "x" else ""
            raise InputError(
                f"{argument} has missing values (NaN, infinity or None) in {columns}: {count}, "
                f'first at row {rows.argmax()}. Pass missing="drop" to leave them out{keep}.'
            )

    def require_rows(self, rows: int) -> None:
        """It must have as many as its X."""
        group = self.argument.lstrip(ascii_lowercase)
        require(
            len(self) == rows,
            f"x{group} has {rows} rows but {self.argument} has {len(self)}. Their lengths must "
            "match, row for row.",
        )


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
