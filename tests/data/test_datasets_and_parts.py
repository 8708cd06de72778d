"""Hugging Face datasets, an X of several parts, sounds and boxes."""

import io

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from PIL import Image
from scipy.io import wavfile

import torch_c2st as c2st
from torch_c2st.data.encoders.encoder import load_encoder
from torch_c2st.monitor import ShiftDetector

NAMES = ["dark", "grey", "light"]


def photos(seed, wrong=False, names=NAMES):
    """At site b, if `wrong`, most dark images are called light."""
    rng = np.random.default_rng(seed)
    shade, site = rng.integers(3, size=300), rng.choice(["a", "b"], 300)
    pixels = (rng.normal(60 + 60 * shade[:, None, None], 20, (300, 4, 4))).clip(0, 255)
    label = np.where(wrong & (shade == 0) & (site == "b") & (rng.random(300) < 0.8), 2, shade)
    columns = {
        "photo": [Image.fromarray(each.astype(np.uint8)) for each in pixels],
        "site": site.tolist(),
        "shade": [names.index(NAMES[k]) for k in label],
    }
    return datasets.Dataset.from_dict(columns).cast_column(
        "shade", datasets.ClassLabel(names=names)
    )


def test_a_dataset_is_read_with_its_names_and_its_images_are_shown():
    old, new = photos(0), photos(1, wrong=True, names=NAMES[::-1])
    report = c2st.diagnose_shift(old, new)
    assert "of dark became light" in str(report)
    assert (
        report.examples[0].picture.shape == (4, 4, 3) and report.examples[0].cells["y"] == "light"
    )
    streams = [each.to_iterable_dataset() for each in (old, new)]
    assert c2st.conditional_test(*streams).pvalue == report.concept.pvalue
    columns = c2st.conditional_test(old["photo"], old["shade"], new["photo"], new["shade"])
    assert columns.pvalue == report.concept.pvalue
    assert not c2st.conditional_test(old, photos(2, names=NAMES[::-1])).reject


def test_images_reach_an_encoder_a_batch_at_a_time_and_other_parts_stay_columns():
    def encode(pictures):
        sizes.append(len(pictures))
        return np.tile([np.array(each).ravel() for each in pictures], 2)

    sizes, columns = [], (["photo", "site"], "shade")
    report = c2st.diagnose_shift(
        photos(0), photos(1, wrong=True), columns=columns, x_encoder={"photo": encode}
    )
    assert max(sizes) == 64 and report.regions[0]["label"] == "site = b"
    assert report.examples[0].cells["site"] == "b" and report.examples[0].picture is not None


def parts(seed, change=0.0):
    rng = np.random.default_rng(seed)
    vector, topic = torch.tensor(rng.normal(size=(200, 3))), rng.integers(2, size=200)
    notes = [f"{('late', 'lost')[k]} parcel number {rng.integers(10**6)}" for k in topic]
    x = {"vector": vector, "note": notes, "site": rng.choice(["a", "b"], 200)}
    return x, vector[:, 0].numpy() + 2 * topic + change + rng.normal(size=200)


def test_a_dict_of_parts_is_tested_kept_and_loaded(tmp_path):
    result = c2st.conditional_test(*parts(0), *parts(1, 1.0))
    assert result.reject and "'note' is free text" in result.warnings[0]
    encoders = {"vector": torch.nn.Tanh()}
    detector = ShiftDetector(x_encoder=encoders).fit(*parts(0))
    detector.save(tmp_path / "detector.npz")
    again = ShiftDetector.load(tmp_path / "detector.npz", x_encoder=encoders)
    assert again.test(*parts(1, 2.0)).pvalue < 0.001
    with pytest.raises(c2st.InputError, match="another encoder"):
        ShiftDetector.load(tmp_path / "detector.npz", x_encoder={"vector": torch.nn.Sigmoid()})


