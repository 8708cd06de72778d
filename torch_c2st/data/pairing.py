"""Read `pairs=`: which rows of the two groups answer the same input."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.groups import in_row_order
from torch_c2st.data.ordering import each_group, read_column
from torch_c2st.data.sample import Sample
from torch_c2st.errors import InputError, listing, require
from torch_c2st.findings import without

# Fewer inputs with one answer a side could not reach a level of 0.05 in any but a plain test.
_FEWEST_INPUTS = 5
# In standard deviations. An encoder's features of one input differ this little between batches.
_SAME = 0.02


@dataclass(frozen=True)
class Paired:
    """The sample's rows in the order of their inputs, which `unit` numbers and `ids` name.

    `x` has one row for each input.
    """

    sample: Sample
    unit: Tensor
    ids: list[Any]
    x: Features


def pair_up(sample: Sample, pairs: Any) -> Paired:
    import pandas as pd

    sizes, device = list(sample.given), sample.origin.device
    if pairs is True:
        require(
            sizes[0] == sizes[1],
            "pairs=True puts row i with row i, "
            f"but the groups have {sizes[0]} and {sizes[1]} rows. "
            "Pass pairs=(id1, id2).",
        )
        pairs = [np.arange(size) for size in sizes]
    else:
        pairs = in_row_order(sample.groups, pairs, "pairs")
    given = zip(each_group("pairs", pairs, sizes, "ids"), sizes, strict=True)
    columns = [read_column("pairs", *part, f"group {k}", "id") for k, part in enumerate(given, 1)]
    codes, ids = pd.factorize(np.concatenate([column.to_numpy(object) for column in columns]))
    unit = torch.from_numpy(codes).to(device)[sample.origin]
    both = (
        torch.stack(
            [unit[side].bincount(minlength=len(ids)) for side in (~sample.second, sample.second)]
        ).amin(0)
        > 0
    )
    require(
        int(both.sum()) >= _FEWEST_INPUTS,
        f"pairs gives {int(both.sum())} ids that both groups have, "
        f"and a test needs {_FEWEST_INPUTS}. "
        f"Group 1 has {listing(columns[0].unique().tolist(), 3)}, and group 2 "
        f"{listing(columns[1].unique().tolist(), 3)}. Spell them alike.",
    )
    # An exact test neither adjusts for X nor models Y's classes.
    notes = without(sample.notes, "rough X", "rare levels")
    if lone := int((~both[unit.unique()]).sum()):
        notes.append(
            f"{lone:,} of {len(unit.unique()):,} ids are on one side only, and are left out."
        )
    order = unit.argsort(stable=True)
    order = order[both[unit[order]]]
    kept, unit = unit[order].unique(return_inverse=True)
    names = [
        each if isinstance(each, int | float | str) else str(each)
        for each in pd.Series(ids[kept.cpu().numpy()]).tolist()
    ]
    sample, counts = replace(sample[order], notes=tuple(notes)), unit.bincount()
    paired = Paired(sample, unit, names, sample.x[counts.cumsum(0) - counts])
    _require_one_x(paired)
    return paired


def _require_one_x(paired: Paired) -> None:
    x, clusters, unit = paired.sample.x, paired.sample.dependence.units, paired.unit
    same = unit[1:] == unit[:-1]
    differs = (
        torch.cat([x.numeric.diff(dim=0).abs() > _SAME, x.codes.diff(dim=0) != 0], 1)
        & same[:, None]
    )
    if differs.any():
        row, column = differs.nonzero()[0].tolist()
        raise InputError(
            f"pairs gives the id {paired.ids[int(unit[row])]!r:.60} to rows whose X differs, "
            "in column "
            f"{x.names[column]!r}. Check the ids, "
            "and leave out of X whatever is not part of the input."
        )
    if clusters is not None and (apart := (clusters.diff() != 0) & same).any():
        raise InputError(
            "clusters puts the answers to "
            f"{paired.ids[int(unit[:-1][apart][0])]!r:.60} in different "
            "clusters. Give both sides of an input the same one."
        )
