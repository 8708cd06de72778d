"""Rows that are too many to fit on: a sample of them, and sums over all of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.later import LaterRows
from torch_c2st.data.sample import Sample
from torch_c2st.errors import InputError, require
from torch_c2st.findings import without
from torch_c2st.progress import track
from torch_c2st.runtime import chunks

Sums = TypeVar("Sums")
# A small group keeps this share of a sample, or all its rows, so that its X can be learned.
_LEAST_SHARE = 0.25
# So many values are read at a time: enough to hide the cost of a read, and a few megabytes.
BATCH_VALUES = 2**20


class Partitioned(ABC):
    """Two groups, each of which can be read in parts. `sizes` counts rows, and `width` columns."""

    sizes: tuple[int, int]
    width: int

    @abstractmethod
    def sample(self, count: int) -> Sample:
        """The `chosen_rows`, in their order, less any that missing values leave out."""

    @abstractmethod
    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        """Add up `sums` of every part, each read just as the latest `sample` was."""


def added(parts: Iterable[Any]) -> Any:
    """The sum of those that are not None, or else None."""
    total = None
    for part in parts:
        if part is not None:
            total = part if total is None else total + part
    return total


def sample_sizes(sizes: tuple[int, int], count: int) -> tuple[int, int]:
    count, smaller = min(count, sum(sizes)), min(sizes)
    few = min(smaller, round(count * max(_LEAST_SHARE, smaller / sum(sizes))))
    return (few, count - few) if sizes[0] == smaller else (count - few, few)


def chosen_rows(sizes: tuple[int, int], count: int) -> np.ndarray:
    """A uniform sample of each group, in random order, as places among the stacked rows.

    It depends on the sizes alone, so memory, files and a cluster all choose the same rows.
    """
    draw, counts = np.random.default_rng([*sizes, count]), sample_sizes(sizes, count)
    one, two = (draw.choice(n, k, replace=False) for n, k in zip(sizes, counts, strict=True))
    return draw.permutation(np.concatenate([one, two + sizes[0]]))


def rows_by_group(sizes: tuple[int, int], count: int) -> list[np.ndarray]:
    """The `chosen_rows` of each group, sorted and counted within it."""
    ordered = np.sort(chosen_rows(sizes, count))
    return [ordered[ordered < sizes[0]], ordered[ordered >= sizes[0]] - sizes[0]]


def rows_by_part(rows: np.ndarray, lengths: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Each part that holds some of the sorted `rows`, with their places within it."""
    starts = np.cumsum([0, *lengths])
    for k, some in enumerate(np.split(rows, np.searchsorted(rows, starts[1:-1]))):
        if len(some):
            yield k, some - starts[k]


class InMemory(Partitioned):
    def __init__(self, whole: Sample) -> None:
        self.whole, self.sizes = whole, whole.sizes
        self.width = len(whole.x.names) + len(whole.y.names)

    def sample(self, count: int) -> Sample:
        whole = self.whole
        stacked = (whole.group * sum(whole.given) + whole.origin).argsort()
        self.rows: Tensor = stacked[torch.from_numpy(chosen_rows(self.sizes, count)).to(stacked)]
        return whole[self.rows]

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        runs = chunks(len(self.whole), max(1, BATCH_VALUES // self.width))
        return added(sums(self.whole[rows]) for rows in track(runs, "summing"))


class Stream(Partitioned):
    """Groups that stay where they are stored. `places` are each one's rows in the latest sample."""

    later: LaterRows
    places: list[list[int]]

    def __init__(self, sizes: tuple[int, int], width: int, missing: str) -> None:
        for k, size in enumerate(sizes, 1):
            require(
                size >= limits.MIN_ROWS,
                f"Group {k} has too few rows: {size}. A test needs at least {limits.MIN_ROWS} in "
                "each group.",
            )
        self.sizes, self.width, self.missing = sizes, width, missing

    @abstractmethod
    def take(self, rows: list[np.ndarray]) -> Sample:
        """Read and pool these sorted rows of each group."""

    def head(self, count: int) -> Sample | None:
        """Each group's first rows, which show whether rows depend on their neighbours."""
        try:
            return self.take([np.arange(min(count, size)) for size in self.sizes])
        except InputError:
            # Missing values may leave too few of them. Any real fault shows in the pass over all
            # rows.
            return None

    def sample(self, count: int) -> Sample:
        sample = self.take(rows := rows_by_group(self.sizes, count))
        self.later, self.places = (
            LaterRows.of(sample, self.missing),
            [each.tolist() for each in rows],
        )
        self.width = max(self.width, len(sample.x.names))
        turn = torch.from_numpy(np.argsort(chosen_rows(self.sizes, count))).to(sample.origin)
        # What was dropped from the sample says little, so the callers count that in all rows.
        notes = tuple(without(sample.notes, "dropped rows"))
        return replace(sample[turn[sample.origin].argsort()], notes=notes)
