"""Exact copies count once, and rows that repeat by chance stay independent."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.data.copies import copies_in
from torch_c2st.data.sample import prepare
from torch_c2st.monitor import ShiftDetector

X1, Y1, X2, Y2 = GROUPS = linear(rows=120)
THRICE = np.random.default_rng(0).permutation(360) % 120
COPIED = tuple(part[THRICE] for part in GROUPS)


def copies(x1, y1, x2, y2):
    return copies_in(prepare([(x1, y1), (x2, y2)], seed=0, labelled=y1 is not None)[0])


def table(kind, rng, group):
    x = rng.normal(size=(400, 4)) + group
    y = x[:, 0] + 0.4 * rng.normal(size=400)
    if kind == "spike":
        x[: 80 * group] = 0
    elif kind == "empty text":
        x[:40] = np.sin([1, 2, 3, 4])
    elif kind == "several raters":
        x = x[:100].repeat(4, 0)
        y = x[:, 0] + rng.normal(size=400) - group
    elif kind == "one-hot":
        x = np.eye(5)[rng.integers(5, size=(400, 3))].reshape(400, -1)
    elif kind == "list":
        x = np.sin(rng.integers(25, size=(400, 1)) * [1.0, 2.0, 3.0])
    else:
        digits, columns = {"whole numbers": (0, 4), "rounded": (1, 1)}[kind]
        return x[:, :columns].round(digits), y.round(digits)
    return x, y > 0


@pytest.mark.parametrize(
    "kind", ["whole numbers", "rounded", "one-hot", "list", "spike", "empty text", "several raters"]
)
def test_rows_that_repeat_by_chance_are_no_copies(kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (x1, y1), (x2, y2) = table(kind, rng, 0), table(kind, rng, 1)
        assert copies(x1, y1, x2, y2) is None
        assert kind == "several raters" or copies(x1, None, x2, None) is None


@pytest.mark.parametrize("kind", ["whole numbers", "one-hot", "spike", "empty text"])
def test_such_tables_may_be_oversampled_too(kind):
    rng = np.random.default_rng(0)
    parts = [part[THRICE] for group in (0, 1) for part in table(kind, rng, group)]
    assert 440 <= copies(*parts).surplus <= 540


def test_one_column_and_one_class_may_be_copied():
    assert copies(X1[THRICE, 0], None, X2[THRICE, 0], None).surplus == 480
    rare = np.flatnonzero(Y1 > 1.5)
    rows = np.r_[:120, rare.repeat(9)]
    assert copies(X1[rows], Y1[rows] > 1.5, X2, Y2 > 1.5).surplus == 9 * len(rare)


def test_every_test_counts_a_copy_once():
    x1, y1, x2, y2 = COPIED
    report = c2st.diagnose_shift(*COPIED)
    fresh_ids = np.arange(360) // 2, 1000 + np.arange(360)
    for result in (report.concept, report.covariate, report.label):
        assert result.diagnostics["rows"] == [120, 120]
        assert "480 rows are exact" in result.warnings[0]
    assert c2st.conditional_test(*COPIED).pvalue == report.concept.pvalue
    assert c2st.conditional_test(*COPIED, clusters=fresh_ids).diagnostics["clusters"] <= 240
    counted = c2st.conditional_test(*GROUPS, counts=([3] * 120, [3] * 120))
    assert counted.diagnostics["rows"] == [120, 120]
    for options in ({"method": "rcit"}, {"time": True}):
        assert c2st.conditional_test(*COPIED, **options).diagnostics["rows"] == [120, 120]
    assert "480 rows are exact" in c2st.k_sample_test([(x1, y1), (x2, y2)]).warnings[0]
    assert c2st.find_changes(x1, y1).diagnostics["rows"] == [120]
    assert c2st.conditional_test(x1, y1, x1, y2, pairs=True).diagnostics["inputs"] == 120
    model = torch.distributions.Normal(torch.tensor(x1[:, 0]), 1)
    assert c2st.model_test(x1, y1, model).diagnostics["inputs"] == 120


def test_copies_do_not_narrow_an_interval():
    def width(x1, y1, x2, _):
        loss, shares = c2st.estimate_loss(x1, y1, x2), c2st.estimate_shares(x1, y1 > 0, x2)
        return np.array([loss.high - loss.low, shares.high[True] - shares.low[True]])

    assert (width(*COPIED) > 0.8 * width(*GROUPS)).all()


def test_a_few_copies_are_left_out_and_leaks_are_named():
    x2, y2 = np.r_[X2, X2[:2], X1[:12]], np.r_[Y2, Y2[:2], Y1[:12]]
    report = c2st.diagnose_shift(X1, Y1, x2, y2)
    found = report.concept.diagnostics
    assert sum(found["rows"]) == 240 and "clusters" not in found
    assert "12 of the same rows are in both groups" in " ".join(str(report).split())
    assert "just the same rows" in c2st.conditional_test(X1, Y1, X1, Y1).inconclusive


def passengers(rng, rows):
    """A table that is sorted by its classes, in which many rows repeat by chance."""
    x = np.c_[np.sort(rng.integers(3, size=rows)), rng.integers(2, size=rows)]
    x = np.c_[x, rng.gamma(5, 6, rows).round()]
    return x, 1 / (1 + np.exp(x[:, 0] - 2 * x[:, 1]))


def test_a_change_in_y_is_no_sign_of_copies():
    rng = np.random.default_rng(0)
    x = passengers(rng, 900)[0][rng.permutation(900)]
    y = np.where(rng.random(900) < 0.75, 0, rng.integers(1, 9, 900))
    for changed in (y + 1, 8 - y, (y + 4 * x[:, 1]) % 8):
        assert copies(x[:450], y[:450], x[450:], changed[450:]) is None


def test_a_lone_table_keeps_its_chance_repeats_and_sheds_a_second_writing():
    rng = np.random.default_rng(0)
    x, chance = passengers(rng, 500)
    y, twice = (rng.random(500) < chance) * 1, np.arange(1000) // 2
    model = np.c_[1 - chance, chance]
    for rows in (twice[::2], twice):
        assert c2st.model_test(x[rows], y[rows], model[rows]).diagnostics["inputs"] == 500
        assert ShiftDetector().fit(x[rows], y[rows]).test(x, y).diagnostics["rows"] == [500, 500]


def test_copies_in_doubt_are_thinned_without_flattening_y():
    rng = np.random.default_rng(0)
    x, y = passengers(rng, 2000)[0][rng.permutation(2000)], rng.random(2000) < 0.1
    x = np.c_[x, rng.integers(8, size=2000)]
    one, two = rng.integers(1000, size=(2, 2000)) + [[0], [1000]]
    sample = prepare([(x[one], y[one]), (x[two], y[two])], seed=0)[0]
    found, marked = copies_in(sample), y[np.r_[one, two]][sample.origin]
    assert not found.sure and 1000 < found.kept.sum() < 2400
    assert marked[found.kept].mean() == pytest.approx(marked.mean(), abs=0.012)


def test_an_oversampled_class_is_as_before():
    rows = np.r_[:120, np.flatnonzero(Y1 > 0).repeat(5)]
    report = c2st.diagnose_shift(X1[rows], Y1[rows] > 0, X2, Y2 > 0)
    assert report.concept.diagnostics["rows"] == [120, 120] and not report.concept.reject


def test_a_class_that_was_oversampled_before_the_split_stays_in_both_groups():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3))
    one, two = rng.permutation(np.r_[:2000, :600]).reshape(2, -1)
    sample = prepare([(x[one], one < 600), (x[two], two < 600)], seed=0)[0]
    kept = copies_in(sample).kept
    marked = torch.from_numpy(np.r_[one, two] < 600)[sample.origin]
    assert kept.sum() == 2000
    assert (kept & marked & sample.second).sum() == pytest.approx(300, abs=40)


def test_a_leak_does_not_shrink_the_gap():
    x2, y2 = np.r_[X2, X1[:100]], np.r_[Y2 + 3, Y1[:100]]
    gap = c2st.diagnose_shift(X1, Y1, x2, y2).gaps[0]["unexplained"]
    assert 1.4 < gap["estimate"] < 2.6


def test_the_same_rows_with_other_labels_are_told_to_pair():
    for changed in (5, 40):
        result = c2st.conditional_test(X1, Y1 > 0, X1, (Y1 > 0) ^ (np.arange(120) < changed))
        assert "pairs=" in str(result.warnings)


def test_a_leak_is_counted_or_bounded():
    rng = np.random.default_rng(0)
    x, y = rng.integers(12, size=(900, 3)), rng.integers(40, size=900)
    (count,) = re.findall(
        r"At least (\d+) of the same",
        str(c2st.conditional_test(x[:600], y[:600], x[300:], y[300:]).warnings),
    )
    assert 270 <= int(count) <= 300
    three = c2st.k_sample_test([(X1, Y1), (X2, Y2), (X1[:60], Y1[:60])])
    assert "60 of the same rows are in more than one group" in str(three.warnings)


def test_a_shift_in_x_is_no_sign_of_copies():
    rng = np.random.default_rng(0)
    hour, warmth = rng.integers(24, size=4000), rng.normal(size=(4000, 1))
    x = np.c_[hour, (6 * warmth + rng.normal(size=(4000, 2))).round()]
    assert copies(x[hour < 12], None, x[hour >= 12], None) is None


def test_one_copy_leaves_a_small_test_of_x_its_least_size():
    x = np.random.default_rng(0).normal(size=(15, 12))
    result = c2st.marginal_test(x[[0, 0, 1, 2, 3, 4, 5, 6]], x[7:] + 5)
    assert result.reject and result.warnings[0].startswith("1 row is an exact copy")


def test_too_few_originals_cannot_answer():
    parts = (part[:8].repeat(15, 0) for part in GROUPS)
    assert "only 8 rows that are not exact copies" in c2st.conditional_test(*parts).inconclusive


def test_a_detector_takes_no_evidence_from_copies():
    detector = ShiftDetector().fit(*COPIED[:2])
    assert detector.test(*COPIED[2:]).diagnostics["rows"] == [120, 120]
    once = detector.test(X2)
    assert detector.test(X2[THRICE]).statistic == pytest.approx(once.statistic, rel=0.15)
    first, again = (detector.update(X2, Y2) for _ in range(2))
    assert again["rows"] == first["rows"] == 120 and "exact copies" in again["warnings"][-1]


@pytest.mark.slow
def test_a_huge_table_of_counts_leaves_a_small_one_whole():
    x, y = pd.DataFrame({"ward": list("nnss")}), ["well", "ill"] * 2
    sample, _ = prepare([(x, y), (x, y)], seed=0, counts=([10**9] * 4, [90, 30, 60, 20]))
    assert sample.sizes[1] == 200 and sample.sizes[0] == pytest.approx(5_000_000, rel=0.01)


def test_whole_numbers_beside_a_measured_y_are_no_counts():
    years = np.random.default_rng(0).integers(1, 40, size=(2, 120, 1))
    assert not c2st.conditional_test(years[0], Y1, years[1], Y2).warnings


def test_a_few_heavy_weights_raise_no_false_alarms():
    weights, alarms = (None, np.r_[[200] * 5, np.ones(295)]), 0
    for seed in range(12):
        x1, x2, e1, e2 = np.random.default_rng(seed).normal(size=(4, 300, 2))
        y1, y2 = (x1 + e1)[:, 0], (x2 + e2)[:, 0]
        alarms += c2st.conditional_test(x1, y1, x2, y2, weights=weights, checks=False).reject
    assert alarms <= 2


def test_one_huge_weight_cannot_answer():
    weights = None, np.r_[10_000, np.ones(119)]
    for result in (
        c2st.conditional_test(*GROUPS, weights=weights),
        c2st.marginal_test(X1, X2, weights=weights),
    ):
        assert "most of group 2's weight" in result.inconclusive


@pytest.mark.parametrize("effect", [0, 1])
def test_a_y_that_is_computed_from_a_coarse_x_keeps_its_rows(effect):
    rng = np.random.default_rng(0)
    x1, x2 = (rng.binomial([40, 4, 1], p, size=(1500, 3)) for p in (0.5, 0.45))
    y1, y2 = np.sin(x1) @ [3.1, 1.7, 2.3], np.sin(x2) @ [3.1, 1.7, 2.3] + effect
    y1, y2 = (y + np.pi * rng.integers(2, size=1500) for y in (y1, y2))
    raw = c2st.diagnose_shift(x1, y1, x2, y2, purpose="compare").gaps[0]["raw"]
    assert raw["estimate"] == pytest.approx(y2.mean() - y1.mean(), abs=1e-4)