def test_columns_name_x_and_y_in_frames_and_tabular_datasets_need_none():
    frames = [pd.DataFrame({"a": x["vector"][:, 0], "y": y}) for x, y in (parts(0), parts(1, 1.0))]
    expected = c2st.conditional_test(*(part for f in frames for part in (f[["a"]], f.y))).pvalue
    assert c2st.conditional_test(*frames, columns=(["a"], "y")).pvalue == expected
    tables = [datasets.Dataset.from_pandas(frame.assign(idx=range(200))) for frame in frames]
    assert c2st.conditional_test(*tables).pvalue == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (lambda: (photos(0), photos(1)), {"columns": ("foto", "shade")}, "Did you mean 'photo'"),
        (lambda: (photos(0), photos(1)), {"columns": "photo"}, "columns must name X and Y"),
        (lambda: [datasets.DatasetDict(train=photos(0))] * 2, {}, "several splits: 'train'"),
        (lambda: (*parts(0), *parts(1)), {"x_encoder": {"image": abs}}, "names the parts 'image'"),
        (lambda: ({"a": range(9), "b": range(30)}, range(30)) * 2, {}, "one value for each row"),
        (lambda: ([{"array": [0.0], "sampling_rate": 8}] * 30, range(30)) * 2, {}, "whisper"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(c2st.InputError, match=message):
        c2st.conditional_test(*arguments(), **options)


def test_a_sound_has_the_same_features_in_each_form(tmp_path):
    sizes = {"d_model": 8, "encoder_layers": 1, "decoder_layers": 1, "max_source_positions": 50}
    heads = {"encoder_attention_heads": 1, "decoder_attention_heads": 1, "encoder_ffn_dim": 8}
    whisper = transformers.WhisperModel(transformers.WhisperConfig(**sizes, **heads))
    whisper.save_pretrained(tmp_path)
    transformers.WhisperFeatureExtractor(chunk_length=1).save_pretrained(tmp_path)

    def tone(pitch, rate=16_000, seconds=0.5):
        return (0.5 * np.sin(2 * np.pi * pitch * np.arange(rate * seconds) / rate)).astype("f4")

    wavfile.write(file := io.BytesIO(), 16_000, np.c_[tone(440), tone(440)])
    encoder = load_encoder(str(tmp_path), "x_encoder", None)
    bare, other = encoder.encode([tone(440), tone(3000, seconds=2)])
    forms = [{"array": tone(440, 48_000), "sampling_rate": 48_000}, {"bytes": file.getvalue()}]
    assert ((encoder.encode(forms) - bare).norm(dim=1) < 0.1 * (other - bare).norm()).all()
    halves = [tone(440, seconds=1), tone(3000, seconds=1)]
    whole = encoder.encode([np.concatenate(halves)])[0]
    torch.testing.assert_close(whole, encoder.encode(halves).mean(0))


@pytest.mark.parametrize(
    "annotate",
    [
        lambda boxes, kinds: {"boxes": torch.tensor(boxes), "labels": torch.tensor(kinds)},
        lambda boxes, kinds: [{"bbox": b, "category_id": k} for b, k in zip(boxes.tolist(), kinds)],
        lambda boxes, kinds: np.c_[kinds, boxes],
    ],
    ids=["torchvision", "coco", "yolo"],
)
def test_boxes_of_one_class_that_are_no_longer_drawn(annotate):
    def scenes(seed, kept):
        rng = np.random.default_rng(seed)
        kinds = [rng.integers(3, size=k) for k in rng.integers(6, size=200)]
        x = np.array([np.bincount(each, minlength=3) for each in kinds]) + rng.normal(size=(200, 3))
        kinds = [each[each < kept] for each in kinds]
        return x, [annotate(rng.random((len(each), 4)), each) for each in kinds]

    assert not c2st.conditional_test(*scenes(0, 3), *scenes(1, 3)).reject
    report = c2st.diagnose_shift(*scenes(0, 3), *scenes(1, 2))
    assert min(report.responses, key=lambda r: r["gap"] * ("class" in r["name"]))["name"].endswith(
        "2"
    )
    assert report.concept.reject and "Y is boxes" in report.warnings[0]
