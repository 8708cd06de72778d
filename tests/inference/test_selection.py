"""Rows that were selected by a better model than the test can fit, and real changes among them."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax

import torch_c2st as c2st
from tests.support import assert_level, linear
from torch_c2st.inference import responses, sensitivity
from torch_c2st.runtime import Rng

CLASSES = {"types": {"y": "category"}}


def embedded(seed, rows=600, harder=0.0, confused=0.0):
    """Eight classes. Group 2 leans to the doubtful rows, and some of its labels go to a rival."""
    rng = np.random.default_rng(seed)
    centres, y = 0.3 * rng.normal(size=(8, 60)), rng.integers(8, size=2 * rows)
    x = rng.normal(centres[y])
    truth = softmax(x @ centres.T - (centres**2).sum(1) / 2, 1)
    doubt = np.log(1 / truth.max(1) - 1 + 1e-9)
    second = rng.random(len(y)) < expit(harder * (doubt - doubt.mean()) / doubt.std())
    rival = (truth - np.eye(8)[y]).argmax(1)
    y = np.where(second & (rng.random(len(y)) < confused), rival, y)
    return x[~second], y[~second], x[second], y[second]


def split_by_y(seed, rows=600):
    """A rough Y with little noise, cut at its median."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    y = x[:, 0] + np.sin(2 * x[:, 0] * x[:, 1]) + np.abs(x[:, 1] * x[:, 2])
    y += 0.25 * rng.normal(size=rows)
    second = (y > np.median(y)) ^ (rng.random(rows) < 0.05)
    return x[~second], y[~second], x[second], y[second]


def test_the_score_of_near_classes_is_the_slope_of_their_likelihood(monkeypatch):
    monkeypatch.setattr(responses, "_UNLIKELY_MISTAKE", 0)
    q = Rng(0).normal(5, 4).double().softmax(1)
    labels = [0, 3, 1, 1, 2]
    found = responses._over_classes(torch.eye(4)[labels], q)[:, 2]
    for row, label, score in zip(q, labels, found):
        # A label that moves goes to each other class in proportion to that class's probability.
        moved = sum(row[a] * row[label] / (1 - row[a]) for a in range(4) if a != label)
        slope = (moved - row[label]) / row[label]
        assert float(score) == pytest.approx(float(slope))


def test_a_score_loses_its_bias_only_on_the_side_of_the_bias():
    scores, bias = torch.tensor([3.0, -3, 0.5, -2]), torch.tensor([1.0, 1, 1, -0.5])
    assert sensitivity._shrunk(scores, bias, torch.zeros(1)).tolist() == [2, -3, 0, -1.5]


def test_labels_that_go_to_a_rival_are_found_and_named():
    found = [c2st.conditional_test(*embedded(k, confused=0.12), **CLASSES) for k in range(6)]
    assert sum(each.reject for each in found) >= 5
    report = c2st.diagnose_shift(*embedded(0, confused=0.2), **CLASSES)
    assert "near class" in [each["kind"] for each in report.kinds]
    assert "goes to a like class" in str(report)


@pytest.mark.slow
def test_level_when_the_new_rows_are_only_harder():
    draws = (embedded(seed, harder=1.2) for seed in range(160))
    assert_level([c2st.conditional_test(*each, **CLASSES).pvalue for each in draws])


def test_the_local_projection_keeps_a_split_by_y_and_the_gap_agrees():
    for seed in range(3):
        report = c2st.diagnose_shift(*split_by_y(seed))
        assert report.concept.diagnostics["local"] and report.concept.reject
        assert report.gaps[0]["unexplained"]["low"] > 0


def test_a_gap_is_not_clear_of_zero_under_a_test_that_found_nothing():
    x1, y1, x2, y2 = linear(rows=400)
    reports = [c2st.diagnose_shift(x1, y1, x2, y2 + gap) for gap in np.linspace(0.05, 0.25, 9)]
    quiet = [each for each in reports if not each.concept.reject]
    assert 0 < len(quiet) < len(reports)
    for report in quiet:
        for gap in (report.gaps[0]["unexplained"], report.parts["relationship"]):
            assert gap["low"] <= 0 <= gap["high"]
    assert any(report.gaps[0]["unexplained"]["low"] == 0 for report in quiet)
