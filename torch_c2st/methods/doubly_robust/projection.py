"""Remove from any feature what X can explain, and sum what is left against the group."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.covariance import shared_covariance
from torch_c2st.functional.serial import OBSERVED_SHARE
from torch_c2st.functional.transforms import ranks
from torch_c2st.functional.wide_scores import Terms
from torch_c2st.learners.additive import terms
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.terms import Term, curve_size, design
from torch_c2st.learners.ridge import (
    GramSum,
    cross_product,
    invert_root,
    stable_root,
    whitened_squares,
)
from torch_c2st.methods.doubly_robust.local import LocalProjection
from torch_c2st.methods.doubly_robust.ties import Ties
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, RunningSum, chunks, narrow, widen

# The models' penalties suit prediction. A test needs less bias, and can afford more variance.
_UNDERSMOOTHING = 3.0
# The prior variance of terms that no model asked for, so that a weak effect is still removed.
_BACKGROUND = 0.03
# Lines, and curves and levels, are likelier to matter than waves, and get so many times as much.
_OF_LINES, _OF_CURVES = 10, 3
_MOST_ABSORBED = 0.9
# The basis is kept if it fits half a GiB, and is otherwise rebuilt in runs that fit a CPU's cache.
_CACHED_VALUES, _RUN_ROWS = 2**27, 4096
# See `Projection._scores_of_many`.
_MANY_ROWS_A_TERM = 60
# With this many rows for each term, leverages are small, and a random sketch of them will do.
_SKETCH_FROM, _SKETCH_WIDTH = 30, 48
# Rows or clusters past this many are summed in bundles, which have the same covariance.
_MOST_BUNDLES = 2048

Block = Callable[[Rows], Tensor]


def rich_basis(
    columns: Columns, fits: list[SplineFit], indices: Tensor, weight: Tensor, rng: Rng
) -> tuple[list[Term], Tensor]:
    """Every term that a nuisance model used, penalised less, and a background for the rest."""
    chosen: dict[object, tuple[Term, Tensor]] = {}

    def offer(term: Term, penalty: Tensor | float) -> None:
        penalty = widen(weight.new_ones(term.width)) * penalty
        earlier = chosen.get((term.key, term.width), (term, penalty))[1]
        chosen[term.key, term.width] = term, torch.minimum(earlier, penalty)

    for fit in fits:
        for term, penalty in zip(fit.terms, fit.penalties, strict=True):
            offer(term, penalty * widen(weight.mean()) / _UNDERSMOOTHING)
    information = 4 * float(weight.sum())
    offer(terms.linear(columns), columns.width / (_OF_LINES * _BACKGROUND))
    for j, factor in enumerate(columns.factors):
        offer(terms.levels(("factor", j), *factor), 1 / (_OF_CURVES * _BACKGROUND))
    count = terms.wave_count(information)
    offer(terms.waves("background", columns, columns.share, count, rng), 1 / _BACKGROUND)
    for j, index in enumerate(ranks(indices).T):
        curve = terms.curve(("fitted", j), index, curve_size(information))
        offer(curve, 1 / (_OF_CURVES * _BACKGROUND))
    return [term for term, _ in chosen.values()], torch.cat([p for _, p in chosen.values()])


class Projection:
    """A ridge regression on a basis of X, weighted by g(1 - g), that any feature can go through.

    Once `ties` or `local` is set, what the regression leaves goes through those projections too.
    """

    ties: Ties | None = None
    local: LocalProjection | None = None

    def __init__(
        self,
        basis: list[Term],
        penalty: Tensor,
        z: Tensor,
        logit: Tensor,
        groupings: list[Tensor],
        design_effect: float,
        included: Tensor | bool = True,
    ) -> None:
        self.groupings, self.clusters = groupings, next(iter(groupings), None)
        chance = logit.sigmoid()
        self.weight = (chance * (1 - chance)).mul(included).clamp(min=1e-4)
        self._runs = chunks(len(z), _RUN_ROWS)
        # Columns that every model switched off are left out.
        active = penalty.isfinite()
        self._build, width = (
            design(basis, active.split([term.width for term in basis])),
            int(active.sum()),
        )
        self._cache: Tensor | None = None
        if len(z) * width <= _CACHED_VALUES:
            cache = z.new_empty((len(z), width))
            for rows, values in self._blocks():
                cache[rows] = values
            self._cache = cache
        self._penalty = penalty = penalty[penalty.isfinite()] * design_effect
        gram, moment = GramSum(width, z), RunningSum(penalty)
        self.error = (z - chance) * included
        for rows, values in self._blocks():
            gram.add(values, self.weight[rows])
            moment.add(cross_product(values, self.error[rows, None]))
        self._root = stable_root(gram.total, penalty)
        self.residual, self.absorbed = self._residuals(self._solve(moment.total), penalty)
        # A row that the basis fits by itself has no residual left, so its held-out error speaks.
        self._alone = self.absorbed >= _MOST_ABSORBED
        self.variance = self._variance()
        self.residual_size = torch.where(
            self._alone, self.error, self.residual / (1 - self.absorbed).sqrt()
        )

    def _design(self, rows: Rows) -> Tensor:
        if self._cache is not None:
            return self._cache[rows]
        return self._build(rows)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for rows in track(self._runs, "adjusting for X"):
            yield rows, self._design(rows)

    def _solve(self, moment: Tensor) -> Tensor:
        return narrow(torch.cholesky_solve(moment, self._root), self.weight)

    def _residuals(self, step: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """Z's residuals after one more Newton step, and the share of variance that it absorbs."""
        root = narrow(invert_root(self._root), step)
        residual, leverage = torch.empty_like(self.error), torch.empty_like(self.error)
        totals = (
            None
            if self.clusters is None
            else step.new_zeros((int(self.clusters.max()) + 1, len(root)))
        )
        sketch = None
        if len(residual) > _SKETCH_FROM * len(root) > _SKETCH_FROM * _SKETCH_WIDTH:
            sketch = root.T @ Rng(0, root.device).normal(len(root), _SKETCH_WIDTH)
        for rows, values in self._blocks():
            weight = self.weight[rows]
            residual[rows] = self.error[rows] - weight * (values @ step)[:, 0]
            leverage[rows] = weight * (
                whitened_squares(values, root)
                if sketch is None
                else (values @ sketch).square_().mean(1)
            )
            if totals is not None and self.clusters is not None:
                totals.index_add_(0, self.clusters[rows], values * weight[:, None])
        self.freedom = float(leverage.sum())
        if totals is not None and self.clusters is not None:
            leverage = (whitened_squares(totals, root) / sum_by(self.weight, self.clusters))[
                self.clusters
            ]
        # A smoother H absorbs 2H - H^2 of the variance; H^2 is taken in proportion to H.
        hat = torch.eye(len(root), device=root.device) - (root * narrow(penalty, root)) @ root.T
        ratio = (hat.square().sum() / hat.diagonal().sum()).clamp(0, 1)
        absorbed = leverage * (2 - torch.maximum(ratio, leverage))
        return residual, absorbed.clamp(0, _MOST_ABSORBED)

    def _variance(self) -> Tensor:
        """Z's variance at each row: a blend of the observed and the expected squared residual."""
        observed = self.residual.square() / (1 - self.absorbed)
        expected = self.weight * (observed.sum() / self.weight.sum())
        blend = torch.lerp(expected, observed, OBSERVED_SHARE)
        return torch.maximum(blend, self._alone * self.error.square())

    def remainders(self, features: Block) -> Iterator[tuple[Rows, Tensor]]:
        """Yield what the regression leaves of `features`, a run of rows at a time."""
        moment = RunningSum(self._root)
        for rows, values in self._blocks():
            moment.add(cross_product(values, features(rows) * self.weight[rows, None]))
        beta = self._solve(moment.total)
        return self._locally(lambda rows: features(rows) - self._design(rows) @ beta)

    def _locally(self, values: Block) -> Iterator[tuple[Rows, Tensor]]:
        sums = None
        if ties := self.ties:
            for run in self._runs:
                sums = ties.add_up(sums, run, values(run))

        def untied(rows: Rows) -> Tensor:
            return (
                ties.remove(sums, rows, values(rows)) if ties and sums is not None else values(rows)
            )

        if self.local is None:
            return ((rows, untied(rows)) for rows in track(self._runs, "adjusting for X"))
        local = self.local
        return ((rows, local.remove(place, untied(rows))) for place, rows in local.blocks())

    def remove(self, values: Tensor) -> Tensor:
        return _gathered(self.remainders(lambda rows: values[rows]), values)

    def remove_among(self, values: Tensor, among: Tensor) -> Tensor:
        """`remove` with a regression of the marked rows alone. The other rows get 0.

        A feature that was learned from the other rows' groups must not be passed back to them.
        """
        weight = self.weight * among
        gram, moment = GramSum(len(self._root), weight), RunningSum(self._root)
        for rows, basis in self._blocks():
            gram.add(basis, weight[rows])
            moment.add(cross_product(basis, values[rows] * weight[rows, None]))
        root = stable_root(gram.total, self._penalty * float(among.float().mean()))
        beta = narrow(torch.cholesky_solve(moment.total, root), weight)
        left = values - torch.cat([basis @ beta for _, basis in self._blocks()])
        return self.remove_locally(left * among[:, None]) * among[:, None]

    def remove_locally(self, values: Tensor) -> Tensor:
        """The local projections alone, for values that a model of their own has already centred."""
        return _gathered(self._locally(lambda rows: values[rows]), values)

    def scores(self, features: Block, *, residual: bool = False) -> tuple[Tensor, Tensor]:
        """Return sum_i a_i (Z_i - g_i) and its covariance, a_i being the projected features.

        `residual` promises that the features already have a mean near 0 given X.
        """
        if (
            residual
            and self.local is None
            and self.ties is None
            and self.clusters is None
            and len(self.weight) > _MANY_ROWS_A_TERM * len(self._root)
        ):
            return self._scores_of_many(features)
        total, covariance = RunningSum(self.weight), RunningSum(self.weight)
        totals: list[Tensor] = []
        for rows, left in self.remainders(features):
            total.add(self.error[rows] @ left)
            if self.clusters is None:
                covariance.add(left.T @ (left * self.variance[rows, None]))
                continue
            totals = totals or [
                left.new_zeros((int(codes.max()) + 1, left.shape[1])) for codes in self.groupings
            ]
            for sums, codes in zip(totals, self.groupings, strict=True):
                sums.index_add_(0, codes[rows], left * self.residual_size[rows, None])
        if totals:
            covariance.add(shared_covariance(totals))
        return total.total, covariance.total

    def terms(self, features: Block) -> Terms:
        """The same scores, with a root of their covariance in place of the matrix itself.

        A panel's root holds its periods and its units, which overstates the covariance.
        """
        total, own = RunningSum(self.weight), RunningSum(self.weight)
        groupings = self.groupings or [self._bundles(len(self.weight))]
        size = self.residual_size if self.groupings else self.variance.sqrt()
        totals: list[Tensor] = []
        for rows, left in self.remainders(features):
            total.add(self.error[rows] @ left)
            own.add(left.square().sum(1) @ self.residual_size[rows].square())
            totals = totals or [
                left.new_zeros((int(codes.max()) + 1, left.shape[1])) for codes in groupings
            ]
            for sums, codes in zip(totals, groupings, strict=True):
                sums.index_add_(0, codes[rows], left * size[rows, None])
        # Rows that share both a period and a unit are counted twice, and taken off once.
        shared = [
            sign * sums.square().sum() for sign, sums in zip((1, 1, -1), totals, strict=False)
        ]
        root = torch.cat(totals[:2])
        return Terms(
            narrow(total.total, root),
            sum_by(root, self._bundles(len(root))),
            torch.stack(shared).sum() if self.groupings else narrow(own.total, root),
        )

    def _bundles(self, count: int) -> Tensor:
        return torch.arange(count, device=self.weight.device) % _MOST_BUNDLES

    def _scores_of_many(self, features: Block) -> tuple[Tensor, Tensor]:
        """The same sums, with the projection moved onto Z, where it has been done already.

        The covariance is that of the features as they are, which can only be larger. They are
        built from projected residuals, so with this many rows the basis would take very little.
        """
        total = RunningSum(self.weight)
        covariance = GramSum(features(slice(1)).shape[1], self.weight)
        for rows in track(self._runs, "scoring"):
            values = features(rows)
            total.add(self.residual[rows] @ values)
            covariance.add(values, self.variance[rows])
        return total.total, narrow(covariance.total, total.total)


def _gathered(parts: Iterator[tuple[Rows, Tensor]], like: Tensor) -> Tensor:
    whole = torch.empty_like(like)
    for rows, part in parts:
        whole[rows] = part
    return whole
