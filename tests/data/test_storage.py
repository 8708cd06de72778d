"""How values were stored never changes a verdict, and each column has one type."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_c2st as c2st
from tests.support import linear

X1, Y1, X2, Y2 = linear(rows=150)
K1, K2 = (np.clip(np.round(2 * y + 5), 0, 10) for y in (Y1, Y2))
STORES = {
    "float32": lambda v: v.astype(np.float32),
    "float32, widened": lambda v: v.astype(np.float32).astype(float),
    "six decimals": lambda v: v.round(6),
    "other arithmetic": lambda v: v * 0.1 * 10,
    "strings": lambda v: v.astype(str),
    "list": np.ndarray.tolist,
    "tensor": lambda v: torch.tensor(v).float(),
    "frame": lambda v: pd.DataFrame({"y": v}, dtype="Float32"),
    "arrow": lambda v: pa.table({"y": v}),
}


@settings(max_examples=40)
@given(st.sampled_from(sorted(STORES)), st.sampled_from([3, 7, 10]), st.sampled_from([0, 1, 20]))
def test_one_sample_stored_in_two_ways(store, parts, offset):
    y1, y2 = K1 / parts + offset, K2 / parts + offset
    clean, stored = (c2st.conditional_test(X1, y1, X2, y).pvalue for y in (y2, STORES[store](y2)))
    assert stored == pytest.approx(clean, abs=0.03)
    assert c2st.marginal_test(y2, STORES[store](y2), permutations=99).pvalue > 0.5


def test_a_small_change_above_the_precision_is_found():
    assert c2st.conditional_test(X1, K1 / 10, X2, (K2 / 10 + 1e-4).astype(np.float32)).reject
    constant = np.full(100, 0.1)
    assert c2st.marginal_test(constant, constant.astype(np.float32)).pvalue == 1
    assert c2st.marginal_test(constant, constant + 1e-5).reject


def test_numbers_in_strings_are_read_with_a_note():
    result = c2st.conditional_test(X1, Y1.astype(str), X2, (Y2 + 3).astype(str))
    assert result.reject and "read as numbers" in result.warnings[0]
    assert c2st.marginal_test(Y1.astype(str), (Y2 + 3).astype(str)).reject
    with pytest.warns(UserWarning, match="read as numbers"):
        assert c2st.importance_weights(Y1.astype(str), (Y2 + 1).astype(str)).std() > 0.2


def test_types_are_shown_and_can_be_overridden():
    one, two = (
        pd.DataFrame(
            {"a": x[:, 0], "zip": x[:, 1].round(), "k": 1, "id": [f"r{v}" for v in x[:, 0]]}
        )
        for x in (X1, X2)
    )
    result = c2st.conditional_test(one, K1, two, K2, types={"zip": "category", "y": "category"})
    assert result.details["types"] == {
        "x": {"a": "number", "k": "constant", "zip": "category", "id": "category"},
        "y": {"y": "category"},
    }
    assert "'id' hardly ever repeats" in result.warnings[0] and "constant, so ignored" in str(
        result
    )
    with pytest.raises(c2st.InputError, match="Did you mean 'zip'"):
        c2st.marginal_test(one, two, types={"zipp": "category"})


def test_a_category_that_is_empty_in_one_group():
    one, two = pd.DataFrame({"kind": ["a", "b"] * 50}), pd.DataFrame({"kind": [None] * 100})
    assert c2st.marginal_test(one, two, missing="keep").reject
    with pytest.raises(c2st.InputError, match="x2 has missing values.*'kind'"):
        c2st.marginal_test(one, two)


@pytest.mark.parametrize("container", [list, set])
def test_tags_are_several_labels(container):
    def tags(y, extra):
        return [container(["up"] * (v > 0) + ["far"] * (abs(v) > 1) + extra) for v in y.tolist()]

    assert not c2st.conditional_test(X1, tags(Y1, []), X2, tags(Y2, [])).reject
    assert c2st.conditional_test(X1, tags(Y1, []), X2, tags(-Y2, [])).reject


def test_columns_are_matched_by_name_before_an_encoder():
    one, two = (pd.DataFrame(X2 * [1, 9], columns=["a", "b"]) for _ in range(2))
    assert c2st.marginal_test(one, two[["b", "a"]], x_encoder=nn.Tanh()).pvalue > 0.5


def test_arrow_tables_dictionaries_durations_and_far_dates():
    table = pa.table(
        {
            "kind": pa.array(["a", "b"] * 20).dictionary_encode(),
            "wait": [datetime.timedelta(k) for k in range(40)],
            "until": [datetime.date(9999, 12, 31), datetime.date(2024, 1, 1)] * 20,
        }
    )
    result = c2st.marginal_test(table, table.to_pandas(types_mapper=pd.ArrowDtype))
    assert result.pvalue > 0.5
    assert result.details["types"]["x"] == {"wait": "number", "until": "date", "kind": "category"}


def test_integer_labels_are_classes_in_a_loader_and_numbers_where_x_cannot_tell():
    x1, x2 = map(torch.tensor, (X1, X2))
    y1, y2 = (torch.tensor(k).long() % 3 for k in (K1, K2))
    assert (
        " = " in c2st.diagnose_shift(TensorDataset(x1, y1), TensorDataset(x2, y2)).gaps[0]["name"]
    )
    assert c2st.diagnose_shift(x1, y1, x2, y2).gaps[0]["name"] == "y"


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding.from_pretrained(torch.eye(9))

    def forward(self, input_ids, attention_mask):
        return self.table(input_ids)


@pytest.mark.parametrize("encoder", [None, Words()])
def test_batches_of_tokens(encoder):
    def batches(seed, flipped):
        ids = torch.randint(9, (200, 4), generator=torch.Generator().manual_seed(seed))
        labels = ((ids == 4).any(1) != flipped).long()
        rows = [
            {"input_ids": i, "attention_mask": torch.ones(4), "labels": y}
            for i, y in zip(ids, labels)
        ]
        return DataLoader(rows, 32)

    same, flipped = (
        c2st.conditional_test(batches(0, False), batches(1, flip), x_encoder=encoder)
        for flip in (False, True)
    )
    assert flipped.reject and not same.reject
    assert ("token ids" in str(same)) == (encoder is None)


def test_a_dataset_of_pictures():
    class Pictures(torch.utils.data.Dataset):
        def __init__(self, brightest):
            self.pixels = np.random.default_rng(0).integers(
                brightest, size=(40, 6, 6), dtype=np.uint8
            )

        def __len__(self):
            return 40

        def __getitem__(self, row):
            return Image.fromarray(self.pixels[row]), row % 2

    assert c2st.marginal_test(Pictures(200), Pictures(255)).reject
    assert c2st.conditional_test(Pictures(200), Pictures(200)).details["types"]["x"] == {
        "pixels": "image"
    }
