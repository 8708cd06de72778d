"""Run the three tests, then size and place whatever changed."""

from dataclasses import replace
from typing import Any

import torch

from torch_c2st.checks.periods import cut_periods
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import locate, materiality, parts, suspects
from torch_c2st.diagnosis.classes import Classes, looks_like_class_numbers
from torch_c2st.diagnosis.examples import as_text, example
from torch_c2st.diagnosis.gap import (
    MOST_CLASSES,
    MOST_QUANTITIES,
    Gauge,
    Quantity,
    plain_quantities,
)
from torch_c2st.diagnosis.pairs import pair_of_columns
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import require
from torch_c2st.methods.doubly_robust.method import DoublyRobust
from torch_c2st.methods.doubly_robust.search import Search
from torch_c2st.runtime import Rng
from torch_c2st.verdict import conditional_result, marginal_result, run_method

_MOST_SEARCHED_COLUMNS = 128
_MOST_SUSPECTS, _EXAMPLES = 10_000, 12
_CLASS_NUMBERS = (
    "Y holds the numbers 0, 1, 2 and so on, and its gap is the gap in their mean. If they are "
    'classes, pass types={"y": "category"}; if they are counts, types={"y": "number"}.'
)


def diagnose(
    sample: Sample,
    alpha: float,
    settings: dict[str, Any],
    rng: Rng,
    *,
    tolerance: float | None,
    names: list[str] | None,
    given: tuple[Any, Any],
) -> ShiftReport:
    """`given` is group 2's X and Y as the caller passed them."""
    source = sample.y if sample.loss is None else sample.loss
    require(
        tolerance is None or source.numeric.shape[1] <= MOST_QUANTITIES,
        f"tolerance needs a unit, and Y has {len(source.names)} columns. Pass loss= as well.",
    )
    if looks_like_class_numbers(sample.y) and sample.loss is None and not settings["types"]:
        sample = replace(sample, notes=(*sample.notes, _CLASS_NUMBERS))
    method, uncut, sample = DoublyRobust(), sample, cut_periods(sample, rng)
    adjustment = method.adjust(sample, rng)
    search = method.search(adjustment, rng)
    concept = conditional_result(
        method, method.conclude(adjustment, search), sample, alpha, settings, rng
    )
    concept = replace(concept, details=concept.details | ({"names": names} if names else {}))
    permutations = min(99_999, max(999, int(10 / alpha)))
    covariate = marginal_result(uncut.all_x or uncut, alpha, permutations, settings, rng.branch())
    label = run_method(method, uncut.swapped(), alpha, settings, rng.branch())
    label = replace(label, question="label")
    # Two searches can flag something, so the one over moved columns spends half of the level.
    moved = [
        c for c in covariate.details["columns"] if covariate.reject and c["pvalue"] <= alpha / 2
    ]
    kinds = locate.kinds_of_change(search, alpha) if search and concept.reject else []
    impact = {} if tolerance is None else materiality.cannot_judge(tolerance)
    report = ShiftReport(covariate, concept, label, kinds=kinds, moved=moved, impact=impact)
    if concept.inconclusive or search is None:
        return report
    gauge = Gauge(sample, adjustment, rng)
    quantities = gauge.quantities(plain_quantities(source, MOST_CLASSES))
    report = _explain(report, gauge, quantities)
    if tolerance is not None and quantities:
        report = _judge(report, gauge, quantities, tolerance)
    return _point_at_rows(report, gauge, search, given) if concept.reject else report


def _searchable(sample: Sample) -> bool:
    return len(sample.x.names) <= _MOST_SEARCHED_COLUMNS and sample.x.image_shape is None


