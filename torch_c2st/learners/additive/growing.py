"""A penalised regression that takes on terms in stages, and drops those that do not help.

Each stage is a weighted ridge regression: a Newton step under the logistic link, or one of Huber's
(1964) under the Gaussian. With h a row's leverage, its held-out prediction is

    fitted - h / (1 - h) (y - fitted).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.absorbing import Matrix, columns_of, rows_of, with_columns
from torch_c2st.functional.ridge import (
    Factored,
    Gram,
    NormalEquations,
    learn_penalty,
    logistic_loss,
    logistic_variance,
    times,
    working_response,
)
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.learners.additive.screening import Residuals
from torch_c2st.learners.additive.terms import Basis, Curve, Position, Regression, Term, bounded
from torch_c2st.learners.base import Problem
from torch_c2st.runtime import RUN_ROWS, by_rows, known_to_hold, narrow, widen

# The residualiser refits every coefficient on all rows, so a fit need only find the terms. It takes
# one row in so many, between these bounds, since a larger test is misled by a weaker term.
_FITTED_EVERY, FITTING_ROWS, _MOST_FITTING_ROWS = 32, 25_000, 100_000
# Past so many rows a stage takes one Newton step and not two, and more updates of the penalties,
# which then cost little beside it. They let idle terms die out, which narrows every later pass.
_MANY_ROWS, _LONG_UPDATES = 16_000, 12
# The search for terms reads so many outputs. More are added up into that many.
_SEARCH_OUTPUTS = 3
# A group of terms with fewer degrees of freedom than this has been switched off.
_LEAST_FREEDOM = 0.25
# Huber's bend, in median residuals. For normal noise that is 1.2 sd, which loses about 6%.
_HUBER_BEND = 1.8
# A term starts out free to explain one part in so many of the variance.
_FIRST_PENALTY = 5
# The parts of a Newton step that are tried.
_STEP_LENGTHS = (1, 0.7, 0.4, 0.15, 0.03)
# Until a row's variance moves by this factor, an earlier step's Gram matrix is as good a guide.
_STALE = 1.25
# A row that is fitted by itself alone would otherwise have an infinite held-out error.
_MOST_LEVERAGE = 0.98


def fitting_rows(rows: int) -> int:
    """How many of so many rows a model learns from."""
    return min(rows, _MOST_FITTING_ROWS, max(FITTING_ROWS, rows // _FITTED_EVERY))


@dataclass(frozen=True)
class SplineFit:
    """`penalties` are per unit of row weight, so that another regression can reuse them.

    They cover all of `terms`, and are infinite for the functions that `regression` dropped.
    """

    regression: Regression
    held_out: Tensor
    fitted: Tensor
    terms: list[Term]
    penalties: list[Tensor]
    # Whether `held_out` has been replaced by another learner's predictions.
    learned_elsewhere: bool = False


def _square_norms(design: Matrix) -> Tensor:
    if isinstance(design, Tensor):
        return design.T.norm(dim=1).square()
    counts = design.by_level(design.dense.new_ones(len(design)))
    return design.layout.join(_square_norms(design.dense), counts)


class GrowingModel:
    """The fit so far. `design`, `penalty`, `beta` and `group` cover the `active` functions only.

    `active` and `group` are bookkeeping, and stay on the CPU.
    """

    def __init__(self, problem: Problem, columns: Columns, robust: bool) -> None:
        self.problem, self.columns, self.robust = problem, columns, robust
        trained = problem.split.train.any(0)
        rows = trained.nonzero()[:, 0]
        self.rows = rows[: problem.most_rows or fitting_rows(len(rows))]
        # The same rows, as a slice if they can be, which makes no copies.
        self._own = slice(len(self.rows)) if len(rows) == len(columns) else self.rows
        self.seen = columns[self._own]
        self.many_rows = len(self.rows) > _MANY_ROWS
        self.logistic = problem.task != "regression"
        self.link = "logistic" if self.logistic else "gaussian"
        weight = problem.weights[self.rows]
        self.base_weight = weight / (weight.mean() * design_effect(columns, problem.clusters))
        self.count = float(self.base_weight.sum())
        target = problem.target[self._own]
        self.centre = target.new_zeros(()) if self.logistic else target.mean(0)
        target = target - self.centre
        spread = by_rows(lambda t: t.square().mean(1), target).mean().sqrt().clamp(min=1e-20)
        self.scale = target.new_ones(()) if self.logistic else spread
        self.target = target.div_(self.scale)
        self.prediction = torch.zeros_like(target)
        if self.logistic:
            self.prediction += problem.prior_logit(trained)
        self.terms: list[Term] = []
        self.design: Matrix = target[:, :0]
        self.penalty = self.freedom = widen(target.new_zeros(0))
        self.beta = widen(target[:0])
        self.active = self.group = torch.zeros(0, dtype=torch.long, device="cpu")
        self._variance = logistic_variance(self.prediction) if self.logistic else None
        # They are kept for as long as the design and the weights are.
        self._gram: Gram | None = None
        self._factored: Factored | None = None

    def working(self) -> tuple[Tensor, Tensor]:
        """The target and weights of the next weighted least-squares step."""
        if self.logistic:
            return working_response(self.prediction, self.target, self.base_weight, self._variance)
        if not (self.robust and self.terms):
            return self.target, self.base_weight
        size = (self.target - self.prediction).square().mean(1).sqrt()
        bend = torch.maximum(_HUBER_BEND * size.median(), size.mean()).clamp(min=1e-6)
        huber = (bend / size).clamp(max=1)
        return self.target, self.base_weight * huber / huber.mean()

    def residuals(self) -> Residuals:
        target, weight = self.working()
        values = target - self.prediction
        if values.shape[1] > _SEARCH_OUTPUTS:
            bucket = torch.arange(values.shape[1], device=values.device) % _SEARCH_OUTPUTS
            values = values @ one_hot(bucket, _SEARCH_OUTPUTS).to(values)
        values = values * weight[:, None]
        noise = values.square().sum(0) / (weight * self.base_weight).sum()
        return Residuals(values / noise.sqrt().clamp(min=1e-6), weight)

    def by_term(self, values: Tensor, inactive: float) -> tuple[Tensor, ...]:
        """Spread values for the active functions over all of them, and cut them up by term."""
        widths = [term.width for term in self.terms]
        whole = values.new_full((sum(widths), *values.shape[1:]), inactive)
        return whole.index_copy_(0, self.active.to(values.device), values).split(widths)

    def importance(self) -> Tensor:
        """How much each column of X contributes to the fit so far, through its own terms."""
        betas, head = self.by_term(self.beta, 0), self.seen[:RUN_ROWS]
        total = narrow(betas[1], self.target).square().sum(1)
        for term, beta in zip(self.terms, betas, strict=True):
            if isinstance(term, Curve) and isinstance(term.along, Position):
                part = narrow(beta, self.target).T @ term.at(head)
                total[term.along.column] += part.var(1).sum()
        return total

    def noise_share(self) -> float:
        """The part of the fit's variance that so many degrees of freedom give by chance."""
        target, weight = self.working()
        centred = self.prediction - weight @ self.prediction / weight.sum()
        noise = 1 if self.logistic else weight @ (target - self.prediction).square() / weight.sum()
        spent = narrow(self.freedom.sum(), weight) * noise
        return float(spent / (weight @ centred.square()).clamp(min=1e-12))

    def extend(self, new: list[Term]) -> None:
        if not new:
            return
        is_first, self._gram = not self.terms, None
        # Factors come with the first terms.
        if is_first:
            self.design = added = Basis.of(new).absorbing(self.seen)
        else:
            added = Basis.of(new)(self.seen)
            self.design = with_columns(self.design, added)
        squares = (_square_norms(added) / len(self.rows)).split([term.width for term in new])
        sizes = [each.sum().expand(len(each)) for each in squares]
        start = widen(torch.cat(sizes)).clamp(min=1e-3) * _FIRST_PENALTY
        first = sum(term.width for term in self.terms)
        labels = [
            place * 2**16 + g for place, t in enumerate(new, len(self.terms)) for g in t.groups
        ]
        self.group = torch.cat([self.group, torch.tensor(labels, device="cpu")])
        self.active = torch.cat([self.active, first + torch.arange(len(start), device="cpu")])
        self.penalty = torch.cat([self.penalty, start])
        self.beta = torch.cat([self.beta, start.new_zeros((len(start), self.beta.shape[1]))])
        if is_first:
            self.penalty[0], self.beta[0] = 0, widen(self.prediction[0])
        newton_steps = 3 if is_first else 1 if self.many_rows else 2
        for _ in range(newton_steps if self.logistic else 1):
            self._refit()
        self.terms = self.terms + new
        self._prune()

    def _refit(self) -> None:
        equations = NormalEquations.of(self.design, *self.working(), self._gram)
        self.penalty, factored, self.freedom = learn_penalty(
            equations,
            self.penalty,
            self.group.unique(return_inverse=True)[1].to(self.penalty.device),
            steps=_LONG_UPDATES if self.many_rows else 3,
            known_noise=self.logistic,
        )
        self.beta = self._damped(factored.solve(equations.moment))
        self.prediction = bounded(times(self.design, self.beta), self.link)
        self._gram, self._factored = (None, None) if self._reweigh() else (equations.gram, factored)

    def _reweigh(self) -> bool:
        """Whether the next step may have other weights than the last."""
        if self._variance is None:
            return self.robust
        variance = logistic_variance(self.prediction)
        stale = (variance / self._variance).log().abs().max() > math.log(_STALE)
        self._variance = variance.where(stale, self._variance)
        return not known_to_hold(~stale)

    def _damped(self, beta: Tensor) -> Tensor:
        """A full Newton step can overshoot the logistic loss, so take the best part of it."""
        if not self.logistic:
            return beta
        betas = self.beta + (beta - self.beta) * beta.new_tensor(_STEP_LENGTHS)
        loss = logistic_loss(self.design, self.target, self.base_weight, self.penalty, betas)
        return betas[:, loss.argmin()[None]]

    def _prune(self) -> None:
        """Drop the groups that the penalty has switched off, but never a plain linear term."""
        group = self.group.unique(return_inverse=True)[1]
        spent = sum_by(self.freedom.cpu(), group, len(group))[group]
        keep = (spent > _LEAST_FREEDOM) | (self.active <= self.columns.width)
        if keep.all():
            return
        kept = keep.nonzero()[:, 0].to(self.beta.device)
        self._gram = self._gram[kept][:, kept] if isinstance(self._gram, Tensor) else None
        self.design, self._factored = columns_of(self.design, keep), None
        self.active, self.group = self.active[keep], self.group[keep]
        self.penalty, self.freedom = self.penalty[kept], self.freedom[kept]
        self.beta = self.beta[kept]

    def regression(self, beta: Tensor) -> Regression:
        """The active functions with these coefficients, in the target's own units."""
        marks = torch.cat(self.by_term(torch.ones_like(self.active, dtype=torch.bool), False))
        beta = narrow(beta, self.target) * self.scale
        beta[0] += self.centre.repeat(beta.shape[1] // self.centre.numel())
        return Regression(Basis.of(self.terms, marks), beta, self.link)

    def _predict(self, regression: Regression) -> Tensor:
        if self.seen is not self.columns:
            return regression(self.columns)
        return bounded(times(self.design, regression.beta), self.link)

    def finish(self, *, leave_one_out: bool) -> SplineFit:
        """Take each row, or each member's held-out rows, out of the normal equations."""
        target, weight = self.working()
        whole = NormalEquations.of(self.design, target, weight, self._gram)
        factored = self._factored or Factored.of(whole.gram, self.penalty)
        regression = self.regression(self._damped(factored.solve(whole.moment)))
        fitted = self._predict(regression)
        if leave_one_out:
            leverage = (weight * factored.squares(self.design)).clamp(max=_MOST_LEVERAGE)[:, None]
            held_out = fitted.clone()
            error = (target * self.scale).add_(self.centre).sub_(fitted[self._own])
            held_out[self._own] -= error.mul_(leverage / (1 - leverage))
        else:
            split, betas = self.problem.split, []
            for out in ~split.train[:, self.rows]:
                part = NormalEquations.of(rows_of(self.design, out), target[out], weight[out])
                rest = Factored.of(whole.gram - part.gram, self.penalty, whole.gram)
                betas.append(rest.solve(whole.moment - part.moment))
            each = self._predict(self.regression(torch.cat(betas, 1)))
            each = each.unflatten(1, (len(split), -1))
            held_out = each[torch.arange(len(each), device=each.device), split.owner]
        penalties = list(self.by_term(self.penalty / widen(weight.mean()), torch.inf))
        return SplineFit(regression, bounded(held_out, self.link), fitted, self.terms, penalties)
