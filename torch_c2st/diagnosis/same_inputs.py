"""An exact test's result and diagnosis: what is off, by how much, and at which inputs."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_c2st.checks.exchangeability import copied_answers, with_independent_draws
from torch_c2st.checks.serial import with_serial_outcomes
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.drawing import Drawn
from torch_c2st.data.outputs import reliability_bins
from torch_c2st.data.pairing import Paired
from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis import harm
from torch_c2st.diagnosis.cause import decide
from torch_c2st.diagnosis.evidence import Evidence
from torch_c2st.diagnosis.gap import described_gap
from torch_c2st.diagnosis.materiality import MeasuredGap, verdict
from torch_c2st.diagnosis.models import at_threshold, callers_model
from torch_c2st.diagnosis.places import Subgroup, all_subgroups
from torch_c2st.diagnosis.quantities import MOST_QUANTITIES, Quantity, plain_quantities
from torch_c2st.diagnosis.regions import as_regions, contrast_of_inputs, regions_of_change
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.what_changed import each_column
from torch_c2st.errors import require
from torch_c2st.findings import Details, Gap, Impact, Interval, Ranking, Region, Settings
from torch_c2st.functional.pvalues import SMALLEST, critical_value
from torch_c2st.functional.swaps import Answers
from torch_c2st.inference.influence import Influence, unseen_share
from torch_c2st.methods.swapping import Swapped, swap_test
from torch_c2st.result import Result
from torch_c2st.runtime import Rng, narrow
from torch_c2st.verdict import exact_result

_BINS, _SHOWN_COLUMNS, _LISTED_INPUTS = 10, 4, 100
_COMPARED_CLASSES, _ROTATED_INPUTS = 100, 1000
# The part of the level that goes to outcomes which the model all but rules out.
_OF_IMPOSSIBLE = 0.001


def paired_test(
    paired: Paired, alpha: float, settings: Settings, rng: Rng, drawn: Drawn | None = None
) -> tuple[Result, list[int]]:
    """Also returns the inputs that differ most, first.

    With `drawn`, group 1 holds a model's draws and group 2 the real outcomes.
    """
    count, doubts = drawn.count if drawn else 0, list[str]()
    if drawn and drawn.likelihood is None:
        paired, count, doubts = with_independent_draws(paired, count)
    sample, answers, likelihood = paired.sample, Answers(paired.unit, paired.sample.second), None
    if drawn and drawn.likelihood is not None:
        likelihood = drawn.likelihood.to(sample.origin.device)[sample.origin]
    if drawn:
        sample = with_serial_outcomes(paired)
    elif copied := copied_answers(paired):
        units = paired.unit if sample.dependence.units is None else sample.dependence.units
        sample, doubts = replace(sample, dependence=Dependence(units)), [copied]
    swapped = swap_test(sample, paired.x, answers, likelihood, alpha, rng)
    swapped = _with_impossible(swapped, paired, drawn, alpha) if drawn else swapped
    swapped.outcome.warnings += doubts
    swapped.outcome.diagnostics["inputs"] = len(paired.ids)
    if drawn:
        swapped.outcome.diagnostics["draws"] = count
    result = exact_result("swapping", swapped.outcome, sample, alpha, settings)
    details = result.details | {
        "findings": swapped.findings if result.reject else [],
        "inputs": [paired.ids[k] for k in swapped.inputs[:_LISTED_INPUTS]],
        "words": sample.y.schema.form.words,
    }
    if drawn and drawn.likeliest is not None:
        stated, came = drawn.likeliest[:, paired.ids]
        details["reliability"] = reliability_bins(stated, came, _BINS)
    elif sample.y.numeric_names and not sample.y.schema.form.words:
        details["ranks"] = _rank_histograms(paired, answers, rng)
    elif sample.y.levels:
        hot, classes = sample.y.class_indicators(0, _BINS)
        shares = [hot[side].mean(0).tolist() for side in (~sample.second, sample.second)]
        details["shares"] = [
            {"class": str(c), "before": a, "after": b}
            for c, a, b in zip(classes, *shares, strict=True)
        ]
    return replace(result, details=details, question="model" if drawn else "paired"), swapped.inputs


def _with_impossible(swapped: Swapped, paired: Paired, drawn: Drawn, alpha: float) -> Swapped:
    """Swaps weigh an outcome only against a few draws, though the model may have ruled it out."""
    if drawn.rarest is None:
        return swapped
    row, probability = drawn.rarest
    pvalue, outcome = max(SMALLEST, probability / _OF_IMPOSSIBLE), swapped.outcome
    findings, inputs = swapped.findings, swapped.inputs
    if pvalue >= outcome.pvalue or row not in paired.ids:
        pvalue = min(1.0, outcome.pvalue / (1 - _OF_IMPOSSIBLE))
    elif pvalue <= alpha:
        findings = [{"kind": "impossible", "name": None, "sign": 0, "pvalue": pvalue}, *findings]
        inputs = list(dict.fromkeys([paired.ids.index(row), *inputs]))
    return Swapped(replace(outcome, pvalue=pvalue), findings, inputs)


def _rank_histograms(paired: Paired, answers: Answers, rng: Rng) -> dict[str, list[int]]:
    """Where side 2's answers rank among all answers to their input: evenly, under the null."""
    y, found = paired.sample.y, {}
    columns = dict(zip(y.numeric_names[:_SHOWN_COLUMNS], y.numeric.T, strict=False))
    if len(y.numeric_names) > _SHOWN_COLUMNS * _BINS:
        columns = {"the mean of Y's columns": y.numeric.mean(1)}
    for name, values in columns.items():
        # The rows of an input are in random order, which breaks ties.
        order = values.argsort(stable=True)
        order = order[answers.unit[order].argsort(stable=True)]
        rank = (answers.place + rng.uniform(len(order))) / answers.sizes[answers.unit]
        found[name] = rank[answers.second[order]].cpu().histc(_BINS, 0, 1).long().tolist()
    return found


