"""Hugging Face models. Most are tiny ones of the real architectures, built on the spot."""

import json
import logging
import sys

import numpy as np
import pytest
import torch
import transformers as hf
from PIL import Image
from safetensors.torch import save_file

import torch_c2st as c2st
from torch_c2st.data.encoders.encoder import load_encoder
from torch_c2st.data.encoders.identity import check_identity, identity
from torch_c2st.data.encoders.sounds import waveform

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
TINY = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
VISION = {**TINY, "image_size": 16, "patch_size": 8}
IMAGES = torch.rand(3, 3, 16, 16, generator=torch.Generator().manual_seed(0))
TONE = np.sin(np.arange(400) / 5)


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
    expected = model.vit(2 * IMAGES - 1).last_hidden_state[:, 0]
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


@pytest.fixture
def carded(tmp_path):
    """A folder whose card has a prompt, two poolings, a layer norm and a dense layer."""
    # Imported here, since it takes seconds that every process of the suite would pay.
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules as steps

    torch.manual_seed(0)
    bert = hf.BertModel(hf.BertConfig(**TINY))
    words = steps.Transformer(str(save(tmp_path, bert, hf.AutoTokenizer.from_pretrained(MINILM))))
    layers = [words, steps.Pooling(8, ("cls", "max")), steps.LayerNorm(16), steps.Dense(16, 3)]
    model = SentenceTransformer(
        modules=layers, prompts={"ask": "what is: "}, default_prompt_name="ask", device="cpu"
    )
    model.save(str(tmp_path), create_model_card=False)
    return tmp_path, model.eval()


def test_a_card_is_followed_whole_and_in_silence(carded, capfd):
    folder, model = carded
    texts = ["a cat", "", "a much longer text, which pads the first"]
    level = logging.getLogger("sentence_transformers").level
    capfd.readouterr()
    values, notes = encode(folder, [*texts, None])
    assert capfd.readouterr() == ("", "") and not notes
    assert logging.getLogger("sentence_transformers").level == level
    torch.testing.assert_close(values[:3], model.encode(texts, convert_to_tensor=True))
    assert values[3].isnan().all()


def test_a_file_that_was_fitted_on_part_of_a_card_keeps_to_that_part(carded):
    folder, model = carded
    words, pooling, _, dense = model
    partly = type(model)(modules=[words, pooling, dense], device="cpu")
    encoder = load_encoder(str(folder), "x_encoder", None)
    stored = identity(load_encoder(partly, "x_encoder", None), {"form": "texts"})
    check_identity(encoder, stored, "the file")
    expected = partly.encode(["a cat"], convert_to_tensor=True)
    torch.testing.assert_close(encoder.encode(["a cat"]), expected)
    with pytest.raises(c2st.InputError, match="another encoder"):
        check_identity(encoder, stored | {"values": -stored["values"]}, "the file")


def test_a_cards_own_code_is_not_run(carded):
    folder, _ = carded
    (folder / "mine.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    listed = json.loads((folder / "modules.json").read_text())
    listed[-1]["type"] = "mine.Step"
    (folder / "modules.json").write_text(json.dumps(listed))
    with pytest.raises(c2st.InputError, match="could not be loaded"):
        encode(folder, ["a cat"])
    assert not (folder / "ran").exists()


def test_a_card_names_the_extra_that_it_needs(carded, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(ImportError, match=r"torch-c2st\[encoders\]"):
        encode(carded[0], ["a cat"])


@pytest.mark.filterwarnings("ignore:At least one mel")
def test_a_long_sound_is_heard_to_its_end(tmp_path):
    model = hf.ASTModel(hf.ASTConfig(**TINY, max_length=100))
    save(tmp_path, model, hf.ASTFeatureExtractor(max_length=100))
    low, high = np.sin(np.arange(16_000, dtype="f4") * [[0.1], [1]])
    (first, last, both), notes = encode(tmp_path, [low, high, np.r_[low, high]])
    torch.testing.assert_close(both, (first + last) / 2)
    encoder = load_encoder(str(tmp_path), "x_encoder", None)
    encoder.read_as_released()
    torch.testing.assert_close(encoder.encode([np.r_[low, high]])[0], first, atol=0.03, rtol=0)
    assert not notes


def test_integer_samples_are_heard_at_their_depth_or_refused():
    for dtype in ("uint8", "int8", "uint16", "int16", "uint32", "int32"):
        limits = np.iinfo(dtype)
        samples = (limits.min + (TONE + 1) / 2 * (limits.max - limits.min)).astype(dtype)
        for held in (samples, torch.from_numpy(samples)):
            assert waveform(held, 8000, "x_encoder") == pytest.approx(TONE, abs=0.02)
    narrow = (TONE * 32767).astype("int16")
    widened = [narrow.astype(dtype) for dtype in ("int32", "int64", "float32")]
    for samples in (*widened, narrow.tolist(), 256 * widened[0], (widened[0] + 32768).astype("u4")):
        with pytest.raises(c2st.InputError, match="int16 if it has 16 bits"):
            waveform(samples, 8000, "x_encoder")


def test_channels_are_mixed_in_either_layout_and_never_cancel():
    for other, expected in ((TONE, TONE), (0 * TONE, TONE / 2), (-TONE, TONE)):
        for stereo in (np.c_[TONE, other], np.stack([TONE, other])):
            assert waveform(stereo, 8000, "x_encoder") == pytest.approx(expected, abs=1e-6)
    with pytest.raises(c2st.InputError, match="Name its rate"):
        waveform({"array": TONE, "sample_rate": 44_100}, 8000, "x_encoder")


@pytest.fixture(params=["convnext", "bit"])
def cropping(request, tmp_path):
    """One processor crops as it resizes, and the other in a step of its own."""
    torch.manual_seed(0)
    config = hf.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1])
    if request.param == "convnext":
        processor = hf.ConvNextImageProcessorPil(size={"shortest_edge": 16}, crop_pct=0.5)
    else:
        processor = hf.BitImageProcessorPil(size={"shortest_edge": 32}, crop_size=16)
    return save(tmp_path, hf.ResNetModel(config), processor)


@pytest.mark.parametrize("width", [32, 64])
def test_the_edges_of_an_image_are_seen(cropping, width):
    images = np.full((3, 3, 32, width), 128, np.uint8)
    images[1, :, :, :2] = images[2, :, -2:] = 255
    assert len(encode(cropping, images)[0].unique(dim=0)) == 3


def test_each_type_of_pixel_has_one_white_and_16_bits_are_not_rounded(cropping):
    grey = (255 * IMAGES[:, 0]).byte().numpy()
    deep = grey.astype("u2") * 257
    expected = encode(cropping, grey)[0]
    mixed = [Image.fromarray(deep[0]), torch.from_numpy(deep[1]), grey[2] / 255]
    for rows in (deep, mixed):
        torch.testing.assert_close(encode(cropping, rows)[0], expected)
    faint = encode(cropping, [np.full((16, 16), level, "u2") for level in (0, 100)])[0]
    assert not torch.equal(*faint)
    with pytest.raises(c2st.InputError, match="int32 from"):
        encode(cropping, [Image.fromarray(deep[0].astype("i4"))])


def test_a_name_that_cannot_load_is_an_input_error(tmp_path):
    with pytest.raises(c2st.InputError, match="could not be loaded"):
        encode(tmp_path, IMAGES)
