"""Saved detectors and ratios give the answers that the release which wrote them gave."""

import json
from pathlib import Path

import pytest

import torch_c2st as c2st
from tests.stored import rows
from torch_c2st.monitor import ShiftDetector

ANSWERS = json.loads(Path(__file__).with_name("answers.json").read_text("utf-8"))


@pytest.mark.parametrize("name", ANSWERS)
def test_it_opens_whole_and_can_be_saved_again(name, tmp_path):
    kind, _, data = name.split("_")
    load, draw = ShiftDetector.load if kind == "detector" else c2st.load_ratio, getattr(rows, data)
    first = load(Path(__file__).with_name(f"{name}.npz"))
    first.save(tmp_path / "again.npz")
    for opened in (first, load(tmp_path / "again.npz")):
        if kind == "ratio":
            found = opened(draw(3, 4)[0]).tolist()
        else:
            state = opened.update(*draw(3, 80, 0.6))
            found = [
                state["rows"],
                state["pvalue"],
                float(opened._evidence["concept"].totals[:4].norm()),
            ]
        assert found == pytest.approx(ANSWERS[name], rel=2e-3)
