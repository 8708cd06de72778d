"""Intervals are as wide as the data make them, and sizes are ones that Y can have."""

import numpy as np
import pytest
import torch

import torch_c2st as c2st
from torch_c2st.data.dependence import Dependence
from torch_c2st.inference.influence import Influence


def half(interval):
    return (interval["high"] - interval["low"]) / 2


def test_a_weighted_mean_has_the_jackknifes_variance_and_few_degrees_of_freedom():
    values, weights = np.random.default_rng(0).normal(size=40), np.r_[[50.0] * 4, np.ones(36)]
    dependence = Dependence(weights=torch.tensor(weights))
    mean = Influence.of_mean(torch.tensor(values), torch.ones(40, dtype=torch.bool), dependence)
    without = [np.average(np.delete(values, k), weights=np.delete(weights, k)) for k in range(40)]
    assert float(mean.errors) == pytest.approx(
        np.linalg.norm(np.array(without) - float(mean)), 1e-4
    )
    assert mean.freedom == pytest.approx(3, abs=0.05)


def test_an_oversampled_rare_event_gets_the_sandwichs_interval():
    rng, data, weights, variance = np.random.default_rng(0), [], [], 0
    for rate in (0.1, 0.2):
        event = rng.random(600) < rate
        weight = np.where(event, 1, 100 * rng.lognormal(size=600))
        share = weight / weight.sum()
        variance += np.sum((share * (event - share @ event)) ** 2)
        data, weights = [*data, rng.normal(size=600), event], [*weights, weight]
    raw = c2st.diagnose_shift(*data, weights=tuple(weights)).gaps[0]["raw"]
    assert raw["low"] > 0 and half(raw) == pytest.approx(1.96 * variance**0.5, rel=0.3)


def test_a_precise_number_gets_a_precise_interval_and_an_unseen_event_does_not():
    x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 200))
    gap = c2st.diagnose_shift(x1, x1 + e1 / 100, x2, x2 + e2 / 100).gaps[0]
    assert half(gap["unexplained"]) == pytest.approx(1.96 * 0.01 * (2 / 200) ** 0.5, rel=0.5)
    # One input in 200 has changed its answer, which a rate of 3.7 in 200 could well give.
    before = (x1 > 0) * 100.0
    after = np.r_[100 - before[0], before[1:]]
    paired = c2st.diagnose_shift(x1, before, x1, after, pairs=True, types={"y": "number"})
    assert half(paired.gaps[0]["raw"]) == pytest.approx(100 * 3.69 / 200, rel=0.01)


def test_a_gap_in_a_rate_stays_within_one_under_a_heavy_weight(monkeypatch):
    # Such a diagnosis has gaps only if a test rejects, or with no least effective size.
    monkeypatch.setattr("torch_c2st.limits.MIN_CLUSTERS", 1)
    x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 100))
    weights = None, np.r_[1000, np.ones(99)]
    report = c2st.diagnose_shift(x1, e1 > 0, x2, e2 > 0, weights=weights)
    gap = report.gaps[0]
    for interval in (gap["raw"], gap["unexplained"], report.parts["mix"]):
        assert -1 <= interval["low"] < 0 < interval["high"] <= 1
    assert gap["detectable"] <= 1


def test_a_step_that_x_all_but_explains_has_a_possible_size():
    from torch_c2st.changepoints.scan import _size
    from torch_c2st.diagnosis.quantities import Quantity

    price = Quantity("price", torch.tensor([0.0, 1.0, 4.0]), scale=100.0)
    vague, clear = (
        _size(
            Influence(torch.tensor([size]), torch.full((100, 1), term), Dependence()), price, 0.05
        )
        for size, term in ((9.0, 1.0), (1.0, 0.005))
    )
    assert (vague["low"], vague["high"]) == (-400, 400) and abs(vague["estimate"]) < 50
    assert clear["estimate"] == pytest.approx(100, rel=0.01) and half(clear) < 11


def test_the_test_of_x_keeps_its_level_under_one_heavy_weight():
    weights, alarms = (np.r_[500, np.ones(99)], None), 0
    for seed in range(40):
        x1, x2 = np.random.default_rng(seed).exponential(size=(2, 100, 2))
        alarms += c2st.marginal_test(x1, x2, weights=weights, permutations=199).reject
    assert alarms <= 5


@pytest.mark.slow
def test_the_default_test_keeps_its_level_when_a_few_rows_have_most_of_the_weight():
    weights, alarms = (None, np.r_[[200] * 5, np.ones(295)]), 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2, 300, 2))
        y = x[..., 0] + rng.normal(size=(2, 300))
        result = c2st.conditional_test(x[0], y[0], x[1], y[1], weights=weights, checks=False)
        alarms += result.reject
    assert alarms <= 16
