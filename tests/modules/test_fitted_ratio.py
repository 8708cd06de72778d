"""`fit_ratio` and `load_ratio`."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_c2st as c2st
from experiments.datasets import fashion
from experiments.designs.ratios import fifty_columns
from tests.support import linear, true_ratio
from torch_c2st.learners import LLR, Network


def frame(x):
    return pd.DataFrame({"a": 1000 * x[:, 0], "kind": np.where(x[:, 1] > 0, "up", "down")})


X1, _, X2, _ = linear(rows=1500)
NEW = linear(1)[2]


@pytest.fixture(scope="module")
def ratio():
    return c2st.fit_ratio(frame(X1), frame(X2))


def test_it_weights_new_rows_by_name_down_to_one(ratio):
    weights = ratio(frame(NEW))
    assert (weights - true_ratio(torch.tensor(NEW))).square().mean() < 0.03
    torch.testing.assert_close(ratio(frame(NEW)[["kind", "a"]][:1]), weights[:1])
    assert ratio.diagnostics["imbalance_after"] < 0.1 < ratio.diagnostics["imbalance_before"]
    assert 900 < ratio.diagnostics["effective_sample_size"] < 1400 and not ratio.warnings
    with pytest.warns(UserWarning, match="not fitted on"):
        ratio(frame(NEW).assign(kind="sideways"))
    assert c2st.importance_weights(frame(X1), frame(NEW), ratio=ratio).tolist() == pytest.approx(
        weights.tolist(), rel=1e-4
    )


def test_clipping_and_flattening(ratio):
    tempered = c2st.fit_ratio(frame(X1), frame(X2), clip=1.2, flatten=0.5)
    torch.testing.assert_close(tempered(frame(NEW)), ratio(frame(NEW)).sqrt().clamp(max=1.2))
    assert (
        tempered.diagnostics["effective_sample_size"] > ratio.diagnostics["effective_sample_size"]
    )


@pytest.mark.parametrize("backbone", ["mlp", "conv", "own"])
def test_it_is_saved_whole_without_pickle_and_moves(tmp_path, backbone):
    images = fashion()[0][:120, :, ::4, ::4]
    own = nn.Sequential(nn.Flatten(), nn.Linear(49, 1)) if backbone == "own" else None
    ratio = c2st.fit_ratio(
        images[:60], images[60:], ratio=own or Network(backbone=backbone, max_epochs=2)
    )
    ratio.save(tmp_path / "ratio")
    loaded = c2st.load_ratio(tmp_path / "ratio", backbone=own)
    assert torch.equal(loaded(images), ratio(images)) and loaded.diagnostics == ratio.diagnostics
    torch.testing.assert_close(loaded(images / 255), ratio(images))
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(tmp_path / "ratio").namelist())
    assert loaded.to(torch.float64)(images).dtype == torch.float64
    assert {tensor.device.type for tensor in loaded.to("meta").state_dict().values()} == {"meta"}


def test_format_1_opens_whole_and_other_files_are_refused():
    weights = c2st.load_ratio(Path(__file__).with_name("ratio_1.npz"))(frame(np.eye(2)))
    assert weights.tolist() == pytest.approx([1.236903, 0.972409], rel=1e-4)
    with pytest.raises(c2st.InputError, match="holds a detector"):
        c2st.load_ratio(Path(__file__).parents[1] / "time/detector_1.npz")


def test_useless_weights_warn():
    images = fashion()[0][:1200, :, ::2, ::2]
    with pytest.warns(UserWarning, match="few rows carry|fail to balance"):
        c2st.importance_weights(images[:600], images[600:], ratio=LLR())
    with pytest.warns(UserWarning, match="fail to balance"):
        c2st.importance_weights(X1 * [1, 0.5], X2, ratio=LLR())


def test_format_2_knows_its_encoder():
    path = Path(__file__).with_name("ratio_2.npz")
    weights = c2st.load_ratio(path, x_encoder=torch.tanh)(torch.eye(2))
    assert weights.tolist() == pytest.approx([1.887442, 0.702069], rel=1e-4)
    with pytest.raises(c2st.InputError, match="another encoder"):
        c2st.load_ratio(path, x_encoder=torch.relu)


def test_weights_follow_a_narrower_group_into_its_tails():
    draw = fifty_columns(np.random.default_rng(0), 1000, False)
    found = c2st.importance_weights(draw.x1, draw.x2, seed=0).log().numpy()
    errors = found.clip(-4, 4) - draw.truth["log_ratio"].clip(-4, 4)
    # Curves that level off in the tails err by 0.6.
    assert np.sqrt(np.mean(errors**2)) < 0.45
