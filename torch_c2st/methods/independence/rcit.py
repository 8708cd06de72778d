"""The randomised conditional independence test (Strobl, Zhang and Visweswaran, 2019)."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.errors import require_count
from torch_c2st.functional.covariance import residual_covariance_norm
from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.pvalues import chi_square_mixture_tail
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.independence.subsampling import SubsampledMethod
from torch_c2st.runtime import Rng, narrow, widen


@dataclass(frozen=True, kw_only=True)
class RCIT(SubsampledMethod):
    """n |cov(features of Y, features of (Z, X) | features of X)|^2, on random Fourier features.

    Args:
        features: For Y, and for the group together with X.
        x_features: For X. At most a quarter of the rows are spent on them.
        subsample, epsilon, exact: Algorithm 1's settings; see docs/methods.md.

    >>> method = RCIT(x_features=200)
    """

    features: int = 5
    x_features: int = 100

    misses_level: ClassVar[str | None] = "its random features leave part of X in both residuals"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("features", self.features, 1)
        require_count("x_features", self.x_features, 1)

    @property
    def name(self) -> str:
        return "rcit"

    def test(self, sample: Sample, rng: Rng) -> Outcome:
        x = sample.x.dense()
        statistic, weights, left = residual_covariance_norm(
            _random_features(sample.y.dense(), self.features, rng),
            _random_features(torch.cat([unit_scale(sample.z[:, None]), x], 1), self.features, rng),
            _random_features(x, min(self.x_features, len(x) // 4), rng),
        )
        pvalue = chi_square_mixture_tail(float(statistic), weights.cpu().numpy())
        return Outcome(float(statistic), pvalue, len(sample), residuals=narrow(left, x))


def _random_features(values: Tensor, count: int, rng: Rng) -> Tensor:
    frequencies = rng.normal(values.shape[1], count) / median_bandwidth(values[:128])
    return widen(
        unit_scale(torch.addmm(2 * math.pi * rng.uniform(count), values, frequencies).cos_())
    )
