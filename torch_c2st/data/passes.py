"""Pass over a user's loader in a known order, and leave it and its generators as they were."""

import copy
import gc
import inspect
import random
import zlib
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from operator import index
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

from torch_c2st.data.datasets import layers_of
from torch_c2st.data.reach import reachable
from torch_c2st.runtime import global_rng_restored

# A sampler may never end, so it is left after so many draws for each row of its dataset.
_MOST_DRAWS_A_ROW = 10
# A loader is sought under so many iterators that wrap it.
_WRAPPERS = 5
_WORKER_OPTIONS = ("num_workers", "worker_init_fn", "multiprocessing_context")


@dataclass(frozen=True)
class Plan:
    """What a loader serves, as batches of indices of its dataset.

    `drawn` is one pass of its sampler, and `batches` has each of those rows once. `served` is
    the sampler's own order, if each pass is the same.
    """

    batches: list[list[int]]
    drawn: list[list[int]]
    served: list[int] | None

    @property
    def places(self) -> list[int]:
        return list(chain(*self.batches))


def plan_of(loader: Any) -> Plan | None:
    """In the dataset's order, unless a batch sampler of the user's decides what goes together.

    None if the loader has no sampler of rows, or one that cannot be read without using it up.
    """
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None or not isinstance(loader.dataset, Sized):
        return None
    most = _MOST_DRAWS_A_ROW * len(loader.dataset)
    try:
        sampler = copy_beside(loader.batch_sampler, loader.dataset)
        with global_rng_restored(0):
            drawn, again = _draw(sampler, most), _draw(sampler, most)
    except (TypeError, RuntimeError):
        return None
    served = list(chain(*drawn)) if drawn == again else None
    if type(sampler) is not BatchSampler:
        return Plan(_without_repeats(drawn), drawn, served)
    whole = drawn
    if sampler.drop_last and served is None:
        # Each pass drops other rows, so the loader stands for them all.
        sampler.drop_last = False
        with global_rng_restored(0):
            whole = _draw(sampler, most)
    return Plan(in_batches(sorted(set(chain(*whole))), sampler.batch_size), drawn, served)


def in_batches(places: list[int], size: int) -> list[list[int]]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _draw(sampler: Any, most: int) -> list[list[int]]:
    batches, drawn = [], 0
    for batch in sampler:
        batches.append(list(map(index, batch)))
        drawn += len(batches[-1])
        if drawn >= most:
            break
    return batches


def _without_repeats(batches: list[list[int]]) -> list[list[int]]:
    seen, fresh = set[int](), []
    for batch in batches:
        fresh.append([place for place in dict.fromkeys(batch) if place not in seen])
        seen.update(batch)
    return [batch for batch in fresh if batch]


def copy_beside(sampler: Any, dataset: Any, *shared: Any) -> Any:
    """A copy whose state can be spent, and that still shares the data, and anything `shared`."""
    return copy.deepcopy(sampler, {id(each): each for each in (*layers_of(dataset), *shared)})


def own_collator(collate: Any) -> Any:
    """A collator may make its generator when first called. It must do that on a copy."""
    return collate if inspect.isroutine(collate) else copy.copy(collate)


def loader_of(loader: DataLoader, batches: list[list[int]]) -> DataLoader:
    """A new loader like this one, that serves these batches."""
    return DataLoader(
        loader.dataset,
        batch_sampler=batches,
        collate_fn=own_collator(loader.collate_fn),
        **{name: getattr(loader, name) for name in _WORKER_OPTIONS},
    )


def loader_behind(batches: Any) -> DataLoader | None:
    """One like the loader that an iterator draws from, as `iter(loader)` and `map` of it do."""
    level = [batches]
    for _ in range(_WRAPPERS):
        for each in level:
            if isinstance(each, DataLoader):
                return each
            if isinstance(each, _BaseDataLoaderIter):
                rows, order = each._dataset, each._index_sampler
                like = partial(DataLoader, rows, collate_fn=each._collate_fn)
                if isinstance(rows, IterableDataset):
                    return like(getattr(order, "batch_size", None))
                return (
                    like(batch_sampler=order) if each._auto_collation else like(None, None, order)
                )
        level = gc.get_referents(*(each for each in level if isinstance(each, Iterator | tuple)))
    return None


def cloned(row: Any) -> Any:
    """A copy that may be changed in place. `deepcopy` would copy all the storage behind a view."""
    if isinstance(row, Tensor):
        return row.clone()
    if isinstance(row, dict):
        twin = copy.copy(row)
        twin.update({key: cloned(value) for key, value in row.items()})
        return twin
    if type(row) in (list, tuple) and (len(row) < 8 or not isinstance(row[-1], int | float)):
        return type(row)(map(cloned, row))
    return copy.copy(row) if isinstance(row, list | np.ndarray) or hasattr(row, "getbands") else row


def first_of_two_passes(stream: Any, count: int, mark: Callable[[Any], Any]) -> list[list[Any]]:
    """The marks of the first items of two passes, which differ if the stream shuffles."""
    passes = []
    for seed in range(2):
        with global_rng_restored(seed):
            passes.append([mark(item) for item in islice(stream, count)])
    return passes


def checksum(value: Any) -> int:
    """A number that is equal for equal rows or batches, in every process."""
    if isinstance(value, Mapping | list | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return zlib.crc32(repr(list(map(checksum, parts))).encode())
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if hasattr(value, "tobytes"):
        array = np.asarray(value)
        return checksum(array.tolist()) if array.dtype == object else zlib.crc32(array.tobytes())
    # Any other object's text may hold its address, which differs between equal ones.
    return zlib.crc32(repr(value).encode()) if isinstance(value, int | float | str | bytes) else 0


@contextmanager
def generators_restored(loader: Any) -> Iterator[None]:
    """Reading a loader advances the global generators and its own; put them all back."""
    with ExitStack() as stack:
        for each in reachable(loader):
            if isinstance(each, np.random.Generator):
                stack.callback(setattr, each.bit_generator, "state", each.bit_generator.state)
            elif isinstance(each, torch.Generator | np.random.RandomState):
                restore: Any = each.set_state
                stack.callback(restore, each.get_state())
            elif isinstance(each, random.Random) and not isinstance(each, random.SystemRandom):
                stack.callback(each.setstate, each.getstate())
        with global_rng_restored(0):
            yield
