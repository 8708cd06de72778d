"""Where a change lies: the subgroups of X that changed most. Each p-value allows for the search."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.places import Subgroup, all_subgroups, candidates, named_columns, slices
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.findings import Interval, Profile, Region
from torch_c2st.functional.pvalues import monte_carlo_pvalue, normal_pvalue, studentize
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.bank import Bank, StandardScores
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence
from torch_c2st.runtime import Rng

# A report shows so many regions, profiles and slices of a profile.
_REGIONS, _PROFILES, _SLICES = 5, 3, 8
_DRAWS, _SUBGROUPS_AT_ONCE, _DIRECTIONS = 1999, 120, 4
# A subgroup needs so much of the rows' weight inside it, and outside.
_LEAST_WEIGHT = 3
# Of inputs that were answered on both sides, it needs this many.
_FEWEST_INPUTS = 10
# Labels outside this share of a row's likeliest classes are hardly ever right.
_LIKELY = 1 / 3
# Overlaps are sought among so many columns and rows. Each needs this much weight, in and out.
_PAIRED_COLUMNS, _PAIRED_ROWS, _LEAST_INFORMATION = 16, 50_000, 5
# The single columns have the level already, so pairs add only this much of it.
_SHARE_OF_LEVEL = 0.2

# Of subgroups, marked as (rows, subgroups): each one's score, or 0 if its complement changed more,
# and draws of the largest score if the change is the same everywhere.
Contrast = Callable[[Tensor], tuple[Tensor, Tensor]]


def as_regions(
    sample: Sample, found: list[tuple[Subgroup, float]], gap: Callable[[Subgroup], Interval | None]
) -> list[Region]:
    """The subgroups that were `found`, in the caller's row numbers."""
    regions = []
    for subgroup, pvalue in found:
        # A cluster has no name, and is known by its most typical rows, which come first.
        rank = sample.origin if subgroup.distance is None else subgroup.distance
        inside = subgroup.rows & sample.second
        origins = sample.origin[inside][rank[inside].argsort()]
        rows = list(dict.fromkeys((origins - sample.given[0]).tolist()))
        regions.append(_region(subgroup, gap(subgroup)) | {"pvalue": pvalue, "positions": rows})
    return regions


def _region(subgroup: Subgroup, gap: Interval | None) -> Region:
    return {
        "column": subgroup.column,
        "columns": [subgroup.column, *filter(None, [subgroup.other_column])],
        "label": subgroup.label,
        "rows": int(subgroup.rows.sum()),
        "gap": gap,
    }


def with_regions(
    report: ShiftReport, estimator: GapEstimator, quantity: Adjusted | None
) -> ShiftReport:
    """Add the regions, and the profile of `quantity`'s gap along the likeliest columns."""
    sample, adjustment, alpha = estimator.sample, estimator.adjustment, estimator.alpha
    named = named_columns(sample.x, sample.encoded_x)
    columns = [each["column"] for each in report.covariate.details["columns"]]

    def gap(subgroup: Subgroup, level: float = alpha) -> Interval | None:
        if quantity is None or not estimator.can_compare(subgroup.rows):
            return None
        local = estimator.conditional_gap(quantity, subgroup.rows)
        return estimator.interval(local, quantity, level, rows=subgroup.rows)

    def profile(column: str, name: str) -> Profile:
        # A column's intervals are read side by side, so they hold together.
        parts = slices(sample.x, column)[:_SLICES]
        regions = [_region(each, gap(each, alpha / len(parts))) for each in parts]
        return {"column": column, "name": name, "slices": regions}

    if report.concept.reject:
        features: list[tuple[Tensor, Tensor | float]] = []
        noisy = bool(report.noise) and not report.context.get("confusion")
        classes = estimator.classes
        if classes and (noisy or len(classes.labels) > 2):
            features.append(_unlikely_labels(classes, adjustment))
        if not noisy:
            features.append((_leading_directions(adjustment), 1.0))
        rng = estimator.rng.branch()
        contrast = _contrast_at_equal_x(adjustment, features, rng)
        subgroups = all_subgroups(sample, sample.x, torch.ones_like(sample.second), rng)
        found, columns = regions_of_change(subgroups, contrast, alpha)
        if not noisy:
            ranked = [column for column in columns if column in named]
            found = _pair_of_columns(sample.x, ranked, adjustment, alpha) + found
        report = replace(report, regions=as_regions(sample, found, gap))
    if quantity is None:
        return report
    columns = [column for column in columns if column in named][:_PROFILES]
    return replace(report, profiles=[profile(column, quantity.name) for column in columns])


