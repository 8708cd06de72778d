"""The detector in production: labels that come late, and the way from an alarm to the rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from tests.diagnosis.test_causes import NAMES, SKEWED, animals
from tests.stored.rows import images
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


def numbered(seed, count=400):
    rng = np.random.default_rng(seed)
    y = rng.integers(4, size=count)
    return rng.normal(2 * np.eye(4)[y]), y


def amounts(seed, count=400):
    """Whole numbers from 0 that rise with X, and so are no classes."""
    x, noise = np.random.default_rng(seed).normal(size=(2, count))
    return x[:, None], np.digitize(x + noise / 2, [-1, 0, 1])


def flags(seed, count=400):
    x, y = amounts(seed, count)
    return x, (y > 1).astype(int)


@pytest.mark.parametrize("draw", [numbered, amounts, flags])
def test_a_marker_is_no_class_at_fit_at_update_or_late(draw, tmp_path):
    (x1, y1), (x2, y2), hidden = draw(0), draw(1), np.arange(400) % 5 == 0
    with pytest.warns(UserWarning, match="80 rows have the label '-100'"):
        ShiftDetector().fit(x1, np.where(hidden, -100, y1)).save(tmp_path / "fitted")
    detector, marked = ShiftDetector.load(tmp_path / "fitted"), np.where(hidden, -100, y2)
    assert detector.test(x2, marked).statistic == detector.test(x2[~hidden], y2[~hidden]).statistic
    state = detector.update(x2, marked)
    assert (state["rows"], state["alarm"]) == (320, False) and "80 of 400" in state["warnings"][-1]
    detector.reset()
    detector.update(x2, ids=range(400))
    state = detector.label(range(400), marked)
    assert (state["rows"], state["pending"], state["alarm"]) == (320, 80, False)
    assert detector.label(np.flatnonzero(hidden), y2[hidden])["pending"] == 0
    with pytest.raises(c2st.InputError, match="No row of this batch"):
        detector.test(x2[hidden], marked[hidden])


def test_a_detector_of_an_old_format_knows_a_marker_too():
    detector = ShiftDetector.load(Path(__file__).parents[1] / "stored/detector_3_images.npz")
    x, y = images(3, 80)
    assert detector.update(x, np.where(np.arange(80) < 30, -100, y))["rows"] == 60 + 50


def test_labels_in_another_order_than_their_rows_are_refused():
    x, y = numbered(0)
    x, y = pd.DataFrame(x, columns=list("abcd")), pd.Series(y)
    detector, shuffled = ShiftDetector().fit(x, y), y.sample(frac=1, random_state=0)
    detector.update(x, ids=x.index)
    for mistake in (
        lambda: ShiftDetector().fit(x, shuffled),
        lambda: detector.update(x, shuffled),
        lambda: detector.update(x, ids=shuffled.index),
        lambda: detector.label(x.index, shuffled),
        lambda: detector.label(x.index.to_series(), shuffled),
    ):
        with pytest.raises(c2st.InputError, match=r"\.loc\["):
            mistake()
    state = detector.label(shuffled.index, shuffled)
    assert (state["rows"], state["pending"], state["alarm"]) == (400, 0, False)


def test_waiting_rows_outlive_the_callers_buffer():
    (x, y), detector = numbered(1), ShiftDetector().fit(*numbered(0))
    detector.update(x, ids=range(400))
    x[:] = x[::-1].copy()
    assert not detector.label(range(400), y)["alarm"]


def test_classes_go_by_their_names_in_datasets():
    datasets = pytest.importorskip("datasets")

    def dataset(seed, order):
        (x, y), names = numbered(seed), np.array(["ant", "bee", "cat", "dog"])
        rows = datasets.Dataset.from_dict({"x": x, "label": np.argsort(order)[y]})
        return rows.cast_column("label", datasets.ClassLabel(names=names[order].tolist()))

    detector = ShiftDetector().fit(dataset(0, [0, 1, 2, 3]))
    same, renumbered = dataset(1, [0, 1, 2, 3]), dataset(1, [3, 0, 2, 1])
    assert detector.test(renumbered) == detector.test(same) and not detector.test(same).reject
    detector.update(numbered(1)[0], ids=range(400))
    assert not detector.label(range(400), renumbered["label"])["alarm"]


def test_a_third_number_beside_two_is_a_new_class():
    detector, (x, y) = ShiftDetector().fit(*flags(0)), flags(1)
    assert not detector.test(x, y.astype(bool)).reject and detector.test(x, 2 * y).reject
