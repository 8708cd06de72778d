"""A diagnosis: run the tests, measure what they found, decide once, then point at the change."""

from dataclasses import replace
from typing import Any

from torch_c2st.checks.overlap import outside_rows
from torch_c2st.checks.serial import in_time, order_in_x
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import drift, harm, label_shift, materiality, suspects
from torch_c2st.diagnosis.cause import decide
from torch_c2st.diagnosis.evidence import Evidence, Tests
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator, gap_in_parts, mean_gap
from torch_c2st.diagnosis.models import (
    Probes,
    answers_anew,
    at_threshold,
    callers_model,
    probed_model,
)
from torch_c2st.diagnosis.quantities import quantities_of
from torch_c2st.diagnosis.regions import with_regions
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.specimens import choose_specimens
from torch_c2st.diagnosis.stories import Story, best_story, dense_transitions
from torch_c2st.diagnosis.what_changed import columns_at_equal_x, kinds_of_change, moved_columns
from torch_c2st.diagnosis.words import moved_words
from torch_c2st.findings import Context, Specimens, clearest
from torch_c2st.inference.bank import Search
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.persistence import SERIAL_COLUMNS, cut_periods
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import (
    allowing_for_dependence,
    conditional_result,
    exact_result,
    marginal_result,
    run_method,
)

_TOO_SMALL = (
    "The change shows in all rows together, but is too small to show in the {:,} that were sampled "
    "to size it and find its cause. Pass a tolerance to learn whether it matters."
)
_NOT_RANDOMISED = (
    "ratio=1 says that chance alone dealt the groups, but their X differs beyond chance. Check the "
    "randomisation, and that X was measured before it."
)
_AS_CLASSES = (
    "Y holds whole numbers that X does not put in order, so they were read as classes. If they are "
    'grades or counts, pass types={"y": "number"}.'
)


def diagnose(
    given: Sample, question: Question, rng: Rng, of_all_rows: Result | None = None
) -> ShiftReport:
    """If `given` is a random part of the rows, `of_all_rows` is their test of Y given X."""
    question.require_unit(given, quantities_of(given))
    # Predictions that do not fit are refused before any work.
    model = callers_model(given, question)
    given = at_threshold(given, model, question)
    broken = harm.seems_worse(given, model, question.alpha) and answers_anew(
        given, Rng(0, rng.device)
    )
    if broken:
        given = replace(given, x=replace(given.x, model_outputs=None))
    tests, estimator, search = _run_tests(given, question, rng, of_all_rows)
    tests = replace(tests, model_changed=broken)
    sample, classes = estimator.sample, estimator.classes

    search = None if tests.inconclusive else search
    quantities = estimator.adjusted(quantities_of(sample)) if search else []
    evidence, story, leading = _gather(tests, estimator, quantities)
    evidence, (specimens, answers) = _with_harm(evidence, given, estimator)

    report = decide(evidence)

    context = report.context | _remarks(report, estimator, story)
    if of_all_rows is not None:
        context["sampled_rows"] = len(given)
    if given.all_x and given.all_x.sizes[1] > given.sizes[1]:
        context["labelled"] = [given.sizes[1], given.all_x.sizes[1]]
    of_labels = report.cause not in ("none", "covariate") and not report.blames_the_mix
    report = replace(
        report,
        kinds=kinds_of_change(search, question.alpha) if search and tests.changed else [],
        moved=moved_columns(tests.covariate),
        classes=label_shift.class_table(classes) if classes else [],
        responses=columns_at_equal_x(estimator, quantities) if search else [],
        words=moved_words(sample, question.alpha) if sample.texts and of_labels else [],
        specimens=specimens,
        answers=answers,
        context=context,
    )
    if search is None:
        return report
    report = suspects.with_suspects(report, estimator, search, story)
    # A new mix of classes or a drift changes Y given X wherever classes meet, which is no place.
    if report.drift or report.blames_the_mix:
        return report
    return with_regions(report, estimator, leading)


def _run_tests(
    given: Sample, question: Question, rng: Rng, of_all_rows: Result | None
) -> tuple[Tests, GapEstimator, Search | None]:
    """Also returns what the tests fitted, which the rest of the diagnosis uses again."""
    alpha, settings = question.alpha, question.settings
    method = question.method if isinstance(question.method, DoublyRobust) else DoublyRobust()
    sample, adjustment, rng = allowing_for_dependence(
        given,
        rng,
        method.adjust,
        lambda a: (a.prediction.first_residuals(SERIAL_COLUMNS) if a.prediction else None, None),
    )
    search = method.search(adjustment, rng)
    if method is question.method:
        outcome = method.conclude(adjustment, search)
        concept = conditional_result(method, outcome, sample, alpha, settings, rng)
    else:
        concept = run_method(question.method, given, alpha, settings, rng.branch())
    notes = []
    if of_all_rows is not None:
        if of_all_rows.reject and not concept.reject:
            notes.append(_TOO_SMALL.format(len(sample)))
        concept = of_all_rows

    draws = question.draws
    covariate = marginal_result(given.all_x or given, alpha, draws, settings, rng.branch())

    stream, mix = rng.branch(), Context()
    classes = ClassModel.of(sample, adjustment.columns, stream)
    classes = classes and classes.sharing(adjustment.prediction)
    if classes:
        # These tests compare X, which may depend on its neighbours though Y's noise does not.
        of_x = classes
        if "serial_dependence" in covariate.diagnostics and (order := order_in_x(sample)):
            timed = cut_periods(in_time(sample, order, "X"), stream, of_x=True)
            of_x = replace(classes, sample=timed)
        within, borrowed_pvalue = label_shift.within_class_test(of_x, draws, stream)
        label = exact_result("within-class", within, of_x.sample, alpha, settings)
        mix = {
            "shares_pvalue": label_shift.shares_pvalue(of_x, draws, stream),
            "followed_pvalue": label_shift.followed_pvalue(classes),
            "borrowed_pvalue": borrowed_pvalue,
            "new_classes": label_shift.new_classes(classes, alpha),
        }
    else:
        label = run_method(DoublyRobust(), given.swapped(), alpha, settings, stream)

    label = replace(label, question="label")
    tests = Tests(question, covariate, concept, label, mix, of_loss=sample.loss is not None)
    if question.randomised and not tests.randomised:
        notes.append(_NOT_RANDOMISED)
    if sample.target.guessed:
        notes.append(_AS_CLASSES)
    concept = replace(concept, warnings=[*concept.warnings, *notes]).named(question.names)
    # A trial's one outcome was named beforehand, so its interval stands alone.
    quiet = not (concept.reject or tests.randomised)
    estimator = GapEstimator(sample, adjustment, classes, rng, alpha, may_be_unchanged=quiet)
    return replace(tests, concept=concept), estimator, search


