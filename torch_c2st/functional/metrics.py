"""A model's usual metrics, as functions of the rows' weights that autograd can differentiate.

Each takes (n, k) `values` and `truth` and (n,) `weights`, and gives the mean over the k columns.
They agree with scikit-learn's, and the calibration error with that of torchmetrics.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

_BINS = 15
_TINY = 1e-300


def mean(values: Tensor, weights: Tensor) -> Tensor:
    return (weights @ values).mean() / weights.sum()


def rmse(values: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    errors = values - truth
    # In units of the largest error, whose square cannot overflow.
    unit = errors.abs().amax(0).clamp(min=_TINY)
    squares = weights @ (errors / unit).square() / weights.sum()
    return (unit * squares.clamp(min=_TINY).sqrt()).mean()


def poisson_deviances(values: Tensor, truth: Tensor) -> Tensor:
    """2 (y log(y / m) - y + m), at each row."""
    return 2 * (truth.xlogy(truth) - truth.xlogy(values) - truth + values)


def share(hits: Tensor, among: Tensor, weights: Tensor) -> Tensor:
    """Of the rows `among`, the share that are `hits`, or 0 if there are none."""
    return (weights @ (hits * among) / (weights @ among).clamp(min=_TINY)).mean()


def auc(values: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    """The chance that a positive row outranks a negative one. A tie counts half."""
    areas = [
        negative @ (positive.cumsum(0) - positive / 2) / (positive.sum() * negative.sum())
        for positive, negative in _by_score(values, truth, weights)
    ]
    return torch.stack(areas).mean()


def average_precision(values: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    """The precision at each positive row's score, averaged over those rows."""
    means = []
    for positive, negative in _by_score(values, truth, weights):
        precision = positive.cumsum(0) / (positive + negative).cumsum(0)
        means.append(positive @ precision / positive.sum())
    return torch.stack(means).mean()


def _by_score(values: Tensor, truth: Tensor, weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each column, the positive and the negative weight at each score, from the highest."""
    for scores, labels in zip(values.T, truth.T, strict=True):
        distinct, place = (-scores).unique(return_inverse=True)
        positive, negative = (
            torch.zeros_like(distinct).index_add(0, place, weights * side)
            for side in (labels, 1 - labels)
        )
        yield positive, negative


def calibration_error(stated: Tensor, came: Tensor, weights: Tensor) -> Tensor:
    """sum_b |sum_(i in b) w_i (came_i - stated_i)| / sum w, over 15 bins of equal width."""
    return _by_bin(stated, weights[:, None] * (came - stated)).abs().sum(0).mean() / weights.sum()


def calibration_noise(stated: Tensor, came: Tensor, weights: Tensor) -> Tensor:
    """What chance may add to `calibration_error`: its mean size in the bins that show no more."""
    terms = weights[:, None] * (came - stated)
    spreads = _by_bin(stated, terms.square()).sqrt()
    unclear = _by_bin(stated, terms).abs() < 2 * spreads
    return (2 / torch.pi) ** 0.5 * (spreads * unclear).sum(0).mean() / weights.sum()


def _by_bin(stated: Tensor, terms: Tensor) -> Tensor:
    bins = (stated * _BINS).long().clamp(0, _BINS)
    return terms.new_zeros((_BINS + 1, terms.shape[1])).scatter_add(0, bins, terms)
