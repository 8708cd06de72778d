import numpy as np
import pytest

import torch_c2st as c2st
from experiments.designs.catalogue import designs
from tests.support import assert_level, linear


def draw(design, changed, seed=0, rows=600):
    return designs()[design](np.random.default_rng(seed), rows, changed)


def test_each_situation_gets_its_advice():
    x1, y1, x2, y2 = linear(rows=800)
    assert c2st.diagnose_shift(x1[:400], y1[:400], x1[400:], y1[400:]).action == "nothing"
    report = c2st.diagnose_shift(x1, y1, x2, y2)
    assert (report.action, [each["column"] for each in report.moved]) == ("reweight", ["x[0]"])
    assert "could be missed" in str(report) and "not proof" in " ".join(str(report).split())
    assert c2st.diagnose_shift(x1, y1, x2, y2 + 1).action == "retrain"
    assert c2st.diagnose_shift(x1, y1, x2 + 100, y2).action == "undecided"


def test_label_shift_of_two_classes():
    rng = np.random.default_rng(0)
    y1, y2 = rng.random(600) < 0.3, rng.random(600) < 0.7
    report = c2st.diagnose_shift(rng.normal(y1), y1, rng.normal(y2), y2)
    assert report.concept.reject and not report.label.reject
    assert report.cause == "label"


def test_intervals_cover_the_truth_in_the_units_of_y():
    misses = []
    for seed in range(30):
        x1, y1, x2, y2 = linear(seed, change=0.3)
        gap = c2st.diagnose_shift(x1, 100 * y1, x2, 100 * y2, seed=seed).gaps[0]
        assert gap["raw"]["estimate"] == pytest.approx(100 * (y2.mean() - y1.mean()), abs=0.01)
        assert gap["unexplained"]["high"] - gap["unexplained"]["low"] < 60
        for part, truth in (("explained", -50), ("unexplained", 30)):
            misses.append(not gap[part]["low"] <= truth <= gap[part]["high"])
    # Of 60 true 95% intervals, more than 8 miss once in 350 times.
    assert sum(misses) <= 8


def test_a_loss_is_split_in_place_of_y():
    x1, y1, x2, y2 = linear(rows=1000, change=1)
    gap = c2st.diagnose_shift(
        x1, y1, x2, y2, loss=((y1 - x1[:, 0]) ** 2, (y2 - x2[:, 0]) ** 2)
    ).gaps[0]
    assert gap["name"] == "loss" and gap["unexplained"]["estimate"] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("design", "kind"),
    [
        ("curved", "mean"),
        ("S2B", "spread"),
        ("shape", "shape"),
        ("vector", "correlation"),
        ("binary", "classes"),
    ],
)
def test_the_kind_of_change_is_named(design, kind):
    assert kind in [
        each["kind"] for each in c2st.diagnose_shift(*draw(design, True, rows=2000).groups).kinds
    ]


@pytest.mark.parametrize("design", ["planted-color", "planted-depth"])
def test_a_planted_subgroup_comes_first(design):
    planted = draw(design, True, rows=1000)
    assert (
        c2st.diagnose_shift(*planted.groups).regions[0]["label"].startswith(planted.truth["starts"])
    )


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_gaps_follow_any_unit_of_y(unit):
    x1, y1, x2, y2 = linear(change=1)
    plain, scaled = (
        c2st.diagnose_shift(x1, y1 * k, x2, y2 * k).gaps[0]["unexplained"] for k in (1, unit)
    )
    assert {key: value / unit for key, value in scaled.items()} == pytest.approx(plain, rel=1e-3)


@pytest.mark.slow
def test_three_groups_keep_the_level():
    def run(seed):
        x1, y1, x2, y2 = linear(seed, rows=80)
        return c2st.k_sample_test([(x1, y1), (x2[:40], y2[:40]), (x2[40:], y2[40:])], seed=seed)

    assert_level([run(seed).pvalue for seed in range(120)])


@pytest.mark.slow
def test_five_groups_single_out_the_odd_one():
    result = c2st.k_sample_test(
        dict(zip("abcde", draw("five-groups", True, rows=1500).truth["groups"]))
    )
    found = [pair["groups"] for pair in result.details["pairs"] if pair["reject"]]
    assert result.reject and len(found) >= 3 and all("c" in pair for pair in found)
