"""Residualise: take from any feature f what X can explain.

    a = f - B (B' W B + diag(penalty))^-1 B' W f

B holds every term that a nuisance model used, and W is g (1 - g) for the propensity g. The same
step applied to the group is a Newton step on its log-odds, so a score is blind to whatever B spans
(Robinson, 1988; Chernozhukov and others, 2018). Ties and near neighbours may then be removed too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.data.partitions import added
from torch_c2st.functional.absorbing import Matrix
from torch_c2st.functional.ridge import Factored, Gram, cross_product, gram_of, times
from torch_c2st.inference.local import UNDERSMOOTHING, LocalProjection, Ties
from torch_c2st.learners.additive import terms
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.terms import Basis, Term
from torch_c2st.progress import track
from torch_c2st.runtime import ROOM, RUN_ROWS, RunningSum, chunks, fresh, narrow, widen

# The prior variance of terms that no model asked for, so that a weak effect is still removed: of
# all lines together, and of a curve or a level alike.
_BACKGROUND = 0.3
# A row that carries no evidence keeps this weight, so that nothing is divided by 0.
_LEAST_WEIGHT = 1e-4
# A row that is fitted by itself alone still keeps this share, within rounding.
_LEAST_KEPT = 1e-3

Feature = Callable[[Rows], Tensor]
Runs = Iterator[tuple[Rows, Tensor]]


def rich_basis(columns: Columns, fits: list[SplineFit], weight: Tensor) -> tuple[Basis, Tensor]:
    """Every term of the `fits`, penalised less, and a background for the rest, with penalties."""
    chosen: dict[str, tuple[Term, Tensor]] = {}

    def offer(term: Term, penalty: Tensor | float) -> None:
        penalty = widen(weight.new_ones(term.width)) * penalty
        chosen[term.key] = term, torch.minimum(chosen.get(term.key, (term, penalty))[1], penalty)

    for fit in fits:
        for term, penalty in zip(fit.terms, fit.penalties, strict=True):
            offer(term, penalty * widen(weight.mean()) / UNDERSMOOTHING)
    rows = 4 * float(weight.sum())
    offer(terms.Lines.of(columns), columns.width / _BACKGROUND)
    summaries = range(0 if columns.summaries is None else columns.summaries.shape[1])
    along = [terms.Summary(f"summary {j}", [0], j) for j in summaries]
    curves = [terms.Curve.of(each, terms.curve_size(rows)) for each in along]
    for term in (*terms.Levels.all_of(columns), *curves):
        offer(term, 1 / _BACKGROUND)
    penalty = torch.cat([each for _, each in chosen.values()])
    # Functions that every model switched off are left out.
    active = penalty.isfinite().cpu()
    kept = active.nonzero()[:, 0].to(penalty.device)
    return Basis.of([term for term, _ in chosen.values()], active), penalty[kept]


@dataclass(frozen=True)
class Design:
    """A basis at a sample's rows. It is kept if there is room, or else rebuilt run by run."""

    basis: Basis
    columns: Columns
    absorbs: bool = True

    @cached_property
    def _kept(self) -> list[Matrix] | None:
        written = self.basis.without_largest_factor() if self.absorbs else None
        width = (written[0] if written else self.basis).width
        runs = chunks(len(self.columns), RUN_ROWS)
        return list(map(self._at, runs)) if len(self.columns) * width <= ROOM else None

    def _at(self, rows: slice) -> Matrix:
        columns = self.columns[rows]
        return self.basis.absorbing(columns) if self.absorbs else self.basis(columns)

    def __iter__(self) -> Iterator[tuple[slice, Matrix]]:
        for k, rows in enumerate(track(chunks(len(self.columns), RUN_ROWS), "adjusting for X")):
            yield rows, self._at(rows) if self._kept is None else self._kept[k]


