"""How X differs between the groups: overlap, balance after weighting, and each column's move."""

import math

import scipy
import torch
from torch import Tensor

from torch_c2st.checks import Findings
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split, group_counts, sum_by
from torch_c2st.findings import ColumnMove, Doubt
from torch_c2st.functional.links import fit_folds
from torch_c2st.functional.transforms import (
    compress,
    legendre,
    log_radius,
    mean_and_spread,
    ranks,
    unit_scale,
)
from torch_c2st.inference.influence import Influence
from torch_c2st.learners.additive.columns import NARROW
from torch_c2st.learners.linear import with_intercept
from torch_c2st.runtime import SEARCHED_ROWS, Rng, strips, widen

# A row whose propensity is this near 0 or 1 lies outside the overlap.
_OUTSIDE = 0.02
# Above this area under the ROC curve, only a few rows of the groups lie among each other.
BARELY_MEET = 0.985
# The sizes of the histogram of propensities and of the plot of balance.
_PROPENSITY_BINS, _BALANCE_COLUMNS = 25, 12
# Weights above this could not be estimated, and would rest on a handful of rows.
RARER = 15.0
# A value is new if it passes the reference's range by this share of it. Among wide columns some
# value always does, so only narrow ones are read.
_MARGIN = 0.1
# A level is new if the reference lacks it and so many rows have it.
_ROWS_OF_A_NEW_LEVEL = 4
# How often weights that are right are said to leave an imbalance.
_NEEDLESS_WARNING = 0.005
_CHECKED_VALUES = 2**24
# Twice the usual bar for a standardised mean difference, since the largest of many is judged.
_NOTABLE_GAP = 0.2
# Weights rest on few rows if they are worth under so many and a small share, or a tiny share.
_FEW_ROWS, _SMALL_SHARE, _TINY_SHARE = 30, 0.25, 0.03


def rough_logit(sample: Sample, rng: Rng) -> Tensor:
    """Held-out log-odds from lines and the rows' radius. No term is chosen by the rows' groups."""
    x = sample.x.dense().clamp(-6, 6)
    basis = with_intercept(torch.cat([compress(x, 64, rng), unit_scale(log_radius(x))], 1))
    split, z = cross_split(sample.second, 2, sample.blocks), sample.z[:, None]
    penalty = widen(torch.ones_like(basis[0]))
    betas = fit_folds(
        basis, z, sample.dependence.weighted(split.train.T).T, penalty, "logistic", steps=6
    )
    return (basis @ betas[:, 0].T).gather(1, split.owner[:, None])[:, 0]


