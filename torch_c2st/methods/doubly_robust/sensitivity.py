"""How easily a rejection could be covariate shift that was not learned.

The reasoning is that of Altonji, Elder and Taber (2005) and Oster (2019). Let b be the slopes of
the group's log-odds on the learned part of Y. Suppose that a share rho of the variance of Y's
residuals a is really a function of X, which selects rows with the same slopes. Each score s is
then biased by

    rho * sum_k b_k cov(s, score of a_k).

The test is run again with up to that bias taken off each score, for a range of rho.
"""

import scipy
import torch
from torch import Tensor

from torch_c2st.functional.families import combine_evidence
from torch_c2st.functional.pvalues import studentize
from torch_c2st.methods.base import Sensitivity
from torch_c2st.methods.doubly_robust.adjustment import Adjustment
from torch_c2st.methods.doubly_robust.responses import Direction
from torch_c2st.methods.doubly_robust.search import Search
from torch_c2st.runtime import narrow, widen

_SHARES = [0.001 * 1.1**step for step in range(73)]
# Of each learned column's variance. It steadies the slopes of columns that nearly add up to 1.
_RIDGE = 0.02
# A smoother with df degrees of freedom errs by about df / n of the noise's variance. The projection
# is undersmoothed, so at most this part of that error is bias.
_UNLEARNED = 0.5


def sensitivity(adjustment: Adjustment, search: Search, draws: Tensor) -> Sensitivity:
    """`draws` are the combined statistic's draws under the null."""
    scores, plan = search.scores, search.plan
    slopes = torch.zeros_like(scores.observed)
    for direction, places in zip(adjustment.directions, plan.everywhere, strict=True):
        if direction.learned is not None:
            slopes[places.start : places.stop] = _slopes(direction, adjustment)
    members, priors = (part.to(slopes) for part in plan.membership())
    evidence = scores.evidence_less(members, slopes, slopes.new_tensor(_SHARES))
    statistics = combine_evidence(evidence, priors)
    # Past the last draw, the harmonic mean of the families' p-values is itself a p-value.
    pvalues = torch.maximum(
        (draws >= statistics[:, None]).double().mean(1), (-statistics).exp() / 2
    )
    return Sensitivity(_SHARES, pvalues.tolist(), _plausible(adjustment), _interaction(adjustment))


def sensitivity_of_score(adjustment: Adjustment, feature: Tensor, statistic: float) -> Sensitivity:
    """The same for the one-sided normal `statistic` of a single projected feature."""
    selecting = sum(
        direction.values @ narrow(_slopes(direction, adjustment), feature)
        for direction in adjustment.directions
        if direction.learned is not None
    )
    variance = adjustment.projection.variance
    bias = float(studentize(variance @ (feature * selecting), variance @ feature.square()))
    pvalues = scipy.special.ndtr([share * max(0, bias) - statistic for share in _SHARES])
    return Sensitivity(_SHARES, pvalues.tolist(), _plausible(adjustment), _interaction(adjustment))


def _plausible(adjustment: Adjustment) -> float:
    spent = adjustment.projection.freedom / len(adjustment.logit)
    # What tied rows share is a function of X too, and a row that ties with none keeps it.
    spent += ties.share if (ties := adjustment.projection.ties) else 0
    return _UNLEARNED * spent


def _interaction(adjustment: Adjustment) -> tuple[str, ...]:
    """The two columns along which the local projection found the finest structure."""
    local = adjustment.projection.local
    return () if local is None else local.finest_columns[:2]


def _slopes(direction: Direction, adjustment: Adjustment) -> Tensor:
    """One Newton step from the fitted odds: the slopes of the log-odds where the groups overlap."""
    projection, learned = adjustment.projection, direction.learned
    assert learned is not None
    weight = projection.weight
    centred = learned - weight @ learned / weight.sum()
    gram = widen(centred.T @ (centred * weight[:, None]))
    gram.diagonal().mul_(1 + _RIDGE).add_(1e-6)
    return direction.predictable * torch.linalg.solve(
        gram, widen((weight * adjustment.logit + projection.error) @ centred)
    )
