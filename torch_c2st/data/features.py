"""Checked columns, as the learners and methods see them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.forms import Form
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.runtime import chunks

Rows = Tensor | slice
DENSE_LEVELS = 512
_LISTED = 128
_YES = ("1", "1.0", "true", "yes", "y", "t")


@dataclass(frozen=True)
class Units:
    """Gives columns a median near 0 and a standard deviation of 1; constant ones become 0.

    Centring on the median keeps ordinary values apart in float32 beside a wild outlier.
    """

    centre: Tensor
    reach: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, *, jointly: bool = False) -> "Units":
        """`jointly` gives all columns one scale, which suits pixels."""
        if values.numel() == 0:
            return cls(*[values.new_ones(values.shape[1])] * 3)
        centre = column_medians(values[:: max(1, len(values) // 2048)])
        reach = torch.maximum(values.amax(0) - centre, centre - values.amin(0))
        reach = reach.max() if jointly else reach
        unit = cls(centre, torch.where(reach > 0, reach, 1), centre.new_ones(()).float())
        scaled = unit.apply(values)
        variance = scaled.sub_(scaled.mean(0)).square_().mean(0)
        spread = (variance.mean() if jointly else variance).sqrt()
        return replace(unit, spread=torch.where(spread > 0, spread, 1))

    def apply(self, values: Tensor) -> Tensor:
        scaled = torch.empty(values.shape, dtype=torch.float32, device=values.device)
        for rows in chunks(len(values)):
            scaled[rows] = ((values[rows] - self.centre) / self.reach).float().div_(self.spread)
        return scaled


@dataclass(frozen=True)
class Features:
    """The X or the Y of the pooled rows.

    `numeric` is standardised float32 and `original` holds the same columns in the caller's
    units. `codes` numbers each category's levels from the commonest down. The columns in `dates`
    count days since 1970. `given_names` are the caller's columns, in their order, and
    `given_shape` a row's shape in a tensor. `bytes` says that pixels run from 0 to 255. `offsets`
    and `zoned` are as in `Table`. `grades` gives the value of each level of an ordered category.
    `model_outputs` are a model's predictions at these rows, which are adjusted for beside them.
    `units` take `original` to `numeric`.
    """

    numeric: Tensor
    original: Tensor
    codes: Tensor
    numeric_names: tuple[str, ...]
    category_names: tuple[str, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ()
    image_shape: tuple[int, ...] | None = None
    named: bool = False
    dates: tuple[str, ...] = ()
    form: Form = field(default_factory=Form)
    given_names: tuple[str, ...] = ()
    given_shape: tuple[int, ...] = ()
    bytes: bool = False
    offsets: dict[str, int] = field(default_factory=dict)
    zoned: tuple[str, ...] = ()
    grades: dict[str, dict[str, float]] = field(default_factory=dict)
    model_outputs: Tensor | None = None
    units: Units | None = None

    @classmethod
    def of(cls, values: Tensor) -> "Features":
        """Wrap a numeric matrix."""
        return replace(cls.raw(values), numeric=standardize(values))

    @classmethod
    def raw(cls, values: Tensor) -> "Features":
        """Wrap a matrix whose columns are to keep their scales."""
        names = tuple(f"v[{j}]" for j in range(values.shape[1]))
        return cls(values, values, values.new_zeros((len(values), 0), dtype=torch.long), names)

    def __len__(self) -> int:
        return len(self.numeric)

    def __getitem__(self, rows: Rows) -> "Features":
        return replace(
            self,
            numeric=self.numeric[rows],
            original=self.original[rows],
            codes=self.codes[rows],
            model_outputs=None if self.model_outputs is None else self.model_outputs[rows],
        )

    @property
    def device(self) -> torch.device:
        return self.numeric.device

    @property
    def names(self) -> tuple[str, ...]:
        return self.numeric_names + self.category_names

    def types(self) -> dict[str, str]:
        """How each column was read. Of very many, only the first are listed."""
        flat = (self.numeric.amax(0) == self.numeric.amin(0))[:_LISTED].tolist()
        numbers = {
            name: "constant" if constant else "date" if name in self.dates else "number"
            for name, constant in zip(self.numeric_names, flat, strict=False)
        }
        numbers = {"words": "word counts"} if self.form.words and not self.named else numbers
        return ({"pixels": "image"} if self.image_shape else numbers) | dict.fromkeys(
            self.category_names, "category"
        )

    def constant_names(self) -> list[str]:
        flat = torch.cat(
            [(each == each[:1]).all(0) for each in (self.numeric, self.codes)]
        ).tolist()
        return [name for name, constant in zip(self.names, flat, strict=True) if constant]

    def join(self, other: "Features") -> "Features":
        """Put another set of columns beside these."""
        return Features(
            torch.cat([self.numeric, other.numeric], 1),
            torch.cat([self.original, other.original], 1),
            torch.cat([self.codes, other.codes], 1),
            self.numeric_names + other.numeric_names,
            self.category_names + other.category_names,
            self.levels + other.levels,
            self.image_shape,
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

    def as_indicators(self, most: int) -> "Features":
        """The same rows as numbers alone, with up to `most` indicators for each category."""
        hot = [self.indicators(j, most) for j in range(len(self.levels))]
        return Features(
            torch.cat([self.numeric, *map(standardize, hot)], 1),
            torch.cat([self.original, *hot], 1),
            self.codes[:, :0],
            tuple(self.dense_names(most)),
        )

    def as_classes(self) -> "Features":
        """One column of whole numbers as a category. A category stays as it is."""
        if self.levels:
            return self
        values, codes, counts = self.original[:, 0].unique(return_inverse=True, return_counts=True)
        order = counts.argsort(descending=True, stable=True)
        return replace(
            self,
            numeric=self.numeric[:, :0],
            original=self.original[:, :0],
            codes=order.argsort()[codes, None],
            numeric_names=(),
            category_names=self.numeric_names,
            levels=(tuple(int(v) if v % 1 == 0 else v for v in values[order].tolist()),),
        )

    def dense_names(self, most: int = DENSE_LEVELS) -> list[str]:
        names = list(self.numeric_names)
        for name, levels in zip(self.category_names, self.levels, strict=True):
            shown = levels[1:] if len(levels) == 2 else levels[:most]
            names += [f"{name} = {level}" for level in shown]
        return names

    def as_given(self) -> Any:
        """The rows in the caller's units: a frame if they had names or categories, or a tensor."""
        if not self.levels and not self.named:
            return self.original.reshape(len(self), *(self.image_shape or (-1,)))
        import pandas as pd

        frame = pd.DataFrame(self.original.cpu().numpy(), columns=list(self.numeric_names))
        for column, name in enumerate(self.category_names):
            frame[name] = np.array(self.levels[column], object)[self.codes[:, column].cpu().numpy()]
        return frame


def one_hot(codes: Tensor, count: int) -> Tensor:
    return (codes[:, None] == torch.arange(count, device=codes.device)).float()


def column_medians(values: Tensor) -> Tensor:
    """Each column's lower median, without NaN. Torch's own refuses to run deterministically."""
    middle = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp(min=0) // 2
    return sorted_columns(values).gather(1, middle.T)[:, 0]


def standardize(values: Tensor) -> Tensor:
    return Units.of(values).apply(values)
