"""A look's rows: sampled from every loader of a side, unaugmented, encoded and pooled."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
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
from torch_c2st.data.passes import generators_restored
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.pictures import are_pictures, stack_pictures
from torch_c2st.data.tables.tokens import has_tokens, with_tokens
from torch_c2st.errors import InputError, blamed_on
from torch_c2st.monitor.augmentation import Probe, Way
from torch_c2st.monitor.blends import in_one_form
from torch_c2st.monitor.feed import ArgumentError, Feed, Preferences
from torch_c2st.monitor.pooling import Part, padded
from torch_c2st.runtime import Rng

_CHANGES = (
    "other values each time that a row is read, as augmentation does, and no way round that was "
    "found."
)
_CUT = (
    "a stream is too long to read to its end. A look compares only the classes that its first part "
    "holds, and raises no alarm if that part is seen to be sorted. If it is, pass a sample of it."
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
        notes: What the user should hear of.
        failures: Of each side, why a loader could not be read, by its name.
    """

    prepared: Callable[[Any], Any] | None
    unpack: Callable[[Any], tuple[Any, Any]] | None
    encoder: Encoder | None
    device: torch.device
    decode: Decode | None
    notes: list[str] = field(default_factory=list)
    failures: dict[str, dict[str, InputError]] = field(default_factory=dict)

    def read(
        self, references: dict[str, Any], current: Any, count: int, rng: Rng
    ) -> tuple[dict[str, Part], Part | None]:
        """Up to `count` rows of each loader that can be read."""
        self.failures = {"reference": {}, "current": {}}
        probes, parts = {}, {}
        with generators_restored([references, current]):
            model = self._probe("current", "", current)
            for name, loader in references.items():
                if probe := self._probe("reference", name, loader):
                    probes[name] = probe
            ways = {name: p.steady_way(model) for name, p in probes.items() if p.varies}
            own_way = model.steady_way(None) if model and model.varies else None
            if model and model.varies and not (own_way and all(ways.values())):
                # Two sides that are both augmented compare better than one that is and one not.
                ways, own_way = dict.fromkeys(ways), None
            for name, probe in probes.items():
                with self._failure_kept("reference", name):
                    if part := self._sample(probe, ways.get(name), count, rng):
                        parts[name] = part
            new = None
            if model:
                with self._failure_kept("current", ""):
                    new = self._sample(model, own_way, count, rng)
        self._note_augmentation(parts.values(), new, ways.values())
        for side, sampled in (("reference", parts.values()), ("current data", [new])):
            if any(part and part.cut for part in sampled):
                self.notes.append(f"Of the {side}, {_CUT}")
        self.notes += self.encoder.notes if self.encoder else []
        return parts, new

    def _note_augmentation(
        self, old: Iterable[Part], new: Part | None, ways: Iterable[Any]
    ) -> None:
        if any(way and way.borrowed for way in ways):
            self.notes.append(
                "The reference is augmented, so its X is read through the current data's "
                "transform, on a copy."
            )
        sides = {"reference": any(p.augmented for p in old), "current": bool(new and new.augmented)}
        if names := [name for name, augmented in sides.items() if augmented]:
            effect = "hides some wrong labels" if sides["reference"] else "can look like a shift"
            self.notes.append(
                f"The {' and the '.join(names)} data give {_CHANGES} That {effect}. Pass "
                f"{'= and '.join(names)}= with the same rows and no random transform."
            )

    @contextmanager
    def _failure_kept(self, side: str, name: str) -> Iterator[None]:
        try:
            with blamed_on("The callback could not read a loader", "Check that it yields batches."):
                yield
        except InputError as error:
            self.failures[side][name] = error

    def _probe(self, side: str, name: str, loader: Any) -> Probe | None:
        if loader is not None:
            with self._failure_kept(side, name):
                parts = list(getattr(self.encoder, "parts", ()))
                return Probe(Feed(as_loader(loader), self.prepared, self.unpack, parts))
        return None

    def _sample(self, probe: Probe, way: Way | None, count: int, rng: Rng) -> Part | None:
        feed, augmented = probe.feed, probe.varies and way is None
        feed.unsteady |= augmented
        way, cut = way or Way(feed.dataset), False
        if feed.places is None:
            with way.applied(feed):
                pieces, cut = feed.streamed(count, rng)
                parts = [self._encoded(piece) for piece in pieces if len(piece)]
        else:
            chosen = feed.places[rng.permutation(len(feed.places))[:count].numpy()]
            parts = [self._encoded(piece) for piece in way.at(feed, chosen) if len(piece)]
        if not parts:
            return None
        places: list[Any] = [part.places for part in parts]
        known = all(each is not None for each in places)
        ragged = len({part.x.shape[1:] for part in parts}) > 1
        rows = joined(
            padded(in_one_form(parts)), np.concatenate(places).tolist() if known else None
        )
        indexed = feed.places is not None and rows.places is not None
        rows = replace(rows, source=feed.dataset, columns=feed.split.columns)
        if not self.unpack:
            named = with_classes(rows if indexed else replace(rows, places=None))
            rows = replace(named, places=rows.places)
        if rows.places is None:
            rows = rows.numbered(0)
        # A stream's rows are known by their places in the order served, which index no dataset.
        rows = rows if indexed else replace(rows, source=None)
        # In their own order, which may show that they depend on one another.
        rows = rows.taken(np.sort(rng.permutation(len(rows))[:count].numpy()))
        rows = rows.taken(rows.places.argsort(kind="stable"))  # type: ignore[union-attr]
        size = int(rows.places[-1]) + 1 if feed.places is None else len(feed.places)  # type: ignore[index]
        rounded = feed.self_blended or way.alone
        rest = partial(self._labels, feed, rng) if size > len(rows) else tuple
        return Part(rows, size, cut, augmented, probe.shuffles, ragged, rounded, rest)

    def _labels(self, feed: Feed, rng: Rng) -> Iterator[Streamed]:
        for piece in feed.everything(rng):
            piece = replace(piece, source=feed.dataset, columns=feed.split.columns)
            yield piece if self.unpack else with_classes(piece)

    def _encoded(self, piece: Streamed) -> Streamed:
        x, y = piece.x, piece.y
        y = y if isinstance(y, Answers) else with_tokens(y, x)
        tokens = token_rows(x) if has_tokens(x) else []
        texts = {"x": list(map(self.decode, tokens))} if tokens and self.decode else {}
        if self.encoder is not None:
            # A pretrained encoder has a vocabulary of its own.
            as_text = texts and isinstance(self.encoder.function, Pretrained)
            try:
                x = self.encoder.encode(texts["x"] if as_text else x)
            except InputError as error:
                raise ArgumentError(str(error)) from error
        rows = Streamed(self._as_tensor(x).to(self.device), y, piece.places, texts=texts)
        return _as_choices(rows, tokens) if isinstance(piece, Preferences) else rows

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
