"""The statistics of the paper's methods that need no kernel.

They are weighted means, weighted rank sums by sorting, and covariances of residuals. Each is
N(0, 1) under the null, but for RCIT's.
"""

import bisect
import math

import scipy
import torch
from torch import Tensor

from torch_c2st.errors import require, require_count, require_share
from torch_c2st.functional.pvalues import studentize
from torch_c2st.runtime import cumulative, working_dtype


def mean_difference(first: Tensor, second: Tensor) -> Tensor:
    """(mean1 - mean2) / sqrt(var1 / m1 + var2 / m2), along the last axis."""
    variance = first.var(-1) / first.shape[-1] + second.var(-1) / second.shape[-1]
    return studentize(first.mean(-1) - second.mean(-1), variance)


def pool_folds(statistics: Tensor) -> Tensor:
    """Cross-fit standard normal statistics: their sum over the root of their number."""
    return statistics.sum() / statistics.numel() ** 0.5


def accuracy_statistic(correct1: Tensor, correct2: Tensor, ratio: Tensor) -> Tensor:
    """The studentised, ratio-weighted accuracy of a classifier; N(0, 1) under the null.

    With A1 = correct1 and A2 = ratio * correct2, it is

        sqrt(m) (mean A1 + mean A2 - 1) / sqrt(var A1 + var A2).

    Args:
        correct1: (m,), whether each row of group 1 was classified as group 1.
        correct2: (m,), the same for group 2, whose m may differ.
        ratio: f1/f2 at the rows of group 2. With inputs of shape (K, m), one fold to a row,
            the result is the cross-fitted statistic.

    Returns:
        The statistic, as a scalar tensor.

    References:
        Lee, Cha and Kim, arXiv:2410.16636.

    >>> hits = torch.tensor([True, True, True, False])
    >>> accuracy_statistic(hits, hits, torch.ones(4))
    tensor(1.4142)
    """
    require(
        ratio.shape == correct2.shape and correct1.shape[:-1] == correct2.shape[:-1],
        f"ratio {tuple(ratio.shape)} must have the shape of correct2 {tuple(correct2.shape)}, "
        "and correct1 the same folds.",
    )
    require(
        min(correct1.shape[-1], correct2.shape[-1]) >= 2,
        "correct1 and correct2 need at least 2 rows each.",
    )
    dtype = working_dtype(ratio)
    weighted = ratio.to(dtype) * correct2.to(dtype)
    return pool_folds(mean_difference(correct1.to(dtype), torch.ones_like(weighted) - weighted))


def weight_below(
    points: Tensor, values: Tensor, weight: Tensor, tie_share: Tensor | float = 0.5
) -> Tensor:
    """For each point, the mean over `values` of weight * 1{value < point}, plus a share of ties."""
    ordered, order = values.sort()
    running = torch.cat([weight.new_zeros(1), cumulative(weight[order], 0)]) / len(values)
    low, high = (
        running[torch.searchsorted(ordered, points.contiguous(), right=r)] for r in (False, True)
    )
    return low + tie_share * (high - low)


def weighted_rank_statistic(score1: Tensor, score2: Tensor, ratio: Tensor) -> Tensor:
    """Studentise mean_ij r_j (1{score2_j < score1_i} - 1/2), with a tie counting a half.

    Centring each pair, and not their mean, keeps the ratio's overall level out of the result.
    """
    rows = weight_below(score1, score2, ratio) - ratio.mean() / 2
    columns = ratio * (0.5 - weight_below(score2, score1, torch.ones_like(score1)))
    return studentize(rows.mean(), rows.var() / len(rows) + columns.var() / len(columns))


def conformal_statistic(
    score1: Tensor, score2: Tensor, weight1: Tensor, weight2: Tensor, tie_share: Tensor
) -> Tensor:
    """Hu and Lei's statistic (1/2 - U) / se, for scores that are large in group 1.

    D_i is the share of group 2's scores above score1_i and U = sum(G D) / sum(G), where
    the weights are G = f2/f1. The variance is s^2 / m1 + 1 / (12 m2). s^2 is both the variance
    of G (D - 1/2) in group 1 and the mean of G (D - 1/2)^2 in group 2, and the two resulting
    variances are joined by their harmonic mean.
    """
    above = 1 - weight_below(score1, score2, torch.ones_like(score2), tie_share)
    estimate = (weight1 * above).sum() / weight1.sum()
    above2 = 1 - weight_below(score2, score2, torch.ones_like(score2))
    spreads = (weight1 * (above - 0.5)).var(), (weight2 * (above2 - 0.5) ** 2).mean()
    first, second = (s / len(score1) + 1 / (12 * len(score2)) for s in spreads)
    return studentize(0.5 - estimate, 2 / (1 / first + 1 / second))


