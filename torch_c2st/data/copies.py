"""Exact copies of rows, told from rows that repeat by chance, and made to count once.

The evidence is in the rare rows, which have far more twins than chance gives them. If many of those
are copied then the whole table was, and its commoner rows are taken to be copied as often.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.features import Features
from torch_c2st.data.repeats import are_blank, distinct, may_repeat, numbered, probabilities
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Doubt, kind_of

# Rows are rare if chance gives each fewer twins than this. The first bar that shows copies is used.
_RARE = (1.0, 0.1, 0.01, 1e-4, 1e-7)
# Related columns make twins commoner than estimated, so they must be so many times as common. Less
# will do if they also keep to one group, or avoid it, as chance would not.
_MARGIN, _LOPSIDED_MARGIN, _LOPSIDED, _BY_CHANCE = 1000.0, 2.0, 0.6, 0.001
_PRIOR_PAIRS = 50
# A row that both groups hold is a common value if it has this share of the rows, within bounds.
_COMMON_SHARE, _COMMON_COUNTS = 0.01, (6, 20)
_MOST_SPIKES = 3
# If this share of the distinct rows are common, they are all drawn from a list.
_LISTED = 0.25
# If this share of the repeated inputs have several Ys, each row is an answer of its own.
_ANSWERED_ANEW = 0.1
# The whole table was copied if a rare row comes this often.
_WIDESPREAD = 1.25
# Up to this share of a group's rows are left out, which keeps a test exact and on its fast path.
FEW_COPIES = 0.05


@dataclass(frozen=True)
class Copies:
    """`codes` numbers each row's set of copies. `first` marks one row of a set in each group.

    `in_both` counts group 2's rows that are copies of group 1's. If they lie within and across
    the groups as independent draws from one list would, they are `listed`, and harm no level.
    """

    codes: Tensor
    first: Tensor
    in_both: int
    listed: bool

    @property
    def surplus(self) -> int:
        return int((~self.first).sum())


def find_copies(x: Features, y: Features | None, side: Tensor) -> Copies | None:
    """`side` marks group 2, or the later half of a lone group. None if no row is a copy."""
    if not may_repeat(x, *([] if y is None else [y])):
        return None
    second, (inputs, input_places) = side.cpu().numpy(), distinct(x)
    row, places = numbered(inputs if y is None else inputs * len(x) + distinct(y)[0])
    counts = np.stack([np.bincount(row[own], minlength=len(places)) for own in (~second, second)])
    sizes = counts.sum(0)
    large = sizes >= np.clip(_COMMON_SHARE * len(x), *_COMMON_COUNTS)
    common = large & (counts.min(0) > 1)
    if len(places) == len(x) or common.mean() > _LISTED:
        return None
    twins = _expected_inputs(x, input_places, inputs, places)[inputs[places]]
    twins = twins if y is None else twins * probabilities(y, places)
    for bar in _RARE:
        rare = (twins < bar) & ~common
        apart, together = _lopsided(counts[:, rare], inputs[places][rare], second.mean())
        expected = (_LOPSIDED_MARGIN if apart or together else _MARGIN) * (sizes @ (twins * rare))
        pairs = sum(_pairs(counts[:, rare]))
        # Where most rows could repeat, a few rare ones that do are likelier to be misjudged.
        if not (apart or together) and rare.mean() < 0.5:
            continue
        if pairs and scipy.special.pdtrc(pairs - 1, expected / 2) < _BY_CHANCE:
            break
    else:
        return None
    times = 1 + sizes[rare] @ (sizes - 1 - twins)[rare] / sizes[rare].sum()
    times = times if apart and times >= _WIDESPREAD else 1.0
    # A row that does repeat by chance is cut into as many originals as its copies stand for.
    originals = np.where(rare, 1, (counts / times).round().clip(1)).astype(int)
    cell = 2 * row + second
    original = _place_among_equals(cell) % originals[second.astype(int), row]
    own, firsts = numbered(cell * len(x) + original)
    # Equal rows cost no power as one cluster, unless they are many.
    whole = rare | ((times > 1) & ~large)
    codes = numbered(np.where(whole[row], -1 - row, own))[0]
    first = np.bincount(firsts, minlength=len(x)) > 0
    leaked = (twins < _RARE[2 if together else -1]) & (counts[0] > 0)
    # A lone common row is a spike, such as an empty text, and many are a class that was copied.
    leaked &= ~common | (common.sum() > _MOST_SPIKES)
    sets, marks = (torch.from_numpy(each).to(side.device) for each in (codes, first))
    within, across = _pairs(counts[:, rare])
    listed = not (apart or together) and 0 < across <= 2 * within
    return Copies(sets, marks, int(counts[1, leaked].sum()), listed)


def _expected_inputs(
    x: Features, input_places: np.ndarray, inputs: np.ndarray, row_places: np.ndarray
) -> np.ndarray:
    """How many rows chance gives each distinct X. A blank has as many as it is seen to have."""
    expected, seen = len(x) * probabilities(x, input_places), np.bincount(inputs)
    repeated = (seen > 1) & (expected < _RARE[1])
    answers = np.bincount(inputs[row_places])[repeated]
    anew = (answers > 1).sum() > _ANSWERED_ANEW * len(answers)
    return np.where(anew | are_blank(x, input_places), np.maximum(seen, expected), expected)


def _pairs(counts: np.ndarray) -> tuple[int, int]:
    """Of equal rows, within a group and across the two."""
    return int((counts * (counts - 1)).sum()) // 2, int(counts[0] @ counts[1])


def _lopsided(counts: np.ndarray, inputs: np.ndarray, share: float) -> tuple[bool, bool]:
    """Whether equal rows keep to one group, and whether they avoid it. `inputs` number their X."""
    within, across = _pairs(counts)
    if not (pairs := within + across):
        return False, False
    # A shift in X keeps equal rows to one group too, as much as it does rows that differ only in Y.
    near = np.subtract(_pairs(np.stack([np.bincount(inputs, c) for c in counts])), (within, across))
    even = 2 * share * (1 - share)
    crossing = min(even, (near[1] + _PRIOR_PAIRS * even) / (near.sum() + _PRIOR_PAIRS))
    # Between uneven groups, the pairs of one set move together.
    sizes = counts.sum(0).astype(float)
    effect = 1 + (sizes * (sizes - 1)) @ (sizes - 2) / (2 * pairs) * (1 - 2 * even)
    apart, together = (
        scipy.special.betainc((pairs - count) / effect, count / effect + 1, 1 - _lowered(chance))
        for count, chance in ((across, crossing), (within, 1 - even))
    )
    return bool(apart < _BY_CHANCE), bool(together < _BY_CHANCE)


def _lowered(chance: float) -> float:
    return _LOPSIDED * chance + (1 - _LOPSIDED) * chance**2


def _place_among_equals(codes: np.ndarray) -> np.ndarray:
    order, places = codes.argsort(kind="stable"), np.empty_like(codes)
    places[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return places


def copies_in(sample: Sample, *, of_x: bool = False) -> Copies | None:
    """With `of_x`, rows are compared by X alone."""
    y = None if of_x or not sample.y.names else sample.y
    if len(sample.given) > 1 and min(sample.sizes):
        return find_copies(sample.x, y, sample.second)
    found = find_copies(sample.x, y, sample.origin > sample.origin.float().mean())
    return found and replace(found, first=first_of_each(found.codes, sample.origin), in_both=0)


def first_of_each(codes: Tensor, order: Tensor) -> Tensor:
    """Mark the row of each code that is earliest by `order`."""
    return order == _least(order, codes)


def _least(values: Tensor, codes: Tensor) -> Tensor:
    """At each row, the least value among those with its code."""
    least = values.new_zeros(int(codes.max()) + 1)
    return least.scatter_reduce_(0, codes, values, "amin", include_self=False)[codes]


def with_copies_clustered(sample: Sample, *, of_x: bool = False) -> Sample:
    """For a call that needs every row. Its notes name only the copies across the groups."""
    copies = copies_in(sample, of_x=of_x)
    return sample if copies is None else _with_leaks(_clustered(sample, copies), copies)


def with_copies_once(sample: Sample, copies: Copies | None, *, clustered: bool) -> Sample:
    """For a test: as clusters if it can be `clustered` and they are many, or else one of each."""
    if copies is None:
        return sample
    dependence, sample = sample.dependence, _with_leaks(sample, copies)
    for declared in (dependence.units, dependence.moments):
        if declared is not None and declared.equal(_least(declared, copies.codes)):
            return sample
    kept = [int((copies.first & side).sum()) for side in (~sample.second, sample.second)]
    few = all(n >= (1 - FEW_COPIES) * rows for n, rows in zip(kept, sample.sizes, strict=True))
    clustered = clustered and not few and dependence.moments is None
    if copies.listed and not clustered:
        # To leave such rows out would thin the larger group more.
        return sample
    if not few and min(kept) < (needed := limits.MIN_CLUSTERS if clustered else limits.MIN_ROWS):
        reason = (
            f"A group has only {min(kept)} rows that are not exact copies of each other, and this "
            f"test needs {needed}. Add rows that are new."
        )
        return replace(sample, dependence=replace(dependence, too_few=reason))
    if not clustered:
        return one_of_each(sample, copies)
    return _noted(_clustered(sample, copies), copies, "count as one cluster with them")


def one_of_each(sample: Sample, copies: Copies | None) -> Sample:
    if copies is None or not copies.surplus:
        return sample
    return _noted(sample[copies.first], copies, "were left out")


def _noted(sample: Sample, copies: Copies, treatment: str) -> Sample:
    note = f"{copies.surplus:,} rows are exact copies of others, and {treatment}."
    return replace(sample, notes=(*sample.notes, Doubt("copies", note)))


def _clustered(sample: Sample, copies: Copies) -> Sample:
    """A copy joins the declared cluster of its original, so those clusters never merge."""
    declared = sample.dependence.units
    units = copies.codes if declared is None else _least(declared, copies.codes)
    dependence = replace(
        sample.dependence, units=units.unique(return_inverse=True)[1], copied=declared is None
    )
    return replace(sample, dependence=dependence)


def _with_leaks(sample: Sample, copies: Copies) -> Sample:
    if not copies.in_both or "leak" in map(kind_of, sample.notes):
        return sample
    note = (
        f"{copies.in_both:,} of the same rows are in both groups. Such a leak hides a change, and "
        "flatters a model that trained on one group. Keep each row in one group only, or if both "
        "answer the same inputs, pass pairs=."
    )
    return replace(sample, notes=(*sample.notes, Doubt("leak", note)))
