"""How much a series depends on its own past: its long-run variance over its plain one.

    persistence = 1 + 2 sum_k rho_k        (Geyer, 1992)

Series are (steps, columns), on the CPU.
"""

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.pvalues import studentize
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.runtime import Rng

# Enough batch means to give a variogram its standard error.
_BATCHES = 20
# So many columns are enough to show a dependence that all of them share.
MOST_COLUMNS = 24
# In a sorted column nearly all steps go one way. Sorting by several keys leaves a few that do not.
_AGAINST_THE_ORDER = 0.15
# A contrast whose square passes this many variances is a change, not noise. Leaving those out
# keeps this share of a normal variance.
_CHANGE_SQUARE, _KEPT = 10.0, 0.983


def plain_columns(x: Features) -> Tensor:
    """A few bounded columns that stand for X: ranks, and the commonest levels."""
    numbers = ranks(compress(x.numeric, MOST_COLUMNS, Rng(0, x.device)))
    return torch.cat([numbers, (x.codes[:, :MOST_COLUMNS] == 0).float()], 1)


def within_groups(values: Tensor, group: Tensor) -> Tensor:
    """Less each group's mean, so that a real change is not taken for dependence."""
    counts = sum_by(torch.ones_like(values[:, :1]), group).clamp(min=1)
    return values - (sum_by(values, group) / counts)[group]


def trimmed_mean_square(contrasts: Tensor) -> float:
    """The variance of normal contrasts, a few of which may straddle a change."""
    squares = contrasts.square()
    variance = float(squares.median()) / scipy.special.chdtri(1, 0.5)
    for _ in range(4):
        variance = max(1e-6, float(squares[squares <= _CHANGE_SQUARE * variance].mean()) / _KEPT)
    return variance


def persistence(series: Tensor) -> Tensor:
    """1 + 2 sum_k rho_k for each column: how many steps are worth one independent step.

    The sum stops at the first pair of autocorrelations that is not positive (Geyer, 1992).
    """
    steps = len(series) // 2 * 2
    spectrum = torch.fft.rfft(series - series.mean(0), 2 * len(series), dim=0).abs().square()
    covariance = torch.fft.irfft(spectrum, dim=0)[:steps]
    pairs = (covariance / covariance[:1].clamp(min=1e-20)).unflatten(0, (-1, 2)).sum(1)
    return (2 * (pairs * (pairs.cummin(0).values > 0)).sum(0) - 1).clamp(min=1)


def long_run_ratio(values: Tensor, times: Tensor) -> float:
    """How many rows are worth one, in the worst column. Rows may share a time, on any device."""
    values, steps = (values - values.mean(0)).cpu(), times.cpu().unique(return_inverse=True)[1]
    totals = values.new_zeros((int(steps.max()) + 1, values.shape[1])).index_add_(0, steps, values)
    shared = totals.square().sum(0) / values.square().sum(0).clamp(min=1e-12)
    return max(1.0, float((persistence(totals) * shared).max()))


def neighbour_correlation(series: Tensor) -> Tensor:
    """Each column's sum_t s_t s_{t+1}, over its standard error if the steps are independent."""
    products = series[1:] * series[:-1]
    return studentize(products.sum(0), products.square().sum(0))


def variogram_rise(series: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    """mean (s_{t+lag} - s_t)^2 over mean (s_{t+1} - s_t)^2, and the t-statistic of their gap.

    Unlike an autocorrelation, it hardly notices the smooth trend that sorting leaves.
    """
    count = (len(series) - lag) // _BATCHES * _BATCHES
    far, near = (
        (series[k : k + count] - series[:count]).square().unflatten(0, (_BATCHES, -1)).mean(1)
        for k in (lag, 1)
    )
    gap = far - near
    return far.sum(0) / near.sum(0).clamp(min=1e-20), studentize(gap.mean(0), gap.var(0) / _BATCHES)


def is_sorted(series: Tensor) -> Tensor:
    """Whether each column runs up or down, perhaps starting over now and then."""
    up, down = (series.diff(dim=0) > 0).sum(0), (series.diff(dim=0) < 0).sum(0)
    few_changes = up + down < len(series) // 50
    return few_changes | (torch.minimum(up, down) <= _AGAINST_THE_ORDER * (up + down))
