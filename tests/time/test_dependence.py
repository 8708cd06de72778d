"""Tests of rows that depend on their neighbours."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from experiments.designs import serial
from tests.support import assert_level, linear
from torch_c2st.data.dependence import covariance_root
from torch_c2st.inference.persistence import persistence, variogram_rise


def months(seed, rho=0.7, x_rho=0, rows=200):
    return serial.months(rho, x_rho, np.random.default_rng(seed), rows, False)


def test_the_statistics_follow_their_formulas():
    series = serial.autoregression(np.random.default_rng(0), 0.6, 203)
    centred, total = series - series.mean(), -1
    for lag in range(0, 200, 2):
        pair = sum(centred[k:] @ centred[: 203 - k] for k in (lag, lag + 1)) / (centred @ centred)
        if pair <= 0:
            break
        total += 2 * pair
    column = torch.tensor(series)[:, None]
    assert float(persistence(column)) == pytest.approx(total)
    far, near = (np.mean((series[k : 200 + k] - series[:200]) ** 2) for k in (3, 1))
    assert float(variogram_rise(column, 3)[0]) == pytest.approx(far / near)
    cells = torch.tensor([[1.0, 2.0], [3.0, 5.0]])
    totals = [each.reshape(-1, 1) for each in (cells.sum(1), cells.sum(0), cells)]
    assert float(covariance_root(totals).square().sum()) == pytest.approx((9 + 64) + (16 + 49) - 39)


@pytest.mark.slow
def test_time_keeps_the_level_that_the_plain_test_loses():
    assert_level(
        [c2st.conditional_test(*months(seed).groups, time=True).pvalue for seed in range(120)]
    )
    plain = [c2st.conditional_test(*months(seed).groups) for seed in range(20)]
    assert sum(result.reject for result in plain) >= 5
    assert all("Pass time=" in result.warnings[0] for result in plain)


def test_the_marginal_test_does_too():
    draws = [months(seed, x_rho=0.7, rows=400) for seed in range(120)]
    assert_level(
        [c2st.marginal_test(d.x1, d.x2, time=d.time, permutations=99).pvalue for d in draws]
    )
    assert "Pass time=" in c2st.marginal_test(draws[0].x1, draws[0].x2).warnings[0]
    assert c2st.marginal_test(draws[0].x1, draws[0].x2 + 1, time=True).reject


def test_every_call_and_method_notices():
    x1, y1, x2, y2 = months(0).groups
    results = [
        c2st.conditional_test(x1, y1, x2, y2, method="rcit"),
        c2st.k_sample_test([(x1, y1), (x2[:100], y2[:100]), (x2[100:], y2[100:])]),
        c2st.diagnose_shift(x1, y1, x2, y2),
    ]
    assert [sum("not independent" in w for w in r.warnings) for r in results] == [1, 1, 1]


def test_a_column_of_dates_gives_the_order():
    draw, order = months(0), np.random.default_rng(0).permutation(200)
    dates = pd.date_range("2024-01-01", periods=200)
    one, two = (pd.DataFrame(x).assign(day=dates).iloc[order] for x in (draw.x1, draw.x2))
    assert (
        "by column 'day'"
        in c2st.conditional_test(one, draw.y1[order], two, draw.y2[order]).warnings[0]
    )


@pytest.mark.parametrize("by", ["x", "y", "class", "two keys"])
def test_sorting_is_not_dependence(by):
    for seed in range(3):
        groups = []
        for x, y in (linear(seed, 400)[:2], linear(seed, 400)[2:]):
            y = np.array(list("cab"))[np.digitize(y, [-1, 1])] if by == "class" else y
            keys = {"x": [x[:, 0]], "two keys": [x[:, 0], x[:, 1].round()]}.get(by, [y])
            groups += [x[np.lexsort(keys)], y[np.lexsort(keys)]]
        assert not c2st.conditional_test(*groups).warnings
        assert not c2st.marginal_test(*groups[::2]).warnings


def test_irregular_tied_and_interleaved_times_find_a_change():
    x1, y1, x2, y2 = linear(rows=300, change=0.6)
    days = np.random.default_rng(0).exponential(size=(2, 300)).cumsum(1).astype(int) // 3
    time = [np.datetime64("2024-01-01") + each for each in days]
    report = c2st.diagnose_shift(x1, y1, x2, y2, time=time)
    assert report.concept.reject and report.concept.diagnostics["periods"] >= 10
    assert report.gaps[0]["unexplained"]["low"] < 0.6 < report.gaps[0]["unexplained"]["high"]
    assert c2st.k_sample_test([(x1, y1), (x2, y2)], time=time).reject


def test_intervals_widen_with_persistence_and_with_a_panel():
    def width(draw, **options):
        gap = c2st.diagnose_shift(*draw.groups, **options).gaps[0]["unexplained"]
        return gap["high"] - gap["low"]

    assert width(months(0, rows=500), time=True) > 1.5 * width(months(0, rows=500))
    panel = serial.panel(np.random.default_rng(0), 1600, False)
    assert width(panel, time=panel.time, clusters=panel.clusters) > 1.2 * width(
        panel, time=panel.time
    )


@pytest.mark.parametrize(("rho", "time"), [(0.995, True), (0, (np.zeros(200), np.ones(200)))])
def test_too_few_effective_rows_are_inconclusive(rho, time):
    x1, _, x2, _ = linear()
    y = serial.autoregression(np.random.default_rng(0), rho, 400)
    result = c2st.conditional_test(x1, y[:200], x2, y[200:], time=time)
    assert result.pvalue == 1 and "too few effective rows" in result.inconclusive


DAYS = pd.date_range("2024-01-01", periods=200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": (DAYS, DAYS[1:])}, "group 2's 200 rows"),
        ({"time": (DAYS, [*DAYS[1:], None])}, "missing at row 199 of group 2"),
        ({"time": (DAYS, DAYS.tz_localize("UTC"))}, "mixes dates with a time zone"),
        ({"time": (DAYS, range(200))}, "mixes"),
        ({"time": (DAYS, ["soon"] * 200)}, "'soon' at row 0"),
        ({"time": DAYS}, "one for each group"),
        ({"time": True, "method": "gcm"}, "cannot honour time"),
    ],
)
def test_bad_times_are_named(options, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.conditional_test(*linear(), **options)
