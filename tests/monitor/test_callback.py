from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, SubsetRandomSampler

from tests.monitor.support import Model, dataset, loader, trainer
from torch_c2st import InputError
from torch_c2st.functional.pvalues import look_level
from torch_c2st.monitor import ShiftCallback

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval)")


@pytest.mark.parametrize("own_generator", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"every_n_steps": 3, "layer": "body.1"}, {"every_n_steps": 5, "method": "gcm"}]
)
def test_training_is_bit_identical(options, own_generator):
    def train(*callbacks):
        torch.manual_seed(0)
        model, generator = Model(), torch.Generator().manual_seed(1) if own_generator else None
        batches = DataLoader(dataset(0), 16, shuffle=True, generator=generator)
        trainer(*callbacks, accumulate_grad_batches=2, num_sanity_val_steps=0).fit(
            model, batches, loader(1)
        )
        return [
            *model.state_dict().values(),
            torch.get_rng_state(),
        ]

    callback = ShiftCallback(**options)
    assert all(map(torch.equal, train(), train(callback)))
    assert callback.history and all(look["ready"] for look in callback.history)


def test_dict_batches_are_logged_and_can_stop_the_run(tmp_path):
    def as_dicts(data):
        return DataLoader([{"image": x, "label": y} for x, y in data], 32)

    run = trainer(ShiftCallback(on_alarm="stop"), logger=CSVLogger(tmp_path), max_epochs=9)
    with pytest.warns(UserWarning, match="have shifted"):
        run.fit(Model(), as_dicts(dataset(0)), as_dicts(dataset(1, flipped=True)))
    assert run.current_epoch == 1 and run.callback_metrics["shift/concept_pvalue"] < 1e-4
    header = next(tmp_path.rglob("metrics.csv")).read_text().splitlines()[0]
    assert all(
        f"shift/{key}" in header
        for key in ("concept_pvalue", "covariate_pvalue", "effective_sample_size")
    )


def test_a_sampler_decides_which_rows_a_loader_has():
    pooled = dataset(0) + dataset(1, flipped=True)
    halves = [
        DataLoader(pooled, 32, sampler=SubsetRandomSampler(range(k, k + 128))) for k in (0, 128)
    ]
    alarms = []
    callback = ShiftCallback(
        *halves, encoder=torch.tanh, on_alarm=lambda run, model, look: alarms.append(look["epoch"])
    )
    trainer(callback).fit(Model(), loader(2), loader(3))
    assert alarms == [0, 1]


def test_a_model_that_memorises_raises_no_alarm_and_a_wrong_promise_is_fragile():
    torch.manual_seed(0)
    train, fresh = (DataLoader(dataset(seed, 200, columns=20, noise=100), 200) for seed in (0, 1))
    common = {"every_n_epochs": 150, "on_alarm": "log"}
    raw, layer = ShiftCallback(**common), ShiftCallback(layer="body.4", **common)
    live = ShiftCallback(train, fresh, layer="body.4", held_out=True, seed=1, **common)
    model = Model(20, 128, dropout=0)
    trainer(raw, layer, live, max_epochs=150, check_val_every_n_epoch=150).fit(model, train, fresh)
    assert model.training_step(next(iter(train))) < 0.01
    assert [callback.history[0]["alarm"] for callback in (raw, layer, live)] == [0, 0, 0]
    assert [callback.history[0]["fragile"] for callback in (raw, layer, live)] == [0, 0, 1]


def test_levels_add_up_to_alpha():
    assert 0.0499 < sum(look_level(0.05, look, 20) for look in range(1, 100_000)) < 0.05


def test_state_resumes_from_a_checkpoint(tmp_path):
    def fit(epochs, checkpoint=None):
        torch.manual_seed(0 if checkpoint is None else 1)
        callback = ShiftCallback(layer="body.0")
        run = trainer(callback, max_epochs=epochs)
        run.fit(Model(), loader(0), loader(1), ckpt_path=checkpoint)
        return callback, run

    path = tmp_path / "run.ckpt"
    fit(2)[1].save_checkpoint(path)
    (state,) = torch.load(path, weights_only=True)["callbacks"].values()
    assert state["format_version"] == 1
    assert fit(3, path)[0].history == fit(3)[0].history
    with pytest.raises(InputError, match="format version 2"):
        ShiftCallback().load_state_dict({**state, "format_version": 2})


def test_a_state_of_format_1_opens_whole_and_goes_on_spending():
    stored = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    callback = ShiftCallback(layer="body.0")
    state = stored[callback.state_key]
    callback.load_state_dict(state)
    trainer(callback, max_epochs=1).fit(Model(), loader(0), loader(1))
    assert callback.history[:2] == state["history"]
    assert callback.history[2]["level"] == look_level(0.05, 3, 20)
    torch.testing.assert_close(callback.state_dict()["weights"], state["weights"])