def _gather(
    tests: Tests, estimator: GapEstimator, quantities: list[Adjusted]
) -> tuple[Evidence, Story | None, Adjusted | None]:
    """Also returns the account of the classes, and the quantity of the first gap, if any."""
    sample, classes = estimator.sample, estimator.classes
    leading = estimator.largest(quantities)
    gaps = list(map(estimator.split_gap, leading))
    impact = materiality.judge(estimator, leading, tests.question, tests.concept)

    drifted = False
    if classes and tests.covariate.reject and tests.label.reject:
        drifted = drift.left_the_range(classes, outside_rows(sample, estimator.adjustment.logit))
    explained = drifted or tests.new_class or tests.new_mix
    story = None
    if classes and (tests.changed or tests.mix_or_labels) and not (explained or tests.inconclusive):
        mix_may_be_new = not (tests.mix_or_labels or tests.shares_moved_alone)
        story = best_story(estimator, classes, tests.covariate.reject, mix_may_be_new)
        drifted = story.drifted

    labels = story.labels if story else None
    transitions = labels.transitions if labels else []
    if tests.question.monitors and not classes:
        transitions = dense_transitions(estimator, leading, gaps)
    evidence = Evidence(
        **vars(tests),
        gaps=gaps,
        parts=gap_in_parts(estimator, leading[0]) if leading else {},
        impact=impact,
        drift=drift.describe(classes, estimator.alpha) if classes and drifted else None,
        transitions=transitions,
        noise=labels.noise if labels else None,
    )
    return evidence, story, next(iter(leading), None)


def _with_harm(
    evidence: Evidence, given: Sample, estimator: GapEstimator
) -> tuple[Evidence, tuple[Specimens, list[Any]]]:
    """Score the model, try the remedies that the tests leave open, and choose rows to show."""
    question, classes, alpha = evidence.question, estimator.classes, estimator.alpha
    probes = Probes(estimator.sample, estimator.adjustment.fit, classes)
    sample, places = harm.with_copies_back(given, estimator.sample)
    model = callers_model(sample, question) or probed_model(probes, sample, places, question)
    logit = estimator.adjustment.logit[places]
    by_x = by_mix = harm.Weights.of_rows(sample, logit, model)
    if classes and evidence.new_mix:
        by_mix = harm.Weights.of_classes(sample, classes.class_weights[classes.codes[places]])
    evidence = replace(
        evidence,
        scorecard=harm.scorecard(sample, model, by_x, alpha),
        harm=harm.measure(sample, model, by_mix, alpha),
    )
    if isinstance(question.metric, str) and evidence.harm.get("metric") != question.metric:
        evidence = replace(evidence, harm=evidence.harm | {"lacks": question.metric})
    may_help = evidence.changed or (evidence.may_have_moved and not evidence.ample_weights)
    # Beyond all the old rows a probe of numbers only extrapolates, and stands for no other model.
    stands_in = model and (classes or model.source != "probe" or not evidence.inconclusive)
    if (
        may_help
        and stands_in
        and not evidence.model_changed
        and (gain := harm.gain_of_retraining(probes, question))
    ):
        evidence = replace(evidence, harm=evidence.harm | {"retraining": gain})
    return evidence, choose_specimens(sample, logit, model.predicted if model else None)


def _remarks(report: ShiftReport, estimator: GapEstimator, story: Story | None) -> Context:
    """Figures that no rule reads, and that only some causes' sentences give."""
    sample, remarks = estimator.sample, Context()
    if story and not story.drifted and report.cause == "concept":
        remarks["disagreement"] = story.disagreement
        if story.group:
            remarks["wrong_group"] = story.group
        if story.labels:
            remarks["confusion"] = story.labels.confusion
    if sample.loss is not None and report.cause == "concept" and not report.concept.inconclusive:
        # The gaps are the loss's, and a reader also wants to know what happened to Y itself.
        of_y = estimator.adjusted(quantities_of(replace(sample, loss=None)))
        if gaps := list(map(estimator.split_gap, estimator.largest(of_y))):
            remarks["gap_in_y"] = clearest(gaps)
    # Rows that are too dependent for a test still have a gap, though with no interval.
    if sample.dependence.inconclusive and estimator.can_compare(sample.group >= 0):
        for quantity in estimator.adjusted(quantities_of(sample)[:1]):
            remarks["rough_gap"] = {
                "name": quantity.name,
                "raw": float(mean_gap(sample, quantity.values)) * quantity.scale,
                "adjusted": float(estimator.conditional_gap(quantity)) * quantity.scale,
            }
    return remarks
