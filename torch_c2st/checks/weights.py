"""Whether estimated weights really make the groups alike in X."""

import scipy
from torch import Tensor

from torch_c2st.checks import Findings
from torch_c2st.checks.overlap import assess_overlap, reweighted
from torch_c2st.data.sample import Sample
from torch_c2st.functional.transforms import legendre, ranks
from torch_c2st.inference.influence import Influence

# How often weights that are right are said to leave an imbalance.
_NEEDLESS_WARNING = 0.005
_CHECKED_VALUES = 2**24
# Twice the usual bar for a standardised mean difference, since the largest of many is judged.
_NOTABLE_GAP = 0.2
# Weights rest on few rows if they are worth under so many and a small share, or a tiny share.
_FEW_ROWS, _SMALL_SHARE, _TINY_SHARE = 30, 0.25, 0.03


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
        return [
            f"The ratio was given as known, but with it the groups still differ in {column}, "
            "beyond chance. So a rejection may be covariate shift. Leave out ratio= to have it "
            "estimated."
        ]
    return [
        f"After weighting, the groups still differ in {column}. This method trusts its weights, "
        "so a rejection may be covariate shift. Use method='auto'."
    ]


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
