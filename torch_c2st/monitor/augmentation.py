"""Notice a dataset that gives other values at each read, and read it without that."""

import copy
import re
from typing import Any

from torch.utils.data import ConcatDataset, IterableDataset

from torch_c2st.data.datasets import is_hub_dataset, transform_of
from torch_c2st.data.passes import checksum, first_of_two_passes

# A flip of every second row goes unseen in so many rows once in 65,000 times.
_TRIED = 16
# torchvision's `transform` and `transforms`, and others' like them.
_TRANSFORMS = re.compile(r"transform|augment|^_?(aug|tfm)s?$")
_CHANGES = "other values each time that a row is read, as augmentation does."


def steady_reference(reference: Any, current: Any) -> tuple[Any, str | None]:
    """The dataset to read in the reference's place, and what to tell the user of it.

    Both are datasets, or None where a loader has none.
    """
    both = {"reference": reference, "current": current}
    unsteady = [name for name, dataset in both.items() if varies(dataset)]
    if not unsteady:
        return reference, None
    if unsteady == ["reference"]:
        reread = _with_transform_of(_transforming(current), reference)
        if not varies(reread):
            how = "It is read through the current data's transform instead, on a copy."
            return reread, f"The reference gives {_CHANGES} {how}"
    return reference, (
        f"The {' and the '.join(unsteady)} data give {_CHANGES} That hides wrong labels, and can "
        f"look like a shift. Pass {'= and '.join(unsteady)}= with the same rows and no random "
        "transform."
    )


def varies(dataset: Any) -> bool:
    """A stream may be in a new order each time, so it cannot be told."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        return False
    places = [k * len(dataset) // _TRIED for k in range(_TRIED)]
    try:
        one, two = first_of_two_passes(places, _TRIED, lambda place: checksum(dataset[place]))
    except Exception:
        return False  # Its sampler knows how to index it, and reading will say if not.
    return one != two


def _transforms(dataset: Any) -> dict[str, Any]:
    held = getattr(dataset, "__dict__", {})
    return {name: value for name, value in held.items() if _TRANSFORMS.search(name)}


def _inner(dataset: Any) -> str | None:
    """The attribute by which a subset, or a wrapper like it, holds its dataset."""
    held = getattr(dataset, "__dict__", {})
    return next((name for name in ("dataset", "subset", "base", "ds") if name in held), None)


def _transforming(dataset: Any) -> Any:
    """The first dataset under the wrappers that has a transform."""
    if isinstance(dataset, ConcatDataset):
        return _transforming(dataset.datasets[0])
    name = None if _transforms(dataset) else _inner(dataset)
    return dataset if name is None else _transforming(getattr(dataset, name))


def _with_transform_of(model: Any, dataset: Any) -> Any:
    """A shallow copy of `dataset`, which shares its rows."""
    if is_hub_dataset(dataset) and (transform := transform_of(model)):
        shape = model.format
        columns = None if shape["columns"] == model.column_names else shape["columns"]
        return dataset.with_transform(transform, columns, shape["output_all_columns"])
    twin, own = copy.copy(dataset), _transforms(dataset)
    if shared := {name: value for name, value in _transforms(model).items() if name in own}:
        vars(twin).update(shared)
    elif isinstance(dataset, ConcatDataset):
        twin.datasets = [_with_transform_of(model, each) for each in dataset.datasets]
    elif name := _inner(dataset):
        setattr(twin, name, _with_transform_of(model, getattr(dataset, name)))
    return twin
