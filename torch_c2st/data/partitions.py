"""Rows that are too many to fit on: a sample of them, and sums over all of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.schema import Schema
from torch_c2st.findings import without
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, chunks

Sums = TypeVar("Sums")
# A small group keeps this share of a sample, or all its rows, so that its X can be learned.
_LEAST_SHARE = 0.25
# So many values are read at a time: enough to hide the cost of a read, and a few megabytes.
BATCH_VALUES = 2**20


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


class InMemory:
    """Two groups that are read in parts. `sizes` counts their rows, and `width` their columns."""

    def __init__(self, whole: Sample) -> None:
        self.whole, self.sizes = whole, whole.sizes
        self.width = len(whole.x.names) + len(whole.y.names)

    def sample(self, count: int) -> Sample:
        """The `chosen_rows`, in their order."""
        whole = self.whole
        stacked = (whole.group * sum(whole.given) + whole.origin).argsort()
        self.rows: Tensor = stacked[torch.from_numpy(chosen_rows(self.sizes, count)).to(stacked)]
        return whole[self.rows]

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        """Add up `sums` of every part."""
        runs = chunks(len(self.whole), max(1, BATCH_VALUES // self.width))
        return added(sums(self.whole[rows]) for rows in track(runs, "summing"))


class StoredGroup(ABC):
    """One group's rows, which stay in folders or on a cluster. `width` counts their columns."""

    size: int
    width: int

    @abstractmethod
    def take(self, rows: np.ndarray) -> dict[str, Any]:
        """These sorted rows of "x", "y" and any other argument, in pandas.

        Their index is the place by which the caller knows them.
        """

    @abstractmethod
    def total(self, work: Callable[[Any, Any, str], Sums]) -> Sums:
        """Add up work(x, y, where) over the parts. `where` names a part in an error."""


class Stream:
    """Two stored groups, read as `InMemory` reads its own. `latest` has what each last gave.

    `prepare` takes their (x, y) pairs, and their other arguments by name.
    """

    latest: list[dict[str, Any]]

    def __init__(
        self, groups: list[StoredGroup], prepare: Callable[..., tuple[Sample, Rng]], missing: str
    ) -> None:
        self._groups, self._prepare, self._missing = groups, prepare, missing
        self.sizes, self.width = (groups[0].size, groups[1].size), groups[0].width

    def head(self, count: int) -> tuple[Sample, Rng]:
        """Each group's first rows, read as rows in memory are."""
        return self._read([np.arange(min(count, size)) for size in self.sizes])

    def sample(self, count: int) -> Sample:
        sample = self._read(rows_by_group(self.sizes, count))[0]
        self._fitted = sample.x.schema, sample.y.schema, self._missing, sample.x.device
        self.width = max(self.width, len(sample.x.names))
        turn = torch.from_numpy(np.argsort(chosen_rows(self.sizes, count))).to(sample.origin)
        # What was dropped from the sample says little, so the callers count that in all rows.
        notes = tuple(without(sample.notes, "dropped rows"))
        return replace(sample[turn[sample.origin].argsort()], notes=notes)

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        return added(
            group.total(_PartSums(*self._fitted, self.width, sums, k))
            for k, group in enumerate(self._groups)
        )

    def _read(self, rows: list[np.ndarray]) -> tuple[Sample, Rng]:
        self.latest = [group.take(own) for group, own in zip(self._groups, rows, strict=True)]
        one, two = self.latest
        beside = {name: (one[name], two[name]) for name in one if name not in ("x", "y")}
        return self._prepare([(one["x"], one["y"]), (two["x"], two["y"])], **beside)


Partitioned = InMemory | Stream


@dataclass(frozen=True)
class _PartSums:
    """Reads further rows of one group as a sample was read, and sums them. It goes to workers."""

    x: Schema
    y: Schema
    missing: str
    device: torch.device
    width: int
    sums: Callable[[Sample], Any]
    group: int

    def __call__(self, x: Any, y: Any, where: str) -> Any:
        return added(
            self.sums(self._read(x.iloc[rows], y.iloc[rows], f"{where} from row {rows.start},"))
            for rows in chunks(len(x), max(1, BATCH_VALUES // self.width))
        )

    def _read(self, x: Any, y: Any, where: str) -> Sample:
        x = self.x.table(x, f"x{self.group + 1}{where}", self.missing)
        y = self.y.table(y, f"y{self.group + 1}{where}", self.missing)
        lost = y.incomplete | (x.incomplete & (self.missing == "drop"))
        rows = np.flatnonzero(~lost)
        if lost.any():
            x, y = x[rows], y[rows]
        origin = torch.from_numpy(rows).to(self.device)
        read = Features.read(x, self.x, self.device), Features.read(y, self.y, self.device)
        return Sample(*read, torch.full_like(origin, self.group), origin, (len(lost),))
