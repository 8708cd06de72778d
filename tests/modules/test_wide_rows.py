"""The paper's route on embeddings: train the modules, then test the rows that are left."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from torch import nn

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.recipe import Recipe
from tests.monitor.support import trainer
from tests.support import assert_level, linear, true_ratio
from torch_c2st.learners import LLR
from torch_c2st.methods import GCM, MMD, Classifier, DoublyRobust
from torch_c2st.modules import (
    ClassPredictor,
    DensityRatio,
    Regressor,
    TwoSampleData,
    WeightedClassifier,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")
CLASSES = 6
CENTRES = np.random.default_rng(0).normal(0, 0.35, (CLASSES, 60))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def blobs(seed, rows, noise=0.0):
    """The coin leans on each row's true probabilities, so only X moves."""
    rng = np.random.default_rng(seed)
    y = rng.integers(CLASSES, size=3 * rows)
    x = (CENTRES[y] + rng.normal(size=(len(y), 60))).astype(np.float32)
    chances = softmax(x @ CENTRES.T - (CENTRES**2).sum(1) / 2, 1)
    second = rng.random(len(y)) < expit(chances @ np.linspace(-1.5, 1.5, CLASSES))
    one, two = (np.flatnonzero(side)[:rows] for side in (~second, second))
    redrawn = np.where(rng.random(rows) < noise, rng.integers(CLASSES, size=rows), y[two])
    return x[one], y[one], x[two], redrawn


def data_of(x1, y1, x2, y2):
    return TwoSampleData(x1, x2, y1, y2)


def fit(model, data, epochs=3, **options):
    (run := trainer(max_epochs=epochs, **options)).fit(model, data)
    return model, run.callback_metrics


def mlp(outputs):
    return nn.Sequential(nn.LazyLinear(32), nn.ReLU(), nn.LazyLinear(outputs))


@pytest.mark.parametrize("backbone", [lambda: None, lambda: mlp(1), lambda: mlp(16)])
def test_a_few_hundred_rows_show_wrong_labels(backbone):
    data = data_of(*blobs(0, 700, noise=0.25))
    ratio, _ = fit(DensityRatio(), data)
    classifier, logged = fit(WeightedClassifier(backbone(), ratio, classes=CLASSES), data)
    method = Classifier(ratio=ratio, classifier=classifier)
    assert c2st.conditional_test(*data.part("test"), method=method).pvalue < 0.01
    assert logged["val_loss"].isfinite() and 0 < logged["val_accuracy"] < 1


@pytest.mark.parametrize("columns", [1, 70])
def test_they_show_a_change_in_numbers(columns):
    x1, _, x2, _ = blobs(0, 700)
    rng = np.random.default_rng(0)
    slopes = rng.normal(0, 0.3, (60, columns))
    y1, y2 = (rng.normal(x @ slopes) for x in (x1, x2))
    y2[:200] = y2[200:400]
    assert Recipe()(Draw(x1, y1, x2, y2), 0)["pvalue"] < 0.01


@pytest.mark.slow
def test_trained_modules_keep_the_level_and_the_plain_statistic_warns():
    """Each pair of modules meets many fresh test parts."""
    pvalues, plain = [], []
    for seed in range(4):
        data = data_of(*blobs(seed, 700))
        ratio, _ = fit(DensityRatio(), data)
        classifier, _ = fit(WeightedClassifier(ratio=ratio, classes=CLASSES), data)
        for run in range(30):
            rows, settings = blobs([seed, run], 200), {"ratio": ratio, "classifier": classifier}
            pvalues.append(c2st.conditional_test(*rows, method=Classifier(**settings)).pvalue)
            if run < 8:
                method = Classifier(**settings, debias=False)
                plain.append(c2st.conditional_test(*rows, method=method))
    assert_level(pvalues)
    assert sum(each.reject and not each.warnings for each in plain) <= 3


