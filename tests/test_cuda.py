"""Every public call on a real GPU, beside the CPU. `scripts/check-gpu` runs these."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader, TensorDataset

import torch_c2st as c2st
from experiments.designs.shapes import SHAPES, dealt
from tests.monitor import support
from tests.support import linear
from torch_c2st.methods import METHODS, Classifier, DoublyRobust
from torch_c2st.modules import (
    ClassPredictor,
    DensityRatio,
    Regressor,
    TwoSampleData,
    WeightedClassifier,
)
from torch_c2st.monitor import ShiftCallback, ShiftDetector, ShiftMetric

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
    pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|returned `None`)"),
]
GPU = "cuda"
CLASSES = {"types": {"y": "category"}}


def numbers(device, change=0.15, rows=300):
    return [torch.from_numpy(part).float().to(device) for part in linear(rows=rows, change=change)]


def embeddings(device, share=0.0, columns=160):
    """Five classes, of which a `share` of class 3 is labelled 0 in group 2."""
    rng = np.random.default_rng(0)
    y = rng.integers(5, size=(2, 600))
    x = rng.normal(0.4 * rng.normal(size=(5, columns))[y]).astype(np.float32)
    y[1, (y[1] == 3) & (rng.random(600) < share)] = 0
    return [torch.from_numpy(part).to(device) for part in (x[0], y[0], x[1], y[1])]


def trainer(*callbacks, **options):
    return support.trainer(*callbacks, accelerator=GPU, devices=1, max_epochs=3, **options)


def _options(**options):
    return lambda x1, y1, x2, y2: c2st.conditional_test(x1, y1, x2, y2, **options).pvalue


def _modelled(x1, y1, x2, y2):
    return c2st.model_test(x1, y1, torch.distributions.Normal(x1[:, 0], 1.0)).pvalue


def _detected(x1, y1, x2, y2):
    return ShiftDetector().fit(x1, y1).test(x2, y2).pvalue


def _metered(x1, y1, x2, y2):
    metric = ShiftMetric(output="concept_pvalue").to(x1.device)
    metric.update(x1, y1, reference=True)
    metric.update(x2, y2, reference=False)
    return float(metric.compute())


def _counted(x1, y1, x2, y2):
    (a, n1), (b, n2) = (
        torch.cat([x, y[:, None]], 1).round().unique(dim=0, return_counts=True)
        for x, y in ((x1, y1), (x2, y2))
    )
    return c2st.conditional_test(a[:, :2], a[:, 2], b[:, :2], b[:, 2], counts=(n1, n2)).pvalue


IDS, WEIGHTS = np.arange(300) // 3, 1 + np.arange(300) % 4
CALLS = {
    **{name: _options(method=name) for name in METHODS},
    "clusters": _options(clusters=(IDS, IDS + 50)),
    "time": _options(time=True),
    "counts": _counted,
    "weights": _options(weights=(WEIGHTS, WEIGHTS)),
    "pairs": lambda x1, y1, x2, y2: c2st.conditional_test(x1, y1, x1, y2, pairs=True).pvalue,
    "model_test": _modelled,
    "marginal_test": lambda x1, y1, x2, y2: c2st.marginal_test(x1[:, 1:], x2[:, 1:]).pvalue,
    "k_sample_test": lambda x1, y1, x2, y2: (
        c2st.k_sample_test([(x1, y1), (x2[:150], y2[:150]), (x2[150:], y2[150:])]).pvalue
    ),
    "find_changes": lambda x1, y1, x2, y2: (
        c2st.find_changes(torch.cat([x1, x2]), torch.cat([y1, y2])).pvalue
    ),
    "estimate_loss": lambda x1, y1, x2, y2: c2st.estimate_loss(x1, y1, x2).value,
    "importance_weights": lambda x1, y1, x2, y2: float(c2st.importance_weights(x1, x2).std()),
    "ShiftDetector": _detected,
    "ShiftMetric": _metered,
}


@pytest.mark.parametrize("call", CALLS)
def test_a_call_gives_the_cpu_s_answer(call):
    assert CALLS[call](*numbers(GPU)) == pytest.approx(CALLS[call](*numbers("cpu")), abs=0.05)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape_of_data_gets_the_cpu_s_diagnosis(shape):
    groups = dealt(shape, "lean", np.random.default_rng(0), 300, False).groups
    found, expected = (c2st.diagnose_shift(*groups, device=device) for device in (GPU, "cpu"))
    assert found.concept.pvalue == pytest.approx(expected.concept.pvalue, abs=0.1)
    assert found.action == expected.action and found.to_html()


@pytest.mark.parametrize("deterministic", [False, True])
def test_wrong_labels_are_named_and_found(deterministic):
    expected = c2st.diagnose_shift(*embeddings("cpu", 0.4), **CLASSES)
    torch.use_deterministic_algorithms(deterministic)
    try:
        with torch.autocast(GPU, torch.bfloat16):
            found = c2st.diagnose_shift(*embeddings(GPU, 0.4), **CLASSES)
    finally:
        torch.use_deterministic_algorithms(False)
    assert str(found).splitlines()[0] == str(expected).splitlines()[0]
    assert found.mechanism == "labels" and len(found.suspect_table()) > 10


def test_a_region_of_a_table_is_found():
    x1, y1, x2, y2 = linear(rows=1500)
    cameras = np.random.default_rng(1).choice(list("abcd"), (2, 1500))
    x1, x2 = (pd.DataFrame(x).assign(camera=each) for x, each in zip((x1, x2), cameras))
    y2 = y2 + (cameras[1] == "c")
    report = c2st.diagnose_shift(x1, y1, x2, y2, tolerance=0.1, device=GPU)
    assert "camera" in str(report.regions[0]) and report.materiality


@pytest.mark.parametrize("classes", [True, False])
def test_drifted_inputs_are_cured(classes, tmp_path):
    gains = []
    for device in ("cpu", GPU):
        x1, y1, x2, y2 = embeddings(device)
        y1, y2 = (y1, y2) if classes else (y1 + x1[:, 0], y2 + x2[:, 0])
        x2 = x2 + 1.5 * torch.arange(160, device=device).sin()
        remedy = c2st.adapt(x1, y1, x2, y2, **(CLASSES if classes else {}))
        gains.append(remedy.gain["estimate"])
    assert gains[1] == pytest.approx(gains[0], abs=0.02) and remedy.to_html()
    remedy.save(tmp_path / "remedy.npz")
    loaded = c2st.load_remedy(tmp_path / "remedy.npz")
    torch.testing.assert_close(loaded(x2.cpu()), remedy(x2).cpu(), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(loaded.to(GPU)(x2), remedy(x2))


def test_shares_and_a_kept_ratio(tmp_path):
    x1, y1, x2, y2 = embeddings(GPU)
    found, expected = (
        c2st.estimate_shares(x1.to(device), y1.to(device), x2[y2 < 4].to(device))
        for device in (GPU, "cpu")
    )
    assert str(found).splitlines()[0] == str(expected).splitlines()[0]
    ratio = c2st.fit_ratio(x1, x2[y2 < 4])
    ratio.save(tmp_path / "ratio.npz")
    loaded = c2st.load_ratio(tmp_path / "ratio.npz")
    torch.testing.assert_close(loaded(x2.cpu()), ratio(x2).cpu(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_neural_route_finds_wrong_labels(precision):
    x1, y1, x2, y2 = embeddings("cpu", 0.9)
    data = TwoSampleData(x1, x2, y1, y2)
    trainer(precision=precision).fit(ratio := DensityRatio(), data)
    trainer(precision=precision).fit(classifier := WeightedClassifier(ratio=ratio), data)
    trainer(precision=precision).fit(outcome := ClassPredictor(torch.nn.Identity()), data)
    assert trainer(precision=precision).test(classifier, data)[0]["test_pvalue"] < 0.05
    for method in (
        Classifier(ratio=ratio, classifier=classifier),
        DoublyRobust(ratio=ratio, outcome=outcome),
    ):
        assert c2st.conditional_test(
            *data.part("test"), method=method, device=GPU, **CLASSES
        ).reject
    assert next(ratio.parameters()).is_cpu


def test_a_regressor_serves_the_default_test():
    x1, y1, x2, y2 = numbers("cpu", change=1, rows=600)
    data = TwoSampleData(x1, x2, y1, y2)
    trainer().fit(outcome := Regressor(), data)
    method = DoublyRobust(outcome=outcome)
    assert c2st.conditional_test(*data.part("test"), method=method, device=GPU).reject


def test_a_callback_alarms_and_leaves_training_as_it_was():
    class Probe(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(160, 5))

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            return self.training_step(batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    x1, y1, x2, y2 = embeddings("cpu", 0.9)
    loaders = [DataLoader(TensorDataset(*rows), 64) for rows in ((x1, y1), (x2, y2))]
    callback, weights = ShiftCallback(), []
    for callbacks in ([], [callback]):
        torch.manual_seed(0)
        trainer(*callbacks, precision="bf16-mixed").fit(model := Probe(), *loaders)
        weights.append(model.net[1].weight)
    assert torch.equal(*weights) and callback.history[0]["alarm"]