@dataclass(frozen=True)
class Residualiser:
    """A regression on the `design`, with its normal equations `factored`."""

    design: Design
    weight: Tensor
    penalty: Tensor
    factored: Factored
    gram: Gram
    ties: Ties | None = None
    local: LocalProjection | None = None

    @classmethod
    def of(cls, design: Design, weight: Tensor, penalty: Tensor) -> "Residualiser":
        gram = added(gram_of(basis, weight[rows]) for rows, basis in design)
        return cls(design, weight, penalty, Factored.of(gram, penalty), gram)

    @classmethod
    def after(
        cls,
        fits: list[SplineFit],
        columns: Columns,
        weight: Tensor,
        effect: float,
        *,
        absorbs: bool = True,
    ) -> "Residualiser":
        """On the `rich_basis` of some fits, where `effect` rows count as one."""
        basis, penalty = rich_basis(columns, fits, weight)
        return cls.of(
            Design(basis, columns, absorbs), weight.clamp(min=_LEAST_WEIGHT), penalty * effect
        )

    def after_fewer(self, fits: list[SplineFit], weight: Tensor, effect: float) -> "Residualiser":
        """`after` some of its fits. If the others added no term, only the penalties are new."""
        basis, penalty = rich_basis(self.design.columns, fits, weight)
        own, penalty = self.design.basis, penalty * effect
        if [t.key for t in basis.terms] != [t.key for t in own.terms] or basis.active != own.active:
            return self.of(replace(self.design, basis=basis), self.weight, penalty)
        return replace(self, penalty=penalty, factored=Factored.of(self.gram, penalty))

    @cached_property
    def freedom(self) -> float:
        """The trace of the smoother."""
        return len(self.penalty) - float(self.penalty @ self.factored.inverse_diagonal())

    def solve(self, values: Feature) -> Tensor:
        """(B' W B + diag(penalty))^-1 B' values."""
        moment = RunningSum(widen(self.weight[:0]))
        for rows, basis in self.design:
            moment.add(cross_product(basis, values(rows)))
        return narrow(self.factored.solve(moment.total), self.weight)

    def coefficients(self, features: Feature) -> Tensor:
        return self.solve(lambda rows: features(rows) * self.weight[rows, None])

    def remainders(self, features: Feature) -> Runs:
        """Yield what is left of `features`, a run of rows at a time."""
        beta = self.coefficients(features)
        runs = ((rows, features(rows) - times(basis, beta)) for rows, basis in self.design)
        return self._locally(_gathered(runs, len(self.weight))) if self.ties or self.local else runs

    def remove(self, values: Tensor) -> Tensor:
        return _gathered(self.remainders(values.__getitem__), len(values))

    def remove_among(self, values: Tensor, among: Tensor) -> Tensor:
        """`remove` with a regression of the marked rows alone. The other rows get 0.

        A feature that was learned from the other rows' groups must not be passed back to them.
        """
        some = self.of(self.design, self.weight * among, self.penalty * float(among.float().mean()))
        return self.remove_locally(some.remove(values) * among[:, None]) * among[:, None]

    def remove_locally(self, values: Tensor) -> Tensor:
        """Ties and neighbours alone, for values that a model of their own has already centred."""
        return _gathered(self._locally(values), len(values))

    def own_weight_correction(self, weights: Tensor) -> Tensor:
        """A factor for each row that undoes the pull of its sampling weight on its own fit.

        A row keeps m = 1 / (1 + w k) of its value, for a k that does not depend on it. If w follows
        Y, so does m, which biases the scores. The factor puts 1 / (1 + k) in its place.
        """
        squares = torch.cat([self.factored.squares(basis) for _, basis in self.design])
        kept = [1 - self.weight * squares]
        if self.ties:
            kept.append(1 - self.ties.pull * self.ties.weight)
        if self.local:
            kept.append(self.local.diagonal())
        shares = torch.stack(kept).clamp(_LEAST_KEPT, 1)
        return 1 / (shares + (1 - shares) / weights).prod(0)

    def _locally(self, values: Tensor) -> Runs:
        values = self.ties.remove(values) if self.ties else values
        if self.local is None:
            return ((rows, values[rows]) for rows in chunks(len(values), RUN_ROWS))
        return self.local.remainders(values)


def _gathered(runs: Runs, count: int) -> Tensor:
    whole = None
    for rows, part in runs:
        whole = fresh(part, count, part.shape[1]) if whole is None else whole
        whole[rows] = part
    assert whole is not None
    return whole
