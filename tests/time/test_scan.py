"""`find_changes`."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from experiments.designs.serial import Drifting
from tests.support import assert_level
from torch_c2st.changepoints import cusum


def stream(seed, rows=1200, rho=0.0):
    draw = Drifting(rho, 0)(np.random.default_rng(seed), rows, False)
    return np.r_[draw.x1, draw.x2], np.r_[draw.y1, draw.y2]


def test_contrasts_and_the_long_run_variance_follow_their_formulas():
    sizes, totals = (
        torch.full((20,), 50.0).double(),
        torch.randn(20, generator=torch.Generator().manual_seed(0)).double(),
    )
    contrast = cusum._contrasts(torch.tensor([[2, 5, 9]]), sizes) @ totals
    assert float(contrast) == pytest.approx(
        float(totals[5:9].sum() / 200 - totals[2:5].sum() / 150)
    )
    allan = float(totals.diff().square().mean() / 2)
    assert cusum._noise(totals, 2 * torch.eye(20).double(), sizes).ratio == pytest.approx(
        allan / 2 / 0.983
    )


@pytest.mark.slow
def test_level_while_x_drifts_and_noise_persists():
    assert_level(
        [c2st.find_changes(*stream(seed, 400, 0.4 * (seed % 2))).pvalue for seed in range(120)]
    )


def test_several_changes_get_dates_and_sizes_in_any_order_of_rows():
    (x, y), order = stream(0, 1800), np.random.default_rng(0).permutation(1800)
    time = pd.date_range("2024-01-01", periods=1800, freq="h", tz="Europe/Paris")
    y = 100 * (y + np.repeat([0, 1.5, 0.2], 600))
    found = c2st.find_changes(x[order], y[order], time[order])
    assert found.pvalue < 1e-4 and not found.warnings
    for change, row, size in zip(found.changes, (600, 1200), (150, -130), strict=True):
        assert change["low"] <= time[row] <= change["high"] < change["low"] + pd.Timedelta(days=3)
        assert change["size_low"] < size < change["size_high"]
    assert c2st.Changes.from_json(found.to_json()) == found and "changed 2 times" in str(found)
    assert len(found.plot().axes) == 2 and found.timeline["x"][0]["column"] == "x[0]"


@pytest.mark.parametrize("kind", ["spread", "slope", "classes"])
def test_other_kinds_of_change(kind):
    rng, late = np.random.default_rng(0), np.arange(1200) >= 700
    x, noise = rng.normal(size=(2, 1200))
    y = {
        "spread": x + noise * (1 + late),
        "slope": x * (1 + late) + noise,
        "classes": x + noise > 1.5 * late,
    }[kind]
    (change,) = c2st.find_changes(x, y).changes
    assert change["kind"] == kind and abs(change["at"] - 700) < 60


def test_doubts_and_refusals():
    x, y = stream(0)
    for inputs, steps_taken in map(stream, range(4)):
        assert "too few effective" in c2st.find_changes(inputs, steps_taken.cumsum()).warnings[0]
    assert "gives the time away" in c2st.find_changes(np.arange(1200), y).inconclusive
    assert c2st.find_changes(x, 0 * y).inconclusive
    for options, message in (
        ((x[:30], y[:30]), "needs 60 rows"),
        ((x, y[1:]), "x has 1200 rows but y has"),
        ((x, y, y[1:]), "x's 1200 rows"),
    ):
        with pytest.raises(c2st.InputError, match=message):
            c2st.find_changes(*options)


@pytest.mark.parametrize(("start", "dates"), [(500, [500, 535]), (1165, [1165])])
def test_a_short_large_change_is_found_and_dated(start, dates):
    x, y = stream(1)
    y[start : start + 35] += 6
    changes = c2st.find_changes(x, y).changes
    assert [change["at"] for change in changes] == pytest.approx(dates, abs=4)
    assert changes[0]["kind"] == "mean"
