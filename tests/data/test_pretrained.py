"""Hugging Face models. Most are tiny ones of the real architectures, built on the spot."""

import json

import numpy as np
import pytest
import torch
import transformers as hf
from safetensors.torch import save_file

import torch_c2st as c2st
from torch_c2st.data.encoders.encoder import load_encoder

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
TINY = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
VISION = {**TINY, "image_size": 16, "patch_size": 8}
IMAGES = torch.rand(3, 3, 16, 16, generator=torch.Generator().manual_seed(0))


def encode(name, rows):
    encoder = load_encoder(str(name), "x_encoder", None)
    with torch.no_grad():
        return encoder.encode(rows), encoder.notes


def save(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)
    return folder


def test_a_classifier_gives_its_class_token_and_wrong_weights_are_refused(tmp_path):
    model = hf.ViTForImageClassification(hf.ViTConfig(**VISION)).eval()
    save(tmp_path, model, hf.ViTImageProcessorPil(size={"height": 16, "width": 16}))
    expected = model.vit((IMAGES * 255).round() / 127.5 - 1).last_hidden_state[:, 0]
    torch.testing.assert_close(encode(tmp_path, IMAGES)[0], expected, atol=1e-4, rtol=1e-3)
    save_file({"other.weight": torch.ones(1)}, tmp_path / "model.safetensors", {"format": "pt"})
    with pytest.raises(c2st.InputError, match="would be random"):
        encode(tmp_path, IMAGES)


def test_clip_reads_both_sides(tmp_path):
    config = hf.CLIPConfig(
        text_config={**TINY, "vocab_size": 30522, "eos_token_id": 102},
        vision_config=VISION,
        projection_dim=4,
    )
    processor = hf.CLIPImageProcessorPil(size={"shortest_edge": 16}, crop_size=16)
    save(tmp_path, hf.CLIPModel(config), hf.AutoTokenizer.from_pretrained(MINILM), processor)
    for rows in (IMAGES, ["a cat", "a dog", "two birds"]):
        assert encode(tmp_path, rows)[0].unique(dim=0).shape == (3, 4)


def test_t5_gives_its_encoder(tmp_path):
    config = hf.T5Config(vocab_size=30522, d_model=8, d_kv=8, d_ff=8, num_layers=1, num_heads=1)
    save(tmp_path, hf.T5ForConditionalGeneration(config), hf.AutoTokenizer.from_pretrained(MINILM))
    assert encode(tmp_path, ["a cat", "a dog"])[0].unique(dim=0).shape == (2, 8)


def test_minilm_follows_its_card():
    values, notes = encode(MINILM, ["word " * 300, "word " * 300 + "other " * 99])
    torch.testing.assert_close(values[0], values[1])
    assert values.norm(dim=1).tolist() == pytest.approx([1, 1]) and "first 256 tokens" in notes[0]


@pytest.mark.parametrize(
    ("mode", "pool"),
    [
        ("max_tokens", lambda states: states.amax(0)),
        ("lasttoken", lambda states: states[-1]),
        ("weightedmean_tokens", lambda states: torch.arange(1.0, 5) @ states / 10),
    ],
)
def test_a_cards_pooling_and_dense_layer_are_followed(tmp_path, mode, pool):
    model, dense = hf.BertModel(hf.BertConfig(**TINY)).eval(), torch.nn.Linear(8, 3)
    save(tmp_path, model, tokenizer := hf.AutoTokenizer.from_pretrained(MINILM))
    steps = [{"type": f"models.{kind}", "path": kind} for kind in ("Pooling", "Dense", "LSTM")]
    for name, content in (("modules", steps), ("Pooling/config", {f"pooling_mode_{mode}": True})):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    (tmp_path / "Dense").mkdir()
    save_file(dense.state_dict(prefix="linear."), tmp_path / "Dense/model.safetensors")
    values, notes = encode(tmp_path, ["a cat", "a much longer text, which pads the first"])
    states = model(**tokenizer("a cat", return_tensors="pt")).last_hidden_state[0]
    torch.testing.assert_close(values[0], dense(pool(states)).tanh(), atol=1e-5, rtol=1e-4)
    assert "a LSTM step, which is left out" in notes[0]


def test_a_wide_image_is_seen_whole():
    images = np.full((2, 3, 32, 64), 128, np.uint8)
    images[1, :, :, :8] = 255
    plain, marked = encode("facebook/dinov2-small", images)[0]
    assert (plain - marked).norm() > 0.1 * plain.norm()


def test_a_name_that_cannot_load_is_an_input_error(tmp_path):
    with pytest.raises(c2st.InputError, match="could not be loaded"):
        encode(tmp_path, IMAGES)
