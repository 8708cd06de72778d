"""Let a training loop's own code make rows for us, and then put back whatever that changed."""

import copy
import io
import multiprocessing.queues
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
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
USED_UP = "It draws on an iterator or a queue, and to read that would take rows from training."


class _Guarded:
    """Stands in for an iterator that cannot be copied."""

    def __iter__(self) -> "_Guarded":
        return self

    def __next__(self) -> Any:
        raise InputError(USED_UP)


@contextmanager
def state_restored(owners: list[Any]) -> Iterator[None]:
    """Counters, caches, lazily opened files, generators and stored rows end as they began.

    Iterators are swapped for copies meanwhile. What another thread may be changing is left alone.
    """
    things = reachable(owners, rows=True, enters=lambda each: not _is_threaded(each))
    room, alone = _MOST_BYTES, not multiprocessing.active_children()
    with ExitStack() as stack:
        stack.enter_context(generators_restored(owners))
        for thing in things:
            if isinstance(thing, Tensor | np.ndarray):
                if _is_private(thing, alone) and thing.nbytes <= room:
                    room -= thing.nbytes
                    kept = thing.clone() if isinstance(thing, Tensor) else thing.copy()
                    stack.callback(_put_back_values, thing, kept)
            elif isinstance(thing, io.IOBase):
                if (place := _place_in(thing)) not in (None, -1):
                    stack.callback(thing.seek, place)
            elif isinstance(thing, FunctionType):
                for space, names in namespaces(thing):
                    stack.callback(space.update, {name: space[name] for name in names})
            elif type(thing) in (list, set, deque) or isinstance(thing, dict):
                items = dict(dict.items(thing)) if isinstance(thing, dict) else list(thing)
                stack.callback(_put_back_items, thing, items)
            elif not isinstance(thing, tuple):
                stack.callback(_put_back_attributes, thing, attributes(thing))
        _set_iterators_aside(things)
        for queue in reachable(owners):
            if isinstance(queue, Queue | multiprocessing.queues.Queue):
                stack.callback(vars(queue).pop, "get")
                assign(queue, "get", partial(_get_elsewhere, threading.get_ident(), queue.get))
        yield


def assign(thing: Any, name: str, value: Any) -> None:
    """Past any `__setattr__` of its own, such as a module's or a frozen dataclass's."""
    (type if isinstance(thing, type) else object).__setattr__(thing, name, value)


def _get_elsewhere(thread: int, get: Any, *args: Any, **keywords: Any) -> Any:
    require(threading.get_ident() != thread, USED_UP)
    return get(*args, **keywords)


def _set_iterators_aside(things: list[Any]) -> None:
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
    if isinstance(thing, io.IOBase):
        return _place_in(thing) == -1
    is_iterator = hasattr(type(thing), "__next__") and not attributes(thing)
    return is_iterator and not isinstance(thing, _Guarded)


def _place_in(file: io.IOBase) -> int | None:
    """None if it is not open for reading, and -1 if it cannot go back."""
    try:
        return file.tell() if not file.closed and file.readable() else None
    except OSError:
        return -1


def _stand_in(iterator: Any) -> Any:
    with suppress(Exception):
        return copy.deepcopy(iterator)
    return _Guarded()


def _is_threaded(thing: Any) -> bool:
    """It belongs to the machinery of threads, or holds a lock or a thread."""
    own = () if isinstance(thing, type) else attributes(thing).values()
    locked = any(type(each).__module__ in _OF_THREADS[:2] for each in own)
    return locked or str(type(thing).__module__).partition(".")[0] in _OF_THREADS


def _is_private(values: Tensor | np.ndarray, alone: bool) -> bool:
    """Memory that it does not own may be a cache that the loader's workers are filling."""
    if isinstance(values, np.ndarray):
        base = values if values.base is None else values.base
        owned = getattr(getattr(base, "flags", None), "owndata", False)
        plain = type(values) is np.ndarray and values.flags.writeable and values.dtype != object
        return plain and (owned or alone)
    if isinstance(values, nn.Parameter) or values.requires_grad or values.layout != torch.strided:
        return False
    return (
        values.is_cpu and not values.is_shared() and (values.untyped_storage().resizable() or alone)
    )


def _put_back_values(values: Any, kept: Any) -> None:
    same = torch.equal if isinstance(values, Tensor) else np.array_equal
    if (
        values.shape == kept.shape
        and not same(values, kept)
        and not ((values == kept) | (kept != kept)).all()
    ):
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
