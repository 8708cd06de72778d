"""The kernel test, from linear time to quadratic."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.errors import require, require_draws, require_number
from torch_c2st.functional import block_mmd, median_bandwidth, quadratic_mmd
from torch_c2st.functional.kernels import Kernel, batched_kernel, gaussian, nystrom_map
from torch_c2st.functional.mmd import Part, block_statistic, fuse, pair_sums
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.learners.fitting import Ratio, estimate_ratio
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Outcome
from torch_c2st.methods.classifier import sequential_score, sparse_witness
from torch_c2st.methods.ratio import (
    DebiasedMethod,
    Folds,
    centre_on_x,
    weighted_features,
)
from torch_c2st.runtime import Rng, chunks

# A caller's kernel is approximated by so many of Nystrom's features, on so many rows.
_FEATURES, _ANCHORS = 24, 192
_MOST_MULTIPLIERS = 250_000_000
# By Mehler's formula a Gaussian kernel of a residual is a sum over its location, spread and shape,
# whose weights fall off faster the wider it is. These are a wide and two narrower ones.
_WIDE = {"mean": 1.0, "classes": 1.0, "label noise": 1.0}
_MEDIUM = {"mean": 0.3, "spread": 1.0, "correlation": 1.0, "label noise": 1.0}
_NARROW = {"mean": 0.3, "spread": 0.3, "shape": 1.0, "classes": 1.0}
# For each fused kernel: its prior, its bandwidth in X over the median distance, and that in Y.
_FUSED = ((0.6, None, _WIDE), (0.15, None, _MEDIUM), (0.08, None, _NARROW), (0.17, 0.6, _WIDE))
_LEARNED_PRIOR, _LEARNED_RUNS = 0.5, 4
# These bound the cost of checking a rejection by the plain statistic.
_CHECKED_ROWS, _CHECKING_DRAWS = 20_000, 999


@dataclass(frozen=True, kw_only=True)
class MMD(DebiasedMethod):
    """Compare group 1 with the reweighted group 2 by the maximum mean discrepancy of (X, Y).

    Args:
        gamma: Blocks have max(2, floor(m^gamma)) rows: 0 is linear time and 1 is quadratic.
        kernel: "gaussian", "laplace", "linear", or a function of two matrices of (X, Y) rows.
            "deep" fuses the Gaussian ones with a kernel on what a network has learned.
        bandwidth: A number; "median" for the median distance in X and in Y, each its own; or
            "fused" for several at once. None is "fused" for a debiased Gaussian kernel, and
            otherwise "median".
        draws: Multiplier draws, when gamma is 1.
        debias: Centre the kernel on X, bound the weights, and pair rows across folds. False is
            the paper's statistic.
        learner: Fits that regression.
        standardize: False leaves the rows in the caller's units.
        ratio, folds, test_share: The ratio's learner, and the cross-fitting; see docs/methods.md.

    >>> MMD(gamma=0.5, bandwidth=1.0).name
    'mmd-block'
    """

    gamma: float = 1.0
    kernel: str | Kernel = "gaussian"
    bandwidth: float | Literal["median", "fused"] | None = None
    draws: int = 999
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        batched_kernel("gaussian" if self.kernel == "deep" else self.kernel)
        require_number("gamma", self.gamma, "a number from 0 to 1", lambda gamma: 0 <= gamma <= 1)
        if self.bandwidth not in ("median", "fused", None):
            wanted = "a positive number, 'median' or 'fused'"
            require_number("bandwidth", self.bandwidth, wanted, lambda h: h > 0)
        require(
            self._fused or (self.kernel != "deep" and self.bandwidth != "fused"),
            "kernel='deep' and bandwidth='fused' need debias=True, and no other choice of either.",
        )
        require_draws("draws", self.draws, 19)

    @property
    def name(self) -> str:
        return {0.0: "mmd-linear", 1.0: "mmd-quadratic"}.get(self.gamma, "mmd-block")

    @property
    def _fused(self) -> bool:
        return (
            self.debias
            and self.kernel in ("gaussian", "deep")
            and self.bandwidth in ("fused", None)
        )

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        folds = self.make_folds(sample.second, paired=not self.debias)
        require(
            self.gamma < 1 or self.draws * folds.rows / 2 <= _MOST_MULTIPLIERS,
            f"method='mmd-quadratic' cannot hold {self.draws} draws for {folds.rows:,} rows. "
            "Use 'auto' or 'mmd-block', or fewer draws.",
        )
        split = folds.split
        tested = torch.cat([folds.first.flatten(), folds.second.flatten()]).sort().values
        if self.debias and self.folds > 1 and self.test_share is None:
            # Folds of equal size would leave a few rows over, and this statistic needs none.
            split = cross_split(sample.second, self.folds)
            tested = torch.arange(len(sample), device=tested.device)
        ratio = estimate_ratio(self.ratio_learner(), sample.x, sample.second, split, rng)
        if self.debias:
            return self._debiased(sample, tested, ratio, rng)
        outcome = self._plain(sample, folds, ratio, rng)
        # Its own kernel may be too weak to reject even a real change, once it is centred.
        debiased = MMD(ratio=self.ratio, learner=self.learner, draws=_CHECKING_DRAWS)
        checked = tested[:_CHECKED_ROWS]
        outcome.corrected = lambda: debiased._debiased(sample, checked, ratio, rng).pvalue
        return outcome

    def _plain(self, sample: Sample, folds: Folds, ratio: Ratio, rng: Rng) -> Outcome:
        rows = torch.cat([self._scaled(sample.x), self._scaled(sample.y)], 1)
        v1, v2, r = rows[folds.first], rows[folds.second], ratio.value[folds.second]
        logit, (count, m) = ratio.logit(sample.second), r.shape
        if self.gamma == 1:
            multipliers = rng.normal(count, self.draws, m)
            statistic, draws = quadratic_mmd(
                v1, v2, r, bandwidth=1.0, multipliers=multipliers, kernel=self.kernel
            )
            return Outcome.of(torch.cat([statistic[None], draws]), folds.rows, logit)
        size = max(2, int(m**self.gamma + 1e-9))
        used = m // size * size
        require(
            used // size >= 2,
            f"gamma={self.gamma} leaves fewer than 2 blocks in a fold of {m} rows. "
            "Use a smaller gamma, or gamma=1.",
        )
        statistic = block_mmd(v1, v2, r, block_size=size, bandwidth=1.0, kernel=self.kernel)
        return Outcome.normal(statistic, 2 * count * used, logit)

    def _debiased(self, sample: Sample, tested: Tensor, ratio: Ratio, rng: Rng) -> Outcome:
        logit = ratio.logit(sample.second)
        part = sample[tested]
        adjustment = self.adjust(part, logit[tested], rng)
        if not adjustment.directions:
            return Outcome(0.0, 1.0, len(part), logit)
        kernels = (
            self._fused_kernels(part, adjustment, rng)
            if self._fused
            else [(1.0, self._own_kernel(part, adjustment, rng))]
        )
        weight = adjustment.scorer.error[:, None]
        priors = [prior for prior, _ in kernels]
        parts = [(kernel, x, features * weight) for _, (kernel, x, features) in kernels]
        if self.gamma < 1:
            # A block of B pairs, as the paper counts them, has 2 B rows.
            size = min(len(part), 2 * max(2, int((len(part) / 2) ** self.gamma + 1e-9)))
            statistic = block_statistic(parts, priors, size)
            outcome = Outcome.normal(statistic, len(part) // size * size, logit)
        else:
            signs = torch.cat(
                [torch.ones_like(weight), rng.normal(len(part), self.draws).sign_()], 1
            )
            sums = torch.stack([pair_sums(each, signs) for each in parts])
            outcome = Outcome.of(fuse(sums, weight.new_tensor(priors)), len(part), logit)
        outcome.prediction = adjustment.prediction if len(part) == len(sample) else None
        return outcome

    def _fused_kernels(
        self, sample: Sample, adjustment: Adjustment, rng: Rng
    ) -> list[tuple[float, Part]]:
        x = adjustment.columns.points
        x = x / median_bandwidth(x)
        kernels: list[tuple[float, Part]] = []
        for prior, width, powers in _FUSED:
            features = weighted_features(adjustment, powers)
            if features.shape[1]:
                kernels.append((prior, (gaussian if width else None, x / (width or 1), features)))
        # Linear kernels on all of a wide Y, and on the one column that earlier rows point to.
        kernels += [
            (each.together, (None, x, each.values)) for each in adjustment.wide if each.together
        ]
        singly = sum(each.singly for each in adjustment.wide)
        if singly:
            kernels.append((singly, (None, x, sparse_witness(adjustment))))
        if self.kernel == "deep":
            share = 1 / (_LEARNED_RUNS + 1)
            score, _ = sequential_score(
                Network(), None, sample, adjustment, _LEARNED_RUNS, share, rng
            )
            kernels.append((_LEARNED_PRIOR, (None, x, score)))
        return kernels

    def _scaled(self, side: Features) -> Tensor:
        values = side.dense(standardized=self.standardize)
        if self.kernel in ("gaussian", "laplace"):
            values = values - values.mean(0)
        if self.bandwidth is None or isinstance(self.bandwidth, str):
            return values / median_bandwidth(values, norm=1 if self.kernel == "laplace" else 2)
        return values / self.bandwidth

    def _own_kernel(self, sample: Sample, adjustment: Adjustment, rng: Rng) -> Part:
        """The caller's kernel, as one on X times features that have mean 0 given X."""
        base, x, y = batched_kernel(self.kernel), self._scaled(sample.x), self._scaled(sample.y)
        # A product kernel's factor in X is its own regression on X, so only Y's needs fitting.
        product = self.kernel in ("gaussian", "laplace")
        points = y if product or self.kernel == "linear" else torch.cat([x, y], 1)
        anchors = points[:_ANCHORS]
        to_features = nystrom_map(base(anchors, anchors), points, _FEATURES)
        features = torch.cat([base(points[rows], anchors) @ to_features for rows in chunks(len(y))])
        centred = centre_on_x(self.learner, adjustment, features, rng)
        return base if product else None, x, adjustment.residualiser.remove(centred)
