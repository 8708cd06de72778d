"""An exact test's result and diagnosis: what is off, by how much, and at which inputs."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor

from torch_c2st.data.drawing import Drawn
from torch_c2st.data.pairing import Paired
from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis import materiality
from torch_c2st.diagnosis.examples import Shown
from torch_c2st.diagnosis.gap import (
    MOST_QUANTITIES,
    Plain,
    column_scales,
    gap_levels,
    plain_quantities,
    unseen_share,
)
from torch_c2st.diagnosis.report import EXAMPLES, Question, ShiftReport
from torch_c2st.functional.pvalues import critical_value
from torch_c2st.functional.swaps import Answers
from torch_c2st.methods.exact.swapping import swap_test
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import exact_result

_BINS, _SHOWN_COLUMNS, _LISTED_INPUTS = 10, 4, 100


def paired_result(
    paired: Paired, alpha: float, settings: dict[str, Any], rng: Rng, drawn: Drawn | None = None
) -> Result:
    """With `drawn`, group 1 holds a model's draws and group 2 the real outcomes."""
    return _tested(paired, alpha, settings, rng, drawn)[0]


def _tested(
    paired: Paired, alpha: float, settings: dict[str, Any], rng: Rng, drawn: Drawn | None
) -> tuple[Result, list[int]]:
    sample, answers, likelihood = paired.sample, Answers(paired.unit, paired.sample.second), None
    if drawn and drawn.likelihood is not None:
        likelihood = drawn.likelihood.to(sample.origin.device)[sample.origin]
    swapped = swap_test(sample, paired.x, answers, likelihood, alpha, rng)
    result = exact_result("swapping", swapped.outcome, sample, alpha, settings)
    details: dict[str, Any] = {
        "findings": swapped.findings,
        "inputs": [paired.ids[k] for k in swapped.inputs[:_LISTED_INPUTS]],
    }
    details["words"] = sample.y.form.words
    if drawn and drawn.probabilities is not None:
        details["reliability"] = _reliability(paired, drawn)
    elif sample.y.numeric_names and not sample.y.form.words:
        details["ranks"] = _rank_histograms(paired, answers, rng)
    elif sample.y.levels:
        hot, classes = sample.y.class_indicators(0, _BINS)
        shares = [hot[side].mean(0).tolist() for side in (~sample.second, sample.second)]
        details["shares"] = [
            {"class": str(c), "before": a, "after": b}
            for c, a, b in zip(classes, *shares, strict=True)
        ]
    facts = {"inputs": len(paired.ids)} | ({"draws": drawn.count} if drawn else {})
    question = "model" if drawn else "paired"
    result = replace(
        result,
        question=question,
        details=result.details | details,
        diagnostics=result.diagnostics | facts,
    )
    return result, swapped.inputs


def _reliability(paired: Paired, drawn: Drawn) -> list[dict[str, float]]:
    """In bins of equal size, the chance of the model's likeliest class and how often it came."""
    assert drawn.probabilities is not None and drawn.classes is not None
    stated, likeliest = drawn.probabilities[paired.ids].max(1)
    came = torch.tensor(
        [
            drawn.classes[k] == drawn.observed[row]
            for k, row in zip(likeliest.tolist(), paired.ids, strict=True)
        ],
        device="cpu",
    )
    return [
        {
            "stated": float(stated[rows].mean()),
            "observed": float(came[rows].float().mean()),
            "rows": len(rows),
        }
        for rows in stated.argsort().tensor_split(min(_BINS, len(stated)))
    ]


def _rank_histograms(paired: Paired, answers: Answers, rng: Rng) -> dict[str, list[int]]:
    """Where side 2's answers rank among all answers to their input: evenly, under the null."""
    y, found = paired.sample.y, {}
    wide = len(y.numeric_names) > _SHOWN_COLUMNS * _BINS
    columns = (
        {"the mean of Y's columns": y.numeric.mean(1)}
        if wide
        else dict(zip(y.numeric_names[:_SHOWN_COLUMNS], y.numeric.T, strict=False))
    )
    for name, values in columns.items():
        # The rows of an input are in random order, which breaks ties.
        order = values.argsort(stable=True)
        order = order[answers.unit[order].argsort(stable=True)]
        rank = (answers.place + rng.uniform(len(order))) / answers.sizes[answers.unit]
        found[name] = rank[answers.second[order]].cpu().histc(_BINS, 0, 1).long().tolist()
    return found


