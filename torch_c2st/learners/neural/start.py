"""Where a network starts: at the additive regression, so that its layers learn the residual.

A few thousand rows cannot teach ReLU layers much, but they can fit that in closed form.
"""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split
from torch_c2st.formats import Stored
from torch_c2st.functional.links import fit_folds
from torch_c2st.learners.additive.columns import Columns, Coordinates
from torch_c2st.learners.additive.growing import GrowingModel
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.additive.terms import FourierFeatures, Intercept, Regression, WeightedLines
from torch_c2st.learners.base import Problem
from torch_c2st.runtime import Rng

_MOST_ROWS = 20_000
# The largest penalty, per row. Even a line that the likelihood rejects then keeps a few hundredths
# of its slope, so that a score is never flat.
_MOST_PENALTY = 10.0
# Enough for the log-odds to settle to about 0.01, even where the groups barely overlap.
_STEPS = 10


class Start(Stored):
    """Side by side, the `regressions` give each member's outputs."""

    coordinates: Coordinates
    regressions: list[Regression]

    @classmethod
    def of(
        cls, x: Tensor, problem: Problem, train: Tensor, gate: Tensor, offset: Tensor, rng: Rng
    ) -> tuple["Start", "Start"]:
        """One from the rows in `train`, to learn beside, and one from the stopping rows too.

        Members of a regression or a ratio share their terms and penalties. Classifiers do not:
        their scores are tested, and a choice made with the tested labels would bias that.
        """
        columns, members = Columns.of(Features.raw(x), rng), list(range(len(train)))
        sharing = [[k] for k in members] if problem.task == "classification" else [members]
        early, full = list[Regression](), list[Regression]()
        for some in sharing:
            split = Split(problem.split.train[some], problem.split.owner)
            own = replace(problem, split=split)
            if problem.task == "classification":
                model = _of_faint_signal(own, columns, x.std(0) * gate[some[0]], rng)
            else:
                model = Splines().grow(own, columns, rng, as_weights=problem.task == "ratio")
            weights = torch.cat([train[some], split.train])[:, model.rows] * model.base_weight
            penalty = model.penalty.clamp(max=_MOST_PENALTY * len(model.rows))
            design = cast(Tensor, model.design)  # Dense rows have no factor to absorb.
            betas = fit_folds(design, model.target, weights, penalty, model.link, _STEPS)
            for starts, beta in zip((early, full), betas.chunk(2), strict=True):
                regression = model.regression(beta.flatten(0, 1).T)
                regression.beta[0] -= offset[some].flatten()
                starts.append(regression)
        return cls(columns.coordinates, early), cls(columns.coordinates, full)

    def forward(self, x: Tensor) -> Tensor:
        """The rows, followed by each member's start."""
        columns = self.coordinates(Features.raw(x))
        return torch.cat([x, *(regression(columns) for regression in self.regressions)], 1)


def _of_faint_signal(problem: Problem, columns: Columns, scales: Tensor, rng: Rng) -> GrowingModel:
    """Few penalties, since a faint signal would lose to whichever of many fitted the noise best.

    The inputs' own `scales` say which of them are likely to matter.
    """
    coordinates, model = columns.coordinates, GrowingModel(problem, columns, robust=False)
    rotated = len(coordinates.inputs.numbers.mean)
    weights = (columns.share.sqrt() if rotated else scales[coordinates.varying]).clamp(min=1e-6)
    lines = WeightedLines("weighted lines", [0] * columns.width, weights / weights.max())
    model.extend([Intercept.of(), lines, FourierFeatures.of(weights.square(), model.count, rng)])
    return model


def relevance(x: Tensor, problem: Problem, train: Tensor) -> Tensor:
    """Scale for each member's inputs, so that a few useful columns are not lost among thousands."""
    x, target = x[:_MOST_ROWS], problem.target[:_MOST_ROWS, :4]
    weight = (train * problem.weights)[:, :_MOST_ROWS]
    weight = weight / weight.sum(1, keepdim=True).clamp(min=1e-9)
    strength = x.new_zeros((len(train), x.shape[1]))
    for values in (x, x.abs()):
        values = values - values.mean(0)
        squares = values.square()
        for column in target.T:
            residual = weight * (column - (weight @ column)[:, None])
            z_square = (residual @ values).square() / (residual.square() @ squares).clamp(min=1e-12)
            clear = (z_square - 2 * torch.tensor(x.shape[1], device=x.device).log()).clamp(min=0)
            strength += clear + (z_square.mean(1, keepdim=True) - 1).clamp(min=0.01)
    return (8 * strength / strength.sum(1, keepdim=True)).clamp(max=1).sqrt()
