"""Rows that are too many to fit on: a sample of them, and sums over all of them."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.progress import track
from torch_c2st.runtime import chunks

Sums = TypeVar("Sums")
# A small group keeps this share of a sample, or all its rows, so that its X can be learned.
_LEAST_SHARE = 0.25
# Rows are read so many at a time: enough to hide the cost of a read, and a few megabytes.
BATCH_ROWS = 2**16


class Partitioned(ABC):
    """Two groups, each of which can be read in parts. `sizes` counts their rows."""

    sizes: tuple[int, int]

    @abstractmethod
    def sample(self, count: int) -> Sample:
        """The `chosen_rows`, in their order, less any that gaps leave out."""

    @abstractmethod
    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        """Add up `sums` of every part, each read just as the latest `sample` was."""

    def room(self, sample: Sample, count: int) -> int:
        """How many of `count` rows like these may be held at once."""
        return count


def sample_sizes(sizes: tuple[int, int], count: int) -> tuple[int, int]:
    count, smaller = min(count, sum(sizes)), min(sizes)
    few = min(smaller, round(count * max(_LEAST_SHARE, smaller / sum(sizes))))
    return (few, count - few) if sizes[0] == smaller else (count - few, few)


def chosen_rows(sizes: tuple[int, int], count: int) -> np.ndarray:
    """A uniform sample of each group, in random order, as places among the stacked rows.

    It depends on the sizes alone, so memory, files and a cluster all choose the same rows.
    """
    draw = np.random.default_rng([*sizes, count])
    one, two = (
        draw.choice(n, k, replace=False)
        for n, k in zip(sizes, sample_sizes(sizes, count), strict=True)
    )
    return draw.permutation(np.concatenate([one, two + sizes[0]]))


def in_chosen_order(sample: Sample, chosen: np.ndarray) -> Tensor:
    """The places in `sample` of those of the `chosen` rows that it has."""
    ordered, order = sample.origin.sort()
    wanted = torch.from_numpy(chosen).to(order.device)
    found = torch.searchsorted(ordered, wanted).clamp(max=len(order) - 1)
    return order[found[ordered[found] == wanted]]


@dataclass
class InMemory(Partitioned):
    whole: Sample

    def __post_init__(self) -> None:
        self.sizes = self.whole.sizes

    def rows(self, count: int) -> Tensor:
        chosen = torch.from_numpy(chosen_rows(self.sizes, count)).to(self.whole.group.device)
        stacked = (self.whole.group * sum(self.whole.given) + self.whole.origin).argsort()
        return stacked[chosen]

    def sample(self, count: int) -> Sample:
        return self.whole[self.rows(count)]

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        runs = track(chunks(len(self.whole), BATCH_ROWS), "summing")
        return added(sums(self.whole[rows]) for rows in runs)


def added(parts: Iterable[Sums]) -> Sums:
    return reduce(operator.add, parts)
