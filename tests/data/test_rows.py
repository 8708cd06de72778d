"""Rows are counted, picked and joined in the form that they came in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse

from torch_c2st import InputError
from torch_c2st.data.rows import concatenate, row_count, take_rows
from torch_c2st.data.tables.containers import as_pandas

GRID = np.arange(12.0).reshape(6, 2)
FRAME = pd.DataFrame(GRID, columns=["a", "b"])
FORMS = {
    "array": GRID,
    "tensor": torch.tensor(GRID),
    "sparse tensor": torch.tensor(GRID).to_sparse(),
    "list": GRID.tolist(),
    "csr": sparse.csr_matrix(GRID),
    "coo": sparse.coo_array(GRID),
    "pandas": FRAME,
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.table(FRAME),
}


def plain(data):
    if isinstance(data, torch.Tensor):
        return data.to_dense().tolist()
    return (data.toarray() if sparse.issparse(data) else np.asarray(as_pandas(data))).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_kept(form):
    data = {"part": FORMS[form]}
    joined = concatenate([take_rows(data, np.array([4, 1])), take_rows(data, slice(2, 3))])
    assert row_count(joined) == 3 and type(joined["part"]) is type(FORMS[form])
    assert plain(joined["part"]) == GRID[[4, 1, 2]].tolist()


@pytest.mark.parametrize("first", ["array", "tensor", "csr", "pandas", "polars", "arrow"])
@pytest.mark.parametrize("second", ["array", "tensor", "list", "pandas", "arrow"])
def test_the_first_part_gives_the_form(first, second):
    joined = concatenate([FORMS[first], FORMS[second]])
    assert type(joined) is type(FORMS[first]) and plain(joined) == 2 * GRID.tolist()


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, pa.table])
def test_columns_go_by_name_and_categories_gain_levels(form):
    old = pd.DataFrame({"size": [1, 2], "shop": pd.Categorical(["b", "a"])})
    new = pd.DataFrame({"shop": pd.Categorical(["c"]), "size": [3]})
    joined = as_pandas(concatenate([form(old), form(new)]))
    assert joined.to_dict("list") == {"size": [1, 2, 3], "shop": ["b", "a", "c"]}
    assert list(joined) == ["size", "shop"] and joined.shop.dtype == "category"
    with pytest.raises(InputError, match="Only some of the rows have 'shop'"):
        concatenate([form(old), form(new[["size"]])])


def test_a_series_takes_an_array_and_keeps_its_name():
    joined = concatenate([pd.Series(["a"], [7], "category", "kind"), np.array(["b"])])
    assert joined.tolist() == ["a", "b"] and joined.name == "kind" and joined.dtype == "category"
