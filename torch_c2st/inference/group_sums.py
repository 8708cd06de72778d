"""A bank's sums over group 2, and what they would be if the groups were alike.

Exchangeable rows or clusters are permuted, which is exact (Lehmann and Romano, 2005, chapter 15).
Any other rows get multipliers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import group_counts, sum_by
from torch_c2st.functional.products import product
from torch_c2st.functional.swaps import Answers, Strata
from torch_c2st.inference.bank import Bank, Search, StandardScores
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.neighbours import Detail
from torch_c2st.inference.residualise import Feature
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, RunningSum, chunks

_STRATUM, _STRATA_AT_ONCE = 512, 8
# In the smaller group. With this many, their spread is known nearly as well as that of the rows.
_FEWEST_BUNDLES = 512
# Past this many rows, multipliers are as good as permuting within classes, and much faster.
_MOST_PERMUTED = 20_000
# Neighbours pass over the signs many times, which is quickest while they stay in a cache.
_MEASURED_AT_ONCE = 2**19


class GroupSums(NamedTuple):
    """`sums` has the observed row above the draws, for the bank's columns and any beside them.

    `covariance` is of the bank's alone. `measured` has its statistics, if they could be drawn,
    and `fine` what its neighbours show.
    """

    bank: Bank
    sums: Tensor
    variance: Tensor
    covariance: Tensor
    measured: list[Tensor]
    fine: Detail | None

    def search(self) -> Search:
        scores = StandardScores.of_sums(self.sums[:, : self.bank.width], self.covariance)
        return Search(self.bank, scores).with_statistics(self.measured).with_detail(self.fine)


def group_sums(
    bank: Bank,
    sample: Sample,
    draws: int,
    rng: Rng,
    *,
    within: Strata | None = None,
    beside: Tensor | None = None,
) -> GroupSums:
    """Compare the groups over all rows, or `within` each stratum.

    Columns `beside` the bank's are summed in the same draws, and may be too many for a covariance.
    """

    def features(rows: Rows) -> Tensor:
        own = bank.features(rows)
        return own if beside is None else torch.cat([own, beside[rows]], 1)

    dependence = sample.dependence
    if dependence.periods is not None:
        # The end of a period lies near the start of the next, so neighbours agree with no change.
        bank.fine.clear()
    # Clusters are permuted as their means, which would lose how often each group has a shared row.
    plain = dependence.weights is None and not (dependence.copied and _share_a_cluster(sample))
    if within is None and plain and len(dependence.ways) <= 1:
        return _permuted(bank, features, sample, draws, rng)
    strata = within or Strata(torch.zeros_like(sample.group), sample.second, dependence.weights)
    values, paired = strata.centre(features(slice(None)).contiguous()), isinstance(strata, Answers)
    measured, variances = [], strata.variances()
    neighbours = bank.neighbours(dependence, variances, strata.centre if paired else None)
    if dependence.exchangeable and (paired or len(sample) <= _MOST_PERMUTED):
        parts, near = [], []
        for chosen in track(strata.swaps(draws, rng), "swapping"):
            parts.append(strata.sums(values, chosen))
            if bank.statistics:
                measured.append(bank.measure(strata.signs(chosen)))
            if neighbours and paired:
                near.append(neighbours.measure_chosen(chosen))
            elif neighbours:
                batches = chosen.split(max(1, _MEASURED_AT_ONCE // len(sample)))
                near += [neighbours.measure(strata.signs(some)) for some in batches]
        sums, root = torch.cat(parts), values.mul_(variances.sqrt()[:, None])
        fine = neighbours.of_draws(near) if neighbours else None
    else:
        # With as many answers on each side, a change of sign swaps a whole cluster's sides. That
        # is exact, and needs no least variance.
        balanced = paired and bool((strata.share == 0.5).all())
        least = None if balanced else variances @ values.square()
        terms = values.mul_(dependence.weighted(sample.z - strata.share)[:, None])
        scores = Influence.of_sum(terms, dependence)
        if strata.weights is not None:
            scores = scores.without_own_pull(_leverage(strata, dependence.blocks))
        sums, root = scores.null_sums(draws, rng, least)
        errors = dependence.weighted(sample.z - strata.share)
        fine = neighbours.of_errors(errors, dependence, draws, rng) if neighbours else None
    own = root[:, : bank.width]
    return GroupSums(bank, sums, root.norm(dim=0).square(), product(own.T, own), measured, fine)


def _leverage(strata: Strata, blocks: Tensor | None) -> Tensor:
    """The share of its stratum's weight that each row has, with the rest of its block."""
    unit, weights = strata.unit, strata.weights
    assert weights is not None
    own = weights
    if blocks is not None:
        cells = (blocks * len(strata.sizes) + unit).unique(return_inverse=True)[1]
        own = sum_by(weights, cells)[cells]
    return own / sum_by(weights, unit)[unit]


def _share_a_cluster(sample: Sample) -> bool:
    units = sample.dependence.units
    return units is not None and bool(group_counts(units, sample.second).amin(0).any())