def regions_of_change(
    subgroups: Iterator[Subgroup], contrast: Contrast, alpha: float
) -> tuple[list[tuple[Subgroup, float]], list[str]]:
    """Find subgroups whose change differs from the other rows', the best one of each column.

    Also returns the columns in order of evidence. A change that is the same everywhere has no
    such subgroup. Of a subgroup and its complement, the one that changed more is named.
    """
    best: dict[str, tuple[float, Subgroup]] = {}
    nulls = []
    while batch := list(islice(subgroups, _SUBGROUPS_AT_ONCE)):
        sizes, null = contrast(torch.stack([each.rows for each in batch], 1).float())
        nulls.append(null)
        for size, region in zip(sizes.tolist(), batch, strict=True):
            if size > best.get(region.column, (0.0,))[0]:
                best[region.column] = size, region
    if not best:
        return [], []
    scores, regions = zip(*sorted(best.values(), key=lambda pair: -pair[0]), strict=True)
    # The batches are drawn independently, which can only overstate their maximum.
    largest = torch.stack(nulls).amax(0)
    adjusted = monte_carlo_pvalue(largest.new_tensor(scores), largest).tolist()
    found = [pair for pair in zip(regions, adjusted, strict=True) if pair[1] <= alpha]
    return found[:_REGIONS], [region.column for region in regions]


def _leading_directions(adjustment: Adjustment) -> Tensor:
    widths = {"mean": 3, "classes": 3, "spread": 1, "label noise": 1}
    parts = [each.values[:, : widths.get(each.kind, 0)] for each in adjustment.directions]
    return torch.cat(parts, 1)[:, :_DIRECTIONS]


def _unlikely_labels(model: ClassModel, adjustment: Adjustment) -> tuple[Tensor, Tensor]:
    """A residual feature that shows label noise, and how far noise at one rate would move it.

    Noise that is the same everywhere moves each class's rate most where that class is common, and
    so would mark out regions. It puts labels among a row's unlikely classes at a known rate.
    """
    count = len(model.labels)
    likely = model.pooled.topk(max(1, round(_LIKELY * count)), 1)
    expected = 1 - likely.values.sum(1)
    unlikely = (likely.indices != model.codes[:, None]).all(1).float()
    response = 1 - likely.values.shape[1] / count - expected
    return adjustment.residualiser.remove((unlikely - expected)[:, None]), response.clamp(min=1e-3)


def _contrast_at_equal_x(
    adjustment: Adjustment, features: list[tuple[Tensor, Tensor | float]], rng: Rng
) -> Contrast:
    """Each of `features` is residual columns, with each row's part in a uniform change of them."""
    scorer, weight = adjustment.scorer, adjustment.residualiser.weight

    def contrast(inside: Tensor) -> tuple[Tensor, Tensor]:
        held, bank, stronger = weight @ inside, Bank(), list[Tensor]()
        usable = torch.minimum(held, weight.sum() - held) >= _LEAST_WEIGHT
        for columns, response in features:
            share = (weight * response) @ inside / (weight * response).sum()
            bank.append(columns, (inside - share) * usable)
            pulls = columns * scorer.residual[:, None]
            stronger.extend(_stronger_inside(pulls.T @ inside, pulls.sum(0)[:, None], share))
        scores = StandardScores.of(scorer.sums(bank.features), _DRAWS, rng)
        sizes, which = scores.observed.view(len(stronger), -1).abs().max(0)
        named = torch.stack(stronger).to(sizes.device).gather(0, which[None])[0]
        return sizes * named, scores.with_draws[1:].abs().amax(1)

    return contrast


