"""Find an order in which rows depend on their neighbours, and tell that from mere sorting.

Neighbours are alike if the variogram rises: rows some way apart differ more than adjacent ones. A
trend hardly does that, but rows that are sorted by a class that is not shown do. Those move in
steps, and both groups take the same steps in the same order, which no dependence makes them do.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.checks import interleaving
from torch_c2st.data.copies import first_of_each
from torch_c2st.data.features import Features
from torch_c2st.data.pairing import Paired
from torch_c2st.data.repeats import row_fingerprints
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Doubt
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.nuisance import pilot_fit, pilot_target
from torch_c2st.inference.persistence import (
    SERIAL_COLUMNS,
    even_periods,
    own_residuals,
    plain_columns,
    within_groups,
)
from torch_c2st.runtime import Rng

_FEWEST_ROWS, MOST_ROWS = 60, 8000
# A variogram must rise so many times. AR(1) noise with less adds under half to the false alarms.
_LEAST_RISE = 1.1
# How often independent rows pass, and the t-statistic over batches that a few steps cannot reach.
_BY_CHANCE, _BATCHES, _LEAST_T = 0.0005, 24, 2.3
_SHORT_LAGS, _LONG_LAG_SHARES = (3, 5, 8), (0.03, 0.05)
# In a sorted column most steps go one way. One that starts over more often follows subjects.
_AGAINST_THE_ORDER, _MOST_RESTARTS = 1 / 3, 8
# So many sorted parts may lie end to end.
_MOST_ROUNDS = 4
# Steps are fitted at one for so many rows, up to a most. A few are classes, or a change part way.
_ROWS_A_STEP, _MOST_STEPS, _FEW_STEPS, _FEW_LONE_STEPS = 10, 200, 3, 16
# Two groups are aligned in so many pieces, and must agree by so many standard deviations.
_ALIGNED_PIECES, _ALIGNED_SIGMAS = 96, 2.0
_SHUFFLED_PARTS, _SHUFFLES = 12, 32
# Rows that lie so many spans apart are as good as independent.
_SPANS_APART = 2


@dataclass(frozen=True)
class Order:
    """`column` holds the dates that give it, or is None for the order given.

    In that order the groups follow each other, unless they run `side_by_side`. `sorting` are those
    of X's `plain_columns` that only show how the rows were sorted.
    """

    column: str | None
    rise: float
    sorting: tuple[int, ...] = ()
    side_by_side: bool = False


def order_in_x(sample: Sample) -> Order | None:
    return _strongest(sample, None, of_x=True)


def order_in_y(sample: Sample, residuals: Tensor | None) -> Order | None:
    """`residuals` are those of the method's own model of Y, if it has one."""
    return _strongest(sample, residuals, of_x=False)


def in_time(sample: Sample, order: Order, subject: str) -> Sample:
    """As if the caller had given that order as `time`, with a note that says so."""
    key = interleaving.progress(sample) if order.side_by_side else _keys(sample)[order.column]
    moments = key.unique(return_inverse=True)[1].to(sample.origin.device)
    where = "in the order given" if order.column is None else f"by column {order.column!r}"
    note = (
        f"The rows were treated as a series in time, since {where}, {subject} resembles its "
        "neighbours. time= or clusters= can say how rows depend, and time=False (--no-time) that "
        "they do not."
    )
    dependence = replace(sample.dependence, moments=moments, rise=order.rise, sorting=order.sorting)
    return replace(sample, dependence=dependence, notes=(*sample.notes, Doubt("in time", note)))


def thinned(sample: Sample) -> Sample:
    """Rows far enough apart in time to be independent, for a method that takes no periods."""
    dependence = sample.dependence
    assert dependence.moments is not None and dependence.timing is not None
    step = int(np.ceil(_SPANS_APART * dependence.timing.span))
    kept = (dependence.moments.argsort(stable=True).argsort() % step) == 0
    plain = replace(dependence, moments=None, periods=None, timing=None)
    if min(sample[kept].sizes) < limits.MIN_ROWS:
        reason = (
            f"Only one row in {step} is independent of the others, which leaves too few for this "
            "method. Use method='auto', which takes rows that depend on each other. The rows' "
            "order was taken for time: if they are only sorted, pass time=False (--no-time)."
        )
        return replace(sample, dependence=replace(plain, too_few=reason))
    note = f"This method takes only independent rows, so it got one row in {step}."
    return replace(sample, dependence=plain, notes=(*sample.notes, note))[kept]


