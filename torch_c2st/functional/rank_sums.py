"""Weighted rank statistics, by sorting. Each is N(0, 1) under the null."""

import torch
from torch import Tensor

from torch_c2st.functional.pvalues import studentize
from torch_c2st.runtime import cumulative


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
