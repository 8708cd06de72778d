"""The one way from users' rows to tensors, for the first rows and for later ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.tables.column_kinds import settle
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.keys import level_key, loose_key
from torch_c2st.data.tables.matching import align, hard_labels, to_tables
from torch_c2st.data.tables.pictures import Depth
from torch_c2st.data.tables.precision import less_offsets
from torch_c2st.data.tables.table import Table
from torch_c2st.data.target import Target
from torch_c2st.errors import require
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.runtime import fresh, strips

MISSING_LEVEL, IS_MISSING = "(missing)", " is missing"
# In standard deviations, the most that a model which is kept sees of any value.
BOUND = 10.0
_MEDIAN_ROWS, _TAIL = 2048, 0.02


@dataclass(frozen=True)
class Units:
    """Gives columns a median near 0 and a standard deviation of 1; constant ones become 0.

    Centring on the median keeps ordinary values apart in float32 beside a wild outlier, and
    dividing by their `reach` first keeps huge ones finite.
    """

    centre: Tensor
    reach: Tensor
    spread: Tensor

    @classmethod
    def of(cls, values: Tensor, *, jointly: bool = False) -> "Units":
        """`jointly` gives all columns one scale, which suits pixels."""
        if values.numel() == 0:
            return cls(*[values.new_ones(values.shape[1])] * 3)
        centre = column_medians(values[:: max(1, len(values) // _MEDIAN_ROWS)])
        reach = torch.maximum(values.amax(0) - centre, centre - values.amin(0))
        reach = reach.max() if jointly else reach
        unit = cls(centre, torch.where(reach > 0, reach, 1), centre.new_ones(()).float())
        scaled = unit.apply(values)
        variance = scaled.sub_(scaled.mean(0)).square_().mean(0)
        spread = (variance.mean() if jointly else variance).sqrt()
        return replace(unit, spread=torch.where(spread > 0, spread, 1))

    @classmethod
    def robust(cls, values: Tensor, *, jointly: bool = False) -> "Units":
        """The same, of values whose wildest are pulled in first, lest they flatten the rest."""
        ordered, tail = sorted_columns(values), int(_TAIL * len(values))
        low, high = ordered[:, tail], ordered[:, -1 - tail]
        # A rare flag is all tail, and needs its own spread.
        width = torch.where(high > low, high - low, torch.inf)
        tamed = values.clamp(low - width, high + width)
        units = cls.of(tamed, jointly=jointly)
        scale = units.reach * units.spread
        if not jointly:
            # A column that never varied should still show a later change, in any units.
            varies = tamed.amax(0) > tamed.amin(0)
            scale = scale.where(varies, units.centre.abs().clamp(min=1e-6) / BOUND)
        return cls(units.centre, scale, scale.new_ones(()))

    def apply(self, values: Tensor) -> Tensor:
        scaled = fresh(values, *values.shape, dtype=torch.float32)
        for rows in strips(values):
            scaled[rows] = ((values[rows] - self.centre) / self.reach).float().div_(self.spread)
        return scaled


@dataclass(frozen=True)
class Schema:
    """How one argument, X or Y, is read. Columns that we derive have only the first few fields.

    Attributes:
        levels: Of each category, from the commonest down. A numeric column with missing values
            has a category of its own that marks them, and `fill` in their place.
        names: The caller's columns in their order, and `named` if the caller named them.
        row_shape, depth, dates, offsets, grades: As in `Table`.
        target: What Y is. It says nothing of an X.
    """

    numeric_names: tuple[str, ...]
    category_names: tuple[str, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ()
    image_shape: tuple[int, ...] | None = None
    names: tuple[str, ...] = ()
    named: bool = False
    row_shape: tuple[int, ...] = ()
    depth: Depth = "other"
    form: Form = field(default_factory=Form)
    dates: dict[str, str | None] = field(default_factory=dict)
    offsets: dict[str, int] = field(default_factory=dict)
    grades: dict[str, dict[str, float]] = field(default_factory=dict)
    units: Units | None = None
    fill: Tensor | None = None
    target: Target = field(default_factory=Target)

    @classmethod
    def of(cls, table: Table, target: Target | None = None) -> "Schema":
        """Learn the levels and units of the first rows."""
        numbers, categories, fill = table.numeric, dict(table.categories), None
        if not torch.isfinite(numbers.sum()):
            present = torch.isfinite(numbers)
            for j in (~present.all(0)).nonzero()[:, 0].tolist():
                categories[table.numeric_names[j] + IS_MISSING] = (~present[:, j]).cpu().numpy()
            fill = column_medians(numbers.where(present, torch.nan)).nan_to_num()
            numbers = numbers.where(present, fill)
        levels = {name: _commonest_first(cells, name) for name, cells in categories.items()}
        units = Units.of(numbers, jointly=table.image_shape is not None)
        return cls(
            tuple(table.numeric_names),
            tuple(levels),
            tuple(levels.values()),
            table.image_shape,
            tuple(table.names),
            table.named,
            table.row_shape,
            table.depth if table.image_shape else "other",
            table.form,
            table.dates,
            table.offsets,
            table.whole_grades(),
            units,
            units.centre if fill is None else fill,
            target.seen_in(numbers, list(levels.values())) if target else Target(),
        )

    def table(
        self, data: Any, argument: str, missing: str, numbering: Sequence[str] | None = None
    ) -> Table:
        """Later rows, which may be as few as one, with the first rows' columns and types.

        In Y, a row with no label gets a missing value. `numbering` is that of its own dataset.
        """
        (table,) = to_tables([data], [argument], self.form, later=True)
        if self.target.classes and len(table.names) > 1:
            (table,) = hard_labels([table], [])
        table = align(table, self, "the first rows")
        if missing == "raise":
            table.require_complete()
        table = self.target.without_markers(self.target.named(table, numbering))
        kinds = dict.fromkeys(self.names, "number") | dict.fromkeys(self.category_names, "category")
        (table,) = settle([table], argument, kinds, [])
        table = less_offsets(table, self.offsets)
        return table.at_depth(self.depth) if self.image_shape else table

    def encode(self, table: Table) -> tuple[Tensor, Tensor, Tensor]:
        """The standardised numbers, the same in the caller's units, and the categories' codes.

        A level that the first rows lacked has the code after the last.
        """
        assert self.units is not None and self.fill is not None
        numbers = table.numeric.to(self.fill)
        if not torch.isfinite(numbers.sum()):
            numbers = numbers.where(numbers.isfinite(), self.fill)
        return self.units.apply(numbers), numbers, torch.from_numpy(self._codes(table))

    def unfamiliar(self, table: Table) -> np.ndarray:
        """Marks the rows with a level, or a missing value, that the first rows never had."""
        counts = np.array([len(levels) for levels in self.levels], np.int64)
        new_levels = (self._codes(table) == counts)[:, counts > 0]
        unmarked = [name + IS_MISSING not in self.category_names for name in self.numeric_names]
        new_gaps = ~table.numeric.isfinite().cpu().numpy()[:, np.array(unmarked, bool)]
        return new_levels.any(1) | new_gaps.any(1)

    def _codes(self, table: Table) -> np.ndarray:
        codes = np.empty((len(table), len(self.levels)), np.int64)
        for j, (name, levels) in enumerate(zip(self.category_names, self.levels, strict=True)):
            cells = table.categories.get(name)
            if cells is None:
                cells = ~np.isfinite(table.column(name.removesuffix(IS_MISSING)))
            codes[:, j] = level_codes(cells, levels)
        return codes


def column_medians(values: Tensor) -> Tensor:
    """Each column's lower median, without NaN. Torch's own refuses to run deterministically."""
    middle = ((~values.isnan()).sum(0, True, dtype=torch.int32) - 1).clamp(min=0).long() // 2
    return sorted_columns(values).gather(1, middle.T)[:, 0]


def _commonest_first(cells: np.ndarray, name: str) -> tuple[Any, ...]:
    import pandas as pd

    codes, levels = pd.factorize(cells, use_na_sentinel=False)
    require(
        len(levels) <= limits.MAX_LEVELS,
        f"Column {name!r} has {len(levels):,} levels, and the limit is {limits.MAX_LEVELS:,}. "
        "Leave it out if it is an identifier, or merge its rare levels.",
    )
    by_count = np.argsort(-np.bincount(codes), kind="stable")
    return tuple(MISSING_LEVEL if pd.isna(level) else level for level in levels[by_count].tolist())


def level_codes(cells: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    import pandas as pd

    codes, found = pd.factorize(cells)
    place = {level_key(level): k for k, level in enumerate(levels)}
    keys = [*map(level_key, found.tolist()), MISSING_LEVEL]
    if strangers := set(keys[:-1]) - set(place):
        # One that differs from a known level only in case or spacing is that level.
        loosely = {loose_key(key): k for key, k in reversed(place.items())}
        place |= {key: loosely.get(loose_key(key), len(levels)) for key in strangers}
    return np.array([place.get(key, len(levels)) for key in keys])[codes]
