"""Fit: the nuisance regressions, E[target | X], each predicted out of fold.

Holding a row out of its own prediction is cross-fitting (Chernozhukov and others, 2018).
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Guesses, Learner, Problem, Task
from torch_c2st.learners.fitting import predict
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Fitter:
    """Regresses any target on one sample's X. A `learner` gives the held-out predictions."""

    x: Features
    columns: Columns
    split: Split
    clusters: Tensor | None
    rng: Rng
    learner: Learner | None = None
    most_rows: int | None = None
    # The probabilities of Y's classes by a user's own model.
    chances: Guesses | None = None

    def __call__(
        self,
        target: Tensor,
        task: Task = "regression",
        *,
        among: Tensor | None = None,
        weight: Tensor | None = None,
        robust: bool = False,
        brief: bool = False,
    ) -> SplineFit:
        """It learns from the rows marked in `among`. A `brief` model has no interactions."""
        split = self.split if among is None else self.split.within(among)
        problem = Problem(self.x, target, task, split, weight, self.clusters, None, self.most_rows)
        fit = Splines(robust).fit(problem, self.columns, self.rng, brief=brief)
        if self.learner is None or brief:
            return fit
        return replace(
            fit, held_out=predict(self.learner, problem, self.rng), learned_elsewhere=True
        )

    def strictly(
        self, target: Tensor, task: Task, *, weight: Tensor | None = None, brief: bool = False
    ) -> Tensor:
        """Each fold's predictions, from a model whose terms were chosen without it too."""
        predictions = target.new_empty(target.shape)
        for fold, train in enumerate(self.split.train):
            alone, own = replace(self, split=Split.single(train)), self.split.owner == fold
            predictions[own] = alone(target, task, weight=weight, brief=brief).fitted[own]
        return predictions