def with_serial_outcomes(paired: Paired) -> Sample:
    """A model's draws and the real outcomes, with periods as clusters if its errors are serial."""
    sample, real = paired.sample, paired.sample.second
    if sample.dependence.units is not None:
        return sample
    errors = within_groups(pilot_target(sample.y, Rng(0, real.device)), paired.unit)[real]
    outcomes = replace(sample[real], x=paired.x, groups=())
    order, has_x = (
        order_in_y(outcomes, errors),
        len(paired.x.constant_names()) < len(paired.x.names),
    )
    # A wrong model's errors follow a sorted or serial X, though the noise is independent.
    if not order or (has_x and not order_in_y(outcomes, None)):
        return sample
    places = _keys(outcomes)[order.column].argsort(stable=True)
    periods = even_periods(errors[places].cpu()).to(places.device)[places.argsort()]
    note = (
        "The rows were treated as a series in time, since the model's errors resemble their "
        "neighbours. Whole periods are swapped, so the level is approximate. clusters= can say how "
        "rows depend. If they are only sorted, shuffle them."
    )
    dependence = replace(sample.dependence, units=periods[paired.unit], rise=order.rise)
    return replace(sample, dependence=dependence, notes=(*sample.notes, Doubt("in time", note)))


def _keys(sample: Sample) -> dict[str | None, Tensor]:
    x, unused = sample.x, sample.dependence.dates
    keys: dict[str | None, Tensor] = {None: interleaving.table_order(sample)}
    keys |= {name: x.original[:, x.numeric_names.index(name)] for name in [*x.schema.dates][:3]}
    return keys if unused is None else keys | {unused[0]: unused[1][sample.origin]}


