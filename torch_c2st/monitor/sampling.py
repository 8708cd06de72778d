"""Take a random sample of a loader's rows, without disturbing whoever else is reading it."""

import copy
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from torch_c2st.data.encoders.encoder import BATCH_ROWS
from torch_c2st.data.language import Answers
from torch_c2st.data.loaders import as_loader
from torch_c2st.data.passes import generators_restored
from torch_c2st.data.rows import concatenate, take_rows
from torch_c2st.errors import InputError, blamed_on, require
from torch_c2st.runtime import Rng

_STREAM_FACTOR = 10


@dataclass(frozen=True)
class Sampled:
    """Encoded `x`, and the labels `y` as they came. `tokens` are X's ids, if it had any.

    `indices` are the rows' in `dataset`. Without one, they are places in the order served.
    """

    x: Tensor
    y: Any
    tokens: list[list[int]] | None = None
    indices: tuple[int, ...] = ()
    dataset: Any = None

    def taken(self, rows: np.ndarray) -> "Sampled":
        y, tokens, indices = (
            None if each is None else take_rows(each, rows)
            for each in (self.y, self.tokens, self.indices)
        )
        return Sampled(self.x[rows], y, tokens, indices or (), self.dataset)


Reader = Callable[[Any], Sampled]


class _Chosen(Subset):
    """The rows of one look."""


def _copied(thing: Any, dataset: Any) -> Any:
    """A copy whose state can be spent, that still shares the data."""
    try:
        return copy.deepcopy(thing, {} if dataset is thing else {id(dataset): dataset})
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"A {type(thing).__name__} cannot be read without using it up. Give the callback "
            "reference= and current= loaders of its own."
        ) from error


def own_collator(collate: Any) -> Any:
    """A collator may make its generator when first called. It must do that on a copy."""
    return collate if inspect.isroutine(collate) else copy.copy(collate)


def private_batches(loader: Any, rows: int, rng: Rng, dataset: Any = None) -> Iterable[Any]:
    """A new loader over some of the rows that `loader` serves, perhaps from another `dataset`."""
    if not isinstance(loader, DataLoader):
        require(
            iter(loader) is not loader,
            "The callback reads its data many times. Pass a loader or a list, not an iterator.",
        )
        return loader
    own, collate = loader.dataset, own_collator(loader.collate_fn)
    dataset = own if dataset is None else dataset
    if isinstance(dataset, IterableDataset):
        return DataLoader(_copied(dataset, dataset), loader.batch_size, collate_fn=collate)
    if loader.batch_sampler is None:
        return DataLoader(dataset, None, sampler=_copied(loader.sampler, own), collate_fn=collate)
    served = sorted({int(index) for batch in _copied(loader.batch_sampler, own) for index in batch})
    chosen = [served[place] for place in rng.permutation(len(served))[:rows].tolist()]
    return DataLoader(_Chosen(dataset, chosen), loader.batch_size or BATCH_ROWS, collate_fn=collate)


def sample_rows(
    loader: Any, rows: int, read: Reader, rng: Rng, dataset: Any = None
) -> Sampled | None:
    """Read up to `rows` random rows. Of a stream, only the first ten times as many are read."""
    loader, cure = as_loader(loader), "Check that it yields batches."
    with generators_restored(loader), blamed_on("The callback could not read a loader", cure):
        batches = private_batches(loader, rows, rng, dataset)
        chosen = getattr(batches, "dataset", None)
        if isinstance(chosen, _Chosen) and isinstance(batches, DataLoader):
            found = _read_chosen(batches, chosen, read, rows)
        else:
            found = _joined(_read(batches, read, _STREAM_FACTOR * rows))
    return found and found.taken(rng.permutation(len(found.x))[:rows].numpy())


def _read_chosen(loader: DataLoader, chosen: _Chosen, read: Reader, rows: int) -> Sampled | None:
    parts, indices = _read(loader, read, rows), list(chosen.indices)
    if parts and len(parts[0].x) > min(len(indices), loader.batch_size or 1):
        # A packed row holds several sequences. Read alone, each is known by the row that it is in.
        parts = _read(DataLoader(chosen, 1, collate_fn=loader.collate_fn), read, rows)
        indices = [index for index, part in zip(indices, parts, strict=False) for _ in part.x]
    found = _joined(parts)
    # A collate function that drops rows leaves their indices unknown.
    if found is None or len(indices) != len(found.x):
        return found
    return replace(found, indices=tuple(indices), dataset=chosen.dataset)


def _read(batches: Iterable[Any], read: Reader, enough: int) -> list[Sampled]:
    parts, seen = [], 0
    for batch in batches:
        parts.append(read(batch))
        if (seen := seen + len(parts[-1].x)) >= enough:
            break
    return parts


def _joined(parts: list[Sampled]) -> Sampled | None:
    if not parts:
        return None
    require(
        len({part.x.shape[1:] for part in parts}) == 1,
        "The batches differ in shape. Pad them to one shape, or pass encoder=.",
    )
    if any(isinstance(part.y, Answers) for part in parts):
        # Where no row of a batch has a prompt, there is no answer to it either.
        parts = [part for part in parts if part.y is not None]
    require(
        len({part.y is None for part in parts}) == 1,
        "Some batches have labels and others have none. Pass unpack=.",
    )
    x = torch.cat([part.x for part in parts])
    y = None if parts[0].y is None else concatenate([part.y for part in parts], labels=True)
    y = Answers(y) if y is not None and any(isinstance(p.y, Answers) for p in parts) else y
    tokens = [row for part in parts for row in part.tokens or ()]
    return Sampled(x, y, tokens or None, tuple(range(len(x))))
