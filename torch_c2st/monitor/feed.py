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
from torch_c2st.data.passes import checksum, cloned, in_batches
from torch_c2st.data.rows import concatenate, each_row
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.monitor.blends import blended_pair, in_one_form
from torch_c2st.monitor.sampling import places_of, private, sample_stream
from torch_c2st.monitor.state import require_rereadable
from torch_c2st.runtime import Rng

# A batch with this key holds its chosen answers, and then the rejected ones in the same order.
PREFERENCES = "c2st_preferences"
# An augmentation of one row in five goes unseen in so many rows once in 200,000 times.
_PROBED = 32
# Rows that have not met the collator, and their places in the dataset or the stream.
_Chunk = tuple[list[Any], list[int]]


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
        parts: The keys that have encoders of their own.
        places: The dataset's rows that the loader can serve, or None for a stream.
        cut: It is a stream that `sample` left before its end.
        self_blended: Some rows may have been blended with themselves, and so rounded.
    """

    loader: Any
    prepared: Callable[[Any], Any] | None
    unpack: Callable[[Any], tuple[Any, Any]] | None
    parts: Sequence[str]

    def __post_init__(self) -> None:
        loader = self.loader
        self.dataset = loader.dataset if isinstance(loader, DataLoader) else None
        self.places = places_of(loader)
        if self.places is None:
            require_rereadable(loader)
        self.split = BatchSplitter(self.dataset, parts=self.parts)
        self.cut = self.self_blended = False
        # Whether rows can be had before they are collated. Other loaders give only batches.
        self._has_rows = self.places is not None or (
            isinstance(self.dataset, IterableDataset) and loader.batch_sampler is not None
        )
        self._size = (self._has_rows and loader.batch_size) or BATCH_ROWS
        self._row_by_row = False
        with suppress(Exception):  # Reading will say what is wrong.
            if not self.unpack:
                self.split.settle(map(self._prepare, self._first_batches()))
            self._row_by_row = self._has_rows and self._loses_places()

    def head(self, dataset: Any) -> list[Streamed]:
        """The same few rows at each call, unless they come from a stream that shuffles."""
        if not self._has_rows:
            return list(islice(map(self._take_apart, self._batches(dataset)), 2))
        return list(self._pieces(self._first_rows(dataset, _PROBED)))

    def sample(self, dataset: Any, count: int, seed: int) -> Iterable[Streamed]:
        """Up to `count` random rows."""
        if self.places is not None:
            return self._pieces(self._fetched(dataset, count, seed))
        if not self._has_rows:
            pieces, self.cut = sample_stream(self.everything(), count, Rng(seed))
            return pieces
        # Only the rows that are kept need to be collated.
        chunks = DataLoader(private(dataset), BATCH_ROWS, collate_fn=list)
        kept, self.cut = sample_stream((Streamed(rows, None) for rows in chunks), count, Rng(seed))
        rows, places = ([*chain(*(getattr(each, k) for each in kept))] for k in ("x", "places"))
        return self._pieces(self._chunks(rows, places))

    def everything(self) -> Iterable[Streamed]:
        """All its rows, in random order if there is a choice."""
        if self.places is not None:
            return self.sample(self.dataset, len(self.places), 0)
        return map(self._take_apart, self._batches(self.dataset))

    def _first_rows(self, dataset: Any, count: int) -> Iterator[_Chunk]:
        if self.places is not None:
            return self._fetched(dataset, count, 0)
        rows = list(islice(private(dataset), count))
        return self._chunks(rows, list(range(len(rows))))

    def _fetched(self, dataset: Any, count: int, seed: int) -> Iterator[_Chunk]:
        places: Any = self.places
        chosen = places[Rng(seed).permutation(len(places))[:count].numpy()]
        batches = in_batches(chosen.tolist(), self._size)
        rows = DataLoader(dataset, batch_sampler=batches, collate_fn=lambda rows: rows)
        return zip(rows, batches, strict=True)

    def _chunks(self, rows: list[Any], places: list[int]) -> Iterator[_Chunk]:
        return zip(in_batches(rows, self._size), in_batches(places, self._size), strict=True)

    def _first_batches(self) -> Iterable[Any]:
        if not self._has_rows:
            return self._batches(self.dataset)
        return (self._collate(rows) for rows, _ in self._first_rows(self.dataset, BATCH_ROWS))

    def _batches(self, dataset: Any) -> Iterable[Any]:
        """The loader's own, from copies of whatever reading them would use up."""
        loader = self.loader
        if not isinstance(loader, DataLoader):
            return loader
        if isinstance(dataset, IterableDataset):
            return DataLoader(private(dataset), loader.batch_size, collate_fn=loader.collate_fn)
        if loader.batch_sampler is None:
            sampler = private(loader.sampler, self.dataset)
            return DataLoader(dataset, None, sampler=sampler, collate_fn=loader.collate_fn)
        batches = private(loader.batch_sampler, self.dataset)
        return DataLoader(dataset, batch_sampler=batches, collate_fn=loader.collate_fn)

    def _loses_places(self) -> bool:
        """Whether the collator packs or sorts sequences of tokens."""
        rows = [row for chunk, _ in self._first_rows(self.dataset, _PROBED) for row in chunk]
        piece = self._piece(rows[: self._size])
        packs = len(piece) > len(rows[: self._size]) and not isinstance(piece, Preferences)
        return has_tokens(piece.x) and (
            packs or reorders(rows, lambda each: self._split(self._prepare(self._collate(each))))
        )

    def _pieces(self, chunks: Iterable[_Chunk]) -> Iterator[Streamed]:
        for rows, places in chunks:
            if self._row_by_row:
                for row, place in zip(rows, places, strict=True):
                    yield _placed(self._piece([row]), [place])
            else:
                yield from self._unblended(rows, places)

    def _unblended(self, rows: Any, places: list[int]) -> list[Streamed]:
        """MixUp and CutMix leave a row as it was, if its batch holds nothing but copies of it.

        So each row goes through the collator on its own, and keeps its normalisation, its label
        smoothing and its place. It goes twice over, since some take only batches of even size.
        """
        try:
            together = [_placed(self._piece(rows), places)]
        except Exception:  # Such as a batch of odd size, or rows of unlike lengths.
            together = []
        plain = self.loader.collate_fn in (default_collate, collate) and self.prepared is None
        may_blend = not (together and (plain or has_tokens(together[0].x)))
        if may_blend and self._size > 1 and isinstance(rows, list):
            with suppress(Exception):
                alone = []
                for row, place in zip(rows, places, strict=True):
                    twice = self._piece([row, row])
                    alone.append(_placed(twice.taken(np.arange(max(1, len(twice) // 2))), [place]))
                # A collator that standardises its batch leaves nothing of a row alone.
                if _varying_parts(alone) >= _varying_parts(together):
                    self.self_blended = True
                    return _rejoined(in_one_form(alone))
        return together or [_placed(self._piece(rows), places)]

    def _piece(self, rows: Any) -> Streamed:
        return self._take_apart(self._collate(rows))

    def _collate(self, rows: Any) -> Any:
        """On copies, since a collator may change its rows in place."""
        return self.loader.collate_fn(list(map(cloned, rows)) if isinstance(rows, list) else rows)

    def _prepare(self, batch: Any) -> Any:
        return batch if self.prepared is None else self.prepared(cloned(batch))

    def _split(self, batch: Any) -> tuple[Any, Any]:
        if self.unpack is None:
            with blamed_on("A batch cannot be taken apart", "Pass unpack=."):
                return blended_pair(batch) or self.split(batch)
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


def _varying_parts(pieces: list[Streamed]) -> int:
    """In how many of X and Y the rows differ from one another."""

    def varies(parts: list[Any]) -> bool:
        marks = (checksum(row) for part in parts if part is not None for row in each_row(part))
        first = next(marks, None)
        return any(mark != first for mark in marks)

    return varies([each.x for each in pieces]) + varies([each.y for each in pieces])


def _rejoined(pieces: list[Streamed]) -> list[Streamed]:
    """One piece if the rows have one shape, so that an encoder takes them in a batch."""
    with suppress(InputError):
        x, places = (concatenate([getattr(each, k) for each in pieces]) for k in ("x", "places"))
        y = None if pieces[0].y is None else concatenate([each.y for each in pieces], labels=True)
        return [Streamed(x, y, places)]
    return pieces
