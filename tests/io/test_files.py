"""What the commands read from files and write to them, where a mistake would be silent."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.support import linear
from torch_c2st import InputError
from torch_c2st.cli import main
from torch_c2st.cli.gathering import gather
from torch_c2st.cli.parser import build_parser
from torch_c2st.formats import write_whole

X, Y, _, _ = linear(rows=120)
ROWS = pd.DataFrame({"x": X[:, 0], "y": Y})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*words):
    return SimpleNamespace(**gather(build_parser().parse_args(list(words))).columns)


def times(cells, *flags):
    ROWS.assign(t=cells).to_csv("all.csv", index=False)
    return read("scan", "all.csv", "--y", "y", "--time", "t", *flags).time


@pytest.mark.parametrize(
    ("step", "spelling"),
    [
        ("MS", "%Y-%m"),
        ("MS", "%b %Y"),
        ("MS", "%m/%Y"),
        ("W-MON", "%G-W%V"),
        ("QS", None),
    ],
)
def test_periods_are_times(step, spelling):
    starts = pd.date_range("1990-01-01", periods=120, freq=step)
    cells = starts.strftime(spelling) if spelling else starts.to_period("Q").astype(str)
    assert (times(cells) == starts).all()


def test_a_spelling_with_two_readings_needs_its_order():
    days = pd.date_range("2021-01-01", periods=120, freq="3D")
    with pytest.raises(InputError, match="--date-order"):
        times(days.strftime("%y-%m-%d"))
    with pytest.raises(InputError, match="year last"):
        times(days.strftime("%d%m%Y"))
    assert (times(days.strftime("%y-%m-%d"), "--date-order", "ymd") == days).all()
    assert (times(days.strftime("%d/%m/%y")) == days).all()


def test_times_keep_their_zone_and_digits():
    stamps = pd.Timestamp("2024-01-01 09:00+02:00") + pd.to_timedelta(np.arange(120), "ns")
    assert [each.isoformat() for each in times(stamps)] == [each.isoformat() for each in stamps]


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "clock.csv"])
def test_durations_are_numbers(name):
    waits = pd.to_timedelta(np.arange(120) * 25, "min")
    clock = [f"{k * 25 // 60}:{k * 25 % 60:02}:00" for k in range(120)]
    rows = ROWS.assign(wait=clock if name == "clock.csv" else waits)
    rows.to_parquet(name) if name.endswith("parquet") else rows.to_csv(name, index=False)
    assert read("scan", name, "--y", "wait").y.wait.tolist() == waits.total_seconds().tolist()


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_long_codes_stay_apart(name):
    rows = ROWS.assign(shop=2**62 + np.arange(120) % 30, site=np.arange(120) % 2)
    rows.to_parquet(name) if name.endswith("parquet") else rows.to_csv(name, index=False)
    inputs = read("test", name, "--group", "site", "--y", "y", "--cluster", "shop")
    assert len(set(inputs.clusters)) == read("scan", name, "--y", "shop").y.shop.nunique() == 30


def test_workbooks_give_what_was_asked_for_or_an_error():
    ROWS.assign(twice=[f"=2*A{k + 2}" for k in range(120)]).to_excel(
        "a.xlsx", sheet_name="May", index=False
    )
    with pytest.raises(InputError, match="--sheet.*'June'.*'May'"):
        read("scan", "a.xlsx", "--y", "y", "--sheet", "June")
    with pytest.raises(InputError, match="'twice' holds formulas"):
        read("scan", "a.xlsx", "--y", "y")
    assert list(read("scan", "a.xlsx", "--y", "y", "--ignore", "twice").x) == ["x"]


def test_stata_and_files_without_a_header():
    ROWS.to_stata("a.dta", write_index=False)
    ROWS.to_csv("a.data", index=False, header=False)
    assert read("scan", "a.dta", "--y", "y").y.y.tolist() == Y.tolist()
    assert read("scan", "a.data", "--y", "1", "--no-header").y["1"].tolist() == Y.tolist()
    with pytest.raises(InputError, match="--no-header"):
        read("scan", "a.data", "--y", "1")


def test_rows_are_numbered_as_in_their_file():
    changed = ROWS.assign(y=Y + 2 + 30 * (np.arange(120) == 100), x=X[:, 0] + 0.01)
    changed.iloc[3] = np.nan
    ROWS.to_csv("a.csv", index=False)
    changed.to_csv("b.csv", index=False)
    main(["weights", "a.csv", "b.csv", "--y", "y", "--output", "weights.csv"])
    assert pd.read_csv("weights.csv").row.tolist() == [k for k in range(120) if k != 3]
    main(["diagnose", "a.csv", "b.csv", "--y", "y", "--output", "report.json"])
    assert set(json.loads(Path("report.json").read_text())["suspects"]) == set(range(120)) - {3}


def test_groups_in_one_file_keep_their_places_in_it(capsys):
    rows = pd.concat([ROWS, ROWS.assign(x=X[:, 0] + 0.01, y=Y + 2)]).sort_index(kind="stable")
    rows.assign(site=["a", "b"] * 120).to_csv("all.csv", index=False)
    main(["diagnose", "all.csv", "--group", "site", "--y", "y", "--json"])
    assert set(json.loads(capsys.readouterr().out)["suspects"]) == set(range(1, 240, 2))


def test_no_column_is_left_out_for_its_name_alone():
    draw = np.random.default_rng(0)
    columns = {"": draw.normal(size=120), "price index": draw.permutation(900)[:120]}
    columns["note"] = [f"my order {k} is late" for k in range(120)]
    ROWS.assign(**columns, user_id=draw.permutation(900)[:120]).to_csv("a.csv")
    kept = list(read("scan", "a.csv", "--y", "y").x)
    assert kept == ["(unnamed column 4)", "note", "price index", "x"]


@pytest.mark.parametrize("flags", [[], ["--x", "topic"], ["--ignore", "rule"]])
def test_rows_that_a_column_splits_alike_are_one_cluster(flags):
    design = {"model": "ab", "id": range(30), "rule": ["strict", "lax"]}
    log = pd.MultiIndex.from_product(list(map(list, design.values())), names=design).to_frame()
    log.assign(topic=log.id % 3, y=Y).to_csv("log.csv", index=False)
    found = read("test", "log.csv", "--group", "model", "--pair", "id", "--y", "y", *flags)
    assert hasattr(found, "clusters") == ("--ignore" not in flags)


def test_typed_files_keep_their_grades_and_their_codes():
    grades = pd.Categorical(["low", "mid", "high"] * 40, ["low", "mid", "high"], ordered=True)
    ROWS.assign(grade=grades, zip=["007", "7"] * 60).to_parquet("a.parquet")
    x = read("scan", "a.parquet", "--y", "y").x
    assert x.grade.dtype == grades.dtype and set(x.zip) == {"007", "7"}


def test_later_rows_are_read_as_the_first_were_and_keep_their_places():
    rows = ROWS.assign(floor=["1", "G", "G", "B"] * 30, guess=X[:, 0])
    rows.to_csv("old.csv", index=False)
    rows.assign(y=Y + 1).to_csv("new.csv", index=False)
    Path("later.csv").write_text("X,floor,guess,y\n0.5,1,0.5,?!\n  \n0.1,1,,\n0.2,1,0.2,\n")
    flags = "--y y --prediction guess --missing drop --output out.csv"
    assert main(f"adapt old.csv new.csv later.csv {flags}".split()) == 0
    assert pd.read_csv("out.csv").row.tolist() == [0, 2]


@pytest.mark.skipif(os.name == "nt", reason="Windows has neither modes nor named pipes")
def test_writing_keeps_a_mode_and_goes_into_a_pipe():
    Path("private").touch(0o600)
    write_whole("private", "new")
    assert Path("private").stat().st_mode & 0o777 == 0o600
    os.mkfifo("pipe")
    ROWS.to_csv("a.csv", index=False)
    with ThreadPoolExecutor() as pool:
        heard = pool.submit(Path("pipe").read_text)
        assert main(["scan", "a.csv", "--y", "y", "--output", "pipe"]) == 0
    assert json.loads(heard.result())["kind"] == "changes" and Path("pipe").is_fifo()
