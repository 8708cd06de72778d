"""The modules with frames, streams and tokens, and in Trainers of many kinds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging
from torch import nn

import torch_c2st as c2st
from tests.monitor.support import trainer
from tests.support import linear, true_ratio
from torch_c2st.modules import DensityRatio, Regressor, TwoSampleData, WeightedClassifier

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")
X1, Y1, X2, Y2 = (torch.tensor(part).float() for part in linear(rows=1500))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(model, data, epochs=4, callbacks=(), **options):
    trainer(*callbacks, max_epochs=epochs, **options).fit(model, data)
    return model


def error(weights):
    """A constant ratio has 0.28."""
    return float((weights.detach() - true_ratio(X2)).square().mean())


def test_a_checkpoint_of_format_1_gives_the_same_ratio():
    path = Path(__file__).with_name("density_ratio_1.ckpt")
    model = DensityRatio.load_from_checkpoint(path, weights_only=True)
    assert model([[2.0, 3.0], [9.0, 8.0]]).tolist() == pytest.approx([0.61292779, 2.07541251], 1e-5)


def test_a_checkpoint_of_format_2_knows_its_columns():
    path = Path(__file__).with_name("density_ratio_2.ckpt")
    model = DensityRatio.load_from_checkpoint(path, weights_only=True)
    assert (
        model(pd.DataFrame({"b": [3.0], "a": [2.0]})) == model([[2.0, 3.0]]) != model([[3.0, 2.0]])
    )


def test_columns_go_by_name():
    one, two = (pd.DataFrame(x.numpy(), columns=["a", "b"]) for x in (X1, X2))
    model = fit(DensityRatio(), TwoSampleData(one, two[["b", "a"]]))
    assert error(model(two[["b", "a"]])) < 0.08 and error(model(X2.numpy()[::-1]).flip(0)) < 0.08
    assert error(c2st.importance_weights(one[["b", "a"]], two, ratio=model)) < 0.08
    with pytest.raises(c2st.InputError, match="'b', 'c'"):
        model(two.rename(columns={"b": "c"}))
    with pytest.raises(c2st.InputError, match=r"y1\.loc"):
        TwoSampleData(one, two, one.a[::-1], two.a)


def test_timestamps_and_sentinels_do_not_flatten_a_column():
    one, two = (1.7e9 + x.double() for x in (X1, X2))
    assert error(fit(DensityRatio(), TwoSampleData(one, two))(two)) < 0.08
    with pytest.warns(UserWarning, match="differ too little for float32"):
        fit(DensityRatio(nn.Linear(2, 1)), TwoSampleData(one, two), 1)
    one, two = (x.masked_fill(torch.rand(x.shape) < 0.02, -9999) for x in (X1, X2))
    assert error(fit(DensityRatio(), TwoSampleData(one, two))(X2)) < 0.1
    assert (fit(Regressor(), TwoSampleData(one, two, Y1, Y2))(X2) - X2[:, 0]).detach().std() < 0.3


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"callbacks": [StochasticWeightAveraging(1e-3, 3, 1)]},
        lambda: {"callbacks": [EMAWeightAveraging(decay=0.8)]},
        lambda: {"precision": "64-true"},
    ],
    ids=["swa", "ema", "double"],
)
def test_averaging_and_double_precision(options):
    data = TwoSampleData(10 * X1 + 7, 10 * X2 + 7, Y1, Y2, batch_size=64)
    ratio = fit(DensityRatio(), data, 5, **options())
    assert error(ratio(10 * X2 + 7)) < 0.1
    assert fit(WeightedClassifier(ratio=ratio), data, 4, **options())(X2, Y2).isfinite().all()


def test_plain_loaders_build_the_backbone_before_callbacks_copy_it():
    loader = TwoSampleData(X1, X2).train_dataloader()
    assert error(fit(DensityRatio(), loader, callbacks=[EMAWeightAveraging(decay=0.8)])(X2)) < 0.1


def test_a_compiled_backbone_of_two_arguments_and_predict():
    backbone = torch.compile(nn.Bilinear(2, 1, 1), backend="eager")
    data = TwoSampleData(X1, X2, Y1, Y2)
    model = fit(WeightedClassifier(backbone), data, 1)
    x, y = map(torch.stack, zip(*(row for rows in data.part("test") for row in rows)))
    torch.testing.assert_close(torch.cat(trainer().predict(model, data)), model(x, y).detach())


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding.from_pretrained(torch.zeros(9, 1), freeze=False)

    def forward(self, input_ids, attention_mask):
        return (self.words(input_ids)[..., 0] * attention_mask).sum(1)


@pytest.mark.parametrize("backbone", [lambda: None, Bag])
def test_rows_of_tokens(backbone):
    class Texts(torch.utils.data.Dataset):
        def __init__(self, words):
            rng = np.random.default_rng(len(words))
            self.ids = [rng.choice(words, 2 + k % 3).tolist() for k in range(300)]

        def __len__(self):
            return len(self.ids)

        def __getitem__(self, k):
            return {
                "input_ids": self.ids[k],
                "attention_mask": [1] * len(self.ids[k]),
                "labels": k % 2,
            }

    data = TwoSampleData(Texts([1, 1, 1, 2]), Texts([1, 2, 2]), batch_size=16)
    model = fit(DensityRatio(backbone(), learning_rate=0.02), data, 6)
    ids = torch.tensor([[1, 1, 1], [2, 2, 2]])
    first, second = model({"input_ids": ids, "attention_mask": ids > 0}).tolist()
    assert first > 1 > second
    assert fit(WeightedClassifier(backbone(), model, classes=2), data, 1).trained


def test_a_resumed_run_is_the_unbroken_one(tmp_path):
    whole = fit(DensityRatio(), TwoSampleData(X1, X2), 3, num_sanity_val_steps=0)
    torch.manual_seed(0)
    (first := trainer(max_epochs=2, num_sanity_val_steps=0)).fit(
        DensityRatio(), TwoSampleData(X1, X2)
    )
    first.save_checkpoint(path := tmp_path / "half.ckpt")
    trainer(max_epochs=3, num_sanity_val_steps=0).fit(
        resumed := DensityRatio(), TwoSampleData(X1, X2), ckpt_path=path
    )
    torch.testing.assert_close(resumed(X2), whole(X2))
    with pytest.warns(UserWarning, match="some that trained will be tested"):
        trainer().test(resumed, TwoSampleData(X1, X2, seed=1), ckpt_path=path, verbose=False)
