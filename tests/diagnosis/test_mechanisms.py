"""Selection, changed labels and drifted inputs are told apart, and a change is placed."""

import json

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from experiments.designs import natural
from tests.support import assert_level, linear
from torch_c2st.data.sample import prepare
from torch_c2st.diagnosis.label_shift import followed_pvalue
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.probe import Probe
from torch_c2st.monitor import ShiftDetector

AS_CLASSES = {"types": {"y": "category"}}


def blobs(rng, rows=800, shares=None, apart=2.5):
    y = rng.choice(4, rows, p=shares)
    return rng.normal(apart * np.eye(4)[y]), y


def text(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("name", ["classes", "second-choice", "bad-reference", "grain", "collapse"])
def test_the_mechanism_of_a_natural_shift(name):
    draw = natural.shifted(name, np.random.default_rng(0), 1200, True)
    report = c2st.diagnose_shift(*draw.groups)
    assert report.mechanism == draw.truth["mechanism"]
    assert c2st.ShiftReport.from_json(report.to_json()) == report
    if report.mechanism == "labels":
        table = report.suspect_table(draw.truth["group"])
        assert draw.truth["wrong"][table.row[:30]].mean() > 0.5
        assert table.score.is_monotonic_decreasing and (table.label != table.expected)[:10].all()
        assert bool(report.suspects) == (draw.truth["group"] == 2)
    else:
        assert not (report.transitions or report.noise) and report.suspect_table().empty


def test_a_drift_that_overlaps_is_no_relabelling():
    rng = np.random.default_rng(0)
    y1, y2 = rng.integers(4, size=(2, 900))
    x1, x2 = rng.normal(3 * y1), rng.normal(3 * y2 + 2)
    report = c2st.diagnose_shift(x1, y1, x2, y2, **AS_CLASSES)
    assert (report.mechanism, report.action, report.transitions) == ("inputs", "retrain", [])
    assert [each["size"] for each in report.drift["classes"]] == pytest.approx([2] * 4, abs=0.4)
    assert report.drift["after"] > 0.4 > report.drift["before"] and "drifted" in report.to_html()
    detector = ShiftDetector(**AS_CLASSES).fit(x1, y1)
    detector.update(x2, y2)
    assert detector.diagnose().mechanism == "inputs"


def test_a_change_in_a_number_is_not_blamed_on_how_x_is_measured():
    x1, y1, x2, y2 = linear(rows=500)
    # A sensor that reads too high fits these rows, and so does a fall in Y at each X.
    assert c2st.diagnose_shift(x1, y1, x2 + 1.5, y2 + 0.5).mechanism == "unknown"
    assert c2st.diagnose_shift(x1, y1, x2 + [0.5, 0], y2 + 1.5).mechanism == "labels"


def test_shares_that_x_cannot_vouch_for_have_two_stories():
    rng = np.random.default_rng(0)
    old, new = blobs(rng, apart=0), blobs(rng, shares=[0.1, 0.4, 0.25, 0.25], apart=0)
    report = c2st.diagnose_shift(*old, *new, **AS_CLASSES)
    assert (report.mechanism, report.action) == ("unknown", "undecided")
    assert "or some labels have changed" in text(report) and "Class 0 went from" in text(report)


@pytest.mark.slow
def test_x_is_not_said_to_follow_labels_that_moved_alone():
    pvalues = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        (x1, y1), (x2, y2) = blobs(rng, 150), blobs(rng, 150)
        y2 = np.where((y2 == 0) & (rng.random(150) < 0.5 * (seed % 2)), 1, y2)
        sample, stream = prepare([(x1, y1), (x2, y2)], seed=seed, **AS_CLASSES)
        model = ClassModel.of(sample, Columns.of(sample.x, stream), stream)
        pvalues.append(followed_pvalue(model))
    assert_level(pvalues)


def test_two_vendors_are_compared_with_their_transitions():
    rng = np.random.default_rng(0)
    (x1, y1), (x2, y2) = blobs(rng), blobs(rng)
    wrong = (y2 == 0) & (rng.random(800) < 0.4)
    options = {"purpose": "compare", "names": ("A", "B"), **AS_CLASSES}
    report = c2st.diagnose_shift(x1, y1, x2, np.where(wrong, 3, y2), **options)
    assert "of 0 are labelled 3 in B" in text(report) and wrong[report.suspects[:20]].mean() > 0.8
    assert "expected" not in json.dumps(report.to_dict()["rankings"])
    mixed = c2st.diagnose_shift(x1, y1, *blobs(rng, shares=[0.7, 0.1, 0.1, 0.1]), **options)
    assert mixed.cause != "label"


def test_a_transition_that_does_not_fit_is_not_named():
    x1, x2 = np.random.default_rng(0).uniform(0, 3, (2, 1500))
    report = c2st.diagnose_shift(x1, x1 // 1, x2, (x2 - 0.5).clip(0) // 1, **AS_CLASSES)
    assert (report.mechanism, report.transitions) == ("labels", [])


@pytest.mark.parametrize(
    ("place", "label"),
    [("camera", "camera = a"), ("word", "texts with the word 'sale'"), ("cell", "a cluster")],
)
def test_wrong_labels_are_placed(place, label):
    draw = natural.local(place, np.random.default_rng(0), 1200, True)
    report = c2st.diagnose_shift(*draw.groups)
    first = report.regions[0]
    assert (
        first["label"].startswith(label) and draw.truth["inside"][first["positions"]].mean() > 0.6
    )
    assert ("Typical rows" in report.to_html()) >= (place == "cell")
    shifted = report.renumbered(range(5, 1205))
    assert shifted.regions[0]["positions"] == [row + 5 for row in first["positions"]]


@pytest.mark.slow
def test_noise_at_one_rate_is_in_no_region():
    named = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        (x1, y1), (x2, y2) = blobs(rng, 500), blobs(rng, 500)
        y2 = np.where(rng.random(500) < 0.3, rng.integers(4, size=500), y2)
        named += bool(c2st.diagnose_shift(x1, y1, x2, y2, **AS_CLASSES).regions)
    assert named <= 3


def test_paired_answers_are_placed_by_the_prompts_words():
    rng = np.random.default_rng(0)
    prompts = natural.local("word", rng, 400, True).x2
    old, new = rng.normal(size=(2, 400))
    new = new - 1.5 * np.array(["sale" in each for each in prompts])
    report = c2st.diagnose_shift(prompts, old, prompts, new, pairs=True)
    assert "'sale'" in report.regions[0]["label"] and report.regions[0]["gap"]["high"] < -1
    assert report.action == "undecided" and "component" not in str(report)


def test_a_reversal_is_named():
    cells = pd.DataFrame({"stone": ["small", "small", "large", "large"], "cured": [1, 0, 1, 0]})
    # Kidney stones under open surgery and a keyhole method (Charig and others, 1986).
    counts = [810, 60, 1920, 710], [2340, 360, 550, 250]
    x, y = cells[["stone"]], cells.cured
    report = c2st.diagnose_shift(x, y, x, y, counts=counts, purpose="compare")
    assert "That raw gap reverses at equal X, since the groups differ in stone" in text(report)


def test_a_model_that_knows_nothing_errs_alike_in_both_groups():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 300, 3)), rng.integers(2, size=(2, 300))
    report = c2st.diagnose_shift(x[0], y[0], x[1] + 0.5, y[1])
    assert [report.scorecard[0][k] for k in ("before", "after")] == pytest.approx(
        [0.5, 0.5], abs=0.08
    )


def test_a_diagnosis_fits_the_pooled_classes_once(monkeypatch):
    fit, pooled = Probe.fit, []

    def counted(columns, scores, hot, among=None, *rest, **options):
        pooled.append(among is None or bool(among.all()))
        return fit(columns, scores, hot, among, *rest, **options)

    monkeypatch.setattr(Probe, "fit", counted)
    rng = np.random.default_rng(0)
    report = c2st.diagnose_shift(
        *blobs(rng), *blobs(rng, shares=[0.1, 0.2, 0.3, 0.4]), **AS_CLASSES
    )
    assert report.cause == "label" and pooled.count(True) == 1