def _explain(report: ShiftReport, gauge: Gauge, quantities: list[Quantity]) -> ShiftReport:
    alpha, sample = report.concept.alpha, gauge.sample
    if len(quantities) > MOST_QUANTITIES:
        quantities = sorted(quantities, key=lambda q: -abs(gauge.conditional_gap(q)[0]))[
            :MOST_QUANTITIES
        ]
    regions: list[tuple[locate.Region, float]] = []
    columns = [each["column"] for each in report.covariate.details["columns"]]
    if report.concept.reject and _searchable(sample):
        stream = gauge.rng.branch()
        regions, columns = locate.regions_of_change(sample.x, gauge.adjustment, alpha, stream)
        regions = pair_of_columns(sample.x, columns, gauge.adjustment, alpha) + regions

    def describe(region: locate.Region, level: float) -> dict[str, Any]:
        return {
            "column": region.column,
            "columns": [region.column, *filter(None, [region.other_column])],
            "label": region.label,
            "rows": int(region.rows.sum()),
            "gap": gauge.local_gap(quantities[0], region.rows, level) if quantities else None,
        }

    def profile(column: str) -> dict[str, Any]:
        # A column's intervals are read side by side, so they hold together.
        slices = locate.slices(sample.x, column)[:8]
        described = [describe(region, alpha / len(slices)) for region in slices]
        return {"column": column, "name": quantities[0].name, "slices": described}

    report = replace(report, regions=[{**describe(r, alpha), "pvalue": p} for r, p in regions])
    if not quantities:
        return report
    split = parts.three_parts(gauge, quantities[0], alpha)
    explained = not split["mix"]["low"] <= 0 <= split["mix"]["high"] and _searchable(sample)
    return replace(
        report,
        gaps=[gauge.split_gap(quantity, alpha) for quantity in quantities],
        parts={**split, "columns": parts.columns_behind(gauge, quantities[0]) if explained else []},
        profiles=list(map(profile, columns[:3])) if _searchable(sample) else [],
    )


def _judge(
    report: ShiftReport, gauge: Gauge, quantities: list[Quantity], tolerance: float
) -> ShiftReport:
    sample = gauge.sample
    columns = sample.x.names if _searchable(sample) else ()
    regions = [region for column in columns for region in locate.slices(sample.x, column)]
    spreads = [
        (f"the spread of {each.name}", (each.values - each.fitted).abs(), each.scale)
        for each in quantities[: sample.y.numeric.shape[1] if sample.loss is None else 0]
    ]
    impact = materiality.judge(
        gauge, quantities, gauge.quantities(spreads), regions, tolerance, report.concept.alpha
    )
    # A gap that may be covariate shift, or that rests on dependent rows, has not been shown.
    doubted = report.concept.fragile and impact["materiality"] == "material"
    doubted |= (
        "serial_dependence" in report.concept.diagnostics and impact["materiality"] == "negligible"
    )
    return replace(report, impact=impact | ({"materiality": "unsure"} if doubted else {}))


def _point_at_rows(
    report: ShiftReport,
    gauge: Gauge,
    search: Search,
    given: tuple[Any, Any],
) -> ShiftReport:
    sample, transitions = gauge.sample, list[dict[str, Any]]()
    if classes := Classes.of(gauge):
        transitions = classes.transitions(gauge, report.concept.alpha)
        suspicion = classes.suspicion(transitions)
    else:
        suspicion = suspects.suspicion(gauge, search)
    one_number = not classes and not sample.y.levels and len(sample.y.names) == 1
    medians = suspects.expected_medians(gauge) if one_number else None
    order = suspicion.where(sample.second, -torch.inf).argsort(descending=True, stable=True)
    order = order[sample.second[order]][:_MOST_SUSPECTS]
    rows, examples = (sample.origin[order] - sample.given[0]).tolist(), []
    for place, row in zip(order[:_EXAMPLES].tolist(), rows, strict=False):
        one = sample[place : place + 1]
        examples.append(shown := example(given, (one.x, one.y), row))
        if classes:
            shown.expected = as_text(classes.labels[int(classes.chances[place].argmax())])
        elif medians is not None:
            shown.expected = as_text(float(f"{medians[place]:.3g}"))
    return replace(report, suspects=rows, transitions=transitions, examples=examples)
