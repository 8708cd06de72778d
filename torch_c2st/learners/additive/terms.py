"""The basis: blocks of functions of X, each a module that applies to any rows.

    f(x) = b0 + sum_j b_j x_j + sum_j s_j(x_j) + sum_jk s_jk(x_j, x_k) + steps + kernel features

This is a generalised additive model with interactions (Wood, 2017). Curves are cosine series, and
kernel features are random Fourier features (Rahimi and Recht, 2007) or Nystrom's.
A `Regression` on the terms is a generalised linear model (Nelder and Wedderburn, 1972).

A term gives (functions, rows). With rows last, blocks join without reordering, and a CPU
multiplies them twice as fast.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.formats import Stored
from torch_c2st.functional.absorbing import Layout, Matrix, WithLevels
from torch_c2st.functional.kernels import nystrom_map
from torch_c2st.functional.products import product
from torch_c2st.functional.ridge import times
from torch_c2st.functional.transforms import log_radius, wave
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.base import MAX_LOGIT
from torch_c2st.learners.distance import Metric
from torch_c2st.learners.scalers import Ranker, Scaling
from torch_c2st.runtime import RUN_ROWS, Rng, chunks, fresh

# So many columns may be singled out: for a penalty or a length scale of their own, or for pairs.
MOST_SINGLED_OUT = 24
# A curve's cosines from this one on are the fast ones, which have a penalty of their own.
# Under one penalty, a smooth curve pays for wiggles that it lacks, and the test loses power.
_SLOW_COSINES = 5
# Fourier features mix at most so many columns, at a broad and a fine frequency, in 1 / sd.
# One frequency alone leaves bias where Y is nearly a function of X.
_MOST_MIXED, _BROAD, _FINE = 48, 0.8, 1.8
# A square is flat beyond so many standard deviations, so that no outlier decides its coefficient.
_SQUARED_SD = 4
# With more levels than this, it is cheaper to absorb a factor than to write its indicators out.
_ABSORBED = 64

# Conditions (column, low, high) on ranks, all of which hold inside the box.
Box = list[tuple[int, float, float]]


class Term(Stored):
    """Terms with equal keys are the same functions. Those in one of `groups` share a penalty."""

    key: str
    groups: list[int]

    @property
    def width(self) -> int:
        return len(self.groups)

    def at(self, columns: Columns) -> Tensor:
        """`forward`, worked out once for a run of rows however many models hold the term."""
        if (values := columns.built.get(self.key)) is None:
            values = self.forward(columns)
            if len(columns) <= RUN_ROWS or self.width == 1:
                columns.built[self.key] = values
        return values


class Intercept(Term):
    @classmethod
    def of(cls) -> "Intercept":
        return cls("intercept", [0])

    def forward(self, columns: Columns) -> Tensor:
        return columns.linear.new_ones((1, len(columns)))


class Lines(Term):
    @classmethod
    def of(cls, columns: Columns, singled_out: list[int] | None = None) -> "Lines":
        """Columns that are singled out get a penalty each; the rest share one for each octave."""
        groups = [max(j, 15).bit_length() - 4 for j in range(columns.width)]
        for place, j in enumerate(singled_out or ()):
            groups[j] = 16 + place
        return cls("lines", groups)

    def forward(self, columns: Columns) -> Tensor:
        return columns.linear.T


class WeightedLines(Term):
    """Lines under one penalty, whose prior sds are in proportion to `weights`."""

    weights: Tensor

    def forward(self, columns: Columns) -> Tensor:
        return columns.linear.T * self.weights[:, None]


class Squares(Term):
    """(x^2 - 1) / 2 for each column. With lines, they span the log-odds of two normal groups."""

    chosen: list[int]

    @classmethod
    def of(cls, chosen: list[int]) -> "Squares":
        return cls(f"squares of {chosen}", list(range(len(chosen))), chosen)

    def forward(self, columns: Columns) -> Tensor:
        return (columns.linear.T[self.chosen].clamp(-_SQUARED_SD, _SQUARED_SD).square() - 1) / 2


class Radius(Term):
    """A row's log distance from the middle of many columns, standardised, and its square.

    No line and no single column's curve tells apart two groups that differ only in that distance.
    Without this term, such a shift goes unseen in the overlap, and the test loses power.
    """

    scaling: Scaling

    @classmethod
    def of(cls, columns: Columns) -> "Radius":
        return cls(
            f"radius of {len(columns)} rows", [0, 1], Scaling.fit(log_radius(columns.linear))
        )

    def forward(self, columns: Columns) -> Tensor:
        radius = self.scaling(log_radius(columns.linear)).clamp(-_SQUARED_SD, _SQUARED_SD).T
        return torch.cat([radius, (radius.square() - 1) / 2])


class Levels(Term):
    """An indicator for each level of a factor."""

    factor: int

    @classmethod
    def all_of(cls, columns: Columns) -> list[Term]:
        return [cls(f"levels {j}", [0] * count, j) for j, (_, count) in enumerate(columns.factors)]

    def codes(self, columns: Columns) -> Tensor:
        return columns.factors[self.factor][0]

    def forward(self, columns: Columns) -> Tensor:
        return one_hot(*columns.factors[self.factor]).T.to(columns.linear)


class Codes(Term):
    """An indicator for each value of a column whose numbers are really labels."""

    column: int
    ranks: Tensor

    def forward(self, columns: Columns) -> Tensor:
        return ((self.ranks[:, None] - columns.rank[:, self.column]).abs() < 1e-6).to(
            columns.linear
        )


class Position(Term):
    """A column's coordinate in [0, 1]."""

    column: int

    def forward(self, columns: Columns) -> Tensor:
        return columns.position(self.column)[None]


