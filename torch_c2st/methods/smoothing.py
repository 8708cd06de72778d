"""The kernel-smoothing tests of Yan, Li and Zhang (2025)."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.errors import require, require_draws, require_positive
from torch_c2st.findings import Doubt
from torch_c2st.functional import smoothing
from torch_c2st.functional.kernels import gaussian, median_bandwidth, square_distances
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.runtime import Rng

_MOST_SMOOTHED = 12_000
# At 3, and at the paper's 10, some ordinary cases raise false alarms in half of the runs or more.
_SAFE_SMOOTHING = 1.0


@dataclass(frozen=True, kw_only=True)
class _Smoothed(Method):
    smoothing: float = _SAFE_SMOOTHING
    draws: int = 199

    def __post_init__(self) -> None:
        require_positive("smoothing", self.smoothing)
        require_draws("draws", self.draws, 19)

    @abstractmethod
    def kernel(self, y: Tensor) -> Tensor: ...

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        require(
            len(sample) <= _MOST_SMOOTHED,
            f"method={self.name!r} holds several n x n matrices, so it takes at most "
            f"{_MOST_SMOOTHED:,} rows in all, not {len(sample):,}. Use 'auto' or 'mmd-quadratic'.",
        )
        sample = sample[sample.group.argsort(stable=True)]
        x = sample.x.dense()
        groups, width = x.split(list(sample.sizes)), x.shape[1]
        narrow = [smoothing.rule_of_thumb(g, self.smoothing, 1 / (width / 2 + 1.9)) for g in groups]
        matrix, log_scale = smoothing.smoothing_matrix(groups[0], groups[1], narrow[0], narrow[1])
        picks = []
        for group in groups:
            bandwidth = smoothing.rule_of_thumb(group, self.smoothing, 1 / (width + 4))
            uniform = rng.uniform(len(group), self.draws)
            picks.append(smoothing.local_resample(group, x, bandwidth, uniform))
        observed = torch.arange(len(x), device=x.device)[:, None]
        orders = torch.cat([observed, torch.cat(picks)], 1).T.contiguous()
        sums = smoothing.relabelled_sums(matrix, self.kernel(sample.y.dense()), orders)
        outcome = Outcome.of(sums, len(sample))
        outcome.diagnostics["statistic_log_scale"] = float(log_scale)
        stuck = float((orders[1:] == observed.T).float().mean())
        if stuck > 0.5:
            outcome.warnings.append(
                f"The local bootstrap gave rows their own Y {stuck:.0%} of the time, so it has "
                "little power. Use fewer columns, or method='auto'."
            )
        if self.smoothing > _SAFE_SMOOTHING:
            doubt = f"smoothing={self.smoothing:g} blurs X, so its shift can raise a false alarm."
            outcome.warnings.append(Doubt("biased", doubt))
        return outcome


@dataclass(frozen=True, kw_only=True)
class CMMD(_Smoothed):
    """The conditional MMD, smoothed over X and calibrated by the local bootstrap.

    Args:
        smoothing: The constant c in X's bandwidths. The paper's runs use 10, which has more
            power but can miss the level. Any value above 1 warns of that.
        draws: Bootstrap draws.

    >>> method = CMMD(smoothing=10)
    """

    name = "cmmd"

    def kernel(self, y: Tensor) -> Tensor:
        y = y / median_bandwidth(y)
        return gaussian(y, y)


@dataclass(frozen=True, kw_only=True)
class CGED(_Smoothed):
    """`CMMD` with minus the distance in place of Y's Gaussian kernel: an energy distance.

    >>> method = CGED(draws=499)
    """

    name = "cged"

    def kernel(self, y: Tensor) -> Tensor:
        return square_distances(y, y).fill_diagonal_(0).sqrt_().neg_()
