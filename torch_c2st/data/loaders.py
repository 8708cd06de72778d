"""Read a `Dataset` or `DataLoader` through the encoders, without holding its raw rows."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torch_c2st.data import hub_datasets
from torch_c2st.data.batches import Columns, collate, concatenate, pick_columns, split_batch
from torch_c2st.data.encoders.encoder import BATCH_ROWS, Encoder
from torch_c2st.data.hub_datasets import is_hub_dataset
from torch_c2st.data.language import split_language
from torch_c2st.data.tables.table import as_pandas
from torch_c2st.errors import blamed_on, require
from torch_c2st.progress import track
from torch_c2st.runtime import global_rng_restored

_NO_LABELS = (
    "yields no labels, or only ones that copy its input. Yield (x, y) batches, name them with "
    "columns=, or test X alone with marginal_test."
)
_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A generator is sought so deep in a loader, and in containers of at most this length.
_DEPTH, _LONGEST = 6, 64


def is_stream(data: Any) -> bool:
    return isinstance(data, DataLoader | Dataset | Iterator) or is_hub_dataset(data)


def as_loader(source: Any) -> Any:
    return (
        DataLoader(source, BATCH_ROWS, collate_fn=collate)
        if isinstance(source, Dataset) or is_hub_dataset(source)
        else source
    )


@contextmanager
def generators_restored(loader: Any) -> Iterator[None]:
    """Reading a loader advances the global generators and its own; put them all back."""
    with ExitStack() as stack:
        for generator in _generators(loader):
            stack.callback(_restorer(generator))
        with global_rng_restored(0):
            yield


def _generators(loader: Any) -> list[Any]:
    """Those that its sampler, collator and dataset hold, or that its functions close over."""
    seen, level = {id(loader): loader}, [loader]
    for _ in range(_DEPTH):
        level = [
            seen.setdefault(id(p), p) for each in level for p in _held(each) if id(p) not in seen
        ]
    return [each for each in seen.values() if isinstance(each, _GENERATORS)]


def _held(thing: Any) -> list[Any]:
    if isinstance(thing, dict | list | tuple):
        values = thing.values() if isinstance(thing, dict) else thing
        return list(values) if len(thing) <= _LONGEST else []
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__self__]
    if inspect.isfunction(thing):
        with suppress(ValueError):
            found = inspect.getclosurevars(thing)
            return [*found.nonlocals.values(), *found.globals.values()]
    opaque = inspect.ismodule(thing) or inspect.isclass(thing) or isinstance(thing, _GENERATORS)
    return [] if opaque else list(getattr(thing, "__dict__", {}).values())


def _restorer(generator: Any) -> Callable[[], Any]:
    if isinstance(generator, random.SystemRandom):
        return lambda: None
    if isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    return partial(generator.set_state, generator.get_state())


def in_fixed_order(source: Any) -> tuple[Any, list[int] | None]:
    """A loader that serves one pass of this one, and the index in its Dataset of each row.

    Any other source is returned as it is, with None.
    """
    plain = isinstance(source, DataLoader) and type(source).__iter__ is DataLoader.__iter__
    if not plain or source.batch_sampler is None or isinstance(source.dataset, IterableDataset):
        return source, None
    with generators_restored(source):
        batches = [[int(index) for index in batch] for batch in source.batch_sampler]
    kept = ("num_workers", "collate_fn", "worker_init_fn", "multiprocessing_context")
    loader = DataLoader(
        source.dataset, batch_sampler=batches, **{name: getattr(source, name) for name in kept}
    )
    return loader, [index for batch in batches for index in batch]


def take_apart(batch: Any, source: Any = None, columns: Columns | None = None) -> tuple[Any, Any]:
    """The X and Y of a batch. A Hugging Face `source` says what its columns are."""
    features = hub_datasets.features_of(source)
    if columns is None and is_hub_dataset(source):
        columns = hub_datasets.usual_columns(batch, features)
    x, y = pick_columns(batch, columns) if columns else split_batch(batch)
    if columns and not isinstance(columns[0], str):
        names = {key: getattr(features.get(key), "names", None) for key in x}
        x = {key: hub_datasets.by_name(x[key], names[key]) for key in x}
    return split_language(batch, x, y)


def read_stream(
    source: Any,
    argument: str,
    x_encoder: Encoder | None,
    y_encoder: Encoder | None,
    *,
    labelled: bool | None,
    columns: Columns | None = None,
) -> tuple[Any, Any]:
    hub, xs, ys = is_hub_dataset(source), [], []
    loader = hub_datasets.batches_of(source, columns, BATCH_ROWS) if hub else as_loader(source)
    cure = "Check that it yields batches, or pass its dataset."
    with generators_restored(loader), blamed_on(f"{argument} could not be read", cure):
        for batch in track(loader, argument):
            x, y = take_apart(batch, source, columns)
            xs.append(x_encoder.encode(x) if x_encoder else x)
            labelled = y is not None if labelled is None else labelled
            if labelled:
                require(y is not None, f"{argument} {_NO_LABELS}")
                ys.append(y_encoder.encode(y) if y_encoder else y)
    require(bool(xs), f"{argument} yields no batches. Pass a loader that has rows.")
    return concatenate(xs), concatenate(ys, labels=True) if labelled else None


def inputs_of(source: Any, columns: Columns | None) -> Any:
    """X as it was given, as far as that is at hand without reading a stream again."""
    if not is_stream(source):
        return source if columns is None else pick_columns(as_pandas(source), columns)[0]
    return hub_datasets.text_columns(source, columns) if is_hub_dataset(source) else None
