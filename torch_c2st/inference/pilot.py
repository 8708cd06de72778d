"""A quick model of Y, for the checks that need residuals whatever the method."""

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import Split
from torch_c2st.functional.transforms import compress, normal_scores, unit_scale
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Problem
from torch_c2st.learners.fitting import Prediction
from torch_c2st.runtime import Rng

# A check needs only a few columns of Y, which keeps this fit cheap.
_MOST_NUMBERS, _MOST_CLASSES, _MOST_CATEGORIES = 4, 12, 3


def plain_targets(y: Features, rng: Rng) -> Tensor:
    """A few bounded columns that stand for Y: normal scores, and the commonest classes."""
    numbers = unit_scale(normal_scores(compress(y.numeric, _MOST_NUMBERS, rng)))
    classes = [y.indicators(j, _MOST_CLASSES) for j in range(len(y.levels[:_MOST_CATEGORIES]))]
    return torch.cat([numbers, *classes], 1)


def pilot_fit(
    x: Features, y: Features, rng: Rng, *, split: Split | None = None, additive: bool = True
) -> Prediction:
    """Predict each row with itself left out, or with its fold of `split` left out."""
    target = plain_targets(y, rng)
    everything = Split.in_sample(target)
    problem = Problem(x, target, "regression", split or everything)
    model = Splines().grow(problem, Columns.of(x, rng), rng, additive=additive)
    return Prediction(target, model.finish(leave_one_out=split is None).held_out)