def debiased_conformal_statistic(
    score1: Tensor, score2: Tensor, weight1: Tensor, fitted1: Tensor, fitted2: Tensor
) -> Tensor:
    """Chen and Lei's statistic: studentise 1/2 - mean_ij (G_i a_ij + A_j - G_i A_i).

    Here a_ij = 1{score1_i < score2_j}, and `fitted` is A(x) = E[a_ij | X_i = x] in each group.
    """
    above = 1 - weight_below(score1, score2, torch.ones_like(score2))
    rows = weight1 * (above - fitted1) + fitted2.mean()
    columns = weight_below(score2, score1, weight1) + fitted2 - (weight1 * fitted1).mean()
    return studentize(0.5 - rows.mean(), rows.var() / len(rows) + columns.var() / len(columns))


def studentized_mean(values: Tensor) -> Tensor:
    """sqrt(n) mean / sd of each column."""
    return studentize(values.mean(0), values.var(0, correction=0) / len(values))


def pcm_projection(z: Tensor, full: Tensor, reduced: Tensor, learn: Tensor) -> Tensor:
    """f = s h / max(g (1 - g) + c, 0.01), for g = `full` and h = g - `reduced`.

    On the rows in `learn`, s is the sign of mean((z - reduced) h), and c >= 0 is the least value
    with mean((z - g)^2 / (g (1 - g) + c)) <= 1.
    """
    gap, variance, share = full - reduced, full * (1 - full), learn.to(z.dtype) / learn.sum()
    low, high = z.new_zeros(()), z.new_ones(())
    for _ in range(30):
        middle = (low + high) / 2
        enough = share @ ((z - full).square() / (variance + middle)) <= 1
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    return (share @ ((z - reduced) * gap)).sign() * gap / (variance + high).clamp(min=0.01)


def importance_statistic(
    z_full: Tensor, full: Tensor, z_reduced: Tensor, reduced: Tensor
) -> Tensor:
    """Studentise the gap between two models' R^2, each measured on rows of its own."""

    def r_squared(z: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
        error, deviation = (z - prediction).square(), (z - z.mean()).square()
        mse, variance = error.mean(), deviation.mean().clamp(min=1e-12)
        influence = -(error - mse) / variance + mse * (deviation - variance) / variance**2
        return 1 - mse / variance, influence.square().mean() / len(z)

    (high, high_variance), (low, low_variance) = (
        r_squared(z_full, full),
        r_squared(z_reduced, reduced),
    )
    return studentize(high - low, high_variance + low_variance)


def residual_covariance_norm(
    first: Tensor, second: Tensor, given: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """RCIT's n |cov(first, second | given)|_F^2, its null law's weights, and first's residuals."""
    both = torch.cat([first, second], 1)
    both, given = both - both.mean(0), (given - given.mean(0)).T.contiguous()
    gram = given @ given.T
    gram.diagonal().add_(1e-10 * len(both))
    residuals = both - (torch.linalg.solve(gram, given @ both).T @ given).T
    of_first, of_second = residuals.split([first.shape[1], second.shape[1]], 1)
    products = (of_first[:, :, None] * of_second[:, None]).flatten(1)
    weights = torch.linalg.eigvalsh(products.T @ products / len(products))
    return len(products) * products.mean(0).square().sum(), weights, of_first


def subsample_size(n1: int, n2: int, epsilon: float, *, exact: bool = False) -> int:
    """How many rows Algorithm 1 draws in all, so that a group overflows with chance <= epsilon.

    By Chernoff's bound this is floor(k (n1 + n2)), with k = a - sqrt(a^2 - 1) and
    a = 1 - 3 log(epsilon) / (2 min(n1, n2)). With `exact` it is the largest total below
    n1 + n2 at which each group's binomial tail is at most epsilon.

    Returns:
        The total of both groups' rows.

    References:
        Lee, Cha and Kim, arXiv:2410.16636, Algorithm 1.

    >>> epsilon = 1 / math.log(200)
    >>> subsample_size(200, 200, epsilon), subsample_size(200, 200, epsilon, exact=True)
    (341, 383)
    """
    require_count("n1", n1, 1)
    require_count("n2", n2, 1)
    require_share("epsilon", epsilon)
    total = int(n1 + n2)
    if not exact:
        a = 1 - 3 * math.log(epsilon) / (2 * min(n1, n2))
        return math.floor(total / (a + math.sqrt(a * a - 1)))

    def overflow(size: int) -> float:
        return max(scipy.special.bdtrc(n, size, n / total) if size > n else 0.0 for n in (n1, n2))

    return bisect.bisect_right(range(total), epsilon, key=overflow) - 1
