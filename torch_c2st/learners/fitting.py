"""The questions that methods put to any learner."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot, standardize
from torch_c2st.data.splits import Split
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.target import Target
from torch_c2st.errors import listing, require
from torch_c2st.learners.base import Guesses, Learner, Problem, Task
from torch_c2st.runtime import Rng, by_rows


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

    def first_residuals(self, count: int) -> Tensor:
        return self.target[:, :count] - self.guess[:, :count]

    @property
    def r_squared(self) -> float:
        guesses = self.guess, self.target.mean(0).expand_as(self.target)
        error, spread = (
            by_rows(lambda a, b: (a - b).square_().sum(1), self.target, each).sum()
            for each in guesses
        )
        return 1 - float(error / spread.clamp(min=1e-20))


def predict(learner: Learner, problem: Problem, rng: Rng) -> Tensor:
    with learner.named_in_errors():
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


def of_numbered_classes(values: Tensor, y: Features) -> Guesses:
    """For a trained module, whose column k is the probability of class k."""
    require(len(y.names) == 1, "A model of classes needs Y as one column of class numbers.")
    target = y.as_classes().schema.target
    classes = _numbered(target, values.shape[1])
    strangers = [key for key in target.keys if key not in classes]
    require(
        not strangers,
        f"The trained module knows the classes 0 to {len(classes) - 1}, and Y holds "
        f"{listing(strangers)}. Number the classes as they were when it trained.",
    )
    return Guesses(values, classes)


def fit_outcome(
    learner: Learner, x: Features, y: Features, split: Split, clusters: Tensor | None, rng: Rng
) -> Guesses:
    """Probabilities if Y is a category or the learner predicts classes, and otherwise means."""
    with learner.named_in_errors():
        width = learner.outputs(x)
    # The user's own classifier takes whole numbers for classes, whatever the test takes them for.
    classifies = learner.predicts_classes or (width or 1) > 1
    if not (len(y.names) == 1 and (y.levels or (classifies and not (y.original % 1).any()))):
        target = y.dense(standardized=not learner.in_callers_units)
        require(
            width in (None, target.shape[1]),
            f"outcome= returns {width} values a row, and Y has {target.shape[1]} columns. "
            "Give it one output for each column, or for each class.",
        )
        problem = Problem(x, target, "regression", split, clusters=clusters)
        return Guesses(standardize(predict(learner, problem, rng)))
    y = y.as_classes()
    keys = list(map(level_key, y.levels[0]))
    classes = _output_classes(y.schema.target, width)
    hot = one_hot(y.codes.new_tensor(list(map(classes.index, keys)))[y.codes[:, 0]], len(classes))
    levels = dict(zip(keys, y.levels[0], strict=True))
    labels = [levels.get(key, key) for key in classes]
    if len(classes) == 2:
        problem = Problem(x, hot[:, 1:], "classification", split, clusters=clusters, labels=labels)
        chance = predict(learner, problem, rng).sigmoid()
        return Guesses(torch.cat([1 - chance, chance], 1), classes)
    task: Task = "classes" if learner.predicts_classes or width else "regression"
    found = predict(learner, Problem(x, hot, task, split, clusters=clusters, labels=labels), rng)
    found = found.softmax(1) if task == "classes" else found.clamp(min=1e-3 / len(classes))
    return Guesses(found / found.sum(1, keepdim=True), classes)


def _numbered(target: Target, width: int) -> list[str]:
    """The keys of the classes 0, 1 and so on."""
    names = target.numbering
    return [level_key(names[k]) if k < len(names) else str(k) for k in range(width)]


def _output_classes(target: Target, width: int | None) -> list[str]:
    """The class of each output. Class numbers keep their places, as a pretrained head needs."""
    keys = target.keys
    width = len(keys) if width is None else max(2, width)
    numbered = _numbered(target, width)
    if set(keys) <= set(numbered):
        return numbered
    require(
        width >= len(keys),
        f"outcome= returns too few values a row for Y's {len(keys)} classes. Give it one "
        "output for each.",
    )
    return [*sorted(keys), *(f"unused output {k}" for k in range(len(keys), width))]
