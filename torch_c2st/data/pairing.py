"""Read `pairs=`: which rows of the two groups answer the same input."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.copies import find_copies, first_of_each, note_on_copies
from torch_c2st.data.features import Features
from torch_c2st.data.row_arguments import read_ids
from torch_c2st.data.sample import Sample
from torch_c2st.data.target import plain_label
from torch_c2st.errors import InputError, listing, require
from torch_c2st.findings import without

# Fewer inputs with one answer a side could not reach a level of 0.05 in any but a plain test.
_FEWEST_INPUTS = 5
# In standard deviations. An encoder's features of one input differ this little between batches.
_SAME = 0.02


@dataclass(frozen=True)
class Paired:
    """The sample's rows in the order of their inputs, which `unit` numbers and `ids` name.

    `starts` has the first row of each input, and `x` its X.
    """

    sample: Sample
    unit: Tensor
    ids: list[Any]
    starts: Tensor
    x: Features


def pair_up(sample: Sample, pairs: Any, *, with_copies: bool = False) -> Paired:
    import pandas as pd

    if pairs is True:
        n1, n2 = sample.given
        require(
            n1 == n2,
            f"pairs=True puts row i with row i, but the groups have {n1} and {n2} rows. "
            "Pass pairs=(id1, id2).",
        )
        first = second = np.arange(n1).astype(object)
    else:
        first, second = read_ids("pairs", pairs, sample.groups)
    codes, ids = pd.factorize(np.r_[first, second])
    unit = torch.from_numpy(codes).to(sample.origin.device)[sample.origin]
    both = torch.isin(unit, unit[sample.second]) & torch.isin(unit, unit[~sample.second])
    shared, held = len(unit[both].unique()), len(unit.unique())
    require(
        shared >= _FEWEST_INPUTS,
        f"pairs gives {shared} ids that both groups have, and a test needs {_FEWEST_INPUTS}. "
        f"Group 1 has {listing(dict.fromkeys(first), 3)}, and group 2 "
        f"{listing(dict.fromkeys(second), 3)}. Spell them alike.",
    )
    # An exact test neither adjusts for X nor models Y's classes.
    notes = without(sample.notes, "rough X", "rare levels")
    if shared < held:
        notes.append(f"{held - shared:,} of {held:,} ids are on one side only, and are left out.")
    order = unit.argsort(stable=True)
    order = order[both[order]]
    kept, unit = unit[order].unique(return_inverse=True)
    names = list(map(plain_label, pd.Series(ids[kept.cpu().numpy()]).tolist()))
    sample, counts = replace(sample[order], notes=tuple(notes)), unit.bincount()
    starts = counts.cumsum(0) - counts
    paired = Paired(sample, unit, names, starts, sample.x[starts])
    _require_one_x(paired)
    return paired if with_copies else without_copied_inputs(paired)


def without_copied_inputs(paired: Paired, sides: tuple[int, ...] = (0, 1)) -> Paired:
    """Keep one of the inputs that are exact copies, in X and in their answers on these `sides`."""
    sample, inputs = paired.sample, torch.arange(len(paired.ids), device=paired.unit.device)
    earliest = first_of_each(2 * paired.unit + sample.group, sample.origin)
    answers = reduce(Features.join, (sample.y[earliest & (sample.group == k)] for k in sides))
    copies = find_copies(paired.x, answers, inputs >= len(inputs) / 2, lone=True)
    if copies is None or not copies.surplus or copies.kept.sum() < _FEWEST_INPUTS:
        return paired
    kept, note = copies.kept, note_on_copies(copies, copies.surplus, "input")
    rows = kept[paired.unit]
    _, unit, counts = paired.unit[rows].unique(return_inverse=True, return_counts=True)
    return Paired(
        replace(sample[rows], notes=(*sample.notes, note)),
        unit,
        list(compress(paired.ids, kept.tolist())),
        counts.cumsum(0) - counts,
        paired.x[kept],
    )


def _require_one_x(paired: Paired) -> None:
    x, clusters, unit = paired.sample.x, paired.sample.dependence.units, paired.unit
    same = unit[1:] == unit[:-1]
    differs = torch.cat([x.numeric.diff(dim=0).abs() > _SAME, x.codes.diff(dim=0) != 0], 1)
    differs &= same[:, None]
    if differs.any():
        row, column = differs.nonzero()[0].tolist()
        raise InputError(
            f"pairs gives the id {paired.ids[int(unit[row])]!r:.60} to rows whose X differs, in "
            f"column {x.names[column]!r}. Check the ids, and leave out of X whatever is not part "
            "of the input."
        )
    if clusters is not None and (apart := (clusters.diff() != 0) & same).any():
        raise InputError(
            f"clusters puts the answers to {paired.ids[int(unit[:-1][apart][0])]!r:.60} in "
            "different clusters. Give both sides of an input the same one."
        )
