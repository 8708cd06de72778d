"""Deal a stream's rows to the parts by their place, which is sound only if its order is fixed."""

import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torch.utils.data import IterableDataset

from torch_c2st.data.passes import checksum, first_of_two_passes
from torch_c2st.errors import InputError
from torch_c2st.modules.batching import Tagged

# Rows are dealt in rounds of this many.
ROUND = 140
# So many first rows of each pass are compared.
_HEAD = 512


class Order:
    """What two passes showed of a stream's order. `fixed` says that they were the same."""

    def __init__(self, stream: IterableDataset, argument: str) -> None:
        self.argument, passes = argument, first_of_two_passes(stream, _HEAD, checksum)
        self.head, self.fixed = passes[0], passes[0] == passes[1]
        # Where rows repeat, meeting one again shows nothing.
        distinct = all(len(set(each)) > 0.98 * len(each) for each in passes)
        self._places = {mark: k for k, mark in enumerate(self.head)} if distinct else {}
        if not self.fixed:
            for place, mark in enumerate(passes[1]):
                self._check(place, mark)
            warnings.warn(
                f"{argument} yields other rows on each pass. If it shuffles them, rows that "
                "trained a module will be tested too, and the p-value means nothing. Fresh rows, "
                "or augmented ones in a fixed order, are safe.",
                stacklevel=4,
            )

    def _check(self, place: int, mark: int) -> None:
        if self.fixed:
            moved = place < len(self.head) and mark != self.head[place]
        else:
            moved = self._places.get(mark, place) != place
        if moved:
            raise self.refusal()

    def refusal(self) -> InputError:
        return InputError(
            f"{self.argument} does not yield its rows in one order on every pass and in every "
            "process, so rows that trained a module would be tested too. Turn off its shuffling "
            "and sharding, or pass a Dataset with a length."
        )

    def checked(self, stream: IterableDataset) -> Iterator[Any]:
        for place, row in enumerate(stream):
            if place < _HEAD:
                self._check(place, checksum(row))
            yield row


class Dealt(IterableDataset):
    """The rows of a source whose turn, in each round, is among `turns`. A stream has an `order`."""

    def __init__(self, source: Any, order: Order | None, turns: set[int]) -> None:
        self.source, self.order, self.turns = source, order, turns

    def __iter__(self) -> Iterator[Any]:
        rows = (
            self.order.checked(self.source)
            if self.order
            else map(self.source.__getitem__, range(len(self.source)))
        )
        return (row for place, row in enumerate(rows) if place % ROUND in self.turns)


class Alternating(IterableDataset):
    """A row of each stream in turn, until one ends. Each process gets an equal share."""

    def __init__(self, streams: list[Dealt], rank: int, processes: int) -> None:
        self.streams, self.rank, self.processes = streams, rank, processes

    def __iter__(self) -> Iterator[Tagged]:
        pairs = zip(*self.streams, strict=False)
        while len(dealt := list(islice(pairs, self.processes))) == self.processes:
            yield from ((row, group, 1.0) for group, row in enumerate(dealt[self.rank]))


class InTurn(IterableDataset):
    """All rows of group 1, and then all of group 2."""

    def __init__(self, groups: list[Any]) -> None:
        self.groups = groups

    def __iter__(self) -> Iterator[Tagged]:
        return ((row, group, 1.0) for group, rows in enumerate(self.groups) for row in rows)
