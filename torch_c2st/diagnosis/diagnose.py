"""Run the three tests, then size and place whatever changed."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import label_shift, locate, materiality, parts, relabelling, suspects
from torch_c2st.diagnosis.class_model import ClassModel
from torch_c2st.diagnosis.dense import dense_quantities, dense_transitions
from torch_c2st.diagnosis.examples import Shown, as_text
from torch_c2st.diagnosis.gap import (
    MOST_CLASSES,
    MOST_QUANTITIES,
    GapEstimator,
    Quantity,
    plain_quantities,
)
from torch_c2st.diagnosis.pairs import pair_of_columns
from torch_c2st.diagnosis.report import EXAMPLES, Question, ShiftReport
from torch_c2st.diagnosis.y_columns import at_equal_x, each_column
from torch_c2st.findings import Context, Profile, Region, Settings, kind_of
from torch_c2st.inference.periods import cut_periods
from torch_c2st.methods.doubly_robust.method import DoublyRobust
from torch_c2st.methods.doubly_robust.search import Search
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import (
    conditional_result,
    exact_result,
    marginal_result,
    run_method,
)

_MOST_SEARCHED_COLUMNS = 128
_MOST_SUSPECTS = 10_000
_TOO_SMALL = (
    "The change shows in all rows together, but is too small to show in the {:,} that were sampled "
    "to size it and find its cause. Pass a tolerance to learn whether it matters."
)
_BROKEN_TRIAL = 0.002
_NOT_RANDOMISED = (
    "ratio=1 says that chance alone dealt the groups, but their X differs beyond chance. Check the "
    "randomisation, and that X was measured before it. Leave out ratio= to have it estimated."
)
_AS_CLASSES = (
    "Y holds whole numbers that X does not put in order, so they were read as classes. If they are "
    'grades or counts, pass types={"y": "number"}.'
)


def diagnose(
    sample: Sample,
    alpha: float,
    settings: Settings,
    rng: Rng,
    question: Question,
    shown: Shown,
    of_all_rows: Result | None = None,
) -> ShiftReport:
    """`shown` makes an example of a row of group 2.

    If `sample` is a random part of the rows, `of_all_rows` is their test of Y given X.
    """
    source, tolerance = sample.y if sample.loss is None else sample.loss, question.tolerance
    dense = dense_quantities(source)
    has_unit = bool(dense) or source.numeric.shape[1] <= MOST_QUANTITIES
    question.require_unit(has_unit, len(source.names))
    asked, uncut, sample = question.method, sample, cut_periods(sample, rng)
    method = asked if isinstance(asked, DoublyRobust) else DoublyRobust()
    adjustment = method.adjust(sample, rng)
    search = method.search(adjustment, rng)
    if asked is method:
        outcome = method.conclude(adjustment, search)
        concept = conditional_result(method, outcome, sample, alpha, settings, rng)
    else:
        concept = run_method(asked, uncut, alpha, settings, rng.branch())
    if of_all_rows is not None:
        unseen = of_all_rows.reject and not concept.reject
        concept = _with_note(of_all_rows, _TOO_SMALL.format(len(sample))) if unseen else of_all_rows
    concept = concept.named(question.names)
    draws = min(99_999, max(999, int(10 / alpha)))
    covariate = marginal_result(uncut.all_x or uncut, alpha, draws, settings, rng.branch())
    types, stream = settings.get("types") or {}, rng.branch()
    declared = next((types[name] for name in (*sample.y.names, "y") if name in types), None)
    classes = ClassModel.of(sample, adjustment.columns, declared, stream)
    if classes:
        within = label_shift.within_class_test(classes, draws, stream)
        label = exact_result("within-class", within, sample, alpha, settings)
    else:
        label = run_method(DoublyRobust(), uncut.swapped(), alpha, settings, stream)
    # Two searches can flag something, so the one over moved columns spends half of the level.
    moved = [
        c for c in covariate.details["columns"] if covariate.reject and c["pvalue"] <= alpha / 2
    ]
    # A trial whose arms plainly differ in X was not randomised, and shows no effect.
    balanced = covariate.pvalue > _BROKEN_TRIAL
    if question.randomised and not balanced:
        concept = _with_note(concept, _NOT_RANDOMISED)
    report = ShiftReport(
        covariate,
        _with_note(concept, _AS_CLASSES) if classes and classes.guessed else concept,
        replace(label, question="label"),
        kinds=locate.kinds_of_change(search, alpha) if search and concept.reject else [],
        moved=moved,
        impact={} if tolerance is None else materiality.cannot_judge(tolerance),
        context={
            "purpose": question.purpose,
            "direction": question.direction,
            "of_loss": sample.loss is not None,
        },
    )
    if question.randomised and balanced:
        report.context["randomised"] = True
    report = _count_classes(report, classes, draws, stream) if classes else report
    if concept.inconclusive or search is None:
        return report
    estimator = GapEstimator(sample, adjustment, rng)
    as_classes = (
        classes is not None and sample.loss is None and (classes.guessed or bool(source.grades))
    )
    plain = (
        classes.indicators(MOST_CLASSES)
        if classes and as_classes
        else plain_quantities(source, MOST_CLASSES)
    )
    quantities = estimator.quantities(dense or plain)
    report = _explain(report, estimator, quantities)
    if dense and report.cause == "concept" and question.purpose == "monitor":
        report = replace(
            report, transitions=dense_transitions(source, sample.second, report.gaps, alpha)
        )
    if tolerance is not None and quantities:
        report = _judge(report, estimator, quantities, question)
    if question.purpose == "compare" or not (
        report.cause == "new class" or (report.concept.reject and report.cause != "label")
    ):
        return report
    return _point_at_rows(report, estimator, search, classes, shown)


def _with_note(result: Result, note: str) -> Result:
    return replace(result, warnings=[*result.warnings, note])


def _count_classes(report: ShiftReport, classes: ClassModel, draws: int, rng: Rng) -> ShiftReport:
    found: Context = {
        "shares_pvalue": label_shift.shares_pvalue(classes, draws, rng),
        "new_classes": label_shift.new_classes(classes, report.concept.alpha),
    }
    if report.covariate.reject or report.concept.reject:
        wrong = (classes.reference.argmax(1) != classes.codes).float()
        found["probe_error"] = list(classes.sample.group_means(wrong))
    return replace(report, classes=label_shift.class_table(classes), context=report.context | found)


def _searchable(sample: Sample) -> bool:
    return len(sample.x.names) <= _MOST_SEARCHED_COLUMNS and sample.x.image_shape is None


def _explain(
    report: ShiftReport, estimator: GapEstimator, quantities: list[Quantity]
) -> ShiftReport:
    alpha, sample = report.concept.alpha, estimator.sample
    known = {q.name: float(estimator.conditional_gap(q)) * q.scale for q in quantities}
    report = replace(
        report,
        responses=each_column(
            sample.y, partial(at_equal_x, estimator), known if sample.loss is None else {}
        ),
    )
    if len(quantities) > MOST_QUANTITIES:
        quantities = sorted(quantities, key=lambda q: -abs(known[q.name] / q.scale))[
            :MOST_QUANTITIES
        ]
    regions: list[tuple[locate.Subgroup, float]] = []
    columns = [each["column"] for each in report.covariate.details["columns"]]
    # A new mix of classes changes Y given X wherever they overlap, which is no place to look.
    by_mix = report.cause in ("label", "new class") and report.context["purpose"] == "monitor"
    if report.concept.reject and _searchable(sample) and not by_mix:
        stream = estimator.rng.branch()
        regions, columns = locate.regions_of_change(sample.x, estimator.adjustment, alpha, stream)
        regions = pair_of_columns(sample.x, columns, estimator.adjustment, alpha) + regions

    def describe(region: locate.Subgroup, level: float) -> Region:
        return {
            "column": region.column,
            "columns": [region.column, *filter(None, [region.other_column])],
            "label": region.label,
            "rows": int(region.rows.sum()),
            "gap": estimator.local_gap(quantities[0], region.rows, level) if quantities else None,
        }

    def profile(column: str) -> Profile:
        # A column's intervals are read side by side, so they hold together.
        slices = locate.slices(sample.x, column)[:8]
        described = [describe(region, alpha / len(slices)) for region in slices]
        return {"column": column, "name": quantities[0].name, "slices": described}

    report = replace(report, regions=[{**describe(r, alpha), "pvalue": p} for r, p in regions])
    if not quantities:
        return report
    split = parts.three_parts(estimator, quantities[0], alpha)
    explained = not split["mix"]["low"] <= 0 <= split["mix"]["high"] and _searchable(sample)
    return replace(
        report,
        gaps=[estimator.split_gap(quantity, alpha) for quantity in quantities],
        parts={
            **split,
            "columns": parts.columns_behind(estimator, quantities[0]) if explained else [],
        },
        profiles=list(map(profile, columns[:3])) if _searchable(sample) and not by_mix else [],
    )


def _judge(
    report: ShiftReport, estimator: GapEstimator, quantities: list[Quantity], question: Question
) -> ShiftReport:
    sample = estimator.sample
    assert question.tolerance is not None
    columns = sample.x.names if _searchable(sample) else ()
    regions = [region for column in columns for region in locate.slices(sample.x, column)]
    numbers = (
        sample.y.numeric.shape[1] if sample.loss is None and question.direction == "both" else 0
    )
    spreads = [
        (f"the spread of {each.name}", (each.values - each.fitted).abs(), each.scale)
        for each in quantities[:numbers]
    ]
    bounds = float(question.tolerance), question.direction, report.concept.alpha
    impact = materiality.judge(
        estimator, quantities, estimator.quantities(spreads), regions, *bounds
    )
    # A gap that may be covariate shift, or that rests on dependent rows, has not been shown.
    doubted = report.concept.fragile and impact["materiality"] == "material"
    doubted |= (
        "dependent rows" in map(kind_of, report.concept.warnings)
        and impact["materiality"] == "negligible"
    )
    return replace(report, impact=impact | ({"materiality": "unsure"} if doubted else {}))


def _point_at_rows(
    report: ShiftReport,
    estimator: GapEstimator,
    search: Search,
    classes: ClassModel | None,
    shown: Shown,
) -> ShiftReport:
    sample, candidates = estimator.sample, estimator.sample.second
    if classes and (new := report.context["new_classes"]):
        suspicion = classes.hot[:, [classes.labels.index(label) for label in new]].sum(1)
        candidates = suspicion > 0
    elif classes:
        found = relabelling.explain(classes, report.concept.alpha)
        suspicion = found.suspicion
        # What may be covariate shift has no labels to account for.
        if report.cause == "concept":
            report = replace(report, transitions=found.transitions, noise=found.noise)
    else:
        suspicion = suspects.suspicion(estimator, search)
    one_number = not classes and not sample.y.levels and len(sample.y.names) == 1
    medians = suspects.expected_medians(estimator) if one_number else None
    order = suspicion.where(candidates, -torch.inf).argsort(descending=True, stable=True)
    order = order[candidates[order]]
    if sample.dependence.counted:
        # A row of a table of counts is named once.
        firsts = np.unique(sample.origin[order].cpu().numpy(), return_index=True)[1]
        order = order[np.sort(firsts)]
    order = order[:_MOST_SUSPECTS]
    rows, examples = (sample.origin[order] - sample.given[0]).tolist(), []
    for place, row in zip(order[:EXAMPLES].tolist(), rows, strict=False):
        examples.append(example := shown(row, sample[place : place + 1]))
        if classes:
            example.expected = as_text(classes.labels[int(classes.reference[place].argmax())])
        elif medians is not None:
            example.expected = as_text(float(f"{medians[place]:.3g}"))
    return replace(report, suspects=rows, examples=examples)
