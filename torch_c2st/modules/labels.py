"""Y as tensors, and its classes as a module numbers them. `read_labels` decides what Y is."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.groups import Group
from torch_c2st.data.labels import Hints, Labels, read_labels
from torch_c2st.data.tables.containers import to_table
from torch_c2st.data.tables.keys import as_number, level_key, loose_key, may_mark_no_label
from torch_c2st.data.tables.table import Table
from torch_c2st.errors import InputError, listing, require
from torch_c2st.findings import without
from torch_c2st.learners.neural.joint import flat
from torch_c2st.modules.wiring import Wiring

# Integers with so few values are classes whatever X says, since counts lose little by it.
_FEW_VALUES = 10
_NO_LABEL = -100


def read(groups: list[Group], hints: Hints) -> Labels:
    """With its notes as warnings."""
    notes, copies = list[str](), [np.ones(len(group.y), int) for group in groups]
    try:
        labels = read_labels(groups, None, copies, None, hints, "raise", notes)
        for table, unlabelled in zip(labels.tables, labels.unlabelled, strict=True):
            table.require_complete(~unlabelled)
    except InputError as error:
        if "missing=" not in str(error) and "types=" not in str(error):
            raise
        # The modules have neither of the arguments that those cures name.
        raise InputError(
            f"{str(error).partition('. ')[0]}. Where there is no label, write -100. If it is a "
            "class, give it another name, and if it is an amount, add a constant to Y."
        ) from None
    for note in without(notes, "rare levels"):
        warnings.warn(note, stacklevel=2)
    return labels


def levels_of(y: Any, argument: str) -> list[Any]:
    """Y's cells, if it is one column of a category."""
    if isinstance(y, Tensor) or getattr(y, "ndim", 1) > 2:
        return []
    table = to_table(y, argument)
    return table.column(table.names[0]).tolist() if table.categories and not table.names[1:] else []


def words_among(cells: Sequence[Any]) -> list[str]:
    texts = {cell for cell in cells if isinstance(cell, str) and not may_mark_no_label(cell)}
    return sorted(text for text in texts if np.isnan(as_number(text)))


def as_served(ys: Sequence[Any]) -> tuple[Sequence[Any], list[str], Labels | None]:
    """Both groups' Y as numbers, the names of those, and its reading if it came as a category.

    Classes that are numbers stay such, as a `Regressor` needs. Others are numbered from 0.
    """
    if any(y is None for y in ys):
        return ys, [], None
    groups = [Group(None, None, str(k)).with_y(y) for k, y in enumerate(ys, 1)]
    cells = [levels_of(group.y, f"y{group.k}") for group in groups]
    numbered = any(group.numbering for group in groups)
    if not (any(cells) or numbered):
        return ys, [], None
    one, two = map(words_among, cells)
    require(
        bool(one) == bool(two) or numbered,
        f"{'y1' if one else 'y2'} holds names, such as {listing(one + two, 3)}, and "
        f"{'y2' if one else 'y1'} holds none. Give both groups' labels in the same way.",
    )
    labels = read(groups, Hints())
    table, target = Table.stacked(labels.tables), labels.target
    codes, found = table.factorized(table.names[0])
    numbers, names = np.array(list(map(as_number, found))), []
    blurred = len(np.unique(numbers.astype(np.float32))) < len(found)
    if table.categories and (target.numbering or blurred or np.isnan(numbers).any()):
        classes = target.seen_in(table.numeric, [found]).classes
        names = list(dict.fromkeys([*target.numbering, *map(str, classes)]))
        numbers = np.array(numbers_of(found, names))
    served = np.append(numbers if (numbers % 1).any() else numbers.astype(int), _NO_LABEL)[codes]
    return np.split(served, [len(labels.tables[0])]), names, labels if table.categories else None


def numbers_of(labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Each label's place among the `names`. Case and spacing count only where they tell apart."""
    keys = list(map(level_key, names))
    number = {key: k for each in (map(loose_key, keys), keys) for k, key in enumerate(each)}
    spelt = {label: level_key(label) for label in set(labels)}
    found = {label: number.get(key, number.get(loose_key(key), -1)) for label, key in spelt.items()}
    strangers = sorted(str(label) for label, k in found.items() if k < 0)
    require(
        not strangers,
        f"Y holds {listing(strangers)}, and the module trained on "
        f"{f'the classes {listing(names)}' if names else 'numbers'}. Pass labels like those.",
    )
    return [found[label] for label in labels]


def with_classes(wiring: Wiring, names: list[str], values: list[float]) -> Wiring:
    """Of data whose classes have those `names`, or else those `values`, or that have none."""
    if names:
        return replace(wiring, classes=wiring.classes or max(2, len(names)), names=names)
    if _run_from_zero(values):
        return replace(wiring, classes=wiring.classes or max(2, int(values[-1]) + 1))
    if values and wiring.classes in (None, len(values)):
        return replace(wiring, classes=len(values), values=values)
    return wiring


def _run_from_zero(values: list[float]) -> bool:
    """Whether these sorted values are whole, and fill at least half of the range from 0."""
    return bool(values) and set(values) <= set(range(2 * len(values)))


def as_indicators(labels: Tensor, wiring: Wiring) -> Tensor:
    """One-hot rows from class numbers. Rows that already have a column for each class stay."""
    labels, classes = flat(labels), wiring.classes or wiring.outputs
    if labels.shape[1] == classes:
        return labels
    numbers = listing(wiring.values) if wiring.values else f"from 0 to {classes - 1}"
    wanted = f"Y must hold class numbers {numbers}, or a column for each class"
    require(labels.shape[1] == 1, f"{wanted}, and it has {labels.shape[1]} columns.")
    labels = labels.float()
    hot = labels == labels.new_tensor(wiring.values or range(classes))
    if not (known := hot.any(1)).all():
        raise InputError(
            f"{wanted}, and it holds {float(labels[~known][0]):g}. Drop rows that have no label, "
            "or raise classes=."
        )
    return hot.float()


def are_classes(y: Tensor, x: Tensor | None = None, *, among: int = 0) -> bool:
    """By some rows `among` so many. Integers are read as beside a model that answers with them."""
    copies = np.full(len(y), max(1, among / len(y)))
    xs = None if x is None else [to_table(x.cpu(), "x")]
    hints = Hints(outputs=None if y.is_floating_point() else to_table(y.clamp(min=0), "y"))
    labels = read_labels([Group(None, y)], xs, [copies], None, hints, "drop", [])
    return labels.target.kind == "classes"


def are_indicators(y: Tensor) -> bool:
    """Whether Y is classes, held as one-hot rows or as a column of 0 and 1."""
    return bool(((y == 0) | (y == 1)).all()) and are_classes(y)


def are_few_integers(ys: list[Tensor]) -> bool:
    """But for those that mean no label. A -1 that every group has may be an amount."""
    markers = {_NO_LABEL} if all((y.long() == -1).any() for y in ys) else {_NO_LABEL, -1}
    values = sorted(set(torch.cat(ys).long().unique().tolist()) - markers)
    return not ys[0].is_floating_point() and len(values) <= _FEW_VALUES and _run_from_zero(values)
