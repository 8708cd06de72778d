"""What is timed. Each workload prepares its data, and returns the call to time.

This file also runs in the peers' environments, so each workload imports what it needs.
"""

import inspect
import itertools
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

Call = Callable[[], Any]
DRAWS = 300


def _groups(rows: int, columns: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((2 * rows, columns), dtype=np.float32)
    x[rows:, :2] = 1.4 * x[rows:, :2] + 0.3
    y = (
        np.sin(2 * x[:, 0])
        + x[:, 1] * x[:, 2] / 2
        + rng.standard_normal(2 * rows, dtype=np.float32)
    )
    return x[:rows], y[:rows], x[rows:], y[rows:]


def _weighted(rows: int, device: str, draws: int = DRAWS) -> list[torch.Tensor]:
    draw = torch.Generator().manual_seed(0)
    v1, v2 = torch.randn(2, rows, 11, generator=draw)
    parts = v1, v2, 0.5 + torch.rand(rows, generator=draw), torch.randn(draws, rows, generator=draw)
    return [part.to(device) for part in parts]


def quadratic(rows: int, device: str, dtype: str = "float32") -> Call:
    from torch_c2st.functional import quadratic_mmd

    v1, v2, ratio, xi = (part.to(getattr(torch, dtype)) for part in _weighted(rows, device))

    def call() -> list[float]:
        statistic, draws = quadratic_mmd(v1, v2, ratio, bandwidth=3.0, multipliers=xi)
        return [float(statistic), *draws[:20].tolist()]

    return call


def full_matrices(rows: int, device: str) -> Call:
    v1, v2, r, xi = _weighted(rows, device)

    def call() -> list[float]:
        k11, k22, k12 = (
            torch.exp(-torch.cdist(a, b).square() / 18) for a, b in ((v1, v1), (v2, v2), (v1, v2))
        )
        cross = k12 * r
        h = (k11 + r[:, None] * r * k22 - cross - cross.T).fill_diagonal_(0)
        sums = torch.cat([h.sum()[None], ((xi @ h) * xi).sum(1)])
        return (sums[:21] / (rows * (rows - 1)) ** 0.5).tolist()

    return call


def products_alone(rows: int, device: str) -> Call:
    """The tiles' matrix products, with nothing between them."""
    from torch_c2st.runtime import chunks, tile_side

    v, signs = torch.rand(rows, 13, device=device), torch.rand(rows, DRAWS + 1, device=device)
    runs = chunks(rows, tile_side(v.device))

    def call() -> None:
        for place, i in enumerate(runs):
            total = torch.zeros_like(signs[i])
            for j in runs[place:]:
                for _ in range(4):
                    tile = v[i] @ v[j].T
                total.addmm_(tile, signs[j])

    return call


def block(rows: int, device: str) -> Call:
    from torch_c2st.functional import block_mmd

    v1, v2, ratio, _ = _weighted(rows, device, 1)
    return lambda: float(block_mmd(v1, v2, ratio, block_size=32, bandwidth=3.0))


def test(rows: int, device: str, method: str = "auto", columns: int = 10) -> Call:
    import torch_c2st as c2st

    data = _groups(rows, columns)
    return lambda: c2st.conditional_test(*data, method=method, device=device, progress=False).pvalue


def accuracy(rows: int, device: str) -> Call:
    """The paper's classifier test: a network is trained, and its weighted accuracy is measured."""
    import torch_c2st as c2st
    from torch_c2st.methods import Classifier

    data, method = _groups(rows, 10), Classifier(debias=False)
    options: dict[str, Any] = {"method": method, "device": device, "checks": False}
    return lambda: c2st.conditional_test(*data, **options, progress=False).pvalue


def simulation(rows: int, device: str, forest: bool) -> Call:
    """The paper's linear MMD or its GCM, with no advisory fits where the release can skip them."""
    import torch_c2st as c2st
    from torch_c2st.learners import LLR, random_forest
    from torch_c2st.methods import GCM, MMD

    data, skips = _groups(rows, 10), "checks" in inspect.signature(c2st.conditional_test).parameters
    options: dict[str, Any] = {"device": device, **({"checks": False} if skips else {})}
    options["method"] = (
        GCM(learner=random_forest(), folds=1, debias=False)
        if forest
        else MMD(gamma=0, ratio=LLR(), folds=2, debias=False)
    )
    return lambda: c2st.conditional_test(*data, **options).pvalue


def levels(rows: int, device: str, count: int) -> Call:
    """Five numbers, and a category that moves both Y and the group."""
    import pandas as pd

    import torch_c2st as c2st

    rng = np.random.default_rng(0)
    shop, effect = rng.integers(min(count, rows), size=2 * rows), rng.normal(size=count)
    x = pd.DataFrame(rng.normal(size=(2 * rows, 5))).assign(shop=pd.Categorical(shop))
    y = x[0] + effect[shop] + rng.normal(size=2 * rows)
    z = rng.logistic(size=2 * rows) < effect[shop] / 2
    return lambda: c2st.conditional_test(x[~z], y[~z], x[z], y[z], device=device).pvalue


def wide_model(rows: int, device: str) -> Call:
    import torch_c2st as c2st

    mean, noise = torch.randn(2, rows, 768, generator=torch.Generator().manual_seed(0)).to(device)
    law = torch.distributions.Normal(mean, 1.0)
    return lambda: c2st.model_test(mean[:, :5], mean + noise, law, progress=False).pvalue


def clustered_pairs(rows: int, device: str) -> Call:
    """Clusters of two inputs, at an alpha that takes 100,000 draws."""
    import torch_c2st as c2st

    (x, y1, _, y2), ids = _groups(rows, 10), np.arange(rows) // 2
    options: dict[str, Any] = {"clusters": (ids, ids), "alpha": 1e-4, "device": device}
    return lambda: c2st.conditional_test(x, y1, x, y2, pairs=True, **options).pvalue


def marginal(rows: int, device: str) -> Call:
    import torch_c2st as c2st

    x1, _, x2, _ = _groups(rows, 10)
    return lambda: c2st.marginal_test(x1, x2, device=device, progress=False).pvalue


def scan(rows: int, device: str) -> Call:
    """One stream of twice the rows, with a step to find and date."""
    import torch_c2st as c2st

    x1, y1, x2, y2 = _groups(rows, 10)
    x, y = np.r_[x1, x2], np.r_[y1, y2 + 0.5]
    return lambda: c2st.find_changes(x, y, device=device, progress=False).pvalue


def two_changes(rows: int, device: str) -> Call:
    """A stream of two classes, whose odds step twice."""
    import torch_c2st as c2st

    x, y = _groups(2 * rows, 6)[:2]
    level = np.array([0, 0.6, 0])[np.arange(2 * rows) * 3 // (2 * rows)]
    return lambda: len(c2st.find_changes(x, y > level, device=device, progress=False).changes)


def batch(rows: int, device: str, fitted: bool) -> Call:
    """200 new rows against a reference, by a detector that has been fitted or by a whole test."""
    import torch_c2st as c2st

    x1, y1, x2, y2 = _groups(rows, 10)
    if not fitted:
        return lambda: c2st.conditional_test(x1, y1, x2[:200], y2[:200], device=device).pvalue
    detector = c2st.monitor.ShiftDetector(device=device).fit(x1, y1)
    return lambda: detector.test(x2[:200], y2[:200]).pvalue


def metric_update(rows: int, device: str) -> Call:
    """Ten batches of 64 images, offered to a metric that is full at a capacity of `rows`."""
    from torch_c2st.monitor import ShiftMetric

    metric, images = ShiftMetric(rows).to(device), torch.rand(64, 3, 96, 96, device=device)
    labels = torch.arange(64, device=device) % 10

    def call(batches: int = 10) -> None:
        for _ in range(batches):
            metric.update(images, labels)

    call(rows // 64 + 1)
    return call


def embeddings(
    rows: int, device: str, call: str = "conditional_test", classes: int = 10, columns: int = 384
) -> Call:
    """Columns around a centre for each class, or with no classes, 768 of eight factors.

    Each call has another seed, since chance decides whether a test also adjusts locally.
    """
    import torch_c2st as c2st
    from experiments.designs.nonlinear import embedding

    rng = np.random.default_rng(0)
    if classes:
        y = rng.integers(classes, size=(2, rows))
        x = (0.15 * rng.standard_normal((classes, columns), dtype=np.float32))[y]
        x += rng.standard_normal(x.shape, dtype=np.float32)
        data = [x[0], y[0].astype(str), x[1], y[1].astype(str)]
    else:
        data = [part.astype(np.float32) for part in embedding(rng, rows, False, 768).groups]
    run, seeds = getattr(c2st, call), itertools.count()
    return lambda: bool(run(*data, seed=next(seeds), device=device, progress=False))


def groups(rows: int, device: str, count: int) -> Call:
    """The rows of two groups, cut into `count` of them."""
    import torch_c2st as c2st

    x1, y1, x2, y2 = _groups(rows, 10)
    count = min(count, rows // 50)  # Fewer only in the warm-up.
    x, y = (np.array_split(np.r_[a, b], count) for a, b in ((x1, x2), (y1, y2)))
    dealt = list(zip(x, y, strict=True))
    return lambda: c2st.k_sample_test(dealt, device=device, progress=False).pvalue


def looks(rows: int, device: str) -> Call:
    """Five looks of a callback at two sets, through a frozen encoder of 6 million weights."""
    from lightning.pytorch import LightningModule, Trainer
    from torch import nn
    from torch.utils.data import DataLoader, TensorDataset

    from torch_c2st.monitor import ShiftCallback

    class Model(LightningModule):
        def validation_step(self, *_: Any) -> None:
            pass

    x = torch.randn(3, rows, 8, 16, 16, generator=torch.Generator().manual_seed(0))
    old, a, b = (DataLoader(TensorDataset(each, each[:, 0, 0, 0] > 0), 64) for each in x)
    layers = [nn.Conv2d(8, 64, 3), nn.ReLU(), nn.Conv2d(64, 64, 3), nn.ReLU(), nn.Flatten()]
    encoder = nn.Sequential(*layers, nn.Linear(9216, 640), nn.ReLU(), nn.Linear(640, 16))
    quiet: dict[str, Any] = {"logger": False, "enable_progress_bar": False}

    def call() -> int:
        callback = ShiftCallback(old, {"a": a, "b": b}, encoder=encoder, on_alarm="log")
        trainer = Trainer(callbacks=[callback], accelerator=device.partition(":")[0], **quiet)
        for _ in range(5):
            trainer.validate(Model(), [0], verbose=False)
        return len(callback.history)

    return call


def gram(rows: int, device: str, columns: int) -> Call:
    """One product B'B of a basis this wide, for both groups' rows: what any such test must pay."""
    from torch_c2st.functional.ridge import weighted_gram
    from torch_c2st.runtime import RUN_ROWS

    basis = torch.rand(columns, RUN_ROWS, device=device).T
    runs = round(2 * rows / RUN_ROWS)
    return lambda: len([weighted_gram(basis, basis[:, 0]) for _ in range(runs)])


def _folders(rows: int, most: int = 125_000) -> tuple[Any, list[str]]:
    """A temporary folder, which lasts while it is held, with a folder for each group inside."""
    import pandas as pd

    home = tempfile.TemporaryDirectory()
    folders = [Path(home.name, name) for name in ("old", "new")]
    for k, start in enumerate(range(0, rows, most)):
        parts = _groups(min(most, rows - start), 20, k)
        for folder, x, y in zip(folders, parts[::2], parts[1::2], strict=True):
            folder.mkdir(exist_ok=True)
            frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
            frame.to_parquet(folder / f"{k:04}.parquet", use_dictionary=False)
    return home, list(map(str, folders))


def folders(rows: int, device: str, files: int = 0) -> Call:
    from torch_c2st.cli import main

    held = _folders(rows, max(50, 2 * rows // files)) if files else _folders(rows)
    return lambda: main(["test", *held[1], "--y", "y", "--device", device])


def cluster(rows: int, device: str, workers: int) -> Call:
    import dask.dataframe as dd
    from distributed import Client

    import torch_c2st as c2st

    held = _folders(rows)
    client = Client(n_workers=workers, threads_per_worker=1, dashboard_address=":0")
    client.run(exec, "import torch_c2st.api")

    def call() -> float:
        a, b = map(dd.read_parquet, held[1])
        with client.as_current():
            groups = a.drop(columns="y"), a.y, b.drop(columns="y"), b.y
            return c2st.conditional_test(*groups, device=device).pvalue

    return call


def causal_learn(rows: int, device: str, method: str) -> Call:
    from causallearn.utils.cit import CIT

    x1, y1, x2, y2 = _groups(rows, 10)
    pooled = np.c_[np.r_[y1, y2], np.repeat([0.0, 1.0], rows), np.r_[x1, x2]]
    return lambda: float(CIT(pooled, method)(0, 1, list(range(2, 12))))


def alibi(rows: int, device: str) -> Call:
    from alibi_detect.cd import ContextMMDDrift

    x1, y1, x2, y2 = _groups(rows, 10)

    def call() -> float:
        detector = ContextMMDDrift(y1[:, None], x1, backend="pytorch", device=device)
        return float(detector.predict(y2[:, None], x2)["data"]["p_val"])

    return call


def klr(rows: int, device: str, exact: bool) -> Call:
    """Returns the held-out loss. The exact fit takes Newton steps on the whole kernel matrix."""
    from torch_c2st.data.features import Features
    from torch_c2st.data.splits import Split
    from torch_c2st.learners import KLR
    from torch_c2st.learners.fitting import classify
    from torch_c2st.runtime import Rng

    x1, _, x2, _ = _groups(rows + rows // 2, 10)
    order = Rng(0).permutation(2 * len(x1))
    x = torch.from_numpy(np.r_[x1, x2])[order].to(device)
    z, n = (order >= len(x1)).float().to(device), 2 * rows

    def solve() -> torch.Tensor:
        k = torch.exp(-torch.cdist(x, x[:n]).square() / 40) + 10
        alpha = torch.zeros_like(z[:n])
        for _ in range(25):
            logit = k[:n] @ alpha
            weight = logit.sigmoid() * (-logit).sigmoid()
            root = torch.linalg.cholesky(k[:n] + torch.diag(5e-4 * n / weight))
            alpha = torch.cholesky_solve(
                (logit + (z[:n] - logit.sigmoid()) / weight)[:, None], root
            )[:, 0]
            if (k[:n] @ alpha - logit).abs().max() < 0.01:
                break
        return k @ alpha

    def nystrom() -> torch.Tensor:
        split = Split.single(torch.arange(len(x), device=device) < n)
        return classify(KLR(40, standardize=False), Features.of(x), z, split, Rng(0, device))

    loss = torch.nn.functional.binary_cross_entropy_with_logits
    return lambda: float(loss((solve if exact else nystrom)()[n:], z[n:]))


def python(rows: int, device: str, arguments: list[str]) -> Call:
    return lambda: (
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True).returncode
    )


def training(rows: int, device: str, watched: bool, data: str | None) -> Call:
    from examples import lightning_run

    return lightning_run.one_epoch(rows, device, watched, data)


def measure(
    name: str, rows: int, device: str, threads: int, options: dict[str, Any]
) -> dict[str, Any]:
    """Warm up on 100 rows, then take the median of 3 to 7 calls: all that start within 8 s."""
    torch.set_num_threads(options.pop("threads", threads))
    if source := options.pop("source", None):
        sys.path.insert(0, source)
    if name != "cluster":
        globals()[name](min(rows, 100), device, **options)()
    call, times = globals()[name](rows, device, **options), list[float]()
    cpu = []
    wait = (lambda: None) if device == "cpu" else torch.accelerator.synchronize
    while len(times) < 3 or (len(times) < 7 and sum(times) < 8):
        wait()
        start, used = time.perf_counter(), time.process_time()
        value = call()
        wait()
        times.append(time.perf_counter() - start)
        cpu.append(time.process_time() - used)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    peak = torch.cuda.max_memory_allocated(device) if device.startswith("cuda") else peak
    return {
        "seconds": statistics.median(times),
        "cpu": statistics.median(cpu),
        "repeats": len(times),
        "gib": peak / 2**30,
        "value": value,
    }


if __name__ == "__main__":
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