@pytest.mark.parametrize("kind", [Classifier, MMD])
def test_a_plain_statistic_warns_of_a_bad_ratio_only(kind):
    settings = {"classifier": LLR()} if kind is Classifier else {}
    x1, y1, x2, y2 = linear(rows=1500)
    biased = c2st.conditional_test(
        x1, y1, x2, y2, method=kind(ratio=lambda x: 1.6 + 0 * x[:, 0], debias=False, **settings)
    )
    assert biased.reject and biased.fragile and "estimated bias" in biased.warnings[0]
    method = kind(ratio=true_ratio, debias=False, **settings)
    sound = c2st.conditional_test(x1, y1, x2, y2 + 0.7, method=method)
    assert sound.reject and not sound.warnings and sound.diagnostics["corrected_pvalue"] < 0.01


@pytest.mark.parametrize("options", [{}, {"limit_val_batches": 0}])
@pytest.mark.parametrize("backbone", [lambda: None, lambda: mlp(1)])
def test_a_ratio_that_trains_too_long_stays_sound(backbone, options):
    x1, _, x2, _ = blobs(0, 2000)
    model = DensityRatio(backbone(), learning_rate=0.02)
    ratio, logged = fit(model, TwoSampleData(x1[:500], x2[:500]), 20, **options)
    weights = ratio(x2[500:]).detach()
    assert logged["train_loss"] < 0.3, "The backbone did not overfit, so this shows nothing."
    assert 0.8 < weights.mean() < 1.25 and weights.mean() ** 2 / weights.square().mean() > 0.5


def test_the_logged_balance_is_that_of_the_held_out_rows():
    x1, _, x2, _ = linear(rows=6000)
    _, logged = fit(DensityRatio(), TwoSampleData(x1, x2))
    # One column of two is apart by 0.5, which widens its pooled sd to 1.03.
    assert logged["val_imbalance_before"] == pytest.approx(0.5 / 1.03 / 2**0.5, abs=0.07)
    assert logged["val_imbalance"] < 0.1 and 0.6 < logged["val_effective_share"] < 0.95


def test_class_probabilities_and_one_hot_labels():
    x1, y1, x2, y2 = blobs(0, 700, noise=0.3)
    data = data_of(x1, np.eye(CLASSES)[y1], x2, np.eye(CLASSES)[y2])
    model, logged = fit(ClassPredictor(classes=CLASSES), data)
    x, y, _, _ = blobs(1, 500)
    assert (model(x).argmax(1).numpy() == y).mean() > 0.75 and logged["val_accuracy"] > 0.6
    torch.testing.assert_close(model(x).sum(1), torch.ones(500))
    classifier, _ = fit(WeightedClassifier(), data)
    for method in (
        GCM(learner=model),
        DoublyRobust(outcome=model),
        Classifier(classifier=classifier, ratio=LLR()),
    ):
        assert c2st.conditional_test(*data.part("test"), method=method).pvalue < 0.02
    with pytest.raises(c2st.InputError, match="knows the classes 0 to 5, and Y holds '6'"):
        c2st.conditional_test(x1, y1 + 1, x2, y2 + 1, method=DoublyRobust(outcome=model))
    with pytest.raises(c2st.InputError, match="from 0 to 2.* holds"):
        fit(ClassPredictor(classes=3), data_of(x1, y1, x2, y2))


@pytest.mark.parametrize("outcome", [lambda: mlp(6), lambda: mlp(10), LogisticRegression])
def test_own_models_at_their_own_widths(outcome):
    method = DoublyRobust(ratio=mlp(1), outcome=outcome(), folds=2)
    assert c2st.conditional_test(*blobs(0, 300, noise=0.3), method=method).pvalue < 0.01


