"""Rows of two groups as one batch: a dict of `x`, `group`, `weight` and perhaps `y`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torch_c2st.data.batches import BatchSplitter
from torch_c2st.data.class_names import named_classes, numbered_alike, own_names
from torch_c2st.data.datasets import leaves_of
from torch_c2st.data.encoders.encoder import padded
from torch_c2st.data.rows import concatenate, row_count
from torch_c2st.data.tables.forms import are_pictures, has_tokens, stack_pictures
from torch_c2st.errors import require

# A row of a dataset, its group, and its weight.
Tagged = tuple[Any, int, float]
# So many rows show whether a dataset's labels are the numbers that it has names for.
_ROWS_CHECKED = 16


@dataclass
class Source:
    """One group's rows. `numbers` has the common number of each of its own classes."""

    name: str
    dataset: Any
    collate: Callable[[list[Any]], Any]
    numbers: Tensor | None = None

    def __post_init__(self) -> None:
        self._split = BatchSplitter(self.dataset)

    @property
    def is_stream(self) -> bool:
        return isinstance(self.dataset, IterableDataset)

    def head(self, count: int) -> list[Any]:
        if self.is_stream:
            return list(islice(self.dataset, count))
        return [self.dataset[place] for place in range(count)]

    def read(self, rows: list[Any]) -> tuple[Any, Any]:
        """Their X and Y. Images of bytes become numbers from 0 to 1."""
        x, y = self._split(self.collate(rows))
        x = stack_pictures(x, self.name) if are_pictures(x) else x
        if not has_tokens(x) and x.dtype == torch.uint8 and x.ndim > 2:
            x = x / 255
        if self.numbers is not None:
            y = self.numbers[y.long().clamp(min=0)].where(y >= 0, y)
        return x, y

    def class_names(self) -> list[str] | None:
        y = self.read(self.head(_ROWS_CHECKED))[1]
        key = self._split.columns[1] if self._split.columns else None
        places = None if self.is_stream else np.arange(_ROWS_CHECKED)
        classes = named_classes(self.dataset, key, y, places)[1]
        require(
            not classes
            or numbered_alike([own_names(d, key) or [] for d in leaves_of(self.dataset)]),
            f"The datasets in {self.name} number their classes differently. Number them alike.",
        )
        return classes


def match_classes(first: Source, second: Source) -> None:
    """Give group 2's classes the numbers that group 1 has for their names. New ones follow."""
    if not all(
        own_names(leaf, None) for each in (first, second) for leaf in leaves_of(each.dataset)
    ):
        return
    old, new = first.class_names(), second.class_names()
    if old and new and not numbered_alike([old, new]):
        number = {name: code for code, name in enumerate(dict.fromkeys(old + new))}
        second.numbers = torch.tensor([number[name] for name in new], device="cpu")


def collate_groups(sources: list[Source], rows: list[Tagged]) -> dict[str, Any]:
    """Group 1's rows come first."""
    xs, ys, groups, weights = [], [], list[float](), list[float]()
    for group, source in enumerate(sources):
        own = [(row, weight) for row, k, weight in rows if k == group]
        if own:
            x, y = source.read([row for row, _ in own])
            xs.append(x)
            ys.append(y)
            groups += [float(group)] * row_count(x)
            weights += [float(own[0][1])] * row_count(x)
    x = _tokens(xs) if has_tokens(xs[0]) else torch.cat(xs)
    batch = {"x": x, "group": torch.tensor(groups), "weight": torch.tensor(weights)}
    if all(isinstance(y, Tensor) for y in ys):
        batch["y"] = torch.cat(ys)
    return batch


def _tokens(parts: list[Any]) -> dict[str, Tensor]:
    rows = padded(concatenate(parts))
    return {
        key: each if isinstance(each, Tensor) else torch.stack(list(map(torch.as_tensor, each)))
        for key, each in rows.items()
    }