def diagnose_pairs(
    paired: Paired,
    alpha: float,
    settings: dict[str, Any],
    rng: Rng,
    question: Question,
    shown: Shown,
) -> ShiftReport:
    sample = paired.sample
    concept, inputs = _tested(paired, alpha, settings, rng, None)
    concept = replace(
        concept, details=concept.details | ({"names": question.names} if question.names else {})
    )
    # X is the same by design, so X given Y has changed exactly if Y given X has.
    same_x = Result(
        "swapping",
        0.0,
        1.0,
        alpha,
        "marginal",
        details={"types": concept.details["types"], "columns": []},
    )
    source = sample.y if sample.loss is None else sample.loss
    quantities = plain_quantities(source, _LISTED_INPUTS)
    question.require_unit(bool(quantities), len(source.names))
    measured = [_measure(paired, quantity, alpha) for quantity in quantities]
    gaps = [
        _gap(each, alpha) | gap_levels(source, quantity, sample.second)
        for each, quantity in zip(measured, quantities, strict=True)
    ]
    gaps = sorted(gaps, key=lambda gap: -abs(gap["raw"]["estimate"]) / gap["detectable"])[
        :MOST_QUANTITIES
    ]
    rank = sample.origin.new_full((len(paired.ids),), len(inputs))
    rank[inputs] = torch.arange(len(inputs), device=rank.device)
    order = rank[paired.unit].argsort(stable=True)
    order = order[sample.second[order] & (rank[paired.unit[order]] < len(inputs))]
    rows = (sample.origin[order] - sample.given[0]).tolist()
    return ShiftReport(
        same_x,
        concept,
        replace(concept, question="label", details={}),
        gaps=gaps,
        impact={} if question.tolerance is None else _judge(paired, measured, question, alpha),
        suspects=rows,
        examples=[
            shown(row, sample[k : k + 1])
            for row, k in zip(rows, order[:EXAMPLES].tolist(), strict=False)
        ],
        responses=_responses(paired),
        context={
            "purpose": question.purpose,
            "direction": question.direction,
            "of_loss": sample.loss is not None,
            "paired": True,
        },
    )


def _differences(paired: Paired, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """The mean over inputs of side 2's mean less side 1's, its standard error, and the freedom."""
    sample, ones = paired.sample, torch.ones_like(values[:, :1])
    sums = [
        sum_by(torch.cat([values, ones], 1) * side[:, None], paired.unit)
        for side in (~sample.second, sample.second)
    ]
    before, after = (each[:, :-1] / each[:, -1:] for each in sums)
    gap = (after - before).mean(0)
    terms = (after - before - gap) / len(before)
    if sample.clusters is not None:
        clusters = sample.clusters[Answers(paired.unit, sample.second).starts]
        terms = sum_by(terms, clusters.unique(return_inverse=True)[1])
    return gap, (terms.square().sum(0) * len(terms) / (len(terms) - 1)).sqrt(), len(terms) - 1


class _Measured(NamedTuple):
    name: str
    estimate: float
    error: float
    freedom: int


def _measure(paired: Paired, quantity: Plain, alpha: float) -> _Measured:
    """`_differences` in Y's units. A gap that never varied may yet hide in unseen inputs."""
    name, values, scale = quantity
    gap, error, freedom = _differences(paired, values[:, None])
    unseen = unseen_share(len(paired.ids), alpha) / critical_value(freedom, alpha)
    return _Measured(name, float(gap) * scale, (float(error) or unseen) * scale, freedom)


def _gap(measured: _Measured, alpha: float) -> dict[str, Any]:
    name, estimate, error, freedom = measured
    margin = critical_value(freedom, alpha) * error
    gap = {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}
    nothing = dict.fromkeys(gap, 0.0)
    found = float(1 - scipy.special.ndtri(0.8) / scipy.special.ndtri(alpha / 2))
    return {
        "name": name,
        "raw": gap,
        "explained": nothing,
        "unexplained": gap,
        "detectable": found * margin,
    }


def _judge(
    paired: Paired, measured: list[_Measured], question: Question, alpha: float
) -> dict[str, Any]:
    """Mean gaps alone are judged, with no search of regions."""
    assert question.tolerance is not None
    means = [
        materiality.Gap(m.name, None, m.estimate, m.error, question.direction) for m in measured
    ]
    critical, tolerance = partial(critical_value, measured[0].freedom), float(question.tolerance)
    return materiality.decide(means, [], critical, paired.sample.sizes, tolerance, alpha)


def _responses(paired: Paired) -> list[dict[str, Any]]:
    """Each column's paired t test. For a category it is that of its commonest class."""
    y = paired.sample.y
    if y.form.words:
        return []
    classes = [y.class_indicators(j, 2)[0][:, :1] for j in range(len(y.levels))]
    gaps, errors, freedom = _differences(paired, torch.cat([y.numeric, *classes], 1))
    scales = [*column_scales(y).tolist(), *[1.0] * len(classes)]
    pvalues = 2 * scipy.special.stdtr(
        freedom, -(gaps / errors.clamp(min=1e-12)).abs().cpu().double().numpy()
    )
    parts = zip(
        y.names,
        gaps.tolist(),
        scales,
        pvalues.tolist(),
        scipy.stats.false_discovery_control(pvalues).tolist(),
        strict=True,
    )
    rows = {
        name: {"name": name, "gap": gap * scale, "pvalue": p, "qvalue": q}
        for name, gap, scale, p, q in parts
    }
    return [rows[name] for name in y.given_names or y.names]
