"""What the density-ratio tests share: their settings, and their folds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.splits import Split, position_in_group
from torch_c2st.errors import require, require_count, require_share
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.base import Learner
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.base import Method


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