def diagnose_pairs(paired: Paired, question: Question, rng: Rng) -> ShiftReport:
    model = callers_model(paired.sample, question)
    require(
        model is not None or not question.asks_for_metric,
        "With pairs=, metric and threshold need the model's outputs. Pass predictions=.",
    )
    paired = replace(paired, sample=at_threshold(paired.sample, model, question))
    sample, units = paired.sample, paired.sample.dependence.units
    by_input = replace(sample, dependence=Dependence(paired.unit if units is None else units))
    # X is the same, so the old rows need no weights.
    even = harm.Weights(harm.sides(sample)[0])
    quantities = plain_quantities(sample.measured, _COMPARED_CLASSES)
    question.require_unit(sample, quantities)
    concept, inputs = paired_test(paired, question.alpha, question.settings, rng)
    concept = concept.named(question.names)
    # X is the same by design, so X given Y has changed exactly if Y given X has.
    details: Details = {"types": concept.details["types"], "columns": []}
    same_x = Result("swapping", 0.0, 1.0, question.alpha, "marginal", details=details)
    gaps, impact = _measure(paired, quantities, question)
    evidence = Evidence(
        question,
        same_x,
        concept,
        replace(concept, question="label", details={}),
        of_loss=sample.loss is not None,
        paired=True,
        gaps=gaps,
        impact=impact,
        scorecard=harm.scorecard(by_input, model, even, question.alpha),
        harm=harm.measure(by_input, model, even, question.alpha),
    )

    def measure(values: Tensor) -> tuple[Tensor, list[float]]:
        found = _mean_gap(paired, values)
        return found.estimate, found.pvalues()

    rows = (sample.origin[_answers_to(paired, inputs)] - sample.given[0]).tolist()
    # The inputs have only an order, so a row's score is its rank.
    ranking: Ranking = {"rows": rows, "scores": [1 - k / len(rows) for k in range(len(rows))]}
    return replace(
        decide(evidence),
        rankings=[{"rows": [], "scores": []}, ranking] if rows else [],
        regions=_regions(paired, quantities, question.alpha, rng) if concept.reject else [],
        responses=[] if sample.y.schema.form.words else each_column(sample.y, measure, {}),
    )


