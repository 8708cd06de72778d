"""Read a `Dataset` or `DataLoader` through the encoders, without holding its raw rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torch_c2st.data.batches import collate, concatenate, split_batch
from torch_c2st.data.encoders.encoder import BATCH_ROWS, Encoder
from torch_c2st.errors import blamed_on, require
from torch_c2st.progress import track
from torch_c2st.runtime import global_rng_restored


def is_stream(data: Any) -> bool:
    return isinstance(data, DataLoader | Dataset | Iterator)


def as_loader(source: Any) -> Any:
    return (
        DataLoader(source, BATCH_ROWS, collate_fn=collate)
        if isinstance(source, Dataset)
        else source
    )


@contextmanager
def generators_restored(loader: Any) -> Iterator[None]:
    """Reading a loader advances the global generators and its own; put them all back."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    owners = (loader, getattr(loader, "sampler", None), getattr(batch_sampler, "sampler", None))
    generators = [getattr(owner, "generator", None) for owner in owners]
    states = [(g, g.get_state()) for g in generators if isinstance(g, torch.Generator)]
    try:
        with global_rng_restored(0):
            yield
    finally:
        for generator, state in states:
            generator.set_state(state)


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


def read_stream(
    source: Any,
    argument: str,
    x_encoder: Encoder | None,
    y_encoder: Encoder | None,
    *,
    labelled: bool | None,
) -> tuple[Any, Any]:
    loader, xs, ys = as_loader(source), [], []
    cure = "Check that it yields batches, or pass its dataset."
    with generators_restored(loader), blamed_on(f"{argument} could not be read", cure):
        for batch in track(loader, argument):
            x, y = split_batch(batch)
            xs.append(x_encoder.encode(x) if x_encoder else x)
            labelled = y is not None if labelled is None else labelled
            if labelled:
                require(y is not None, f"{argument} yields no labels. Yield (x, y) batches.")
                ys.append(y_encoder.encode(y) if y_encoder else y)
    require(bool(xs), f"{argument} yields no batches. Pass a loader that has rows.")
    return concatenate(xs), concatenate(ys, labels=True) if labelled else None
