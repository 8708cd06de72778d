"""How much rows depend on their past, and periods long enough to be nearly independent.

    persistence = 1 + 2 sum_k rho_k        (Geyer, 1992)

is a series' long-run variance over its plain one. Series are (steps, columns), on the CPU.

With `time=` the periods serve as blocks, so models are fitted with whole periods left out and
variances come from the periods' totals. This is the method of batch means (Carlstein, 1986), with
periods of about max(sqrt(n) / 4, 5 * persistence) rows, for the persistence of the test's score.
"""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data.dependence import Timing
from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, cross_split, sum_by
from torch_c2st.functional.pvalues import studentize
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.inference.nuisance import pilot_regression, pilot_target
from torch_c2st.runtime import Rng

# So many columns are enough to show a dependence that all of them share.
SERIAL_COLUMNS = 24
# A contrast whose square passes this many variances is a change, not noise. Leaving those out
# keeps this share of a normal variance.
_CHANGE_SQUARE, _KEPT = 10.0, 0.983
# Even rows that look independent get about 4 sqrt(n) periods, which costs almost no power.
_PERIODS_A_ROOT = 4
# A period of this many times the persistence leaves out under a tenth of the variance.
_SPANS = 5
# In standard errors. Periods double while their neighbours agree by more.
_STILL_ALIKE = 1.5
# Fewer periods than the first have little power. Very persistent rows go down to the second.
_ENOUGH_PERIODS, _FEWEST_PERIODS, _LEAST_SPANS = 10, 5, 2.5
_FEWEST_EFFECTIVE_ROWS = 10
# The signs of so many periods can give a p-value of 1 in 64.
_FEWEST_FLIPPED = 7
# A short series shows too little of its persistence, and noise beside it hides how far it reaches.
_UNDERSTATED, _MOST_LACKING = 1.4, 0.5
# Groups that take turns this often were probably dealt whole days or weeks, which stay whole.
MANY_TURNS, _LONGEST_TURN = 16, 1 / 6


def plain_columns(x: Features) -> Tensor:
    """A few bounded columns that stand for X: ranks, and the commonest levels."""
    numbers = ranks(compress(x.numeric, SERIAL_COLUMNS, Rng(0, x.device)))
    return torch.cat([numbers, (x.codes[:, :SERIAL_COLUMNS] == 0).float()], 1)


def within_groups(values: Tensor, group: Tensor) -> Tensor:
    """Less each group's mean, so that a real change is not taken for dependence."""
    counts = sum_by(torch.ones_like(values[:, :1]), group).clamp(min=1)
    return values - (sum_by(values, group) / counts)[group]


def own_scale(values: Tensor, group: Tensor) -> Tensor:
    """With a mean of 0 and a variance of 1 in each group, for the same reason."""
    values = within_groups(values, group)
    variances = values.square() - within_groups(values.square(), group)
    return values / variances.clamp(min=1e-6).sqrt()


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
    totals = sum_by(values, steps)
    shared = totals.square().sum(0) / values.square().sum(0).clamp(min=1e-12)
    return max(1.0, float((persistence(totals) * shared).max()))


def neighbour_correlation(series: Tensor) -> Tensor:
    """Each column's sum_t s_t s_{t+1}, over its standard error if the steps are independent."""
    products = series[1:] * series[:-1]
    return studentize(products.sum(0), products.square().sum(0))


def cut_periods(sample: Sample, rng: Rng, *, of_x: bool = False) -> Sample:
    """Suit the test of Y given X, or with `of_x` the test of X. Without time, do nothing."""
    dependence = sample.dependence
    if dependence.moments is None:
        return sample
    moments = dependence.moments.unique(return_inverse=True)[1]
    counts = sum_by(torch.stack([1 - sample.z, sample.z], 1), moments).cpu().numpy()
    smaller = min(sample.sizes)
    values = plain_columns(sample.x) if of_x else own_residuals(sample, moments, rng)
    if of_x:
        values[:, list(dependence.sorting)] = 0
        values = _within_filed_classes(sample, values, moments)
    values = own_scale(values, sample.group)
    values = torch.cat([values, own_scale(values.abs(), sample.group)], 1)
    scores = sum_by(values * (sample.z - sample.z.mean())[:, None], moments).cpu()
    steps = float(persistence(scores).max()) if len(scores) > 1 else 1.0
    span = steps * len(sample) / len(scores)
    longest = max(smaller / _ENOUGH_PERIODS, min(smaller / _FEWEST_PERIODS, _LEAST_SPANS * span))
    # Ties in time make one step, which needs no margin if it is independent of the next.
    length = min(
        longest, max(len(sample) ** 0.5 / _PERIODS_A_ROOT, _SPANS * span * (1 - steps**-2))
    )
    while True:
        period = torch.from_numpy(_periods(counts, length))
        alike = neighbour_correlation(sum_by(scores, period))
        bar = _STILL_ALIKE + (2 * np.log(len(alike))) ** 0.5 / 2
        if length >= longest or not alike.max() > bar:
            break
        length = min(longest, 2 * length)
    clusters = period.to(moments.device)[moments]
    fewest = min(len(clusters[side].unique()) for side in (sample.second, ~sample.second))
    effective = min((counts > 0).sum(0)) / steps
    widening = _widening(steps, sum_by(torch.from_numpy(counts), period).numpy(), len(scores))
    reason = _too_few(fewest, effective, guessed=dependence.rise is not None)
    timing = Timing(span, steps, float(effective), widening, reason)
    return replace(sample, dependence=replace(dependence, periods=clusters, timing=timing))


