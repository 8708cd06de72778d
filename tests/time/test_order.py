"""An order in the rows must neither hide a change nor raise a false alarm."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from experiments.designs.serial import autoregression
from tests.support import assert_level


def timed(result):
    return "serial_dependence" in result.diagnostics


def slow_table(seed, rows=900):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"slow": autoregression(rng, 0.995, rows), "age": rng.normal(size=rows)})
    return x, x.age + 3 + autoregression(rng, 0.99, rows), rng.random(rows) < 0.5


def test_a_table_that_a_coin_dealt_is_tested_as_independent_rows():
    x, y, coin = slow_table(0)
    groups = x[coin], y[coin], x[~coin], y[~coin]
    assert (
        c2st.conditional_test(*groups).pvalue == c2st.conditional_test(*groups, time=False).pvalue
    )
    assert not timed(c2st.marginal_test(x[coin], x[~coin]))
    assert c2st.marginal_test(x[coin], x[~coin & (x.slow > x.slow.median())]).reject


def test_without_an_index_its_groups_run_side_by_side():
    x, y, coin = (np.asarray(each) for each in slow_table(0))
    assert not c2st.marginal_test(x[coin], x[~coin]).inconclusive
    assert c2st.marginal_test(x[coin], x[~coin] + [2, 0]).reject
    assert c2st.conditional_test(x[coin], y[coin], x[~coin], 2 * y[~coin]).reject


@pytest.mark.parametrize("alternating", [False, True])
def test_two_series_in_one_table_are_still_series(alternating):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        first = np.arange(400) % 2 == 0 if alternating else rng.random(400) < 0.5
        x = pd.Series(np.where(first, *autoregression(rng, 0.8, 400, 2).T))
        assert timed(c2st.marginal_test(x[first], x[~first], permutations=99))


def test_a_slow_column_does_not_silence_the_others():
    x = slow_table(0, 600)[0].to_numpy()
    quiet = c2st.marginal_test(x[:300], x[300:])
    assert "order was taken for time" in quiet.inconclusive and "time=False" in quiet.inconclusive
    assert "time=False" not in c2st.marginal_test(x[:300], x[300:], time=True).inconclusive
    assert c2st.marginal_test(x[:300], x[300:] + [0, 0.6]).reject


def test_a_gap_far_beyond_the_wandering_is_found():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, y = rng.normal(size=400), autoregression(rng, 0.99, 400)
        assert c2st.conditional_test(x[:200], y[:200], x[200:], y[200:] + 10).reject
    assert c2st.diagnose_shift(x[:200], y[:200], x[200:], y[200:] + 10).cause == "concept"


def test_that_bound_keeps_the_level_of_a_random_walk():
    walks = np.random.default_rng(0).normal(size=(120, 300)).cumsum(1)
    tests = (c2st.marginal_test(w[:150], w[150:], time=True, permutations=99) for w in walks)
    assert_level([each.pvalue for each in tests], bounds=True)


def test_subjects_that_grow_are_not_sorted_rows():
    rng, age = np.random.default_rng(0), np.tile(np.arange(10.0), 60)
    size = age + rng.normal(size=60).repeat(10) + 0.2 * rng.normal(size=600)
    assert timed(c2st.conditional_test(age[:300], size[:300], age[300:], size[300:]))
    assert timed(c2st.marginal_test(size[:300], size[300:]))


def test_sorted_parts_may_hold_different_classes():
    rng, parts = np.random.default_rng(0), ("abcd", "acd", "bd", "abcd", "bcd")
    labels = np.concatenate([np.sort(rng.choice(list(part), 100)) for part in parts])
    y = np.stack([labels, rng.permutation(labels)])
    x = (y[..., None] == list("abcd")) + rng.normal(size=(2, 500, 4))
    assert not timed(c2st.conditional_test(x[0], y[0], x[1], y[1]))


def test_a_model_is_tested_on_periods_if_its_errors_are_serial():
    def tested(seed, rho, bias=0.0):
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=300), autoregression(rng, rho, 300)
        return c2st.model_test(x, x + noise + bias, torch.distributions.Normal(torch.tensor(x), 1))

    results = [tested(seed, 0.7) for seed in range(20)]
    assert all(map(timed, results)) and sum(each.reject for each in results) <= 3
    assert tested(0, 0.7, bias=1.5).reject and not timed(tested(0, 0))
