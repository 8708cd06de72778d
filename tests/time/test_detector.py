"""`ShiftDetector`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from experiments.designs.serial import autoregression
from tests.support import assert_level
from torch_c2st.monitor import ShiftDetector
from torch_c2st.monitor.detector import evidence


def rows(seed, count, shift=0.0, change=0.0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"a": rng.normal(shift, size=count), "kind": rng.choice(["p", "q"], count)})
    return x, (np.sin(2 * x.a) + (x.kind == "p") + rng.normal(change, size=count)).to_numpy(
        copy=True
    )


@pytest.fixture
def detector():
    return ShiftDetector().fit(*rows(0, 600))


def test_scores_and_evidence_follow_their_formulas():
    terms, error = torch.randn(2, 20, 1, generator=torch.Generator().manual_seed(0)) + 2
    layout, total = evidence.Layout(["mean"], [1.0], [0]), evidence.Evidence()
    total.add(evidence.Scores(terms, 0 * terms, torch.ones(20, 1), error / 30), layout)
    noise = float(terms.square().mean())
    null = noise * (20 + 1.5 * float(error.sum() / 30) ** 2)
    laws = [
        torch.distributions.Normal(0, (null + noise * (20 * size) ** 2) ** 0.5)
        for size in (0, 0.25, 1)
    ]
    nothing, *changes = (law.log_prob(terms.sum()).exp() for law in laws)
    assert 1 / total.pvalue == pytest.approx(0.3 * float(sum(changes) / 2 / nothing), rel=1e-4)
    assert 0.9 < sum(map(evidence._prior, range(2**15))) < 1


@pytest.mark.slow
def test_level_of_a_test_and_of_a_run_that_outgrows_its_reference():
    tests, runs = [], []
    for seed in range(120):
        detector = ShiftDetector(seed=seed).fit(*rows([seed, 0], 150))
        tests.append(detector.test(*rows([seed, 1], 300, 0.7)).pvalue)
        runs.append(
            [detector.update(*rows([seed, k], 400, k / 5)) for k in (2, 3, 4)][-1]["pvalue"]
        )
    assert_level(tests)
    assert_level(runs, bounds=True)


def test_single_rows_add_up_and_test_changes_nothing(detector):
    x, y = rows(1, 120, 0.5, 0.9)
    assert detector.test(x, y).reject and detector.test(x, y) == detector.test(x[["kind", "a"]], y)
    answers = [detector.update(x[k : k + 1], y[k : k + 1]) for k in range(120)]
    assert not answers[0]["alarm"] and answers[-1]["alarm"] and answers[-1]["rows"] == 120
    assert answers[-1]["strongest"] == "mean"


def test_unlabelled_batches_give_the_covariate_answer(detector):
    assert not detector.update(rows(1, 200)[0])["alarm"]
    x, y = rows(2, 300, 1.0)
    assert detector.test(x).details["columns"][0]["column"] == "a"
    unlabelled, labelled = detector.update(x), detector.update(x, y)
    assert (unlabelled["question"], unlabelled["alarm"]) == ("covariate", True)
    assert (labelled["alarm"], labelled["covariate_alarm"]) == (False, True)


def test_classes_and_rows_outside_the_reference():
    (x, y), (new, truth) = rows(0, 800), rows(1, 400)
    detector = ShiftDetector().fit(x, np.where(y > 0.5, "up", "down"))
    assert not detector.test(new, np.where(truth > 0.5, "up", "down")).reject
    assert detector.test(new, np.where(truth > -0.5, "up", "down")).reject
    for far in (new.assign(a=new.a + 50), new.assign(kind="r")):
        assert "outside the reference" in detector.test(far, ["up"] * 400).inconclusive


def test_persistent_noise_is_measured():
    x, y = rows(0, 1500)
    detector = ShiftDetector().fit(x, y + 2 * autoregression(np.random.default_rng(0), 0.8, 1500))
    assert detector.test(x, y).diagnostics["persistence"] > 4


def test_memory_stays_small_and_a_loaded_detector_goes_on_exactly(detector, tmp_path, monkeypatch):
    path = tmp_path / "detector"
    detector.update(*rows(1, 20_011))
    detector.save(path)
    assert len(detector._run.evidence["concept"].windows) < 40
    loaded, batch = ShiftDetector.load(path), rows(2, 300, change=0.5)
    assert loaded.update(*batch) == detector.update(*batch) and loaded.test(
        *batch
    ) == detector.test(*batch)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        detector.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    path.write_bytes(before[:-99])
    with pytest.raises(c2st.InputError, match="not a whole saved detector"):
        ShiftDetector.load(path)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens_whole(version):
    detector = ShiftDetector.load(Path(__file__).with_name(f"detector_{version}.npz"))
    assert detector.update(*rows(3, 10))["rows"] == 50
    assert detector.update(*rows(4, 200, change=2))["alarm"]


def test_a_bad_batch_is_refused_and_costs_nothing(detector):
    x, y = rows(1, 30)
    for batch, message in (
        ((x[["a"]], y), "lacks 'kind'"),
        ((x, y[1:]), "y has 29"),
        ((x, y * np.nan), "missing"),
    ):
        with pytest.raises(c2st.InputError, match=message):
            detector.update(*batch)
    assert detector.update(x, y)["rows"] == 30
    with pytest.raises(c2st.InputError, match="Call fit"):
        ShiftDetector().test(x)


def test_a_word_that_gives_the_class_away_raises_no_alarm():
    def notes(rng):
        names = np.array(["ash", "elm", "fir"])[y := rng.integers(3, size=300)]
        words = [" ".join([*map(str, rng.integers(36, size=8)), name]) for name in names]
        return pd.DataFrame(rng.normal(2.5 * np.eye(3)[y])).assign(note=words), names

    alarms = 0
    for rng in map(np.random.default_rng, range(6)):
        with pytest.warns(UserWarning, match="word counts"):
            alarms += ShiftDetector().fit(*notes(rng)).update(*notes(rng))["alarm"]
    assert alarms <= 1


def test_the_order_within_a_batch_is_no_evidence():
    x = np.random.default_rng(0).normal(size=(1600, 2))
    detector, batch = ShiftDetector().fit(x[:1000], x[:1000, 0] > x[:1000, 1] ** 2), x[1000:]
    y = batch[:, 0] > batch[:, 1] ** 2
    for order in (batch[:, 0].argsort(), y.argsort(kind="stable")):
        detector.reset()
        assert detector.update(batch[order], y[order])["cause"] == "none"
    assert detector.update(batch[order] + 0.5)["alarm"]


def test_a_word_that_gives_the_class_raises_no_false_alarm():
    words, alarms = [f"word{k}" for k in range(40)], 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = rng.choice(["spam", "ham"], 500)
        texts = [" ".join([label, *rng.choice(words, 6)]) for label in y]
        with pytest.warns(UserWarning, match="word counts"):
            detector = ShiftDetector().fit(texts[:300], y[:300])
        alarms += detector.test(texts[300:], y[300:]).reject
    assert alarms <= 1
    assert detector.test(texts[300:], np.r_[y[300:480], y[:20]]).reject


@pytest.mark.parametrize(("count", "can_alarm"), [(300, False), (8000, True)])
def test_a_reference_too_short_for_any_alarm_says_so(count, can_alarm):
    rng = np.random.default_rng(0)
    x = rng.normal(size=count + 4000)
    y = x + autoregression(rng, 0.97, len(x))
    detector = ShiftDetector().fit(x[:count], y[:count], time=True)
    state = detector.update(x[count:], y[count:] + 30)
    assert state["alarm"] == can_alarm
    assert any("never raise an alarm" in each for each in state["warnings"]) != can_alarm
