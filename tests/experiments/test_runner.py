import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from distributed import LocalCluster

from experiments import datasets
from experiments.__main__ import main
from experiments.designs.catalogue import designs
from experiments.runner import tasks
from experiments.runner.store import open_store
from experiments.runner.tasks import worker_device
from experiments.studies import STUDIES, base
from tests.support import ROOT
from torch_c2st import InputError
from torch_c2st.methods import IndependenceTest

STUDY = ["run", "bandwidth", "--sizes", "1000", "--only", "S1B h=1$", "--repetitions", "150"]


def runs(folder, name="bandwidth"):
    path = folder / f"{name}.jsonl"
    records = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
    return sorted(
        (r["key"], r["repetition"], r.get("values", {}).get("pvalue"))
        for r in records
        if r["type"] == "run"
    )


def wait_for_runs(folder):
    deadline = time.monotonic() + 200
    while len(runs(folder)) < 10 and time.monotonic() < deadline:
        time.sleep(0.02)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-worker")
    assert main([*STUDY, "--workers", "1", "--out", str(folder)]) == 0
    assert (folder / "bandwidth.png").exists() and len(runs(folder)) == 300
    return runs(folder)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(expected, tmp_path):
    command = [sys.executable, "-m", "experiments", *STUDY, "--workers", "2", "--out", tmp_path]
    process = subprocess.Popen(command, cwd=ROOT, start_new_session=True, stdout=subprocess.DEVNULL)
    wait_for_runs(tmp_path)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    store = tmp_path / "bandwidth.jsonl"
    before = store.read_bytes()
    assert 10 <= len(runs(tmp_path)) < 300
    store.write_bytes(before + b'{"format_version": 1, "type": "ru')
    assert main([*STUDY, "--workers", "1", "--out", str(tmp_path)]) == 0
    assert store.read_bytes().startswith(before) and runs(tmp_path) == expected


@pytest.mark.slow
def test_dask_survives_a_killed_worker(expected, tmp_path, monkeypatch):
    def kill_one():
        wait_for_runs(tmp_path)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        killed_at.append(len(runs(tmp_path)))

    killed_at = []
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        killer = threading.Thread(target=kill_one)
        killer.start()
        assert main([*STUDY, "--scheduler", cluster.scheduler_address, "--out", str(tmp_path)]) == 0
        killer.join()
    assert killed_at[0] < 300 and runs(tmp_path) == expected


def test_a_lost_scheduler_is_named_and_a_killed_task_is_tried_again(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    threading.Timer(3, cluster.close).start()
    assert main([*STUDY, "--scheduler", cluster.scheduler_address, "--out", str(tmp_path)]) == 2
    assert "was lost" in capsys.readouterr().err

    cells = dict(enumerate(base.grid(["S1B", "S1U"], [50], {"auto": base.Test("auto")}, (False,))))
    failed = {(0, 0): {"error": "KilledWorker: thrice"}, (1, 0): {"error": "ValueError: ours"}}
    (task,) = tasks.pending(cells, {False: 1}, tasks.Context(), SimpleNamespace(runs=failed))
    assert list(task.cells) == [0]


def test_failures_are_counted_and_settings_never_mix(tmp_path, monkeypatch):
    def flaky(x, y, z):
        return 0.0 if x[0, 5] > 0 else float("nan")

    def run(method):
        study = base.Study(
            "mine",
            "",
            lambda options: base.grid(["S1B"], [50], {"mine": base.Test(method)}, (False,)),
            20,
        )
        monkeypatch.setitem(STUDIES, "mine", study)
        status = main(["run", "mine", "--workers", "1", "--out", str(tmp_path)])
        return status, pd.read_csv(tmp_path / "mine.csv").iloc[0]

    status, row = run(IndependenceTest(flaky, subsample=False))
    assert status == 1 and row.failed > 0 and row.runs + row.failed == 20 and row["mean"] == 1
    status, row = run("rcit")
    assert (status, row.runs, row.failed, len(runs(tmp_path, "mine"))) == (0, 20, 0, 40)


def test_every_study_is_listed_and_names_real_designs(capsys):
    assert main(["list"]) == 0 and len(capsys.readouterr().out.splitlines()) == len(STUDIES)
    for study in STUDIES.values():
        cells = study.cells(base.Options())
        assert {cell.design for cell in cells} <= set(designs())
        assert len({(c.design, c.rows, c.changed, c.label) for c in cells}) == len(cells) > 0


def test_two_domains_keep_each_rows_class_and_never_mix(tmp_path):
    place, file = np.arange(90), str(tmp_path / "photos.npz")
    np.savez(file, x=np.c_[place, place], y=place % 2, domain=np.repeat(["a", "b", "c"], 30))
    draw = designs(None, file)["two-domains"](np.random.default_rng(0), 20, True)
    old, new = (set(x[:, 0] // 30) for x in (draw.x1, draw.x2))
    assert len(old) == len(new) == 1 and old != new
    assert (draw.x2[:, 0] % 2 == np.asarray(draw.y2)).all() and len(draw.x2) == 20


@pytest.mark.parametrize("name", ["S1B", "S3U", "S5B"])
def test_true_ratios_turn_group_2_into_group_1(name):
    draw = designs()[name](np.random.default_rng(0), 200_000, False)
    assert (draw.ratio(draw.x2) * draw.x2[:, 0]).mean() == pytest.approx(
        draw.x1[:, 0].mean(), abs=0.08 * draw.x1[:, 0].std()
    )


def test_the_superconductivity_loader(tmp_path):
    frame = pd.DataFrame(
        np.random.default_rng(0).random((30, 82)),
        columns=[*(f"f{j}" for j in range(81)), "critical_temp"],
    )
    frame.to_csv(tmp_path / "train.csv", index=False)
    x, y = datasets.regression("superconductivity", str(tmp_path / "train.csv"))
    assert x.shape == (30, 81) and y == pytest.approx(frame.critical_temp)
    frame.iloc[:, 1:].to_csv(tmp_path / "short.csv", index=False)
    with pytest.raises(InputError, match="81 features"):
        datasets.superconductivity(str(tmp_path / "short.csv"))


def test_workers_spread_over_the_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    devices = []
    for number in (1, 2, 3):
        monkeypatch.setattr(multiprocessing.current_process(), "name", f"LokyProcess-{number}")
        devices.append(worker_device("cuda"))
    assert devices == ["cuda:1", "cuda:0", "cuda:1"]


def test_a_store_of_format_1_opens_whole_and_unchanged(tmp_path):
    stored = Path(__file__).with_name("format_1.jsonl").read_bytes()
    path = tmp_path / "old.jsonl"
    path.write_bytes(stored)
    with open_store(path) as store:
        opened = [*store.cells.values(), *store.runs.values()]
    assert opened == list(map(json.loads, stored.splitlines())) and len(opened) == 6
    assert path.read_bytes() == stored


@pytest.mark.parametrize(("error", "again"), [(MemoryError(), 1), (ValueError("bad"), 0)])
def test_only_a_run_that_lacked_memory_is_tried_again(tmp_path, error, again):
    cell, context = base.Cell("curved", 30, False, "auto", None), tasks.Context()
    with open_store(tmp_path / "study.jsonl") as store:
        cells = tasks.register([cell], context, store)
        store.append(tasks.Task(cells, 0, context).failed(error))
        assert len(tasks.pending(cells, {False: 1}, context, store)) == again


def test_workers_follow_the_gpus(monkeypatch):
    monkeypatch.setattr(tasks.torch.cuda, "device_count", lambda: 3)
    assert [tasks.default_workers(device) for device in ("cuda", "cuda:1")] == [3, 1]
