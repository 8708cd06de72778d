"""Many rows: in memory, in folders of Parquet files, and on a Dask cluster."""

import json
import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import torch_c2st as c2st
from tests.support import assert_level, linear
from torch_c2st.cli import main
from torch_c2st.data.partitions import rows_by_group
from torch_c2st.learners.additive import growing
from torch_c2st.methods import doubly_robust

ROWS = 30_000


def table(seed, shift=0.0, change=0.0, rows=ROWS):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(shift, size=rows), "b": rng.normal(size=rows)})
    frame["shop"] = np.sort(rng.choice(["east", "north", "west"], rows, p=[0.5, 0.3, 0.2]))
    return frame.assign(y=np.sin(frame.a) + (frame.shop == "west") + rng.normal(change, size=rows))


def split(*frames):
    return [part for frame in frames for part in (frame.drop(columns="y"), frame.y)]


def write(frame, folder):
    folder.mkdir()
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), 4)):
        frame.iloc[rows].to_parquet(folder / f"part-{k}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def run(capsys, *arguments, status=0):
    assert main([*map(str, arguments), "--y", "y", "--json"]) == status
    out, err = capsys.readouterr()
    return (json.loads(out) if status == 0 else None), err


@pytest.fixture(scope="module")
def groups(tmp_path_factory):
    """The change is too small for the models' own sample to show reliably."""
    frames, home = (table(1), table(2, 0.4, 0.04)), tmp_path_factory.mktemp("folders")
    folders = [write(frame, home / name) for frame, name in zip(frames, ("old", "new"))]
    return frames, folders, c2st.conditional_test(*split(*frames))


def assert_same(found, expected):
    assert found["reject"] and found["diagnostics"]["rows_used"] == 2 * ROWS
    assert found["diagnostics"]["nuisance_rows"] == 25_000
    assert found["statistic"] == pytest.approx(expected.statistic, abs=0.5)


def test_folders_give_the_verdict_of_memory(groups, capsys):
    assert_same(run(capsys, "test", *groups[1])[0], groups[2])


def test_hive_partitions_are_columns_and_can_be_the_groups(groups, tmp_path, capsys):
    both = pd.concat([frame.assign(year=2024 + k) for k, frame in enumerate(groups[0])])
    both.to_parquet(tmp_path / "all", partition_cols=["year", "shop"], index=False)
    found = run(capsys, "test", tmp_path / "all", "--group", "year")[0]
    assert_same(found, groups[2])
    assert found["details"]["names"] == ["2024", "2025"] and "shop" in found["settings"]["x"]


def test_a_diagnosis_and_weights_count_rows_through_the_folder(groups, tmp_path, capsys):
    changed = groups[0][1].copy()
    changed.loc[20_000::20, "y"] += 6
    folder = write(changed, tmp_path / "changed")
    report = run(capsys, "diagnose", groups[1][0], folder)[0]
    assert report["action"] == "retrain" and report["concept"]["diagnostics"]["rows"] == [ROWS] * 2
    assert all(row >= 20_000 and row % 20 == 0 for row in report["suspects"][:20])
    found = run(capsys, "weights", *groups[1])[0]
    assert found["rows"] == list(range(ROWS))
    assert np.average(changed.a, weights=found["weights"]) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, _: path.write_bytes(path.read_bytes()[:-900]), "is torn"),
        (lambda path, _: path.write_bytes(b"\xff" * 999 + path.read_bytes()[999:]), "is torn"),
        (lambda path, part: part.drop(columns="b").to_parquet(path), "do not both have 'b'"),
        (lambda path, part: part.assign(b="word").to_parquet(path), "Field b"),
        (lambda path, part: part.assign(b=part.b.mask(part.index == 7)).to_parquet(path), "row 8"),
    ],
)
def test_a_bad_file_is_named(groups, tmp_path, capsys, spoil, message):
    path = write(groups[0][1], tmp_path / "new") / "part-2.parquet"
    spoil(path, pd.read_parquet(path).reset_index(drop=True))
    error = run(capsys, "test", groups[1][0], path.parent, status=2)[1]
    assert message in error and str(path) in error


def test_unused_columns_are_not_read_and_gaps_are_counted_in_all_rows(groups, tmp_path, capsys):
    new = groups[0][1].assign(a=lambda frame: frame.a.mask(frame.index >= 22_500))
    path = write(new, tmp_path / "new") / "part-2.parquet"
    pd.read_parquet(path).assign(b="word").to_parquet(path)
    found = run(capsys, "test", groups[1][0], path.parent, "--x", "a,shop", "--missing", "drop")[0]
    assert found["diagnostics"]["rows"] == [ROWS, 22_500]
    assert found["warnings"][0] == "Dropped 7,500 of 60,000 rows for missing values."


