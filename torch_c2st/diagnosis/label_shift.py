"""Does a new mix of classes explain the data? It does if X given Y is the same in both groups.

The groups are compared within each class, by features that never saw the group: how likely a
model finds the row's own label, its probabilities of the other classes, and where it lies in X. So
permuting the groups within classes is exact. A model's probabilities are what relabelling moves
most, which a test of all of X at once would dilute.
"""

from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.gap import mean_gap
from torch_c2st.findings import ClassShare
from torch_c2st.functional.pvalues import draws_pvalue, studentize
from torch_c2st.functional.swaps import Strata
from torch_c2st.functional.transforms import compress, legendre, ranks
from torch_c2st.inference.bank import Bank, Waves
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.group_sums import group_sums
from torch_c2st.inference.responses import PAIR_TIERS, confused_pairs, pair_scores
from torch_c2st.methods.base import Outcome
from torch_c2st.runtime import Rng, narrow

# X is reduced to so many components, of which the leading ones are also tested class by class, in
# the commonest classes.
_COMPONENTS, _LEADING, _OWN_CLASSES = 48, 4, 12
# So many classes' shares are compared with the way that X moved.
_MOST_FOLLOWED = 256
# The priors of each set of features: on all of them together, and on single ones.
_PRIORS = {
    "borrowed": (0.05, 0.05),
    "own": (0.1, 0.25),
    "pairs": (0.03, 0.2),
    "later pairs": (0.07, 0.1),
    "x": (0.15, 0.08),
    "by class": (0.08, 0.04),
}
_LOCAL = 0.05, 0.1
# The most that classes are taken to differ in their odds of group 2, as a correlation within
# classes. Any more, and a few classes could never show that one of them is new.
_MOST_SPREAD = 0.15


def within_class_test(model: ClassModel, draws: int, rng: Rng) -> tuple[Outcome, float]:
    """Also returns the one-sided p-value that the classes which grew hold others' rows."""
    sample, bank, points = model.sample, Bank(), model.columns.points
    for kind, values in _features(model, rng).items():
        together, singly = _PRIORS[kind]
        if values.shape[1]:
            bank.add(kind, values, together + singly, joint=together / (together + singly))
    bank.add_local("local", torch.ones_like(points[:, :1]), Waves.fit(points, rng)(points), _LOCAL)
    codes = model.codes.unique(return_inverse=True)[1]
    classes = Strata(codes, sample.second, sample.dependence.weights)
    search = group_sums(bank, sample, draws, rng, within=classes).search()
    outcome = Outcome.of(search.combined, len(sample))
    if not search.scores.varies.any():
        outcome.inconclusive = "No class has rows in both groups, so X given Y cannot be compared."
    borrowed = search.scores.with_draws[:, 0]
    return outcome, draws_pvalue(borrowed.float())


def _borrowed(model: ClassModel) -> Tensor:
    """In a class that grew, how much a row looks like the classes that shrank.

    Permuting within classes leaves the shares as they are, so this may depend on them.
    """
    shares = model.counts / model.counts.sum(1, keepdim=True)
    pooled = model.counts.sum(0) / model.counts.sum()
    errors = (pooled * (1 - pooled) * (1 / model.counts.sum(1)).sum()).sqrt()
    # Each move loses one standard error, which silences most of those that are chance.
    gained, lost = (
        narrow((sign * (shares[1] - shares[0]) - errors).clamp(min=0) / pooled, model.hot)
        for sign in (1, -1)
    )
    rivals = model.pooled @ (lost / lost.max().clamp(min=1e-12))
    own = model.of_label(model.pooled)
    return (gained[model.codes] * rivals / (rivals + own + 1e-6))[:, None]