def contrast_of_inputs(differences: Tensor, dependence: Dependence, rng: Rng) -> Contrast:
    """For the same inputs on both sides. `differences` has side 2 less side 1 at each input."""
    differences = differences[:, :_DIRECTIONS]
    centred = differences - differences.mean(0)

    def contrast(inside: Tensor) -> tuple[Tensor, Tensor]:
        share, held = inside.mean(0), inside.sum(0)
        usable = torch.minimum(held, len(inside) - held) >= _FEWEST_INPUTS
        terms = (centred[:, :, None] * ((inside - share) * usable)[:, None]).flatten(1)
        sums, root = Influence.of_sum(terms, dependence).null_sums(_DRAWS, rng)
        scores = studentize(sums, root.square().sum(0).to(sums)).abs()
        sizes, which = scores[0].view(-1, len(share)).max(0)
        pulls = differences[:, which.to(inside.device)]
        stronger = _stronger_inside((pulls * inside).sum(0), pulls.sum(0), share)
        return sizes * stronger.to(sizes.device), scores[1:].amax(1)

    return contrast


def _stronger_inside(within: Tensor, total: Tensor, share: Tensor) -> Tensor:
    return (within * (1 - share)).abs() >= ((total - within) * share).abs()


def _pair_of_columns(
    x: Features, columns: list[str], adjustment: Adjustment, alpha: float
) -> list[tuple[Subgroup, float]]:
    """The best overlap of two columns' regions, if it is clearly better than any one region.

    `columns` are in order of evidence. The p-value is Bonferroni's, over the pairs of all of them.
    """
    regions = [region for column in columns[:_PAIRED_COLUMNS] for region in candidates(x, column)]
    if len({region.column for region in regions}) < 2:
        return []
    scorer, head = adjustment.scorer, slice(_PAIRED_ROWS)
    inside = torch.stack([region.rows[head] for region in regions], 1).float()
    information = inside.T @ (inside * scorer.residualiser.weight[head, None])
    total = scorer.residualiser.weight[head].sum()
    share = information / total
    usable = (information >= _LEAST_INFORMATION) & (information <= total - _LEAST_INFORMATION)
    scores, dependence = torch.zeros_like(share), scorer.dependence[head]
    for pull in (_leading_directions(adjustment) * scorer.residual[:, None])[head].T:
        # Too many pairs to total by block, so each takes the design effect of all the rows.
        effect = Influence.of_sum((pull - pull.mean())[:, None], dependence).design_effects
        sums, squares = (inside.T @ (inside * each[:, None]) for each in (pull, pull.square()))
        variance = (1 - 2 * share) * squares + share.square() * pull.square().sum()
        contrast = studentize(sums - share * pull.sum(), effect * variance.clamp(min=0)).abs()
        scores = torch.maximum(
            scores, contrast * usable * _stronger_inside(sums, pull.sum(), share)
        )
    owner = torch.tensor([columns.index(region.column) for region in regions], device=x.device)
    across = scores * (owner[:, None] < owner)
    a, b = divmod(int(across.argmax()), len(regions))
    searched = len(regions) * max(1, len(columns) / _PAIRED_COLUMNS)
    pvalue = 4 * searched**2 * normal_pvalue(across[a, b]) / _SHARE_OF_LEVEL
    if pvalue > alpha or across[a, b] ** 2 < scores.diagonal().max() ** 2 + 2 * math.log(searched):
        return []
    one, two = regions[a], regions[b]
    both = Subgroup(one.column, f"{one.label} and {two.label}", one.rows & two.rows, two.column)
    return [(both, pvalue)]
