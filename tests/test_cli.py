import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from experiments.designs.serial import autoregression
from tests.support import ROOT, linear
from torch_c2st.cli import main
from torch_c2st.formats import write_whole

PENGUINS = ROOT / "experiments/data/penguins.csv"


@pytest.fixture
def c2st_(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder with old.csv and new.csv, whose price has changed."""
    monkeypatch.chdir(tmp_path)
    x1, y1, x2, y2 = linear(change=1)
    for name, x, y, start in (("old", x1, y1, 0), ("new", x2, y2, 500)):
        extras = {
            "order_id": [f"{name}-{k}" for k in range(200)],
            "day": start + np.arange(200) // 9,
        }
        pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "price": y, **extras}).to_csv(f"{name}.csv")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_json_is_alone_on_stdout_and_matches_the_library(c2st_):
    status, out, _ = c2st_("test old.csv new.csv --y Price --seed 3 --json")
    result = c2st.Result.from_json(out)
    assert (status, json.loads(out)["pvalue"]) == (
        0,
        c2st.conditional_test(*linear(change=1), seed=3).pvalue,
    )
    assert (result.settings["seed"], result.settings["x"]) == (3, ["a", "b"])
    assert sorted(result.settings["left_out"].values()) == [
        "gives the group away",
        "is an unnamed index",
        "looks like an identifier",
    ]


def test_exit_status_and_written_files(c2st_, tmp_path):
    status, out, _ = c2st_(
        "diagnose old.csv new.csv --y price --loss b --fail-on-reject --report r.html "
        "--output r.json"
    )
    assert status == 1 and "retrain" in out and "Gap in b" in out
    assert c2st.ShiftReport.from_json((tmp_path / "r.json").read_text()).action == "retrain"
    assert (tmp_path / "r.html").read_text("utf-8").startswith("<!doctype html>")


def test_a_range_of_dates_is_named_by_the_calendar(c2st_):
    rng = np.random.default_rng(0)
    for name, change in (("old", 0), ("new", 3)):
        day = np.datetime64("2024-01-01") + rng.integers(0, 60, 400)
        price = rng.normal(size=400) + change * (day >= np.datetime64("2024-02-10"))
        pd.DataFrame({"sold": day, "price": price}).to_csv(f"{name}.csv")
    _, out, _ = c2st_("diagnose old.csv new.csv --y price --json")
    assert re.fullmatch(r"sold > 2024-02-\d\d", json.loads(out)["regions"][0]["label"])


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space")

    path = tmp_path / "r.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError):
        write_whole(path, "new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("test old.csv new.csv --y prise", "Did you mean 'price'"),
        ("test old.csv neu.csv --y price", "Did you mean 'new.csv'"),
        ("test old.csv --y price", "--group"),
        ("test old.csv new.csv", "--y"),
        ("test old.csv new.csv --y price --x price", "one role"),
        ("test old.csv new.csv --y price --method gmc", "'gcm'"),
        ("test old.csv new.csv --y price --output old.csv", "overwrite"),
        ("test old.csv new.csv --y price --report no/r.html", "cannot write"),
        ("test old.csv --group a --y price", "has 1 row, and a test needs 20"),
        (f"test {PENGUINS} --group island --y body_mass_g", "'sex' has 11.*--missing keep"),
        (f"diagnose {PENGUINS} --group year --y body_mass_g --missing drop", "two groups"),
    ],
)
def test_mistakes_exit_with_2(c2st_, line, message):
    status, out, err = c2st_(line)
    assert (status, out) == (2, "") and re.search(message, err)


@pytest.mark.parametrize(("missing", "rows"), [("drop", 333), ("keep", 342)])
def test_three_groups_with_real_gaps(c2st_, missing, rows):
    result = json.loads(
        c2st_(f"test {PENGUINS} --group year --y body_mass_g --missing {missing} --json")[1]
    )
    assert (result["question"], result["details"]["names"]) == (
        "k-sample",
        ["2007", "2008", "2009"],
    )
    assert sum(result["diagnostics"]["rows"]) == rows


def test_an_extra_column_is_left_out_but_a_renamed_one_is_refused(c2st_):
    new = pd.read_csv("new.csv")
    new.assign(note=1).to_csv("extra.csv", index=False)
    new.rename(columns={"a": "alpha"}).to_csv("renamed.csv", index=False)
    status, _, err = c2st_("test old.csv extra.csv --y price")
    assert status == 0 and "'note' is not in old.csv" in err
    status, _, err = c2st_("test old.csv renamed.csv --y price")
    assert status == 2 and "'a', 'alpha'" in err


def test_y_can_come_from_files_of_its_own(c2st_):
    for name, part in zip(("x1", "y1", "x2", "y2"), linear(change=1)):
        np.save(name, part)
    assert c2st_("test x1.npy x2.npy --y-file y1.npy --y-file y2.npy --fail-on-reject")[0] == 1


@pytest.mark.parametrize("flags", [["--help"], ["--version"], ["diagnose", "--help"]])
def test_help_does_not_import_torch(flags):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torch_c2st", *flags],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "c2st" in done.stdout
    assert "argparse" in imported and not imported & {"torch", "pandas", "numpy"}


def test_a_tolerance_decides_the_exit_status(c2st_):
    line = "diagnose old.csv new.csv --y price --fail-on-reject --tolerance "
    assert [c2st_(line + tolerance)[0] for tolerance in ("0.2", "3")] == [1, 0]
    status, out, _ = c2st_("diagnose old.csv new.csv --y price --prediction a --loss squared")
    assert status == 0 and "Gap in squared error, new.csv minus old.csv" in out


def test_weights_are_written_and_their_ratio_is_kept(c2st_):
    status, out, err = c2st_("weights old.csv new.csv --y price --clip 2 --save ratio.npz")
    written = pd.read_csv(io.StringIO(out))
    assert status == 0 and "make new.csv resemble old.csv" in err
    assert written.row.tolist() == list(range(200)) and written.weight.max() <= 2.0001
    again = c2st.load_ratio("ratio.npz")(pd.read_csv("new.csv")[["b", "a"]])
    assert again.numpy() == pytest.approx(written.weight, rel=1e-4)
    assert json.loads(c2st_("weights old.csv new.csv --y price --json")[1])["format_version"] == 1


@pytest.fixture
def stream(c2st_):
    rng = np.random.default_rng(0)
    date, a = pd.date_range("2024-01-01", periods=600), rng.normal(size=600)
    frame = pd.DataFrame({"date": date, "a": a, "price": a + autoregression(rng, 0.6, 600)})
    frame.price += 3 * (date >= "2025-02-01")
    frame["half"] = np.arange(600) // 300
    return frame.sample(frac=1, random_state=0)


def test_scan_dates_a_change(c2st_, stream, tmp_path):
    stream.to_csv("all.csv", index=False)
    status, out, _ = c2st_(
        "scan all.csv --time date --y price --x a --fail-on-reject --report r.html --output r.json"
    )
    (change,) = c2st.Changes.from_json((tmp_path / "r.json").read_text()).changes
    assert status == 1 and f"changed at {change['at'].date()}" in out
    assert abs(change["at"] - pd.Timestamp("2025-02-01")).days < 7


def test_a_date_that_was_left_out_may_be_the_time(c2st_, stream):
    stream.to_csv("all.csv", index=False)
    assert "disagree" in c2st_("test all.csv --group half --y price --time date --no-time")[2]
    timed = json.loads(c2st_("test all.csv --group half --y price --time date --json")[1])
    assert timed["diagnostics"]["periods"] >= 10 and timed["settings"]["x"] == ["a"]
    stream.date = stream.date.astype(str) + np.where(stream.half, "T00:00Z", "T00:00")
    stream.to_csv("all.csv", index=False)
    assert "without a time zone" in c2st_("scan all.csv --time date --y price")[2]


@pytest.mark.parametrize(
    ("edit", "note"),
    [
        (
            lambda lines: [*lines, f"Total,,,{sum(float(n.split(',')[3]) for n in lines[1:]):.4f}"],
            "sums up the others",
        ),
        (lambda lines: [lines[0], ",kg,cm,EUR", *lines[1:]], "holds units"),
        (lambda lines: ["```csv", *lines, "```"], "Markdown fence"),
    ],
)
def test_rows_that_are_not_data_are_skipped_with_a_note(c2st_, tmp_path, edit, note):
    frames = [pd.read_csv(f"{name}.csv").assign(site=name) for name in ("old", "new")]
    clean = pd.concat(frames)[["site", "a", "b", "price"]].to_csv(index=False).splitlines()
    answers = []
    for lines in (clean, edit(clean)):
        (tmp_path / "all.csv").write_text("\n".join(lines))
        answers.append(c2st_("test all.csv --group site --y price --json"))
    assert answers[0][1] == answers[1][1] and note in answers[1][2]


def test_pairs_purpose_and_direction(c2st_):
    x, y, _, noise = linear()
    answers = {"v1": y, "v2": y + 0.1 * noise + 0.1, "other": noise}
    frames = [pd.DataFrame({"model": k, "id": range(200), "y": v}) for k, v in answers.items()]
    pd.concat(frames).assign(a=np.tile(x[:, 0], 3)).to_csv("all.csv", index=False)
    status, out, _ = c2st_("test all.csv --group model --only v2,v1 --pair id --y y")
    assert status == 0 and "v1 differs from v2" in out and "y is lower" in out
    pd.concat(frames).assign(model="").to_csv("blank.csv", index=False)
    status, _, error = c2st_("test blank.csv --group model --pair id --y y")
    assert status == 2 and "missing values" in error
    assert "retrain" not in c2st_("diagnose old.csv new.csv --y price --purpose compare")[1]
    line = "diagnose old.csv new.csv --y price --tolerance 0.3 --fail-on-reject --direction "
    assert [c2st_(line + way)[0] for way in ("up", "down")] == [1, 0]


def test_shares_of_a_file_with_no_labels(c2st_):
    birds = pd.read_csv(PENGUINS).dropna().filter(regex="species|_mm")
    birds[::2].to_csv("known.csv", index=False)
    birds[1::2].query("species != 'Adelie'").drop(columns="species").to_csv("new.csv", index=False)
    status, out, _ = c2st_("shares known.csv new.csv --y species --json")
    assert status == 0 and c2st.ShareEstimate.from_json(out).shares["Adelie"] < 0.08


def test_the_loss_to_expect_takes_predictions(c2st_):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200)), rng.integers(2, size=200)
    p = 1 / (1 + np.exp(-4 * y + 2 - x))
    old = pd.DataFrame({"x": x[0], "y": y, "p": p[0], "wrong": 1 * ((p[0] > 0.5) != y)})
    old.to_csv("known.csv", index=False)
    pd.DataFrame({"x": x[1] + 9, "p": p[1]}).to_csv("new.csv", index=False)
    line = "shares known.csv new.csv --x x --y y --prediction p"
    guess = c2st.LossEstimate.from_json(c2st_(line + " --loss wrong --json")[1])
    assert guess.diagnostics["from_outputs"] == 1 and "Pass --loss" in c2st_(line)[2]


@pytest.mark.parametrize(("first", "said"), [(",euros", "holds units"), ("a,about 12", "row 2")])
def test_a_bad_number_in_the_first_row_is_not_taken_for_units(tmp_path, capsys, first, said):
    rows = [f"{'ab'[k % 2]},{k * 37 % 101}.5,{k % 3}" for k in range(80)]
    extra = ",days" if said == "holds units" else ",soon"
    (tmp_path / "rows.csv").write_text("\n".join(["site,y,x", first + extra, *rows]))
    status = main(["test", str(tmp_path / "rows.csv"), "--group", "site", "--y", "y"])
    assert status == (0 if said == "holds units" else 2) and said in capsys.readouterr().err
