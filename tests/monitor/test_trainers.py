"""The callback under the trainers, batches and models that people have."""

import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from pandas import read_csv
from torch.utils.data import DataLoader, TensorDataset

import torch_c2st as c2st
from tests.monitor.support import Model, dataset, loader, trainer
from tests.support import linear
from torch_c2st.monitor import ShiftCallback

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|val loop)"
)


def test_an_encoder_follows_its_model_into_bfloat16():
    model = Model()
    callback = ShiftCallback(encoder=model.body[0])
    trainer(callback, precision="bf16-true", max_epochs=1).fit(model, loader(0), loader(1))
    assert callback.history[0]["ready"]


def test_inner_fits_see_no_checkpoint_of_the_host(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("not ours")
    assert c2st.importance_weights(*linear()[::2]).isfinite().all()


def test_names_keep_keys_and_state_apart():
    calm, odd = (
        ShiftCallback(current=loader(1, flipped=name == "odd"), name=name, on_alarm="log")
        for name in ("calm", "odd")
    )
    run = trainer(calm, odd, max_epochs=1)
    run.fit(Model(), loader(0))
    assert [run.callback_metrics[f"shift/{name}/alarm"] for name in ("calm", "odd")] == [0, 1]


@pytest.mark.parametrize(("every", "options"), [(2, {}), (1, {"val_check_interval": 0.5})])
def test_early_stopping_can_watch_the_alarm(every, options):
    stopping = EarlyStopping("shift/alarm", divergence_threshold=0.5, patience=99)
    run = trainer(
        stopping, ShiftCallback(every_n_epochs=every, on_alarm="log"), max_epochs=9, **options
    )
    run.fit(Model(), loader(0), loader(1, flipped=True))
    assert run.current_epoch == 2


def test_validate_takes_one_look_or_says_why_not():
    callback = ShiftCallback(loader(0), on_alarm="log")
    (found,) = trainer(callback).validate(Model(), loader(1, flipped=True), verbose=False)
    assert found["shift/alarm"] == 1 and len(callback.history) == 1
    with pytest.warns(UserWarning, match="Pass reference="):
        trainer(ShiftCallback()).validate(Model(), loader(1), verbose=False)


@pytest.mark.parametrize("optimisers", [1, 2])
def test_looks_are_logged_at_lightnings_step(tmp_path, optimisers):
    class Logged(Model):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = optimisers == 1

        def training_step(self, batch):
            loss = super().training_step(batch)
            self.log("loss", loss, on_step=False, on_epoch=True)
            for optimiser in self.optimizers() if optimisers == 2 else ():
                optimiser.step()
            return loss

        def configure_optimizers(self):
            return [Model.configure_optimizers(self) for _ in range(optimisers)]

    trainer(ShiftCallback(current=loader(1)), logger=CSVLogger(tmp_path)).fit(Logged(), loader(0))
    table = read_csv(next(tmp_path.rglob("metrics.csv")))
    own, ours = (
        table.dropna(subset=key)[["step", "epoch"]].values for key in ("loss", "shift/alarm")
    )
    assert own.tolist() == ours.tolist() == [[3, 0], [7, 1]]


def test_numpy_settings_leave_the_checkpoint_loadable(tmp_path):
    run = trainer(
        ShiftCallback(alpha=np.float64(0.05), horizon=np.int64(9), seed=np.int64(1)), max_epochs=1
    )
    run.fit(Model(), loader(0), loader(1))
    run.save_checkpoint(tmp_path / "run.ckpt")
    assert torch.load(tmp_path / "run.ckpt", weights_only=True)["callbacks"]


def test_batch_hooks_run_before_a_layer():
    class Narrowing(Model):
        def on_before_batch_transfer(self, batch, place):
            return batch[0][:, :4], batch[1]

    callback = ShiftCallback(layer="body.0")
    trainer(callback, max_epochs=1).fit(Narrowing(), loader(0, columns=9), loader(1, columns=9))
    assert callback.history[0]["ready"]


def test_the_other_import_name_of_lightning():
    names = ("forward", "training_step", "configure_optimizers")
    kind = type(
        "Other", (pytorch_lightning.LightningModule,), {n: getattr(Model, n) for n in names}
    )
    model, callback = kind(), ShiftCallback(current=loader(1))
    model.body = Model().body
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pytorch_lightning.Trainer(max_epochs=1, callbacks=[callback], **quiet).fit(model, loader(0))
    assert callback.history[0]["ready"]


def watch(reference, current, **options):
    callback = ShiftCallback(reference, current, **options)
    trainer(callback, max_epochs=1).fit(Model(), loader(0))
    return callback.history[0]


def test_a_thousand_classes_are_never_numbers_in_silence():
    x, y = (
        dataset(0, 1000).tensors[0],
        torch.randperm(1000, generator=torch.Generator().manual_seed(0)),
    )
    with pytest.warns(UserWarning, match="too few rows a class"):
        watch(TensorDataset(x[:500], y[:500]), TensorDataset(x[500:], y[500:]))


def test_smoothed_labels_compare_with_classes():
    x, y = dataset(0, 400, noise=0).tensors
    smoothed = TensorDataset(x, 0.9 * torch.eye(2)[y] + 0.05)
    assert not watch(smoothed, dataset(1, 400, noise=0))["alarm"]


@pytest.mark.parametrize(
    ("current", "message"),
    [
        (loader(1, columns=5), "columns differ"),
        (DataLoader([{"what": 1}] * 50, 5), "none names the input"),
    ],
)
def test_a_bad_batch_is_refused_before_training(current, message):
    run = trainer(ShiftCallback(current=current))
    with pytest.raises(c2st.InputError, match=message):
        run.fit(Model(), loader(0))
    assert run.global_step == 0


def test_the_validation_loader_is_found_before_any_validation_has_run():
    callback = ShiftCallback(every_n_steps=1)
    trainer(callback, num_sanity_val_steps=0, max_steps=1).fit(Model(), loader(0), loader(1))
    assert callback.history[0]["ready"]