def test_an_option_that_cannot_stream_says_so(groups, capsys, monkeypatch):
    assert "rcit cannot stream" in run(capsys, "test", *groups[1], "--method", "rcit")[1]
    monkeypatch.setattr("torch_c2st.limits.MAX_GATHERED_CELLS", 1000)
    assert "run on a sample" in run(capsys, "test", *groups[1], "--cluster", "a", status=2)[1]
    parts = split(*(dd.from_pandas(frame, npartitions=2) for frame in groups[0]))
    with pytest.raises(c2st.InputError, match=r"time= cannot stream.*compute"):
        c2st.conditional_test(*parts, time=True)
    with pytest.raises(c2st.InputError, match="y2 must be a Dask"):
        c2st.conditional_test(*parts[:3], groups[0][1].y)
    with pytest.raises(c2st.InputError, match="Only conditional_test and diagnose_shift"):
        c2st.marginal_test(parts[0], parts[2])


def test_an_event_too_rare_for_the_sample_is_tested_in_memory_and_named_in_a_stream(small_fits):
    frames = [table(k, rows=3000).assign(y=0.0) for k in (1, 2)]
    unseen = np.setdiff1d(np.arange(3000), rows_by_group((3000, 3000), 500)[1])
    frames[1].loc[unseen[::80], "y"] = 1
    assert c2st.conditional_test(*split(*frames)).reject
    frames = [table(k, rows=27_000).assign(y=0.0) for k in (1, 2)]
    parts = split(*(dd.from_pandas(frame, npartitions=2) for frame in frames))
    assert "never varies in a random" in c2st.conditional_test(*parts).warnings[0]


def test_few_rows_give_the_same_answer_wherever_they_lie(tmp_path, capsys):
    frames = table(1, rows=300), table(2, 0.4, rows=300)
    expected = c2st.conditional_test(*split(*frames)).pvalue
    parts = split(*(dd.from_pandas(frame, npartitions=3) for frame in frames))
    folders = [write(frame, tmp_path / str(k)) for k, frame in enumerate(frames)]
    assert c2st.conditional_test(*parts).pvalue == expected
    assert run(capsys, "test", *folders)[0]["pvalue"] == expected


@pytest.mark.slow
def test_a_cluster_gives_that_verdict_too_though_a_worker_is_killed(groups, tmp_path):
    def read(path, caller=os.getpid()):  # noqa: B008
        assert os.getpid() != caller
        if path == doomed:
            with (tmp_path / "reads").open("a") as reads:
                reads.write(".")
            # Its rows were counted and sampled, and are now being summed.
            if (tmp_path / "reads").stat().st_size == 3:
                os.kill(os.getpid(), signal.SIGKILL)
        return pd.read_parquet(path)

    doomed, meta = groups[1][1] / "part-2.parquet", groups[0][0][:0]
    frames = [
        dd.from_delayed([dask.delayed(read)(p) for p in sorted(each.glob("*.parquet"))], meta)
        for each in groups[1]
    ]
    options = {"threads_per_worker": 1, "dashboard_address": ":0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        assert_same(c2st.conditional_test(*split(*frames)).to_dict(), groups[2])
    assert (tmp_path / "reads").stat().st_size == 4


def test_a_dask_diagnosis_takes_a_loss_and_partitions_that_dask_merges(tmp_path):
    frames = enumerate((table(1), table(2, 0.4, 0.2)))
    old, new = (dd.read_parquet(write(frame, tmp_path / str(k))) for k, frame in frames)
    old, new = old[["a", "y"]], new[["a", "y"]]
    report = c2st.diagnose_shift(*split(old, new), loss=(old.y * 10, new.y * 10))
    gap = report.gaps[0]["unexplained"]
    assert report.cause == "concept" and gap["low"] - 0.1 < 2 < gap["high"] + 0.1 < 2.5


@pytest.fixture
def small_fits(monkeypatch):
    """Models learn from 500 rows, so that a few thousand are many."""
    monkeypatch.setattr(growing, "FITTING_ROWS", 500)
    monkeypatch.setattr(doubly_robust, "MAX_UNSTREAMED_ROWS", 1000)


@pytest.mark.slow
def test_level_and_power_of_the_sums_with_unequal_groups(small_fits):
    def result(seed, change=0.0):
        return c2st.conditional_test(*linear(seed, 4000, change, rows2=400), seed=seed)

    assert_level([result(seed).pvalue for seed in range(120)])
    assert all(result(seed, 0.3).reject for seed in range(5))


@pytest.mark.parametrize(
    ("fitted", "rows", "shared"),
    [
        (500, 60_000, lambda x: 0.1 * x[:, 0] * x[:, 1]),
        (2000, 6000, lambda x: np.sin(2 * x[:, 0] * x[:, 1] + x[:, 2] ** 2)),
    ],
    ids=["too weak for the sample", "too tangled for the basis"],
)
def test_size_buys_no_unwarned_false_alarm(small_fits, monkeypatch, fitted, rows, shared):
    def confident(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(rows, 3 if fitted > 500 else 16))
        y, second = shared(x) + rng.normal(size=rows), rng.logistic(size=rows) < 2 * shared(x)
        result = c2st.conditional_test(x[~second], y[~second], x[second], y[second])
        return result.pvalue < 0.01 and not result.fragile

    monkeypatch.setattr(doubly_robust, "fitting_rows", lambda _: fitted)
    assert not any(map(confident, range(4)))
    monkeypatch.setattr(doubly_robust, "_SUSPECT", -1)
    monkeypatch.setattr("torch_c2st.inference.sensitivity._error_share", lambda _: 0)
    assert any(map(confident, range(4)))
