"""What the density-ratio tests share: their settings, their folds, and `debias=True`.

The paper compares group 1 with group 2 weighted by r, so an error in r goes straight into the
statistic. With `debias`, each row has the weight Z - g(X), with g the propensity of group 2 that
the ratio gives, and what is summed has had its regression on X removed. An error then needs both to
be wrong. The weights are bounded too, where r is not.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.features import Features, Rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, position_in_group
from torch_c2st.errors import require, require_count, require_share
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.adjustment import Adjustment, adjust
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Guesses, Learner
from torch_c2st.learners.fitting import regress
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Method
from torch_c2st.runtime import Rng

_FOLDS = 5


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
        return as_learner(self.ratio, Network())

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


def adjust_with(
    learner: LearnerSpec,
    ratio: Learner,
    sample: Sample,
    logit: Tensor,
    rng: Rng,
    guesses: Sequence[Guesses] = (),
) -> Adjustment:
    """Y's residual features and the projection, under the log-odds that `ratio` gave.

    A ratio that was trained beforehand may be far off on these rows, so it is recalibrated.
    """
    own = None if learner is None else as_learner(learner, Splines())
    if ratio.frozen:
        return adjust(sample, _FOLDS, rng, learner=own, guesses=[Guesses(logit[:, None]), *guesses])
    return adjust(sample, _FOLDS, rng, learner=own, logit=logit, guesses=guesses)


def centre_on_x(
    learner: LearnerSpec,
    adjustment: Adjustment,
    values: Tensor,
    second: Tensor,
    rng: Rng,
    rows: Rows = slice(None),
) -> Tensor:
    """values - E[values | X] at some `rows`, out of fold.

    A feature of Y is often a sharp function of X but a simple one of Y's fitted location, so
    that location joins X as a column.
    """
    chosen, x = as_learner(learner, Splines()), adjustment.fit.x
    # A trained module's outputs are among the adjustment's columns already.
    chosen = Splines() if chosen.frozen else chosen
    x = replace(x.join(Features.of(adjustment.indices)), model_outputs=x.model_outputs)[rows]
    return values - regress(chosen, x, values, cross_split(second[rows], _FOLDS), rng)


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
