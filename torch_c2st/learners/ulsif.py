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
    """theta = max(0, (H + lambda I)^-1 h), one column for each penalty."""
    values, vectors = torch.linalg.eigh(widen(bumps2.T @ bumps2) / len(bumps2))
    rotated = (vectors.T @ widen(bumps1.mean(0)))[:, None]
    return narrow(vectors @ (rotated / (values[:, None] + widen(penalties))), bumps1).clamp(min=0)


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
        x, second = problem.x.dense(), problem.target[:, 0] > 0
        anchors = x[train & ~second][: self.centres]
        distances = square_distances(x, anchors) / median_bandwidth(x[train]) ** 2
        penalties = x.new_tensor(self.penalties)
        first, other = distances[train & ~second], distances[train & second]
        losses = torch.stack(
            [_held_out_loss(first, other, width, penalties) for width in self.widths]
        )
        row, column = divmod(int(losses.argmin()), len(penalties))
        bumps1, bumps2, wanted = (
            _bumps(d, self.widths[row]) for d in (first, other, distances[predict])
        )
        theta = ulsif_coefficients(bumps1, bumps2, penalties[column : column + 1])
        # Zeroing negative coefficients inflates the ratio, whose mean in group 2 must be 1.
        ratio = wanted @ theta / (bumps2 @ theta).mean().clamp(min=1e-12)
        return problem.prior_logit(train) - ratio.clamp(min=_LEAST_RATIO).log()


def _bumps(distances: Tensor, width: float) -> Tensor:
    return (distances / (-2 * width**2)).exp()


def _held_out_loss(first: Tensor, second: Tensor, width: float, penalties: Tensor) -> Tensor:
    bumps = _bumps(first, width), _bumps(second, width)
    folds = [torch.arange(len(each), device=each.device) % _TUNING_FOLDS for each in bumps]
    total = torch.zeros_like(penalties)
    for k in range(_TUNING_FOLDS):
        kept = [each[fold != k] for each, fold in zip(bumps, folds, strict=True)]
        theta = ulsif_coefficients(kept[0], kept[1], penalties)
        theta = theta / (kept[1] @ theta).mean(0).clamp(min=1e-12)
        ratio1, ratio2 = (each[fold == k] @ theta for each, fold in zip(bumps, folds, strict=True))
        total += ratio2.square().mean(0) / 2 - ratio1.mean(0)
    return total.nan_to_num(torch.inf)
