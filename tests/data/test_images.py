"""What an image shows reaches the test, on one scale for all rows, or the call refuses."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import torch_c2st as c2st
from torch_c2st.data.encoders.encoder import load_encoder
from torch_c2st.data.sample import prepare
from torch_c2st.monitor.layers import layer_function

LEVELS = np.random.default_rng(0).integers(256, size=(30, 4, 6))
BYTES, DEEP = LEVELS.astype("u1"), (LEVELS * 257).astype("u2")


def read(*groups):
    """The pixels of all groups in their order, and the schema."""
    sample, _ = prepare([(x, None) for x in groups], seed=0, labelled=False)
    return sample.x.original[sample.origin.argsort()].numpy(), sample.x.schema


def pictures(arrays):
    return list(map(Image.fromarray, arrays))


def reopened(picture, kind, **options):
    picture.save(file := io.BytesIO(), kind, **options)
    return Image.open(file)


@pytest.mark.parametrize(
    "values", [DEEP, DEEP.astype(">u2"), 10**6 * LEVELS.astype("i4") - 7, LEVELS.astype("f4") / 999]
)
def test_deep_images_keep_their_numbers_in_first_rows_and_later_ones(values):
    pixels, schema = read(pictures(values), values)
    np.testing.assert_array_equal(pixels, np.tile(values.reshape(30, -1), (2, 1)))
    later = schema.table(pictures(values[:1]), "x", "raise").numeric
    np.testing.assert_array_equal(later, pixels[:1])


def test_a_module_gets_16_bits_on_the_scale_of_bytes():
    encoder = load_encoder(nn.Flatten(), "x_encoder", None)
    expected = encoder.encode(pictures(BYTES))
    for rows in (pictures(DEEP), DEEP[:, None], torch.from_numpy(DEEP[:, None])):
        torch.testing.assert_close(encoder.encode(rows), expected)


@pytest.mark.parametrize("other", [BYTES, BYTES / 255])
def test_two_depths_are_refused_between_groups_within_one_and_later(other):
    for first, later in ((DEEP, other), (other, DEEP)):
        with pytest.raises(c2st.InputError, match="own white"):
            read(first, later)
        with pytest.raises(c2st.InputError, match="own white"):
            read(first)[1].table(later, "x", "raise")
    for rows in ([*DEEP, *other], pictures([*DEEP, other[0]])):
        with pytest.raises(c2st.InputError, match="one type and one scale"):
            read(rows)


def test_later_bytes_take_the_scale_of_the_first_rows_however_dark_they_are():
    dark = np.full((1, 4, 6), 5, "u1")
    for first, expected in ((BYTES / 255, 5 / 255), (BYTES * 1.0, 5), (BYTES, 5)):
        assert read(first)[1].table(dark, "x", "raise").numeric.max() == pytest.approx(expected)


@pytest.mark.parametrize("grey", [0, 85, 128, 255])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_a_shape_that_only_transparency_holds_is_seen_in_any_colour(mode, grey):
    rows = [each.convert(mode) for each in pictures(np.stack([BYTES * 0 + grey, BYTES], -1))]
    assert len(np.unique(read(rows)[0], axis=0)) == len(rows)


def test_an_image_is_the_same_in_every_mode_and_under_an_exif_turn():
    grey, tag = pictures(BYTES), Image.Exif()
    tag[0x0112] = 6
    turned = [reopened(each.rotate(90, expand=True), "PNG", exif=tag) for each in grey]
    bare = [Image.frombytes("P", each.size, each.tobytes()) for each in grey]
    modes = ([each.convert(mode) for each in grey] for mode in ("P", "CMYK", "RGBA", "LA"))
    pixels, schema = read(grey, turned, bare, *modes)
    assert (pixels.reshape(-1, 30, 3, 4, 6) == BYTES[:, None]).all()
    np.testing.assert_array_equal(schema.table(grey[:1], "x", "raise").numeric, pixels[:1])


def test_what_would_be_read_in_part_or_not_at_all_is_refused():
    first, *others = pictures(BYTES[:3])
    stack = reopened(first, "TIFF", save_all=True, append_images=others)
    with pytest.raises(c2st.InputError, match="several frames"):
        read([stack] * 30)
    assert read([stack.copy()] * 30)[0].shape == (30, 24)
    with pytest.raises(c2st.InputError, match="not decoded"):
        read([{"bytes": b"\x89PNG", "path": None}] * 30)


def test_the_classes_of_a_mask_are_its_indices_whatever_their_colours():
    masks = [Image.frombytes("P", (6, 4), each.tobytes()) for each in BYTES % 3]
    for mask in masks:
        mask.putpalette([9, 9, 9] * 3)
    as_pictures, as_array = (
        prepare([(LEVELS[:, 0], y)], seed=0, types={"y": "category"})[0].y.original
        for y in (masks, BYTES % 3)
    )
    assert torch.equal(as_pictures, as_array)


class Permute(nn.Module):
    def __init__(self, *axes):
        super().__init__()
        self.axes = axes

    def forward(self, x):
        return x.permute(self.axes)


@pytest.mark.parametrize("size", [(7, 7), (7, 5), (12, 7)])
def test_a_layer_keeps_its_channels_on_either_side(size):
    last, first = Permute(0, 2, 3, 1), Permute(0, 3, 1, 2)
    net = nn.Sequential(nn.Conv2d(3, 12, 1), last, nn.LayerNorm(12), nn.Linear(12, 9), first)
    x = torch.rand(2, 3, *size)
    for layer, axes in ((0, (2, 3)), (2, (1, 2)), (3, (1, 2)), (4, (2, 3))):
        expected = net[: layer + 1](x).mean(axes)
        found = layer_function(net, str(layer), None)(x)
        torch.testing.assert_close(found[:, -expected.shape[1] :], expected)


def test_a_module_reads_grey_beside_colour_and_refuses_two_scales():
    def features(mode):
        groups = pictures(BYTES), [each.convert(mode) for each in pictures(BYTES)]
        sample, _ = prepare(
            [(x, None) for x in groups], seed=0, labelled=False, x_encoder=nn.Flatten()
        )
        return sample.x.original[sample.origin.argsort()].chunk(2)

    assert torch.equal(*features("RGB")) and torch.equal(*features("P"))
    for mode in "IF":
        with pytest.raises(c2st.InputError, match="Convert them all to one mode"):
            features(mode)
