"""Does a new mix of classes explain the data? It does if X given Y is the same in both groups.

The groups are compared within each class, by features that never saw the group: how likely a
model finds the row's own label, its probabilities of the other classes, and X's leading components.
So permuting the groups within classes is exact. A model's probabilities are what relabelling moves
most, which a test of all of X at once would dilute.
"""

from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.class_model import ClassModel
from torch_c2st.functional.pvalues import draws_pvalue, studentize
from torch_c2st.functional.transforms import compress, legendre, ranks
from torch_c2st.inference.blocks import Blocks, bundled
from torch_c2st.inference.calibrate import combine_evidence, family_evidence, membership
from torch_c2st.inference.of_classes import PAIR_TIERS, confused_pairs, pair_scores
from torch_c2st.methods.base import Outcome
from torch_c2st.runtime import Rng, chunks, widen

_COMPONENTS, _LEADING, _OWN_CLASSES = 48, 4, 12
# The weights on each set of features: on all of them together, and on single ones.
_PRIORS = {
    "own": (0.1, 0.25),
    "pairs": (0.03, 0.2),
    "later pairs": (0.07, 0.1),
    "x": (0.15, 0.08),
    "by class": (0.08, 0.04),
}
# Past this many rows, bundles of them change sign in place of a permutation.
_MOST_PERMUTED = 20_000
_DRAWS_AT_ONCE = 250
# The most that classes are taken to differ in their odds of group 2, as a correlation within
# classes. Any more, and a few classes could never show that one of them is new.
_MOST_SPREAD = 0.15


def within_class_test(model: ClassModel, draws: int, rng: Rng) -> Outcome:
    sample, codes = model.sample, model.codes
    blocks = {name: each for name, each in _features(model, rng).items() if each.shape[1]}
    values, size = torch.cat(list(blocks.values()), 1), model.hot.sum(0).clamp(min=1)
    values = values - (sum_by(values, codes, len(size)) / size[:, None])[codes]
    share = (sample.z @ model.hot / size)[codes]
    if sample.clusters is None and len(sample) <= _MOST_PERMUTED:
        sums, root = (
            _permuted(values, sample.z, codes, draws, rng),
            values * (share * (1 - share)).sqrt()[:, None],
        )
    else:
        root = bundled(Blocks.of(sample).totals(values * (sample.z - share)[:, None])[0])
        sums = torch.cat([root.sum(0)[None], rng.normal(draws, len(root)).sign_() @ root])
    covariance = widen(root.T @ root)
    inverse = torch.where(covariance.diagonal() > 1e-8, covariance.diagonal().rsqrt(), 0)
    families, priors, start = list[range](), list[float](), 0
    for name, block in blocks.items():
        places, (together, singly) = range(start, start := start + block.shape[1]), _PRIORS[name]
        families += [places, *(range(k, k + 1) for k in places)]
        priors += [together, *[singly / len(places)] * len(places)]
    members = membership(families, start).to(covariance)
    evidence = family_evidence(
        widen(sums) * inverse, covariance * inverse * inverse[:, None], members
    )
    combined = combine_evidence(evidence, evidence.new_tensor(priors))
    pvalue = draws_pvalue(combined[0], combined[1:])
    outcome = Outcome(float(combined[0]), pvalue, len(sample), null_draws=combined[1:])
    if not inverse.any():
        outcome.inconclusive = "No class has rows in both groups, so X given Y cannot be compared."
    return outcome


def _features(model: ClassModel, rng: Rng) -> dict[str, Tensor]:
    own = (model.pooled * model.hot).sum(1, keepdim=True)
    doubt, pairs = (
        1 - ranks(own),
        pair_scores(model.hot, model.pooled, confused_pairs(model.hot, model.pooled)),
    )
    x = legendre(ranks(compress(model.columns.linear, _COMPONENTS, rng)), 2)
    levels = [model.sample.x.indicators(j, _COMPONENTS) for j in range(len(model.sample.x.levels))]
    common = model.hot[:, model.hot.sum(0).argsort(descending=True, stable=True)[:_OWN_CLASSES]]
    each = torch.cat([doubt, doubt**8, x[:, :_LEADING, 0]], 1)
    return {
        "own": torch.cat([doubt, doubt**8, doubt**32, ranks(model.pooled.amax(1, True))], 1),
        "pairs": pairs[:, PAIR_TIERS[0]],
        "later pairs": pairs[:, PAIR_TIERS[1]],
        "x": torch.cat(
            [x[..., 0], x[..., 1].sum(1, True), x[:, :_LEADING, 1], *levels[:_LEADING]], 1
        ),
        "by class": (common[:, :, None] * each[:, None]).flatten(1),
    }


def _permuted(values: Tensor, z: Tensor, codes: Tensor, draws: int, rng: Rng) -> Tensor:
    """The sums over group 2 as it is, and then with the groups shuffled within each class."""
    order = codes.argsort(stable=True)
    values, by_class = values[order], z[order].split(codes.bincount().tolist())
    sums = [z[order][None] @ values]
    for some in chunks(draws, _DRAWS_AT_ONCE):
        shuffled = [rng.shuffles(each, some.stop - some.start) for each in by_class]
        sums.append(torch.cat(shuffled, 1) @ values)
    return torch.cat(sums)


def class_table(model: ClassModel) -> list[dict[str, Any]]:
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
    """Whether the mix of classes moved: Pearson's statistic, against changes of sign."""
    sample, share = model.sample, model.hot.mean(0)
    terms = studentize(model.hot - share, share) * (sample.z - sample.z.mean())[:, None]
    root = bundled(Blocks.of(sample).totals(terms)[0])
    sums = torch.cat([root.sum(0)[None], rng.normal(draws, len(root)).sign_() @ root])
    sizes = sums.square().sum(1)
    return draws_pvalue(sizes[0], sizes[1:])


def new_classes(model: ClassModel, alpha: float) -> list[Any]:
    """The classes that group 1 lacks, beyond what chance and the new mix would leave out."""
    one, two = model.counts
    old, size = one > 0, one + two
    chance = float((two[old].sum() + 0.5) / (size[old].sum() + 1))
    # The beta-binomial's correlation, by moments (Kleinman, 1973).
    pearson = float(((two - size * chance).square() / (size * chance * (1 - chance)))[old].sum())
    excess = (pearson - int(old.sum()) + 1) / max(1.0, float((size[old] - 1).sum()))
    strength = 1 / min(_MOST_SPREAD, max(1e-4, excess)) - 1
    law = chance * strength, (1 - chance) * strength
    return [
        label
        for label, count, lacking in zip(model.labels, two.tolist(), (~old).tolist(), strict=True)
        if lacking
        and scipy.stats.betabinom.pmf(count, count, *law) * int((size >= count).sum()) <= alpha
    ]