def _features(model: ClassModel, rng: Rng) -> dict[str, Tensor]:
    doubt = 1 - ranks(model.of_label(model.pooled)[:, None])
    pairs = pair_scores(model.hot, model.pooled, confused_pairs(model.hot, model.pooled))
    x = legendre(ranks(compress(model.columns.linear, _COMPONENTS, rng)), 2)
    levels = [model.sample.x.indicators(j, _COMPONENTS) for j in range(len(model.sample.x.levels))]
    common = model.hot[:, model.hot.sum(0).argsort(descending=True, stable=True)[:_OWN_CLASSES]]
    each = torch.cat([doubt, doubt**8, x[:, :_LEADING, 0]], 1)
    return {
        "borrowed": _borrowed(model),
        "own": torch.cat([doubt, doubt**8, doubt**32, ranks(model.pooled.amax(1, True))], 1),
        "pairs": pairs[:, PAIR_TIERS[0]],
        "later pairs": pairs[:, PAIR_TIERS[1]],
        "x": torch.cat(
            [x[..., 0], x[..., 1].sum(1, True), x[:, :_LEADING, 1], *levels[:_LEADING]], 1
        ),
        "by class": (common[:, :, None] * each[:, None]).flatten(1),
    }


def class_table(model: ClassModel) -> list[ClassShare]:
    """Each class's shares, and the weight that takes group 1's rows to group 2's mix."""
    before, after = (model.counts / model.counts.sum(1, keepdim=True)).tolist()
    return [
        {
            "class": label,
            "before": one,
            "after": two,
            "weight": two / one if one else 1.0,
            "new": not one,
        }
        for label, one, two in zip(model.labels, before, after, strict=True)
    ]


def shares_pvalue(model: ClassModel, draws: int, rng: Rng) -> float:
    """Whether the mix of classes moved, by Pearson's statistic."""
    sample, bank = model.sample, Bank()
    bank.append(studentize(model.hot, sample.dependence.weighted(model.hot).mean(0)))
    return draws_pvalue(group_sums(bank, sample, draws, rng).sums.square().sum(1).float())


def followed_pvalue(model: ClassModel) -> float:
    """Whether X moved the way that the new shares demand, as it would not if only labels changed.

    With u the move in the classes' shares and v that in their mean probabilities given X, each over
    the root of the share, the statistic is u'v less the covariance that chance gives the two.
    """
    common = model.counts.sum(0).argsort(descending=True, stable=True)[:_MOST_FOLLOWED].tolist()
    both = torch.cat([model.hot[:, common], model.pooled[:, common]], 1)
    both = both / model.hot[:, common].mean(0).sqrt().repeat(2)
    move = mean_gap(model.sample, both)
    (u, v), covariance = move.estimate.chunk(2), move.covariance()
    across, of_v = covariance[: len(u), len(u) :], covariance[len(u) :, len(u) :]
    variance = u @ of_v @ u + (across * across.T).sum().clamp(min=0)
    return float(scipy.special.ndtr(-float(studentize(u @ v - across.trace(), variance))))


def new_classes(model: ClassModel, alpha: float) -> list[Any]:
    """The classes that group 1 lacks, beyond what chance and the new mix would leave out."""
    sample, units = model.sample, model.sample.dependence.units
    sides = [model.hot * side[:, None] for side in (~sample.second, sample.second)]
    if units is not None:
        # A class that a unit keeps in all of its rows was drawn only once.
        sides = [sum_by(each, units) > 0 for each in sides]
    one, two = (each.sum(0).cpu().double() for each in sides)
    old, size = one > 0, one + two
    share = float((two[old].sum() + 0.5) / (size[old].sum() + 1))
    # The beta-binomial's correlation, by moments (Kleinman, 1973).
    pearson = float(((two - size * share).square() / (size * share * (1 - share)))[old].sum())
    excess = (pearson - int(old.sum()) + 1) / max(1.0, float((size[old] - 1).sum()))
    strength = 1 / min(_MOST_SPREAD, max(1e-4, excess)) - 1
    law = share * strength, (1 - share) * strength
    return [
        label
        for label, count, lacking in zip(model.labels, two.tolist(), (~old).tolist(), strict=True)
        if lacking
        and scipy.stats.betabinom.pmf(count, count, *law) * int((size >= count).sum()) <= alpha
    ]
