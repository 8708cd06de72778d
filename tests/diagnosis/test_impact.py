"""Tolerances, the gap's parts, losses, forecasts, transitions and suspects."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn import metrics

import torch_c2st as c2st
from experiments.designs.impact import LossGap, relabelled
from tests.support import linear
from torch_c2st.data.sample import prepare
from torch_c2st.diagnosis import materiality


def test_each_verdict_and_its_action():
    data = linear(rows=1500, change=0.3)
    found = [c2st.diagnose_shift(*data, tolerance=each) for each in (None, 0.1, 0.3, 0.6)]
    assert [(report.materiality, report.action) for report in found] == [
        (None, "retrain"),
        ("material", "retrain"),
        ("unsure", "undecided"),
        ("negligible", "reweight"),
    ]
    assert str(found[0]).startswith("Like for like, y rose by 0.")
    assert found[2].impact["rows_needed"][0] > 1500 and "would decide" in str(found[2])
    assert c2st.ShiftReport.from_json(found[3].to_json()) == found[3]


@pytest.mark.slow
def test_at_the_edge_either_claim_is_rare():
    verdicts = [
        c2st.diagnose_shift(*linear(seed, 100, 0.8, 1), tolerance=0.8).materiality
        for seed in range(60)
    ]
    # A true rate of 0.05 passes 8 once in 350 times, and one of 0.2 nine times in ten.
    assert max(verdicts.count("material"), verdicts.count("negligible")) <= 8


@pytest.mark.parametrize("kind", ["halves", "corner", "spread"])
def test_a_change_that_cancels_is_not_negligible(kind):
    x1, y1, x2, y2 = linear(rows=2500, columns=3)
    change = {
        "halves": np.sign(x2[:, 1]),
        "corner": np.sign(x2[:, 1] * x2[:, 2]),
        "spread": y2 - x2[:, 0],
    }[kind]
    report = c2st.diagnose_shift(x1, y1, x2, y2 + change, tolerance=0.2)
    assert (
        abs(report.gaps[0]["unexplained"]["estimate"]) < 0.12 and report.materiality == "material"
    )


def test_probed_tails_do_not_follow_their_own_noise(monkeypatch):
    sigmas = []

    def measure_a_tail(estimator, quantities, *_):
        gaps = estimator.varying_gap(quantities[0], strict=True)
        gap = estimator.conditional_gap(quantities[0], gaps >= gaps.quantile(0.75))
        sigmas.append(float(gap.estimate / gap.errors))
        return {}

    monkeypatch.setattr(materiality, "judge", measure_a_tail)
    for seed in range(3):
        draw = LossGap("synthetic", False)(np.random.default_rng(seed), 1000, False)
        c2st.diagnose_shift(*draw.groups, tolerance=1)
    # Only X moved. Tails that are picked on the measured rows stand about 3 sigmas out.
    assert np.mean(sigmas) < 1.8


def test_a_region_may_span_two_columns_and_its_rows_are_suspected():
    x1, y1, x2, y2 = linear(rows=1500, columns=4)
    inside = (x2[:, 1] > 0.5) & (x2[:, 3] < 0)
    report = c2st.diagnose_shift(x1, y1, x2, y2 + 2 * inside)
    assert sorted(report.regions[0]["columns"]) == ["x[1]", "x[3]"]
    assert (
        sorted(report.suspects) == list(range(1500)) and inside[report.suspects[:50]].mean() > 0.9
    )
    assert report.moved[0]["after"] - report.moved[0]["before"] == pytest.approx(
        x2[:, 0].mean() - x1[:, 0].mean()
    )


def test_the_three_parts_add_up_and_name_their_column():
    draw = LossGap("synthetic", True)(np.random.default_rng(0), 3000, True)
    report = c2st.diagnose_shift(*draw.groups)
    parts = {name: report.parts[name] for name in ("mix", "relationship", "new_rows")}
    assert sum(part["estimate"] for part in parts.values()) == pytest.approx(
        draw.y2.mean() - draw.y1.mean(), abs=1e-3
    )
    for name, part in parts.items():
        assert part["low"] > 0 and part["estimate"] == pytest.approx(
            draw.truth[name], abs=part["high"] - part["low"]
        )
    assert report.parts["columns"][0]["column"] == "a" and "collect data" in str(report)


def test_errors_as_booleans_count_true_as_a_loss():
    x1, y1, x2, y2 = linear(change=1)
    gap = c2st.diagnose_shift(x1, y1, x2, y2, loss=(y1 > -1, y2 > -1)).gaps[0]
    assert gap["raw"]["estimate"] == pytest.approx((y2 > -1).mean() - (y1 > -1).mean(), abs=1e-4)


def test_named_losses_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    chances, y, guess = (
        softmax(rng.normal(size=(50, 3)), 1),
        rng.integers(3, size=50),
        rng.normal(size=50),
    )
    words = np.array(["ant", "bee", "cat"])
    by_name = pd.DataFrame(chances, columns=words)[words[::-1]]
    wrong = metrics.zero_one_loss(y, chances.argmax(1))
    for name, truth, given, expected in (
        ("log", y, chances, metrics.log_loss(y, chances)),
        ("log", words[y], by_name, metrics.log_loss(y, chances)),
        ("log", y > 0, chances[:, 0], metrics.log_loss(y > 0, chances[:, 0])),
        ("error", words[y], chances, wrong),
        ("error", words[y], words[chances.argmax(1)], wrong),
        ("error", y, chances.argmax(1), wrong),
        ("squared", y, guess, metrics.mean_squared_error(y, guess)),
        ("absolute", y, guess, metrics.mean_absolute_error(y, guess)),
    ):
        groups = [(np.arange(len(truth)), truth)] * 2
        sample, _ = prepare(groups, seed=0, loss=name, predictions=(given, given))
        assert float(sample.loss.original.mean()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "squared"}, "Pass predictions="),
        ({"loss": "log", "predictions": linear()[1::2]}, "needs Y as one column of classes"),
        ({"tolerance": 0}, "tolerance must be a positive"),
        ({"names": "old"}, "two names"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.diagnose_shift(*linear(), **options)


def test_the_forecast_covers_the_truth_and_warns_of_new_rows():
    draws = [
        LossGap("synthetic", False)(np.random.default_rng(seed), 300, False) for seed in range(60)
    ]
    guesses = [c2st.estimate_loss(d.x1, d.y1, d.x2) for d in draws]
    truth = draws[0].truth["loss"]
    assert sum(not guess.low <= truth <= guess.high for guess in guesses) <= 9
    errors = np.abs([(guess.value - truth, guess.reference - truth) for guess in guesses]).mean(0)
    assert errors[0] < errors[1] and sum(bool(guess.warnings) for guess in guesses) <= 12
    new = LossGap("synthetic", True)(np.random.default_rng(0), 1000, False)
    guess = c2st.estimate_loss(new.x1, new.y1, new.x2)
    assert (
        guess.outside == pytest.approx((new.x2.c > 5).mean(), abs=0.03)
        and "outside" in guess.warnings[0]
    )
    with pytest.raises(c2st.InputError, match="loss1 has 999"):
        c2st.estimate_loss(new.x1, new.y1[1:], new.x2)


def test_the_forecast_reaches_a_move_that_its_model_foresees_in_part():
    draws = [
        LossGap("email", False)(np.random.default_rng(seed), 1000, False) for seed in range(25)
    ]
    guesses = [c2st.estimate_loss(d.x1, d.y1, d.x2) for d in draws]
    assert sum(guess.low <= draws[0].truth["loss"] <= guess.high for guess in guesses) >= 21


def test_relabelled_images_are_named_and_shown():
    draw = relabelled(np.random.default_rng(1), 1000, True)
    report = c2st.diagnose_shift(*draw.groups)
    (first,) = report.transitions
    assert (first["from"], first["to"]) == (7, 8) and first["low"] < 0.3 < first["high"]
    assert draw.truth["wrong"][report.suspects[:20]].mean() >= 0.6
    assert {"y = 7", "y = 8"} <= {gap["name"] for gap in report.gaps}
    page = report.to_html()
    # X stayed, so the page leaves out the pairs of old and new rows.
    shown = [each for each in report.examples if each.role not in ("old", "new")]
    assert not report.covariate.reject and page.count("image/png") == len(shown) >= 12
    assert "x[" not in page and "reweighting by Y" not in page
