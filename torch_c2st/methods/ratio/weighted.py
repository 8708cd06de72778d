"""The weighted mean and the weighted rank sum."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.errors import require
from torch_c2st.functional.accuracy import mean_difference
from torch_c2st.functional.rank_sums import weighted_rank_statistic
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.ratio.base import RatioMethod
from torch_c2st.runtime import Rng


@dataclass(frozen=True, kw_only=True)
class _FeatureComparison(RatioMethod):
    feature: Callable[[Any, Any], Any] | None = None

    misses_level: ClassVar[str | None] = "any error in the density ratio goes into its statistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.feature is None or callable(self.feature),
            f"feature must be a function of (x, y), not {self.feature!r}.",
        )

    @property
    def trusts_weights(self) -> bool:
        return True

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
            y = self.require_one_response(sample)
            return y - y.mean()
        output = self.feature(sample.x.as_given(), sample.y.as_given())
        values = (
            torch.as_tensor(getattr(output, "to_numpy", lambda: output)()).flatten().to(sample.z)
        )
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

    @property
    def name(self) -> str:
        return "weighted-mean"

    def statistic(self, first: Tensor, second: Tensor, ratio: Tensor) -> Tensor:
        return mean_difference(first, ratio * second)


@dataclass(frozen=True, kw_only=True)
class WeightedRank(_FeatureComparison):
    """Studentise mean_ij r_j (1{psi_j < psi_i} - 1/2), i in group 1 and j in group 2; two-sided.

    It takes the arguments of `WeightedMean`.

    >>> method = WeightedRank(folds=2)
    """

    @property
    def name(self) -> str:
        return "weighted-rank"

    def statistic(self, first: Tensor, second: Tensor, ratio: Tensor) -> Tensor:
        return weighted_rank_statistic(first, second, ratio)
