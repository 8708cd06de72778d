"""From a callback's alarm to the rows, under Lightning's Trainer and Hugging Face's."""

import json
from pathlib import Path

import pytest
import torch
import transformers
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, TensorDataset

from tests.monitor.support import Model, Rows, dataset, trainer, watched
from torch_c2st.monitor import HuggingFaceCallback, ShiftCallback

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|word counts|pin_memory)")


def mislabelled(rows=900):
    x, y = dataset(1, rows, noise=0.05).tensors
    wrong = torch.arange(rows) % 5 == 0
    return DataLoader(TensorDataset(x, y ^ wrong), 32, shuffle=True), wrong


def test_an_alarm_has_a_cause_a_page_a_figure_and_dataset_indices(tmp_path):
    live, wrong = mislabelled()
    callback = ShiftCallback(current=live, max_rows=500, report_dir=tmp_path / "pages")
    logger = TensorBoardLogger(tmp_path)
    with pytest.warns(UserWarning, match="callback.report"):
        trainer(callback, max_epochs=1, logger=logger).fit(
            Model(), DataLoader(dataset(0, 600, noise=0.05), 32, shuffle=True)
        )
    assert [(look["alarm"], look["cause"]) for look in callback.history] == [(1, "concept")]
    assert wrong[callback.report.suspects[:20]].sum() >= 18
    assert [page.suffix for page in (tmp_path / "pages").iterdir()] == [".html"]
    tags = EventAccumulator(logger.log_dir).Reload().Tags()
    assert "shift/report" in tags["images"] and "shift/summary/text_summary" in tags["tensors"]


def test_a_new_mix_of_classes_is_no_concept_alarm():
    x, y = dataset(1, 2000, noise=1).tensors
    kept = (y == 1) | (torch.arange(2000) % 5 == 0)
    callback = ShiftCallback(current=TensorDataset(x[kept], y[kept]), on_alarm="log")
    trainer(callback, max_epochs=1).fit(Model(), DataLoader(dataset(0, 800, noise=1), 64))
    look = callback.history[0]
    assert look["concept_pvalue"] < look["level"] and (look["cause"], look["alarm"]) == ("label", 0)


@pytest.mark.parametrize("method", ["auto", pytest.param("gcm", marks=pytest.mark.slow)])
def test_raw_pixels_that_moved_raise_no_alarm_and_say_why(method):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(2, 200, 1, 12, 12, generator=generator)
    y = torch.randn(2, 200, generator=generator)
    train, val = (DataLoader(Rows(x[k] + 0.03 * k, y[k] + k), 50) for k in (0, 1))
    callback, said = watched(train, val, method=method)
    (look,) = callback.history
    assert [look[key] for key in ("alarm", "fragile", "ready", "cause")] == [0, 1, 0, "undecided"]
    assert look["concept_pvalue"] == 1 and look["covariate_pvalue"] < 0.01
    assert "may have shifted" in said[-1] and "raw pixels" in said[-1]
    assert " encoder=" in said[-1]


@pytest.mark.slow
def test_a_new_class_of_raw_pixels_that_moved_is_an_alarm():
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(2, 200, 1, 12, 12, generator=generator)
    y = torch.randint(3, (2, 200), generator=generator)
    y[1, ::3] = 3
    train, val = (DataLoader(Rows(x[k] + 0.03 * k, y[k]), 50) for k in (0, 1))
    (look,) = watched(train, val)[0].history
    assert (look["alarm"], look["cause"]) == (1, "new class")


def texts(seed, wrong_every=10**9):
    """Each class has ten words of its own."""
    generator = torch.Generator().manual_seed(seed)
    rows = []
    for k, label in enumerate(torch.randint(2, (300,), generator=generator).tolist()):
        words = torch.randint(10, (8,), generator=generator) + 1 + 10 * label
        rows.append({"input_ids": words, "labels": label ^ (k % wrong_every == 1), "id": str(k)})
    return rows


def fine_tune(folder, *callbacks, epochs=2, resume=None, **options):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=21, intermediate_size=8, **sizes)
    arguments = transformers.TrainingArguments(
        folder,
        num_train_epochs=epochs,
        per_device_train_batch_size=50,
        save_strategy="epoch",
        logging_steps=3,
        use_cpu=True,
        disable_tqdm=True,
        **options,
    )
    run = transformers.Trainer(
        transformers.BertForSequenceClassification(config),
        arguments,
        train_dataset=texts(0),
        eval_dataset=texts(1, wrong_every=4),
        callbacks=list(callbacks),
    )
    run.train(resume_from_checkpoint=resume)
    return run


def test_hugging_face_training_is_the_same_and_resumes(tmp_path):
    callback = HuggingFaceCallback(on_alarm="log")
    plain = fine_tune(tmp_path / "plain")
    watched = fine_tune(tmp_path / "watched", callback, report_to="tensorboard")
    for ours, theirs in zip(watched.model.parameters(), plain.model.parameters()):
        assert torch.equal(ours, theirs)
    losses = [[e["loss"] for e in run.state.log_history if "loss" in e] for run in (plain, watched)]
    assert losses[0] == losses[1]
    assert [e["shift/alarm"] for e in watched.state.log_history if "shift/alarm" in e] == [1, 1]
    assert all(row % 4 == 1 for row in callback.report.suspects[:20])
    folder = next((tmp_path / "watched").rglob("events*")).parent
    assert "shift/report" in EventAccumulator(str(folder)).Reload().Tags()["images"]

    resumed = HuggingFaceCallback(on_alarm="log")
    fine_tune(tmp_path / "resumed", resumed, resume=str(tmp_path / "watched/checkpoint-6"))
    assert resumed.history == callback.history


def test_hugging_face_stops_and_reads_a_layer(tmp_path):
    callback = HuggingFaceCallback(layer="bert.embeddings", on_alarm="stop", every_n_steps=2)
    with pytest.warns(UserWarning, match="shifted at step 2"):
        assert fine_tune(tmp_path, callback).state.global_step == 2


def test_hugging_face_looks_of_format_1_open(tmp_path):
    fine_tune(tmp_path, epochs=1)
    path = tmp_path / "checkpoint-6/trainer_state.json"
    state, look = (
        json.loads(p.read_text()) for p in (path, Path(__file__).with_name("look_1.json"))
    )
    path.write_text(json.dumps(state | {"log_history": [look]}))
    callback = HuggingFaceCallback(on_alarm="log")
    fine_tune(tmp_path, callback, resume=True)
    first, second = callback.history
    assert first == look["shift/look"]["record"] and second["level"] < first["level"]
