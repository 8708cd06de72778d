"""Faults in the data that make a p-value mislead."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.checks import Findings
from torch_c2st.data.partitions import added
from torch_c2st.data.repeats import may_repeat, row_fingerprints
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import group_counts
from torch_c2st.errors import listing
from torch_c2st.findings import Doubt, kind_of
from torch_c2st.functional.transforms import ranks, unit_scale
from torch_c2st.runtime import marked_places, strips

# A column gives the group away if at most this share of rows has a value that both groups reach.
GIVEAWAY_SHARE = 0.02
# Of so many distinct inputs, this share could not be equally common in both groups by chance.
_FEWEST_INPUTS, _IN_STEP = 20, 0.9
# Among many sparse columns, such as pixels, some pair agrees by chance on fewer rows than this.
_FEWEST_UNUSUAL = 5
# A table of counts has few columns, and fills most of its cells. Twenty rows drawn from so few
# cells would nearly always repeat one.
_MOST_TABULATED, _CELLS_A_ROW = 12, 2


def range_shares(values: Tensor, second: Tensor) -> Tensor:
    """For each column, the share of rows whose value the other group also reaches."""
    sides = [side.nonzero()[:, 0] for side in (~second, second)]

    def runs(rows: Tensor) -> Iterator[Tensor]:
        return (values.index_select(0, some) for some in rows.split(strips(values)[0].stop))

    ends = [torch.cat([torch.stack([v.amin(0), v.amax(0)]) for v in runs(rows)]) for rows in sides]
    low = torch.maximum(*(each.amin(0) for each in ends))
    high = torch.minimum(*(each.amax(0) for each in ends))
    inside = (added(v.clamp(low, high).eq_(v).sum(0).long() for v in runs(r)) for r in sides)
    return torch.maximum(*map(torch.div, inside, map(len, sides))) * (low <= high)


def level_share(codes: Tensor, second: Tensor) -> float:
    counts = group_counts(codes, second).T
    # Labels that hardly repeat cannot be learned, so they give nothing away.
    if len(counts) >= len(codes) / 3:
        return 1.0
    return float((counts[counts.amin(1) > 0].sum(0) / counts.sum(0)).max())


def find_giveaways(sample: Sample) -> Findings:
    """The faults that can leave nothing to test."""
    findings, x, second = Findings(), sample.x, sample.second
    shares = dict(zip(x.numeric_names, range_shares(x.numeric, second).tolist(), strict=True))
    for name, codes in zip(x.category_names, x.codes.T, strict=True):
        shares[name] = level_share(codes, second)
    if giveaways := [name for name, share in shares.items() if share <= GIVEAWAY_SHARE]:
        one = len(giveaways) == 1
        message = (
            f"{'Column' if one else 'Each of'} {listing(giveaways)} gives the group away, as a "
            f"timestamp or a row number does. Leave {'it' if one else 'them'} out of X."
        )
        if min(shares.values()) == 0:
            findings.inconclusive = f"The groups do not overlap. {message}"
        else:
            findings.warnings.append(Doubt("blind", message))
    if all((part == part[:1]).all() for part in (sample.y.numeric, sample.y.codes)):
        findings.inconclusive = "Y has the same value in every row, so there is nothing to compare."
    return findings


def doubt_heavy_weights(sample: Sample) -> list[str]:
    """A few rows may hold nearly all of a group's sampling weight."""
    if sample.dependence.weights is None:
        return []
    groups = sample.group.unique().tolist()
    rows, group = min((sample.dependence.effective_rows(sample.group == k), k) for k in groups)
    doubt = (
        f"A few rows hold most of group {group + 1}'s weight, so its effective sample size is "
        f"{rows:.1f}, and a large change can be missed. Check the largest weights, or cap them."
    )
    return [Doubt("blind", doubt)] if rows < limits.MIN_CLUSTERS else []


def find_leaks(sample: Sample) -> Findings:
    findings = find_giveaways(sample)
    copies = _copies(sample)
    for response, column in copies[:3]:
        copy = (
            f"Y's column {response!r} is a copy of X's column {column!r}, which leaves next to "
            "nothing of it to compare. Leave that column out of X."
        )
        whole = len(dict(copies)) == len(sample.y.names)
        findings.warnings.append(Doubt("blind", copy) if whole else copy)
    if not sample.dependence.counted and (doubt := _table_of_counts(sample) or _same_rows(sample)):
        findings.warnings.append(doubt)
    return findings


