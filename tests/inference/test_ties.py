"""Rows that share a value in a fine-grained column."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torch_c2st as c2st
from tests.support import assert_level, linear
from torch_c2st.inference import adjustment, local
from torch_c2st.runtime import Rng


def households(seed, change=0.0, rows=600):
    """An income names a household, whose habit drives both Y and the coin. Only X moves."""
    rng = np.random.default_rng(seed)
    income, habit = rng.normal(size=(2, 120))
    home = rng.integers(120, size=rows)
    x = pd.DataFrame({"income": income[home], "age": rng.normal(size=rows)})
    y = x.age.to_numpy() + 0.7 * habit[home] + rng.normal(size=rows)
    second = rng.random(rows) < expit(0.7 * habit[home])
    return x[~second], y[~second], x[second], y[second] + change


def test_agreement_follows_its_formula():
    rank = torch.cat([torch.arange(240) // 3, torch.arange(100, 140)]).float()
    residuals = Rng(0).normal(280, 1) + 0.5 * Rng(1).normal(140, 1)[rank.long()]
    same = (rank[:, None] == rank).fill_diagonal_(False)
    terms = same / same.sum(1, keepdim=True).clamp(min=1) * (residuals @ residuals.T)
    even = 2 * 240 / 2 * residuals.square().mean() ** 2
    sigmas = terms.sum() / max(2 * terms.square().sum(), even).sqrt()
    share = terms.sum() / residuals[:240].square().sum()
    found = local._agreement(rank.long(), residuals, residuals[:, 0] ** 2, torch.tensor(1.0))
    assert found.tolist() == pytest.approx((float(sigmas), float(share)), rel=1e-4)


def test_the_projection_follows_its_formula(monkeypatch):
    monkeypatch.setattr(local, "affordable_undersmoothing", lambda *_: 2.0)
    rank = torch.cat([torch.arange(300) // 3, torch.arange(100, 140)]).float()
    columns = type("Columns", (), {"names": ["income"], "rank": rank[:, None]})
    residuals = Rng(0).normal(340, 1) + 0.8 * Rng(1).normal(140, 1)[rank.long()]
    values, weight = Rng(2).normal(340, 3), Rng(3).uniform(340) + 0.1
    found = local.find_ties(columns, residuals, torch.arange(340) % 2 == 0, weight)
    noise = torch.diag(weight.mean() / weight)
    kernel = found.share / (1 - found.share) * (rank[:, None] == rank)
    once = noise @ (noise + 2 * kernel).inverse()
    left = found.remove(values)
    torch.testing.assert_close(left, once @ once @ values, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_level_when_a_tie_drives_the_group_and_y():
    assert_level([c2st.conditional_test(*households(s), seed=s).pvalue for s in range(120)])


def test_the_other_projections_alone_fail_there(monkeypatch):
    monkeypatch.setattr(adjustment, "find_ties", lambda *_: None)
    assert sum(c2st.conditional_test(*households(seed)).reject for seed in range(10)) >= 5


def test_it_keeps_power_and_names_its_column_on_any_device():
    result = c2st.conditional_test(*households(0, 0.6))
    assert result.reject and result.diagnostics["tied_column"] == "income"
    with torch.device("meta"):
        assert c2st.conditional_test(*households(0, 0.6)) == result


def test_rounding_and_a_real_change_are_not_taken_for_ties():
    def run(seed):
        x1, y1, x2, y2 = linear(seed, change=1)
        return c2st.conditional_test(x1.round(2), y1, x2.round(2), y2)

    assert sum("tied_column" in run(seed).diagnostics for seed in range(10)) <= 1
