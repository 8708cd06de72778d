"""Take a random sample of a loader's rows, without disturbing whoever else is reading it."""

import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torch_c2st.data.batches import BatchSplitter
from torch_c2st.data.encoders.encoder import BATCH_ROWS, Encoder, stacked
from torch_c2st.data.encoders.pretrained import Pretrained
from torch_c2st.data.language import Answers, Decode, token_rows
from torch_c2st.data.loaders import Streamed, as_loader, joined, with_classes
from torch_c2st.data.passes import (
    copy_beside,
    generators_restored,
    in_batches,
    own_collator,
    plan_of,
)
from torch_c2st.data.tables.forms import Form, are_pictures, has_tokens, stack_pictures
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.runtime import Rng

# A stream is sampled from its first rows, so many for each row that is wanted.
_STREAM_ROWS_READ = 10
# A batch with this key holds its chosen answers, and then the rejected ones in the same order.
PREFERENCES = "c2st_preferences"


@dataclass(frozen=True)
class LoopReader:
    """Reads the loaders of a training loop, with X as a tensor on `device`.

    Attributes:
        prepared: What a batch goes through before it is taken apart.
        unpack: The user's own way to take it apart.
        decode: Turns token ids into text.
    """

    prepared: Callable[[Any], Any]
    unpack: Callable[[Any], tuple[Any, Any]] | None
    encoder: Encoder | None
    device: torch.device
    decode: Decode | None

    def sample(self, loader: Any, count: int, rng: Rng, dataset: Any = None) -> Streamed | None:
        """Up to `count` random rows of those that it serves, perhaps from another `dataset`."""
        loader = as_loader(loader)
        dataset = getattr(loader, "dataset", None) if dataset is None else dataset
        split = BatchSplitter(dataset, parts=list(getattr(self.encoder, "parts", ())))
        read, cure = partial(self._read, self.unpack or split), "Check that it yields batches."
        with generators_restored(loader), blamed_on("The callback could not read a loader", cure):
            if plan := plan_of(loader):
                served = sorted(plan.places)
                chosen = [served[k] for k in rng.permutation(len(served))[:count].tolist()]
                parts, places = _read_places(loader, dataset, chosen, read, count)
            else:
                most = _STREAM_ROWS_READ * count
                parts, places = _read_first(_private(loader, dataset), read, most), None
        if not parts:
            return None
        rows = replace(joined(parts, places), source=dataset, columns=split.columns)
        rows = rows if self.unpack else with_classes(rows)
        if rows.places is None:
            # They are known by their places in the order served, which index no dataset.
            rows = replace(rows, places=np.arange(len(rows)), source=None)
        return rows.taken(rng.permutation(len(rows))[:count].numpy())

    def _read(self, split: Callable[[Any], tuple[Any, Any]], batch: Any) -> Streamed:
        with blamed_on("The callback could not take a batch apart", "Pass unpack=."):
            x, y = split(self.prepared(batch))
        require(
            not isinstance(y, Mapping),
            "The labels are a dict of several things. Pass unpack=, a function from a batch to "
            "(x, y), which picks those to test.",
        )
        tokens = token_rows(x) if has_tokens(x) else []
        texts = {"x": list(map(self.decode, tokens))} if tokens and self.decode else {}
        if self.encoder is not None:
            # A pretrained encoder has a vocabulary of its own.
            as_text = texts and isinstance(self.encoder.function, Pretrained)
            x = self.encoder.encode(texts["x"] if as_text else x)
        rows = Streamed(_as_tensor(x).to(self.device), y, texts=texts)
        are_pairs = tokens and isinstance(batch, Mapping) and PREFERENCES in batch
        return _as_choices(rows, tokens) if are_pairs else rows

    def shown(self, rows: Streamed, row: int) -> tuple[Any, Any] | None:
        """A row's X and Y for a person, if only this reader knows how to get them."""
        if rows.texts and self.decode:
            y = rows.y[row]
            return rows.texts["x"][row], self.decode(y) if isinstance(rows.y, Answers) else y
        if self.unpack and rows.dataset is not None and rows.places is not None:
            return self.unpack(rows.dataset[int(rows.places[row])])
        return None


