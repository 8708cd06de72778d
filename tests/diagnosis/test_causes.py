"""The cause of a shift in classes, what happened to the labels, and shares before labels come."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torch_c2st as c2st
from experiments.designs.causes import moved as moved_by
from tests.support import assert_level, linear

NAMES = np.array(["ant", "bee", "cat", "dog"])
EVEN, SKEWED = [0.25] * 4, [0.55, 0.25, 0.1, 0.1]
FROZEN = Path(__file__).parent.parent / "render"


def animals(seed, shares=EVEN, rows=600):
    rng = np.random.default_rng(seed)
    classes = rng.choice(4, rows, p=shares)
    return rng.normal(size=(rows, 4)) + 3 * np.eye(4)[classes], NAMES[classes]


def opening(report):
    return " ".join(str(report).split("\n\n")[0].split())


def test_a_new_mix_is_label_shift_with_weights_and_no_suspects():
    (x1, y1), (x2, y2) = animals(0), animals(1, SKEWED)
    report = c2st.diagnose_shift(x1, y1, x2, y2)
    assert report.concept.reject and (report.cause, report.action) == ("label", "reweight")
    assert not (report.transitions or report.suspects or report.noise)
    assert {each["class"]: each["weight"] for each in report.classes} == pytest.approx(
        {name: (y2 == name).mean() / (y1 == name).mean() for name in NAMES}
    )
    assert "label shift" in opening(report) and "retrain" not in str(report)
    assert c2st.ShiftReport.from_json(report.to_json()).cause == "label"


@pytest.mark.slow
def test_the_test_of_x_within_classes_holds_its_level_under_a_new_mix():
    reports = [
        c2st.diagnose_shift(*animals(2 * k, rows=80), *animals(2 * k + 1, SKEWED, 80), seed=k)
        for k in range(120)
    ]
    assert_level([report.label.pvalue for report in reports])
    assert sum(report.action == "retrain" for report in reports) <= 12


def test_the_gaps_of_all_classes_add_up_to_nothing():
    (x1, y1), (x2, y2) = animals(0, rows=200), animals(1, rows=200)
    report = c2st.diagnose_shift(x1, y1, x2, np.where(y2 == "bee", NAMES[np.arange(200) % 2], y2))
    gaps = [gap["unexplained"]["estimate"] for gap in report.gaps]
    assert len(gaps) == 4 and sum(gaps) == pytest.approx(0, abs=1e-4) and max(gaps) > 0.05


def test_a_class_that_group_1_lacks_is_new():
    report = c2st.diagnose_shift(*animals(0, [0.4, 0.3, 0.3, 0]), *animals(1))
    assert (report.cause, report.action) == ("new class", "retrain")
    assert opening(report).startswith("Class dog is new")


@pytest.mark.parametrize("shares", [EVEN, SKEWED], ids=["same mix", "new mix"])
@pytest.mark.slow
def test_relabelling_and_noise_are_told_apart_and_measured(shares):
    covered = []
    for seed in range(5):
        first, (x, y), rng = animals(seed), animals(50 + seed, shares), np.random.default_rng(seed)
        moved = np.where((y == "bee") & (rng.random(600) < 0.4), "dog", y)
        report = c2st.diagnose_shift(*first, x, moved)
        top = report.transitions[0]
        assert (report.cause, top["from"], top["to"]) == ("concept", "bee", "dog")
        assert (moved != y)[report.suspects[:20]].mean() >= 0.8
        noisy = np.where(rng.random(600) < 0.25, rng.choice(NAMES, 600), y)
        report = c2st.diagnose_shift(*first, x, noisy)
        assert "label noise" in opening(report) and not report.concept.fragile
        noise = report.noise
        assert noise["high"] - noise["low"] < 0.2 and top["high"] - top["low"] < 0.3
        covered += [top["low"] <= 0.4 <= top["high"], noise["low"] <= 0.25 <= noise["high"]]
    assert sum(covered) >= 8


@pytest.mark.parametrize("ordered", [False, True])
def test_grades_get_a_gap_on_their_own_scale(ordered):
    x1, y1, x2, y2 = linear(rows=600, change=0.6)
    stars = [(y + 3).round().clip(1, 5).astype(int) for y in (y1, y2)]
    stars = [pd.Categorical(each, ordered=True) if ordered else each for each in stars]
    report = c2st.diagnose_shift(x1, stars[0], x2, stars[1])
    assert not (report.transitions or report.classes)
    assert 0.3 < report.gaps[0]["unexplained"]["estimate"] < 0.75


@pytest.mark.parametrize("values", [[0, 0.5, 1], [1, 1.5, 2, 2.5], [0, 0, 0, 3.7, 12.25]])
def test_a_few_fractional_values_are_numbers_and_not_classes(values):
    rng = np.random.default_rng(0)
    (x1, x2), (y1, y2) = rng.normal(size=(2, 400, 3)), rng.choice(values, (2, 400))
    report = c2st.diagnose_shift(x1, y1, x2, np.maximum(y2, rng.choice(values, 400)))
    assert report.action == "retrain"
    assert not report.transitions


def test_a_comparison_speaks_of_the_groups_and_not_of_models():
    report = c2st.diagnose_shift(*linear(change=1), purpose="compare", names=["north", "south"])
    assert all(word in opening(report) for word in ("equal X", "north", "south", "leave out"))
    for text in (str(report), report.to_html()):
        assert "retrain" not in text.lower() and "reweight" not in text.lower()


def test_responses_have_benjamini_hochberg_q_values():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 300, 1)), rng.normal(size=(2, 300, 60))
    x[1] += 0.5
    y = x + noise
    y[1, :, :3] += 0.6
    report = c2st.diagnose_shift(x[0], y[0], x[1], y[1])
    table = pd.DataFrame(report.responses)
    assert table.qvalue.tolist() == pytest.approx(stats.false_discovery_control(table.pvalue))
    assert table.index[table.qvalue < 0.01].tolist() == [0, 1, 2]
    assert table.gap[:3].tolist() == pytest.approx([0.6] * 3, abs=0.25)
    assert all(name in str(report) for name in table.name[:3])


@pytest.mark.parametrize(
    ("direction", "action"), [("up", "reweight"), ("down", "retrain"), ("both", "retrain")]
)
def test_a_fall_matters_only_in_its_own_direction(direction, action):
    data = linear(rows=600, change=-1)
    assert c2st.diagnose_shift(*data, tolerance=0.3, direction=direction).action == action


def test_a_direction_needs_a_tolerance():
    with pytest.raises(c2st.InputError, match="Pass tolerance="):
        c2st.diagnose_shift(*linear(), direction="up")


def test_shares_are_found_without_labels():
    covered, errors, warned = [], [], 0
    for seed in range(20):
        x2, y2 = animals(100 + seed, SKEWED)
        found = c2st.estimate_shares(*animals(seed), x2)
        true = {name: (y2 == name).mean() for name in NAMES}
        covered += [found.low[name] <= true[name] <= found.high[name] for name in NAMES]
        errors.append(sum(abs(found.shares[name] - true[name]) for name in NAMES))
        warned += bool(found.warnings)
    assert np.mean(covered) >= 0.9 and np.mean(errors) < 0.06 and warned <= 2
    assert c2st.ShareEstimate.from_json(found.to_json()) == found
    assert "fit no mix" in c2st.estimate_shares(*animals(0), x2 + 0.7).warnings[0]
    with pytest.raises(c2st.InputError, match="y1 has 200 different values"):
        c2st.estimate_shares(*linear()[:3])


def test_the_loss_follows_the_estimated_shares():
    (x1, y1), (x2, y2) = animals(0), animals(1, SKEWED)
    guess = c2st.estimate_loss(x1, 1.0 * (y1 == "ant"), x2, y1=y1)
    assert guess.low < (y2 == "ant").mean() < guess.high < guess.low + 0.15


def test_stored_forms_open():
    report = c2st.ShiftReport.from_json((FROZEN / "diagnosis_3.json").read_text())
    assert (report.cause, report.transitions[0]["to"]) == ("concept", "dog")
    shares = c2st.ShareEstimate.from_json((FROZEN / "shares_1.json").read_text())
    assert shares.low["ant"] < 0.55 < shares.high["ant"] and "ant" in shares.to_html()


def test_a_source_that_x_cannot_single_out_is_not_guessed():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        draw = moved_by("schooling", "coin", "relabelled", None, rng, 1000, True)
        report = c2st.diagnose_shift(*draw.groups)
        assert report.action == "retrain"
        assert {(t["from"], t["to"]) for t in report.transitions} <= {draw.truth["pair"]}


def test_noise_in_classes_that_x_barely_tells_apart_is_never_laid_on_the_clean_group():
    blamed = []
    for seed in range(100, 125):
        draw = moved_by(
            "schooling", "harder", "noise", None, np.random.default_rng(seed), 1000, True
        )
        report = c2st.diagnose_shift(*draw.groups, seed=seed)
        if report.noise:
            blamed.append(report.context["wrong_group"])
    assert len(blamed) >= 5 and set(blamed) == {2}