class Summary(Term):
    """The rank of one of the fitted values that the columns carry."""

    place: int

    def forward(self, columns: Columns) -> Tensor:
        assert columns.summaries is not None
        return columns.summaries[None, :, self.place]


class Index(Term):
    """The rank of an earlier fit. A curve of it bends that fit, as a learned link would."""

    regression: "Regression"
    ranker: Ranker

    def forward(self, columns: Columns) -> Tensor:
        return self.ranker(self.regression(columns)).T


def _cosines(position: Tensor, count: int) -> Tensor:
    order = torch.arange(1, count + 1, device=position.device)[:, None]
    return wave("cos", position * (math.pi * order)).mul_(math.sqrt(2) / order)


class Curve(Term):
    """sqrt(2) cos(pi k t) / k for k = 1, 2, ..., along a coordinate t in [0, 1]."""

    along: Term

    @classmethod
    def of(cls, along: Term, count: int) -> "Curve":
        groups = [int(k >= _SLOW_COSINES) for k in range(count)]
        return cls(f"{count} cosines of {along.key}", groups, along)

    def forward(self, columns: Columns) -> Tensor:
        return _cosines(self.along.at(columns), self.width)


class Surface(Term):
    """Two columns' plain product, and the products of their cosines less the `offsets`."""

    pair: list[int]
    offsets: Tensor

    @classmethod
    def of(cls, columns: Columns, pair: list[int], side: int) -> "Surface":
        # Centred, so that a surface does not repeat its margins.
        offsets = [_cosines(columns.position(j)[:RUN_ROWS], side).mean(1, True) for j in pair]
        return cls(f"surface {pair} {side}", [0] + [1] * side**2, pair, torch.stack(offsets))

    def forward(self, columns: Columns) -> Tensor:
        a, b = (
            _cosines(columns.position(j), len(offset)).sub_(offset)
            for j, offset in zip(self.pair, self.offsets, strict=True)
        )
        product = columns.linear[:, self.pair[0]] * columns.linear[:, self.pair[1]]
        return torch.cat([product[None], (a[:, None] * b).flatten(0, 1)])


