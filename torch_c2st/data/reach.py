"""Everything that a loader's code can get at, through attributes, closures and globals."""

import inspect
import random
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import PurePath
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages())
_SCALARS = (int, float, str, bytes, type(None), PurePath)
# Through these, all of a program can be reached. None of them makes rows.
_MACHINERY = {"Trainer", "Watch", "Logger", "Accelerator", "_BaseDataLoaderIter"}
_CONTAINERS = (dict, list, tuple, set, deque)
# A longer container most likely holds rows, and is searched last.
_FEW, _MOST_OBJECTS = 64, 30_000


def reachable(
    root: Any, *, rows: bool = False, enters: Callable[[Any], bool] = lambda _: True
) -> list[Any]:
    """`root` and what it holds at any depth, but for what `enters` refuses.

    Long lists of rows are searched only with `rows`.
    """
    seen: dict[int, Any] = {}
    waiting: deque[Iterator[Any]] = deque([iter([root])])
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = next(waiting[0], waiting)
        if thing is waiting:
            waiting.popleft()
        elif not isinstance(thing, _SCALARS) and id(thing) not in seen and enters(thing):
            seen[id(thing)] = thing
            held = _held(thing)
            if len(held) <= _FEW or not isinstance(thing, _CONTAINERS):
                waiting.appendleft(iter(held))
            elif not isinstance(held[0], _SCALARS) and (rows or _makes_rows(held[0])):
                waiting.append(iter(held))
    return list(seen.values())


def attributes(thing: Any) -> dict[str, Any]:
    """An object's, a class's or a closure cell's own, by the names that `setattr` takes."""
    if inspect.isroutine(thing) or inspect.ismodule(thing) or hasattr(type(thing), "__array__"):
        return {}
    if isinstance(thing, type):
        return {} if _is_library(thing) else dict(vars(thing))
    kinds = type(thing).__mro__
    if any(kind.__name__ in _MACHINERY for kind in kinds):
        return {}
    found: dict[str, Any] = {}
    with suppress(AttributeError):
        found |= object.__getattribute__(thing, "__dict__")
    slots = [name for kind in kinds for name in vars(kind).get("__slots__", ()) if name[:2] != "__"]
    for name in ["cell_contents"] if isinstance(thing, CellType) else slots:
        with suppress(AttributeError, ValueError):
            found[name] = object.__getattribute__(thing, name)
    return found


def namespaces(function: FunctionType) -> list[tuple[dict[str, Any], set[str]]]:
    """The user's modules whose globals a function reads, each with the names that it reads."""
    if _is_library(function):
        return []
    names = _names(function.__code__)
    modules = filter(inspect.ismodule, map(function.__globals__.get, names))
    spaces = [function.__globals__, *(vars(each) for each in modules if not _is_library(each))]
    return [(space, names & set(space)) for space in spaces]


def _held(thing: Any) -> list[Any]:
    if isinstance(thing, _CONTAINERS):
        return list(islice(dict.values(thing) if isinstance(thing, dict) else thing, _MOST_OBJECTS))
    if hasattr(type(thing), "__array__"):
        return []
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, FunctionType):
        named = [space[name] for space, names in namespaces(thing) for name in names]
        return [*(thing.__closure__ or ()), *(thing.__defaults__ or ()), *named]
    if isinstance(thing, type) and _is_library(thing):
        # A library's class may hold one generator for all its instances, as MONAI's do.
        return [each for each in vars(thing).values() if isinstance(each, GENERATORS)]
    own = list(attributes(thing).values())
    return [*own, *(thing.__bases__ if isinstance(thing, type) else type(thing).__mro__)]


def _names(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _is_library(thing: Any) -> bool:
    name = thing.__name__ if inspect.ismodule(thing) else str(thing.__module__)
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name.partition(".")[0] in sys.stdlib_module_names or file.startswith(_LIBRARIES)


def _makes_rows(item: Any) -> bool:
    return callable(item) or isinstance(item, (Dataset, *GENERATORS))
