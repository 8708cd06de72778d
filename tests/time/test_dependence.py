"""Tests of rows that depend on their neighbours."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from experiments.designs import serial
from tests.support import assert_level, linear
from torch_c2st.checks.serial import variogram_rise
from torch_c2st.cli import main
from torch_c2st.data.dependence import covariance_root
from torch_c2st.inference.persistence import persistence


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
    near, *far = (np.mean((series[k : 192 + k] - series[:192]) ** 2) for k in (1, 3, 5))
    assert variogram_rise(series[:, None], [3, 5])[0][0] == pytest.approx(np.mean(far) / near)
    cells = torch.tensor([[1.0, 2.0], [3.0, 5.0]])
    totals = [each.reshape(-1, 1) for each in (cells.sum(1), cells.sum(0), cells)]
    assert float(covariance_root(totals).square().sum()) == pytest.approx((9 + 64) + (16 + 49) - 39)


@pytest.mark.slow
def test_time_keeps_the_level_that_the_plain_test_loses():
    assert_level(
        [c2st.conditional_test(*months(seed).groups, time=True).pvalue for seed in range(120)]
    )
    plain = [c2st.conditional_test(*months(seed).groups, time=False) for seed in range(20)]
    assert sum(result.reject for result in plain) >= 5


def test_the_marginal_test_does_too():
    draws = [months(seed, x_rho=0.7, rows=400) for seed in range(120)]
    assert_level(
        [c2st.marginal_test(d.x1, d.x2, time=d.time, permutations=99).pvalue for d in draws]
    )
    assert c2st.marginal_test(draws[0].x1, draws[0].x2 + 1, time=True).reject


def in_time(result):
    return sum("treated as a series in time" in warning for warning in result.warnings) == 1


def test_an_order_that_shows_dependence_is_taken_for_time():
    x1, y1, x2, y2 = groups = months(0, x_rho=0.7).groups
    for test in (partial(c2st.conditional_test, *groups), partial(c2st.marginal_test, x1, x2)):
        found, given, denied = test(), test(time=True), test(time=False)
        assert found.pvalue == given.pvalue != denied.pvalue
        assert in_time(found) and not given.warnings and "periods" not in denied.diagnostics
    found = c2st.conditional_test(*groups)
    assert c2st.conditional_test(*groups, checks=False).pvalue == found.pvalue
    report = c2st.diagnose_shift(*groups)
    assert report.concept.pvalue == found.pvalue and in_time(report.covariate)
    assert in_time(c2st.k_sample_test([(x1, y1), (x2[:100], y2[:100]), (x2[100:], y2[100:])]))
    assert in_time(c2st.estimate_loss(x1, y1, x2))


def test_a_method_without_periods_gets_rows_that_lie_apart():
    result = c2st.conditional_test(*months(0, rows=600).groups, method="rcit")
    assert in_time(result) and 30 < result.diagnostics["rows"][0] < 150
    few = c2st.conditional_test(*months(0, rho=0.9, rows=100).groups, method="rcit")
    assert "Use method='auto'" in few.inconclusive


def test_a_serial_x_matters_only_to_the_tests_of_x():
    x1, y1, x2, y2 = months(0, rho=0, x_rho=0.8).groups
    report = c2st.diagnose_shift(x1, y1 > 0, x2, y2 > 0)
    assert not in_time(report.concept) and in_time(report.covariate) and in_time(report.label)


def test_one_serial_group_and_subjects_in_runs_are_found():
    x1, y1, x2, y2 = months(0).groups
    order = np.random.default_rng(0).permutation(200)
    assert in_time(c2st.conditional_test(x1[order], y1[order], x2, y2))
    x1, y1, x2, y2 = linear(rows=300)
    one, two = np.random.default_rng(0).normal(size=(2, 30)).repeat(10, 1)
    assert in_time(c2st.conditional_test(x1, y1 + one, x2, y2 + two))


def test_a_column_of_dates_gives_the_order(tmp_path, capsys):
    draw, order = months(0), np.random.default_rng(0).permutation(200)
    dates = pd.date_range("2024-01-01", periods=200)
    one, two = (pd.DataFrame(x).assign(day=dates).iloc[order] for x in (draw.x1, draw.x2))
    y1, y2 = draw.y1[order], draw.y2[order]
    assert "by column 'day'" in c2st.conditional_test(one, y1, two, y2).warnings[0]
    # Later dates give the group away, so the command leaves them out of X.
    two["day"] += pd.Timedelta(days=200)
    files = [str(tmp_path / name) for name in ("one.csv", "two.csv")]
    for frame, y, path in zip((one, two), (y1, y2), files, strict=True):
        frame.set_axis([*"abc", "day"], axis=1).assign(y=y).to_csv(path, index=False)
    for flags in ([], ["--no-time"]):
        main(["test", *files, "--y", "y", "--json", *flags])
        assert ("by column 'day'" in capsys.readouterr().out) == (not flags)


@pytest.mark.parametrize(("classes", "both"), [(3, True), (10, True), (40, True), (8, False)])
def test_x_may_be_sorted_by_a_class_that_is_not_shown(classes, both):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        centres, labels = 2 * rng.normal(size=(classes, 16)), rng.integers(classes, size=(2, 500))
        labels[not both :].sort()
        x1, x2 = centres[labels] + rng.normal(size=(2, 500, 16))
        assert not c2st.marginal_test(x1, x2, permutations=99).warnings


def test_sorted_classes_may_start_over_or_fill_only_a_part():
    rng = np.random.default_rng(0)
    again, partly = np.arange(480) // 40 % 4, np.r_[np.arange(240) // 120, rng.integers(2, 4, 240)]
    for labels in (again, partly):
        y = np.stack([labels, rng.permutation(labels)])
        x = np.eye(4)[y] + rng.normal(size=(2, 480, 4))
        assert not c2st.conditional_test(x[0], y[0], x[1], y[1], types={"y": "category"}).warnings


def test_a_real_change_is_not_taken_for_dependence():
    x1, y1, x2, y2 = linear(rows=600)
    shop, effects = np.arange(600) // 20, np.random.default_rng(0).normal(size=30)
    one, two = (pd.DataFrame(x).assign(shop=pd.Categorical(shop)) for x in (x1, x2))
    for result in (
        c2st.conditional_test(one, y1, two, y2 + effects[shop]),
        c2st.conditional_test(x1, y1, x2, y2 + 2 * (np.arange(600) > 300)),
    ):
        assert result.reject and not in_time(result)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ar-0.6", "ar-0.9", "oversampled"])
def test_the_level_holds_with_no_argument(kind):
    draws = [
        serial.unstated(kind, 2, np.random.default_rng(seed), 250, False) for seed in range(60)
    ]
    pvalues = [c2st.conditional_test(*d.groups, checks=False).pvalue for d in draws]
    pvalues += [c2st.marginal_test(d.x1, d.x2, permutations=99).pvalue for d in draws]
    assert sum(pvalue <= 0.05 for pvalue in pvalues) <= 13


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

    assert width(months(0, rows=500), time=True) > 1.5 * width(months(0, rows=500), time=False)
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
