"""A module that the user has already trained, as a learner that leaves it frozen."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_c2st.data.encoders.encoder import evaluating
from torch_c2st.data.features import Features
from torch_c2st.data.tables.table import in_order
from torch_c2st.errors import blamed_on, require
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import MAX_LOGIT, Learner, Problem
from torch_c2st.modules.models import DensityRatio, Fitted, WeightedClassifier
from torch_c2st.runtime import Rng, chunks

_BATCH_ROWS = 256


@dataclass(frozen=True)
class Trained(Learner):
    """It answers the question that it was trained for.

    For any other, such as a regression of Y's ranks, its outputs join X as columns of `Splines`.
    """

    module: Fitted

    frozen: ClassVar[bool] = True

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        module = self.module
        if isinstance(module, WeightedClassifier):
            require(
                problem.sides is not None, "A WeightedClassifier can only be passed as classifier=."
            )
            return self._apply(module, problem.sides or ()).clamp(-MAX_LOGIT, MAX_LOGIT)
        x = problem.sides[0] if problem.sides else problem.x
        if not isinstance(module, DensityRatio):
            outputs = self._apply(module, (x,))
        else:
            outputs = self._apply(module.log_ratio, (x,))
            if problem.task == "ratio":
                return problem.prior_logit(problem.split.train)[problem.split.owner, None] - outputs
        # Beside pixels a few outputs would be lost, and they already sum the pixels up.
        known = Features.of(outputs) if x.image_shape else problem.x.join(Features.of(outputs))
        return Splines().fit_predict(replace(problem, x=known), rng)

    def _apply(self, function: Any, sides: tuple[Features, ...]) -> Tensor:
        names, name = map(self.module.columns.get, "xy"), type(self.module).__name__
        inputs = list(map(_as_trained_on, sides, names))
        with (
            evaluating(self.module),
            blamed_on(f"The trained {name} failed", "Pass rows like those it trained on."),
        ):
            outputs = [
                function(*(part[rows] for part in inputs))
                for rows in chunks(len(inputs[0]), _BATCH_ROWS)
            ]
        return torch.cat(outputs).reshape(len(inputs[0]), -1).to(sides[0].numeric)


def _as_trained_on(side: Features, names: list[str] | None) -> Tensor:
    """Numbers in the caller's units and shape, as `TwoSampleData` would have served them."""
    if not side.levels and not (names and side.named):
        values = side.original.reshape(len(side), *(side.given_shape or (-1,)))
        return values / 255 if side.bytes else values
    given = in_order(side.as_given()[list(side.given_names)], names if side.named else None, "x")
    with blamed_on("A trained module needs numbers", "Pass the rows as it saw them."):
        return torch.from_numpy(given.to_numpy("float64", copy=True))