def _read_places(
    loader: DataLoader, dataset: Any, places: list[int], read: Callable[[Any], Streamed], most: int
) -> tuple[list[Streamed], list[int]]:
    """The rows at these places of the dataset, and the place of each row that they give."""

    def read_in_batches(size: int) -> list[Streamed]:
        batches, collate = in_batches(places, size), own_collator(loader.collate_fn)
        private = DataLoader(dataset, batch_sampler=batches, collate_fn=collate)
        return _read_first(private, read, most)

    size = loader.batch_size or BATCH_ROWS
    parts = read_in_batches(size)
    if not parts or len(parts[0]) <= min(size, len(places)):
        return parts, places
    # A packed row holds several sequences. Read alone, each is known by the row that it is in.
    parts = read_in_batches(1)
    return parts, np.repeat(places[: len(parts)], list(map(len, parts))).tolist()


def _read_first(batches: Iterable[Any], read: Callable[[Any], Streamed], most: int) -> list[Any]:
    parts, seen = [], 0
    for batch in batches:
        parts.append(read(batch))
        seen += len(parts[-1])
        if seen >= most:
            break
    return parts


def _private(loader: Any, dataset: Any) -> Iterable[Any]:
    """The same batches, from copies of whatever reading them would use up."""
    if not isinstance(loader, DataLoader):
        require(
            iter(loader) is not loader,
            "The callback reads its data many times. Pass a loader or a list, not an iterator.",
        )
        return loader
    like = partial(DataLoader, collate_fn=own_collator(loader.collate_fn))
    cure = "Give the callback reference= and current= loaders of its own."
    with blamed_on("A loader cannot be read without using it up", cure):
        if isinstance(dataset, IterableDataset):
            return like(copy_beside(dataset, None), loader.batch_size)
        if loader.batch_sampler is None:
            return like(dataset, None, sampler=copy_beside(loader.sampler, loader.dataset))
        return like(dataset, batch_sampler=copy_beside(loader.batch_sampler, loader.dataset))


def _as_tensor(x: Any) -> Tensor:
    """Of a dict, its parts side by side. A category's name is read as a text of one word."""
    if has_tokens(x) or (isinstance(x, list | tuple) and isinstance(x[0], str)):
        if has_tokens(x) or any(" " in text for text in x if text):
            warnings.warn(
                "Shift test: X is text or token ids and was read as word counts, which miss "
                "meaning and word order. Pass encoder= or layer=.",
                stacklevel=2,
            )
        return Form(words=True).apply(x, "x")
    if isinstance(x, Mapping):
        parts = [_as_tensor(part).cpu().float() for part in x.values()]
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
    if are_pictures(x):
        return stack_pictures(x, "x")
    values = stacked(x)
    if values is None:
        raise InputError(
            f"The callback cannot read this {type(x).__name__} as x. Pass unpack=, or encoder=."
        )
    return values.detach()


def _as_choices(rows: Streamed, tokens: list[list[int]]) -> Streamed:
    """A pair is one row. X is its two texts in an order of their own, and Y which was chosen."""
    half, marks = len(tokens) // 2, [zlib.crc32(repr(row).encode()) for row in tokens]
    first_won = torch.tensor([a < b for a, b in zip(marks[:half], marks[half:], strict=True)])
    chosen, rejected = rows.x.flatten(1).float().split(half)
    difference = (chosen - rejected) * (2 * first_won[:, None].to(chosen) - 1)
    x = torch.cat([difference, (chosen + rejected) / 2], 1)
    return Streamed(x, first_won, texts={key: each[:half] for key, each in rows.texts.items()})
