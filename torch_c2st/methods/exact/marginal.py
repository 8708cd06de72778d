"""The permutation test of whether X itself moved."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.transforms import compress, fourier_features, legendre, ranks, unit_scale
from torch_c2st.inference.calibrate import (
    StandardScores,
    adjusted_pvalues,
    calibrate,
    combine_evidence,
    membership,
)
from torch_c2st.inference.group_sums import group_sums
from torch_c2st.methods.base import Outcome
from torch_c2st.runtime import Rng

_MOST_COLUMNS = 256
_MOST_LEVELS = 64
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


def permutation_test(
    sample: Sample, permutations: int, rng: Rng
) -> tuple[Outcome, dict[str, float]]:
    """Return the outcome, and each column's p-value adjusted for the search over columns."""
    bank = _bank(sample.x, rng)
    wide = sample.x.numeric.shape[1] > _MOST_COLUMNS
    # Components hide a shift in one of many columns, so the columns' own means go in as well.
    blocks = [*bank.blocks, sample.x.numeric.clamp(-4, 4)] if wide else bank.blocks
    found = group_sums(blocks, sample.z, sample.dependence, permutations, rng, width=bank.width)
    scores = StandardScores.of_sums(found.sums[:, : bank.width], found.covariance)
    evidence = scores.evidence(membership([places for places, _ in bank.families], bank.width))
    priors, columns = evidence.new_tensor([prior for _, prior in bank.families]), dict(bank.columns)
    if wide:
        variance = found.variance[bank.width :]
        own = found.sums[:, bank.width :] * variance.rsqrt().where(variance > 1e-9, 0)
        singles = -(2 * torch.special.ndtr(-own.abs().clamp(max=35))).log()
        columns |= dict(enumerate(sample.x.numeric_names, len(priors)))
        evidence = torch.cat([evidence, singles], 1)
        width = singles.shape[1]
        priors = torch.cat([priors, priors.new_full((width,), _ONE_OF_WIDE / width)])
    by_column = evidence[:, list(columns)]
    adjusted, names, moved = adjusted_pvalues(by_column), list(columns.values()), dict[str, float]()
    for place in by_column[0].argsort(descending=True).tolist():
        moved.setdefault(names[place], adjusted[place])
    return Outcome.of(calibrate(combine_evidence(evidence, priors)), len(sample)), moved
