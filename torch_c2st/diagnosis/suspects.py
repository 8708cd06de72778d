"""Rank group 2's rows by how likely each is to have changed, when Y is not one class."""

import torch
from torch import Tensor

from torch_c2st.diagnosis.gap import MOST_QUANTITIES, GapEstimator, Quantity
from torch_c2st.functional.transforms import normal_scores, unit_scale
from torch_c2st.methods.doubly_robust.search import Search

_CLEAR_SIGMAS = 2.0


def suspicion(estimator: GapEstimator, search: Search) -> Tensor:
    """The log-likelihood ratio of the new law to the old, summed over Y's residual features.

    A feature r with a gap t adds t r - t^2 / 2. For the few clearest features t follows X, and
    for the others it is a constant, shrunk towards 0.
    """
    scorer = estimator.adjustment.scorer
    features = unit_scale(torch.cat([each.values for each in estimator.adjustment.directions], 1))
    places = [place for places in search.plan.everywhere for place in places]
    scores = search.scores.observed[places].to(features)
    shrunk = scores.sign() * (scores.abs() - _CLEAR_SIGMAS).clamp(min=0) + 1e-3 * scores
    gaps = (shrunk / scorer.residualiser.weight.sum().sqrt()).repeat(len(features), 1)
    # The first features are Y's locations, where a change may cancel on average.
    for j in range(min(MOST_QUANTITIES, len(estimator.sample.y.names), features.shape[1])):
        left = features[:, j]
        gaps[:, j] = estimator.varying_gap(
            Quantity("", left, 0 * left, left, estimator.adjustment.group_residual, 1.0)
        )
    # The pooled model lies between the groups, so part of the gap is put back.
    old_residuals = features + gaps * estimator.adjustment.logit.sigmoid()[:, None]
    ratio = (gaps * old_residuals - gaps.square() / 2).sum(1)
    for each, found in zip(search.plan.wide, search.scores.wide, strict=True):
        # A row with another's Y is far out in every feature, and only its mismatch says so.
        if each.kind == "mismatch" and found.observed.max() > _CLEAR_SIGMAS:
            ratio += each.values[:, 0] * float(found.observed.max())
    return ratio


def expected_medians(estimator: GapEstimator) -> Tensor:
    """The reference's median of one numeric Y at each row's X, in the caller's units."""
    y = estimator.sample.y
    scores = estimator.predict(normal_scores(y.numeric), among=~estimator.sample.second)[:, 0]
    places = (torch.special.ndtr(scores) * len(y)).long().clamp(0, len(y) - 1)
    return y.original[:, 0].sort().values[places]
