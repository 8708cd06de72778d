"""The questions that methods put to any learner."""

from dataclasses import dataclass

from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split
from torch_c2st.errors import require
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.runtime import Rng


@dataclass(frozen=True)
class Ratio:
    """log f1/f2 at every row, each from the model that owns the row."""

    log: Tensor

    @property
    def value(self) -> Tensor:
        return self.log.exp()

    def logit(self, second: Tensor) -> Tensor:
        """The log-odds of group 2, at the groups' actual sizes."""
        return second.float().mean().logit() - self.log


@dataclass(frozen=True)
class Prediction:
    """Y as numbers (n, outputs), and a model's held-out guess of them from X."""

    target: Tensor
    guess: Tensor

    @property
    def residuals(self) -> Tensor:
        return self.target - self.guess

    @property
    def r_squared(self) -> float:
        spread = (self.target - self.target.mean(0)).square().sum().clamp(min=1e-20)
        return 1 - float(self.residuals.square().sum() / spread)


def predict(learner: Learner, problem: Problem, rng: Rng) -> Tensor:
    prediction = learner.fit_predict(problem, rng)
    require(
        bool(prediction.isfinite().all()),
        f"The learner {type(learner).__name__} predicted NaN or infinity. Check its settings.",
    )
    return prediction


def estimate_ratio(
    learner: Learner,
    x: Features,
    second: Tensor,
    split: Split,
    rng: Rng,
    clusters: Tensor | None = None,
) -> Ratio:
    """r = f1/f2 = (n2 / n1) (1 - eta) / eta, where eta is the propensity of group 2."""
    problem = Problem(x, second.float()[:, None], "ratio", split, clusters=clusters)
    return Ratio(
        problem.prior_logit(split.train)[split.owner] - predict(learner, problem, rng)[:, 0]
    )


def regress(learner: Learner, x: Features, target: Tensor, split: Split, rng: Rng) -> Tensor:
    """E[target | x], for a vector or a matrix of targets."""
    problem = Problem(x, target.reshape(len(x), -1), "regression", split)
    return predict(learner, problem, rng).view_as(target)


def classify(
    learner: Learner,
    x: Features,
    label: Tensor,
    split: Split,
    rng: Rng,
    weight: Tensor | None = None,
    y: Features | None = None,
) -> Tensor:
    """The log-odds that `label` is true, given `x` and perhaps `y`."""
    joined, sides = (x, None) if y is None else (x.join(y), (x, y))
    problem = Problem(joined, label.float()[:, None], "classification", split, weight, sides=sides)
    return predict(learner, problem, rng)[:, 0]
