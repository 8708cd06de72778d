"""Studentised means: the accuracy statistic and its relatives."""

import torch
from torch import Tensor

from torch_c2st.errors import require
from torch_c2st.functional.pvalues import studentize
from torch_c2st.runtime import working_dtype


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
