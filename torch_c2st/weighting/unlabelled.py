"""A diagnosis of new rows that have no labels yet: how X moved, and the loss to expect."""

from dataclasses import replace

from torch_c2st.checks.overlap import assess_overlap, outside_rows
from torch_c2st.data.outputs import LOSS_NAMES, row_losses
from torch_c2st.data.predicted import Predicted
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.table import Table
from torch_c2st.diagnosis import harm
from torch_c2st.diagnosis.cause import decide
from torch_c2st.diagnosis.evidence import Evidence
from torch_c2st.diagnosis.models import (
    METRIC_OF_LOSS,
    Probes,
    ScoredModel,
    at_threshold,
    callers_model,
    probed_model,
)
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.specimens import choose_specimens
from torch_c2st.diagnosis.what_changed import moved_columns
from torch_c2st.errors import require
from torch_c2st.findings import Forecast, Interval
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import marginal_result
from torch_c2st.weighting.blocks import in_blocks
from torch_c2st.weighting.forecast import forecast

_FOLDS = 10
_NO_LABELS = "Group 2 has no labels, so Y cannot be compared."


def diagnose_unlabelled(given: Sample, question: Question, rng: Rng) -> ShiftReport:
    require(
        question.tolerance is None,
        "A tolerance needs the labels of group 2. Pass y2, or leave it out.",
    )
    alpha, settings = question.alpha, question.settings
    given = at_threshold(given, callers_model(given, question), question)
    covariate = marginal_result(given.all_x or given, alpha, question.draws, settings, rng.branch())
    sample = in_blocks(given, rng)
    fit = Fitter.of(sample, _FOLDS, rng)
    logit = fit(sample.z[:, None], "ratio").held_out[:, 0]
    model = callers_model(sample, question) or probed_model(
        Probes(sample, fit, ClassModel.of(sample, fit.columns, rng)), sample, None, question
    )
    weights, overlap = harm.Weights.of_rows(sample, logit, model), assess_overlap(sample, logit)
    concept = Result(
        covariate.method,
        0.0,
        1.0,
        alpha,
        inconclusive=_NO_LABELS,
        warnings=[*given.notes, _NO_LABELS],
        diagnostics=covariate.diagnostics | overlap.diagnostics,
        settings=covariate.settings,
        details={"types": covariate.details["types"], **overlap.details},
    ).named(question.names)
    evidence = Evidence(
        question,
        covariate,
        concept,
        replace(concept, question="label", details={}),
        of_loss=sample.loss is not None,
        unlabelled=True,
        parts={"new_share": sample.group_means(outside_rows(sample, logit).float())[1]},
        scorecard=harm.scorecard(sample, model, weights, alpha),
        harm=harm.describe(sample, model, weights),
    )
    report = decide(evidence)
    context = report.context
    if model is not None:
        context = context | {"forecast": _to_expect(sample, model, weights, question.alpha, rng)}
    return replace(
        report,
        moved=moved_columns(covariate),
        specimens=choose_specimens(sample, logit, model.predicted if model else None)[0],
        context=context,
    )


def _to_expect(
    sample: Sample, model: ScoredModel, weights: harm.Weights, alpha: float, rng: Rng
) -> Forecast:
    """Of the metric that matters, if it is the mean loss or weights can give it."""
    if sample.loss is None and model.predicted is not None:
        sample = _with_probe(sample, model.predicted)
    assert sample.loss is not None
    (metric, predicted), loss = model.lines[0], sample.loss.names[0]
    name = METRIC_OF_LOSS.get(loss, loss)
    if metric.name != name and weights.are_sound(sample):
        old = harm.sides(sample)[0]
        found = metric.estimate(predicted, weights.values, sample.dependence.cpu(), alpha)
        # The new rows' own value varies too.
        wider = (1 + weights.effective_rows / sample.effective_sizes[1]) ** 0.5
        low, high = (found.value + wider * (end - found.value) for end in (found.low, found.high))
        low, high = (max(low, 0), min(high, 1)) if metric.trials else (low, high)
        name, rough = metric.name, False
        ends = metric.value(predicted, old), found.value, low, high
    else:
        guess = forecast(replace(sample, y=sample.loss, loss=None), alpha, {}, rng)
        rough, power = bool(guess.diagnostics.get("fragile")), 0.5 if name == "rmse" else 1
        ends = guess.reference**power, guess.value**power, guess.low**power, guess.high**power
    before, estimate, low, high = ends
    interval: Interval = {"estimate": estimate, "low": low, "high": high}
    return {"name": name, "before": before, **interval, "rough": rough}


def _with_probe(sample: Sample, probe: Predicted) -> Sample:
    """With its usual loss, and its outputs where the caller's predictions would be."""
    if probe.kind == "numbers":
        losses = row_losses("squared", probe.values, probe.truth)
        return sample.with_loss(losses, LOSS_NAMES["squared"])
    values = probe.values.new_zeros((sum(sample.given), probe.values.shape[1]))
    values[sample.origin.cpu()] = probe.values
    names = [str(k) for k in range(values.shape[1])]
    tables = tuple(Table(part, names) for part in values.split(sample.given))
    with_errors = sample.with_loss(probe.mistakes.mean(1), LOSS_NAMES["error"])
    return replace(with_errors, predictions=tables)