def assess_overlap(sample: Sample, logit: Tensor) -> Findings:
    even = logit - sample.z.mean().logit()
    propensity, ratio = even.sigmoid(), reweighted(sample, even)
    in_first, in_second = sample.group_means(propensity)
    overlap = min(1.0, in_first + 1 - in_second)
    n1, n2 = sample.sizes
    mean_rank = float((ranks(logit[:, None])[:, 0] * sample.second).sum()) / n2
    # Holding a row out tilts a model that has learned nothing against it.
    auc = max(0.5, (mean_rank * len(sample) - n2 / 2) / n1)
    gaps, names = _gaps(sample[:SEARCHED_ROWS], even[:SEARCHED_ROWS]), sample.x.dense_names()
    worst = gaps.abs().amax(0).argsort(descending=True, stable=True)[:_BALANCE_COLUMNS]
    # The rest are counts of one number a row, so they come to the host together.
    propensity, ratio, z = torch.stack([propensity, ratio, sample.z]).cpu()
    second = z > 0
    crossed = int(((propensity > 0.5) != second).sum())
    findings = Findings(
        diagnostics={
            "overlap": overlap,
            "rows_outside_overlap": int(((propensity - 0.5).abs() > 0.5 - _OUTSIDE).sum()),
            "effective_sample_size": float(1 / ratio.square().sum()),
            "group_auc": auc,
            "imbalance_before": float(gaps[0].abs().max()),
            "imbalance_after": float(gaps[1].abs().max()),
        },
        details={
            "overlap": [
                propensity[side].histc(_PROPENSITY_BINS, 0, 1).long().tolist()
                for side in (~second, second)
            ],
            "balance": [
                {"column": names[j], "before": float(gaps[0, j]), "after": float(gaps[1, j])}
                for j in worst.tolist()
            ],
        },
    )
    if auc > 0.995 and crossed <= max(2, len(sample) // 1000):
        findings.inconclusive = (
            "The groups do not overlap: X alone tells which group a row is in, so no similar "
            "rows can be compared. Leave out whatever separates them, or gather overlapping rows."
        )
    elif auc > BARELY_MEET:
        findings.warnings.append(
            f"The groups barely overlap: X alone puts all but {crossed} of {len(sample)} rows in "
            "the right group. The result speaks only of the few rows where the groups meet."
        )
    return findings


def reweighted(sample: Sample, logit: Tensor) -> Tensor:
    """Weights that make group 2 resemble group 1, and add up to 1. They are 0 in group 1."""
    return sample.dependence.shares((-logit).masked_fill(~sample.second, -1e9).softmax(0))


def _gaps(sample: Sample, logit: Tensor) -> Tensor:
    """Each column's gap in means, in standard deviations, before and after weighting group 2."""
    x, (first, second) = sample.x.dense(), _group_shares(sample)
    weights = torch.stack([second, reweighted(sample, logit)])
    spread = torch.cat([mean_and_spread(x[:, some])[1] for some in strips(x, 1)])
    return ((weights - first) @ x / spread).cpu()


def outside_rows(sample: Sample, logit: Tensor, rarer: float = RARER) -> Tensor:
    """Mark group 2's rows that group 1 has `rarer` times as seldom, or whose values it lacks."""
    x, second, (n1, n2) = sample.x, sample.second, sample.sizes
    outside = logit - math.log(n2 / n1) > math.log(rarer)
    if 0 < x.numeric.shape[1] <= NARROW:
        low, high = x.numeric[~second].aminmax(dim=0)
        margin = _MARGIN * (high - low)
        outside |= ((x.numeric < low - margin) | (x.numeric > high + margin)).any(1)
    for codes in x.codes.T:
        one, two = group_counts(codes, second)
        outside |= ((one == 0) & (two >= _ROWS_OF_A_NEW_LEVEL * max(1, n2 / n1)))[codes]
    return outside & second


def column_moves(sample: Sample, names: list[str]) -> dict[str, ColumnMove]:
    """The groups' means and their gap in standard deviations; of a category, its top mover's.

    Empty for a name that is no column, such as a principal component's.
    """
    x = sample.x
    moves = _moves_of_numbers(sample, [name for name in names if name in x.numeric_names])
    moves |= {name: _move_of_category(sample, name) for name in names if name in x.category_names}
    return {name: moves.get(name, {}) for name in names}


def _group_shares(sample: Sample) -> Tensor:
    return torch.stack([sample.dependence.shares(side) for side in (~sample.second, sample.second)])


def _moves_of_numbers(sample: Sample, names: list[str]) -> dict[str, ColumnMove]:
    x, shares = sample.x, _group_shares(sample)
    places = [x.numeric_names.index(name) for name in names]
    values, original = x.numeric[:, places], x.original[:, places]
    means = shares @ values
    spreads = (shares[..., None] * (values - means[:, None]).square()).sum(1).sqrt().clamp(min=1e-6)
    pooled = (values - values.mean(0)).norm(dim=0).clamp(min=1e-6) / (len(x) - 1) ** 0.5
    # The caller's units may be float64, in which the shares must add up to 1 as well.
    precise = torch.nn.functional.normalize(shares.to(original), p=1)
    parts = [*precise @ original, (means[1] - means[0]) / pooled, spreads[1] / spreads[0]]
    table = torch.stack([part.to(original) for part in parts], 1).tolist()
    return {
        name: {"before": before, "after": after, "size": size, "spread_ratio": ratio}
        for name, (before, after, size, ratio) in zip(names, table, strict=True)
    }


def _move_of_category(sample: Sample, name: str) -> ColumnMove:
    x = sample.x
    j = x.category_names.index(name)
    one, two = sum_by(_group_shares(sample).T, x.codes[:, j], len(x.levels[j])).cpu().T
    level = int((two - one).abs().argmax())
    before, after = float(one[level]), float(two[level])
    size = (after - before) / (max((before + after) * (2 - before - after), 1e-12) ** 0.5 / 2)
    return {"level": str(x.levels[j][level]), "before": before, "after": after, "size": size}


def judge_weights(sample: Sample, logit: Tensor, *, tempered: bool) -> Findings:
    """Overlap, effective size and balance of weights that a user will apply."""
    findings = assess_overlap(sample, logit)
    if findings.inconclusive:
        findings.warnings.append(findings.inconclusive)
    size, rows = findings.diagnostics["effective_sample_size"], sample.sizes[1]
    if size < min(_FEW_ROWS, _SMALL_SHARE * rows) or size < _TINY_SHARE * rows:
        findings.warnings.append(
            f"A few rows carry the weights: {rows:,} rows are worth about {size:.0f}. Use a "
            "learner with a penalty, or clip or flatten the weights."
        )
    elif not tempered and (column := _unbalanced(sample, logit, _NOTABLE_GAP)):
        findings.warnings.append(
            f"The weights fail to balance the groups, which still differ in {column}. Use more "
            "rows, another learner or an encoder."
        )
    return findings


def doubt_weights(sample: Sample, logit: Tensor, *, known: bool = False) -> list[str]:
    """For a test that trusts its weights, any imbalance beyond chance is too much."""
    if (column := _unbalanced(sample, logit, 0.0)) is None:
        return []
    if known:
        doubt = f"The ratio was given as known, but with it the groups still differ in {column}."
    else:
        doubt = f"After weighting, the groups still differ in {column}, which biases this method."
    return [Doubt("biased", doubt)]


def _unbalanced(sample: Sample, logit: Tensor, least: float) -> str | None:
    """Where, after weighting, a location or spread differs beyond chance and by `least` sd."""
    names = sample.x.dense_names()
    rows = slice(_CHECKED_VALUES // len(names))
    part, logit = sample[rows], logit[rows]
    features = legendre(ranks(part.x.dense()), 2).flatten(1)
    dependence, first = part.dependence, Influence.of_mean(features, ~part.second, part.dependence)
    # Deviations from group 1's mean keep the variance honest when a few rows carry the weight.
    terms = reweighted(part, logit)[:, None] * (features - first.estimate)
    gaps = Influence(terms.sum(0), terms - first.terms, dependence)
    varies = features.amax(0) > features.amin(0)
    size, place = gaps.sigmas.abs().where(varies & (gaps.estimate.abs() >= least), 0).max(0)
    if not size > -scipy.special.ndtri(_NEEDLESS_WARNING / (2 * features.shape[1])):
        return None
    return "their pixels" if sample.x.image_shape else f"column {names[int(place) // 2]!r} of X"
