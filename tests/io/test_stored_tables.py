"""Folders as Polars, DuckDB and deltalake write them, and one verdict however rows are held."""

import datetime
import json
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import dask
import dask.dataframe as dd
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_c2st as c2st
from torch_c2st.cli import main
from torch_c2st.io.files import Files
from torch_c2st.io.folders import Folder
from torch_c2st.io.reading import read_table
from torch_c2st.io.table import ReadOptions

SALES = pd.DataFrame(
    {
        "row": range(12),
        "year": [2024, 2025] * 6,
        "store": ["007", "7", "a b/c", None] * 3,
        "price": np.linspace(1, 2, 12),
    }
)


def read(folder):
    frame = read_table(folder).frame.sort_values("row")
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


def expected(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}


def by_polars(folder):
    pl.from_pandas(SALES).write_parquet(folder, partition_by=["year", "store"])


def by_duckdb(folder):
    with duckdb.connect() as database:
        database.register("sales", pa.table(SALES))
        database.sql(f"copy sales to '{folder}' (format parquet, partition_by (year, store))")


def by_deltalake(folder):
    deltalake.write_deltalake(folder, pa.table(SALES), partition_by=["year", "store"])


@pytest.mark.parametrize("write", [by_polars, by_duckdb, by_deltalake])
def test_a_partitioned_folder_is_the_table_that_was_written(tmp_path, write):
    write(tmp_path / "sales")
    files = Files([read_table(tmp_path / "sales")], ReadOptions())
    found = pd.DataFrame({name: files.column(name, "words") for name in ("row", "year", "store")})
    written = SALES.astype({"row": str, "year": str}).drop(columns="price")
    assert expected(found.sort_values("row")) == expected(written.sort_values("row"))


def test_a_delta_table_has_only_its_live_rows(tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, pa.table(SALES.assign(price=0.0)), partition_by=["year"])
    deltalake.write_deltalake(tmp_path, pa.table(SALES), mode="overwrite")
    deltalake.DeltaTable(tmp_path).delete("row >= 9")
    assert read(tmp_path) == expected(SALES[:9])
    with pytest.raises(c2st.InputError, match="files of the Delta table"):
        Folder(tmp_path / "year=2024")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(c2st.InputError, match=r"is a Delta table.*\[delta\]"):
        Folder(tmp_path)


def test_a_delta_commit_that_was_left_empty_is_refused(tmp_path):
    for rows in (SALES[:6], SALES[6:]):
        deltalake.write_deltalake(tmp_path, pa.table(rows), mode="append")
    max((tmp_path / "_delta_log").glob("*.json")).write_bytes(b"")
    with pytest.raises(c2st.InputError, match="0001.json is empty"):
        Folder(tmp_path)


