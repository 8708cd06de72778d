"""Sums of features over group 2, and what they would be if the groups were alike.

The features must never have seen the groups. Exchangeable rows or clusters are then permuted, which
is exact (Lehmann and Romano, 2005, chapter 15). Any other rows get multipliers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.splits import sum_by
from torch_c2st.inference.influence import Influence
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, RunningSum, chunks, widen

_STRATUM, _STRATA_AT_ONCE = 512, 8
# In the smaller group. With this many, their spread is known nearly as well as that of the rows.
_FEWEST_BUNDLES = 512
# Past this many rows, classes are not permuted.
_MOST_PERMUTED, _DRAWS_AT_ONCE = 20_000, 250


class GroupSums(NamedTuple):
    """`sums` has the observed row above the draws. `covariance` is of the leading features."""

    sums: Tensor
    variance: Tensor
    covariance: Tensor


def group_sums(
    blocks: list[Tensor],
    z: Tensor,
    dependence: Dependence,
    draws: int,
    rng: Rng,
    *,
    classes: Tensor | None = None,
    width: int | None = None,
) -> GroupSums:
    """Of the `blocks` of features side by side. With `classes`, groups are compared within each.

    `width` bounds the features whose covariance is wanted.
    """
    width = width or sum(block.shape[1] for block in blocks)
    if classes is None and dependence.exchangeable:
        return GroupSums(*_bundled_sums(blocks, width, z, draws, rng))
    if classes is None and dependence.weights is None and len(dependence.ways) == 1:
        unit = (2 * dependence.ways[0] + z.long()).unique(return_inverse=True)[1]
        sizes = sum_by(torch.ones_like(z), unit)
        means = [sum_by(block, unit) / sizes[:, None] for block in blocks]
        return GroupSums(*_permuted_sums(means, width, sum_by(z, unit) / sizes, draws, rng))
    classes = torch.zeros_like(z, dtype=torch.long) if classes is None else classes
    values, weight = torch.cat([z[:, None], *blocks], 1), dependence.weighted(torch.ones_like(z))
    sizes = sum_by(weight, classes).clamp(min=1e-12)
    values = values - (sum_by(dependence.weighted(values), classes) / sizes[:, None])[classes]
    error, values = weight * values[:, 0], values[:, 1:]
    # Each row's part of the variance, if its features were unrelated to its group and its weight.
    usual = weight * (sum_by(error.square(), classes) / sizes)[classes]
    if dependence.exchangeable and len(z) <= _MOST_PERMUTED:
        sums, root = _within_classes(values, z, classes, draws, rng), values * usual.sqrt()[:, None]
    else:
        scores = Influence.of_sum(values * error[:, None], dependence)
        sums, root = scores.null_sums(draws, rng, least=usual @ values.square())
    leading = root[:, :width]
    return GroupSums(widen(sums), widen(root.square().sum(0)), widen(leading.T @ leading))


def _within_classes(values: Tensor, z: Tensor, codes: Tensor, draws: int, rng: Rng) -> Tensor:
    order = codes.argsort(stable=True)
    values, by_class = values[order], z[order].cpu().split(codes.cpu().bincount().tolist())
    sums = [z[order][None] @ values]
    for some in chunks(draws, _DRAWS_AT_ONCE):
        shuffled = [rng.shuffles(each, some.stop - some.start) for each in by_class]
        sums.append(torch.cat(shuffled, 1) @ values)
    return torch.cat(sums)


def _permuted_sums(
    blocks: list[Tensor], width: int, z: Tensor, count: int, rng: Rng
) -> tuple[Tensor, Tensor, Tensor]:
    """Each feature's sum against the true labels and then permuted ones, and its variance.

    Also returns the covariance of the first `width` features. Labels move only within strata of
    the shuffled rows, and by the same permutation in each. Those moves form a group, so the test
    is just as exact, and one small table of permutations serves any number of rows.
    """
    sums, variance, gram = RunningSum(z), RunningSum(z), RunningSum(z)
    # The last stratum takes the remainder, so that it is never too small to permute.
    even = max(0, len(z) // _STRATUM - 1) * _STRATUM
    runs = [(rows, _STRATUM) for rows in chunks(even, _STRATUM * _STRATA_AT_ONCE)]
    runs.append((slice(even, len(z)), len(z) - even))
    orders = {}
    for size in sorted({size for _, size in runs}):
        places = torch.arange(size, device=z.device)
        orders[size] = torch.cat([places, rng.shuffles(places, count).flatten()])
    for rows, size in track(runs, "permuting"):
        # As (place in its stratum, stratum, ...), so that a permutation moves whole lines.
        labels = z[rows].view(size, -1)
        values = torch.cat([block[rows] for block in blocks], 1).unflatten(0, (size, -1))
        values = values - values.mean(0)
        sums.add(labels.index_select(0, orders[size]).view(count + 1, -1) @ values.flatten(0, 1))
        values = values.mul_(labels.std(0, correction=0)[:, None]).flatten(0, 1)
        variance.add(values.square().sum(0))
        gram.add(values[:, :width].T @ values[:, :width])
    return widen(sums.total), widen(variance.total), widen(gram.total)


def _bundled_sums(
    blocks: list[Tensor], width: int, z: Tensor, count: int, rng: Rng
) -> tuple[Tensor, ...]:
    """`_permuted_sums`, moving many rows of one group as a bundle, and those left over singly.

    Bundles of one size are exchangeable when their rows are, so the test stays exact, and its cost
    hardly grows with the rows (Domingo-Enrich, Dwivedi and Mackey, 2025).
    """
    groups = [(z == label).nonzero()[:, 0] for label in (0, 1)]
    size = min(map(len, groups)) // _FEWEST_BUNDLES
    if size < 2:
        return _permuted_sums(blocks, width, z, count, rng)
    # A bundle's worth is held back, so that the single rows come from both groups.
    ends = [(len(rows) // size - 1) * size for rows in groups]
    bundles = torch.cat([rows[:end] for rows, end in zip(groups, ends, strict=True)]).view(-1, size)
    singles = torch.cat([rows[end:] for rows, end in zip(groups, ends, strict=True)])[:, None]
    parts = [
        _permuted_sums([block[rows].sum(1) for block in blocks], width, z[rows[:, 0]], count, rng)
        for rows in (bundles[rng.permutation(len(bundles))], singles)
    ]
    return tuple(map(torch.add, *parts))
