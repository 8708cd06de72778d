"""Labels and ids are read as their writers meant them."""

import json

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.cli import main
from torch_c2st.monitor import ShiftDetector


def classes(seed=0, rows=300, shares=None):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, rows, p=shares)
    return rng.normal(2 * np.eye(3)[y]), y


@pytest.mark.parametrize("marker", ["-1", "-100", "unlabeled", "", "nan"])
def test_a_marker_of_no_label_is_no_new_class(marker):
    (x1, y1), (x2, y2) = classes(1), classes(2)
    y1, y2 = y1.astype(str).astype(object), y2.astype(str).astype(object)
    y2[::4] = marker
    result = c2st.conditional_test(x1, y1, x2, y2, types={"y": "category"})
    assert result.diagnostics["rows"] == [300, 225] and "no label" in result.warnings[0]


@pytest.mark.parametrize("names", [[-1, 1, 1], [-1, 0, 1], ["None", "mild", "severe"]])
def test_real_classes_are_not_taken_for_markers(names):
    (x1, y1), (x2, y2), names = classes(1), classes(2), np.array(names)
    result = c2st.conditional_test(x1, names[y1], x2, names[y2], types={"y": "category"})
    assert result.diagnostics["rows"] == [300, 300] and not result.warnings


def test_one_class_has_one_name():
    (x1, y1), (x2, y2), names = classes(1), classes(2), np.array(["cat", "dog", "hen"])
    plain = c2st.conditional_test(x1, y1, x2, y2, types={"y": "category"})
    floats = y2.astype(float).astype(str)
    spelt = c2st.conditional_test(x1, y1.astype(str), x2, floats, types={"y": "category"})
    assert spelt.pvalue == plain.pvalue
    cased = c2st.conditional_test(x1, names[y1], x2, np.char.upper(names)[y2])
    assert cased.pvalue == plain.pvalue and "read as one" in cased.warnings[0]


def test_a_later_batch_keeps_the_references_classes():
    (x1, y1), (x2, y2) = classes(1), classes(2, shares=[0.5, 0.5, 0])
    names = np.array(["01", "02", "other"])
    detector = ShiftDetector().fit(x1, names[y1])
    detector.update(x2, names[y2])
    assert detector.diagnose().cause != "new class"


def test_class_numbers_are_classes_in_a_label_shift():
    causes = [
        c2st.diagnose_shift(*classes(k, 600), *classes(k + 50, 600, [0.6, 0.3, 0.1])).cause
        for k in range(8)
    ]
    assert causes.count("label") >= 7


def test_late_labels_find_their_exact_ids():
    x1, y1, x2, y2 = linear()
    detector, ids = ShiftDetector().fit(x1, y1), 1.7e9 + np.arange(200) / 4
    detector.update(x2, ids=ids)
    assert detector.label(ids[:50], y2[:50])["pending"] == 150
    with pytest.raises(c2st.InputError, match="same index in different orders"):
        detector.label(pd.Series(ids[50:]), pd.Series(y2[50:])[::-1])


def test_dates_held_as_text_are_dates():
    x1, y1, x2, y2 = linear()
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.r_[x1[:, 0], x2[:, 0]].round(4), "D")
    frame = pd.DataFrame({"when": stamps})
    real, text = (
        c2st.conditional_test(f[:200], y1, f[200:], y2) for f in (frame, frame.astype(str))
    )
    assert text.pvalue == pytest.approx(real.pvalue) and text.warnings == real.warnings


def run(capsys, path, flags):
    status, (out, err) = main(["test", str(path), *flags.split(), "--json"]), capsys.readouterr()
    return json.loads(out) if status == 0 else err


def test_a_log_keeps_its_ids_and_its_mixed_answers(tmp_path, capsys):
    log = pd.DataFrame({"id": [f"{c}{k}" for c in "qQ" for k in range(30)] * 2})
    log["model"], log["score"] = np.repeat(["a", "b"], 60), np.arange(120) % 7
    log["target"] = [*map(str, range(58)), "15%", "x+1"] * 2
    log.to_json(path := tmp_path / "log.jsonl", orient="records", lines=True)
    assert run(capsys, path, "--group model --pair id --y score")["diagnostics"]["inputs"] == 60


@pytest.fixture
def sensors():
    x1, y1, x2, y2 = linear()
    site = np.repeat(["east", "west"], 200)
    return pd.DataFrame({"site": site, "heat": np.r_[x1, x2][:, 0], "gas": np.r_[y1, y2]})


def test_a_missing_value_code_matches_by_value(sensors, tmp_path, capsys):
    sensors.loc[::8, "gas"] = -999
    sensors.to_csv(
        path := tmp_path / "s.csv", sep=";", decimal=",", float_format="%.2f", index=False
    )
    found = run(capsys, path, "--group site --y gas --na=-999 --missing drop")
    assert sum(found["diagnostics"]["rows"]) == 350
    assert "--missing keep" not in run(capsys, path, "--group site --y gas --na=-999")


@pytest.mark.parametrize("units", [",degC,ppm", "name,degC,ppm", ",1,%"])
def test_a_row_of_units_is_skipped_beside_a_group(sensors, tmp_path, capsys, units):
    head, *rows = sensors.to_csv(index=False).splitlines()
    (path := tmp_path / "s.csv").write_text("\n".join([head, units, *rows]))
    assert main(["test", str(path), "--group", "site", "--y", "gas"]) == 0
    assert f"row 2 of {path} holds units" in capsys.readouterr().err
