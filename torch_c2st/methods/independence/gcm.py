"""The generalised covariance measure (Shah and Peters, 2020)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import folded
from torch_c2st.errors import require_count, require_draws
from torch_c2st.findings import Diagnostics
from torch_c2st.functional.pvalues import studentize
from torch_c2st.functional.transforms import compress
from torch_c2st.inference.calibrate import StandardScores, calibrate
from torch_c2st.inference.directions import PLAIN_KINDS
from torch_c2st.inference.sums import ScoreSums
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.independence.subsampling import SubsampledMethod
from torch_c2st.methods.own_models import adjust_with_own
from torch_c2st.runtime import Rng

_MOST_RESPONSES = 64
_COVARIANCES = (*PLAIN_KINDS, "label noise")


@dataclass(frozen=True, kw_only=True)
class GCM(SubsampledMethod):
    """Studentise (Y - E[Y|X]) (Z - E[Z|X]), where Z is the group; two-sided.

    With several columns of Y it takes the largest, calibrated by the multiplier bootstrap.

    Args:
        learner: Fits both regressions.
        folds: Of the cross-fitting. Without `debias`, 1 takes the residuals in sample, as the
            paper's runs do.
        draws: Multiplier draws, for several columns.
        debias: Rank Y's residuals and project X out of them once more, as the default test does.
            False is Shah and Peters's statistic.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = GCM(exact=True)
    """

    learner: LearnerSpec = None
    folds: int = 5
    draws: int = 1999
    debias: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2 if self.debias else 1)
        require_draws("draws", self.draws, 19)

    @property
    def name(self) -> str:
        return "gcm"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        if not self.debias:
            return self._plain(sample, rng)
        learner = as_learner(self.learner, Network())
        adjustment = adjust_with_own(sample, self.folds, rng, learner=learner)
        if not adjustment.directions:
            return Outcome(0.0, 1.0, len(sample), adjustment.logit)
        left = torch.cat([d.values for d in adjustment.directions if d.kind in _COVARIANCES], 1)
        assert adjustment.prediction is not None
        fit: Diagnostics = {"response_r2": adjustment.prediction.r_squared}
        if wide := [each for each in adjustment.wide if each.singly]:
            scores = adjustment.scores(left.__getitem__, wide, self.draws, rng)
            return _largest_of(scores, adjustment.logit, fit)
        return self._largest(adjustment.scorer.sums(left.__getitem__), adjustment.logit, fit, rng)

    def _plain(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = as_learner(self.learner, Network()), folded(sample.second, self.folds)
        y = compress(sample.y.dense(), _MOST_RESPONSES, rng)
        residuals = y - regress(learner, sample.x, y, split, rng)
        logit = classify(learner, sample.x, sample.second, split, rng)
        products = residuals * (sample.z - logit.sigmoid())[:, None]
        fit: Diagnostics = {
            "response_r2": 1 - float(residuals.square().mean() / y.var(0).mean().clamp(min=1e-12))
        }
        centred = products - products.mean(0)
        outcome = self._largest(ScoreSums(products.sum(0), centred.T @ centred), logit, fit, rng)
        # The built-in regressions judge its bias, since a second round of forests is dear.
        debiased = replace(self, debias=True, folds=GCM.folds, learner=Splines())
        outcome.corrected = lambda: debiased.test(sample, rng).pvalue
        # In sample, trees tell any two groups apart, which says nothing of their overlap.
        return replace(outcome, logit=None) if self.folds == 1 else outcome

    def _largest(self, sums: ScoreSums, logit: Tensor, fit: Diagnostics, rng: Rng) -> Outcome:
        if len(sums.total) == 1:
            statistic = studentize(sums.total[0], sums.covariance[0, 0])
            return Outcome.normal(statistic, len(logit), logit, two_sided=True, diagnostics=fit)
        return _largest_of(StandardScores.of(sums, self.draws, rng), logit, fit)


def _largest_of(scores: StandardScores, logit: Tensor, fit: Diagnostics) -> Outcome:
    sizes = torch.cat([scores.observed[None], scores.draws]).abs().amax(1)
    for each in scores.wide:
        sizes = sizes.maximum(each.with_draws[:, 1])
    return replace(Outcome.of(calibrate(sizes), len(logit), logit), diagnostics=fit)
