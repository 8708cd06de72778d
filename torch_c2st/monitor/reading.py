"""A look's rows: sampled from every loader of a side, unaugmented, encoded and pooled."""

import zlib
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_c2st.data.datasets import is_hub_dataset
from torch_c2st.data.encoders.encoder import Encoder, stacked
from torch_c2st.data.encoders.pretrained import Pretrained
from torch_c2st.data.language import Answers, Decode, token_rows
from torch_c2st.data.loaders import Streamed, as_loader, joined, with_classes
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.pictures import are_pictures, stack_pictures
from torch_c2st.data.tables.tokens import has_tokens, with_tokens
from torch_c2st.errors import InputError, blamed_on
from torch_c2st.monitor.augmentation import Probe, Way
from torch_c2st.monitor.blends import in_one_form
from torch_c2st.monitor.feed import ArgumentError, Feed, Preferences
from torch_c2st.monitor.pooling import Part, padded
from torch_c2st.monitor.remembering import Remembered
from torch_c2st.runtime import Rng

_BORROWED = (
    "The reference is augmented, so its X is read through the current data's transform, on a copy."
)
_CUT = (
    "data are a stream too long to read to its end. A look compares only the classes of its first "
    "part, and raises no alarm if that part is seen to be sorted. If it is, pass a sample of it."
)
_WORD_COUNTS = (
    "X is text or token ids and was read as word counts, which miss meaning and word order. Pass "
    "encoder= or layer=."
)


def loaders_in(source: Any) -> dict[str, Any]:
    """Those of a dict, a list or a `CombinedLoader`, at any depth. A lone one has the name ""."""
    source = source.iterables if hasattr(source, "flattened") else source
    if not _holds_loaders(source):
        return {} if source is None else {"": source}
    items = source.items() if isinstance(source, Mapping) else enumerate(source)
    lone = len(source) == 1 and not isinstance(source, Mapping)
    return {
        inner if lone else f"{key}/{inner}".rstrip("/"): loader
        for key, each in items
        for inner, loader in loaders_in(each).items()
    }


def _holds_loaders(source: Any) -> bool:
    """A list may also be a loader itself, of batches."""
    if isinstance(source, Mapping):
        return True

    def has_loader(each: Any) -> bool:
        if isinstance(each, Mapping | list | tuple):
            return any(
                map(has_loader, list(each.values() if isinstance(each, Mapping) else each)[:8])
            )
        wraps = hasattr(each, "dataset") or hasattr(each, "loader")
        return wraps or isinstance(each, Dataset | Iterator) or is_hub_dataset(each)

    return isinstance(source, list | tuple) and has_loader(source)


