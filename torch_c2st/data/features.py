"""Checked columns, as the learners and methods see them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.schema import BOUND, IS_MISSING, MISSING_LEVEL, Schema, Units
from torch_c2st.data.tables.column_kinds import IDENTIFIER_SHARE
from torch_c2st.data.tables.keys import as_number, level_key
from torch_c2st.data.tables.table import Table, from_days
from torch_c2st.data.target import Target, plain_label
from torch_c2st.errors import listing, require
from torch_c2st.runtime import has_float64

Rows = Tensor | slice
DENSE_LEVELS = 512
_LISTED = 128
_YES = ("1", "1.0", "true", "yes", "y", "t")
_KEPT_LEVELS, _SCALE_ROWS = 256, 8192


@dataclass(frozen=True)
class Features:
    """The X or the Y of the pooled rows, with the `schema` that read them.

    `numeric` is standardised float32, and `original` holds the same columns in the caller's units.
    `codes` number each category's levels. `model_outputs` are a model's predictions at these rows,
    which are adjusted for beside them.
    """

    numeric: Tensor
    original: Tensor
    codes: Tensor
    schema: Schema
    model_outputs: Tensor | None = None

    @classmethod
    def read(cls, table: Table, schema: Schema, device: torch.device) -> "Features":
        numeric, original, codes = schema.encode(table)
        original = original if has_float64(device) else original.float()
        return cls(numeric.to(device), original.to(device), codes.to(device), schema)

    @classmethod
    def first(cls, table: Table, device: torch.device, target: Target | None = None) -> "Features":
        """Read the rows that the schema is learned from."""
        return cls.read(table, Schema.of(table, target), device)

    @classmethod
    def of(cls, values: Tensor) -> "Features":
        """Wrap a numeric matrix."""
        return replace(cls.raw(values), numeric=standardize(values))

    @classmethod
    def raw(cls, values: Tensor, image_shape: tuple[int, ...] | None = None) -> "Features":
        """Wrap a matrix whose columns are to keep their scales."""
        schema = Schema(tuple(f"v[{j}]" for j in range(values.shape[1])), image_shape=image_shape)
        return cls(values, values, values.new_zeros((len(values), 0), dtype=torch.long), schema)

    def __len__(self) -> int:
        return len(self.numeric)

    def __getitem__(self, rows: Rows) -> "Features":
        outputs = None if self.model_outputs is None else self.model_outputs[rows]
        by_row = self.numeric[rows], self.original[rows], self.codes[rows]
        return Features(*by_row, self.schema, outputs)

    @property
    def device(self) -> torch.device:
        return self.numeric.device

    @property
    def numeric_names(self) -> tuple[str, ...]:
        return self.schema.numeric_names

    @property
    def category_names(self) -> tuple[str, ...]:
        return self.schema.category_names

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric_names + self.category_names

    @property
    def levels(self) -> tuple[tuple[Any, ...], ...]:
        return self.schema.levels

    @property
    def image_shape(self) -> tuple[int, ...] | None:
        return self.schema.image_shape

    def types(self) -> dict[str, str]:
        """How each column was read. Of very many, only the first are listed."""
        categories = dict.fromkeys(self.category_names, "category")
        if self.image_shape:
            return {"pixels": "image"} | categories
        if self.schema.form.words and not self.schema.named:
            return {"words": "word counts"} | categories
        kinds = dict.fromkeys(self.schema.dates, "date")
        kinds |= dict.fromkeys(self.constant_names(), "constant")
        numbers = {name: kinds.get(name, "number") for name in self.numeric_names[:_LISTED]}
        return numbers | categories

    def constant_names(self) -> list[str]:
        flat = torch.cat([each.amax(0) == each.amin(0) for each in (self.numeric, self.codes)])
        return [name for name, constant in zip(self.names, flat.tolist(), strict=True) if constant]

    def join(self, other: "Features") -> "Features":
        """Put another set of columns beside these."""
        schema = Schema(
            self.numeric_names + other.numeric_names,
            self.category_names + other.category_names,
            self.levels + other.levels,
            self.image_shape,
            names=(self.schema.names or self.names) + (other.schema.names or other.names),
            named=self.schema.named,
            dates=self.schema.dates | other.schema.dates,
        )
        return Features(
            torch.cat([self.numeric, other.numeric], 1),
            torch.cat([self.original, other.original], 1),
            torch.cat([self.codes, other.codes], 1),
            schema,
        )

    def indicators(self, column: int, most: int = DENSE_LEVELS) -> Tensor:
        """One-hot columns of a category. Levels past the commonest `most` share the last one."""
        count = min(len(self.levels[column]), most)
        hot = one_hot(self.codes[:, column].clamp(max=count - 1), count)
        return hot[:, 1:] if count == 2 else hot

    def class_indicators(self, column: int, most: int) -> tuple[Tensor, list[Any]]:
        """The commonest levels and their indicators. Of two levels, the one that says yes."""
        levels = list(self.levels[column][:most])
        hot = one_hot(self.codes[:, column], len(levels))
        if len(self.levels[column]) != 2:
            return hot, levels
        yes = int(str(levels[0]).casefold() not in _YES)
        return hot[:, yes : yes + 1], levels[yes : yes + 1]

    def dense(self, *, standardized: bool = True) -> Tensor:
        """One float32 matrix: the numeric columns, then the one-hot categories."""
        numeric = self.numeric if standardized else self.original.float()
        if not self.levels:
            return numeric
        return torch.cat([numeric, *map(self.indicators, range(len(self.levels)))], 1)

    def dense_names(self, most: int = DENSE_LEVELS) -> list[str]:
        names = list(self.numeric_names)
        for name, levels in zip(self.category_names, self.levels, strict=True):
            shown = levels[1:] if len(levels) == 2 else levels[:most]
            names += [f"{name} = {level}" for level in shown]
        return names

    def to_keep(self, most_levels: int = _KEPT_LEVELS, scale_rows: int | None = None) -> "Features":
        """The same rows under a schema for a model that is saved, and meets later rows.

        Its units are robust and on the CPU. It has only the commonest levels, and none of an
        identifier, which would put the users' ids in the file.
        """
        assert self.schema.fill is not None
        first = self.original[: scale_rows or _SCALE_ROWS].cpu().double()
        units = Units.robust(first, jointly=self.image_shape is not None)
        levels = []
        for codes, found in zip(self.codes.T, self.levels, strict=True):
            recurring = (codes.bincount()[codes] > 1).float().mean() >= IDENTIFIER_SHARE
            levels.append(tuple(map(plain_label, found[:most_levels])) if recurring else ())
        fill = self.schema.fill.cpu().double()
        return self.under(replace(self.schema, levels=tuple(levels), units=units, fill=fill))

    def under(self, kept: Schema) -> "Features":
        """The same rows under what `to_keep` made of their schema."""
        assert kept.units is not None
        numeric = kept.units.apply(self.original.cpu().double())
        return replace(self, numeric=numeric.to(self.device), schema=kept)

    def as_table(self) -> Table:
        """The caller's columns on the CPU, with their missing values put back."""
        numbers, categories = self.original.cpu().clone(), {}
        for name, levels, codes in zip(self.category_names, self.levels, self.codes.T, strict=True):
            cells = np.array([None if each == MISSING_LEVEL else each for each in levels], object)
            cells = cells[codes.cpu().numpy()]
            if not self.schema.names or name in self.schema.names:
                categories[name] = cells
            else:
                column = self.numeric_names.index(name.removesuffix(IS_MISSING))
                numbers[cells.astype(bool), column] = torch.nan
        return Table(numbers, list(self.schema.names or self.names), categories)

    def bounded(self) -> Tensor:
        """What a model that is kept reads: bounded numbers, then a column for each known level."""
        hot = map(one_hot, self.codes.T, map(len, self.levels))
        return torch.cat([self.numeric.clamp(-BOUND, BOUND), *hot], 1)

    def as_indicators(self, most: int) -> "Features":
        """The same rows as numbers alone, with up to `most` indicators for each category."""
        hot = [self.indicators(j, most) for j in range(len(self.levels))]
        return Features(
            torch.cat([self.numeric, *map(standardize, hot)], 1),
            torch.cat([self.original, *hot], 1),
            self.codes[:, :0],
            Schema(tuple(self.dense_names(most))),
        )

    def as_classes(self) -> "Features":
        """One column as a category, for a loss or a model of the user's that takes it for one."""
        if self.levels:
            return self
        kept = {name: getattr(self.schema, name) for name in ("named", "row_shape", "form")}
        table = Table(self.original, list(self.names), **kept).as_category()
        return Features.first(table, self.device, Target("classes", from_numbers=True))

    def as_numbers(self, reader: str) -> Tensor:
        """The caller's columns in their order, with classes by their numbers, for the `reader`."""
        if not self.levels:
            return self.original
        number = {level_key(name): k for k, name in enumerate(self.schema.target.numbering)}
        columns = dict(zip(self.numeric_names, self.original.T, strict=True))
        for name, levels, codes in zip(self.category_names, self.levels, self.codes.T, strict=True):
            values = [number.get(level_key(level), as_number(level)) for level in levels]
            require(
                not np.isnan(values).any(),
                f"{reader} needs numbers, and column {name!r} holds {listing(levels, 3)}. Pass "
                "them as numbers.",
            )
            columns[name] = self.original.new_tensor(values)[codes]
        return torch.stack([columns[name] for name in self.schema.names or self.names], 1)

    def as_given(self) -> Any:
        """The rows as the caller has them: a frame if they had names or categories, or a tensor."""
        import pandas as pd

        schema = self.schema
        if not schema.named and (not self.levels or schema.target.from_numbers):
            return self.as_numbers("").reshape(len(self), *(self.image_shape or (-1,)))
        table = self.as_table()
        frame = pd.DataFrame(table.numeric.numpy(), columns=list(self.numeric_names))
        for name, zone in schema.dates.items():
            frame[name] = pd.DatetimeIndex(from_days(frame[name]), tz=zone)
        for name, cells in table.categories.items():
            frame[name] = pd.Series(cells).infer_objects()
        return frame[table.names]


def later_table(x: Any, schema: Schema, missing: str) -> tuple[Table, np.ndarray]:
    """For a model that was kept: the rows, and the marks of those that `missing` drops."""
    table = schema.table(x, "x", missing)
    dropped = table.incomplete & (missing == "drop")
    if (schema.unfamiliar(table) & ~dropped).any():
        # No count in the text, so that Python shows it once and not for every batch.
        warnings.warn(
            "Some rows have a level or a missing value that this was not fitted on. Their answers "
            "rest on their other columns.",
            stacklevel=3,
        )
    return table, dropped


def read_later(x: Any, schema: Schema, missing: str, like: Tensor) -> tuple[Tensor, Tensor]:
    """The same, with X as in `Features.bounded`."""
    table, dropped = later_table(x, schema, missing)
    values = Features.read(table, schema, like.device).bounded().to(like)
    return values, torch.from_numpy(dropped).to(like.device)


def one_hot(codes: Tensor, count: int) -> Tensor:
    places = torch.arange(count, device=codes.device, dtype=torch.float32)
    return places.repeat(len(codes), 1).eq_(codes[:, None].float())


def standardize(values: Tensor) -> Tensor:
    return Units.of(values).apply(values)
