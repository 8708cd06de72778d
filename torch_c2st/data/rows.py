"""Count, pick and join rows in whatever holds them. The result keeps the user's own form."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_c2st.data.tables.containers import as_pandas
from torch_c2st.data.tables.pictures import require_one_depth
from torch_c2st.data.tables.tokens import PADDING
from torch_c2st.errors import listing, require


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _collected(data: Any) -> Any:
    return data.collect() if _library(data) == "polars" and hasattr(data, "collect") else data


def row_count(data: Any) -> int:
    if isinstance(data, Mapping) and data:
        return row_count(next(iter(data.values())))
    return data.shape[0] if _library(data) == "scipy" else len(_collected(data))


def is_empty(data: Any) -> bool:
    """Whether it is an array, a frame or a list with no rows. Nothing lazy is computed."""
    shape = [len(data)] if isinstance(data, list | tuple) else getattr(data, "shape", ())
    return any(isinstance(rows, int) and rows == 0 for rows in shape[:1])


def take_rows(data: Any, rows: slice | np.ndarray) -> Any:
    """Those at some positions, in the same kind of container."""
    data = _collected(data)
    if isinstance(data, Mapping):
        return {key: take_rows(part, rows) for key, part in data.items()}
    if _library(data) == "scipy":
        return data.tocsr()[rows].asformat(data.format)
    if isinstance(data, Tensor) and data.layout != torch.strided:
        positions = torch.as_tensor(np.arange(len(data))[rows], device=data.device)
        return data.to_sparse_coo().index_select(0, positions).to_sparse(layout=data.layout)
    if isinstance(rows, slice):
        return getattr(data, "iloc", data)[rows]
    if _library(data) == "pyarrow":
        return data.take(rows)
    if isinstance(data, Sequence):
        picked = [data[row] for row in rows.tolist()]
        return type(data)(picked) if isinstance(data, list | tuple) else picked
    return getattr(data, "iloc", data)[rows]


def each_row(data: Any) -> list[Any]:
    """As batches of one row."""
    return [take_rows(data, slice(k, k + 1)) for k in range(row_count(data))]


def concatenate(parts: Sequence[Any], *, labels: bool = False) -> Any:
    """The rows of all parts, in the form of the first. Columns and keys are matched by name.

    With `labels`, batches of token labels may differ in length, and are padded.
    """
    first = parts[0]
    if isinstance(first, Mapping):
        _require_same_names(parts)
        if "input_ids" in first:
            # As lists of rows, since each batch of tokens has its own padding.
            return {key: [row for part in parts for row in part[key]] for key in first}
        return {key: concatenate([part[key] for part in parts]) for key in first}
    if _library(first) == "scipy":
        from scipy import sparse

        return type(first)(sparse.vstack([type(first)(part) for part in parts], first.format))
    if _library(first) in ("pandas", "polars", "pyarrow"):
        return _join_tables(parts)
    if isinstance(first, Tensor):
        return _join_tensors(parts, labels)
    if isinstance(first, np.ndarray):
        arrays = list(map(_as_array, parts))
        if len({array.shape[1:] for array in arrays}) == 1:
            return np.concatenate(arrays)
    listed = (part if isinstance(part, Sequence | Tensor) else _as_array(part) for part in parts)
    return list(chain(*listed))


def _as_array(part: Any) -> np.ndarray:
    if isinstance(part, Tensor):
        return part.numpy(force=True)
    return part.toarray() if _library(part) == "scipy" else np.asarray(as_pandas(part))


def _require_same_names(parts: Sequence[Any]) -> None:
    odd = [name for part in parts for name in set(parts[0]) ^ set(part)]
    require(not odd, f"Only some of the rows have {listing(odd)}. Pass the same columns for all.")


def _join_tensors(parts: Sequence[Any], labels: bool) -> Tensor:
    first = parts[0]
    tensors = [
        part if isinstance(part, Tensor) else torch.tensor(_as_array(part)) for part in parts
    ]
    if len({each.shape[1:] for each in tensors}) > 1:
        require(
            labels and all(each.ndim == 2 and not each.is_floating_point() for each in tensors),
            "The batches differ in shape. Pad them to one shape, or pass an encoder.",
        )
        return pad_sequence([row.long() for row in chain(*tensors)], True, PADDING)
    if first.ndim > 2:
        require_one_depth(tensors, "The data")
    if first.layout != torch.strided:
        return torch.cat([each.to_sparse_coo() for each in tensors]).to_sparse(layout=first.layout)
    dtype = first.dtype if first.is_floating_point() else None
    return torch.cat([each.to(first.device, dtype) for each in tensors])


def _join_tables(parts: Sequence[Any]) -> Any:
    """Through pandas, so that the three libraries' frames and columns can be mixed."""
    first, joined = parts[0], _join_pandas(list(map(as_pandas, parts)))
    if _library(first) == "polars":
        return import_module("polars").from_pandas(joined)
    if _library(first) == "pyarrow":
        arrow = import_module("pyarrow")
        return arrow.table(joined) if joined.ndim == 2 else arrow.array(joined)
    return joined if hasattr(first, "iloc") else joined.array


def _join_pandas(parts: Sequence[Any]) -> Any:
    import pandas as pd

    first = parts[0]
    names = pd.DataFrame(first).columns

    def as_frame(part: Any) -> Any:
        if _library(part) != "pandas":
            part = _as_array(part).reshape(row_count(part), len(names))
        elif first.ndim == part.ndim == 2:
            return part
        return pd.DataFrame(part).set_axis(names, axis=1)

    frames = list(map(as_frame, parts))
    _require_same_names(frames)
    joined = pd.concat(frames, ignore_index=True)
    # pandas gives up on categories whose levels differ. Here the new ones follow the first's.
    for name, kind in frames[0].select_dtypes("category").dtypes.items():
        levels = chain(*(frame[name].astype("category").cat.categories for frame in frames))
        joined[name] = pd.Categorical(joined[name], list(dict.fromkeys(levels)), kind.ordered)
    return joined if first.ndim == 2 else joined[names[0]].rename(getattr(first, "name", None))
