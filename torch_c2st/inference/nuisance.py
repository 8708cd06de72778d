"""Fit: the nuisance regressions, E[target | X], each predicted out of fold.

Holding a row out of its own prediction is cross-fitting (Chernozhukov and others, 2018).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split
from torch_c2st.functional.transforms import compress, normal_scores, unit_scale
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit, fitting_rows
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Guesses, Learner, Problem, Task
from torch_c2st.learners.fitting import Prediction, predict
from torch_c2st.runtime import Rng

# A check needs only a few columns of Y, which keeps this fit cheap.
_PILOT_NUMBERS, _PILOT_CLASSES, _PILOT_CATEGORIES = 4, 12, 3


@dataclass(frozen=True)
class Fitter:
    """Regresses any target on one sample's X. A `learner` gives the held-out predictions."""

    x: Features
    columns: Columns
    split: Split
    dependence: Dependence
    rng: Rng
    learner: Learner | None = None
    most_rows: int | None = None
    # The probabilities of Y's classes by a user's own model.
    probabilities: Guesses | None = None

    @classmethod
    def of(cls, sample: Sample, folds: int, rng: Rng) -> "Fitter":
        """With whole blocks in each fold, and penalties for as many rows as these are worth."""
        dependence, columns = sample.dependence, Columns.of(sample.x, rng)
        if dependence.timing and dependence.units is None:
            columns = replace(columns, span=dependence.timing.span)
        if dependence.weights is not None:
            columns = replace(columns, weighting_effect=float(dependence.weights.square().mean()))
        split = cross_split(sample.second, folds, dependence.blocks)
        return cls(sample.x, columns, split, dependence, rng)

    @property
    def rows(self) -> int:
        """How many rows its models learn from."""
        return self.most_rows or fitting_rows(len(self.x))

    def __call__(
        self,
        target: Tensor,
        task: Task = "regression",
        *,
        among: Tensor | None = None,
        weight: Tensor | None = None,
        robust: bool = False,
        additive: bool = False,
    ) -> SplineFit:
        """It learns from the rows marked in `among`. An `additive` model has no interactions."""
        split = self.split if among is None else self.split.within(among)
        weight = self.dependence.weights if weight is None else self.dependence.weighted(weight)
        blocks = self.dependence.blocks
        problem = Problem(self.x, target, task, split, weight, blocks, None, self.most_rows)
        model = Splines(robust).grow(problem, self.columns, self.rng, additive=additive)
        # Where rows are clustered or weighted, whole folds are held out.
        fit = model.finish(leave_one_out=blocks is None and weight is None)
        if self.learner is None or additive:
            return fit
        return replace(
            fit, held_out=predict(self.learner, problem, self.rng), learned_elsewhere=True
        )

    def cross_fit(
        self, target: Tensor, task: Task, *, weight: Tensor | None = None, additive: bool = False
    ) -> Tensor:
        """Each fold's predictions, from a model whose terms were chosen without it too."""
        predictions = target.new_empty(target.shape)
        for fold, train in enumerate(self.split.train):
            alone, own = replace(self, split=Split.single(train)), self.split.owner == fold
            predictions[own] = alone(target, task, weight=weight, additive=additive).fitted[own]
        return predictions


def pilot_fit(
    x: Features, y: Features, rng: Rng, *, split: Split | None = None, additive: bool = True
) -> Prediction:
    """A quick model of a few bounded columns of Y, for checks that need residuals.

    Each row is predicted with itself left out, or with its fold of `split` left out.
    """
    target = pilot_target(y, rng)
    return Prediction(target, pilot_regression(x, target, rng, split=split, additive=additive))


def pilot_target(y: Features, rng: Rng) -> Tensor:
    numbers = unit_scale(normal_scores(compress(y.numeric, _PILOT_NUMBERS, rng)))
    classes = [y.indicators(j, _PILOT_CLASSES) for j in range(len(y.levels[:_PILOT_CATEGORIES]))]
    return torch.cat([numbers, *classes], 1)


def pilot_regression(
    x: Features, target: Tensor, rng: Rng, *, split: Split | None = None, additive: bool = True
) -> Tensor:
    problem = Problem(x, target, "regression", split or Split.in_sample(target))
    model = Splines().grow(problem, Columns.of(x, rng), rng, additive=additive)
    return model.finish(leave_one_out=split is None).held_out
