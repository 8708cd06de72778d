"""A module that the user has already trained, as a learner that leaves it frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.features import Features, one_hot
from torch_c2st.errors import InputError, blamed_on, listing, require
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import MAX_LOGIT, Guesses, Learner, Problem
from torch_c2st.learners.fitting import of_numbered_classes
from torch_c2st.modules import ClassPredictor, DensityRatio, WeightedClassifier
from torch_c2st.modules.base import Fitted
from torch_c2st.runtime import Rng, chunks

_BATCH_ROWS = 256
_CURE = "Pass rows like those it trained on."


@dataclass(frozen=True)
class Trained(Learner):
    """It answers the question that it was trained for.

    For any other, such as a regression of Y's ranks, its outputs join X as columns of `Splines`.
    """

    module: Fitted

    frozen: ClassVar[bool] = True

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        if isinstance(self.module, WeightedClassifier):
            if problem.sides is None:
                raise InputError("A WeightedClassifier can only be passed as classifier=.")
            return self.logits(problem.sides[0], problem.sides[1:])
        x = problem.sides[0] if problem.sides else problem.x
        outputs = self._apply(self.module.guesses, x)
        if isinstance(self.module, DensityRatio) and problem.task == "ratio":
            return problem.prior_logit(problem.split.train)[problem.split.owner, None] - outputs
        # Beside pixels a few outputs would be lost, and they already sum the pixels up.
        known = Features.of(outputs) if x.image_shape else problem.x.join(Features.of(outputs))
        return Splines().fit_predict(replace(problem, x=known), rng)

    def logits(self, x: Features, ys: Sequence[Features]) -> Tensor:
        """A `WeightedClassifier`'s log-odds, with a column for each of several Ys."""
        module = self.module
        assert isinstance(module, WeightedClassifier)
        logits = self._apply(lambda rows, *labels: module.logits(rows, labels), x, *ys)
        return logits.clamp(-MAX_LOGIT, MAX_LOGIT)

    def guesses(self, x: Features, y: Features) -> list[Guesses]:
        module = self.module
        of_classes = isinstance(module, ClassPredictor)
        if isinstance(module, WeightedClassifier):
            if not module.comparison.fitted:
                return []
            of_classes = module.comparison.of_classes
        values = self._apply(module.guesses, x)
        return [of_numbered_classes(values, y) if of_classes else Guesses(values)]

    def _apply(self, function: Callable[..., Any], x: Features, *ys: Features) -> Tensor:
        names, name = self.module.columns, type(self.module).__name__
        inputs = [_as_trained_on(x, names.get("x"))]
        inputs += [_as_trained_on(y, names.get("y")) for y in ys]
        with evaluating(self.module), blamed_on(f"The trained {name} failed", _CURE):
            outputs = [
                function(*(part[rows] for part in inputs)) for rows in chunks(len(x), _BATCH_ROWS)
            ]
        values = torch.cat(outputs).reshape(len(x), -1).to(x.numeric)
        require(
            bool(values.isfinite().all()),
            f"The trained {name} returns NaN or infinity. Train it again at a lower learning rate.",
        )
        return values


def _as_trained_on(side: Features, names: list[str] | None) -> Tensor:
    """Numbers in the caller's units and shape, as `TwoSampleData` would have served them."""
    schema, values = side.schema, side.as_numbers("A trained module")
    if names and schema.named:
        odd = sorted(set(names) ^ set(schema.names))
        require(not odd, f"The module's rows and these do not both have {listing(odd)}. {_CURE}")
        return values[:, [schema.names.index(name) for name in names]]
    if side.levels and schema.row_shape and schema.row_shape[0] > values.shape[1]:
        # One-hot rows were read as a single column of classes.
        return one_hot(values[:, 0], schema.row_shape[0])
    values = values.reshape(len(side), *(schema.row_shape or (-1,)))
    return values / 255 if schema.depth in ("bytes", "small") else values