def test_an_own_model_of_y_adds_what_it_knows():
    """Only the user's network knows that the label is a parity."""

    class Parity(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.tensor(3.0))

        def forward(self, x):
            return self.slope * x[:, :4].sign().prod(1)

    x1, x2 = np.random.default_rng(0).normal(size=(2, 300, 4))
    y1, y2 = (np.where(x.prod(1) > 0, "yes", "no") for x in (x1, x2))
    y2[:100] = y2[100:200]
    method = DoublyRobust(outcome=Parity(), folds=2)
    report = c2st.diagnose_shift(x1, y1, x2, y2, method=method)
    assert report.concept.pvalue < 0.01 and report.concept.diagnostics["response_r2"] > 0.4
    with pytest.raises(c2st.InputError, match="too few values a row for Y's 6 classes"):
        c2st.conditional_test(*blobs(0, 99), method=DoublyRobust(outcome=mlp(4)))


def test_a_known_ratio_is_used_as_known():
    x1, y1, x2, y2 = linear(rows=400, change=0.5)
    result = c2st.conditional_test(x1, y1, x2, y2, method=DoublyRobust(ratio=true_ratio))
    weights = true_ratio(torch.tensor(x2))
    size = float(weights.sum() ** 2 / weights.square().sum())
    assert result.reject and result.diagnostics["effective_sample_size"] == pytest.approx(
        size, 1e-3
    )
    false = c2st.diagnose_shift(x1, y1, x2, y2, method=DoublyRobust(ratio=1))
    assert "given as known" in " ".join(false.warnings) and "causal" not in str(false)


def test_a_trial_speaks_of_an_effect():
    x1, _, x2, _ = blobs(0, 800)
    x, rng = np.random.default_rng(0).permutation(np.r_[x1, x2]), np.random.default_rng(1)
    y = rng.normal(x[:, 0] + 0.4 * (np.arange(1600) >= 800))
    rows = x[:800], y[:800], x[800:], y[800:]
    report = c2st.diagnose_shift(*rows, method=DoublyRobust(ratio=1), names=("control", "treated"))
    assert str(report).startswith("Being in treated and not control raised y by 0.")
    effect = report.gaps[0]["unexplained"]
    assert effect["low"] < 0.4 < effect["high"] and report.cause == "concept"
    assert c2st.diagnose_shift(*rows, method="gcm").concept.method == "gcm"


def test_groups_that_differ_only_in_norm_are_apart():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, 400, 150)) * np.array([1, 0.8])[:, None, None]
    result = c2st.conditional_test(x1, rng.normal(size=400), x2, rng.normal(size=400))
    assert result.diagnostics["overlap"] < 0.3
    ratio, _ = fit(DensityRatio(), TwoSampleData(x1, x2))
    assert ratio(x1).median() > 3 * ratio(x2).median()


def conv():
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8, 2))


@pytest.mark.parametrize(
    ("name", "shape", "expected"),
    [
        ("classifier_2", (20,), [-0.012469932, -0.035074908, -0.018027890]),
        ("cnn_classifier_2", (1, 4, 4), [0.004676640, 0.013459802, 0.012114137]),
        ("regressor_2", (20,), [0.956214547, 0.981546938, 0.967604458]),
        (
            "cnn_classifier_3",
            (1, 4, 4),
            [-0.5902184844017029, -0.5185374021530151, 0.2464941293001175],
        ),
    ],
)
def test_checkpoints_give_what_they_gave_and_train_on(name, shape, expected):
    path = Path(__file__).with_name(f"{name}.ckpt")
    kind = Regressor if "regressor" in name else WeightedClassifier
    model = kind.load_from_checkpoint(path, backbone=conv() if "cnn" in name else None).eval()
    x = torch.randn(3, *shape, generator=torch.Generator().manual_seed(3))
    output = model(x) if kind is Regressor else model(x, x.flatten(1)[:, :3].argmax(1))
    assert output.tolist() == pytest.approx(expected, rel=1e-4)
    x1, x2 = torch.randn(200, *shape), torch.randn(201, *shape)
    data = TwoSampleData(x1, x2, *torch.randint(3, (401,)).split([200, 201]), batch_size=32)
    steps = int(model.steps)
    trainer(max_epochs=3).fit(model.train(), data, ckpt_path=path)
    assert model.steps > steps
