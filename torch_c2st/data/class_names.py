"""The names that datasets give to their class numbers, where those can be trusted."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data import datasets
from torch_c2st.errors import InputError

# So many rows' labels are compared with those that their dataset stores.
_LABELS_CHECKED = 64


def named_classes(
    source: Any, key: str | None, y: Any, places: np.ndarray | None
) -> tuple[Any, list[str] | None]:
    """The labels `y` of the rows at `places` of `source`, and the names of their numbers.

    If the parts of a `ConcatDataset` each have numbers of their own, the labels get common ones.
    """
    names = {id(leaf): own_names(leaf, key) or [] for leaf in datasets.leaves_of(source)}
    codes = _class_numbers(y) if all(names.values()) else None
    if codes is None or codes.max() >= max(map(len, names.values())):
        return y, None
    if places is not None and not _are_as_stored(source, key, codes, places):
        return y, None
    classes = list(dict.fromkeys(name for own in names.values() for name in own))
    if numbered_alike(list(names.values())):
        return y, classes
    if places is None:
        raise InputError(
            "The datasets that are chained here number their classes in different ways. Number "
            "them alike, or join them with ConcatDataset."
        )
    number = {name: code for code, name in enumerate(classes)}
    for row in np.flatnonzero(codes >= 0):
        leaf, _ = datasets.locate(source, int(places[row]))
        codes[row] = number[names[id(leaf)][codes[row]]]
    return torch.from_numpy(codes), classes


def numbered_alike(names: list[list[str]]) -> bool:
    """Whether each number means one class in all the datasets that have it."""
    longest = max(names, key=len)
    return all(own == longest[: len(own)] for own in names)


def own_names(dataset: Any, key: str | None) -> list[str] | None:
    """Of one dataset without wrappers: a `ClassLabel`'s, or those that `ImageFolder` has."""
    if datasets.is_hub_dataset(dataset):
        return datasets.names_in(dataset, datasets.class_column(dataset, key))
    if getattr(dataset, "target_transform", None) is not None:
        return None
    numbers = getattr(dataset, "class_to_idx", None)
    if isinstance(numbers, Mapping) and numbers:
        names = {number: name for name, number in numbers.items()}
        if len(names) < len(numbers) or not all(isinstance(each, int) for each in names):
            return None
        return [str(names.get(number, number)) for number in range(max(names) + 1)]
    listed = getattr(dataset, "classes", None)
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        return None
    return list(listed) if len(listed) == len(set(listed)) else None


def _class_numbers(y: Any) -> np.ndarray | None:
    """None unless Y is one whole number for each row."""
    if isinstance(y, Tensor | np.ndarray):
        y = y.reshape(-1).tolist() if y.shape[1:] in ((), (1,)) else None
    if not isinstance(y, list) or not all(type(code) is int or code is None for code in y):
        return None
    return np.array([-1 if code is None else code for code in y])


def _are_as_stored(source: Any, key: str | None, codes: np.ndarray, places: np.ndarray) -> bool:
    """A transform or a collate function may renumber the classes, which voids their names."""
    stored = {id(leaf): _stored_labels(leaf, key) for leaf in datasets.leaves_of(source)}
    labelled = np.flatnonzero(codes >= 0)
    for row in labelled[:: max(1, len(labelled) // _LABELS_CHECKED)]:
        leaf, place = datasets.locate(source, int(places[row]))
        if stored[id(leaf)] is not None:
            label = np.asarray(stored[id(leaf)][place]).tolist()
            if isinstance(label, int) and label != codes[row]:
                return False
    return True


def _stored_labels(dataset: Any, key: str | None) -> Any:
    """The class numbers before any transform. None if the dataset does not show them."""
    if datasets.is_hub_dataset(dataset):
        return dataset.with_format(None)[datasets.class_column(dataset, key)]
    labels = getattr(dataset, "targets", None)
    one_a_row = isinstance(labels, Sized) and len(labels) == len(dataset)
    return getattr(labels, "iloc", labels) if one_a_row else None
