"""A remedy helps, says honestly by how much, and can be kept."""

import json
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import scipy
import torch
from sklearn.linear_model import LinearRegression, LogisticRegression

import torch_c2st as c2st
from tests.support import linear
from torch_c2st.adaptation.blending import stack
from torch_c2st.cli import main

NAMES = np.array(["ant", "bee", "cow"])


def model(x):
    return scipy.special.softmax(2 * np.asarray(x)[:, :3], 1)


def blobs(seed, rows=400, shares=None, drift=0.0):
    rng = np.random.default_rng(seed)
    y = rng.choice(3, rows, p=shares)
    return rng.normal(2 * np.eye(3, 5)[y]) + drift * np.eye(5)[0], y


def fitted(**shift):
    (x1, y1), (x2, y2) = blobs(1), blobs(2, **shift)
    return c2st.adapt(x1, y1, x2, y2, predictions=(model(x1), model(x2)))


@pytest.mark.parametrize(
    ("shift", "cure"),
    [({"drift": 2.0}, "align X"), ({"shares": [0.9, 0.05, 0.05]}, "class weights")],
)
def test_a_remedy_gains_what_it_says(shift, cure):
    remedy, (x, y) = fitted(**shift), blobs(3, 20_000, **shift)
    errors = [(np.asarray(p).argmax(1) != y).mean() for p in (model(x), remedy(x, model(x)))]
    assert 0 < remedy.gain["low"] < errors[0] - errors[1] < remedy.gain["high"]
    assert next(o for o in remedy.options if o["name"] == cure)["gain"]["low"] > 0
    assert remedy.to_dict()["ensemble"]["high"] < remedy.gain["estimate"]
    assert sum(each["weight"] for each in remedy.options) == pytest.approx(1, abs=1e-3)


def test_doing_nothing_can_win():
    x1, _, x2, y2 = linear(rows=300)
    remedy = c2st.adapt(x1, x1[:, 0], x2, x2[:, 0], predictions=(x1[:, 0], x2[:, 0]))
    assert remedy.gain == {"estimate": 0, "low": 0, "high": 0} and "keep it" in str(remedy)
    assert remedy(x2, y2).numpy() == pytest.approx(y2, abs=1e-4)


@pytest.mark.slow
def test_the_interval_covers_with_clusters():
    covered = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        ids, x = np.repeat(np.arange(40), 8), rng.normal(size=(2, 320))
        y = x + rng.normal(size=(2, 40))[:, ids] + rng.normal([[0], [1]], 0.3, (2, 320))
        remedy = c2st.adapt(x[0], y[0], x[1], y[1], predictions=tuple(x), clusters=(ids, ids + 40))
        grid = rng.normal(size=2000)
        gain = 1 - np.mean((remedy(grid, grid).numpy() - grid - 1) ** 2)
        covered += remedy.gain["low"] <= gain <= remedy.gain["high"]
    assert covered >= 25


def test_the_blend_is_the_least_squares_one_on_the_simplex():
    rng = np.random.default_rng(0)
    target = rng.normal(size=(200, 2))
    outputs = target + rng.normal(0, [[[1.0]], [[0.7]], [[3.0]]], (3, 200, 2))
    losses = ((outputs - target) ** 2).sum((1, 2))

    def objective(w):
        pull = 8 * losses.min() / 200 * ((w - 1 / 3) ** 2).sum()
        return (((np.tensordot(w, outputs, 1) - target) ** 2).sum() + pull) / 200

    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    naive = scipy.optimize.minimize(objective, [1, 0, 0], bounds=[(0, 1)] * 3, constraints=whole)
    weights = stack(torch.tensor(outputs), torch.tensor(target), torch.ones(1, 200).double())[0]
    assert weights.numpy() == pytest.approx(naive.x, abs=2e-3)


def test_a_blend_by_the_absolute_loss_finds_the_median():
    target = torch.tensor(np.random.default_rng(0).exponential(size=(2000, 1)))
    outputs, rows = torch.stack([0 * target, 0 * target + 1]), torch.ones(1, 2000).double()
    weights = stack(outputs, target, rows, lambda y, mix: (y - mix).abs() + 0.01)
    found, least = ((target - each).abs().mean() for each in (weights[0, 1], target.median()))
    assert found < 1.005 * least


