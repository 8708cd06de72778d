"""Run the three tests, then size and place whatever changed."""

from dataclasses import replace
from functools import partial

from torch_c2st.checks.overlap import outside_rows
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import drift, label_shift, locate, materiality, parts, stories, suspects
from torch_c2st.diagnosis.cause import decide, shares_moved_alone
from torch_c2st.diagnosis.dense import dense_quantities, dense_transitions
from torch_c2st.diagnosis.examples import Shown
from torch_c2st.diagnosis.gap import (
    MOST_CLASSES,
    MOST_QUANTITIES,
    GapEstimator,
    Plain,
    Quantity,
    plain_quantities,
)
from torch_c2st.diagnosis.places import named_columns, slices
from torch_c2st.diagnosis.regions import with_regions
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.y_columns import at_equal_x, each_column
from torch_c2st.findings import Context, Settings, kind_of
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.persistence import cut_periods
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

_TOO_SMALL = (
    "The change shows in all rows together, but is too small to show in the {:,} that were sampled "
    "to size it and find its cause. Pass a tolerance to learn whether it matters."
)
_TIE_BREAK = 1e-3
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
        classes = classes.sharing(adjustment.prediction)
        within, borrowed = label_shift.within_class_test(classes, draws, stream)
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
    estimator = GapEstimator(sample, adjustment, rng)
    if classes:
        report.context["borrowed_pvalue"] = borrowed
        report = _count_classes(report, classes, draws, stream)
        outside = outside_rows(sample, adjustment.logit)
        if covariate.reject and label.reject and drift.left_the_range(classes, outside):
            report = replace(report, drift=drift.describe(classes, alpha))
    as_classes = (
        classes is not None and sample.loss is None and (classes.guessed or bool(source.grades))
    )
    plain = (
        classes.indicators(MOST_CLASSES)
        if classes and as_classes
        else plain_quantities(source, MOST_CLASSES)
    )
    if concept.inconclusive or search is None:
        return _with_rough_gap(report, estimator, (dense or plain)[:1])
    quantities = estimator.quantities(dense or plain)
    report, leading = _measure(report, estimator, quantities)
    if dense and report.cause == "concept" and question.purpose == "monitor":
        report = replace(
            report, transitions=dense_transitions(source, sample.second, report.gaps, alpha)
        )
    if tolerance is not None and quantities:
        report = _judge(report, estimator, quantities, question)
    report = _point_at_rows(report, estimator, search, classes, shown)
    # A new mix of classes or a drift changes Y given X wherever classes meet, which is no place.
    if report.drift or (report.cause in ("label", "new class") and question.purpose == "monitor"):
        return report
    return with_regions(report, estimator, next(iter(leading), None), classes, shown)


def _with_note(result: Result, note: str) -> Result:
    return replace(result, warnings=[*result.warnings, note])


def _count_classes(report: ShiftReport, classes: ClassModel, draws: int, rng: Rng) -> ShiftReport:
    found: Context = {
        "shares_pvalue": label_shift.shares_pvalue(classes, draws, rng),
        "followed_pvalue": label_shift.followed_pvalue(classes),
        "new_classes": label_shift.new_classes(classes, report.concept.alpha),
    }
    if report.covariate.reject:
        found["probe_error"] = list(classes.sample.group_means(classes.errors))
    return replace(report, classes=label_shift.class_table(classes), context=report.context | found)


def _with_rough_gap(
    report: ShiftReport, estimator: GapEstimator, plain: list[Plain]
) -> ShiftReport:
    """Rows that are too dependent for a test still have gaps, though with no intervals."""
    sample = estimator.sample
    if not (plain and sample.dependence.inconclusive and estimator.can_compare(sample.group >= 0)):
        return report
    (quantity,) = estimator.quantities(plain)
    raw = estimator.mean_gap(quantity.values, ~sample.second, sample.second)
    report.context["rough_gap"] = {
        "name": quantity.name,
        "raw": float(raw) * quantity.scale,
        "adjusted": float(estimator.conditional_gap(quantity)) * quantity.scale,
    }
    return report


def _measure(
    report: ShiftReport, estimator: GapEstimator, quantities: list[Quantity]
) -> tuple[ShiftReport, list[Quantity]]:
    """Add the gaps. Also returns the quantities that they are of."""
    alpha, sample = report.concept.alpha, estimator.sample
    known = {q.name: float(estimator.conditional_gap(q)) * q.scale for q in quantities}
    measure = partial(at_equal_x, estimator)
    responses = each_column(sample.y, measure, known if sample.loss is None else {})
    if len(quantities) > MOST_QUANTITIES:
        quantities = sorted(quantities, key=lambda q: -abs(known[q.name] / q.scale))
        quantities = quantities[:MOST_QUANTITIES]
    if not quantities:
        return replace(report, responses=responses), []
    split = parts.three_parts(estimator, quantities[0], alpha)
    all_named = len(named_columns(sample.x, sample.encoded_x)) == len(sample.x.names)
    explained = all_named and not split["mix"]["low"] <= 0 <= split["mix"]["high"]
    split["columns"] = parts.columns_behind(estimator, quantities[0]) if explained else []
    gaps = [estimator.split_gap(quantity, alpha) for quantity in quantities]
    return replace(report, responses=responses, gaps=gaps, parts=split), quantities


def _judge(
    report: ShiftReport, estimator: GapEstimator, quantities: list[Quantity], question: Question
) -> ShiftReport:
    sample = estimator.sample
    assert question.tolerance is not None
    columns = named_columns(sample.x, sample.encoded_x)
    regions = [region for column in columns for region in slices(sample.x, column)]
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
    """Add what happened to the labels, and the rows that it likeliest happened to."""
    decision, alpha = decide(report), report.concept.alpha
    if classes and decision.cause == "new class":
        new = [classes.labels.index(label) for label in report.context["new_classes"]]
        is_new = classes.hot[:, new].sum(1)
        return suspects.ranked(report, estimator, classes, is_new, shown, among=is_new > 0)
    two_stories = decision.ground == "two stories"
    if report.drift or decision.cause == "label" or not (report.concept.reject or two_stories):
        return report
    if classes is None:
        return suspects.ranked(
            report, estimator, None, suspects.suspicion(estimator, search), shown
        )
    wrong = (classes.pooled.argmax(1) != classes.codes).float()
    (disagrees,) = estimator.quantities([("disagreement", wrong, 1.0)])
    disagreement = estimator.interval(estimator.conditional_gap(disagrees), 1.0, alpha)
    new_mix = not (two_stories or shares_moved_alone(report))
    story = stories.best_story(classes, disagreement, report.covariate.reject, new_mix, alpha)
    if story.drifted:
        return replace(report, drift=drift.describe(classes, alpha))
    # What may be covariate shift has no labels to account for.
    if decision.cause == "concept":
        report.context["disagreement"] = disagreement
        if story.group:
            report.context["wrong_group"] = story.group
        if labels := story.labels:
            report.context["confusion"] = labels.confusion
            report = replace(report, transitions=labels.transitions, noise=labels.noise)
    # Among equal chances, such as those of no change, the label that fits worst comes first.
    suspicion = story.suspicion + _TIE_BREAK * (classes.doubt - story.suspicion)
    return suspects.ranked(report, estimator, classes, suspicion, shown)
