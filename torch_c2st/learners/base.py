"""The one protocol that every learner follows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split
from torch_c2st.errors import InputError, blamed_on
from torch_c2st.runtime import Rng

Task = Literal["regression", "classification", "classes", "ratio"]
MAX_LOGIT = 15.0


@dataclass(frozen=True)
class Problem:
    """What to learn, and from which rows.

    `target` is (n, outputs). For "classification" and "ratio" it is one column of 0 and 1, and
    the prediction is the log-odds of 1. For "classes" it is one-hot, and the prediction is logits;
    only a learner that has a fixed width or `predicts_classes` gets those. A "ratio" is the group
    given X alone. If `x` is X and Y joined, `sides` has them apart. `most_rows` overrides how many
    rows `Splines` learns from. If the target is Y's classes, `labels` are the caller's for them.
    """

    x: Features
    target: Tensor
    task: Task
    split: Split
    weight: Tensor | None = None
    clusters: Tensor | None = None
    sides: tuple[Features, Features] | None = None
    most_rows: int | None = None
    labels: list[Any] | None = None

    @property
    def weights(self) -> Tensor:
        return torch.ones_like(self.target[:, 0]) if self.weight is None else self.weight

    def prior_logit(self, rows: Tensor) -> Tensor:
        """The log-odds of class 1 among the marked rows, kept finite if a class is absent."""
        weight = self.weights * rows
        ones, zeros = weight @ self.target[:, 0], weight @ (1 - self.target[:, 0])
        return ones.clamp(min=0.5).log() - zeros.clamp(min=0.5).log()


@dataclass(frozen=True)
class Guesses:
    """Held-out outputs (n, k). Of probabilities, `classes` has each column's `level_key`."""

    values: Tensor
    classes: list[str] | None = None


class Learner(ABC):
    """Fits one model for each member of a split, and predicts each row with its owner."""

    # Whether it was trained beforehand, on other rows.
    frozen: ClassVar[bool] = False
    # Whether it is the true density ratio, and no estimate.
    exact = False
    # The argument as which a user passed it, for its errors.
    argument: str | None = None

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        """Around any use of it, so that a failure says which of the user's models to mend."""
        if self.argument is None:
            yield
            return
        try:
            with blamed_on("it failed", "Check that it takes such rows."):
                yield
        except InputError as error:
            error.args = (f"{self.argument}=: {error}",)
            raise

    @property
    def in_callers_units(self) -> bool:
        """Whether it reads X and Y as the caller passed them, and not standardised."""
        return False

    @property
    def predicts_classes(self) -> bool:
        """Whether it can give nothing but probabilities."""
        return False

    def outputs(self, x: Features) -> int | None:
        """How many values it returns for a row, if that is fixed."""
        return None

    def guesses(self, x: Features, y: Features) -> list[Guesses]:
        """What a frozen learner has learned of these rows' X."""
        return []

    @abstractmethod
    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        """Return (n, outputs) predictions."""


class MemberwiseLearner(Learner):
    """A learner that fits the members of a split one after another."""

    @abstractmethod
    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        """Learn from the rows marked in `train`; return predictions for those in `predict`."""

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        predictions = torch.zeros_like(problem.target)
        for member, train in enumerate(problem.split.train):
            owned = problem.split.owner == member
            if owned.any():
                predictions[owned] = self.fit_member(problem, train, owned, rng).to(predictions)
        return predictions
