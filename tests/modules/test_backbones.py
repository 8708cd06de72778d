"""Any backbone fits any module, with no widths or classes to work out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_c2st as c2st
from tests.monitor.support import trainer
from torch_c2st.modules import (
    ClassPredictor,
    DensityRatio,
    Regressor,
    TwoSampleData,
    WeightedClassifier,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logging interval|__len__)")
_DRAW = torch.Generator().manual_seed(0)
Y = torch.randint(3, (2, 150), generator=_DRAW)
X = torch.randn(2, 150, 5, generator=_DRAW) + 3 * torch.eye(5)[Y]
NAMES = np.array(["ash", "elm", "fir"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(model, x=X, y=Y, **options):
    (run := trainer(max_epochs=1, **options)).fit(model, TwoSampleData(*x, *y))
    return run


def fitted(model, x=X, y=Y):
    fit(model, x, y)
    return model.eval()


class Applied(nn.Module):
    """A linear layer, and then a function that no look at the layers would show."""

    def __init__(self, function, width=3):
        super().__init__()
        self.layer, self.function = nn.Linear(5, width), function

    def forward(self, x):
        return self.function(self.layer(x))


@pytest.mark.parametrize(
    ("backbone", "returns"),
    [
        (lambda: nn.Linear(5, 3), "outputs"),
        (lambda: Applied(lambda z: {"logits": z.log_softmax(1)}), "outputs"),
        (lambda: Applied(lambda z: (z.softmax(1), None)), "probabilities"),
        (lambda: Applied(torch.relu_), "features"),
        (lambda: Applied(torch.Tensor.detach), "features"),
        (lambda: Applied(lambda z: z.view(-1, 2, 4), 8), "features"),
        (lambda: nn.Linear(5, 3).requires_grad_(False), "features"),
        (nn.Identity, "features"),
    ],
)
def test_features_get_a_head_and_logits_do_not(backbone, returns):
    model = fitted(ClassPredictor(backbone()))
    assert model.wiring.returns == returns and (model.head is None) == (returns != "features")
    again = ClassPredictor(backbone())
    again.load_state_dict(model.state_dict())
    assert again.classes == 3 and torch.equal(again.eval()(X[0]), model(X[0]))


def test_a_sigmoid_is_undone():
    plain, squashed = Applied(lambda z: z, 1), Applied(torch.sigmoid, 1)
    squashed.load_state_dict(plain.state_dict())
    one, two = (
        fitted(DensityRatio(each)).backbone_output({"x": X[0]}) for each in (plain, squashed)
    )
    torch.testing.assert_close(one, two, atol=1e-3, rtol=0)


def test_a_frozen_encoder_is_probed_and_left_as_it_was():
    encoder = nn.Sequential(nn.Linear(5, 12), nn.BatchNorm1d(12)).requires_grad_(False)
    before = {key: each.clone() for key, each in encoder.state_dict().items()}
    model = ClassPredictor(encoder)
    fit(model), fit(WeightedClassifier(encoder))
    assert encoder.training and (model(X[0]).argmax(1) == Y[0]).float().mean() > 0.9
    torch.testing.assert_close(encoder.state_dict(), before, atol=0, rtol=0)


def test_a_backbone_that_the_ratio_has_leaves_the_ratio_alone():
    shared = nn.Sequential(nn.LazyLinear(6), nn.ReLU())
    ratio = fitted(DensityRatio(shared))
    before = ratio.backbone_output({"x": X[0]})
    assert fitted(WeightedClassifier(shared, ratio)).trained
    assert torch.equal(ratio.backbone_output({"x": X[0]}), before)


@pytest.mark.parametrize(
    ("backbone", "side_by_side", "one_hot"),
    [
        (lambda: nn.LazyLinear(1), True, True),
        (lambda: nn.Linear(8, 7), True, True),
        (lambda: nn.Linear(6, 1), True, False),
        (lambda: nn.Linear(5, 7), False, True),
        (lambda: nn.Bilinear(5, 1, 4), True, False),
        (nn.Identity, False, True),
    ],
)
def test_a_classifier_finds_the_input_that_its_backbone_takes(
    tmp_path, backbone, side_by_side, one_hot
):
    fit(model := WeightedClassifier(backbone())).save_checkpoint(path := tmp_path / "c.ckpt")
    assert (model.wiring.side_by_side, model.wiring.one_hot) == (side_by_side, one_hot)
    loaded = WeightedClassifier.load_from_checkpoint(path, backbone=backbone(), weights_only=True)
    assert loaded.classes == 3 and torch.equal(loaded.eval()(X[0], Y[0]), model.eval()(X[0], Y[0]))


def test_classes_are_told_from_amounts():
    wide = torch.randint(14, (2, 300))
    x = torch.randn(2, 300, 14) + 3 * torch.eye(14)[wide]
    rare = Y.clone()
    rare[1, TwoSampleData(*X, *Y).part("test")[1].indices[0]] = 3
    for inputs, y, classes in [
        (X, rare, 4),
        (X, Y.float(), 3),
        (X, Y > 0, 2),
        (X, torch.eye(3)[Y], 3),
        (x, wide, 14),
        (X, (3 * X[..., 0]).round().abs().long(), None),
        (X, X[..., 0], None),
    ]:
        assert fitted(WeightedClassifier(), inputs, y).classes == classes


def test_a_regressor_reads_its_outputs_and_resumes(tmp_path):
    y = X[..., :2] * 5
    fit(model := Regressor(), y=y).save_checkpoint(path := tmp_path / "r.ckpt")
    assert torch.equal(Regressor.load_from_checkpoint(path)(X[0]), model(X[0]))
    trainer(max_epochs=2).fit(resumed := Regressor(), TwoSampleData(*X, *y), ckpt_path=path)
    assert resumed.steps == 2 * model.steps and (resumed(X[0]) - y[0]).std() < 1


def test_classes_go_by_name(tmp_path):
    words = pd.Series(NAMES[Y[0]], dtype="category"), NAMES[Y[1]].tolist()
    fit(ClassPredictor(), y=words).save_checkpoint(path := tmp_path / "p.ckpt")
    model, kept = ClassPredictor.load_from_checkpoint(path), Y > 0
    # Without the first class, the other two have other numbers.
    fewer = TwoSampleData(
        *(x[k] + 1e-3 for x, k in zip(X, kept)), *(NAMES[y[k]] for y, k in zip(Y, kept))
    )
    assert trainer().validate(model, fewer, verbose=False)[0]["val_accuracy"] > 0.8
    classifier = fitted(WeightedClassifier(), y=words)
    assert torch.equal(classifier(X[0], words[0]), classifier(X[0], Y[0]))
    method = c2st.methods.Classifier(ratio=c2st.learners.LLR(), classifier=classifier)
    named, numbered = (
        c2st.conditional_test(X[0] + 1, y1, X[1] + 1, y2, method=method, types={"y": "category"})
        for y1, y2 in (words, Y)
    )
    assert named.statistic == pytest.approx(numbered.statistic, abs=1e-3)
    with pytest.raises(c2st.InputError, match="'oak', and the module trained on the classes 'ash'"):
        classifier(X[0, :1], ["oak"])


@pytest.mark.parametrize("kind", [DensityRatio, WeightedClassifier])
@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        (lambda: nn.Linear(4, 1), "first batch.*shapes cannot be multiplied"),
        (lambda: Applied(lambda z: z.argmax(1)), "returned torch.int64"),
        (lambda: Applied(lambda z: {"a": z, "b": z}), "returned dict"),
        (lambda: Applied(lambda z: z.mean()), "first axis must be the rows"),
        (lambda: Applied(lambda z: z / 0), "NaN or infinity"),
        (lambda: nn.GRU(5, 2), "depends on the other rows"),
    ],
)
def test_bad_backbones_are_refused_before_training(kind, backbone, message):
    with pytest.raises(c2st.InputError, match=message):
        fit(model := kind(backbone()))
    assert not model.trained


def test_a_classifier_needs_its_ratio_trained_and_again(tmp_path):
    ratio = DensityRatio()
    early = WeightedClassifier(ratio=ratio)
    with pytest.raises(c2st.InputError, match="ratio has not been trained"):
        fit(WeightedClassifier(ratio=ratio))
    fit(ratio), fit(early).save_checkpoint(path := tmp_path / "c.ckpt")
    with pytest.raises(c2st.InputError, match="Pass ratio= again"):
        fit(WeightedClassifier.load_from_checkpoint(path))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mlp_classifier_3", [0.34544992, 0.35817656, 0.35699728]),
        ("unnumbered_classifier_3", [-0.00802701, -0.07407937, -0.01016916]),
        ("mlp_classifier_4", [-0.10796038806438446, -0.20220106840133667, -0.1244586706161499]),
    ],
)
def test_checkpoints_keep_the_wiring_that_they_had(name, expected):
    def backbone():
        return nn.Sequential(nn.LazyLinear(4), nn.ReLU()) if "mlp" in name else None

    path = Path(__file__).with_name(f"{name}.ckpt")
    model = WeightedClassifier.load_from_checkpoint(path, backbone=backbone()).eval()
    x = torch.randn(3, 20, generator=torch.Generator().manual_seed(3))
    assert model(x, x[:, :3].argmax(1)).tolist() == pytest.approx(expected, rel=1e-4)
    x1, x2, labels = torch.randn(200, 20), torch.randn(201, 20), torch.randint(3, (401,))
    data = TwoSampleData(x1, x2, *labels.split([200, 201]), batch_size=32)
    trainer(max_epochs=2).fit(resumed := WeightedClassifier(backbone()), data, ckpt_path=path)
    assert resumed.steps > model.steps and resumed.wiring == model.wiring