def test_changed_labels_are_pointed_out():
    (x1, y1), (x2, y2) = blobs(1), blobs(2)
    wrong = (y2 == 0) & (np.arange(400) % 3 > 0)
    remedy = c2st.adapt(x1, y1, x2, np.where(wrong, 2, y2), predictions=(model(x1), model(x2)))
    assert "measured against the new ones" in " ".join(str(remedy).split())
    assert wrong[remedy.to_dict()["suspects"]].mean() > 0.7


def test_without_new_labels_no_gain_is_claimed():
    (x1, y1), (x2, _), (x3, y3) = blobs(1), blobs(2, shares=[0.8, 0.1, 0.1]), blobs(2, drift=3.0)
    mixed = c2st.adapt(x1, y1, x2, predictions=(model(x1), model(x2)))
    assert mixed.gain is None and "classes are reweighted" in str(mixed)
    drifted = c2st.adapt(x1, y1, x3, predictions=(model(x1), model(x3)))
    assert (drifted(x3, model(x3), option="align X").argmax(1).numpy() == y3).mean() > 0.8
    assert "assumes" in drifted.to_html()


def test_without_predictions_the_model_is_a_probe():
    (x1, y1), (x2, y2), (x, y) = blobs(1), blobs(2, drift=2.0), blobs(3, drift=2.0)
    remedy = c2st.adapt(x1, NAMES[y1], x2, NAMES[y2])
    assert remedy.classes == [*NAMES] and (remedy(x).argmax(1).numpy() == y).mean() > 0.8
    with pytest.raises(c2st.InputError, match="Pass X alone"):
        remedy(x, model(x))


def test_predictions_keep_their_form():
    (x1, y1), (x2, y2) = blobs(1), blobs(2, drift=2.0)
    p1, p2 = (pd.DataFrame(model(x), columns=NAMES)[["cow", "ant", "bee"]] for x in (x1, x2))
    remedy = c2st.adapt(x1, NAMES[y1], x2, NAMES[y2], predictions=(p1, p2))
    assert remedy.classes == ["cow", "ant", "bee"]
    assert torch.equal(remedy(x2, p2), remedy(x2, p2[NAMES]))
    binary = c2st.adapt(x1, y1 == 0, x2, y2 == 0, predictions=(p1.ant.values, p2.ant.values))
    assert ((binary(x2, p2.ant.values).numpy() > 0.5) == (y2 == 0)).mean() > 0.85


def test_a_remedy_is_kept_whole(tmp_path):
    remedy, (x, _) = fitted(drift=2.0), blobs(3, 10)
    remedy.save(tmp_path / "remedy.npz")
    again = c2st.load_remedy(tmp_path / "remedy.npz")
    assert torch.equal(again(x, model(x)), remedy(x, model(x))) and str(again) == str(remedy)
    assert again.double()(x, model(x)).dtype == torch.float64
    figures = c2st.Remedy.from_json(remedy.to_json())
    assert figures.options == remedy.options and "Calibration on new rows" in figures.to_html()
    with pytest.raises(c2st.InputError, match="only its figures"):
        figures(x, model(x))


def test_a_mistyped_number_wrecks_neither_the_fit_nor_its_own_row():
    x1, y1, x2, y2 = linear(rows=300, change=1)
    guesses = x1[:, 0] / 2, x2[:, 0] / 2
    x2[0, 0] = 999
    remedy = c2st.adapt(x1, y1, x2, y2, predictions=guesses)
    assert remedy.gain["low"] > 0.5 and abs(float(remedy(x2[:1], guesses[1][:1]))) < 4


