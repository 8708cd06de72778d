"""Weighted means and rank sums, of a given feature or of a learned score.

The latter are the conformal test of Hu and Lei (2024), and its debiased form (Chen and Lei, 2025).
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, leading_share
from torch_c2st.errors import require, require_share
from torch_c2st.functional.statistics import (
    conformal_statistic,
    debiased_conformal_statistic,
    mean_difference,
    weight_below,
    weighted_rank_statistic,
)
from torch_c2st.learners.adapters import KnownRatio, LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Learner
from torch_c2st.learners.fitting import Ratio, estimate_ratio, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.methods.ratio.base import RatioMethod
from torch_c2st.runtime import Rng

_TRUSTS_RATIO = "any error in the density ratio goes into its statistic"


@dataclass(frozen=True, kw_only=True)
class _FeatureComparison(RatioMethod):
    feature: Callable[[Any, Any], Any] | None = None

    misses_level = _TRUSTS_RATIO
    trusts_weights = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.feature is None or callable(self.feature),
            f"feature must be a function of (x, y), not {self.feature!r}.",
        )

    @abstractmethod
    def statistic(self, first: Tensor, second: Tensor, ratio: Tensor) -> Tensor: ...

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        values = self._values(sample)
        folds = self.make_folds(sample.second)
        ratio = estimate_ratio(self.ratio_learner(), sample.x, sample.second, folds.split, rng)
        first, second = folds.first.flatten(), folds.second.flatten()
        statistic = self.statistic(values[first], values[second], ratio.value[second])
        return Outcome.normal(statistic, folds.rows, ratio.logit(sample.second), two_sided=True)

    def _values(self, sample: Sample) -> Tensor:
        if self.feature is None:
            y = sample.y.dense()
            require(
                y.shape[1] == 1,
                f"method={self.name!r} needs Y to be one column of numbers or two classes. "
                "For a vector or several classes use 'auto' or 'mmd-quadratic'.",
            )
            return y[:, 0] - y.mean()
        output = self.feature(sample.x.as_given(), sample.y.as_given())
        output = output.to_numpy() if hasattr(output, "to_numpy") else output
        values = torch.as_tensor(output).flatten().to(sample.z)
        require(
            len(values) == len(sample) and bool(values.isfinite().all()),
            "feature must return one finite number for each row.",
        )
        return values


@dataclass(frozen=True, kw_only=True)
class WeightedMean(_FeatureComparison):
    """Studentise mean_1[psi] - mean_2[r psi]; two-sided.

    Args:
        feature: psi(x, y), one number a row. None is the centred Y.
        ratio, folds, test_share: The ratio's learner, and the cross-fitting; see docs/methods.md.

    >>> method = WeightedMean(feature=lambda x, y: x[:, 0] * y[:, 0])
    """

    name = "weighted-mean"

    def statistic(self, first: Tensor, second: Tensor, ratio: Tensor) -> Tensor:
        return mean_difference(first, ratio * second)


@dataclass(frozen=True, kw_only=True)
class WeightedRank(_FeatureComparison):
    """Studentise mean_ij r_j (1{psi_j < psi_i} - 1/2), i in group 1 and j in group 2; two-sided.

    It takes the arguments of `WeightedMean`.

    >>> method = WeightedRank(folds=2)
    """

    name = "weighted-rank"

    def statistic(self, first: Tensor, second: Tensor, ratio: Tensor) -> Tensor:
        return weighted_rank_statistic(first, second, ratio)


@dataclass(frozen=True, kw_only=True)
class _Conformal(Method):
    ratio: LearnerSpec = None
    joint: LearnerSpec = None
    test_share: float = 0.5

    def __post_init__(self) -> None:
        self.ratio_learner()
        require_share("test_share", self.test_share)

    def ratio_learner(self) -> Learner:
        return as_learner(self.ratio, Network())

    def scores(self, sample: Sample, rng: Rng) -> tuple[Tensor, Tensor, Ratio]:
        """Return the test rows, the score log f1(y|x)/f2(y|x), and the ratio of X."""
        test = leading_share(sample.second, self.test_share)
        require(
            min(*sample[test].sizes, *sample[~test].sizes) >= 4,
            f"test_share={self.test_share} leaves too few rows on one side. Move it toward 0.5.",
        )
        marginal, split = self.ratio_learner(), Split.single(~test)
        joint = as_learner(self.joint, Network() if isinstance(marginal, KnownRatio) else marginal)
        of_x = estimate_ratio(marginal, sample.x, sample.second, split, rng)
        of_both = estimate_ratio(joint, sample.x.join(sample.y), sample.second, split, rng)
        return test, of_both.log - of_x.log, of_x


@dataclass(frozen=True, kw_only=True)
class CP(_Conformal):
    """A weighted rank sum of the learned score V = f1(y|x) / f2(y|x); one-sided.

    Args:
        ratio: A learner, an `nn.Module`, an estimator, or the known ratio f1/f2 of X.
        joint: The learner for the ratio of (X, Y). None uses the same kind as `ratio`.
        test_share: The share of rows that are ranked. The rest fit both ratios.

    >>> method = CP(test_share=0.2)
    """

    name = "cp"
    misses_level = _TRUSTS_RATIO
    trusts_weights = True

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        test, score, ratio = self.scores(sample, rng)
        first, second, weight = test & ~sample.second, test & sample.second, (-ratio.log).exp()
        ties = rng.uniform(int(first.sum()))
        statistic = conformal_statistic(
            score[first], score[second], weight[first], weight[second], ties
        )
        return Outcome.normal(statistic, len(sample), ratio.logit(sample.second))


@dataclass(frozen=True, kw_only=True)
class DCP(_Conformal):
    """CP with a correction that makes its bias a product of two models' errors.

    It takes the arguments of `CP`, and `learner` for the regression of the ranks on X.

    >>> method = DCP()
    """

    learner: LearnerSpec = None

    name = "dcp"

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        test, score, of_x = self.scores(sample, rng)
        part, score = sample[test], score[test]
        first, second, split = ~part.second, part.second, cross_split(part.second, 2)
        weight = (-estimate_ratio(self.ratio_learner(), part.x, second, split, rng).log).exp()
        above = 1 - weight_below(score, score[second], torch.ones_like(score[second]))
        fitted = regress(
            as_learner(self.learner, Splines()), part.x, above, split.within(first), rng
        ).clamp(0, 1)
        statistic = debiased_conformal_statistic(
            score[first], score[second], weight[first], fitted[first], fitted[second]
        )
        return Outcome.normal(statistic, len(sample), of_x.logit(sample.second))
