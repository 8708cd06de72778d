"""No answer claims what the warning beneath it takes back."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.cli.commands import _has_changed
from torch_c2st.learners import LLR
from torch_c2st.methods import DoublyRobust, WeightedMean

X1, Y1, X2, Y2 = linear(rows=200)
NOISE = np.random.default_rng(0).normal(size=(41, 200))


def undecided(answer):
    opens = str(answer).startswith("No evidence either way")
    return opens and answer.pvalue == 1 and not answer.reject and not _has_changed(answer)


def test_a_test_that_could_not_have_found_a_change_is_inconclusive():
    y = np.arange(20.0)
    assert undecided(c2st.conditional_test(None, y, None, y + 9, pairs=True, alpha=1e-7))
    report = c2st.diagnose_shift(None, y, None, y + 9, pairs=True, alpha=1e-7)
    assert report.action == "undecided" and "detected" not in str(report).splitlines()[0]
    assert undecided(c2st.conditional_test(np.c_[X1, Y1], Y1, np.c_[X2, Y2], Y2))
    clock = np.arange(200.0)
    assert undecided(c2st.conditional_test(np.c_[X1, clock], Y1, np.c_[X2, clock + 197], Y2))


def test_too_few_draws_matter_only_if_the_statistic_passes_them_all():
    assert undecided(c2st.marginal_test(X1, X1[::-1] + 2, permutations=99, alpha=0.001))
    quiet = c2st.marginal_test(NOISE[0], NOISE[1], permutations=99, alpha=0.001)
    assert not quiet.warnings and not quiet.inconclusive


def test_groups_that_agree_do_not_speak_for_one_that_cannot_be_compared():
    x = NOISE[:4] + np.array([0, 0, 0, 50])[:, None]
    result = c2st.k_sample_test(list(zip(x, x + NOISE[4:8], strict=True)))
    assert "3 groups that could be compared" in str(result).splitlines()[0]
    assert ["set_aside" in each for each in result.details["groups"]] == [False] * 3 + [True]


def test_a_chain_gives_one_draw_and_a_shared_parameter_no_verdict():
    x = NOISE[0]
    chain = lfilter([0.1], [1, -0.995], np.random.default_rng(1).normal(size=(900, 200)), 0)[-30:]
    right, wrong = (c2st.model_test(x, x + NOISE[1] + bias, x + chain) for bias in (0, 1))
    assert right.diagnostics["draws"] == 1 and not right.inconclusive and not right.reject
    assert wrong.reject
    posterior = np.linspace(0.5, 1.5, 40)[:, None] * x + NOISE[1:]
    assert undecided(c2st.model_test(x, 1.6 * x + NOISE[0][::-1], posterior))


def test_a_false_known_ratio_is_estimated():
    x1, x2 = NOISE[:2].T, NOISE[2:4].T + 1
    y1, y2 = np.exp(x1).prod(1) + NOISE[4], np.exp(x2).prod(1) + NOISE[5]
    result = c2st.conditional_test(x1, y1, x2, y2, method=DoublyRobust(ratio=1))
    assert not result.reject and "So it was estimated" in result.warnings[0]


@pytest.mark.parametrize("change", [0, 2])
def test_the_default_test_judges_a_rejection_by_a_biased_method(change):
    # Equal means leave a linear ratio nothing to learn, though the spreads differ.
    x1, x2 = NOISE[:2].flatten(), 2 * NOISE[2:4].flatten()
    y1, y2 = x1**2 + NOISE[4:6].flatten(), x2**2 + NOISE[6:8].flatten() + change
    result = c2st.conditional_test(x1, y1, x2, y2, method=WeightedMean(ratio=LLR()))
    assert result.reject and result.fragile == (not change) != _has_changed(result)
    assert ("holds without that bias" in result.warnings[-1]) == bool(change)


def test_a_scan_tells_a_staircase_from_wandering_noise():
    rng = np.random.default_rng(0)
    wandering = lfilter([1], [1, -0.99], rng.normal(size=1500))[500:]
    found = c2st.find_changes(None, wandering)
    assert undecided(found) and not found.changes
    stairs = np.repeat([0.0, 3, -1, 2, 5], 200) + rng.normal(size=1000)
    stairs[7] = np.nan
    found = c2st.find_changes(None, pd.Series(stairs), missing="drop")
    assert found.reject and str(found).startswith("Y changed")


def test_a_forecast_allows_rows_of_a_new_kind_any_loss():
    x2 = np.r_[NOISE[1, :100], NOISE[1, 100:] + 20]
    guess = c2st.estimate_loss(NOISE[0], NOISE[2] > 1.3, x2)
    assert guess.low >= 0 and 0.5 < guess.high <= 1
    assert str(c2st.LossEstimate.from_json(guess.to_json())).startswith("These rows cannot tell")


def test_shares_that_fit_no_mix_are_unbounded():
    y = np.arange(200) % 2
    x1, x2 = np.c_[NOISE[0] + 3 * y, NOISE[1]], np.c_[NOISE[2] + 3 * y, NOISE[3] + 2]
    guess = c2st.estimate_shares(x1, y, x2)
    assert (guess.low[1], guess.high[1]) == (0, 1) and "cannot tell" in str(guess)
