"""Where a change lies: the search of a diagnosis, and its findings in the caller's row numbers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import locate
from torch_c2st.diagnosis.examples import Example, Shown
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.places import (
    Subgroup,
    candidates,
    named_columns,
    slices,
    unnamed_places,
)
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.diagnosis.suspects import examples_at
from torch_c2st.findings import CLUSTER, Interval, Profile, Region
from torch_c2st.runtime import Rng

_PROFILES, _SLICES, _TYPICAL = 3, 8, 6


def all_subgroups(sample: Sample, x: Features, rows: Tensor, rng: Rng) -> Iterator[Subgroup]:
    """`x` is the sample's X at `rows`."""
    named = named_columns(x, sample.encoded_x)
    texts = [sample.texts[k] for k in sample.origin[rows].tolist()] if sample.texts else None
    others = unnamed_places(x, named, texts, rng).values()
    return chain.from_iterable(chain((candidates(x, column) for column in named), others))


def described(
    sample: Sample, found: list[tuple[Subgroup, float]], gap: Callable[[Subgroup], Interval | None]
) -> list[Region]:
    regions = []
    for subgroup, pvalue in found:
        rows = (sample.origin[subgroup.members(sample.second)] - sample.given[0]).tolist()
        positions = sorted(set(rows)) if subgroup.distance is None else list(dict.fromkeys(rows))
        regions.append(
            _region(subgroup, gap(subgroup)) | {"pvalue": pvalue, "positions": positions}
        )
    return regions


def typical_rows(
    sample: Sample, found: list[tuple[Subgroup, float]], shown: Shown
) -> list[Example]:
    """Of the cluster, if one was found, since it has no name to know it by."""
    return [
        replace(example, typical=True)
        for subgroup, _ in found
        if subgroup.column == CLUSTER
        for example in examples_at(sample, subgroup.members(sample.second)[:_TYPICAL], shown)
    ]


def _region(subgroup: Subgroup, gap: Interval | None) -> Region:
    return {
        "column": subgroup.column,
        "columns": [subgroup.column, *filter(None, [subgroup.other_column])],
        "label": subgroup.label,
        "rows": int(subgroup.rows.sum()),
        "gap": gap,
    }


def with_regions(
    report: ShiftReport,
    estimator: GapEstimator,
    quantity: Adjusted | None,
    shown: Shown,
) -> ShiftReport:
    """Add the regions, and the profile of `quantity`'s gap along the likeliest columns."""
    sample, adjustment, alpha = estimator.sample, estimator.adjustment, report.concept.alpha
    named = named_columns(sample.x, sample.encoded_x)
    columns = [each["column"] for each in report.covariate.details["columns"]]

    def gap(subgroup: Subgroup, level: float = alpha) -> Interval | None:
        return estimator.local_gap(quantity, subgroup.rows, level) if quantity else None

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
            features.append(locate.unlikely_labels(classes, adjustment))
        if not noisy:
            features.append((locate.leading_directions(adjustment), 1.0))
        rng = estimator.rng.branch()
        contrast = locate.contrast_at_equal_x(adjustment, features, rng)
        subgroups = all_subgroups(sample, sample.x, torch.ones_like(sample.second), rng)
        found, columns = locate.regions_of_change(subgroups, contrast, alpha)
        if not noisy:
            ranked = [column for column in columns if column in named]
            found = locate.pair_of_columns(sample.x, ranked, adjustment, alpha) + found
        examples = [*report.examples, *typical_rows(sample, found, shown)]
        report = replace(report, regions=described(sample, found, gap), examples=examples)
    if quantity is None:
        return report
    columns = [column for column in columns if column in named][:_PROFILES]
    return replace(report, profiles=[profile(column, quantity.name) for column in columns])
