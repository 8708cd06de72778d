"""Class labels as people give them: as indices or rows of probabilities, or marked as absent."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.table import Table
from torch_c2st.errors import listing
from torch_c2st.runtime import Rng

# Half precision leaves a row of probabilities this far from a sum of 1.
_SLACK = 0.02
# "None" and "unknown" are left out, since they are often real classes.
_NO_LABEL = {"", "nan", "n/a", "<na>", "null", "unlabeled", "unlabelled", "no label", "no_label"}
# Numbers with more values than this among the first rows are no classes.
_MOST_NUMBERED, _HEAD = 20, 2000


def as_classes(tables: list[Table], notes: list[str]) -> list[Table]:
    """Turn one-hot, smoothed and soft labels into classes, if some group's labels are hard.

    A soft label becomes one class drawn from it, which keeps the chance of each class given X.
    """
    probabilities = [_probabilities(table) for table in tables]
    if all(each is None for each in probabilities):
        return tables
    hard = [
        _are_indices(table) if each is None else bool((each.amax(1) > 1 - _SLACK).all())
        for table, each in zip(tables, probabilities, strict=True)
    ]
    readable = all(
        is_hard or each is not None for is_hard, each in zip(hard, probabilities, strict=True)
    )
    if not (any(hard) and readable):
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
    if table.categories or table.image_shape or table.named:
        return None
    # Most wide responses show in their first row that they are no probabilities.
    if len(table.names) > 1 and not abs(float(table.numeric[0].sum()) - 1) < _SLACK:
        return None
    values = table.numeric.cpu()
    if _are_indices(replace(table, numeric=values)):
        return None
    values = torch.cat([1 - values, values], 1) if values.shape[1] == 1 else values
    if not ((values >= 0).all() and ((values.sum(1) - 1).abs() < _SLACK).all()):
        return None
    values = values.float()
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


def unlabelled_rows(tables: list[Table], missing: str, notes: list[str]) -> list[np.ndarray]:
    """Marks the rows to drop, whose label is a marker of "no label" such as -1.

    A marker that every group has may be a class, so unless `missing` drops rows it only gets a
    note.
    """
    nothing = [np.zeros(len(table), bool) for table in tables]
    keys = _class_keys(tables)
    if keys is None:
        return nothing
    classes = {key for each in keys for key in set(each)} - {None}
    notes += _spelt_apart(keys)
    if not (markers := no_label_markers(classes)):
        return nothing
    marks = [np.isin(each.astype(str), markers) for each in keys]
    everywhere, count = all(each.any() for each in marks), sum(each.sum() for each in marks)
    if tables[0].categories and (missing != "raise" or not everywhere):
        notes.append(
            f"Dropped {count:,} rows whose label is {listing(markers)}, which usually means no "
            "label. If it is a class, give it another name."
        )
        return marks
    if tables[0].categories or not everywhere:
        notes.append(
            f"Y holds {listing(markers)} in {count:,} rows, which often means no label, and was "
            "read as a value like any other. If it does, drop those rows."
        )
    return nothing


def no_label_markers(classes: Collection[str]) -> list[str]:
    """Those of the classes' keys that stand for no label, beside at least two real classes."""
    markers = {key for key in classes if key.strip().casefold() in _NO_LABEL}
    others = set(classes) - markers - {"-1", "-100"}
    # Beside 1 alone, or beside 0 and 1, -1 is as likely to be a class.
    if all(map(str.isdigit, others)):
        markers |= {"-100"} & {*classes} | ({"-1"} & {*classes} if len(others) > 2 else set())
    return sorted(markers) if len(others) > 1 else []


def _class_keys(tables: list[Table]) -> list[np.ndarray] | None:
    """Each row's `level_key`, if Y is one category, or whole numbers that may well be classes."""
    if len(tables[0].names) != 1:
        return None
    import pandas as pd

    keys = []
    for table in tables:
        cells = next(iter(table.categories.values()), None)
        if cells is None and len(table.numeric[:_HEAD].unique()) > _MOST_NUMBERED:
            return None
        codes, levels = pd.factorize(table.numeric[:, 0].cpu().numpy() if cells is None else cells)
        keys.append(np.array([*map(level_key, levels), None], object)[codes])
    return keys


def _spelt_apart(keys: list[np.ndarray]) -> list[str]:
    """A note if groups spell one class differently, which would make it a new one."""
    groups = [set(each) - {None} for each in keys]
    spellings: dict[str, str] = {}
    for key in sorted(set.union(*groups) - set.intersection(*groups)):
        loose = level_key(" ".join(key.split()).capitalize()).casefold()
        loose = level_key(float(loose)) if loose.isdecimal() else loose
        if (other := spellings.setdefault(loose, key)) != key:
            return [
                f"Y has the classes {other!r} and {key!r}, which may be one class spelt in two "
                "ways, and were read as two. If so, spell them alike."
            ]
    return []
