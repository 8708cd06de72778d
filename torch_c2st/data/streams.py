"""Read a `Dataset` or `DataLoader` through the encoders, without holding its raw rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_c2st.data.encoders import BATCH_ROWS, Encoder
from torch_c2st.errors import InputError, listing, require
from torch_c2st.progress import track
from torch_c2st.runtime import global_rng_restored

_X_KEYS = ("x", "input", "inputs", "image", "images", "pixel_values", "features", "text", "data")
_Y_KEYS = ("y", "label", "labels", "target", "targets")


def is_stream(data: Any) -> bool:
    return isinstance(data, DataLoader | Dataset | Iterator)


def split_batch(batch: Any) -> tuple[Any, Any]:
    """Return the (x, y) of a tensor, tuple or dict batch; y is None if there is none."""
    if isinstance(batch, Mapping):
        x, y = (next((batch[k] for k in keys if k in batch), None) for keys in (_X_KEYS, _Y_KEYS))
        if x is None:
            raise InputError(
                f"A batch has the keys {listing(batch)}, and none names the input. "
                f"Use one of {listing(_X_KEYS, 9)}, or yield (x, y) pairs."
            )
        return x, y
    if isinstance(batch, tuple | list) and not isinstance(batch[0], str):
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


def concatenate(parts: list[Any]) -> Any:
    if isinstance(parts[0], Tensor):
        require(
            len({part.shape[1:] for part in parts}) == 1,
            "The batches differ in shape. Pad them to one shape, or pass an encoder.",
        )
        return torch.cat(parts)
    return [row for part in parts for row in part]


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


def read_stream(
    source: Any,
    argument: str,
    x_encoder: Encoder | None,
    y_encoder: Encoder | None,
    *,
    labelled: bool,
) -> tuple[Any, Any]:
    loader = DataLoader(source, BATCH_ROWS) if isinstance(source, Dataset) else source
    xs, ys = [], []
    with generators_restored(loader):
        for batch in track(loader, argument):
            x, y = split_batch(batch)
            xs.append(x_encoder.encode(x) if x_encoder else x)
            if labelled:
                require(y is not None, f"{argument} yields no labels. Yield (x, y) batches.")
                ys.append(y_encoder.encode(y) if y_encoder else y)
    require(bool(xs), f"{argument} yields no batches. Pass a loader that has rows.")
    return concatenate(xs), concatenate(ys) if labelled else None
