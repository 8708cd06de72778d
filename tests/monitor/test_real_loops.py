"""Augmented datasets, several validation sets, large models and the experiment loggers."""

import itertools

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import MLFlowLogger, WandbLogger
from lightning.pytorch.strategies import FSDPStrategy
from torch.utils.data import DataLoader, Subset

import torch_c2st as c2st
from tests.monitor.support import Model, dataset, loader, trainer
from torch_c2st.monitor import ShiftCallback
from torch_c2st.monitor.callback import _shards

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)")


def fit(train, held, *others, **options):
    callback = ShiftCallback(**{"on_alarm": "log", **options})
    run = trainer(callback, *others, max_epochs=1)
    run.fit(
        Model(), DataLoader(train, 50), held if isinstance(held, dict) else DataLoader(held, 50)
    )
    return callback, run


def test_each_validation_set_is_watched_under_its_name(tmp_path, monkeypatch):
    monkeypatch.setattr(Model, "validation_step", lambda self, batch, k, dataloader_idx: None)
    sets = {"calm": loader(1), "odd": loader(2, flipped=True)}
    with pytest.warns(UserWarning, match="The data of 'odd' have shifted"):
        callback, run = fit(dataset(0), sets, on_alarm="warn", report_dir=tmp_path)
    logged = [run.callback_metrics[f"shift/{name}alarm"] for name in ("calm/", "odd/", "")]
    assert logged == [0, 1, 1] and list(callback.reports) == ["odd"]
    assert [page.name[:8] for page in tmp_path.iterdir()] == ["odd-look"]
    (look,) = callback.history
    assert look["set"] == "odd" and look["level"] == pytest.approx(0.05 / 21 / 2)


def test_only_weights_that_train_are_kept_and_a_thaw_is_noticed():
    class Thaw(Callback):
        def on_train_epoch_start(self, run, model):
            kept.append("body.0.weight" in callback.state_dict()["weights"])
            model.body[0].requires_grad_(run.current_epoch == 1)

    model, callback, kept = Model(), ShiftCallback(layer="body.0", on_alarm="log"), []
    start = model.body[0].requires_grad_(False).weight.clone()
    trainer(callback, Thaw()).fit(model, loader(0), loader(1))
    assert kept == [False, False] and not torch.equal(model.body[0].weight, start)
    assert torch.equal(callback.state_dict()["weights"]["body.0.weight"], start)


def test_a_layer_of_a_sharded_model_is_refused(monkeypatch):
    model = Model()
    model.body[0].weight.ds_id = 0
    with pytest.raises(c2st.InputError, match="sharded"):
        trainer(ShiftCallback(layer="body.0")).fit(model, loader(0), loader(1))
    run = trainer()
    assert not _shards(run)
    monkeypatch.setattr(type(run), "strategy", FSDPStrategy())
    assert _shards(run)


