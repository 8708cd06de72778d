"""One loader of a training loop, as pieces of X and Y that no other row has been blended into."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torch_c2st.data.batches import BatchSplitter, collate, reorders
from torch_c2st.data.encoders.encoder import BATCH_ROWS
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import checksum, cloned, in_batches, own_collator
from torch_c2st.data.rows import concatenate, take_rows
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.monitor.blends import blended_pair, in_one_form
from torch_c2st.monitor.sampling import places_of, private, sample_stream
from torch_c2st.runtime import Rng

# A batch with this key holds its chosen answers, and then the rejected ones in the same order.
PREFERENCES = "c2st_preferences"
# An augmentation of one row in five goes unseen in so many rows once in 200,000 times.
PROBED = 32


class ArgumentError(InputError):
    """One of the callback's own arguments is at fault, and not the trainer's data."""


class Preferences(Streamed):
    """The rows of a batch that has the key `PREFERENCES`."""


@dataclass
class Feed:
    """A piece is a `Streamed` of a few rows that have met no encoder yet.

    Attributes:
        prepared: What a batch goes through before it is taken apart, if anything.
        unpack: The user's own way to take it apart.
        self_blended: Some rows may have been blended with themselves, and so rounded.
    """

    loader: Any
    prepared: Callable[[Any], Any] | None
    unpack: Callable[[Any], tuple[Any, Any]] | None
    parts: Sequence[str]
    self_blended: bool = False

    def __post_init__(self) -> None:
        loader = self.loader
        require(
            isinstance(loader, Iterable) and not isinstance(loader, Iterator),
            "The callback reads its data many times. It takes a loader or a list, not an iterator.",
        )
        self.dataset = loader.dataset if isinstance(loader, DataLoader) else None
        self.split = BatchSplitter(self.dataset, parts=self.parts)
        self.places = places_of(loader)
        # A stream of single rows is sampled before its rows are collated.
        self.collates = self.places is not None or (
            isinstance(self.dataset, IterableDataset) and loader.batch_sampler is not None
        )
        self.size = (self.collates and loader.batch_size) or BATCH_ROWS
        self._collate: Any = own_collator(loader.collate_fn) if self.collates else None
        self._one_by_one = False
        # Whether its rows may differ at each read.
        self.unsteady = self.places is None
        self._settle()

    def head(self, dataset: Any) -> list[Streamed]:
        """The same few rows at each call, unless they come from a stream that shuffles."""
        if not self.collates:
            pieces = map(self._take_apart, self._batches(dataset))
            return list(islice(pieces, 2))
        return list(self._pieces(self._first_rows(dataset, PROBED)))

    def at(self, dataset: Any, places: np.ndarray) -> Iterator[Streamed]:
        return self._pieces(self._fetch(dataset, places.tolist()))

    def everything(self, rng: Rng) -> Iterator[Streamed]:
        """All its rows, in random order if there is a choice."""
        if self.places is not None:
            return self.at(self.dataset, self.places[rng.permutation(len(self.places)).numpy()])
        return map(self._take_apart, self._batches(self.dataset))

    def streamed(self, count: int, rng: Rng) -> tuple[Iterable[Streamed], bool]:
        """Up to `count` random rows of a stream, and whether it was left before its end."""
        if not self.collates:
            return sample_stream(map(self._take_apart, self._batches(self.dataset)), count, rng)
        chunks = DataLoader(private(self.dataset), BATCH_ROWS, collate_fn=list)
        kept, cut = sample_stream((Streamed(rows, None) for rows in chunks), count, rng)
        rows = [row for piece in kept for row in piece.x]
        places = [place for piece in kept for place in piece.places.tolist()]  # type: ignore[union-attr]
        return self._pieces(self._batched(rows, places)), cut

    def _settle(self) -> None:
        """What a language model's batches are cannot be seen in one of them."""
        if not self.collates:
            if not self.unpack:
                self.split.settle(map(self._prepare, self._batches(self.dataset)))
            return
        chunks = self._first_rows(self.dataset, BATCH_ROWS)
        with suppress(Exception):  # Reading will say what is wrong.
            first = next(chunks)[0]
            if not has_tokens(self._whole(first).x):
                return
            batches = [first, *(rows for rows, _ in chunks)]
            if not self.unpack:
                self.split.settle(self._prepare(self._collate(cloned(each))) for each in batches)
            rows = list(chain(*batches))[: max(self.size, PROBED)]
            piece = self._whole(rows)
            # Read alone, each sequence is known by its row, though rows are sorted or packed.
            packed = len(piece) > len(rows) and not isinstance(piece, Preferences)
            self._one_by_one = packed or reorders(
                rows, lambda each: self._split(self._prepare(self._collate(each)))
            )

    def _first_rows(self, dataset: Any, count: int) -> Iterator[tuple[Any, list[int]]]:
        if self.places is not None:
            spread = self.places[Rng(0).permutation(len(self.places))[:count].numpy()]
            return self._fetch(dataset, spread.tolist())
        rows = list(islice(private(dataset), count))
        return self._batched(rows, list(range(len(rows))))

    def _batched(self, rows: list[Any], places: list[int]) -> Iterator[tuple[Any, list[int]]]:
        return zip(in_batches(rows, self.size), in_batches(places, self.size), strict=True)

    def _fetch(self, dataset: Any, places: list[int]) -> Iterator[tuple[Any, list[int]]]:
        batches = in_batches(places, self.size)
        rows = DataLoader(dataset, batch_sampler=batches, collate_fn=lambda rows: rows)
        return zip(rows, batches, strict=True)

    def _batches(self, dataset: Any) -> Iterable[Any]:
        """The loader's own, from copies of whatever reading them would use up."""
        loader = self.loader
        if not isinstance(loader, DataLoader):
            return loader
        collate_fn = own_collator(loader.collate_fn)
        if isinstance(dataset, IterableDataset):
            return DataLoader(private(dataset), loader.batch_size, collate_fn=collate_fn)
        if loader.batch_sampler is None:
            sampler = private(loader.sampler, self.dataset)
            return DataLoader(dataset, None, sampler=sampler, collate_fn=collate_fn)
        batches = private(loader.batch_sampler, self.dataset)
        return DataLoader(dataset, batch_sampler=batches, collate_fn=collate_fn)

    def _pieces(self, chunks: Iterable[tuple[Any, list[int]]]) -> Iterator[Streamed]:
        for rows, places in chunks:
            if self._one_by_one:
                for row, place in zip(rows, places, strict=True):
                    yield _placed(self._whole([row]), [place])
            else:
                yield from self._unblended(rows, places)

    def _unblended(self, rows: Any, places: list[int]) -> list[Streamed]:
        """MixUp and CutMix leave a row as it was, if its batch holds nothing but copies of it.

        So each row goes through the collator on its own, and keeps its normalisation, its label
        smoothing and its place. It goes twice over, since some take only batches of even size.
        """
        whole, failure = None, None
        try:
            whole = _placed(self._whole(rows), places)
        except Exception as error:  # Such as a batch of odd size, or rows of unlike lengths.
            failure = error
        plain = self._collate in (default_collate, collate) and self.prepared is None
        singles = isinstance(rows, list) and len(rows) == len(places) and self.size > 1
        if singles and (whole is None or not (plain or has_tokens(whole.x))):
            with suppress(Exception):
                pairs = [self._whole([row, row]) for row in rows]
                alone = [
                    _placed(pair.taken(np.arange(max(1, len(pair) // 2))), [place])
                    for pair, place in zip(pairs, places, strict=True)
                ]
                # A collator that standardises its batch leaves nothing of a row alone.
                if whole is None or _vary(alone) >= _vary([whole]):
                    self.self_blended = True
                    return _rejoined(in_one_form(alone))
        if failure is not None:
            raise failure
        return [whole]  # type: ignore[list-item]

    def _whole(self, rows: Any) -> Streamed:
        copies = [cloned(row) for row in rows] if isinstance(rows, list) else rows
        return self._take_apart(self._collate(copies))

    def _prepare(self, batch: Any) -> Any:
        return batch if self.prepared is None else self.prepared(cloned(batch))

    def _split(self, batch: Any) -> tuple[Any, Any]:
        if self.unpack is None:
            with blamed_on("A batch cannot be taken apart", "Pass unpack=."):
                return blended_pair(batch, self.unsteady) or self.split(batch)
        try:
            with blamed_on("unpack= failed on a batch", "It must return (x, y)."):
                x, y = self.unpack(cloned(batch))
        except InputError as error:
            raise ArgumentError(str(error)) from error
        return x, y

    def _take_apart(self, batch: Any) -> Streamed:
        x, y = self._split(self._prepare(batch))
        require(
            not isinstance(y, Mapping),
            "The labels are a dict of several things. Pass unpack=, a function from a batch to "
            "(x, y), which picks those to test.",
        )
        are_pairs = has_tokens(x) and isinstance(batch, Mapping) and PREFERENCES in batch
        return (Preferences if are_pairs else Streamed)(x, y)


def _placed(piece: Streamed, places: list[int]) -> Streamed:
    """A collator that drops rows, or makes several of each, may leave their places unknown."""
    count = len(piece) // (1 + isinstance(piece, Preferences))
    known = len(places) in (1, count)
    return replace(piece, places=np.resize(places, count) if known else None)


def _vary(pieces: list[Streamed]) -> int:
    """In how many of X and Y the rows differ from one another."""
    rows = [(each, slice(k, k + 1)) for each in pieces for k in range(len(each))]
    varying = 0
    for name in "x" if pieces[0].y is None else "xy":
        marks = (checksum(take_rows(getattr(each, name), row)) for each, row in rows)
        first = next(marks, None)
        varying += any(mark != first for mark in marks)
    return varying


def _rejoined(pieces: list[Streamed]) -> list[Streamed]:
    """One piece if the rows have one shape, so that an encoder takes them in a batch."""
    with suppress(InputError):
        x, places = (concatenate([getattr(each, k) for each in pieces]) for k in ("x", "places"))
        y = None if pieces[0].y is None else concatenate([each.y for each in pieces], labels=True)
        return [Streamed(x, y, places)]
    return pieces