@pytest.mark.parametrize(
    ("mark", "name"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_formats_with_dead_files_are_refused_by_name(tmp_path, mark, name):
    for path in (tmp_path / mark, tmp_path / "data/0.parquet"):
        path.parent.mkdir()
        SALES.to_parquet(path)
    for folder in (tmp_path, tmp_path / "data"):
        with pytest.raises(c2st.InputError, match=name):
            Folder(folder)


def test_links_are_followed_once(tmp_path):
    for name, rows in (("table/a", SALES[:6]), ("elsewhere", SALES[6:])):
        (tmp_path / name).mkdir(parents=True)
        rows.to_parquet(tmp_path / name / "0.parquet", index=False)
    for name, target in (("b", "elsewhere"), ("again", "elsewhere"), ("a/loop", "table")):
        (tmp_path / "table" / name).symlink_to(tmp_path / target)
    assert read(tmp_path / "table") == expected(SALES)


def test_sparks_end_of_time_keeps_its_year(tmp_path):
    ends = pa.array([datetime.datetime(9999, 12, 31)], pa.timestamp("us"))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table({"row": [0], "end": ends}), tmp_path / "0.parquet", **options)
    assert read(tmp_path)["end"][0].year == 9999


@pytest.mark.parametrize("flag", ["--output", "--report", "--save"])
@pytest.mark.parametrize("name", ["inside", "hard link"])
def test_no_flag_overwrites_an_input(tmp_path, capsys, flag, name):
    (folder := tmp_path / "sales").mkdir()
    SALES.to_parquet(target := folder / "0.parquet")
    before = target.read_bytes()
    if name == "hard link":
        (target := tmp_path / "other").hardlink_to(folder / "0.parquet")
    command = ["diagnose", "--y", "price"] if flag == "--report" else ["weights"]
    assert main([*command, str(folder), "--group", "year", flag, str(target)]) == 2
    assert "would overwrite" in capsys.readouterr().err and target.read_bytes() == before


COLUMNS = {
    "nullable": lambda codes: pd.array(np.where(codes == 0, None, codes), "Int64"),
    "coded": lambda codes: pd.Categorical(codes * 10),
    "words": lambda codes: np.array(["07", "7x", "é ü", "a=b", "None"])[codes],
    "flag": lambda codes: codes > 1,
    "day": lambda codes: pd.Timestamp("2024-02-28") + pd.to_timedelta(codes, "D"),
    "half": lambda codes: codes.astype("float32") / 3,
}


@settings(max_examples=12)
@given(
    kinds=st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=3, unique=True),
    classes=st.booleans(),
    partitions=st.integers(1, 7),
    seed=st.integers(0, 99),
)
def test_memory_a_folder_and_dask_give_one_verdict(kinds, classes, partitions, seed):
    rng, frames = np.random.default_rng(seed), []
    for shift in (0, 0.4):
        # The first column is in order, so that each partition lacks some of its levels.
        codes = rng.integers(5, size=(3, 200))
        codes[0].sort()
        frame = pd.DataFrame({kind: COLUMNS[kind](each) for kind, each in zip(kinds, codes)})
        frame["a"] = rng.normal(shift, size=200)
        y = frame.a + codes[0] / 2 + rng.normal(shift / 2, size=200)
        frames.append(frame.assign(y=np.where(y > 1, "high", "low") if classes else y))

    def run(*tables):
        arguments = [part for each in tables for part in (each.drop(columns="y"), each.y)]
        return c2st.conditional_test(*arguments, missing="keep")

    memory = run(*frames)
    with dask.config.set(scheduler="synchronous"), tempfile.TemporaryDirectory() as home:
        lazy = [dd.from_pandas(frame, npartitions=partitions) for frame in frames]
        on_dask, folders = run(*lazy), [str(Path(home, name)) for name in "ab"]
        for each, folder in zip(lazy, folders):
            each.to_parquet(folder, write_index=False)
        flags = ["--y", "y", "--x", ",".join([*kinds, "a"]), "--missing", "keep", "--json"]
        # Parquet does not record that integers were a category.
        flags += ["--categorical", "coded"] * ("coded" in kinds)
        with redirect_stdout(StringIO()) as out:
            assert main(["test", *folders, *flags]) == 0
    for found in (json.loads(on_dask.to_json()), json.loads(out.getvalue())):
        assert found["details"]["types"] == memory.details["types"]
        assert found["warnings"] == list(memory.warnings)
        assert found["pvalue"] == pytest.approx(memory.pvalue, rel=0.01)


def test_dask_notices_what_pandas_would():
    rng = np.random.default_rng(0)
    table = dd.from_pandas(pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "y"]), 2)
    shuffled = table.y.map_partitions(lambda part: part[::-1])
    with pytest.raises(c2st.InputError, match="same index in different orders"):
        c2st.conditional_test(table[["a"]], table.y, table[["a"]] + 0.1, shuffled)
    lists = dd.from_pandas(pd.DataFrame({"a": rng.normal(size=(200, 3)).tolist()}), 2)
    with pytest.raises(c2st.InputError, match="convert-string"):
        c2st.conditional_test(lists, table.y, lists, table.y)


@pytest.mark.parametrize(
    "cell",
    [
        lambda k: {"bytes": b"\x89PNG", "path": f"{k}.png"},
        lambda k: bytes(100 + k),
        lambda k: [0.5] * (1 + k),
        lambda k: ["O"] * (2 + k),
        lambda k: [{"bbox": [0, 0, 1, 1], "category_id": 1}] * (k % 3),
    ],
    ids=["image", "file", "sound", "tags", "boxes"],
)
def test_media_in_a_file_are_not_read_as_text(cell, tmp_path, capsys):
    rows = pd.DataFrame({"a": range(40), "held": list(map(cell, range(40)))})
    rows.to_parquet(file := tmp_path / "rows.parquet")
    assert main(["test", str(file), str(file), "--x", "a", "--y", "held"]) == 2
    assert "column 'held' holds images, sounds" in capsys.readouterr().err
