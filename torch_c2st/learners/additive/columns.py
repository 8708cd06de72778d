"""X as the terms read it: bounded values, ranks, and the codes of large categories.

`Coordinates` is fitted once, and turns any rows into `Columns`.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.data.features import Features, Rows
from torch_c2st.data.splits import sum_by
from torch_c2st.data.tables.column_kinds import IDENTIFIER_SHARE
from torch_c2st.formats import Stored
from torch_c2st.functional.absorbing import rows_of
from torch_c2st.functional.transforms import (
    component_rows,
    mean_and_spread,
    principal_components,
    unit_scale,
)
from torch_c2st.learners.scalers import Ranker, Rotation, Scaling
from torch_c2st.runtime import RUN_ROWS, Rng, chunks, cumulative, fresh, marked_places, strips

# Past this many columns X is wide: it may be rotated, and its ranks need fewer knots.
NARROW = 128
# A category with more levels is a factor, whose levels share one penalty. So few distinct numbers
# in Y may be class labels.
FEW_LEVELS = 12
# These bound the width of the normal equations.
_MOST_LEVELS, _MOST_LINEAR = 2048, 1024
# What the components leave out is not adjusted for, so they keep nearly all of X's variance.
# A few large directions could hold that much alone, so there is a least count too.
_KEPT_VARIANCE, _FEWEST_COMPONENTS = 0.95, 48
# Values are pulled in to one span beyond the bulk, which leaves out this share at each end. What
# is still wild after that is cut off, in standard deviations.
_TAIL, _MOST_SD = 0.02, 8
# A table's skews have an interquartile range of over 1, and those of embeddings and hidden units
# under 0.5. Wider rows whose skews vary are pixels or counts of words.
_UNLIKE, _WIDEST_TABLE = 0.75, 512
# Enough rows to place every knot, however many there are.
_RANKED_ROWS = 2**17


class Inputs(Stored):
    """A model's outputs, the numbers or their components, and indicators, side by side.

    `indicated` has each category's place, and how many of its commonest levels get a column.
    """

    outputs: Rotation | None
    numbers: Rotation
    indicated: list[list[int]]

    def forward(self, x: Features) -> Tensor:
        numeric = self.numbers(x.numeric.clamp(-10, 10)) if len(self.numbers.mean) else x.numeric
        parts = [numeric, *(x.indicators(j, count + 1)[:, :count] for j, count in self.indicated)]
        if self.outputs is not None:
            # First, where they have penalties of their own.
            parts.insert(0, self.outputs(x.model_outputs))
        values = torch.cat(parts, 1) if len(parts) > 1 else numeric
        return values if values.shape[1] else numeric.new_zeros((len(x), 1))


class Coordinates(Stored):
    """`varying` picks among the inputs. `bounds` and `ends` are (2, d): before and after scaling.

    `factors` has each large category's place and its modelled levels. `share` is each column's part
    of the distance between rows, and `names` the column of X behind it, if there is one.
    """

    inputs: Inputs
    varying: Tensor
    ranker: Ranker
    bounds: Tensor
    scaling: Scaling
    ends: Tensor
    factors: list[list[int]]
    share: Tensor
    names: list[str | None]
    lost_variance: float

    @classmethod
    def fit(cls, x: Features, rng: Rng) -> "Coordinates":
        rotation, share, lost = _reduction(x.numeric, x.image_shape is not None, rng)
        names: list[str | None] = [None] * len(share) if len(rotation.mean) else [*x.numeric_names]
        indicated, factors = _categories(x)
        names += [x.category_names[j] for j, count in indicated for _ in range(count)]
        # A change of level flips two indicators, so each counts half.
        share = torch.cat([share, share.new_full((max(1, len(names)) - len(share),), 0.5)])
        outputs = None if x.model_outputs is None else Rotation.fit(x.model_outputs, NARROW, rng)
        inputs = Inputs(outputs, rotation, indicated)
        values = inputs(x if len(x) <= _RANKED_ROWS else x[:_RANKED_ROWS])
        # A model's outputs come first, with no name and an average share.
        share = torch.cat([share.mean().expand(values.shape[1] - len(share)), share])
        names = [None] * (values.shape[1] - len(names)) + names
        places = marked_places(values.amax(0) > values.amin(0)) or [0]
        varying = torch.tensor(places, device=values.device)
        if len(places) < values.shape[1]:
            values, share = values[:, varying], share[varying]
        ranker = Ranker.fit(values) if len(varying) <= NARROW else Ranker.fit(values, NARROW)
        tail = math.ceil(_TAIL * (ranker.knots.shape[1] - 1))
        low, high = ranker.knots[:, tail], ranker.knots[:, -1 - tail]
        reach = torch.where(high > low, high - low, torch.inf)
        bounds = torch.stack([low - reach, high + reach])
        moments = [mean_and_spread(values[:, s].clamp(*bounds[:, s])) for s in strips(values, 1)]
        scaling = Scaling(*map(torch.cat, zip(*moments, strict=True)))
        ends = scaling(ranker.knots[:, [0, -1]].T.clamp(*bounds)).clamp(-_MOST_SD, _MOST_SD)
        names, share = [names[j] for j in places], share / share.sum()
        return cls(inputs, varying, ranker, bounds, scaling, ends, factors, share, names, lost)

    def knows(self, x: Features) -> Tensor:
        """Marks the rows with no new level, which later rows code past the known ones."""
        marks = x.codes.new_ones(len(x), dtype=torch.bool)
        for j, _ in self.inputs.indicated:
            marks &= x.codes[:, j] < len(x.levels[j])
        return marks

    def forward(self, x: Features) -> "Columns":
        linear, rank = (fresh(x.numeric, len(self.varying), len(x)).T for _ in range(2))
        for rows in chunks(len(x), RUN_ROWS):
            values = self.inputs(x[rows]).T.contiguous().index_select(0, self.varying).T
            rank[rows] = self.ranker(values)
            linear[rows] = self.scaling(values.clamp(*self.bounds)).clamp_(-_MOST_SD, _MOST_SD)
        # Levels seen once, and any past the cap, share a last code that adjusts for nothing.
        factors = [(x.codes[:, j].clamp(max=count), count + 1) for j, count in self.factors]
        return Columns(self, linear, rank, factors)


@dataclass(frozen=True)
class Columns:
    """Some rows. `linear` and `rank` are (n, d), and each factor has its codes and their number.

    `summaries` are the ranks of fitted values, once there are any. `span` bounds how many rows of
    a cluster count as one, and `weighting_effect` is Kish's design effect of the rows' weights.
    `built` caches the terms' values at these rows, by their keys.
    """

    coordinates: Coordinates
    linear: Tensor
    rank: Tensor
    factors: list[tuple[Tensor, int]]
    summaries: Tensor | None = None
    span: float = math.inf
    weighting_effect: float = 1.0
    built: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Features, rng: Rng) -> "Columns":
        return Coordinates.fit(x, rng)(x)

    def __len__(self) -> int:
        return len(self.linear)

    def __getitem__(self, rows: Rows) -> "Columns":
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return replace(
            self,
            linear=rows_of(self.linear, rows),
            rank=rows_of(self.rank, rows),
            factors=[(codes[rows], count) for codes, count in self.factors],
            summaries=None if self.summaries is None else self.summaries[rows],
            built={key: part[:, rows] for key, part in self.built.items() if len(part) == 1},
        )

    @property
    def width(self) -> int:
        return self.linear.shape[1]

    @property
    def share(self) -> Tensor:
        return self.coordinates.share

    @cached_property
    def points(self) -> Tensor:
        """X with each column scaled to its share of the distance between rows."""
        return torch.mul(
            self.linear, self.share.sqrt(), out=fresh(self.linear, self.width, len(self)).T
        )

    @cached_property
    def is_table(self) -> bool:
        return _is_table(self.linear)

    @property
    def names(self) -> list[str | None]:
        return self.coordinates.names

    @property
    def comparable(self) -> Tensor:
        """Marks the rows whose levels are all modelled."""
        marks = self.linear.new_ones(len(self), dtype=torch.bool)
        for codes, count in self.factors:
            marks &= codes < count - 1
        return marks

    def position(self, column: int | Tensor) -> Tensor:
        """A coordinate in [0, 1], half rank and half value, that resolves both bulk and tails."""
        low, high = self.coordinates.ends[:, column]
        value = (self.linear[:, column] - low).div_((high - low).clamp(min=1e-6)).clamp_(0, 1)
        return value.lerp_(self.rank[:, column], 0.5)


def design_effect(columns: Columns, clusters: Tensor | None) -> float:
    """How many rows count as one, judged by how alike the rows of a cluster are in X."""
    if clusters is None:
        return columns.weighting_effect
    totals = sum_by(columns.linear, clusters).square().sum(0)
    shared = min(columns.span, max(1.0, float(totals @ columns.share) / len(clusters)))
    return shared * columns.weighting_effect


def _categories(x: Features) -> tuple[list[list[int]], list[list[int]]]:
    indicated, factors = [], []
    for j, levels in enumerate(x.levels):
        if len(levels) <= FEW_LEVELS:
            indicated.append([j, 1 if len(levels) == 2 else len(levels)])
            continue
        repeated = int((x.codes[:, j].bincount() > 1).sum())
        if (x.codes[:, j] < repeated).float().mean() >= IDENTIFIER_SHARE:
            # The commonest levels get columns too, through which they can interact.
            indicated.append([j, 4])
            factors.append([j, min(repeated, _MOST_LEVELS)])
    return indicated, factors


def _is_table(values: Tensor) -> bool:
    """Whether the columns differ in shape, as counts, amounts and flags do."""
    if values.shape[1] > _WIDEST_TABLE:
        return False
    head = values[:RUN_ROWS]
    # On this scale, sparse columns that are all very skewed are alike.
    skews = unit_scale(head).pow_(3).mean(0).asinh()
    skews = skews.where(head.amax(0) > head.amin(0), torch.nan).cpu()
    skews = skews[~skews.isnan()].sort().values
    return len(skews) > 0 and bool(skews[3 * len(skews) // 4] - skews[len(skews) // 4] > _UNLIKE)


def _reduction(numeric: Tensor, is_image: bool, rng: Rng) -> tuple[Rotation, Tensor, float]:
    """Principal components of wide, redundant columns; their shares; and the variance left out."""
    width = numeric.shape[1]
    unchanged = Rotation.none(numeric), numeric.new_ones(width), 0.0
    if width <= NARROW or (not is_image and _is_table(numeric)):
        return unchanged
    numeric = numeric[:_RANKED_ROWS]
    most = NARROW + 64 if is_image else _MOST_LINEAR
    # With little redundancy, rotating would only smear the few columns that matter.
    optional = not is_image and width <= 2 * _MOST_LINEAR
    spread = (min(numeric.shape) // 3, _KEPT_VARIANCE) if optional else None
    head = numeric[: component_rows(numeric)].clamp(-10, 10)
    directions, shares = principal_components(head, most, rng, spread)
    if len(shares) == 0:
        return unchanged
    needed = int((cumulative(shares, 0) < _KEPT_VARIANCE).sum()) + 1
    count = min(max(needed, _FEWEST_COMPONENTS), len(shares))
    rotation = Rotation(numeric.clamp(-10, 10).mean(0), directions[:, :count].contiguous())
    return rotation, shares[:count] * count, max(0.0, 1 - float(shares[:count].sum()))
