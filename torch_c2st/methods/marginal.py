"""The permutation test of whether X itself moved."""

import math

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Doubt
from torch_c2st.functional.kernels import median_bandwidth
from torch_c2st.functional.neighbours import isolation
from torch_c2st.functional.pvalues import adjusted_pvalues, studentize
from torch_c2st.functional.transforms import compress, legendre, ranks, roughness, unit_scale
from torch_c2st.inference.bank import Bank, Family, Waves
from torch_c2st.inference.group_sums import group_sums
from torch_c2st.limits import MIN_ROWS
from torch_c2st.methods.base import Outcome
from torch_c2st.runtime import Rng, fresh, widen

# The families' priors. Most shifts move a mean: of one column, or a little of many.
_ONE_MEAN, _ONE_SHAPE, _ALL_MEANS, _ALL_SPREADS = 0.25, 0.15, 0.25, 0.05
_SHARED_DRIFT, _CORRELATIONS, _LOCAL, _ONE_OF_WIDE = 0.04, 0.07, (0.12, 1.4), 0.3
# Among many columns, odd rows show as lying far from all others, and blur or noise in an image as
# its roughness. No one column shows either.
_ISOLATION, _ROUGHNESS, _MANY_COLUMNS = 0.25, 0.5, 32
# Isolation is measured from a number of rows between these, as so many distances in all allow.
_FEWEST_ANCHORS, _MOST_ANCHORS, _DISTANCES = 16, 512, 2**20
# A rank to this power picks out about a tenth of the rows.
_TOP_TENTH = 10
# Over the median distance: frequencies that see a broad move, a cluster, and fine structure.
_FREQUENCIES, _WAVES = (1.0, 2.5, 6.0), 16
# An X of more columns than the first number is reduced to so many components.
_WIDE_X, _COMPONENTS = 256, 64
# These bound the indicators of a category, and the columns whose products are taken.
_INDICATED_LEVELS, _CORRELATED = 64, 12


def permutation_test(
    sample: Sample, permutations: int, alpha: float, rng: Rng
) -> tuple[Outcome, dict[str, float]]:
    """Return the outcome, and each column's p-value adjusted for the search over columns."""
    x = sample.x
    wide = len(x.numeric_names) > _WIDE_X
    # Components hide a shift in one of many columns, so the columns' own means go in as well.
    bounded = torch.clamp(x.numeric, -4, 4, out=fresh(x.numeric, *x.numeric.shape))
    bank = _bank(x, bounded, wide, rng)
    sums = group_sums(bank, sample, permutations, rng, beside=bounded if wide else None)
    search = sums.search()
    if wide:
        prior = _ONE_OF_WIDE / len(x.numeric_names)
        own = slice(sums.bank.width, None)
        scores = studentize(widen(sums.sums[:, own]), widen(sums.variance[own]))
        pvalues = 2 * torch.special.ndtr(-scores.abs().clamp(max=35))
        search = search.beside([Family("mean", n, prior) for n in x.numeric_names], -pvalues.log())
    named = {k: each.name for k, each in enumerate(search.families) if each.name is not None}
    evidence, names = search.evidence[:, list(named)], list(named.values())
    adjusted, moved = adjusted_pvalues(evidence), dict[str, float]()
    for place in evidence[0].argsort(descending=True).tolist():
        moved.setdefault(names[place], adjusted[place])
    outcome = Outcome.of(search.combined, len(sample))
    if search.rests_on_detail:
        outcome.diagnostics["fine"] = True
    fewer, more = sorted(sample.sizes)
    # Groups of one size give the same statistic when they trade places.
    floor = (1 + (fewer == more)) / math.comb(fewer + more, fewer) if fewer < MIN_ROWS else 0
    if floor > alpha:
        doubt = (
            f"So few rows cannot give a p-value under {floor:.2g}, so no change could be found at "
            f"alpha={alpha:g}. Add rows."
        )
        outcome.warnings.append(Doubt("blind", doubt))
    if not x.numeric_names and len(x.codes.T) and (x.codes.amax(0) == len(x) - 1).all():
        doubt = "No value of X repeats, so there is nothing to compare. Pass an x_encoder."
        outcome.warnings.append(Doubt("blind", doubt))
    return outcome, moved


def _bank(x: Features, bounded: Tensor, wide: bool, rng: Rng) -> Bank:
    """The families that are about one column carry its name."""
    numbers = compress(x.numeric, _COMPONENTS, rng) if wide else x.numeric
    uniform = ranks(numbers)
    names = [f"component {j + 1}" for j in range(uniform.shape[1])] if wide else x.numeric_names
    bank, shapes, columns = Bank(), legendre(uniform, 3), len(names) + len(x.category_names)
    means, spreads, skews = (list(bank.append(shapes[..., k])) for k in range(3))
    for name, mean, spread, skew in zip(names, means, spreads, skews, strict=True):
        bank.families += [
            Family("mean", name, _ONE_MEAN / columns, [mean]),
            Family("shape", name, _ONE_SHAPE / columns, [mean, spread, skew]),
        ]
    for j, name in enumerate(x.category_names):
        levels = bank.append(_repeated_levels(x, j, _INDICATED_LEVELS))
        bank.families.append(Family("classes", name, (_ONE_MEAN + _ONE_SHAPE) / columns, levels))
        means += levels
    bank.families.append(Family("mean", None, _ALL_MEANS, means))
    if names:
        bank.families.append(Family("spread", None, _ALL_SPREADS, spreads))
    if len(names) > 1:
        # A drift that all columns share, in level or in spread.
        bank.add("drift", unit_scale(shapes[..., :2].sum(1)), 2 * _SHARED_DRIFT, joint=0)
        count = min(len(names), _CORRELATED)
        a, b = torch.triu_indices(count, count, 1, device=x.device)
        products = bank.append(shapes[:, a, 0] * shapes[:, b, 0])
        bank.families.append(Family("correlation", None, _CORRELATIONS, products))
    _add_whole_rows(bank, x, bounded)
    marks = [_repeated_levels(x, j, 16) for j in range(len(x.levels))]
    points = torch.cat([uniform, *(each / 2 for each in marks)], 1)
    points = points / median_bandwidth(points)
    positions = Waves.fit(points, rng, scales=_FREQUENCIES, pairs=_WAVES)(points)
    # Ranks would close the gaps between clusters, and give the least components an equal say.
    plain = [numbers if wide else bounded, *(2 * each for each in marks)]
    positions = positions._replace(points=torch.cat(plain, 1))
    bank.add_local("local", torch.ones_like(points[:, :1]), positions, _LOCAL)
    return bank


def _repeated_levels(x: Features, column: int, most: int) -> Tensor:
    """Levels that occur once share an indicator, since their codes tell only the rows' order."""
    return x.indicators(column, min(most, int((x.codes[:, column].bincount() > 1).sum()) + 1))


def _add_whole_rows(bank: Bank, x: Features, bounded: Tensor) -> None:
    if len(x.numeric_names) > _MANY_COLUMNS:
        anchors = max(_FEWEST_ANCHORS, min(_MOST_ANCHORS, _DISTANCES // len(x)))
        rank = ranks(isolation(bounded, anchors)[:, None])
        bank.add("isolation", torch.cat([rank, rank**_TOP_TENTH], 1), _ISOLATION, joint=0)
    if shape := x.image_shape:
        parts = bounded[:, : math.prod(shape)].split(max(1, _DISTANCES // math.prod(shape)))
        rough = torch.cat([roughness(part.unflatten(1, shape)) for part in parts])
        bank.add("roughness", ranks(rough), _ROUGHNESS, joint=0)
