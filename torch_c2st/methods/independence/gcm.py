"""The generalised covariance measure (Shah and Peters, 2020)."""

from dataclasses import dataclass
from typing import Any

import torch

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import require_count
from torch_c2st.functional.covariance import studentized_mean
from torch_c2st.functional.families import GaussianScores
from torch_c2st.functional.pvalues import draws_pvalue
from torch_c2st.functional.transforms import compress
from torch_c2st.learners.adapters import as_learner
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.independence.subsampling import SubsampledMethod
from torch_c2st.runtime import Rng

_MOST_RESPONSES = 64


@dataclass(frozen=True, kw_only=True)
class GCM(SubsampledMethod):
    """Studentise (Y - E[Y|X]) (Z - E[Z|X]), where Z is the group; two-sided.

    With several columns of Y it takes the largest, calibrated by the multiplier bootstrap.

    Args:
        learner: Fits both regressions, out of fold.
        folds: Of the cross-fitting.
        draws: Multiplier draws, for several columns.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = GCM(exact=True)
    """

    learner: Any = None
    folds: int = 5
    draws: int = 1999

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("folds", self.folds, 2)
        require_count("draws", self.draws, 19)

    @property
    def name(self) -> str:
        return "gcm"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        learner, split = as_learner(self.learner, Network()), cross_split(sample.second, self.folds)
        y = compress(sample.y.dense(), _MOST_RESPONSES, rng)
        residuals = y - regress(learner, sample.x, y, split, rng)
        logit = classify(learner, sample.x, sample.second, split, rng)
        products = residuals * (sample.z - logit.sigmoid())[:, None]
        fit = {
            "response_r2": 1 - float(residuals.square().mean() / y.var(0).mean().clamp(min=1e-12))
        }
        if y.shape[1] == 1:
            return Outcome.normal(
                studentized_mean(products), len(sample), logit, two_sided=True, **fit
            )
        centred = products - products.mean(0)
        scores = GaussianScores.of(products.sum(0), centred.T @ centred, self.draws, rng)
        largest, draws = torch.amax(scores.observed.abs()), scores.draws.abs().amax(1)
        return Outcome(float(largest), draws_pvalue(largest, draws), len(sample), logit, draws, fit)
