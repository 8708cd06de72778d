"""The public Lightning modules, under a user's own Trainer."""

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_c2st as c2st
from tests.monitor.support import trainer
from tests.support import linear, true_ratio
from torch_c2st.methods import GCM, MMD, Classifier
from torch_c2st.modules import DensityRatio, Regressor, TwoSampleData, WeightedClassifier

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")
X1, Y1, X2, Y2 = (torch.tensor(part).float() for part in linear(rows=2000, rows2=1000, change=1))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(model, data, epochs=6, **options):
    trainer(max_epochs=epochs, **options).fit(model, data)
    return model


def error(model):
    return float((model(X2).detach() - true_ratio(X2)).square().mean())


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


@pytest.mark.parametrize(
    "wrap", [torch.Tensor.numpy, TensorDataset, lambda x: DataLoader(x, 7), Stream]
)
def test_a_ratio_is_learned_from_any_source(wrap):
    # A constant ratio has an error of 0.28.
    assert error(fit(DensityRatio(), TwoSampleData(wrap(X1), wrap(X2)))) < 0.08


def test_a_row_does_not_depend_on_its_batch_or_on_its_units():
    model = fit(DensityRatio(), TwoSampleData(1000 * X1 + 50, 1000 * X2 + 50))
    torch.testing.assert_close(model(1000 * X2[:1] + 50), model(1000 * X2 + 50)[:1])
    assert error(lambda x: model(1000 * x + 50)) < 0.08


def test_losses_follow_their_formulas():
    batch = {
        "x": X2[:9],
        "group": (torch.arange(9) > 2).float(),
        "weight": torch.tensor([1.5] * 3 + [0.75] * 6),
    }
    for loss in ("logistic", "least-squares"):
        model = DensityRatio(nn.Linear(2, 1), loss=loss)
        one, two = model(batch["x"]).split([3, 6])
        logistic = ((1 / one).log1p().mean() + two.log1p().mean()) / 2
        expected = logistic if loss == "logistic" else two.square().mean() / 2 - one.mean()
        torch.testing.assert_close(model.batch_loss(batch), expected)


def test_the_parts_are_disjoint_and_whole():
    data = TwoSampleData(X1, X2, Y1, Y2)
    rows = [row for name in ("ratio", "classifier", "test") for row in data.part(name)[1].indices]
    assert sorted(rows) == list(range(1000)) and len(data.part("test")[1]) == 300


@pytest.mark.parametrize("backbone", [lambda: None, lambda: nn.Linear(2, 1)])
def test_loggers_checkpoints_and_mixed_precision(tmp_path, backbone):
    run = trainer(logger=CSVLogger(tmp_path), precision="bf16-mixed")
    run.fit(model := DensityRatio(backbone(), bound=9), TwoSampleData(X1, X2))
    run.save_checkpoint(path := tmp_path / "ratio.ckpt")
    loaded = DensityRatio.load_from_checkpoint(path, backbone=backbone(), weights_only=True)
    assert loaded.trained and torch.equal(loaded.eval()(X2), model.eval()(X2))
    assert "val_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    if backbone():
        with pytest.raises(c2st.InputError, match="Pass backbone="):
            DensityRatio.load_from_checkpoint(path)


def test_trained_modules_plug_in_and_stay_frozen():
    data = TwoSampleData(X1, X2, Y1, Y2, batch_size=64)
    with pytest.raises(c2st.InputError, match="not been trained"):
        MMD(ratio=DensityRatio())
    ratio, regressor = fit(DensityRatio(), data), fit(Regressor(), data)
    classifier, before = fit(WeightedClassifier(ratio=ratio), data), ratio(X2).detach()
    assert (regressor(X1) - X1[:, 0]).detach().std() < 0.3
    torch.testing.assert_close(c2st.importance_weights(X1, X2, ratio=ratio), before)
    for method in (
        Classifier(ratio=ratio, classifier=classifier),
        GCM(learner=regressor),
        MMD(ratio=ratio, learner=regressor, bandwidth=1),
    ):
        assert c2st.conditional_test(*data.part("test"), method=method).pvalue < 0.01
    assert torch.equal(ratio(X2), before)


def test_a_users_cnn_is_a_classifier():
    def cnn():
        return nn.Sequential(
            nn.Conv2d(1, 4, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 1)
        )

    bright = torch.rand(2, 400) < 0.5
    x1, x2 = (torch.randint(100, (2, 400, 1, 6, 6)) + 100 * bright[..., None, None, None]).byte()
    y1, y2 = bright[0].long(), (~bright[1]).long()
    assert c2st.conditional_test(
        x1, y1, x2, y2, method=Classifier(classifier=cnn(), folds=1)
    ).reject
    data = TwoSampleData(x1, x2, y1, y2, batch_size=16)
    trained = fit(WeightedClassifier(cnn(), classes=2, learning_rate=0.02), data)
    assert c2st.conditional_test(*data.part("test"), method=Classifier(classifier=trained)).reject


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (lambda: DensityRatio(nn.Linear(5, 1)), (X1, X2), "first batch failed"),
        (Regressor, (X1, X2), "needs labels"),
        (DensityRatio, (X1, X2[:, :1]), "cannot be batched"),
        (DensityRatio, (X1, X2 / 0), "x2 has NaN or infinity at row 0"),
    ],
)
def test_mistakes_come_before_training(model, data, message):
    with pytest.raises(c2st.InputError, match=message):
        fit(model(), TwoSampleData(*data))


def test_the_second_datasets_classes_get_the_numbers_of_the_first():
    y = torch.arange(60) % 2
    old, new = TensorDataset(y.float(), y), TensorDataset(2.0 - 2 * y, y)
    old.classes, new.classes = ["ash", "elm"], ["fir", "ash"]
    (batch,) = TwoSampleData(old, DataLoader(new, 7, shuffle=True)).test_dataloader()
    assert batch["y"].tolist() == batch["x"].tolist() and set(batch["y"].tolist()) == {0, 1, 2}
