"""Rank each group's rows by how likely each is to have changed."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.quantities import MOST_QUANTITIES
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.diagnosis.stories import Story
from torch_c2st.findings import Ranking
from torch_c2st.functional.transforms import normal_scores, unit_scale
from torch_c2st.inference.bank import Search

# A feature's score counts only by what it has beyond this.
_CHANCE_SIGMAS = 2.0
_MOST_SUSPECTS = 10_000
# Among equal probabilities, such as those of no change, the label that fits worst comes first.
_TIE_BREAK = 1e-3
_PLAIN_NOISE = 0.1


def with_suspects(
    report: ShiftReport, estimator: GapEstimator, search: Search, story: Story | None
) -> ShiftReport:
    """Add both groups' rankings, if the cause lies in particular rows."""
    sample, classes = estimator.sample, estimator.classes
    among = torch.ones_like(sample.second)
    if classes and report.cause == "new class":
        new = [classes.labels.index(label) for label in report.context["new_classes"]]
        scores = classes.hot[:, new].sum(1)
        among = scores > 0
    elif classes and story and not story.drifted:
        scores = story.suspicion + _TIE_BREAK * (classes.doubt - story.suspicion)
        if report.noise or not report.transitions:
            # People's mistakes fit no one account, so plain noise has an equal say.
            trusted = classes.second_model if story.group == 1 else classes.reference
            redrawn = _PLAIN_NOISE / len(classes.labels)
            scores = (scores + redrawn / (redrawn + classes.of_label(trusted))) / 2
    elif classes and report.drift and report.cause == "concept":
        scores = 1 - classes.of_label(classes.reference)
    elif not classes and report.concept.reject:
        scores = _suspicion(estimator, search)
    else:
        return report

    given, expected = _labels(estimator, by_second=report.context.get("wrong_group") == 1)
    orders = [_ranked(sample, scores, side & among) for side in (~sample.second, sample.second)]
    rankings: list[Ranking] = [
        {
            "rows": (sample.origin[order] - group * sample.given[0]).tolist(),
            "scores": [round(score, 5) for score in scores[order].tolist()],
        }
        for group, order in enumerate(orders)
    ]
    labels = [
        {"label": given[places].tolist(), "expected": expected[places].tolist()}
        for places in map(Tensor.tolist, orders)
    ]
    return replace(report, rankings=rankings, ranked_labels=labels)


def _ranked(sample: Sample, scores: Tensor, among: Tensor) -> Tensor:
    """The places of the marked rows, from the highest score down."""
    order = among.nonzero()[:, 0]
    order = order[scores[order].argsort(descending=True, stable=True)]
    if sample.dependence.counted:
        # A row of a table of counts is named once.
        firsts = np.unique(sample.origin[order].cpu().numpy(), return_index=True)[1]
        order = order[np.sort(firsts)]
    return order[:_MOST_SUSPECTS]


def _labels(estimator: GapEstimator, by_second: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's Y and the one that the trusted group suggests, if Y is one class or number."""
    y, classes = estimator.sample.y, estimator.classes
    if classes:
        names = np.array(classes.labels, object)
        model = classes.second_model if by_second else classes.reference
        return names[classes.codes.cpu().numpy()], names[model.argmax(1).cpu().numpy()]
    if y.levels or len(y.names) > 1:
        return np.full(len(y), None), np.full(len(y), None)
    return y.original[:, 0].cpu().numpy(), _expected_medians(estimator).cpu().numpy()


def _suspicion(estimator: GapEstimator, search: Search) -> Tensor:
    """The log-likelihood ratio of the new law to the old, summed over Y's residual features.

    A feature r with a gap t adds t r - t^2 / 2. For the few clearest features t follows X, and
    for the others it is a constant, shrunk towards 0.
    """
    adjustment = estimator.adjustment
    wide = list(zip(adjustment.wide, search.scores.wide, strict=True))
    places = [place for places in search.bank.everywhere for place in places]
    parts = [each.values for each in adjustment.directions]
    observed = [search.scores.observed[places]]
    for each, found in wide:
        # A change in a few of many columns, such as words, may hardly show in their components.
        if each.kind == "mean" and each.singly:
            parts, observed = [*parts, each.values], [*observed, found.observed]
    features = unit_scale(torch.cat(parts, 1))
    scores = torch.cat([each.to(features) for each in observed])
    shrunk = scores.sign() * (scores.abs() - _CHANCE_SIGMAS).clamp(min=0) + 1e-3 * scores
    gaps = (shrunk / adjustment.residualiser.weight.sum().sqrt()).repeat(len(features), 1)
    # The first features are Y's locations, where a change may cancel on average.
    for j in range(min(MOST_QUANTITIES, len(estimator.sample.y.names), features.shape[1])):
        residual, contrast = features[:, j], adjustment.group_residual
        location = Adjusted("", residual, error=residual, residual=residual, contrast=contrast)
        gaps[:, j] = estimator.varying_gap(location)
    # The pooled model lies between the groups, so part of the gap is put back.
    old_residuals = features + gaps * adjustment.logit.sigmoid()[:, None]
    ratio = (gaps * old_residuals - gaps.square() / 2).sum(1)
    # A row of group 1 is suspect as far as it is unlike those of group 2.
    ratio = ratio.where(estimator.sample.second, -ratio)
    for each, found in wide:
        # A row with another's Y is far out in every feature, and only its mismatch says so.
        if each.kind == "mismatch" and found.observed.max() > _CHANCE_SIGMAS:
            ratio += each.values[:, 0] * float(found.observed.max())
    return ratio


def _expected_medians(estimator: GapEstimator) -> Tensor:
    """The reference's median of one numeric Y at each row's X, in the caller's units."""
    y = estimator.sample.y
    scores = estimator.adjustment.fit(normal_scores(y.numeric), among=~estimator.sample.second)
    places = (torch.special.ndtr(scores.held_out[:, 0]) * len(y)).long().clamp(0, len(y) - 1)
    return y.original[:, 0].sort().values[places]