def _answers_to(paired: Paired, inputs: list[int]) -> Tensor:
    """The places of side 2's answers to these inputs, in their order."""
    rank_of_input = paired.unit.new_full((len(paired.ids),), len(inputs))
    rank_of_input[inputs] = torch.arange(len(inputs), device=paired.unit.device)
    rank, places = rank_of_input[paired.unit].sort(stable=True)
    return places[paired.sample.second[places] & (rank < len(inputs))]


def _regions(paired: Paired, quantities: list[Quantity], alpha: float, rng: Rng) -> list[Region]:
    """The subgroups of inputs that differ more than the others."""
    sample, starts = paired.sample, paired.starts
    numbers = sample.measured.as_indicators(_COMPARED_CLASSES).numeric
    differences = _differences(paired, numbers)
    # The directions in which the inputs differ most. Their signs play no part in the choice.
    rotation = torch.linalg.svd(differences[:_ROTATED_INPUTS].cpu(), full_matrices=False)[2].T
    differences = differences @ narrow(rotation, differences)
    contrast = contrast_of_inputs(differences, sample.dependence[starts], rng)
    found, _ = regions_of_change(all_subgroups(sample, paired.x, starts, rng), contrast, alpha)

    def by_answer(subgroup: Subgroup) -> Subgroup:
        distance = None if subgroup.distance is None else subgroup.distance[paired.unit]
        return replace(subgroup, rows=subgroup.rows[paired.unit], distance=distance)

    def gap(subgroup: Subgroup) -> Interval | None:
        if len(quantities) != 1:
            return None
        mean = _mean_gap(paired, quantities[0].values[:, None], subgroup.rows)
        return mean.interval(alpha, **_bounds(paired, quantities[0], alpha, subgroup.rows))

    return as_regions(sample, [(by_answer(each), p) for each, p in found], gap)


def _mean_gap(paired: Paired, values: Tensor, rows: Tensor | None = None) -> Influence:
    """The mean difference over all inputs, or over those whose answers are marked in `rows`."""
    starts = paired.starts
    inputs = torch.ones_like(starts, dtype=torch.bool) if rows is None else rows[starts]
    return Influence.of_mean(_differences(paired, values), inputs, paired.sample.dependence[starts])


def _bounds(
    paired: Paired, quantity: Quantity, alpha: float, rows: Tensor | None = None
) -> dict[str, float]:
    """Of a gap's interval. A difference that no input showed may yet hide in unseen ones."""
    inputs = len(paired.ids) if rows is None else int(rows[paired.starts].sum())
    differences = Quantity(quantity.name, _differences(paired, quantity.values[:, None])[:, 0])
    least = max(quantity.step, differences.step) * unseen_share(inputs, alpha)
    return {"scale": quantity.scale, "least": least, "most": quantity.span}


def _differences(paired: Paired, values: Tensor) -> Tensor:
    """At each input, side 2's mean less side 1's."""
    before, after = (
        sum_by(values * side, paired.unit) / sum_by(side, paired.unit)
        for side in (1 - paired.sample.z[:, None], paired.sample.z[:, None])
    )
    return after - before


def _measure(
    paired: Paired, quantities: list[Quantity], question: Question
) -> tuple[list[Gap], Impact]:
    """The clearest gaps, and the verdict on a tolerance, which searches no regions here."""
    sample, alpha, gaps, means = paired.sample, question.alpha, list[Gap](), []
    for quantity in quantities:
        gap, scale = _mean_gap(paired, quantity.values[:, None]), quantity.scale
        bounds = _bounds(paired, quantity, alpha)
        interval = gap.interval(alpha, **bounds)
        nothing: Interval = {"estimate": 0.0, "low": 0.0, "high": 0.0}
        detectable = gap.detectable(alpha, **bounds)
        gaps.append(described_gap(sample, quantity, interval, nothing, interval, detectable))
        critical = partial(critical_value, gap.freedom)
        error = max(float(gap.errors), bounds["least"] / critical(alpha)) * scale
        means.append(MeasuredGap(quantity.name, interval["estimate"], error, question.direction))
    gaps.sort(key=lambda gap: -abs(gap["raw"]["estimate"]) / gap["detectable"])
    if question.tolerance is None:
        return gaps[:MOST_QUANTITIES], {}
    impact = verdict(means, [], critical, sample.sizes, float(question.tolerance), alpha)
    return gaps[:MOST_QUANTITIES], impact
