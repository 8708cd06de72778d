"""Exact copies of rows, told from rows that repeat by chance, and made to count once.

The evidence is in the rare rows, which have far more twins than chance gives them. If many of those
are copied then the whole table was, and its commoner rows are taken to be copied as often.

To keep one row of each kind would flatten Y given X wherever a repeat was chance. So only rows that
surely could not repeat are cut to one. The others are clustered, or all thinned by one factor.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.features import Features
from torch_c2st.data.repeats import (
    are_blank,
    but_for_a_piece,
    distinct,
    may_repeat,
    numbered,
    probabilities,
)
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import Doubt, kind_of

# Rows are rare if chance gives each fewer twins than this. The first bar that shows copies is used.
_RARE = (1.0, 0.1, 0.01, 1e-4, 1e-7)
# Related columns make twins commoner than estimated, so they must be so many times as common. Less
# will do if they also keep to one group, or avoid it, as neither chance nor a change would.
_MARGIN, _LOPSIDED_MARGIN, _LOPSIDED, _BY_CHANCE = 1000.0, 2.0, 0.6, 0.001
_PRIOR_PAIRS = 50
# Among more pairs of equal X than this for each twin, the twins that a change parted are not seen.
_MOST_NEAR = 4
# Repeats are surely copies if chance could explain at most this share of them.
_UNSURE = 0.1
# Fewer different rows show no pattern in their counts.
_FEWEST_DISTINCT = 20
# A row that both groups hold is a common value if it has this share of the rows, within bounds.
_COMMON_SHARE, _COMMON_COUNTS = 0.01, (6, 20)
_MOST_SPIKES = 3
# If this share of the distinct rows are common, they are all drawn from a list.
_LISTED = 0.25
# If this share of the repeated inputs have several Ys, each row is an answer of its own.
_ANSWERED_ANEW = 0.1
# The whole table was copied if a rare row comes this often.
_WIDESPREAD = 1.25
# So small a share of a group's rows can be left out of any test.
FEW_COPIES = 0.05


@dataclass(frozen=True)
class Copies:
    """`codes` numbers each row's set of copies, and `kept` marks rows that can stand for all.

    Those are the first of each set if the copies are `sure`, and otherwise an even share of every
    row. Of group 2's rows, `shared` equal one of group 1's, and `in_both` are surely its copies. If
    they lie within and across the groups as draws from one list would, they are `listed`, and harm
    no level.
    """

    codes: Tensor
    kept: Tensor
    sure: bool
    shared: int
    in_both: int
    listed: bool

    @property
    def surplus(self) -> int:
        return int((~self.kept).sum())


def find_copies(
    x: Features, y: Features | None, side: Tensor, *, lone: bool = False
) -> Copies | None:
    """`side` marks group 2, or a half of a `lone` group. None if no row is a copy.

    A set that both groups hold is kept in the group of its first row. With rows in random order
    that favours neither, however the copies were dealt.
    """
    if not may_repeat(x, *([] if y is None else [y])):
        return None
    second, (inputs, input_places) = side.cpu().numpy(), distinct(x)
    answers = np.zeros_like(inputs) if y is None else distinct(y)[0]
    row, places = numbered(inputs * len(x) + answers)
    counts = _by_group(row, second)
    sizes = counts.sum(0)
    large = sizes >= np.clip(_COMMON_SHARE * len(x), *_COMMON_COUNTS)
    common = large & (counts.min(0) > 1)
    if len(places) == len(x) or common.mean() > _LISTED:
        return None
    if lone:
        # Sorting keeps equal rows to one half, so the halves are no further evidence.
        second, counts = np.zeros_like(second), np.stack([sizes, 0 * sizes])
    equal_inputs = _expected_inputs(x, input_places, inputs, places)[inputs[places]]
    twins = equal_inputs if y is None else equal_inputs * probabilities(y, places)
    near = (
        [inputs, answers] if y is not None else [each[row] for each in but_for_a_piece(x, places)]
    )
    parts = [_by_group(each, second) for each in near]
    chance = _crossing_by_chance(counts, parts, answered=y is not None)
    rare, apart, together = _copied_rows(counts, twins, common, chance)
    times = _times_copied(counts, twins, rare) if apart or lone else np.ones(2)
    if not rare.any() and (times := _times_written(counts, twins)).max() == 1:
        return None

    within, across = _pairs(counts[:, rare])
    cell, group = 2 * row + second, second.astype(int)
    place, shared = _place_among_equals(cell), int(counts[1, counts[0] > 0].sum())
    # Equal rows cost no power as one cluster, unless they are many.
    whole = rare | (rare.any() & (times.max() > 1) & ~large)
    sets = np.where(whole[row], -1 - row, cell * len(x) + (place // times[group]).astype(int))
    leaked = (twins < _RARE[2 if together else -1]) & (counts[0] > 0)
    # A lone common row is a spike, such as an empty text, and many are a class that was copied.
    in_both = int(counts[1, leaked & (~common | (common.sum() > _MOST_SPIKES))].sum())

    # However fine Y is, it repeats with X if it was computed from X, as a price or a score is.
    doubtful = equal_inputs[(whole | (times.max() > 1)) & (sizes > 1)] > _RARE[2] * sizes.mean()
    sure, single = not rare.any() or doubtful.mean() < _UNSURE, rare[row]
    if not sure and together:
        # The twins within a group show how many would cross by chance.
        twins_within, twins_across = _pairs(counts)
        by_chance = twins_within * (even := _even(counts)) / (1 - even)
        in_both = max(in_both, int(counts.min(0).sum() - 2 * by_chance))
        if by_chance < _UNSURE * twins_across:
            sure, single, sets = True, np.ones_like(single), row * len(x) + place
    codes, firsts = numbered(sets)
    if y is None and counts[1, rare & (counts[0] > 0)].sum() > FEW_COPIES * second.sum():
        # How often each group draws from a list of inputs is what a test of X compares.
        firsts = numbered(2 * codes + second)[1]
        sure &= len(firsts) >= (1 - FEW_COPIES) * len(x)
    first, single = np.bincount(firsts, minlength=len(x)) > 0, single & sure
    if single.any():
        rows, left = (np.bincount(group[own], minlength=2) for own in (single, single & first))
        times = _if_widespread(rows / left.clip(1))
    # Remainders are carried on, so that every row is as likely to be kept.
    quotas = np.diff(np.ceil(counts.cumsum(1) / times[:, None]), prepend=0)
    kept = np.where(single, first, place < quotas[group, row])
    if (counts[0] == counts[1]).all():
        # Two such groups are named as a mistake, and not dealt anew.
        kept, sure, in_both = np.ones_like(kept), True, shared
    listed = not (apart or together) and 0 < across <= 2 * within
    numbers, marks = (torch.from_numpy(each).to(side.device) for each in (codes, kept))
    return Copies(numbers, marks, bool(sure), shared, in_both, listed)


def _copied_rows(
    counts: np.ndarray, twins: np.ndarray, common: np.ndarray, crossing: float
) -> tuple[np.ndarray, bool, bool]:
    """The widest set of rare rows with too many twins, if any, and how those are `_lopsided`."""
    for bar in _RARE:
        rare = (twins < bar) & ~common
        apart, together = _lopsided(counts[:, rare], crossing, _even(counts))
        margin = _LOPSIDED_MARGIN if apart or together else _MARGIN
        expected, pairs = margin * counts.sum(0) @ (twins * rare) / 2, sum(_pairs(counts[:, rare]))
        # Where most rows could repeat, a few rare ones that do are likelier to be misjudged.
        telling = pairs and (apart or together or rare.mean() >= 0.5)
        if telling and scipy.special.pdtrc(pairs - 1, expected) < _BY_CHANCE:
            return rare, apart, together
    return np.zeros_like(common), False, False


def _times_copied(counts: np.ndarray, twins: np.ndarray, rare: np.ndarray) -> np.ndarray:
    """In each group, the size of a rare row's set, less what chance adds."""
    own, shares = counts[:, rare], counts.sum(1, keepdims=True) / counts.sum()
    return _if_widespread((own * (own - shares * twins[rare])).sum(1) / own.sum(1).clip(1))


