"""The rows of two groups, and their batches: dicts of x, group, weight, place and perhaps y."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, zip_longest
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
from torch_c2st.data.tables.column_kinds import spelt_alike
from torch_c2st.data.tables.containers import to_table
from torch_c2st.data.tables.pictures import are_pictures, stack_pictures
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import InputError, require
from torch_c2st.limits import MIN_ROWS
from torch_c2st.runtime import Rng

# A row of a dataset, its group, its weight, and its place among that group's rows of the part.
Tagged = tuple[Any, int, float, int]
# In a batch, group 2's places count from here, so that they sort after group 1's.
_SECOND_GROUP = 2**48
# A stream's rows are dealt in rounds of this many.
ROUND = 140
# So many first rows of two passes over a stream are compared at once.
_HEAD = 512
# So many rows show whether a dataset's labels are the numbers that it has names for.
_ROWS_CHECKED = 16


class Source:
    """One group. A stream is dealt by place, which is sound only if each pass is the same.

    Rows that differ between passes may be fresh, or old ones shuffled and augmented. Nothing tells
    these apart, so both are refused.

    Attributes:
        numbers: The common number of each of its own classes.
        marks: The checksums of a stream's first rows.
    """

    def __init__(self, group: int, data: Dataset | DataLoader) -> None:
        name = f"x{group + 1}"
        self.group, self.name = group, name
        self.dataset: Any = data
        if isinstance(data, DataLoader):
            self.dataset = _rows_of(data, name)
        self.collate: Any = data.collate_fn if isinstance(data, DataLoader) else collate
        self.is_stream: bool = isinstance(self.dataset, IterableDataset)
        self.numbers: Tensor | None = None
        self.marks: list[int] = []
        self._split = BatchSplitter(self.dataset)
        if self.is_stream:
            self.marks, again = first_of_two_passes(self.dataset, _HEAD, checksum)
            self.require_order(self.marks == again)
        enough = self.is_stream or len(self.dataset) >= MIN_ROWS
        require(enough, f"{name} has too few rows. Pass at least {MIN_ROWS}.")

    def require_order(self, kept: bool) -> None:
        require(
            kept,
            f"{self.name} does not yield its rows in one order, and unchanged, on every pass and "
            "in every process, so rows that trained a module could be tested too. Turn off its "
            "shuffling, augmentation and sharding, or pass a Dataset with a length, which may "
            "augment its rows. If every row is new, as a simulator's is, pass tensors of them.",
        )

    def __iter__(self) -> Iterator[Any]:
        if not self.is_stream:
            yield from map(self.dataset.__getitem__, range(len(self.dataset)))
            return
        for place, row in enumerate(self.dataset):
            self.require_order(place >= len(self.marks) or checksum(row) == self.marks[place])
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


def match_classes(first: Source, second: Source) -> list[str]:
    """Give group 2's classes the numbers that group 1 has for their names. New ones follow.

    Returns the names by those numbers, if both groups have any.
    """
    old, new = first.class_names(), second.class_names()
    if not (old and new):
        return []
    notes: list[str] = []
    new = spelt_alike([to_table(old, "y"), to_table(new, "y")], "y", notes)[1].column("y").tolist()
    for note in notes:
        warnings.warn(note, stacklevel=3)
    number = {name: code for code, name in enumerate(dict.fromkeys(old + new))}
    if not numbered_alike([old, new]):
        second.numbers = torch.tensor([number[name] for name in new], device="cpu")
    return list(number)


def collate_groups(sources: list[Source], rows: list[Tagged]) -> dict[str, Any]:
    """Group 1's rows come first."""
    xs, ys, groups, weights, places = [], [], list[float](), list[float](), list[int]()
    for group, source in enumerate(sources):
        own = [(row, weight, place) for row, k, weight, place in rows if k == group]
        if own:
            x, y = source.read([row for row, *_ in own])
            xs.append(x)
            ys.append(y)
            groups += [float(group)] * row_count(x)
            weights += [float(own[0][1])] * row_count(x)
            places += [group * _SECOND_GROUP + place for *_, place in own]
    x = as_input(concatenate(xs), None) if has_tokens(xs[0]) else torch.cat(xs)
    batch = {"x": x, "group": torch.tensor(groups), "weight": torch.tensor(weights)}
    # A collate function of the user's may drop or add rows.
    if len(places) == len(groups):
        batch["place"] = torch.tensor(places)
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
        own = self.order[place] - group * self.sizes[0]
        return self.groups[group][own], group, len(self) / (2 * self.sizes[group]), own


class Generated(IterableDataset):
    """What a function yields, anew on each pass."""

    def __init__(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> None:
        self.rows = partial(function, *arguments)

    def __iter__(self) -> Iterator[Any]:
        return self.rows()


def dealt(source: Source, chosen: np.ndarray, later: Callable[[int, Any], bool]) -> Iterator[Any]:
    """`chosen` marks some of the first rows, and `later` picks others by their place and value."""
    for place, row in enumerate(source):
        if chosen[place] if place < len(chosen) else later(place, row):
            yield row


def by_place(turns: np.ndarray, place: int, _: Any) -> bool:
    return bool(turns[place % ROUND])


def by_value(turns: np.ndarray, known: dict[int, bool], _: int, row: Any) -> bool:
    """Equal rows go the same way, wherever they come."""
    mark = checksum(row)
    return known.get(mark, bool(turns[mark % ROUND]))


def _tagged(groups: list[Any]) -> list[Iterator[Tagged]]:
    def of(group: int) -> Iterator[Tagged]:
        return ((row, group, 1.0, place) for place, row in enumerate(groups[group]))

    return [of(0), of(1)]


def alternating(groups: list[Any], rank: int, processes: int) -> Iterator[Tagged]:
    """A row of each stream in turn, until one ends. Each process gets an equal share."""
    pairs = zip(*_tagged(groups), strict=False)
    while len(some := list(islice(pairs, processes))) == processes:
        yield from some[rank]


def every_row(groups: list[Any], rank: int, processes: int) -> Iterator[Tagged]:
    """The same until both end. The last rows may be served twice, to keep the shares equal."""
    rows = filter(None, chain.from_iterable(zip_longest(*_tagged(groups))))
    while some := list(islice(rows, processes)):
        yield some[rank % len(some)]


def in_turn(groups: list[Any]) -> Iterator[Tagged]:
    return chain(*_tagged(groups))