def _strongest(sample: Sample, residuals: Tensor | None, *, of_x: bool) -> Order | None:
    dependence = sample.dependence
    declared = dependence.blocks is not None and not dependence.copied
    if declared or dependence.unordered or dependence.moments is not None:
        return None
    places = torch.arange(len(sample), device=sample.origin.device)
    if dependence.units is not None:
        places = places[first_of_each(2 * dependence.units + sample.group, sample.origin)]
    keys = _keys(sample) if len(places) >= _FEWEST_ROWS else {}
    orders = {name: places[key[places].argsort(stable=True)] for name, key in keys.items()}
    found = []
    for name, order in orders.items():
        second = sample.second[order]
        groups = [order[side][: MOST_ROWS // 2] for side in (~second, second)]
        if serial := _dependence(sample, [rows for rows in groups if len(rows)], residuals, of_x):
            found.append(replace(serial, column=name))
    if not found or not min(sample.sizes):
        return max(found, key=lambda order: order.rise, default=None)

    def with_values(order: Order) -> tuple[Sample, Tensor]:
        rows = orders[order.column]
        part = sample[rows]
        steps = torch.arange(len(part), device=rows.device)
        rng = Rng(0, rows.device)
        return part, plain_columns(part.x) if of_x else own_residuals(part, steps, rng)

    shared = [each for each in found if interleaving.take_turns(sample.group[orders[each.column]])]
    best = max(shared or found, key=lambda order: order.rise)
    if shared:
        return None if interleaving.dealt_by_chance(*with_values(best)) else best
    beside = best.column is None and interleaving.run_side_by_side(*with_values(best))
    return replace(best, side_by_side=beside)


def _dependence(
    sample: Sample, groups: list[Tensor], residuals: Tensor | None, of_x: bool
) -> Order | None:
    """Along each group's rows, unless the variogram is flat or sorting explains its rise."""
    rows, cuts = torch.cat(groups), np.cumsum([len(each) for each in groups])[:-1]
    if of_x:
        values = plain_columns(sample.x[rows])
    elif residuals is None:
        values = pilot_fit(sample.x[rows], sample.y[rows], Rng(0, rows.device)).residuals
    else:
        values = residuals[rows]
    if not of_x and sample.target.kind == "numbers":
        # Where Y is steep, a few large errors of the model would drown the noise.
        values = ranks(values[:, :SERIAL_COLUMNS])
    series = np.split(values[:, :SERIAL_COLUMNS].cpu().double().numpy(), cuts)
    if not _rises(series)[0]:
        return None

    # Only now is it worth asking how the rows were sorted.
    x, y = (np.split(_sort_keys(part[rows]), cuts) for part in (sample.x, sample.y))
    sorting = np.zeros(series[0].shape[1], bool)
    for k, own in enumerate(series):
        series[k] = _unsorted(own, x[k], y[k], x[k - 1] if len(x) > 1 else None, of_x)
        sorting |= of_x & (np.ptp(own, axis=0) > 0) & np.isclose(series[k], 0).all(0)
    rise, columns = _rises(series)
    if not rise:
        return None
    order = Order(None, rise, tuple(np.flatnonzero(sorting).tolist()))
    series = [each for each in series if each.any()]
    rising = [each for each in series if _rises([each])[0]] or series
    steps, wandering = zip(*(_steps(each[:, columns]) for each in rising), strict=True)
    if sum(wandering) > 0 and not any(_is_sorted(each, each[:, :0]).any() for each in x):
        return order
    # One group's steps have nothing to be compared with, so more of them pass for classes.
    few = _FEW_LONE_STEPS if len(steps) == 1 and (of_x or sample.target.classes) else _FEW_STEPS
    return None if max(steps) < few or (len(series) > 1 and _aligned(*series)) else order


def _unsorted(
    series: np.ndarray, x: np.ndarray, y: np.ndarray, other_x: np.ndarray | None, of_x: bool
) -> np.ndarray:
    """One group's series, less all that sorting by its own columns may have put there."""
    keys = _in_runs(x)
    for j in np.flatnonzero(keys):
        # A value that only this group has, in one run, may be a subject's.
        keys[j] = other_x is not None and np.isin(x[:, j], other_x[:, j]).mean() > 0.5
    runs = x[:, keys]
    by_y = bool(_is_sorted(y, runs).any())
    for nested in (y[:, _in_runs(y)], np.c_[runs, y], np.c_[x, y]):
        if nested.size and _in_runs(row_fingerprints(torch.from_numpy(nested)).numpy()[:, None]):
            runs, by_y = np.c_[runs, nested], True
    if by_y and not of_x:
        return 0 * series
    starts = np.r_[True, np.diff(runs, axis=0).any(1)]
    return _less_means(series, starts) * ~_is_sorted(series, runs)


def variogram_rise(series: np.ndarray, lags: list[int]) -> tuple[np.ndarray, ...]:
    """For each column: mean (s_{t+k} - s_t)^2 over the lags k, over the same at a lag of 1.

    Also the gap between the two in standard errors: those of independent rows, and those of batch
    means. A last entry is of all columns together.
    """
    count = (len(series) - max(lags)) // _BATCHES * _BATCHES
    near, *far = (
        np.square(series[k : k + count] - series[:count]).reshape(_BATCHES, -1, len(series.T))
        for k in (1, *lags)
    )
    batches = np.stack([near.mean(1), sum(each.mean(1) for each in far) / len(far)])
    batches /= batches.mean((0, 1)).clip(1e-20)
    near, far = np.concatenate([batches, batches.mean(2, keepdims=True)], 2)
    rise = far.mean(0) / near.mean(0).clip(1e-20)
    sigmas = (1 - 1 / rise.clip(1e-20)) * (count / (1 + 1 / len(lags))) ** 0.5
    return rise, sigmas, (far - near).mean(0) / ((far - near).var(0) / _BATCHES + 1e-20) ** 0.5


def _rises(groups: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The largest clear rise, in one group or over both, or 0, and the columns that rise most."""
    groups = [each - each.mean(0) for each in groups]
    largest, columns = 0.0, np.zeros(groups[0].shape[1], bool)
    bar = -scipy.special.ndtri(_BY_CHANCE / len(columns))
    # A rare class passes that bar more often, so among many columns the batches must agree more.
    least_t = _LEAST_T + np.log10(len(columns)) / 1.5
    for series in [*groups, np.concatenate(groups)] if len(groups) > 1 else groups:
        long = [max(_SHORT_LAGS[-1] + 1, int(share * len(series))) for share in _LONG_LAG_SHARES]
        for lags in (list(_SHORT_LAGS), long) if len(series) >= _FEWEST_ROWS else ():
            rise, sigmas, t = variogram_rise(series, lags)
            clear = (rise > _LEAST_RISE) & (t > least_t) & (sigmas > bar)
            # Columns may move as one, so only the batches know the error of their mean.
            clear[-1] |= (rise[-1] > _LEAST_RISE) & (t[-1] > 2.5 * _LEAST_T)
            if clear.any():
                largest = max(largest, float(rise[clear].max()))
                columns |= clear[:-1] | (clear[-1] & (rise[:-1] >= rise[-1]))
    return largest, columns


def _sort_keys(part: Features) -> np.ndarray:
    """The first columns. Rows that are sorted by a date are in time, so those are left out."""
    most = 4 * SERIAL_COLUMNS
    numbers = [j for j, n in enumerate(part.numeric_names[:most]) if n not in part.schema.dates]
    # Codes run from the commonest level, but rows are sorted by its name.
    named = (
        np.r_[_name_ranks(levels), len(levels)][codes.clip(-1, len(levels))]
        for levels, codes in zip(part.levels[:most], part.codes.cpu().numpy().T, strict=False)
    )
    return np.column_stack([part.original[:, numbers].cpu().double().numpy(), *named])


def _name_ranks(levels: tuple[Any, ...]) -> np.ndarray:
    names = [(0, each) if isinstance(each, Real) else (1, str(each)) for each in levels]
    return np.argsort(sorted(range(len(names)), key=names.__getitem__))


def _is_sorted(series: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each column runs up or down. It may restart where a key changes, or a few times."""
    steps = np.diff(series, axis=0)[~np.diff(keys, axis=0).any(1)]
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    return np.minimum(up, down) < np.minimum(_AGAINST_THE_ORDER * (up + down), _MOST_RESTARTS + 1)


def _in_runs(series: np.ndarray) -> np.ndarray:
    """Whether each column has its equal values together, in one order that may start over."""
    found = []
    for column in series.T:
        runs = column[np.r_[True, column[1:] != column[:-1]]]
        values = len(np.unique(runs))
        few = 1 < len(runs) <= min(_MOST_ROUNDS * values, len(column) / 2)
        found.append(few and len(set(pairwise(runs.tolist()))) <= values)
    return np.array(found, bool)


def _less_means(series: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Less the mean of each run, whose first rows are marked."""
    run = starts.cumsum() - 1
    totals = np.add.reduceat(series, np.flatnonzero(starts))
    return series - (totals / np.bincount(run)[:, None])[run]


def _steps(series: np.ndarray) -> tuple[int, float]:
    """How many clear steps binary segmentation finds, and the lag-one covariance that is left.

    Too many steps are fitted, so that is negative unless the series also wanders between them.
    """
    series, places = series / series.std(0).clip(1e-10), np.arange(len(series))
    starts, gains = places == 0, []
    for _ in range(min(_MOST_STEPS, len(series) // _ROWS_A_STEP) + 1):
        residuals, run = _less_means(series, starts), starts.cumsum() - 1
        size, before = np.bincount(run)[run], places - np.flatnonzero(starts)[run] + 1
        gain = np.square(residuals.cumsum(0)).sum(1) * size / (before * (size - before)).clip(1)
        gains.append(gain[:-1].max())
        starts[gain[:-1].argmax() + 1] = True
    width, level = len(series.T), np.log(len(series))
    noise = residuals.var() * (width + 2 * (width * level) ** 0.5 + 2 * level)
    return int((np.array(gains) > noise).sum()), float((residuals[1:] * residuals[:-1]).sum())


def _aligned(one: np.ndarray, two: np.ndarray) -> bool:
    """Whether warping time matches two series far better than it does with one of them shuffled."""
    count = min(_ALIGNED_PIECES, len(one) // 4, len(two) // 4)
    one, two = (
        np.stack([piece.mean(0) for piece in np.array_split(each, count)]) for each in (one, two)
    )
    distances = scipy.spatial.distance.cdist(one - one.mean(0), two - two.mean(0))
    parts, rng = np.array_split(np.arange(count), _SHUFFLED_PARTS), np.random.default_rng(0)
    shuffles = [range(len(parts)), *(rng.permutation(len(parts)) for _ in range(_SHUFFLES))]
    lines = distances[:, [np.concatenate([parts[k] for k in each]) for each in shuffles]]
    # Dynamic time warping (Sakoe and Chiba, 1978), a line at a time and for all shuffles at once.
    cost = lines[0].cumsum(1)
    for line in lines[1:]:
        cost[:, 1:] = np.minimum(cost[:, 1:], cost[:, :-1] + line[:, 1:])
        along = line.cumsum(1)
        cost = along + np.minimum.accumulate(cost + line - along, 1)
    own, others = np.split(np.log(cost[:, -1] + 1e-12), [1])
    return bool(own[0] < min(others.min(), others.mean() - _ALIGNED_SIGMAS * others.std()))
