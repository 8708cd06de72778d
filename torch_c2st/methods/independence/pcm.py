"""The projected covariance measure (Lundborg, Kim, Shah and Samworth, 2024)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, folded, leading_share
from torch_c2st.errors import require_count
from torch_c2st.functional.covariance import pcm_projection, studentized_mean
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import classify, regress
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.independence.subsampling import SubsampledMethod
from torch_c2st.runtime import Rng


@dataclass(frozen=True, kw_only=True)
class PCM(SubsampledMethod):
    """Learn on half of the rows where Y tells of the group, and test that on the other half.

    The statistic studentises (Z - E[Z|X]) (f - E[f|X]) for the learned f(X, Y); one-sided.

    Args:
        learner: Fits all the regressions. None means `Splines`.
        splits: Average the statistic over this many halvings, which is steadier and conservative.
        folds: 1 takes the second half's residuals in sample, and more cross-fits them. Out of
            fold, two models that both underfit raise more false alarms.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = PCM(splits=3)
    """

    learner: LearnerSpec = None
    splits: int = 1
    folds: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("splits", self.splits, 1)
        require_count("folds", self.folds, 1)

    @property
    def name(self) -> str:
        return "pcm"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        halvings = [sample[rng.permutation(len(sample))] for _ in range(self.splits)]
        statistic = torch.stack([self._one_halving(each, rng) for each in halvings]).mean()
        return Outcome.normal(statistic, len(sample))

    def _one_halving(self, sample: Sample, rng: Rng) -> Tensor:
        learner, learn = as_learner(self.learner, Splines()), leading_share(sample.second, 0.5)
        split = Split.single(learn)
        full = classify(learner, sample.x.join(sample.y), sample.second, split, rng).sigmoid()
        reduced = regress(learner, sample.x, full, split, rng)
        projection = pcm_projection(sample.z, full, reduced, learn)[~learn]
        rest = sample[~learn]
        split = folded(rest.second, self.folds)
        chance = classify(learner, rest.x, rest.second, split, rng).sigmoid()
        return studentized_mean(
            (rest.z - chance) * (projection - regress(learner, rest.x, projection, split, rng))
        )
