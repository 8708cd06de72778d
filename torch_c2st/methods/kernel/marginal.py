"""The permutation test of whether X itself moved."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.pvalues import draws_pvalue, monte_carlo_pvalue
from torch_c2st.functional.transforms import compress, fourier_features, legendre, ranks, unit_scale
from torch_c2st.inference.calibrate import combine_evidence, family_evidence, membership
from torch_c2st.methods.base import Outcome
from torch_c2st.progress import track
from torch_c2st.runtime import Rng, RunningSum, chunks, widen

_MOST_COLUMNS = 256
_MOST_LEVELS = 64
_STRATUM, _STRATA_AT_ONCE = 512, 8
# In the smaller group. With this many, their spread is known nearly as well as that of the rows.
_FEWEST_BUNDLES = 512
# The families' weights. Most shifts move a mean: of one column, or a little of many.
_ONE_MEAN, _ONE_SHAPE, _ALL_MEANS, _ALL_SPREADS = 0.25, 0.15, 0.25, 0.05
_SHARED_DRIFT, _CORRELATIONS, _EACH_BANDWIDTH, _ONE_OF_WIDE = 0.04, 0.07, 0.05, 0.3
# Over the median distance: random Fourier features that see a broad move, a cluster, and fine
# structure.
_FREQUENCIES = (1.0, 2.5, 6.0)
# These bound the number of features.
_COMPONENTS, _MOST_PAIRED, _FOURIER_PAIRS = 64, 12, 16


@dataclass
class _Bank:
    """Features of X that never see the group, and the families that they form."""

    blocks: list[Tensor] = field(default_factory=list)
    families: list[tuple[list[int], float]] = field(default_factory=list)
    columns: dict[int, str] = field(default_factory=dict)
    width: int = 0

    def add(self, values: Tensor) -> list[int]:
        self.blocks.append(unit_scale(values))
        self.width += values.shape[1]
        return list(range(self.width - values.shape[1], self.width))

    def add_family(self, places: list[int], prior: float, column: str | None = None) -> None:
        if column is not None:
            self.columns[len(self.families)] = column
        self.families.append((places, prior))


def _bank(x: Features, rng: Rng) -> _Bank:
    bank = _Bank()
    wide = x.numeric.shape[1] > _MOST_COLUMNS
    numeric = compress(x.numeric, _COMPONENTS, rng) if wide else x.numeric
    names = [f"component {j + 1}" for j in range(numeric.shape[1])] if wide else x.numeric_names
    count = len(names) + len(x.category_names)
    uniform = ranks(numeric)
    shapes = legendre(uniform, 3)
    means, spreads, skews = (bank.add(shapes[..., k]) for k in range(3))
    for j, name in enumerate(names):
        bank.add_family([means[j]], _ONE_MEAN / count, name)
        bank.add_family([means[j], spreads[j], skews[j]], _ONE_SHAPE / count, name)
    for j, name in enumerate(x.category_names):
        places = bank.add(x.indicators(j, _MOST_LEVELS))
        bank.add_family(places, (_ONE_MEAN + _ONE_SHAPE) / count, name)
        means = means + places
    bank.add_family(means, _ALL_MEANS)
    if names:
        bank.add_family(spreads, _ALL_SPREADS)
    if len(names) > 1:
        # A drift shared by all columns, in level or in spread, and a change in their correlations.
        for k in range(2):
            bank.add_family(bank.add(shapes[..., k].sum(1, keepdim=True)), _SHARED_DRIFT)
        paired = min(len(names), _MOST_PAIRED)
        a, b = torch.triu_indices(paired, paired, 1, device=x.device)
        bank.add_family(bank.add(shapes[:, a, 0] * shapes[:, b, 0]), _CORRELATIONS)
    points = torch.cat([uniform, *(x.indicators(j, 16) / 2 for j in range(len(x.levels)))], 1)
    points = points / median_bandwidth(points)
    for frequency in _FREQUENCIES:
        fourier = fourier_features(points, frequency * rng.normal(points.shape[1], _FOURIER_PAIRS))
        bank.add_family(bank.add(fourier), _EACH_BANDWIDTH)
    return bank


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


def permutation_test(
    sample: Sample, permutations: int, rng: Rng
) -> tuple[Outcome, dict[str, float]]:
    """Return the outcome, and each column's p-value adjusted for the search over columns."""
    bank, z = _bank(sample.x, rng), sample.z
    wide = sample.x.numeric.shape[1] > _MOST_COLUMNS
    # Components hide a shift in one of many columns, so the columns' own means go in as well.
    blocks = [*bank.blocks, sample.x.numeric.clamp(-4, 4)] if wide else bank.blocks
    if sample.clusters is not None:
        unit = (2 * sample.clusters + sample.group).unique(return_inverse=True)[1]
        sizes = sum_by(torch.ones_like(z), unit)
        blocks, z = (
            [sum_by(block, unit) / sizes[:, None] for block in blocks],
            sum_by(z, unit) / sizes,
        )
    # Only rows arrive shuffled, which bundling needs.
    permute = _bundled_sums if sample.clusters is None else _permuted_sums
    sums, variance, gram = permute(blocks, bank.width, z, permutations, rng)
    inverse = torch.where(variance > 1e-9 * variance.max(), variance.rsqrt(), 0)
    scores, scale = sums * inverse, inverse[: bank.width]
    members = membership([places for places, _ in bank.families], bank.width).to(scores)
    evidence = family_evidence(scores[:, : bank.width], gram * scale * scale[:, None], members)
    priors, columns = scores.new_tensor([prior for _, prior in bank.families]), dict(bank.columns)
    if wide:
        singles = -(2 * torch.special.ndtr(-scores[:, bank.width :].abs().clamp(max=35))).log()
        columns |= dict(enumerate(sample.x.numeric_names, len(priors)))
        evidence = torch.cat([evidence, singles], 1)
        width = singles.shape[1]
        priors = torch.cat([priors, priors.new_full((width,), _ONE_OF_WIDE / width)])
    combined = combine_evidence(evidence, priors)
    outcome = Outcome(
        float(combined[0]),
        draws_pvalue(combined[0], combined[1:]),
        len(sample),
        null_draws=combined[1:],
    )
    by_column = evidence[:, list(columns)]
    adjusted = monte_carlo_pvalue(by_column[0], by_column[1:].amax(1)).tolist()
    names, moved = list(columns.values()), dict[str, float]()
    for place in by_column[0].argsort(descending=True).tolist():
        moved.setdefault(names[place], adjusted[place])
    return outcome, moved
