"""Class labels that come as indices in one place and as rows of probabilities in another."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.table import Table
from torch_c2st.runtime import Rng

# Half precision leaves a row of probabilities this far from a sum of 1.
_SLACK = 0.02


def as_classes(tables: list[Table], notes: list[str]) -> list[Table]:
    """Turn one-hot, smoothed and soft labels into classes, if some group's labels are hard.

    A soft label becomes one class drawn from it, which keeps the chance of each class given X.
    """
    probabilities = [_probabilities(table) for table in tables]
    hard = [
        _are_indices(table) if each is None else bool((each.amax(1) > 1 - _SLACK).all())
        for table, each in zip(tables, probabilities, strict=True)
    ]
    readable = all(
        is_hard or each is not None for is_hard, each in zip(hard, probabilities, strict=True)
    )
    if not (any(hard) and readable and any(each is not None for each in probabilities)):
        return tables
    if all(len(table.names) == 1 for table in tables) and (
        all(hard) or not any(t.whole for t in tables)
    ):
        return tables
    found = []
    for k, (table, each, is_hard) in enumerate(zip(tables, probabilities, hard, strict=True), 1):
        if each is None:
            labels = next(iter(table.categories.values()), None)
            labels = table.numeric[:, 0].cpu().numpy() if labels is None else labels
        else:
            noise = 1 if is_hard else -Rng(k).uniform(*each.shape).clamp(min=1e-12).log()
            labels = (each / noise).argmax(1).numpy()
            notes += [] if is_hard else [_soft_note(each, k)]
        columns = {"y": np.asarray(labels).astype(object)}
        classes = Table(table.numeric[:, :0], ["y"], columns, declared=frozenset("y"))
        found.append(replace(classes, row_shape=table.row_shape))
    return found


def _are_indices(table: Table) -> bool:
    values = table.numeric
    return len(table.names) == 1 and bool(((values >= 0) & (values % 1 == 0)).all())


def _probabilities(table: Table) -> Tensor | None:
    """The rows as probabilities, with any label smoothing undone; None if they are not such."""
    if table.categories or table.image_shape or table.named or _are_indices(table):
        return None
    values = table.numeric
    values = torch.cat([1 - values, values], 1) if values.shape[1] == 1 else values
    if not ((values >= 0).all() and ((values.sum(1) - 1).abs() < _SLACK).all()):
        return None
    values = values.cpu().float()
    floor = values.amin(1)
    if floor.max() <= 1.01 * floor.min():
        values = values - floor[:, None]
    return values / values.sum(1, keepdim=True).clamp(min=1e-12)


def _soft_note(probabilities: Tensor, group: int) -> str:
    if ((probabilities > 1e-4).sum(1) <= 2).all():
        return (
            f"Group {group} has blended labels, as mixup and CutMix make, and another group does "
            "not. Blending alone changes Y given X, so it is the likely cause of any rejection. "
            "Pass the rows as they are before blending."
        )
    return (
        f"Group {group} has soft labels and another group has classes. One class was drawn from "
        "each soft label, so a rejection may only mean that they are not calibrated."
    )
