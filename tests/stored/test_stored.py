"""What a release stored opens whole, and gives the answers that it gave then."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_c2st as c2st
from tests.stored import freeze, rows
from torch_c2st import formats
from torch_c2st.modules import TwoSampleData

FOLDER, TESTS = Path(__file__).parent, Path(__file__).parents[1]
ANSWERS = json.loads((FOLDER / "answers.json").read_text("utf-8"))
FROZEN = sorted(path.stem for path in FOLDER.glob("*_*_*.json"))
# The samples that the tests of each area open. Nothing reads the JSON of `c2st weights` back.
SAMPLES = {
    "result": "render/format_{}.json",
    "diagnosis": "render/[df]*_{}.json",
    "changes": "render/changes_{}.json",
    "estimate": "render/estimate_{}.json",
    "shares": "render/shares_{}.json",
    "remedy": "render/remedy_{}.json",
    "saved detector": "*/detector_{}*.npz",
    "saved ratio": "*/ratio_{}*.npz",
    "saved remedy": "*/remedy_{}*.npz",
    "module checkpoint": "modules/*_{}.ckpt",
    "state of TwoSampleData": "stored/two_sample_data_{}.pt",
    "state of ShiftCallback": "monitor/format_{}.pt",
    "look of HuggingFaceCallback": "monitor/look_{}.json",
}


def test_every_version_of_every_format_has_a_sample():
    lacking = [
        (kind, version)
        for kind in formats.VERSIONS.keys() - {"weights"}
        for version in range(1, formats.VERSIONS[kind] + 1)
        if not any(TESTS.glob(SAMPLES[kind].format(version)))
    ]
    assert not lacking


def opened_and_saved_again(name, folder):
    kind = name.partition("_")[0]
    first = freeze.load(kind, FOLDER / f"{name}.npz")
    first.save(folder / "again.npz")
    return first, freeze.load(kind, folder / "again.npz")


@pytest.mark.parametrize("name", ANSWERS)
def test_it_opens_whole_and_can_be_saved_again(name, tmp_path):
    kind, _, data = name.split("_")
    draw = getattr(rows, data)
    for opened in opened_and_saved_again(name, tmp_path):
        if kind == "ratio":
            found = opened(draw(3, 4)[0]).tolist()
        else:
            state = opened.update(*draw(3, 80, 0.6))
            totals = opened._run.evidence["concept"].totals
            found = [state["rows"], state["pvalue"], float(totals[:4].norm())]
        assert found == pytest.approx(ANSWERS[name], rel=2e-3)


@pytest.mark.filterwarnings("ignore:Some rows have a level")
@pytest.mark.parametrize("name", FROZEN)
def test_awkward_rows_are_read_as_they_were(name, tmp_path, monkeypatch):
    """Detectors of format 1 are held to their own totals, and to today's p-value of those."""
    # An alarm on classes would be diagnosed, which is slow and no part of what was stored.
    monkeypatch.setattr(freeze.ShiftDetector, "_cause", lambda *_: "none")
    kind, version, data = name.split("_")
    expected = json.loads((FOLDER / f"{name}.json").read_text("utf-8"))
    close = [pytest.approx(v, rel=2e-3, abs=1e-5) if isinstance(v, float) else v for v in expected]
    for opened in opened_and_saved_again(name, tmp_path):
        found = freeze.answers(kind, data, opened, waiting=version != "1")
        assert found == close


@pytest.mark.parametrize("data", ["mixed", "images"])
def test_the_rows_of_a_stored_detector_can_be_diagnosed(data):
    report = freeze.load("detector", FOLDER / f"detector_3_{data}.npz").diagnose()
    assert report.concept.diagnostics["rows"] == [150, 60]


def test_two_sample_data_goes_on_shuffling():
    data = TwoSampleData(torch.arange(40.0)[:, None], torch.arange(50.0)[:, None], batch_size=8)
    data.setup("fit")
    data.load_state_dict(torch.load(FOLDER / "two_sample_data_1.pt", weights_only=True))
    first = next(iter(data.train_dataloader()))["x"]
    assert first.flatten().tolist() == [7, 14, 34, 28, 37, 42, 46, 44]


@pytest.mark.parametrize("kind", formats.VERSIONS)
def test_a_later_or_a_lost_version_is_refused(kind):
    with pytest.raises(c2st.InputError, match="Upgrade torch-c2st"):
        formats.upgraded(kind, {"format_version": formats.VERSIONS[kind] + 1})
    with pytest.raises(c2st.InputError, match="damaged"):
        formats.upgraded(kind, {})


@pytest.mark.parametrize("name", ["detector_1_table", "ratio_3_table", "remedy_1"])
def test_a_damaged_file_is_refused(name, tmp_path):
    kind, whole = name.partition("_")[0], FOLDER / f"{name}.npz"
    (tmp_path / "cut.npz").write_bytes(whole.read_bytes()[:-500])
    with np.load(whole) as arrays:
        np.savez(tmp_path / "thin.npz", header=arrays["header"])
    for damaged in ("cut.npz", "thin.npz"):
        with pytest.raises(c2st.InputError, match=f"not a whole saved {kind}"):
            freeze.load(kind, tmp_path / damaged)


@pytest.mark.slow
def test_a_killed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    program = (
        "import os, sys; from torch_c2st import formats; "
        "os.fsync = lambda _: os._exit(9); formats.write_whole(sys.argv[1], 'new')"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "kept"]).returncode == 9
    assert (tmp_path / "kept").read_text() == "old"
    assert all(each.is_file() for each in tmp_path.iterdir())


def test_a_write_removes_abandoned_drafts_and_no_others(tmp_path):
    for name in (".c2st-dead.draft", ".c2st-busy.draft", "notes.draft"):
        (tmp_path / name).touch()
    for name in (".c2st-dead.draft", "notes.draft"):
        os.utime(tmp_path / name, (0, 0))
    formats.write_whole(tmp_path / "new", "text")
    assert {each.name for each in tmp_path.iterdir()} == {".c2st-busy.draft", "notes.draft", "new"}