class FourierFeatures(Term):
    """Of a Gaussian kernel at two bandwidths, on the `used` columns."""

    used: Tensor
    frequencies: Tensor

    @classmethod
    def of(cls, share: Tensor, rows: float, rng: Rng) -> "FourierFeatures":
        """Columns are weighted by `share`. There is a feature for every 20 rows, from 16 to 160."""
        used = share.topk(min(len(share), _MOST_MIXED)).indices.sort().values
        quarter = int(min(160, max(16, rows / 20))) // 4
        frequencies = rng.normal(2 * quarter, len(used)) * (share[used] / share[used].sum()).sqrt()
        frequencies[:quarter] *= _BROAD
        frequencies[quarter:] *= _FINE
        return cls(f"fourier {rng.seed()}", ([0] * quarter + [1] * quarter) * 2, used, frequencies)

    def forward(self, columns: Columns) -> Tensor:
        angles = product(self.frequencies, columns.linear.T.index_select(0, self.used))
        return torch.cat([wave("cos", angles), wave("sin", angles)]).div_(len(angles) ** 0.5)


class KernelFeatures(Term):
    """Nystrom's features of a learned `Metric`, around some `anchors` among the rows."""

    points: "Points"
    scales: Tensor
    amplitudes: Tensor
    anchors: Tensor
    whitener: Tensor

    @classmethod
    def of(cls, points: "Points", metric: Metric, anchors: Tensor) -> "KernelFeatures":
        whitener = nystrom_map(metric.kernel(anchors, anchors), anchors)
        parts = metric.scales, metric.amplitudes, anchors.clone(), whitener
        return cls("kernel", [0] * whitener.shape[1], points, *parts)

    def forward(self, columns: Columns) -> Tensor:
        metric = Metric(self.scales, self.amplitudes, self.amplitudes[0] * 0)
        return self.whitener.T @ metric.kernel(self.points(columns), self.anchors).T


class Points(Stored):
    """Rows as points for a `Metric`. Each group of coordinates has a total variance near 1.

    The `own` columns are a group each, the `rest` are one, and so is each factor, whose levels are
    random vectors about equally far apart.
    """

    own: Tensor
    spread: Tensor
    rest: Tensor
    levels: Tensor

    @classmethod
    def of(cls, columns: Columns, own: Tensor, rng: Rng) -> "Points":
        spread = columns[:RUN_ROWS].position(own).std(0).clamp(min=0.01)
        rest = torch.ones_like(columns.share).index_fill_(0, own, 0).nonzero()[:, 0]
        levels = rng.normal(sum(count for _, count in columns.factors), 16) / 4
        return cls(own, spread, rest, levels)

    def forward(self, columns: Columns) -> Tensor:
        share = columns.share[self.rest]
        vectors = self.levels.split([count for _, count in columns.factors])
        width = columns.width + len(columns.factors) * self.levels.shape[1]
        points = fresh(columns.linear, len(columns), width)
        for rows in chunks(len(columns), RUN_ROWS):
            run = columns[rows]
            rest = run.linear.T.index_select(0, self.rest).T.mul_((share / share.sum()).sqrt())
            levels = [each[codes] for each, (codes, _) in zip(vectors, run.factors, strict=False)]
            parts = run.position(self.own) / self.spread, rest, *levels
            # `cat` would transpose them far more slowly.
            points[rows] = torch.cat([part.contiguous() for part in parts], 1)
        return points

    def groups(self, columns: Columns) -> Tensor:
        sizes = [1] * len(self.own)
        if len(self.rest):
            sizes.append(len(self.rest))
        sizes += [self.levels.shape[1]] * len(columns.factors)
        return self.own.new_tensor([k for k, size in enumerate(sizes) for _ in range(size)])


class Boxes(Term):
    """An indicator for each box. `conditions` is (3, boxes, depth): a column, a low and a high end.

    The column after the `chosen` ones is the `index`.
    """

    chosen: list[int]
    index: Index | None
    conditions: Tensor

    @classmethod
    def of(cls, chosen: list[int], index: Index | None, found: list[Box], rng: Rng) -> "Boxes":
        depth = max(map(len, found))
        padded = [box + [(0, 0.0, 2.0)] * (depth - len(box)) for box in found]
        conditions = torch.tensor(padded, device=rng.device).permute(2, 0, 1).contiguous()
        return cls(f"boxes {rng.seed()}", list(range(len(found))), chosen, index, conditions)

    def forward(self, columns: Columns) -> Tensor:
        column, low, high = self.conditions
        values = ranks_with_index(columns, self.chosen, self.index).T[column.long()]
        return values.clone().ge_(low[..., None]).mul_(values.lt_(high[..., None])).amin(1)


