import weakref

import numpy as np
import pytest
import torch
from torch import nn

import torch_c2st as c2st
from experiments.datasets import fashion
from tests.support import linear
from torch_c2st.data.encoders.encoder import load_encoder


def test_uint8_and_float_images_agree():
    images, labels = (part[:300] for part in fashion())
    found = [
        c2st.conditional_test(x[:150], labels[:150], x[150:], labels[150:]).pvalue
        for x in (images, images / 255)
    ]
    assert found[0] == pytest.approx(found[1], abs=0.02)


def test_wide_embeddings_work_as_x_and_as_y():
    x1, y1, x2, y2 = linear(change=1.5)
    mix = np.random.default_rng(0).normal(size=(2, 4096))
    assert c2st.conditional_test(x1 @ mix, y1, x2 @ mix, y2).reject
    assert c2st.conditional_test(x1, np.outer(y1, mix[0]), x2, np.outer(y2, mix[0])).reject


def test_a_module_runs_in_eval_mode_and_is_handed_back_as_it_came():
    module = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout())
    module[1].eval()
    data = [torch.tensor(part).float() for part in linear()]
    state = torch.get_rng_state()
    found = c2st.conditional_test(*data, x_encoder=module)
    assert [part.training for part in module] == [True, False, True, True]
    assert (
        module[2].num_batches_tracked == 0
        and data[0].min() < 0
        and torch.equal(state, torch.get_rng_state())
    )
    with torch.no_grad():
        by_hand = c2st.conditional_test(module.eval()(data[0]), data[1], module(data[2]), data[3])
    assert found.pvalue == pytest.approx(by_hand.pvalue, abs=0.01)


def test_a_stream_does_not_hold_its_raw_rows():
    def batches():
        for _ in range(8):
            assert sum(reference() is not None for reference in alive) <= 1
            x = torch.randn(10, 500)
            alive.append(weakref.ref(x))
            yield x, torch.randn(10)

    alive = []
    assert c2st.conditional_test(batches(), batches(), x_encoder=lambda x: x[:, :2]).diagnostics[
        "rows"
    ] == [80, 80]


def test_progress_is_shown_on_request(capsys):
    c2st.marginal_test(*linear()[::2], x_encoder=torch.sin, progress=True)
    assert "x_encoder" in capsys.readouterr().err


def test_an_encoder_must_return_a_row_for_each_row():
    with pytest.raises(c2st.InputError, match="x_encoder returned 2 rows"):
        c2st.conditional_test(*linear(), x_encoder=lambda x: x.mean(0))


@pytest.mark.parametrize("encoder", [None, "sentence-transformers/all-MiniLM-L6-v2"])
def test_texts_work_as_x_and_as_y(encoder):
    rng = np.random.default_rng(0)
    words = ["wonderful", "dreadful"]
    groups = []
    for flipped in (False, True):
        liked = rng.integers(2, size=100)
        groups += [
            [f"Film {rng.integers(9999)} was {words[k]}" for k in liked],
            (liked == 1) != flipped,
        ]
    result = c2st.conditional_test(*groups, x_encoder=encoder)
    assert result.reject and ("word counts" in str(result)) == (encoder is None)
    assert c2st.conditional_test(
        groups[1], groups[0], groups[3], groups[2], y_encoder=encoder
    ).reject


def test_dinov2_uses_its_own_preprocessing(capfd):
    encoder, images = load_encoder("facebook/dinov2-small", "x_encoder", None), fashion()[0][:2]
    with torch.no_grad():
        features = encoder.encode(images)
        torch.testing.assert_close(encoder.encode(images / 255), features)
    assert features.shape == (2, 384) and not torch.allclose(*features, atol=0.1)
    assert capfd.readouterr().out == ""
    with pytest.raises(c2st.InputError, match="from 0 to 1"):
        encoder.encode(images - 100.0)