class _Run(NamedTuple):
    """Some blocks, cut into strata of one size. `labels` is (place in its stratum, stratum)."""

    blocks: slice
    labels: Tensor
    orders: Tensor

    def signs(self, draws: slice) -> Tensor:
        """(draws, blocks). Every stratum takes the same permutation, which moves whole lines."""
        orders = self.orders[draws]
        return self.labels.index_select(0, orders.flatten()).view(len(orders), -1)


def _permuted(bank: Bank, features: Feature, sample: Sample, draws: int, rng: Rng) -> GroupSums:
    """Permute single rows, bundles of them, or the means of clusters."""
    z, clusters = sample.z, sample.dependence.blocks
    if clusters is None:
        block, pools = _bundles(sample.second, rng)
    else:
        block = (2 * clusters + sample.group).unique(return_inverse=True)[1]
        pools = [slice(0, int(block.max()) + 1)]
    if block is not None:
        sizes = block.bincount()[:, None]
        totals = z.new_zeros((len(sizes), features(slice(1)).shape[1]))
        for rows in chunks(len(z)):
            totals.index_add_(0, block[rows], features(rows))
        z = sum_by(z, block) / sizes[:, 0]
        features = (totals if clusters is None else totals / sizes).__getitem__
    runs = [run for pool in pools for run in _runs(z, pool, draws, rng)]
    sums, variance, gram = RunningSum(z), RunningSum(z), RunningSum(z)
    for run in track(runs, "permuting"):
        values = features(run.blocks).unflatten(0, (len(run.labels), -1))
        # Less the first row beforehand, so that a constant column gives exactly 0.
        values = values - values[0]
        values = values.sub_(values.mean(0))
        sums.add(product(run.signs(slice(None)), values.flatten(0, 1)))
        root = values.mul_(run.labels.std(0, correction=0)[:, None]).flatten(0, 1)
        variance.add(root.square().sum(0))
        gram.add(product(root[:, : bank.width].T, root[:, : bank.width]))
    sums.total[0] /= sample.dependence.widening
    fine = _permuted_detail(bank, sample, runs, block)
    return GroupSums(bank, sums.total, variance.total, gram.total, [], fine)


def _permuted_detail(
    bank: Bank, sample: Sample, runs: list[_Run], block: Tensor | None
) -> Detail | None:
    dependence, draws, share = sample.dependence, len(runs[0].orders) - 1, torch.ones_like(sample.z)
    if block is not None and dependence.blocks is not None:
        # A cluster enters by its mean, and its rows mostly lie together.
        share = 1 / block.bincount()[block]
    neighbours = bank.neighbours(dependence, 1 / share, lambda values: values * share[:, None])
    if neighbours is None:
        return None
    measure, width = neighbours.measuring(block, runs[-1].blocks.stop)
    batches = chunks(1 + draws, max(1, _MEASURED_AT_ONCE // width))
    signs = (torch.cat([run.signs(some) for run in runs], 1) for some in batches)
    return neighbours.of_draws(list(map(measure, signs)))


def _bundles(second: Tensor, rng: Rng) -> tuple[Tensor | None, list[slice]]:
    """Each row's bundle, or None if rows are too few, and the pools of bundles of one size.

    Bundles of one size are exchangeable when their rows are, so the test stays exact, and its cost
    hardly grows with the rows (Domingo-Enrich, Dwivedi and Mackey, 2025).
    """
    groups = [side.nonzero()[:, 0] for side in (~second, second)]
    size = min(map(len, groups)) // _FEWEST_BUNDLES
    if size < 2:
        return None, [slice(0, len(second))]
    # A bundle's worth is held back, so that the single rows come from both groups.
    ends = [(len(rows) // size - 1) * size for rows in groups]
    bundles = torch.cat([rows[:end] for rows, end in zip(groups, ends, strict=True)]).view(-1, size)
    singles = torch.cat([rows[end:] for rows, end in zip(groups, ends, strict=True)])
    count, block = len(bundles), torch.empty_like(second, dtype=torch.long)
    numbers = torch.arange(count + len(singles), device=second.device)
    block[bundles[rng.permutation(count)]] = numbers[:count, None]
    block[singles] = numbers[count:]
    return block, [slice(0, count), slice(count, len(numbers))]


def _runs(z: Tensor, pool: slice, draws: int, rng: Rng) -> list[_Run]:
    """Labels move only within strata of the shuffled pool, and by the same permutation in each.

    Those moves form a group, so the test is just as exact, and one small table of permutations
    serves any number of rows.
    """
    count = pool.stop - pool.start
    # The last stratum takes the remainder, so that it is never too small to permute.
    even = max(0, count // _STRATUM - 1) * _STRATUM
    cuts = [(some, _STRATUM) for some in chunks(even, _STRATUM * _STRATA_AT_ONCE)]
    cuts.append((slice(even, count), count - even))
    orders = {}
    for size in sorted({size for _, size in cuts}):
        places = torch.arange(size, device=z.device)
        orders[size] = torch.cat([places[None], rng.shuffles(places, draws)])
    runs = []
    for some, size in cuts:
        blocks = slice(pool.start + some.start, pool.start + some.stop)
        labels = z[blocks].view(size, -1)
        runs.append(_Run(blocks, labels - labels.mean(0), orders[size]))
    return runs
