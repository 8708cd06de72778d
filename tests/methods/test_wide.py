"""A Y of many columns, of many classes, or nearly always 0."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torch_c2st as c2st
from experiments.designs.shapes import dealt
from tests.support import assert_level, linear
from torch_c2st.inference.sums import Terms
from torch_c2st.inference.wide import WideScores
from torch_c2st.monitor import ShiftDetector
from torch_c2st.runtime import Rng


def test_both_statistics_and_their_draws_follow_the_formulas():
    terms, noise = Rng(0).normal(30, 70) * Rng(1).uniform(70), Rng(2).normal(5, 30)
    scores = WideScores(Terms(terms.sum(0), terms, terms.square().sum()), noise)
    t = terms.double().numpy()
    for found, xi in zip(scores.with_draws, [np.ones(30), *noise.numpy()]):
        pairs = sum(xi[i] * xi[j] * t[i] @ t[j] for i in range(30) for j in range(30) if i != j)
        largest = max(abs(xi @ column) / np.linalg.norm(column) for column in t.T)
        assert found.tolist() == pytest.approx([pairs, largest], rel=1e-3)


def test_the_tail_formula_is_close_to_the_draws_and_not_below_them():
    terms = Rng(0).normal(200, 4) @ Rng(1).normal(4, 90) + Rng(2).normal(200, 90)
    many = WideScores(Terms(terms.sum(0), terms, terms.square().sum()), Rng(3).normal(20_000, 200))
    edge = many.with_draws[1:, 0].quantile(0.99)
    at_edge = WideScores(
        Terms(terms.sum(0), terms, terms.sum(0).square().sum() - edge), many.multipliers[:1]
    )
    assert 0.008 < at_edge.tails()[0] < 0.03


@pytest.mark.parametrize("method", ["auto", "gcm", "classifier", "mmd-quadratic"])
def test_one_column_of_many_is_found(method):
    x1, _, x2, _ = linear(rows=400)
    y1, y2 = np.random.default_rng(1).normal(size=(2, 400, 300))
    y2[:, 77] += 0.6
    assert c2st.conditional_test(x1, y1, x2, y2, method=method).pvalue < 0.005


def test_columns_that_begin_to_move_together_are_found():
    x1, _, x2, _ = linear(rows=400)
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(2, 400, 20))
    factors[1, :, :10] = 0.92 * factors[1, :, :10] + 0.4 * factors[1, :, 10:]
    y1, y2 = factors @ rng.normal(size=(20, 100)) + rng.normal(size=(2, 400, 100))
    assert "correlation" in [each["kind"] for each in c2st.diagnose_shift(x1, y1, x2, y2).kinds]


@pytest.mark.parametrize("shape", ["hidden-units", "masks"])
def test_a_tenth_of_the_rows_with_anothers_y_are_found(shape):
    report = c2st.diagnose_shift(*dealt(shape, "fair", np.random.default_rng(0), 400, True).groups)
    assert report.concept.pvalue < 0.005 and "mismatch" in [each["kind"] for each in report.kinds]
    assert np.mean(np.array(report.suspects[:20]) < 40) > 0.7


@pytest.mark.slow
def test_level_with_clusters():
    def run(seed):
        rng, ids = np.random.default_rng(seed), np.arange(400) // 5
        x = rng.normal(size=(400, 3)) + rng.normal(size=(80, 3))[ids]
        y = (
            x @ rng.normal(size=(3, 200))
            + rng.normal(size=(400, 200))
            + rng.normal(size=(80, 200))[ids]
        )
        groups = x[:200], y[:200], x[200:], y[200:]
        return c2st.conditional_test(*groups, clusters=(ids[:200], ids[200:]), seed=seed).pvalue

    assert_level([run(seed) for seed in range(120)])


def classes(rows=3000):
    """Class k of 300 is the kth commonest, whatever X is."""
    rng = np.random.default_rng(0)
    share = 1 / np.arange(40, 340)
    return rng.normal(size=(2, rows)), rng.choice(300, (2, rows), p=share / share.sum())


@pytest.mark.slow
def test_a_rare_class_that_became_another_is_found_and_named():
    (x1, x2), (y1, y2) = classes()
    y2[np.isin(y2, [106, 154, 202, 250, 298, 58])] = 10 + 48 * 5
    report = c2st.diagnose_shift(x1, pd.Categorical(y1), x2, pd.Categorical(y2))
    assert report.concept.pvalue < 0.005 and report.kinds[0]["names"] == ["y = 250"]


def test_the_detector_watches_every_class():
    (x1, x2), (y1, y2) = classes()
    detector = ShiftDetector(types={"y": "category"}).fit(x1, y1)
    assert not detector.test(x2, y2).reject
    y2[:150] = 290
    assert detector.test(x2, y2).reject


def test_a_rare_amount_that_grows_commoner_is_found():
    rng = np.random.default_rng(0)
    x, late = rng.normal(size=3000), np.arange(3000) >= 1500
    y = (rng.random(3000) < 0.01 * np.exp(x) * (1 + 3 * late)) * rng.lognormal(size=3000)
    assert c2st.conditional_test(x[~late], y[~late], x[late], y[late]).pvalue < 1e-4
    (change,) = c2st.find_changes(x, y).changes
    assert abs(change["at"] - 1500) < 200


@pytest.mark.slow
def test_a_scan_of_rare_events_keeps_its_level():
    draws = [dealt("rare-event", "fair", np.random.default_rng(k), 300, False) for k in range(40)]
    found = [c2st.find_changes(np.r_[d.x1, d.x2], np.r_[d.y1, d.y2]).pvalue for d in draws]
    assert stats.binom.sf(sum(p <= 0.05 for p in found) - 1, 40, 0.05) > 0.01 and min(found) > 1e-3
