"""Sum: the scores and their covariance, which add up over chunks, batches and machines.

With a_i the residualised features, Z the group and g its propensity,

    S = sum_i a_i (Z_i - g_i),        V = sum_i a_i a_i' v_i.

S is the generalised covariance measure of Shah and Peters (2020). v blends Z's observed squared
residual with the expected one, g (1 - g). For blocks of dependent rows, V comes from their totals.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence, covariance_root
from torch_c2st.data.partitions import added
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.absorbing import WithLevels
from torch_c2st.functional.ridge import times, weighted_gram
from torch_c2st.inference.influence import MOST_BUNDLES, bundled
from torch_c2st.inference.residualise import Feature, Residualiser
from torch_c2st.progress import track
from torch_c2st.runtime import RUN_ROWS, Rng, RunningSum, chunks, narrow, widen

# Of a score's variance, the part on observed squares; the rest is on expected ones. Either alone
# misjudges a feature that rests on a few rows, and in opposite directions. A third would cancel
# the skew of a rare event's count exactly, and a little more guards its far tail.
OBSERVED_SHARE = 0.4
# Past this share of its variance, a row is fitted by itself alone.
_MOST_ABSORBED = 0.9
# The diagonal of H^2 over that of H. It is 1 with no penalty, and about this with ours.
_SQUARED_SHARE = 0.7
# With this many rows for each function, the basis takes next to nothing from a residual, and a
# sketch of this width gives the leverages.
_MANY_ROWS_A_FUNCTION = 48


@dataclass(frozen=True)
class ScoreSums:
    total: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, features: Tensor, error: Tensor, variance: Tensor) -> "ScoreSums":
        """Of one run of independent rows."""
        return cls(widen(error @ features), weighted_gram(features, variance))

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(self.total + other.total, self.covariance + other.covariance)


@dataclass(frozen=True)
class Terms:
    """Scores, and a (blocks, scores) `root` of their covariance.

    `own` is the part of the scores' sum of squares that rows give with themselves, or with the
    rows that they depend on.
    """

    total: Tensor
    root: Tensor
    own: Tensor


@dataclass(frozen=True)
class Scorer:
    """Sums features against the group.

    `error` is Z - g times any sampling weight, and `residual` what the residualiser leaves of it.
    `variance` is v, and `size` is the residual with its absorbed variance put back, for the totals
    of blocks.
    """

    residualiser: Residualiser
    dependence: Dependence
    error: Tensor
    residual: Tensor
    variance: Tensor
    size: Tensor

    @classmethod
    def of(cls, residualiser: Residualiser, error: Tensor, dependence: Dependence) -> "Scorer":
        design, weight = residualiser.design, residualiser.weight
        if dependence.weights is not None:
            error = error * residualiser.own_weight_correction(dependence.weights)
        step = residualiser.solve(lambda rows: error[rows, None])
        residual = error - weight * torch.cat([times(basis, step) for _, basis in design])[:, 0]
        absorbed = _absorbed(residualiser, dependence)
        observed = residual.square() / (1 - absorbed)
        variance = torch.lerp(weight * (observed.sum() / weight.sum()), observed, OBSERVED_SHARE)
        # A row that the basis fits by itself has no residual left, so its held-out error speaks.
        alone = absorbed >= _MOST_ABSORBED
        variance = torch.maximum(variance, alone * error.square())
        size = torch.where(alone, error, residual / (1 - absorbed).sqrt())
        if dependence.weights is not None:
            # A few heavy rows give most of the variance, so theirs is the jackknife's (HC3).
            heavy = (1 - 1 / dependence.weights.clamp(min=1)) * ~alone
            size = size / (1 - absorbed) ** (heavy / 2)
        return cls(residualiser, dependence, error, residual, variance, size)

    def sums(self, features: Feature, *, residual: bool = False) -> ScoreSums:
        """`residual` promises that the features already have a mean near 0 given X."""
        residualiser, count = self.residualiser, len(self.error)
        if self.dependence.ways:
            total, _, totals = self._by_block(features, self.dependence, self.size)
            root = covariance_root(totals)
            return ScoreSums(total, widen(root.T @ root))
        plain = residual and not (residualiser.ties or residualiser.local)
        if plain and count > _MANY_ROWS_A_FUNCTION * len(residualiser.penalty):
            # The same S, with the projection moved onto Z. V can only be larger.
            runs = ((rows, features(rows)) for rows in track(chunks(count, RUN_ROWS), "scoring"))
            parts = (ScoreSums.of(f, self.residual[rows], self.variance[rows]) for rows, f in runs)
        else:
            rest = residualiser.remainders(features)
            parts = (ScoreSums.of(a, self.error[rows], self.variance[rows]) for rows, a in rest)
        return added(parts)

    def terms(self, features: Feature) -> Terms:
        """The same scores, with a root of their covariance in place of the matrix itself.

        A panel's root holds its periods and its units, which overstates the covariance.
        """
        if not self.dependence.ways:
            bundles = torch.arange(len(self.error), device=self.error.device) % MOST_BUNDLES
            total, own, (root,) = self._by_block(
                features, Dependence(bundles), self.variance.sqrt()
            )
            return Terms(narrow(total, root), root, narrow(own, root))
        total, _, totals = self._by_block(features, self.dependence, self.size)
        # Rows that share both a period and a unit are counted twice, and taken off once.
        shared = sum(sign * t.square().sum() for sign, t in zip((1, 1, -1), totals, strict=False))
        return Terms(
            narrow(total, totals[0]), bundled(torch.cat(totals[:2])), torch.as_tensor(shared)
        )

    def _by_block(
        self, features: Feature, dependence: Dependence, size: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """S, the rows' own part of |S|^2, and the blocks' totals."""
        total, own, totals = RunningSum(size), RunningSum(size), list[Tensor]()
        for rows, residuals in self.residualiser.remainders(features):
            total.add(self.error[rows] @ residuals)
            own.add(residuals.square().sum(1) @ self.size[rows].square())
            totals = dependence.add(totals, rows, residuals * size[rows, None])
        return widen(total.total), widen(own.total), totals


def _absorbed(residualiser: Residualiser, dependence: Dependence) -> Tensor:
    """The share of each row's variance, or of its block's, that the regression takes up."""
    design, weight, factored = residualiser.design, residualiser.weight, residualiser.factored
    whitener = narrow(factored.inverse_root, weight)
    if dependence.ways:
        codes = dependence.ways[0]
        first, totals = Dependence(codes), list[Tensor]()
        for rows, basis in design:
            totals = first.add(totals, rows, factored.centred(basis) * weight[rows, None])
        squares = factored.whitened_squares(totals[0]) + _of_levels(residualiser, codes)
        leverage = (squares / sum_by(weight, codes).clamp(min=1e-12))[codes]
    elif len(weight) / _MANY_ROWS_A_FUNCTION > len(whitener) > _MANY_ROWS_A_FUNCTION:
        sketch = whitener.T @ Rng(0, weight.device).normal(len(whitener), _MANY_ROWS_A_FUNCTION)
        leverage = weight * torch.cat(
            [
                times(factored.centred(b), sketch).square_().mean(1) + factored.of_levels(b)
                for _, b in design
            ]
        )
    else:
        leverage = weight * torch.cat([factored.squares(basis) for _, basis in design])
    # A smoother H absorbs 2H - H^2 of the variance.
    return (leverage * (2 - leverage.clamp(min=_SQUARED_SHARE))).clamp(0, _MOST_ABSORBED)


def _of_levels(residualiser: Residualiser, blocks: Tensor) -> Tensor | float:
    """An absorbed factor's own part of t' G^-1 t, for each block's weighted total t."""
    layout, weight = residualiser.factored.layout, residualiser.weight
    if layout is None:
        return 0.0
    levels = torch.cat([b.codes for _, b in residualiser.design if isinstance(b, WithLevels)])
    cells, places = (blocks * layout.count + levels).unique(return_inverse=True)
    variances = narrow(residualiser.factored.variances, weight)[cells % layout.count]
    return sum_by(sum_by(weight, places).square() * variances, cells // layout.count)
