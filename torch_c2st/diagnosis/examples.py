"""Copies of a few of the caller's own rows, for a person to look at."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torch_c2st.data.batches import BatchSplitter, Columns, pick_columns, split_batch
from torch_c2st.data.datasets import by_name, class_names, hub_batches, is_hub_dataset
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.forms import is_picture, is_sound
from torch_c2st.data.tables.table import as_pandas
from torch_c2st.runtime import global_rng_restored

_MOST_CELLS, _MOST_CHARACTERS, _SIDE = 8, 400, 96


@dataclass
class Example:
    """A row of group 2. `picture` is uint8 (H, W, 3), and `cells` are named texts.

    `expected` is the Y that the reference's model gives its X. It is a suspect, or else `typical`
    of the cluster that changed most.
    """

    row: int
    picture: np.ndarray | None = None
    cells: dict[str, str] = field(default_factory=dict)
    expected: str | None = None
    typical: bool = False

    def add(self, value: Any, role: str) -> None:
        """Take whatever can be shown of one row of X or Y. An embedding cannot."""
        if is_picture(value):
            value = np.moveaxis(np.array(value.convert("RGB")), 2, 0)
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
        if isinstance(value, Mapping) and not is_sound(value):
            shown = [] if "input_ids" in value else list(value.items())[:_MOST_CELLS]
            for name, cell in shown:
                if is_picture(cell) or isinstance(cell, Tensor | np.ndarray):
                    self.add(cell, str(name))
                elif not is_sound(cell):
                    self.cells[str(name)] = as_text(cell)
        elif is_sound(value):
            return
        elif not isinstance(value, list | tuple | np.ndarray):
            self.cells[role] = as_text(value)
        elif (
            array := np.asarray(value, object if isinstance(value, list | tuple) else None)
        ).ndim >= 2:
            self.picture = _thumbnail(array.astype(np.float64)) if array.ndim <= 3 else None
        elif array.size <= _MOST_CELLS:
            names = [role] if array.size == 1 else [f"{role}[{j}]" for j in range(array.size)]
            self.cells |= dict(zip(names, map(as_text, array.ravel()), strict=True))


def as_text(cell: Any) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"


def _thumbnail(image: np.ndarray) -> np.ndarray:
    image = image[None] if image.ndim == 2 else image
    image = np.moveaxis(image, 2, 0) if image.shape[2] in (1, 3) and len(image) > 3 else image
    stride = -(-max(image.shape[1:]) // _SIDE)
    image = np.nan_to_num(
        image[: 3 if len(image) >= 3 else 1, ::stride, ::stride], posinf=0, neginf=0
    )
    # Stretched to its own range, since it may have been normalised.
    image = (image - image.min()) / max(np.ptp(image), 1e-12)
    return np.moveaxis(np.broadcast_to(255 * image, (3, *image.shape[1:])), 0, 2).astype(np.uint8)


def row_of(data: Any, row: int) -> Any:
    data = as_pandas(data)
    if hasattr(data, "columns"):
        return data.iloc[row : row + 1].to_dict("records")[0]
    if isinstance(data, Mapping):
        return {name: row_of(column, row) for name, column in data.items()}
    value = getattr(data, "iloc", data)[row]
    return {data.name: value} if isinstance(getattr(data, "name", None), str) else value


Shown = Callable[[int, Sample], Example]


def example(
    given: tuple[Any, Any],
    row: int,
    read: Sample,
    unpack: Callable[[Any], tuple[Any, Any]] | None = None,
    columns: Columns | None = None,
) -> Example:
    """From group 2 as it was `given`, or if that is a loader, from the one row that was `read`.

    With `unpack`, X is a dataset whose rows it takes apart.
    """
    found, x, y = Example(row), *given
    # Showing a row is a courtesy: a container that cannot be indexed must not cost the result.
    with suppress(Exception), global_rng_restored(0):
        if unpack:
            values = unpack(x[row])
        elif is_hub_dataset(x) and hasattr(x, "select"):
            (batch,) = hub_batches(x.select([row]), None, 1)
            split = BatchSplitter(x, columns)
            inputs, labels = split(batch)
            values = row_of(inputs, 0), by_name(labels, class_names(x, split.y_key))[0]
        elif isinstance(x, Dataset) and not isinstance(x, IterableDataset):
            values = pick_columns(x[row], columns) if columns else split_batch(x[row])
        elif is_stream(x):
            values = row_of(read.x.as_given(), 0), row_of(read.y.as_given(), 0)
        else:
            x, y = pick_columns(as_pandas(x), columns) if columns else (x, y)
            values = {} if x is None else row_of(x, row), row_of(y, row)
        found.add(values[1], "y")
        found.add(values[0], "x")
    return found
