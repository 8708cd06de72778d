"""Tests that weight group 2 by the density ratio of X: their folds, and weighted means and ranks.

Rank sums of a learned score are the conformal test of Hu and Lei (2024), and its debiased form
(Chen and Lei, 2025).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.features import Features, Rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, leading_share, position_in_group
from torch_c2st.errors import require, require_count, require_share
from torch_c2st.functional.statistics import (
    conformal_statistic,
    debiased_conformal_statistic,
    mean_difference,
    weight_below,
    weighted_rank_statistic,
)
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.adjustment import Adjustment, adjust
from torch_c2st.learners.adapters import KnownRatio, LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import Ratio, estimate_ratio, regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.runtime import Rng

_FOLDS = 5
_TRUSTS_RATIO = "any error in the density ratio goes into its statistic"


@dataclass(frozen=True)
class Folds:
    """`first` and `second` are (K, m): each fold's test rows in each group."""

    split: Split
    first: Tensor
    second: Tensor

    @property
    def rows(self) -> int:
        return self.first.numel() + self.second.numel()


@dataclass(frozen=True, kw_only=True)
class RatioMethod(Method):
    """A test that weights group 2 by r = f1/f2 of X.

    Args:
        ratio: A learner, an `nn.Module`, an estimator, or the known ratio as a function of X.
        folds: K test folds, each weighted by a ratio fitted on all other rows. 1 is a single split.
        test_share: Each fold's share of the rows. None means 1 / folds, or 0.2 for a single split.
    """

    ratio: LearnerSpec = None
    folds: int = 5
    test_share: float | None = None

    def __post_init__(self) -> None:
        self.ratio_learner()
        require_count("folds", self.folds, 1)
        if self.test_share is not None:
            require_share("test_share", self.test_share)
            require(self.folds * self.test_share <= 1, "folds times test_share must not exceed 1.")

    def ratio_learner(self) -> Learner:
        return as_learner(self.ratio, Network(), "ratio")

    def make_folds(
        self, second: Tensor, *, among: Tensor | None = None, paired: bool = False
    ) -> Folds:
        """With `paired`, both groups test the same number of rows, and the surplus only trains."""
        among = torch.ones_like(second) if among is None else among
        rows = [(among & side).nonzero()[:, 0] for side in (~second, second)]
        share = self.test_share or (0.2 if self.folds == 1 else 1 / self.folds)
        sizes = [int(share * len(each) + 1e-9) for each in rows]
        sizes = [min(sizes)] * 2 if paired else sizes
        require(
            min(sizes) >= 2,
            f"Too few rows for {self.folds} folds of method={self.name!r}: each needs 2 of each "
            "group. Use fewer folds or a larger test_share.",
        )
        fold = position_in_group(second, among) // torch.where(second, sizes[1], sizes[0])
        split = Split.crossed(fold.where(among & (fold < self.folds), -1), self.folds).within(among)
        first, other = (
            r[: self.folds * m].view(self.folds, m) for r, m in zip(rows, sizes, strict=True)
        )
        return Folds(split, first, other)


@dataclass(frozen=True, kw_only=True)
class DebiasedMethod(RatioMethod):
    """One of the paper's tests, which with `debias` sums residuals of Y from `learner`."""

    debias: bool = True
    learner: LearnerSpec = None

    @property
    def trusts_weights(self) -> bool:
        return not self.debias

    def adjust(
        self, sample: Sample, logit: Tensor, rng: Rng, guesses: Sequence[Guesses] = ()
    ) -> Adjustment:
        """Y's residual features and the projection, under the log-odds that the ratio gave.

        A ratio that was trained beforehand may be far off on these rows, so it is recalibrated.
        """
        own = None if self.learner is None else as_learner(self.learner, Splines(), "learner")
        if self.ratio_learner().frozen:
            guesses = [Guesses(logit[:, None]), *guesses]
            return adjust(sample, _FOLDS, rng, learner=own, guesses=guesses)
        return adjust(sample, _FOLDS, rng, learner=own, logit=logit, guesses=guesses)


def centre_on_x(
    learner: LearnerSpec, adjustment: Adjustment, values: Tensor, rng: Rng, rows: Rows = slice(None)
) -> Tensor:
    """values - E[values | X] at some `rows`, out of fold.

    A feature of Y is often a sharp function of X but a simple one of Y's fitted location, so
    that location joins X as a column.
    """
    chosen, x = as_learner(learner, Splines(), "learner"), adjustment.sample.x
    # A trained module's outputs are among the adjustment's columns already.
    chosen = Splines() if chosen.frozen else chosen
    x = replace(x.join(Features.of(adjustment.indices)), model_outputs=x.model_outputs)[rows]
    split = cross_split(adjustment.sample.second[rows], _FOLDS)
    return values - regress(chosen, x, values, split, rng)


def weighted_features(adjustment: Adjustment, powers: dict[str, float]) -> Tensor:
    """The residual features of the kinds in `powers`, each kind with that total of squares."""
    parts = []
    for direction in (each for each in adjustment.directions if each.kind in powers):
        values = direction.values
        if direction.kind == "classes":
            values = values / values.std(0).square().mean().sqrt().clamp(min=1e-9)
        else:
            values = unit_scale(values)
        # Each kind then has the same share of the statistic's variance, however wide it is.
        parts.append(values * (powers[direction.kind] / values.shape[1] ** 0.5) ** 0.5)
    return torch.cat(parts, 1) if parts else adjustment.indices[:, :0]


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
        return as_learner(self.ratio, Network(), "ratio")

    def scores(self, sample: Sample, rng: Rng) -> tuple[Tensor, Tensor, Ratio]:
        """Return the test rows, the score log f1(y|x)/f2(y|x), and the ratio of X."""
        test = leading_share(sample.second, self.test_share)
        require(
            min(*sample[test].sizes, *sample[~test].sizes) >= 4,
            f"test_share={self.test_share} leaves too few rows on one side. Move it toward 0.5.",
        )
        marginal, split = self.ratio_learner(), Split.single(~test)
        joint = as_learner(
            self.joint, Network() if isinstance(marginal, KnownRatio) else marginal, "joint"
        )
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
            as_learner(self.learner, Splines(), "learner"), part.x, above, split.within(first), rng
        ).clamp(0, 1)
        statistic = debiased_conformal_statistic(
            score[first], score[second], weight[first], fitted[first], fitted[second]
        )
        return Outcome.normal(statistic, len(sample), of_x.logit(sample.second))