@dataclass
class LoopReader:
    """Reads the loaders of a training loop, with X as a tensor on `device`.

    Attributes:
        prepared: What a batch goes through before it is taken apart, if anything.
        unpack: The user's own way to take it apart.
        decode: Turns token ids into text.
        given: The sides, "reference" and "current", that the user passed to the callback.
        remembered: The reference's features, if there is an encoder. Its seed picks the rows.
        notes: What the user should hear of.
        unread: Some of the reference's loaders could not be read.
    """

    prepared: Callable[[Any], Any] | None
    unpack: Callable[[Any], tuple[Any, Any]] | None
    encoder: Encoder | None
    device: torch.device
    decode: Decode | None
    given: Container[str] = ()
    remembered: Remembered | None = None
    notes: list[str] = field(default_factory=list)
    unread: bool = False

    def read(
        self, references: dict[str, Any], current: Any, count: int, rng: Rng
    ) -> tuple[dict[str, Part], Part | None]:
        """Up to `count` rows of each loader. One of several references may fail, with a note."""
        lender, new, parts, failures = None, None, {}, {}
        if current is not None:
            with self._blamed("current"):
                lender = self._probe(current)
                new = self._sample(lender, lender.steady_way(None), count, rng)
        for name, loader in references.items():
            try:
                with self._blamed("reference"):
                    probe = self._probe(loader)
                    # Two sides that are both augmented compare better than one that is and one not.
                    way = None if new and new.augmented else probe.steady_way(lender)
                    if part := self._sample(probe, way, count, rng, self.remembered):
                        parts[name] = part
            except InputError as error:
                failures[name] = error
        if failures and not parts:
            raise next(iter(failures.values()))
        self.unread = bool(failures)
        self.notes += [f"The loader {name!r} is left out. {why}" for name, why in failures.items()]
        self._note_limits({"reference": list(parts.values()), "current": [new] if new else []})
        return parts, new

    @contextmanager
    def _blamed(self, side: str) -> Iterator[None]:
        try:
            with blamed_on("A loader failed", "Check that it yields batches."):
                yield
        except InputError as error:
            is_users = side in self.given or isinstance(error, ArgumentError)
            kind = ArgumentError if is_users else InputError
            raise kind(f"Reading the {side} data: {error}") from error

    def _note_limits(self, sides: dict[str, list[Part]]) -> None:
        if names := [side for side in sides if any(part.augmented for part in sides[side])]:
            effect = "hides some wrong labels" if "reference" in names else "can look like a shift"
            self.notes.append(
                f"The {' and the '.join(names)} data give other values each time that a row is "
                f"read, as augmentation does, and no way round that was found. That {effect}. "
                f"Pass {'= and '.join(names)}= with the same rows and no random transform."
            )
        self.notes += [f"The {side} {_CUT}" for side in sides if any(p.cut for p in sides[side])]
        self.notes += self.encoder.notes if self.encoder else []

    def _probe(self, loader: Any) -> Probe:
        parts = list(getattr(self.encoder, "parts", ()))
        return Probe(Feed(as_loader(loader), self.prepared, self.unpack, parts))

    def _sample(
        self, probe: Probe, way: Way | None, count: int, rng: Rng, memory: Remembered | None = None
    ) -> Part | None:
        feed, augmented = probe.feed, probe.varies and way is None
        way = way or Way(feed.dataset)
        self.notes += [_BORROWED] * way.borrowed
        seed = memory.seed if memory and not augmented else rng.seed()
        with way.pieces(feed, partial(feed.sample, count=count, seed=seed)) as read:
            pieces = in_one_form([self._encoded(piece, memory) for piece in read if len(piece)])
        if not pieces:
            return None
        known = [piece.places for piece in pieces if piece.places is not None]
        rows = joined(padded(pieces), np.concatenate(known).tolist() if known else None)
        places = np.arange(len(rows)) if rows.places is None else rows.places
        # Places in a stream index no dataset.
        indexed = feed.places is not None and rows.places is not None
        rows = self._named(replace(rows, places=places if indexed else None), feed)
        rows = replace(rows, places=places, source=feed.dataset if indexed else None)
        # A collator may make several rows of one. Their order may show that rows are dependent.
        kept = np.sort(rng.permutation(len(rows))[:count].numpy())
        rows = rows.taken(kept[places[kept].argsort(kind="stable")])
        size = int(places.max()) + 1 if feed.places is None else len(feed.places)
        return Part(
            rows,
            size,
            everything=lambda: (self._named(piece, feed) for piece in feed.everything()),
            cut=feed.cut,
            augmented=augmented,
            shuffles=probe.shuffles,
            ragged=len({piece.x.shape[1:] for piece in pieces}) > 1,
            rounded=feed.self_blended or way.alone,
        )

    def _named(self, rows: Streamed, feed: Feed) -> Streamed:
        """With the dataset's names for its classes, unless `unpack` may have renumbered them."""
        rows = replace(rows, source=feed.dataset, columns=feed.split.columns)
        return rows if self.unpack else with_classes(rows)

    def _encoded(self, piece: Streamed, memory: Remembered | None = None) -> Streamed:
        x, y = piece.x, piece.y
        y = y if isinstance(y, Answers) else with_tokens(y, x)
        tokens = token_rows(x) if has_tokens(x) else []
        texts = {"x": list(map(self.decode, tokens))} if tokens and self.decode else {}
        # A pretrained encoder has a vocabulary of its own.
        if texts and self.encoder and isinstance(self.encoder.function, Pretrained):
            x = texts["x"]
        x = memory.features(x, self._features) if memory else self._features(x)
        rows = Streamed(x.to(self.device), y, piece.places, texts=texts)
        return _as_choices(rows, tokens) if isinstance(piece, Preferences) else rows

    def _features(self, batch: Any) -> Tensor:
        try:
            encoded = self.encoder.encode(batch) if self.encoder else batch
        except InputError as error:
            raise ArgumentError(str(error)) from error
        return self._as_tensor(encoded)

    def _as_tensor(self, x: Any) -> Tensor:
        """Of a dict, its parts side by side. A category's name is read as a text of one word."""
        if has_tokens(x) and getattr(x["input_ids"], "ndim", 2) == 3:
            # Multiple choice: each choice's words have columns of their own.
            choices = range(x["input_ids"].shape[1])
            return self._as_tensor({k: {key: x[key][:, k] for key in x} for k in choices})
        if has_tokens(x) or (isinstance(x, list | tuple) and isinstance(x[0], str)):
            if has_tokens(x) or any(" " in text for text in x if text):
                self.notes.append(_WORD_COUNTS)
            return Form(words=True).apply(x, "x")
        if isinstance(x, Mapping):
            parts = [self._as_tensor(part).cpu().float() for part in x.values()]
            return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
        if are_pictures(x):
            return stack_pictures(x, "x")
        values = stacked(x)
        if values is None:
            raise InputError(
                f"The callback cannot read this {type(x).__name__} as x. Pass unpack=, or encoder=."
            )
        # A subclass, such as MONAI's, would carry its bookkeeping through every step of the test.
        return values.detach().as_subclass(Tensor)

    def shown(self, rows: Streamed, row: int) -> tuple[Any, Any] | None:
        """A row's X and Y for a person, if only this reader knows how to get them."""
        if rows.texts and self.decode:
            y = rows.y[row]
            return rows.texts["x"][row], self.decode(y) if isinstance(rows.y, Answers) else y
        if self.unpack and rows.dataset is not None and rows.places is not None:
            return self.unpack(rows.dataset[int(rows.places[row])])
        return None


def _as_choices(rows: Streamed, tokens: list[list[int]]) -> Streamed:
    """A pair is one row. X is its two texts in an order of their own, and Y which was chosen."""
    half, marks = len(tokens) // 2, [zlib.crc32(repr(row).encode()) for row in tokens]
    first_won = torch.tensor([a < b for a, b in zip(marks[:half], marks[half:], strict=True)])
    chosen, rejected = rows.x.flatten(1).float().split(half)
    difference = (chosen - rejected) * (2 * first_won[:, None].to(chosen) - 1)
    x = torch.cat([difference, (chosen + rejected) / 2], 1)
    texts = {key: each[:half] for key, each in rows.texts.items()}
    return Streamed(x, first_won, rows.places, texts=texts)