def _if_widespread(times: np.ndarray) -> np.ndarray:
    return np.where(times >= _WIDESPREAD, times, 1.0)


def _times_written(counts: np.ndarray, twins: np.ndarray) -> np.ndarray:
    """What divides all of a group's counts, unless it is a grid with as many rows in each cell."""
    times, held = np.gcd.reduce(counts, 1), (counts > 0).sum(1)
    grid = (counts.max(1) == times) & (np.median(twins) >= _RARE[0])
    return np.where((held >= _FEWEST_DISTINCT) & ~grid, times, 1.0)


def _by_group(codes: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.bincount(2 * codes + second, minlength=2 * codes.max() + 2).reshape(-1, 2).T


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


def _even(counts: np.ndarray) -> float:
    """The chance that two rows lie in different groups."""
    return float(2 * (counts.sum(1) / counts.sum()).prod())


def _crossing_by_chance(counts: np.ndarray, parts: list[np.ndarray], *, answered: bool) -> float:
    """That twins which are no copies lie in different groups, at the least.

    A shift keeps twins to one group as it does rows that agree in a part. `parts` count those: by X
    and by Y if the rows are `answered`.
    """
    even, twins = _even(counts), np.array(_pairs(counts))
    near = [_pairs(part) - twins for part in parts]
    if answered and near[0].sum() < _MOST_NEAR * twins.sum():
        # A change in Y given X parts twins, but leaves them across the groups with equal X.
        lost, found = even * twins.sum() - twins[1], near[0][1] - even * near[0].sum()
        if found > lost / 2:
            return 0.0
    return min([even, *((n[1] + _PRIOR_PAIRS * even) / (n.sum() + _PRIOR_PAIRS) for n in near)])


def _lopsided(counts: np.ndarray, crossing: float, even: float) -> tuple[bool, bool]:
    """Whether equal rows keep to one group, and whether they avoid it."""
    within, across = _pairs(counts)
    if not (pairs := within + across) or not even:
        return False, False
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
    found = find_copies(sample.x, y, sample.origin > sample.origin.float().mean(), lone=True)
    if found is None:
        return None
    # A set that is cut to one row keeps its earliest.
    single = sum_by(found.kept.long(), found.codes)[found.codes] == 1
    return replace(found, kept=first_of_each(found.codes, sample.origin).where(single, found.kept))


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
    """For a test: one row of each sure set, and otherwise clusters if it can be `clustered`."""
    if copies is None:
        return sample
    dependence, sample = sample.dependence, _with_leaks(sample, copies)
    for declared in (dependence.units, dependence.moments):
        if declared is not None and declared.equal(_least(declared, copies.codes)):
            return sample
    sides = ~sample.second, sample.second
    kept = [int((copies.kept & side).sum()) for side in sides]
    few = all(n >= (1 - FEW_COPIES) * rows for n, rows in zip(kept, sample.sizes, strict=True))
    # Weights and declared clusters speak of the rows as given.
    plain = dependence.exchangeable
    # A test of X, or any that took fewer rows than usual, is exact.
    exact = plain and clustered and (not sample.y.names or min(sample.sizes) < limits.MIN_ROWS)
    least = limits.MIN_EXACT_ROWS if exact and dependence.moments is None else limits.MIN_ROWS
    dropped = copies.sure and (few or (plain and min(kept) >= least))
    clustered = clustered and not dropped and dependence.moments is None
    fewest = min([len(copies.codes[side].unique()) for side in sides] if clustered else kept)
    if not few and fewest < (needed := limits.MIN_CLUSTERS if clustered else least):
        reason = (
            f"A group has only {fewest} rows that are not exact copies of each other, and this "
            f"test needs {needed}. Add rows that are new."
        )
        return replace(sample, dependence=replace(dependence, too_few=reason))
    if not clustered:
        return one_of_each(sample, copies)
    repeats = len(sample) - len(copies.codes.unique())
    note = note_on_copies(copies, repeats, "row", clustered=True)
    return replace(_clustered(sample, copies), notes=(*sample.notes, note))


def one_of_each(sample: Sample, copies: Copies | None) -> Sample:
    if copies is None or not copies.surplus:
        return sample
    note = note_on_copies(copies, copies.surplus, "row")
    return replace(sample[copies.kept], notes=(*sample.notes, note))


def note_on_copies(copies: Copies, count: int, what: str, *, clustered: bool = False) -> Doubt:
    if count == 1:
        found = f"1 {what} {'is' if copies.sure else 'seems to be'} an exact copy of another"
        treatment = "counts as one cluster with it" if clustered else "was left out"
    else:
        verb = "are" if copies.sure else "seem to be"
        found = f"{count:,} {what}s {verb} exact copies of others"
        treatment = "count as one cluster with them" if clustered else "were left out"
    return Doubt("copies", f"{found}, and {treatment}.")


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
    bound = "At least " if copies.in_both < copies.shared else ""
    where = "both groups" if len(sample.given) == 2 else "more than one group"
    rows = "row is" if copies.in_both == 1 else "of the same rows are"
    note = (
        f"{bound}{copies.in_both:,} {rows} in {where}. Such a leak hides a change, "
        "and flatters a model that trained on one group. Keep each row in one group only, or if "
        "both answer the same inputs, pass pairs=."
    )
    return replace(sample, notes=(*sample.notes, Doubt("leak", note)))
