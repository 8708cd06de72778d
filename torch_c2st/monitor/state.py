"""Let a training loop's own code make rows for us, and then put back whatever that changed."""

import copy
import io
import multiprocessing.queues
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from queue import Queue
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_c2st.data.passes import generators_restored
from torch_c2st.data.reach import attributes, namespaces, reachable
from torch_c2st.errors import InputError, require

# Stored rows are copied up to this size, in case a transform changes them in place.
_MOST_BYTES = 2**28
_OF_THREADS = ("_thread", "threading", "queue", "multiprocessing", "concurrent", "logging")
USED_UP = (
    "It draws on an iterator, an open file or a queue, and to read that would take rows from "
    "training."
)


class _Guarded:
    """Stands in for an iterator that cannot be copied, and refuses to be read."""

    def __iter__(self) -> "_Guarded":
        return self

    def __next__(self) -> Any:
        raise InputError(USED_UP)


def require_rereadable(stream: Any) -> None:
    """Nothing can put back what is taken from an iterator, a file or a queue."""
    require(
        isinstance(stream, Iterable) and not isinstance(stream, Iterator),
        "The callback reads its data many times. It takes a loader or a list, not an iterator.",
    )
    for each in reachable(stream):
        is_file = isinstance(each, io.IOBase) and not each.closed and each.readable()
        require(not (is_file or isinstance(each, Queue | multiprocessing.queues.Queue)), USED_UP)


@contextmanager
def state_restored(owners: list[Any]) -> Iterator[None]:
    """Counters, caches, lazily opened files, generators and stored rows end as they began.

    Iterators are swapped for copies meanwhile. What another thread may be changing is left alone.
    """
    things = reachable(owners, rows=True, enters=lambda each: not _is_threaded(each))
    room, no_workers = _MOST_BYTES, not multiprocessing.active_children()
    with ExitStack() as stack:
        stack.enter_context(generators_restored(owners))
        for thing in things:
            if isinstance(thing, Tensor | np.ndarray):
                if _is_private(thing, no_workers) and thing.nbytes <= room:
                    room -= thing.nbytes
                    kept = thing.clone() if isinstance(thing, Tensor) else thing.copy()
                    stack.callback(_put_back_values, thing, kept)
            elif isinstance(thing, FunctionType):
                for space, names in namespaces(thing):
                    stack.callback(space.update, {name: space[name] for name in names})
            elif type(thing) in (list, set, deque) or isinstance(thing, dict):
                items = dict(dict.items(thing)) if isinstance(thing, dict) else list(thing)
                stack.callback(_put_back_items, thing, items)
            elif not isinstance(thing, tuple):
                stack.callback(_put_back_attributes, thing, attributes(thing))
        _set_iterators_aside(things)
        yield


def assign(thing: Any, name: str, value: Any) -> None:
    """Past any `__setattr__` of its own, such as a module's or a frozen dataclass's."""
    (type if isinstance(thing, type) else object).__setattr__(thing, name, value)


def _set_iterators_aside(things: list[Any]) -> None:
    """Whatever holds an iterator gets a stand-in for it."""
    spent = {id(each): _stand_in(each) for each in things if _is_used_up_by_reading(each)}
    for thing in things if spent else ():
        spaces: list[Any] = namespaces(thing) if isinstance(thing, FunctionType) else []
        if isinstance(thing, dict | list):
            spaces = [(thing, list(thing if isinstance(thing, dict) else range(len(thing))))]
        for space, keys in spaces:
            for key in keys:
                if id(space[key]) in spent:
                    space[key] = spent[id(space[key])]
        for name, value in attributes(thing).items():
            if id(value) in spent:
                # A loader without its persistent workers' iterator makes one.
                assign(thing, name, None if isinstance(thing, DataLoader) else spent[id(value)])


def _is_used_up_by_reading(thing: Any) -> bool:
    """A class of the user's keeps its place in attributes, which are put back."""
    is_iterator = isinstance(thing, Iterator) and not attributes(thing)
    return is_iterator and not isinstance(thing, _Guarded | io.IOBase)


def _stand_in(iterator: Any) -> Any:
    with suppress(Exception):
        return copy.deepcopy(iterator)
    return _Guarded()


def _is_threaded(thing: Any) -> bool:
    """It belongs to the machinery of threads, or holds a lock or a thread."""
    own = () if isinstance(thing, type) else attributes(thing).values()
    locked = any(type(each).__module__ in _OF_THREADS[:2] for each in own)
    return locked or str(type(thing).__module__).partition(".")[0] in _OF_THREADS


def _is_private(values: Tensor | np.ndarray, no_workers: bool) -> bool:
    """Memory that it does not own may be a cache that the loader's workers are filling."""
    if isinstance(values, np.ndarray):
        base = values if values.base is None else values.base
        owned = isinstance(base, np.ndarray) and base.flags.owndata
        plain = type(values) is np.ndarray and values.flags.writeable and values.dtype != object
        return plain and (owned or no_workers)
    if isinstance(values, nn.Parameter) or values.requires_grad or values.layout != torch.strided:
        return False
    unshared = values.is_cpu and not values.is_shared()
    return unshared and (values.untyped_storage().resizable() or no_workers)


def _put_back_values(values: Any, kept: Any) -> None:
    """Only if they changed, since a write would void a tensor that autograd has saved."""
    if values.shape == kept.shape and not ((values == kept) | (kept != kept)).all():
        values[...] = kept


def _put_back_items(container: Any, items: Any) -> None:
    now, then = (
        dict.values(each) if isinstance(each, dict) else each for each in (container, items)
    )
    if list(map(id, now)) != list(map(id, then)):
        if isinstance(container, dict):
            # Key by key, since some kinds of dict have an `update` with a meaning of its own.
            for key in list(container):
                del container[key]
            for key, value in items.items():
                container[key] = value
        else:
            container.clear()
            (container.update if isinstance(container, set) else container.extend)(items)


def _put_back_attributes(thing: Any, held: dict[str, Any]) -> None:
    now = attributes(thing)
    for name in now.keys() - held.keys():
        (type if isinstance(thing, type) else object).__delattr__(thing, name)
    for name, value in held.items():
        if name not in now or now[name] is not value:
            assign(thing, name, value)
