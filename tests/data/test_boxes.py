"""Boxes give the same columns in every format, and a layout that is in doubt is refused."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_c2st as c2st
from torch_c2st.data.sample import prepare

X = np.random.default_rng(0).normal(size=(60, 2))


def scenes(pixels=False):
    rng = np.random.default_rng(1)
    for count in rng.integers(4, size=len(X)):
        near = rng.uniform(0, 0.5, (count, 2))
        corners = np.c_[near, near + rng.uniform(0.1, 0.5, (count, 2))]
        yield (600 * corners).round() if pixels else corners, rng.integers(3, size=count)


def written(form, pixels=False):
    return [form(*scene) for scene in scenes(pixels)]


def read(*ys):
    sample, _ = prepare([(X, y) for y in ys], seed=0)
    return sample.y[sample.origin.argsort()]


def torchvision(boxes, kinds):
    return {"boxes": torch.tensor(boxes), "labels": torch.tensor(kinds)}


def coco(boxes, kinds):
    rows = [{"bbox": box, "category_id": k} for box, k in zip(boxes.tolist(), kinds.tolist())]
    return [row | {f"extra {j}": 1.5} for j, row in enumerate(rows)]


def padded(boxes, kinds):
    return torchvision(np.r_[boxes, np.zeros((2, 4))], np.r_[kinds, -1, -1])


def by_size(boxes):
    return np.c_[boxes[:, :2], boxes[:, 2:] - boxes[:, :2]]


@pytest.mark.parametrize("pixels", [False, True])
@pytest.mark.parametrize(
    "form",
    [
        coco,
        padded,
        lambda boxes, kinds: np.array(coco(boxes, kinds), object),
        lambda boxes, kinds: {"bbox": boxes.tolist(), "categories": kinds.tolist()},
        lambda boxes, kinds: {"bboxes": boxes, "cls": kinds[:, None] * 1.0},
        lambda boxes, kinds: np.c_[boxes, kinds],
        lambda boxes, kinds: np.c_[boxes, kinds].tolist(),
    ],
)
def test_every_format_gives_the_same_columns_for_all_rows_and_for_one(form, pixels):
    expected = [
        [len(boxes), *np.bincount(kinds, minlength=3), *(mean := boxes.sum(0) / max(1, len(boxes)))]
        + [mean[2] - mean[0], mean[3] - mean[1]]
        for boxes, kinds in scenes(pixels)
    ]
    rows = written(form, pixels)
    y = read(pd.DataFrame({"objects": pd.Series(rows)}), written(torchvision, pixels))
    np.testing.assert_allclose(y.original, expected * 2)
    later = [y.schema.table([row], "y", "raise").numeric[0] for row in rows[:12]]
    np.testing.assert_allclose(torch.stack(later), expected[:12])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (None, lambda b, k: np.c_[b, np.ones(len(k)), k], "which columns are coordinates"),
        (None, lambda b, k: {"boxes": np.c_[b, b[:, :2]], "labels": k}, "which columns"),
        (None, lambda b, k: np.c_[b, b[:, 0]], "neither the first nor the last"),
        (None, lambda b, k: np.c_[(600 * by_size(b)).round() + 1, k + 1], "either the first or"),
        (None, lambda b, k: {"boxes": b, "species": k}, "'species', which may be their classes"),
        (None, lambda b, k: {"boxes": b, "labels": k[:1]}, "one class"),
        (lambda b, k: np.c_[k, b], lambda b, k: np.c_[b, k], "neither the first nor the last"),
        (torchvision, lambda b, k: {"boxes": b}, "others have none"),
        (torchvision, lambda b, k: coco(by_size(b), k), "two corners"),
        (torchvision, lambda b, k: torchvision(600 * b, k), "in pixels"),
    ],
)
def test_a_layout_in_doubt_is_refused(first, second, message):
    with pytest.raises(c2st.InputError, match=message):
        read(written(first or second), written(second))


def test_images_with_no_box_or_no_labels():
    rows = [[]] * 59 + [[[0.1, 0.2, 0.3, 0.4]]]
    assert read(rows).original[:, 0].tolist() == [0] * 59 + [1]
    with pytest.raises(c2st.InputError, match="first at row 0"):
        read([None, *rows[1:]])


@pytest.mark.parametrize("stack", [list, np.stack, lambda rows: torch.tensor(np.stack(rows))])
def test_boxes_that_are_all_padded_to_one_height_are_still_boxes(stack):
    ragged = written(lambda corners, classes: np.c_[classes, corners])
    padded = stack([np.r_[each, -np.ones((5 - len(each), 5))] for each in ragged])
    assert read(padded, padded).original.equal(read(ragged, ragged).original)
