"""The bias correction for the paper's statistics, which is what `debias=True` does.

The paper compares group 1 with group 2 weighted by r, so an error in r goes straight into the
statistic. Here each row has the weight Z - g(X), with g the propensity of group 2 that the ratio
gives, and what is summed has had its regression on X removed. An error then needs both to be wrong.
The weights are bounded too, where r is not.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_c2st.data.features import Features, Rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import regress
from torch_c2st.methods.own_models import adjust_with_own
from torch_c2st.runtime import Rng

_FOLDS = 5


def adjust_with(
    learner: LearnerSpec,
    ratio: Learner,
    sample: Sample,
    logit: Tensor,
    rng: Rng,
    guesses: Sequence[Guesses] = (),
) -> Adjustment:
    """Y's residual features and the projection, under the log-odds that `ratio` gave.

    A ratio that was trained beforehand may be far off on these rows, so it is recalibrated.
    """
    own = None if learner is None else as_learner(learner, Splines())
    if ratio.frozen:
        guesses = [Guesses(logit[:, None]), *guesses]
    known = None if ratio.frozen else logit
    return adjust_with_own(sample, _FOLDS, rng, learner=own, logit=known, guesses=guesses)


def centre_on_x(
    learner: LearnerSpec,
    adjustment: Adjustment,
    values: Tensor,
    second: Tensor,
    rng: Rng,
    rows: Rows = slice(None),
) -> Tensor:
    """values - E[values | X] at some `rows`, out of fold.

    A feature of Y is often a sharp function of X but a simple one of Y's fitted location, so
    that location joins X as a column.
    """
    chosen, x = as_learner(learner, Splines()), adjustment.fit.x
    # A trained module's outputs are among the adjustment's columns already.
    chosen = Splines() if chosen.frozen else chosen
    x = replace(x.join(Features.of(adjustment.indices)), model_outputs=x.model_outputs)[rows]
    return values - regress(chosen, x, values, cross_split(second[rows], _FOLDS), rng)


def weighted_features(adjustment: Adjustment, powers: dict[str, float]) -> Tensor:
    """The residual features of the kinds in `powers`, each kind with that total of squares."""
    parts = []
    for direction in adjustment.directions:
        if power := powers.get(direction.kind):
            values = direction.values
            values = (
                unit_scale(values)
                if direction.kind != "classes"
                else values / values.std(0).square().mean().sqrt().clamp(min=1e-9)
            )
            # Each kind then has the same share of the statistic's variance, however wide it is.
            parts.append(values * (power / values.shape[1] ** 0.5) ** 0.5)
    return torch.cat(parts, 1) if parts else adjustment.indices[:, :0]
