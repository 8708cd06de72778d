"""Rank each group's rows by how likely each is to have changed."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.diagnosis.examples import Shown, as_text
from torch_c2st.diagnosis.gap import MOST_QUANTITIES, GapEstimator, Quantity
from torch_c2st.diagnosis.report import EXAMPLES, ShiftReport
from torch_c2st.findings import Ranking
from torch_c2st.functional.transforms import normal_scores, unit_scale
from torch_c2st.inference.bank import Search
from torch_c2st.inference.class_model import ClassModel

_CLEAR_SIGMAS = 2.0
_MOST_SUSPECTS = 10_000


def ranked(
    report: ShiftReport,
    estimator: GapEstimator,
    classes: ClassModel | None,
    scores: Tensor,
    shown: Shown,
    among: Tensor | None = None,
) -> ShiftReport:
    """Add both groups' rankings by `scores`, of all rows or of those marked in `among`."""
    sample, rankings, labels = estimator.sample, list[Ranking](), []
    given, expected = _labels(estimator, classes, report.context.get("wrong_group") == 1)
    for group, side in enumerate((~sample.second, sample.second)):
        order = (side if among is None else side & among).nonzero()[:, 0]
        order = order[scores[order].argsort(descending=True, stable=True)]
        if sample.dependence.counted:
            # A row of a table of counts is named once.
            firsts = np.unique(sample.origin[order].cpu().numpy(), return_index=True)[1]
            order = order[np.sort(firsts)]
        order = order[:_MOST_SUSPECTS]
        rows, places = (sample.origin[order] - group * sample.given[0]).tolist(), order.tolist()
        rankings.append({"rows": rows, "scores": [round(s, 5) for s in scores[order].tolist()]})
        labels.append({"label": given[places].tolist(), "expected": expected[places].tolist()})
    report = replace(report, rankings=rankings, ranked_labels=labels)
    if report.context.get("wrong_group") == 1:
        return report
    examples = [
        shown(row, sample[k : k + 1]) for row, k in zip(rows, places[:EXAMPLES], strict=False)
    ]
    for example, guess in zip(examples, labels[1]["expected"], strict=False):
        if guess is not None:
            example.expected = as_text(guess if classes else float(f"{guess:.3g}"))
    return replace(report, suspects=rows, examples=examples)


def _labels(
    estimator: GapEstimator, classes: ClassModel | None, by_second: bool
) -> tuple[np.ndarray[Any, Any], np.ndarray[Any, Any]]:
    """Each row's Y and the one that the trusted group suggests, if Y is one class or number."""
    y = estimator.sample.y
    if classes:
        names, model = (
            np.array(classes.labels, object),
            classes.second_model if by_second else classes.reference,
        )
        return names[classes.codes.cpu().numpy()], names[model.argmax(1).cpu().numpy()]
    if y.levels or len(y.names) > 1:
        return np.full(len(y), None), np.full(len(y), None)
    return y.original[:, 0].cpu().numpy(), expected_medians(estimator).cpu().numpy()


def suspicion(estimator: GapEstimator, search: Search) -> Tensor:
    """The log-likelihood ratio of the new law to the old, summed over Y's residual features.

    A feature r with a gap t adds t r - t^2 / 2. For the few clearest features t follows X, and
    for the others it is a constant, shrunk towards 0.
    """
    scorer = estimator.adjustment.scorer
    places = [place for places in search.bank.everywhere for place in places]
    parts = [each.values for each in estimator.adjustment.directions]
    observed = [search.scores.observed[places]]
    for each, found in zip(estimator.adjustment.wide, search.scores.wide, strict=True):
        # A change in a few of many columns, such as words, may hardly show in their components.
        if each.kind == "mean" and each.singly:
            parts, observed = [*parts, each.values], [*observed, found.observed]
    features = unit_scale(torch.cat(parts, 1))
    scores = torch.cat([each.to(features) for each in observed])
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
    # A row of group 1 is suspect as far as it is unlike those of group 2.
    ratio = ratio.where(estimator.sample.second, -ratio)
    for each, found in zip(estimator.adjustment.wide, search.scores.wide, strict=True):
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
