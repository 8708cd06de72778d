import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torch_c2st as c2st
from tests.support import ROOT, linear
from torch_c2st.cli import commands, main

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
        commands.write_whole(path, "new")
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
        ("test old.csv --group a --y price", "--group needs"),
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