def test_the_first_saved_format_opens():
    remedy = c2st.load_remedy(Path(__file__).parent / "stored/remedy_1.npz")
    stored = json.loads((Path(__file__).parent / "render/remedy_1.json").read_text("utf-8"))
    x = np.eye(3, 5) * 2
    assert remedy.to_dict() == c2st.Remedy.from_dict(stored).to_dict()
    assert remedy(x, model(x))[0].tolist() == pytest.approx([0.33147, 0.30809, 0.36044], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"predictions": (2 * p, 2 * p)}, "must hold probabilities"),
        (lambda p: {"predictions": (p, p[:50])}, "predictions2 has 50"),
        (lambda p: {"predictions": (p, p[:, 0])}, "predictions2 has 1"),
        (lambda p: {"predictions": (p[:, :2], p[:, :2])}, "Y has the classes"),
        (lambda p: {"predictions": (p, p * np.nan)}, "predictions2 has missing"),
        (lambda p: {"y2": [0, 1, 2]}, "Too few new labels"),
        (lambda p: {"fit": lambda *_: 3}, "fit returned a int"),
        (lambda p: {"loss": "squared", "types": {"y": "category"}}, "does not suit Y"),
    ],
)
def test_bad_input_is_named(change, message):
    (x1, y1), (x2, y2) = blobs(1), blobs(2)
    with pytest.raises(c2st.InputError, match=message):
        c2st.adapt(**{"x1": x1, "y1": y1, "x2": x2, "y2": y2, **change(model(x1))})


def test_ways_to_retrain_an_estimator():
    (x1, y1), (x2, y2), calls = blobs(1), blobs(2, drift=3.0), []

    def train(x, y, weights):
        calls.append(len(x))
        return LogisticRegression().fit(x, y, sample_weight=weights).predict_proba

    remedy = c2st.adapt(x1, NAMES[y1], x2, NAMES[y2], fit=train)
    assert calls[:4] == [400, 400, 600, 200] and calls[4:] in ([400], [800])
    assert remedy.gain["low"] > 0 and (remedy(x2).argmax(1) == y2).mean() > 0.8
    with pytest.raises(c2st.InputError, match="your own model"):
        remedy.save("unused.npz")
    same = c2st.adapt(x1, x1[:, 0], x1, x1[:, 0], fit=lambda *a: LinearRegression().fit(*a).predict)
    assert "reweighted" not in [each["name"] for each in same.options]


class Head(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(5, 3)

    def training_step(self, batch, _):
        x, y, weights = batch
        losses = torch.nn.functional.cross_entropy(self.layer(x), y, reduction="none")
        return (weights * losses).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.2)


@pytest.mark.filterwarnings("ignore")
def test_ways_to_retrain_a_lightning_module():
    def train(*batch):
        head, quiet = Head(), {"enable_checkpointing": False, "enable_progress_bar": False}
        lightning.Trainer(max_steps=30, logger=False, accelerator="cpu", **quiet).fit(
            head, torch.utils.data.DataLoader([batch] * 30, batch_size=None)
        )
        return lambda x: head.layer(x).softmax(1)

    (x1, y1), (x2, y2) = blobs(1), blobs(2)
    y2, state = np.where((y2 == 0) & (np.arange(400) % 5 > 0), 1, y2), torch.get_rng_state()
    data = torch.tensor(x1).float(), torch.tensor(y1), torch.tensor(x2).float(), torch.tensor(y2)
    remedy = c2st.adapt(*data, fit=train)
    assert remedy.gain["low"] > 0 and torch.equal(state, torch.get_rng_state())
    assert "without the suspects" in [each["name"] for each in remedy.options]


def test_the_command_corrects_a_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, (x, y) in {
        "old": blobs(1),
        "new": blobs(2, drift=2.0),
        "later": blobs(3, drift=2.0),
    }.items():
        frame = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(model(x), columns=NAMES))
        label = pd.Series(NAMES[y]).mask((name == "new") & (np.arange(400) >= 300))
        (frame if name == "later" else frame.assign(label=label)).to_csv(f"{name}.csv", index=False)
    flags = "--y label --prediction ant,bee,cow --output out.csv --save remedy.npz --json"
    assert main(f"adapt old.csv new.csv later.csv {flags}".split()) == 0
    found, corrected = json.loads(capsys.readouterr().out), pd.read_csv("out.csv")
    assert found["diagnostics"]["rows"] == [400, 300] and found["gain"]["low"] > 0
    assert list(corrected) == ["row", *("corrected_" + name for name in NAMES)]
    assert (corrected.to_numpy()[:, 1:].argmax(1) == y).mean() > 0.8
    assert c2st.load_remedy("remedy.npz").gain == found["gain"]
