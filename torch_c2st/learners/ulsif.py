"""Unconstrained least-squares importance fitting (Kanamori, Hido and Sugiyama, 2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.errors import require, require_count, require_positive, require_several
from torch_c2st.functional.kernels import median_bandwidth, square_distances
from torch_c2st.learners.base import MemberwiseLearner, Problem
from torch_c2st.runtime import Rng, narrow, widen

_TUNING_FOLDS = 3
_LEAST_RATIO = 1e-3


def ulsif_coefficients(bumps1: Tensor, bumps2: Tensor, penalties: Tensor) -> Tensor:
    """theta = max(0, (H + lambda I)^-1 h), one column for each penalty, then rescaled."""
    values, vectors = torch.linalg.eigh(widen(bumps2.T @ bumps2) / len(bumps2))
    rotated = (vectors.T @ widen(bumps1.mean(0)))[:, None]
    theta = narrow(vectors @ (rotated / (values[:, None] + widen(penalties))), bumps1).clamp(min=0)
    # Zeroing negative coefficients inflates the ratio, whose mean in group 2 must be 1.
    return theta / (bumps2 @ theta).mean(0).clamp(min=1e-12)


@dataclass(frozen=True)
class ULSIF(MemberwiseLearner):
    """A density ratio r(x) = theta . k(x), with Gaussian bumps k at rows of group 1.

    The width and the penalty minimise the held-out mean_2(r^2) / 2 - mean_1(r).

    Args:
        centres: How many bumps.
        widths: Candidates, as multiples of the median distance.
        penalties: Candidates for lambda.

    >>> from torch_c2st.methods import MMD
    >>> method = MMD(ratio=ULSIF())
    """

    centres: int = 100
    widths: tuple[float, ...] = (0.25, 0.5, 1.0, 2.0)
    penalties: tuple[float, ...] = (1e-3, 1e-2, 0.1, 1.0, 10.0)

    def __post_init__(self) -> None:
        require_count("centres", self.centres, 1)
        for name, values in (("widths", self.widths), ("penalties", self.penalties)):
            require_several(name, values)
            for value in values:
                require_positive(f"Each of {name}", value)

    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        require(problem.task == "ratio", "ULSIF only estimates density ratios. Pass it as ratio=.")
        x, penalties = problem.x.dense(), problem.target.new_tensor(self.penalties)
        first, second = (train & (problem.target[:, 0] == group) for group in (0, 1))
        distances = square_distances(x, x[first][: self.centres]) / median_bandwidth(x[train]) ** 2
        candidates = (_bumps(distances, width) for width in self.widths)
        losses = [_held_out_loss(bumps[first], bumps[second], penalties) for bumps in candidates]
        row, column = divmod(int(torch.stack(losses).argmin()), len(penalties))
        bumps = _bumps(distances, self.widths[row])
        theta = ulsif_coefficients(bumps[first], bumps[second], penalties[column : column + 1])
        return problem.prior_logit(train) - (bumps[predict] @ theta).clamp(min=_LEAST_RATIO).log()


def _bumps(distances: Tensor, width: float) -> Tensor:
    return (distances / (-2 * width**2)).exp()


def _held_out_loss(bumps1: Tensor, bumps2: Tensor, penalties: Tensor) -> Tensor:
    fold1, fold2 = (torch.arange(len(b), device=b.device) % _TUNING_FOLDS for b in (bumps1, bumps2))
    total = torch.zeros_like(penalties)
    for k in range(_TUNING_FOLDS):
        theta = ulsif_coefficients(bumps1[fold1 != k], bumps2[fold2 != k], penalties)
        ratio1, ratio2 = bumps1[fold1 == k] @ theta, bumps2[fold2 == k] @ theta
        total += ratio2.square().mean(0) / 2 - ratio1.mean(0)
    return total.nan_to_num(torch.inf)
