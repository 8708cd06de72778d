"""The monitors log what a move of X does to a model, and keep its diagnosis."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.monitor.support import Model, dataset, trainer
from torch_c2st.monitor import ShiftCallback, ShiftDetector, ShiftMetric

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")


def rows(seed, count, harder):
    """Harder rows lie nearer the boundary. Their labels follow the same rule."""
    x, y = dataset(seed, 4 * count, noise=0.5).tensors
    margin = x @ torch.linalg.lstsq(x, y[:, None] - 0.5).solution[:, 0]
    kept = margin.abs() < margin.abs().median() if harder else margin.isfinite()
    return x[kept][:count], y[kept][:count]


@pytest.mark.parametrize("harder", [False, True])
def test_a_callback_logs_the_harm_without_an_alarm(harder):
    callback = ShiftCallback(current=TensorDataset(*rows(1, 600, harder)), on_alarm="log")
    run = trainer(callback, max_epochs=1)
    run.fit(Model(), DataLoader(TensorDataset(*rows(0, 600, False)), 64))
    assert not callback.history[0]["alarm"] and (callback.report is not None) == harder
    assert (run.callback_metrics["shift/harm"] > 0.05) == harder


@pytest.mark.parametrize("harder", [False, True])
def test_the_metric_keeps_a_report(harder):
    metric = ShiftMetric()
    metric.update(*rows(0, 600, False), reference=True)
    metric.update(*rows(1, 600, harder))
    assert (metric.compute()["harm"] > 0.05) == harder == (metric.report is not None)
    metric.reset()
    assert metric.report is None


def test_the_detector_diagnoses_an_alarm_on_x_and_goes_on_after_loading(tmp_path):
    detector = ShiftDetector().fit(*rows(0, 800, False))
    assert detector.update(*rows(1, 200, False))["harm"] == 0 and detector.report is None
    state = detector.update(*rows(2, 600, True))
    assert state["covariate_alarm"] and state["harm"] == detector.report.worse_by > 0.05
    detector.save(tmp_path / "detector.npz")
    loaded = ShiftDetector.load(tmp_path / "detector.npz")
    assert loaded.report.action == detector.report.action
    assert loaded.update(*rows(3, 30, True)) == detector.update(*rows(3, 30, True))
    detector.reset()
    assert detector.report is None
