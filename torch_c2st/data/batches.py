"""Batches of any build: take them apart, cut them into rows, and join them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import default_collate

from torch_c2st.data.tables.boxes import is_annotation
from torch_c2st.data.tables.forms import PADDING, is_picture, is_sound
from torch_c2st.errors import InputError, listing, require, suggest

X_KEYS = (
    *("x", "input", "inputs", "image", "images", "pixel_values", "features", "text", "data"),
    *("input_ids", "img", "audio", "sentence", "input_features", "input_values"),
)
Y_KEYS = ("y", "label", "labels", "target", "targets", "objects")
_TOKEN_KEYS = ("input_ids", "attention_mask", "token_type_ids")
# The key of X, or those of its parts, and the key of Y.
Columns = tuple[str | Sequence[str], str | None]


def check_columns(columns: Any) -> None:
    def is_key(key: Any) -> bool:
        return isinstance(key, str)

    pair = isinstance(columns, tuple | list) and len(columns) == 2
    x, y = columns if pair else (None, None)
    several = isinstance(x, tuple | list) and len(x) > 0 and all(map(is_key, x))
    require(
        columns is None or ((is_key(x) or several) and (y is None or is_key(y))),
        'columns must name X and Y, such as ("image", "label") or (["age", "site"], "label").',
    )


def pick_columns(batch: Any, columns: Columns) -> tuple[Any, Any]:
    """The X and Y of a dict or a frame. X is of the same kind, if it has several parts."""
    require(
        isinstance(batch, Mapping) or hasattr(batch, "columns"),
        f"columns= names the keys of dicts or frames, and the rows come as a "
        f"{type(batch).__name__}. Leave it out.",
    )
    (x, y), known = columns, list(map(str, batch))
    for key in filter(None, [*([x] if isinstance(x, str) else x), y]):
        require(
            key in batch,
            f"columns names {key!r}, which the rows lack.{suggest(key, known)} They have "
            f"{listing(known)}.",
        )
    if isinstance(x, str):
        inputs = {k: batch[k] for k in _TOKEN_KEYS if k in batch} if x == "input_ids" else batch[x]
    else:
        inputs = {key: batch[key] for key in x} if isinstance(batch, Mapping) else batch[list(x)]
    return inputs, None if y is None else batch[y]


def split_batch(batch: Any) -> tuple[Any, Any]:
    """Return the (x, y) of a tensor, tuple or dict batch; y is None if there is none."""
    if isinstance(batch, Mapping):
        x, y = (next((key for key in keys if key in batch), None) for keys in (X_KEYS, Y_KEYS))
        if x is None:
            raise InputError(
                f"A batch has the keys {listing(batch)}, and none names the input. Use one of "
                f"{listing(X_KEYS, 10)}, yield (x, y) pairs, or name the keys: "
                "with columns= in a call, or unpack= in a callback."
            )
        return pick_columns(batch, (x, y))
    if isinstance(batch, tuple | list) and not (isinstance(batch[0], str) or is_picture(batch[0])):
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


def collate(rows: list[Any]) -> Any:
    """As torch's default, but images, sounds, tags, boxes and ragged tensors stay a list."""
    first = rows[0]
    if isinstance(first, Mapping):
        return {key: _collate_field([row[key] for row in rows]) for key in first}
    if isinstance(first, tuple | list):
        return [_collate_field(list(values)) for values in zip(*rows, strict=True)]
    return _collate_field(rows)


def _collate_field(values: list[Any]) -> Any:
    if isinstance(values[0], list | tuple) or is_annotation(values[0]) or is_sound(values[0]):
        return values
    if isinstance(values[0], Mapping):
        return collate(values)
    try:
        return default_collate(values)
    except (TypeError, RuntimeError):
        return values


def row_count(data: Any) -> int:
    return row_count(next(iter(data.values()))) if isinstance(data, Mapping) and data else len(data)


def take_rows(data: Any, rows: slice | np.ndarray) -> Any:
    """In the same kind of container."""
    if isinstance(data, list | tuple) and not isinstance(rows, slice):
        return type(data)(data[row] for row in rows.tolist())
    if type(data).__module__.startswith("pyarrow") and not isinstance(rows, slice):
        return data.take(rows)
    if isinstance(data, Mapping):
        return {key: take_rows(value, rows) for key, value in data.items()}
    return getattr(data, "iloc", data)[rows]


def concatenate(parts: list[Any], *, labels: bool = False) -> Any:
    """With `labels`, batches of token labels may differ in length, and are padded."""
    if isinstance(parts[0], Mapping):
        # As lists of rows, since each batch of tokens has its own padding.
        tokens = "input_ids" in parts[0]
        return {
            key: concatenate([list(part[key]) if tokens else part[key] for part in parts])
            for key in parts[0]
        }
    if all(isinstance(part, Tensor) for part in parts):
        if labels and all(part.ndim == 2 and not part.is_floating_point() for part in parts):
            width = max(part.shape[1] for part in parts)
            parts = [
                pad(part.long(), (0, width - part.shape[1]), value=PADDING)
                if part.shape[1] < width
                else part
                for part in parts
            ]
        require(
            len({part.shape[1:] for part in parts}) == 1,
            "The batches differ in shape. Pad them to one shape, or pass an encoder.",
        )
        return torch.cat(parts)
    if hasattr(parts[0], "iloc"):
        import pandas as pd

        return pd.concat(parts, ignore_index=True)
    return [row for part in parts for row in part]
