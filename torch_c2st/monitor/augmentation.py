"""Notice a dataset that gives other values at each read, and read it without that."""

import copy
import re
from typing import Any

from torch.utils.data import ConcatDataset, IterableDataset

from torch_c2st.data.datasets import is_hub_dataset, transform_of
from torch_c2st.data.passes import checksum
from torch_c2st.runtime import global_rng_restored

# A flip of every second row goes unseen in so many rows once in 65,000 times.
_TRIED = 16
# torchvision's `transform` and `transforms`, and others' like them.
_TRANSFORMS = re.compile(r"transform|augment|^_?(aug|tfm)s?$")

REREAD = (
    "The reference gives other values each time that a row is read, as augmentation does. It is "
    "read through the current data's transform instead, on a copy."
)
_CURE = (
    "other values each time that a row is read, as augmentation does. That hides wrong labels, and "
    "can look like a shift. Pass {} with the same rows and no random transform."
)


def steady_reference(reference: Any, current: Any) -> tuple[Any, str | None]:
    """The dataset to read in the reference's place, and what to tell the user of it.

    Both are datasets, or None where a loader has none.
    """
    if varies(current):
        if varies(reference):
            cure = _CURE.format("reference= and current= loaders")
            return reference, f"The reference and the current data give {cure}"
        return reference, f"The current data give {_CURE.format('a current= loader')}"
    if not varies(reference):
        return reference, None
    reread = _with_transform_of(_innermost(current), reference)
    if varies(reread):
        return reference, f"The reference gives {_CURE.format('a reference= loader')}"
    return reread, REREAD


def varies(dataset: Any) -> bool:
    """A stream may be in a new order each time, so it cannot be told."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        return False
    places = sorted({k * len(dataset) // _TRIED for k in range(min(_TRIED, len(dataset)))})
    reads = []
    for seed in (0, 1):
        with global_rng_restored(seed):
            try:
                reads.append([checksum(dataset[place]) for place in places])
            except Exception:
                return False  # Its sampler knows how to index it, and reading will say if not.
    return reads[0] != reads[1]


def _inner(dataset: Any) -> str | None:
    """The attribute by which a subset, or a wrapper like it, holds its dataset."""
    held = getattr(dataset, "__dict__", {})
    return next((name for name in ("dataset", "subset", "base", "ds") if name in held), None)


def _transforms(dataset: Any) -> dict[str, Any]:
    held = getattr(dataset, "__dict__", {})
    return {name: value for name, value in held.items() if _TRANSFORMS.search(name)}


def _innermost(dataset: Any) -> Any:
    """The first dataset under the wrappers that has a transform."""
    if isinstance(dataset, ConcatDataset):
        return _innermost(dataset.datasets[0])
    name = _inner(dataset)
    return dataset if _transforms(dataset) or name is None else _innermost(getattr(dataset, name))


def _with_transform_of(model: Any, dataset: Any) -> Any:
    """A shallow copy of `dataset`, which shares its rows."""
    if is_hub_dataset(dataset):
        transform = transform_of(model)
        return dataset if transform is None else dataset.with_format(**_format(model))
    twin, own = copy.copy(dataset), _transforms(dataset)
    if shared := {name: value for name, value in _transforms(model).items() if name in own}:
        vars(twin).update(shared)
    elif isinstance(dataset, ConcatDataset):
        twin.datasets = [_with_transform_of(model, each) for each in dataset.datasets]
    elif name := _inner(dataset):
        setattr(twin, name, _with_transform_of(model, getattr(dataset, name)))
    return twin


def _format(dataset: Any) -> dict[str, Any]:
    shape = dataset.format
    whole = shape["columns"] == dataset.column_names
    return {
        "type": shape["type"],
        "columns": None if whole else shape["columns"],
        "output_all_columns": shape["output_all_columns"],
        **shape["format_kwargs"],
    }
