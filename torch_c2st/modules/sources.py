"""The rows of two groups, and their batches: dicts of `x`, `group`, `weight` and perhaps `y`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from torch_c2st.data.batches import BatchSplitter, collate
from torch_c2st.data.class_names import named_classes, numbered_alike, own_names
from torch_c2st.data.datasets import leaves_of
from torch_c2st.data.encoders.encoder import as_input
from torch_c2st.data.passes import checksum, first_of_two_passes, plan_of
from torch_c2st.data.rows import concatenate, row_count
from torch_c2st.data.tables.forms import are_pictures, has_tokens, stack_pictures
from torch_c2st.errors import InputError, require
from torch_c2st.limits import MIN_ROWS
from torch_c2st.runtime import Rng

# A row of a dataset, its group, and its weight.
Tagged = tuple[Any, int, float]
# A stream's rows are dealt in rounds of this many.
ROUND = 140
# So many first rows of each pass over a stream are compared.
_HEAD = 512
# So many rows show whether a dataset's labels are the numbers that it has names for.
_ROWS_CHECKED = 16


class Source:
    """One group. A stream is dealt by place, which is sound only if its order is fixed.

    Attributes:
        numbers: The common number of each of its own classes.
        marks: The checksums of a stream's first rows, if two passes gave the same.
    """

    def __init__(self, name: str, data: Dataset | DataLoader) -> None:
        self.name = name
        self.dataset: Any = data
        if isinstance(data, DataLoader):
            self.dataset = _rows_of(data, name)
        self.collate: Any = data.collate_fn if isinstance(data, DataLoader) else collate
        self.is_stream: bool = isinstance(self.dataset, IterableDataset)
        self.numbers: Tensor | None = None
        self.marks: list[int] = []
        self._places: dict[int, int] = {}
        self._split = BatchSplitter(self.dataset)
        if self.is_stream:
            self._learn_order()
        enough = self.is_stream or len(self.dataset) >= MIN_ROWS
        require(enough, f"{name} has too few rows. Pass at least {MIN_ROWS}.")

    def _learn_order(self) -> None:
        one, two = first_of_two_passes(self.dataset, _HEAD, checksum)
        if one == two:
            self.marks = one
            return
        # Where rows repeat, meeting one again shows nothing.
        if all(len(set(each)) > 0.98 * len(each) for each in (one, two)):
            self._places = {mark: place for place, mark in enumerate(one)}
        self.require_order(all(self._in_place(*each) for each in enumerate(two)))
        warnings.warn(
            f"{self.name} yields other rows on each pass. If it shuffles them, rows that "
            "trained a module will be tested too, and the p-value means nothing. Fresh rows, "
            "or augmented ones in a fixed order, are safe.",
            stacklevel=4,
        )

    def _in_place(self, place: int, mark: int) -> bool:
        if place < len(self.marks):
            return mark == self.marks[place]
        return self._places.get(mark, place) == place

    def require_order(self, kept: bool) -> None:
        require(
            kept,
            f"{self.name} does not yield its rows in one order on every pass and in every "
            "process, so rows that trained a module would be tested too. Turn off its shuffling "
            "and sharding, or pass a Dataset with a length.",
        )

    def __iter__(self) -> Iterator[Any]:
        if not self.is_stream:
            yield from map(self.dataset.__getitem__, range(len(self.dataset)))
            return
        for place, row in enumerate(self.dataset):
            if place < _HEAD:
                self.require_order(self._in_place(place, checksum(row)))
            yield row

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
        y = self.read(list(islice(self, _ROWS_CHECKED)))[1]
        key = self._split.columns[1] if self._split.columns else None
        places = None if self.is_stream else np.arange(_ROWS_CHECKED)
        classes = named_classes(self.dataset, key, y, places)[1]
        require(
            not classes
            or numbered_alike([own_names(d, key) or [] for d in leaves_of(self.dataset)]),
            f"The datasets in {self.name} number their classes differently. Number them alike.",
        )
        return classes


def _rows_of(loader: Any, name: str) -> Any:
    """The dataset of those that it serves."""
    if isinstance(loader.dataset, IterableDataset) and loader.batch_sampler is not None:
        return loader.dataset
    plan = plan_of(loader)
    if plan is None:
        raise InputError(
            f"{name} serves whole batches, or has no plain sampler. Pass a dataset of rows."
        )
    # A loader that drops its last batch still stands for its whole dataset.
    whole = loader.drop_last and len(loader.sampler) == len(loader.dataset)
    return loader.dataset if whole else Subset(loader.dataset, sorted(plan.places))


def match_classes(first: Source, second: Source) -> None:
    """Give group 2's classes the numbers that group 1 has for their names. New ones follow."""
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
    x = as_input(concatenate(xs), None) if has_tokens(xs[0]) else torch.cat(xs)
    batch = {"x": x, "group": torch.tensor(groups), "weight": torch.tensor(weights)}
    if all(isinstance(y, Tensor) for y in ys):
        batch["y"] = torch.cat(ys)
    return batch


class Pooled(Dataset):
    def __init__(self, groups: list[Subset], seed: int) -> None:
        self.groups, self.sizes = groups, [len(each) for each in groups]
        # Validation is not shuffled by its loader, and each batch should hold both groups.
        self.order = Rng(seed).permutation(sum(self.sizes)).tolist()

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, place: int) -> Tagged:
        group = int(self.order[place] >= self.sizes[0])
        row = self.groups[group][self.order[place] - group * self.sizes[0]]
        return row, group, len(self) / (2 * self.sizes[group])


class Generated(IterableDataset):
    """What a function yields, anew on each pass."""

    def __init__(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> None:
        self.rows = partial(function, *arguments)

    def __iter__(self) -> Iterator[Any]:
        return self.rows()


def dealt(source: Source, turns: set[int]) -> Iterator[Any]:
    """The rows whose turn, in each round, is among `turns`."""
    return (row for place, row in enumerate(source) if place % ROUND in turns)


def alternating(groups: list[Any], rank: int, processes: int) -> Iterator[Tagged]:
    """A row of each stream in turn, until one ends. Each process gets an equal share."""
    pairs = zip(*groups, strict=False)
    while len(some := list(islice(pairs, processes))) == processes:
        yield from ((row, group, 1.0) for group, row in enumerate(some[rank]))


def in_turn(groups: list[Any]) -> Iterator[Tagged]:
    return ((row, group, 1.0) for group, rows in enumerate(groups) for row in rows)