def ranks_with_index(columns: Columns, chosen: list[int], index: Index | None) -> Tensor:
    rank = columns.rank.T[chosen]
    return (rank if index is None else torch.cat([rank, index.at(columns)])).T


class Cliff(Term):
    """A sigmoid of a linear score, with the derivatives that let a fit tilt or move it."""

    chosen: list[int]
    plane: Tensor

    def forward(self, columns: Columns) -> Tensor:
        values = columns.linear.T[self.chosen]
        level = (self.plane[None, :-1] @ values + self.plane[-1]).sigmoid()
        edge = 4 * level * (1 - level)
        return torch.cat([level, edge, edge * values])


def curve_size(rows: float) -> int:
    """How many cosines so many rows can support: 1.1 rows^0.3, from 5 to 24.

    That is faster growth than suits prediction, since the penalty can take back what is not needed.
    """
    return int(min(24, max(5, 1.1 * rows**0.3)))


class Basis(Stored):
    """The terms side by side. `active` has, for each, the places of the functions in use."""

    terms: list[Term]
    active: list[list[int]]

    @classmethod
    def of(cls, terms: Sequence[Term], marks: Tensor | None = None) -> "Basis":
        """`marks` says which of all the terms' functions to use."""
        if marks is None:
            return cls(list(terms), [list(range(term.width)) for term in terms])
        parts = marks.cpu().split([term.width for term in terms])
        used = [(t, p.nonzero()[:, 0].tolist()) for t, p in zip(terms, parts, strict=True)]
        return cls([t for t, places in used if places], [places for _, places in used if places])

    @property
    def width(self) -> int:
        return sum(map(len, self.active))

    def without_largest_factor(self) -> tuple["Basis", Levels, Layout] | None:
        """The other terms, and the factor with its place among them, if it has many levels."""
        widths = {
            k: term.width
            for k, (term, places) in enumerate(zip(self.terms, self.active, strict=True))
            if isinstance(term, Levels) and len(places) == term.width > _ABSORBED
        }
        if not widths:
            return None
        k, terms, active = max(widths, key=widths.__getitem__), list(self.terms), list(self.active)
        factor = cast(Levels, terms.pop(k))
        del active[k]
        return Basis(terms, active), factor, Layout(sum(map(len, active[:k])), factor.width)

    def absorbing(self, columns: Columns) -> Matrix:
        """`forward`, with a large factor as codes."""
        if (found := self.without_largest_factor()) is None:
            return self(columns)
        others, factor, layout = found
        return WithLevels(others(columns), factor.codes(columns), layout)

    def forward(self, columns: Columns, room: Tensor | None = None) -> Tensor:
        """The (rows, functions) design matrix. A loop passes `room`, as fresh memory is slow."""
        size = self.width * len(columns)
        room = fresh(columns.linear, size) if room is None else room[:size]
        design = room.view(self.width, -1)
        places = design.split(list(map(len, self.active)))
        for rows in chunks(len(columns), RUN_ROWS):
            run = columns[rows]
            for place, term, active in zip(places, self.terms, self.active, strict=True):
                leading = active[-1] == len(active) - 1
                place[:, rows] = term.at(run)[slice(len(active)) if leading else active]
        return design.T


class Regression(Stored):
    """`beta` is (functions, outputs). `link` is "gaussian", "logistic" or "softmax"."""

    basis: Basis
    beta: Tensor
    link: str

    def forward(self, columns: Columns) -> Tensor:
        """The (rows, outputs) linear predictor."""
        predictor = self.beta.new_empty((len(columns), self.beta.shape[1]))
        for rows in chunks(len(columns), RUN_ROWS):
            predictor[rows] = times(self.basis.absorbing(columns[rows]), self.beta)
        return bounded(predictor, self.link)


def bounded(predictor: Tensor, link: str) -> Tensor:
    return predictor.clamp(-MAX_LOGIT, MAX_LOGIT) if link == "logistic" else predictor
