"""When a result is doubted, and when it is withheld."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from tests.support import linear, true_ratio
from torch_c2st.learners import LLR
from torch_c2st.methods import CP, MMD, WeightedMean, WeightedRank

X1, Y1, X2, Y2 = linear(rows=300)


def test_ordinary_data_gets_its_diagnostics_and_no_warning():
    result = c2st.conditional_test(*linear(rows=2000))
    found = result.diagnostics
    assert result.warnings == []
    assert found["effective_sample_size"] == pytest.approx(2000 * np.exp(-0.25), rel=0.1)
    assert found["imbalance_after"] < 0.1 < 0.4 < found["imbalance_before"]
    assert (found["group_auc"], found["response_r2"]) == pytest.approx((0.638, 0.515), abs=0.03)


@pytest.mark.parametrize("method", ["auto", "mmd-quadratic", "rcit"])
def test_a_timestamp_is_named_and_there_is_no_verdict(method):
    times = pd.date_range("2024-01-01", periods=600, freq="h")
    one, two = (
        pd.DataFrame({"a": X1[:, 0], "when": times[:300]}),
        pd.DataFrame({"a": X2[:, 0], "when": times[300:]}),
    )
    result = c2st.conditional_test(one, Y1, two, Y2 + 5, method=method)
    assert (result.reject, result.pvalue) == (False, 1)
    assert str(result).startswith("No evidence either way") and "'when'" in result.inconclusive


def test_a_shift_in_one_of_many_columns_shows_in_the_overlap():
    x1, y1, x2, y2 = np.random.default_rng(0).normal(size=(4, 300, 200))
    x2[:, 7] += 1
    found = c2st.conditional_test(x1, y1[:, 0], x2, y2[:, 0]).diagnostics
    # The best area is Phi(1 / sqrt(2)).
    assert found["group_auc"] == pytest.approx(0.76, abs=0.05)


def test_groups_parted_by_no_single_column_get_no_verdict():
    one, two = (
        np.c_[X1[:, 0], X1[:, 0] + 0.1 * X1[:, 1] + 1],
        np.c_[X2[:, 0], X2[:, 0] + 0.1 * X2[:, 1]],
    )
    assert "do not overlap" in c2st.conditional_test(one, Y1, two, Y2).inconclusive


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X1 + np.array([3.1, 0]), Y1 + 3.1, X2, Y2), "barely overlap"),
        ((np.c_[X1, 2 * Y1], Y1, np.c_[X2, 2 * Y2], Y2), "copy of X's column 'x[2]'"),
        ((X1, Y1, np.r_[X2, X1[:50]], np.r_[Y2, Y1[:50]]), "50 of the same rows are in both"),
        (tuple(part[:60].repeat(5, 0) for part in (X1, Y1, X2, Y2)), "exact copies"),
    ],
)
def test_doubts_are_put_in_words(data, message):
    assert any(message in warning for warning in c2st.conditional_test(*data).warnings)


def test_one_wild_row_does_not_make_y_a_copy():
    x1, y1 = X1.copy(), Y1.copy()
    x1[0], y1[0] = 999_999, 999_999
    assert not c2st.conditional_test(x1, y1, X2, Y2).warnings


def test_rows_that_pandas_would_pair_otherwise_are_refused():
    x1, y1 = pd.DataFrame(X1), pd.Series(Y1).sort_values()
    with pytest.raises(c2st.InputError, match=r"y1.loc\[x1.index\]"):
        c2st.conditional_test(x1, y1, X2, Y2)
    for paired in (y1.loc[x1.index], pd.Series(Y1, index=x1.index + 7)):
        assert not c2st.conditional_test(x1, paired, X2, Y2).warnings


def test_identifiers_and_lone_levels_are_reported():
    def run(one, two):
        frames = (
            pd.DataFrame({"a": x[:, 0], "shop": np.char.add("s", ids.astype(str))})
            for x, ids in ((X1, one), (X2, two))
        )
        return c2st.conditional_test(next(frames), Y1, next(frames), Y2)

    assert "'shop' hardly ever repeats" in run(np.arange(300), np.arange(300, 600)).warnings[0]
    lone = run(np.arange(300) % 20, np.r_[np.arange(200) % 20, np.arange(100, 200)])
    assert lone.diagnostics["rows_used"] == 500 and "too rare" in lone.warnings[0]


def test_weights_without_overlap_come_with_a_warning():
    with pytest.warns(UserWarning, match="do not overlap"):
        c2st.importance_weights(X1 + 20, X2)


def test_discrete_data_may_repeat_rows():
    assert c2st.conditional_test(X1.round(), Y1.round(), X2.round(), Y2.round()).warnings == []


@pytest.mark.parametrize(
    "make",
    [WeightedMean, WeightedRank, partial(CP, joint=LLR()), partial(MMD, gamma=0, debias=False)],
)
def test_methods_that_trust_their_weights_say_when_those_fail(make):
    def doubts(ratio, seed, widening=1):
        x1, y1, x2, y2 = linear(seed, rows=400)
        result = c2st.conditional_test(x1 * [1, widening], y1, x2, y2, method=make(ratio=ratio))
        return [warning for warning in result.warnings if "After weighting" in warning]

    # A linear model cannot undo a change in spread.
    assert "column 'x[1]'" in doubts(LLR(), 0, widening=1.6)[0]
    assert sum(bool(doubts(true_ratio, seed)) for seed in range(40)) <= 1
