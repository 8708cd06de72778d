"""The kernel test, from linear time to quadratic."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.errors import require, require_count, require_number
from torch_c2st.functional import block_mmd, median_bandwidth, quadratic_mmd
from torch_c2st.functional.kernels import Kernel, batched_kernel
from torch_c2st.functional.pvalues import draws_pvalue
from torch_c2st.learners.adapters import as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import estimate_ratio
from torch_c2st.learners.kernel.klr import nystrom_map
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.ratio.base import RatioMethod
from torch_c2st.methods.ratio.centring import centre_on_x
from torch_c2st.runtime import Rng, chunks

_ANCHORS = 192
_FEATURES = 24
_MOST_MULTIPLIERS = 250_000_000


@dataclass(frozen=True, kw_only=True)
class MMD(RatioMethod):
    """Compare group 1 with the reweighted group 2 by the maximum mean discrepancy of (X, Y).

    Args:
        gamma: Blocks have max(2, floor(m^gamma)) rows: 0 is linear time and 1 is quadratic.
        kernel: "gaussian", "laplace", "linear", or a function of two matrices of (X, Y) rows.
        bandwidth: A number, or "median" for the median distance in X and in Y, each its own.
        draws: Multiplier draws, when gamma is 1.
        debias: Centre the kernel by its regression on X. False is the paper's statistic.
        learner: Fits that regression.
        standardize: False leaves the rows in the caller's units.
        ratio, folds, test_share: The ratio's learner, and the cross-fitting; see docs/methods.md.

    >>> MMD(gamma=0.5, bandwidth=1.0).name
    'mmd-block'
    """

    gamma: float = 1.0
    kernel: str | Kernel = "gaussian"
    bandwidth: float | Literal["median"] = "median"
    draws: int = 999
    debias: bool = True
    learner: Any = None
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        batched_kernel(self.kernel)
        require_number("gamma", self.gamma, "a number from 0 to 1", lambda gamma: 0 <= gamma <= 1)
        if self.bandwidth != "median":
            require_number(
                "bandwidth", self.bandwidth, "a positive number or 'median'", lambda h: h > 0
            )
        require_count("draws", self.draws, 19)

    @property
    def name(self) -> str:
        return {0.0: "mmd-linear", 1.0: "mmd-quadratic"}.get(self.gamma, "mmd-block")

    @property
    def trusts_weights(self) -> bool:
        return not self.debias

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        folds = self.make_folds(sample.second, paired=True)
        require(
            self.gamma < 1 or self.draws * folds.first.numel() <= _MOST_MULTIPLIERS,
            f"method='mmd-quadratic' cannot hold {self.draws} draws for {folds.rows:,} rows. "
            "Use 'auto' or 'mmd-block', or fewer draws.",
        )
        ratio = estimate_ratio(self.ratio_learner(), sample.x, sample.second, folds.split, rng)
        x, y = (
            self._scaled(part.dense(standardized=self.standardize)) for part in (sample.x, sample.y)
        )
        rows, kernel = (
            self._centred(sample, x, y, rng) if self.debias else (torch.cat([x, y], 1), self.kernel)
        )
        v1, v2, r = rows[folds.first], rows[folds.second], ratio.value[folds.second]
        logit, (count, m) = ratio.logit(sample.second), r.shape
        if self.gamma == 1:
            multipliers = rng.normal(count, self.draws, m)
            statistic, draws = quadratic_mmd(
                v1, v2, r, bandwidth=1.0, multipliers=multipliers, kernel=kernel
            )
            return Outcome(
                float(statistic), draws_pvalue(statistic, draws), folds.rows, logit, draws
            )
        size = max(2, int(m**self.gamma + 1e-9))
        used = m // size * size
        require(
            used // size * (count if self.debias else 1) >= 2,
            f"gamma={self.gamma} leaves fewer than 2 blocks in a fold of {m} rows. "
            "Use a smaller gamma, or gamma=1.",
        )
        if self.debias:
            # One variance from all the folds' blocks is far steadier than one for each fold.
            v1, v2, r = (t[:, :used].flatten(0, 1) for t in (v1, v2, r))
        statistic = block_mmd(v1, v2, r, block_size=size, bandwidth=1.0, kernel=kernel)
        return Outcome.normal(statistic, 2 * count * used, logit)

    def _scaled(self, values: Tensor) -> Tensor:
        if self.kernel in ("gaussian", "laplace"):
            values = values - values.mean(0)
        if isinstance(self.bandwidth, str):
            return values / median_bandwidth(values, norm=1 if self.kernel == "laplace" else 2)
        return values / self.bandwidth

    def _centred(
        self, sample: Sample, x: Tensor, y: Tensor, rng: Rng
    ) -> tuple[Tensor, str | Kernel]:
        """Return rows and a kernel on them, whose feature map has mean 0 given X."""
        base = batched_kernel(self.kernel)
        # A product kernel's factor in X is its own regression on X, so only Y's needs fitting.
        product = self.kernel in ("gaussian", "laplace")
        points = y if product or self.kernel == "linear" else torch.cat([x, y], 1)
        anchors = points[:_ANCHORS]
        to_features = nystrom_map(base(anchors, anchors), points, _FEATURES)
        features = torch.cat([base(points[rows], anchors) @ to_features for rows in chunks(len(y))])
        left = centre_on_x(as_learner(self.learner, Splines()), sample, features, rng)
        if not product:
            return left, "linear"
        width = x.shape[1]

        def kernel(a: Tensor, b: Tensor) -> Tensor:
            return base(a[:, :width], b[:, :width]) * (a[:, width:] @ b[:, width:].T)

        return torch.cat([x, left], 1), kernel