def _within_filed_classes(sample: Sample, values: Tensor, moments: Tensor) -> Tensor:
    """Where each group is sorted by class, the steps between classes are no wandering."""
    if not sample.target.classes or sample.unlabelled:
        return values
    cells = (2 * sample.target.codes(sample.y) + sample.group).unique(return_inverse=True)[1]
    in_order = cells[(moments + sample.group * len(moments)).argsort()]
    filed = len(in_order.unique_consecutive()) == int(cells.max()) + 1
    return within_groups(values, cells) if filed else values


def even_periods(series: Tensor) -> Tensor:
    """Each step's period, for a series that is not cut by groups."""
    count = max(_FEWEST_FLIPPED, int(len(series) / (_SPANS * float(persistence(series).max()))))
    return torch.arange(len(series)) * count // len(series)


def _widening(steps: float, counts: np.ndarray, moments: int) -> float:
    """Periods of L moments lack about (p - 1 / p) / 2L of the variance, for a persistence of p.

    That is the bias of batch means for AR(1). It lies between neighbours, and cancels between those
    of different groups. `counts` has each period's rows in each group.
    """
    side = np.diff(counts > 0, axis=1)[:, 0] * np.sign(np.diff(counts, axis=1)[:, 0])
    alike = max(0.0, 1 - 2 * float((side[1:] * side[:-1] < 0).sum()) / max(1, len(side) - 1))
    lacking = _UNDERSTATED * alike * (steps - 1 / steps) * len(counts) / (2 * moments)
    return (1 - min(_MOST_LACKING, lacking)) ** -0.5


def stretches(sample: Sample, moments: Tensor) -> Split | None:
    """Folds of whole stretches of time, if each leaves rows of both groups to learn from.

    A model that saw a row's neighbours in time would hide the dependence.
    """
    moments = moments.unique(return_inverse=True)[1]
    counts = sum_by(torch.stack([1 - sample.z, sample.z], 1), moments).cpu().numpy()
    period = torch.from_numpy(_periods(counts, min(sample.sizes) / _ENOUGH_PERIODS))
    split = cross_split(sample.second, _FEWEST_PERIODS, period.to(moments.device)[moments])
    sides = (~sample.second, sample.second)
    return split if all((split.train & side).any(1).all() for side in sides) else None


def own_models(sample: Sample, target: Tensor, moments: Tensor, rng: Rng) -> list[Tensor]:
    """All rows' residuals under each group's own model, which a change of Y given X cannot bend."""
    sides = (~sample.second, sample.second)
    split = stretches(sample, moments) or cross_split(sample.second, _FEWEST_PERIODS, None)
    return [target - pilot_regression(sample.x, target, rng, split=split.within(s)) for s in sides]


def own_residuals(sample: Sample, moments: Tensor, rng: Rng) -> Tensor:
    one, two = own_models(sample, pilot_target(sample.y, rng), moments, rng)
    return torch.where(sample.second[:, None], two, one)


def _periods(counts: np.ndarray, length: float) -> np.ndarray:
    """Each moment's period, from its rows in each group. Periods end where the group changes."""
    rows = counts.sum(1)
    before, owner = rows.cumsum() - rows, (counts > 0) @ [1, 2]
    turn = np.append(0, np.diff(owner) != 0).cumsum()
    size, start = np.bincount(turn, rows), before[np.append(True, np.diff(turn) > 0)]
    pieces = np.maximum(1, np.floor(size / length + 1e-6))
    if len(size) >= MANY_TURNS:
        pieces[size <= _LONGEST_TURN * rows.sum()] = 1
    piece = np.floor((before - start[turn]) * pieces[turn] / size[turn])
    piece = np.append(0, (np.diff(piece) != 0) | (np.diff(turn) != 0)).cumsum()
    merged, period, filled = [], 0, 0.0
    for held in np.bincount(piece, rows).tolist():
        # A little short of the length will do, or pieces that are rounded down would pair up.
        if filled >= 0.7 * length:
            period, filled = period + 1, 0.0
        merged.append(period)
        filled += held
    return np.array(merged)[piece]


def _too_few(periods: int, effective: float, *, guessed: bool) -> str | None:
    if effective < _FEWEST_EFFECTIVE_ROWS:
        count, what, needs = max(1, int(effective)), "moment", _FEWEST_EFFECTIVE_ROWS
    elif periods < _FEWEST_PERIODS:
        count, what, needs = periods, "period", _FEWEST_PERIODS
    else:
        return None
    cure = "Use a longer span of time, or finer times."
    if guessed:
        cure = (
            "The rows' order was taken for time. If they are only sorted, pass time=False "
            "(--no-time), and otherwise use a longer span of time."
        )
    return (
        f"There are too few effective rows to tell a change from slow wandering. A group has "
        f"about {count} independent {what}{'s' * (count != 1)}, and a test needs {needs}. {cure}"
    )