def test_a_report_dir_is_checked_at_once_and_its_loss_spares_the_alarm(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(c2st.InputError, match="to be a folder"):
        ShiftCallback(report_dir=tmp_path / "file/shift")
    callback = ShiftCallback(report_dir=tmp_path / "later", on_alarm="log")
    (tmp_path / "later").touch()
    with pytest.warns(UserWarning, match="No page could be written"):
        trainer(callback, max_epochs=1).fit(Model(), loader(0), loader(1, flipped=True))
    assert callback.history[0]["alarm"]


def test_boxes_and_encoders_of_parts_in_a_loop():
    def detections(seed, flipped):
        x, y = dataset(seed, 150, flipped).tensors
        boxes = [{"boxes": torch.rand(1 + k, 4), "labels": torch.ones(1 + k)} for k in y.tolist()]
        return [{"a": a[:2], "b": a[2:], "target": b} for a, b in zip(x, boxes)]

    sources = [
        DataLoader(detections(k, k), 50, collate_fn=c2st.data.batches.collate) for k in (0, 1)
    ]
    encoders = {"a": torch.nn.Identity(), "b": torch.nn.Tanh()}
    callback = ShiftCallback(*sources, encoder=encoders, on_alarm="log")
    trainer(callback, max_epochs=1).fit(Model(), loader(0))
    assert callback.history[0]["alarm"] and callback.report.gaps[0]["name"] == "boxes"


def alarmed(logger):
    run = trainer(ShiftCallback(on_alarm="log"), logger=logger, max_epochs=1)
    run.fit(Model(), loader(0), loader(1, flipped=True))


def test_mlflow_gets_the_numbers_the_text_and_the_figure(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    alarmed(logger := MLFlowLogger(save_dir=str(tmp_path)))
    assert logger.experiment.get_run(logger.run_id).data.metrics["shift/alarm"] == 1
    assert "retrain" in next(tmp_path.rglob("summary-*.txt")).read_text("utf-8")
    assert len(list(tmp_path.rglob("report-*.png"))) == 1


def test_weights_and_biases_gets_them_too(tmp_path, monkeypatch):
    for name in ("DIR", "CONFIG_DIR", "CACHE_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    alarmed(logger := WandbLogger(save_dir=tmp_path, offline=True))
    logger.experiment.finish()
    assert b"shift/alarm" in next(tmp_path.rglob("*.wandb")).read_bytes()
    assert "retrain" in next(tmp_path.rglob("summary*.table.json")).read_text("utf-8")
    assert list(tmp_path.rglob("report*.png"))


def test_classes_are_matched_by_name_between_the_loaders():
    train, held = dataset(0, 200), dataset(1, 200, flipped=True)
    train.classes, held.classes = ["low", "high"], ["high", "low"]
    (look,) = fit(train, Subset(held, range(190)))[0].history
    assert look["ready"] and look["concept_pvalue"] > 0.01


def test_many_classes_that_are_words_pass_the_rehearsal():
    rng = np.random.default_rng(0)
    names = rng.integers(60, size=(2, 600))
    old, new = ([(rng.normal(k, size=2), f"kind{k}") for k in own] for own in names)
    callback = ShiftCallback(DataLoader(old, 50), DataLoader(new, 50))
    trainer(callback, max_epochs=1).fit(Model(), loader(0))
    assert callback.history[0]["ready"] and not callback.history[0]["alarm"]


def test_a_sampler_without_end_is_left():
    class Endless(torch.utils.data.Sampler):
        def __iter__(self):
            return itertools.cycle(range(100))

    callback = ShiftCallback(DataLoader(dataset(0), 32, sampler=Endless()), loader(1))
    trainer(callback, max_epochs=1).fit(Model(), loader(0))
    assert callback.history[0]["ready"]


@pytest.mark.parametrize("change", [None, "weights", "code", "rows"])
def test_the_reference_is_encoded_once_until_something_changes(change):
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.unused, self.scale = torch.nn.Parameter(torch.ones(1)), 1.0

        def forward(self, x):
            counts[-1] += len(x)
            return x * self.scale

    class Change(Callback):
        def on_train_epoch_start(self, run, model):
            counts.append(0)
            encoder.unused.data += change == "weights"
            encoder.scale += change == "code"
            reference.tensors[0].add_(1e-3 * (change == "rows"))

    encoder, counts, reference = Counting(), [0], dataset(0)
    sets = {"a": loader(1), "b": loader(2)}
    callback = ShiftCallback(reference, sets, encoder=encoder, max_rows=100, on_alarm="log")
    trainer(callback, Change()).fit(Model(), loader(0), loader(1))
    # Each set's own 100 rows, the reference's for both sets together, and a few that are tried.
    assert counts[1] < 310 and counts[2] // 100 == (2 if change is None else 3)


def test_the_reference_stays_encoded_from_one_call_of_validate_to_the_next():
    def encoder(x):
        counts[-1] += len(x)
        return x

    counts, rows = [], len(dataset(0))
    callback = ShiftCallback(dataset(0), loader(1), encoder=encoder, on_alarm="log")
    for _ in range(2):
        counts.append(0)
        trainer(callback).validate(Model(), loader(1), verbose=False)
    assert counts[0] - counts[1] >= rows
