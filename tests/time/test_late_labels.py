"""The detector in production: labels that come late, and the way from an alarm to the rows."""

from pathlib import Path

import numpy as np
import pytest

import torch_c2st as c2st
from tests.diagnosis.test_causes import NAMES, SKEWED, animals
from torch_c2st.monitor import ShiftDetector


def test_late_labels_lead_to_the_date_the_cause_and_the_rows(tmp_path):
    (x, y), rng = animals(1, rows=1400), np.random.default_rng(0)
    given = np.where(
        (rng.random(1400) < 0.25) & (np.arange(1400) >= 600), rng.choice(NAMES, 1400), y
    )
    detector, ids = ShiftDetector().fit(*animals(0, rows=1500)), np.arange(1400) + 5000
    assert detector.update(x, ids=ids)["pending"] == 1400
    detector.save(tmp_path / "waiting.npz")
    detector = ShiftDetector.load(tmp_path / "waiting.npz")
    for some in np.array_split(np.argsort(np.arange(1400) + rng.normal(0, 100, 1400)), 7):
        state = detector.label(ids[some], given[some])
    assert (state["alarm"], state["cause"], state["pending"]) == (True, "concept", 0)
    assert abs(state["since"] - 600) < 100
    detector.save(tmp_path / "alarmed.npz")
    report = ShiftDetector.load(tmp_path / "alarmed.npz").diagnose()
    assert report.noise and (given != y)[report.suspects[:20]].sum() >= 18
    assert report == detector.diagnose()


def test_a_new_mix_is_called_label_shift():
    detector = ShiftDetector().fit(*animals(0, rows=1500))
    x, y = animals(1, SKEWED, 3000)
    assert detector.update(x, y)["cause"] in ("label", "covariate")
    assert detector.diagnose().cause == "label"


def test_what_waits_is_bounded_and_ids_are_checked():
    (x, y), detector = animals(1, rows=80), ShiftDetector(max_pending=50).fit(*animals(0))
    with pytest.raises(c2st.InputError, match="A diagnosis needs"):
        detector.diagnose()
    state = detector.update(x, ids=range(80))
    assert state["pending"] == 50 and "30 rows waited too long" in state["warnings"][0]
    with pytest.raises(c2st.InputError, match="already wait"):
        detector.update(x[:1], ids=[79])
    state = detector.label(range(40), y[:40])
    assert (state["rows"], state["pending"]) == (10, 40)
    assert "30 of these ids wait for no label" in state["warnings"][0]


def test_a_stored_detector_still_waits_for_its_labels():
    detector = ShiftDetector.load(Path(__file__).with_name("detector_2_waiting.npz"))
    state = detector.label(range(60), animals(2, rows=60)[1])
    assert (state["rows"], state["pending"], state["alarm"]) == (100, 0, False)
    assert detector.diagnose().concept.diagnostics["rows"] == [120, 100]


def test_a_plain_series_is_scanned():
    loss = np.random.default_rng(0).normal(size=600)
    assert not c2st.find_changes(None, loss).reject
    found = c2st.find_changes(None, loss + (np.arange(600) >= 400))
    assert [abs(change["at"] - 400) < 15 for change in found.changes] == [True]
    assert "given X" not in str(found) and found.plot().axes
