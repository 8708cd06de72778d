"""Give the groups' tables the same columns, with one type and one precision for each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_c2st.data.inputs import Types
from torch_c2st.data.tables.column_kinds import settle, spelt_alike, types_of
from torch_c2st.data.tables.containers import to_table
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.precision import centre_large, match_precision
from torch_c2st.data.tables.table import SUM_SLACK, Table, are_probabilities
from torch_c2st.errors import listing, require, suffix
from torch_c2st.runtime import Rng

if TYPE_CHECKING:
    from torch_c2st.data.schema import Schema


def read_tables(
    parts: Sequence[Any], role: str, types: Types | None, notes: list[str], groups: int
) -> list[Table]:
    """One table for each of the first of so many `groups` of an argument, such as "x"."""
    names = [role + suffix(place, groups) for place in range(len(parts))]
    tables = aligned(to_tables(parts, names, Form.of(parts, role, notes, types)))
    return spelt_alike(settled(tables, role, types_of(role, tables[0], types), notes), role, notes)


def to_tables(
    parts: Sequence[Any], names: list[str], form: Form, *, later: bool = False
) -> list[Table]:
    tables = []
    for name, part in zip(names, parts, strict=True):
        table = to_table(form.apply(part, name, later=later), name)
        require(len(table) > 0, f"{name} has no rows. Pass some, or check what filtered them.")
        tables.append(replace(table, form=form))
    return tables


def aligned(tables: Sequence[Table]) -> list[Table]:
    return [align(table, tables[0], tables[0].argument) for table in tables]


def settled(
    tables: list[Table], role: str, kinds: Mapping[str, str], notes: list[str]
) -> list[Table]:
    if tables[0].form.is_summary:
        return tables
    return match_precision(centre_large(settle(tables, role, kinds, notes), notes), notes)


def align(table: Table, first: "Table | Schema", first_argument: str) -> Table:
    """Return `table` with the columns of `first`, matched by name if both have names."""
    if table.named and first.named:
        own, wanted, faults = set(table.names), set(first.names), []
        if lacking := [name for name in first.names if name not in own]:
            faults.append(f"lacks {listing(lacking)}")
        if extra := [name for name in table.names if name not in wanted]:
            faults.append(f"has {listing(extra)} in addition")
        require(
            not faults,
            f"The columns differ: beside {first_argument}, {table.argument} "
            f"{' and '.join(faults)}. Pass the same columns each time, and no others.",
        )
        return table.in_order(list(first.names))
    shapes = [each.image_shape or len(each.names) for each in (first, table)]
    require(
        shapes[0] == shapes[1],
        f"The columns differ: {first_argument} has {shapes[0]} and {table.argument} has "
        f"{shapes[1]}. Pass the same columns each time.",
    )
    return table.renamed(list(first.names))


def hard_labels(tables: list[Table], notes: list[str]) -> list[Table]:
    """Turn one-hot, smoothed and soft labels into classes, if some group's labels are hard.

    A soft label becomes one class drawn from it, which keeps each class's probability given X.
    """
    probabilities = [_probabilities(table) for table in tables]
    hard = [
        _are_indices(table) if each is None else bool((each.amax(1) > 1 - SUM_SLACK).all())
        for table, each in zip(tables, probabilities, strict=True)
    ]
    soft = [each is not None for each in probabilities]
    if not (any(soft) and any(hard) and all(map(max, soft, hard))):
        return tables
    # One column from 0 to 1 is a soft label only beside integer labels.
    narrow = all(len(table.names) == 1 for table in tables)
    if narrow and (all(hard) or not any(table.whole for table in tables)):
        return tables
    found = []
    for k, (table, each, is_hard) in enumerate(zip(tables, probabilities, hard, strict=True), 1):
        if each is not None:
            if not is_hard:
                # The largest of p over an exponential draw is a draw from p.
                notes.append(_soft_note(each, k))
                each = each / -Rng(k).uniform(*each.shape).clamp(min=1e-12).log()
            classes = each.argmax(1, True).double()
            table = Table(classes, ["y"], argument=table.argument, row_shape=table.row_shape)
        found.append(replace(table.renamed(["y"]).as_category(), named=False))
    return found


def _are_indices(table: Table) -> bool:
    values = table.numeric
    whole = (values % 1 == 0) & ((values >= 0) | (values == -1) | (values == -100))
    return len(table.names) == 1 and bool(whole.all())


def _probabilities(table: Table) -> Tensor | None:
    """The rows as probabilities, with any label smoothing undone; None if they are not such."""
    if table.categories or table.image_shape or table.named or _are_indices(table):
        return None
    values = table.numeric.cpu()
    values = torch.cat([1 - values, values], 1) if values.shape[1] == 1 else values
    if not are_probabilities(values).all():
        return None
    values = values.float()
    floor = values.amin(1)
    if floor.max() <= 1.01 * floor.min():
        values = values - floor[:, None]
    return values / values.sum(1, keepdim=True).clamp(min=1e-12)


def _soft_note(probabilities: Tensor, group: int) -> str:
    """A blend has two classes. Where there are only two, so has any soft label."""
    if probabilities.shape[1] > 2 and ((probabilities > 1e-4).sum(1) <= 2).all():
        return (
            f"Group {group} has blended labels, as mixup and CutMix make, and another group does "
            "not. Blending alone changes Y given X, so it is the likely cause of any rejection. "
            "Pass the rows as they are before blending."
        )
    return (
        f"Group {group} has soft labels and another group has classes. One class was drawn from "
        "each soft label, so a rejection may only mean that they are not calibrated, as those of "
        "mixup are not."
    )
