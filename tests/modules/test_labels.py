"""The modules read Y as every other call does."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import torch_c2st as c2st
from tests.monitor.support import trainer
from torch_c2st.methods import DoublyRobust
from torch_c2st.modules import (
    ClassPredictor,
    DensityRatio,
    Regressor,
    TwoSampleData,
    WeightedClassifier,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")
_DRAW = torch.Generator().manual_seed(0)
Y = torch.randint(4, (2, 150), generator=_DRAW)
X = torch.randn(2, 150, 5, generator=_DRAW) + 3 * torch.eye(5)[Y]
NAMES = np.array(["ash", "elm", "fir", "oak"])
TENTH = torch.arange(150) % 10 == 0


def fit(model, data):
    torch.manual_seed(0)
    (run := trainer(max_epochs=1)).fit(model, data)
    model.run = run
    return model.eval()


def served(data):
    return [int(y) for rows in data.part("test") for _, y in rows]


def named(k, names):
    rows = TensorDataset(X[k], Y[k])
    rows.classes = list(names)
    return rows


@pytest.mark.parametrize("respell", [np.char.upper, lambda names: np.char.add(names, " ")])
def test_another_spelling_is_the_same_class(respell):
    for groups in [
        (*X, NAMES[Y[0]], respell(NAMES)[Y[1]]),
        (named(0, NAMES), named(1, respell(NAMES))),
    ]:
        with pytest.warns(UserWarning, match="which were read as one"):
            data = TwoSampleData(*groups)
        assert data.class_names == NAMES.tolist() and served(data) == served(TwoSampleData(*X, *Y))
    model = fit(WeightedClassifier(), data)
    assert torch.equal(model(X[0], respell(NAMES)[Y[0]]), model(X[0], Y[0]))


@pytest.mark.parametrize(
    "coded",
    [
        lambda y: pd.Series(10 * y + 100, dtype="category"),
        lambda y: (10 * y + 100).astype(str),
        lambda y: pd.Categorical(y / 10 - 0.15),
        lambda y: pd.Categorical(y + 10**9),
    ],
)
def test_codes_are_classes(coded):
    ys = [coded(y) for y in Y.numpy()]
    plain, model = (fit(WeightedClassifier(), TwoSampleData(*X, *each)) for each in (Y, ys))
    assert model.classes == 4
    torch.testing.assert_close(model(X[0], ys[0]), plain(X[0], Y[0]))


def test_codes_reach_a_checkpoint_and_the_test(tmp_path):
    codes = 10 * Y[0] + 100, 10 * Y[1].where(Y[1] < 3, 0) + 100
    data = TwoSampleData(*X, *(pd.Categorical(y.numpy()) for y in codes))
    assert fit(Regressor(), data)(X[0]).mean() > 100
    for kind in (WeightedClassifier, ClassPredictor):
        fit(kind(), data).run.save_checkpoint(path := tmp_path / "c.ckpt")
        model = kind.load_from_checkpoint(path)
        assert trainer().test(model, data, verbose=False)[0]["test_pvalue"] < 0.05
    assert model(X[0]).shape == (150, 4)
    assert c2st.conditional_test(*data.part("test"), method=DoublyRobust(outcome=model)).reject


@pytest.mark.parametrize(
    "groups",
    [
        lambda: (*X, Y[0], Y[1].masked_fill(TENTH, -100)),
        lambda: (*(X + 9 * Y[..., None]), Y[0], Y[1].masked_fill(TENTH, -1)),
        lambda: (*X, Y[0].float(), Y[1].masked_fill(TENTH, -100).float()),
        lambda: (*X, NAMES[Y[0]], np.where(TENTH, "unlabeled", NAMES[Y[1]])),
        lambda: (TensorDataset(X[0], Y[0]), TensorDataset(X[1], Y[1].masked_fill(TENTH, -1))),
    ],
)
def test_rows_with_no_label_reach_only_the_ratio(groups):
    def rows(data):
        loaders = data.train_dataloader(), data.val_dataloader()
        return torch.cat([batch["y"] for loader in loaders for batch in loader])

    with pytest.warns(UserWarning, match="15 rows have the label"):
        model = fit(WeightedClassifier(), data := TwoSampleData(*groups()))
    assert model.classes == 4 and rows(data).min() == 0
    fit(DensityRatio(), data)
    assert rows(data).min() < 0


def test_a_users_own_loader_is_read_too():
    loader = TwoSampleData(*X, *Y).train_dataloader()
    assert fit(WeightedClassifier(), loader).classes == fit(ClassPredictor(), loader).classes == 4
    loader = TwoSampleData(*X, Y[0], Y[1].masked_fill(TENTH, -100)).train_dataloader()
    with pytest.warns(UserWarning), pytest.raises(c2st.InputError, match="rows with no label"):
        fit(WeightedClassifier(), loader)


@pytest.mark.parametrize("ys", [Y, NAMES[Y], torch.eye(4)[Y]], ids=["numbers", "names", "one-hot"])
def test_an_embedding_gets_the_classes_places(ys):
    class Embeds(nn.Module):
        def __init__(self):
            super().__init__()
            self.of_x, self.of_y = nn.Linear(5, 8), nn.Embedding(4, 8)

        def forward(self, x, y):
            self.got = y
            return (self.of_x(x) * self.of_y(y)).sum(1)

    fit(WeightedClassifier(backbone := Embeds()), TwoSampleData(*X, *ys))(X[0], ys[0])
    assert torch.equal(backbone.got, Y[0])


def conv():
    return nn.Conv2d(1, 2, 3)


@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (
            DensityRatio,
            lambda: [pd.DataFrame({"a": X[0, :, 0], "b": NAMES[Y[0]]})] * 2,
            "'b' of x1",
        ),
        (DensityRatio, lambda: (*X, NAMES[Y[0]], Y[1]), "y1 holds names.* y2 holds none"),
        (DensityRatio, lambda: (*X, NAMES[Y[0]], [None, *NAMES[Y[1, 1:]]]), "y2 has missing"),
        (ClassPredictor, lambda: (*X, *Y.masked_fill(TENTH, -1)), "holds '-1'.* write -100"),
        (ClassPredictor, lambda: (*X, *X[..., 0]), "For amounts use Regressor"),
        (lambda: DensityRatio(conv()), lambda: torch.rand(2, 150, 6, 6), r"x\[:, None\]"),
        (lambda: WeightedClassifier(conv()), lambda: (*torch.rand(2, 150, 6, 6), *Y), "channels,"),
        (lambda: WeightedClassifier(DensityRatio()), lambda: (*X, *Y), "as ratio="),
        (
            lambda: WeightedClassifier(ratio=fit(DensityRatio(), TwoSampleData(*X[..., :2]))),
            lambda: (*X, *Y),
            "^ratio failed",
        ),
    ],
)
def test_an_error_names_its_cause(model, groups, message):
    with pytest.raises(c2st.InputError, match=message):
        fit(model(), TwoSampleData(*groups()))
