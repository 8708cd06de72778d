"""Labels of pixels and of tokens."""

import numpy as np
import pytest
from scipy import ndimage

import torch_c2st as c2st
from experiments import datasets


def test_eroded_masks_lose_pixels_to_the_background():
    images = datasets.fashion()[0][:400]
    masks = images[:, 0] > 40
    eroded = np.array([ndimage.binary_erosion(mask) for mask in masks[200:]])
    first = images[:200], masks[:200].astype(int), images[200:]
    assert c2st.diagnose_shift(*first, masks[200:].astype(int)).action != "retrain"
    report = c2st.diagnose_shift(*first, eroded.astype(int))
    (top,) = report.transitions
    assert (top["from"], top["to"], top["of"]) == (1, 0, "pixels")
    assert top["share"] == pytest.approx(1 - eroded.sum() / masks[200:].sum(), abs=0.03)


def test_a_renamed_tag_is_named_whatever_the_padding():
    def tagged(seed, longest):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(300, 5))
        tags = rng.gumbel(x[:, None], size=(300, longest, 5)).argmax(2)
        return x, np.where(np.arange(longest) < rng.integers(4, 13, (300, 1)), tags, -100)

    first, (x, tags) = tagged(0, 12), tagged(1, 20)
    assert c2st.diagnose_shift(*first, x, tags).action == "nothing"
    ragged = [row[row >= 0].tolist() for row in np.where(tags == 3, 1, tags)]
    top = c2st.diagnose_shift(*first, x, ragged).transitions[0]
    assert (top["from"], top["to"]) == (3, 1) and top["share"] > 0.85
