"""Y's classes, as the modules number them: from 0, and with names if the data have any."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.class_numbers import judge_numbers
from torch_c2st.data.features import Features
from torch_c2st.data.groups import Group
from torch_c2st.data.labels import Hints, read_labels
from torch_c2st.data.tables.column_kinds import ROWS_A_CLASS
from torch_c2st.data.tables.keys import as_number, level_key
from torch_c2st.data.target import markers_among
from torch_c2st.errors import InputError, listing, require
from torch_c2st.learners.neural.joint import flat

# Integers with so few values are classes whatever X says, since counts lose little by it.
_FEW_VALUES = 10
_MOST_JUDGED_CLASSES = 2048


def as_names(y: Any, argument: str) -> list[str] | None:
    """None unless Y is one column of words."""
    if isinstance(y, Tensor) or not hasattr(y, "__len__"):
        return None
    values = np.asarray(y, None if hasattr(y, "dtype") or hasattr(y, "columns") else object)
    if values.dtype.kind not in "OU" or values.ndim == 0 or values.size != len(values):
        return None
    cells = values.flatten().tolist()
    words = {cell for cell in cells if isinstance(cell, str)}
    if not any(np.isnan(as_number(word)) for word in words):
        return None
    markers = markers_among(words) | {""}
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or cell in markers:
            raise InputError(
                f"{argument} holds {cell!r} at row {row}, which names no class. Drop the rows "
                "that have no label, or give the class another name."
            )
    return cells


def numbers_of(labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """Each label's place among the `names`."""
    number = {level_key(name): k for k, name in enumerate(names)}
    found = {label: number.get(level_key(label), -1) for label in set(labels)}
    strangers = sorted(str(label) for label, k in found.items() if k < 0)
    require(
        not strangers,
        f"Y holds {listing(strangers)}, and the module trained on "
        f"{f'the classes {listing(names)}' if names else 'numbers'}. Pass labels like those.",
    )
    return [found[label] for label in labels]


def as_indicators(labels: Tensor, classes: int) -> Tensor:
    """One-hot rows from class numbers. Rows that already have a column for each class stay."""
    labels = flat(labels)
    if labels.shape[1] == classes:
        return labels
    wanted = f"Y must hold class numbers from 0 to {classes - 1}, or a column for each class"
    require(labels.shape[1] == 1, f"{wanted}, and it has {labels.shape[1]} columns.")
    hot = labels == torch.arange(classes, device=labels.device)
    if not (known := hot.any(1)).all():
        raise InputError(
            f"{wanted}, and it holds {float(labels[~known][0]):g}. Drop rows that have no label, "
            "or raise classes=."
        )
    return hot.float()


def are_indicators(y: Tensor) -> bool:
    """Whether Y is classes, held as one-hot rows or as a column of 0 and 1."""
    labels = read_labels([Group(None, y)], None, [np.ones(len(y), int)], None, Hints(), "drop", [])
    require(
        not labels.unlabelled[0].any(),
        "Y holds -100 or -1, which means no label. Leave those rows out of TwoSampleData.",
    )
    return labels.target.kind == "classes" and bool(((y == 0) | (y == 1)).all())


def are_class_numbers(column: Tensor, x: Tensor, y: Tensor) -> bool:
    """`column` is all of Y, and `x` and `y` are the columns and labels of some rows.

    Class numbers are whole, and fill at least half of the range from 0. Such numbers could still
    be counts, so where their type and their number leave it open, X decides.
    """
    values = column.double().unique()
    if (values % 1).any() or values[0] < 0 or values[-1] + 1 > 2 * len(values):
        return False
    integers = not column.is_floating_point()
    if values[-1] <= 1 or (integers and len(values) <= _FEW_VALUES):
        return True
    if len(values) > len(column) / ROWS_A_CLASS:
        return False
    if len(values) > _MOST_JUDGED_CLASSES:
        return integers
    verdict = judge_numbers(Features.of(x.cpu().float()), y.flatten().cpu().double().numpy())
    return verdict == "unordered" or (integers and verdict == "unpredictable")