def _copies(sample: Sample) -> list[tuple[str, str]]:
    x, y = sample.x[:1024], sample.y[:1024]
    correlation = unit_scale(y.numeric[:, :256]).T @ unit_scale(x.numeric) / len(x)
    pairs = [
        (y.numeric_names[i], x.numeric_names[j])
        for i, j in (correlation.abs() > 0.99999).cpu().nonzero()[:8].tolist()
        if _move_as_one(torch.stack([sample.y.numeric[:, i], sample.x.numeric[:, j]], 1))
    ]
    for i, response in enumerate(y.category_names):
        same = (sample.x.codes == sample.y.codes[:, i, None]).all(0) & (len(y.levels[i]) > 1)
        pairs += [(response, x.category_names[j]) for j in marked_places(same)]
    return pairs


def _move_as_one(pair: Tensor) -> bool:
    """Confirm a match on all rows, since two rare flags can agree on the first ones by chance.

    The ranks must agree too: one wild row, such as 999999 throughout, correlates any columns.
    """
    of_values, of_ranks = (unit_scale(each).prod(1).mean().abs() for each in (pair, ranks(pair)))
    unusual = int((pair[:, 0] != pair[:, 0].sort().values[len(pair) // 2]).sum())
    return bool(of_values > 0.9999 and of_ranks > 0.99) and unusual >= _FEWEST_UNUSUAL


def _counts(second: Tensor, *matrices: Tensor) -> Tensor:
    """How often each distinct row occurs in each group."""
    return group_counts(row_fingerprints(*matrices).unique(return_inverse=True)[1], second)


def _favour_crossing(one: Tensor, two: Tensor) -> bool:
    """Whether equal rows lie in different groups far more often than in the same one."""
    n1, n2 = float(one.sum()), float(two.sum())
    within = float(one @ (one - 1) + two @ (two - 1)) / (n1 * (n1 - 1) + n2 * (n2 - 1))
    return float(one @ two) / (n1 * n2) > 3 * within


def _table_of_counts(sample: Sample) -> str | None:
    """No cell of X and Y comes twice in a group, though there are too few cells for that by chance.

    One column of whole numbers may be left aside, as the counts.
    """
    x, y = sample.x, sample.y
    if max(len(x.names), len(y.names)) > _MOST_TABULATED:
        return None
    whole = ((x.original % 1 == 0) & (x.original >= 0)).all(0) & (x.original.amax(0) > 1)
    for j in [*marked_places(whole), None]:
        others = x.numeric[:, [k for k in range(len(x.numeric_names)) if k != j]], x.codes
        inputs, responses = (
            len(row_fingerprints(*parts).unique()) for parts in (others, (y.numeric, y.codes))
        )
        # Two groups that answer the same inputs once each are pairs, and no table.
        if responses < 2 or not inputs < min(sample.sizes) >= inputs * responses / _CELLS_A_ROW:
            continue
        cells = _counts(sample.second, *others, y.numeric, y.codes)
        # The groups of a table have the same cells, and measurements do not.
        if cells.max() == 1 and cells.amin(0).sum() > min(sample.sizes) / 2:
            subject = "The rows look" if j is None else f"Column {x.numeric_names[j]!r} looks"
            return (
                f"{subject} like counts: each combination of X and Y comes only once in a group. "
                "Each was read as a single row. If this is a table of counts, pass them as "
                "counts=(n1, n2), or --count, and leave them out of X."
            )
    return None


def _same_rows(sample: Sample) -> str | None:
    """Most of X is shared, either row by row or in counts that match too well for chance."""
    x, y = sample.x, sample.y
    if not may_repeat(x):
        return None
    one, two = _counts(sample.second, x.numeric, x.codes)
    rows = _counts(sample.second, x.numeric, x.codes, y.numeric, y.codes)
    if rows[0].equal(rows[1]):
        return Doubt("blind", "The groups hold just the same rows. Check which two were passed.")
    if "leak" in map(kind_of, sample.notes):
        return None
    both, smaller = (one > 0) & (two > 0), min(sample.sizes)
    if int(both.sum()) < _FEWEST_INPUTS or min(one[both].sum(), two[both].sum()) < smaller / 2:
        return None
    in_step = (one * sample.sizes[1] == two * sample.sizes[0]).float().mean() > _IN_STEP
    copied = rows.amin(0).sum() == torch.minimum(one, two).sum()
    if copied or not (in_step or _favour_crossing(one, two)):
        return None
    return (
        f"Both groups have the same {int(both.sum()):,} inputs. Pass pairs=(id1, id2), or --pair, "
        "for an exact test with far more power."
    )
