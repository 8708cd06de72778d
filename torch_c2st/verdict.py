"""From a method's outcome to a `Result`, with the checks that say when to doubt it."""

import math

import torch

from torch_c2st.checks import Findings
from torch_c2st.checks.fragility import check_bias, check_rejection
from torch_c2st.checks.leaks import find_giveaways, find_leaks
from torch_c2st.checks.overlap import (
    assess_overlap,
    column_moves,
    rough_logit,
)
from torch_c2st.checks.serial import notice_in_x, notice_in_y, shift_outlasts_dependence
from torch_c2st.checks.weights import doubt_weights
from torch_c2st.data.sample import Sample
from torch_c2st.errors import require
from torch_c2st.findings import ColumnMove, Details, Diagnostics, Settings
from torch_c2st.inference.nuisance import pilot_fit
from torch_c2st.inference.persistence import cut_periods
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.methods.exact import marginal
from torch_c2st.result import Result
from torch_c2st.runtime import Rng

# A subsample of this share of the rows still has most of them beside their neighbours.
_MOST_NEIGHBOURS = 0.8


def run_method(
    method: Method, sample: Sample, alpha: float, settings: Settings, rng: Rng
) -> Result:
    dependence = sample.dependence
    given = {
        "time": dependence.moments,
        "clusters": dependence.units,
        "weights": dependence.weights,
    }
    for argument, values in given.items():
        require(
            values is None or method.honours_dependence,
            f"method={method.name!r} treats rows as independent and equal, and cannot honour "
            f"{argument}=. Use method='auto'.",
        )
    sample = cut_periods(sample, rng)
    return conditional_result(method, method.run(sample, rng), sample, alpha, settings, rng)


def conditional_result(
    method: Method,
    outcome: Outcome,
    sample: Sample,
    alpha: float,
    settings: Settings,
    rng: Rng,
    head: Sample | None = None,
) -> Result:
    """`head` has each group's first rows, if `sample` is a random part of them.

    If `settings` turn the checks off, only those remain that can make the result inconclusive.
    """
    advised = settings.get("checks", True)
    tested = sample if outcome.logit_rows is None else sample[outcome.logit_rows]
    if outcome.logit is None:
        overlap = assess_overlap(tested, rough_logit(tested, rng))
    else:
        overlap = assess_overlap(tested, outcome.logit)
        if advised and (method.trusts_weights or method.knows_ratio):
            overlap.warnings += doubt_weights(tested, outcome.logit, known=method.knows_ratio)
        if counted := outcome.all_rows:
            # The overlap was measured on a sample, and speaks of all rows.
            found = overlap.diagnostics
            found["effective_sample_size"] *= counted[1] / tested.sizes[1]
            found["rows_outside_overlap"] = (
                found["rows_outside_overlap"] * sum(counted) // len(tested)
            )
    leaks = find_leaks(sample) if advised else find_giveaways(sample)
    timing = sample.dependence.inconclusive
    reasons = [leaks.inconclusive, overlap.inconclusive, timing, outcome.inconclusive]
    inconclusive = next((reason for reason in reasons if reason), None)
    if not inconclusive and not (math.isfinite(outcome.statistic) and 0 <= outcome.pvalue <= 1):
        inconclusive = (
            f"The {method.name} statistic is not finite on these data. Use method='auto'."
        )
    rejected = advised and not inconclusive and outcome.pvalue <= alpha
    trusted = method.knows_ratio and not overlap.warnings
    fragility = _fragility(outcome, tested, alpha, rng) if rejected and not trusted else Findings()
    if rejected and outcome.corrected:
        fragility = check_bias(fragility, outcome.corrected(), alpha)
    serial = (
        _serial(outcome, head or sample, tested) if advised and not inconclusive else Findings()
    )
    doubts = serial.warnings + fragility.warnings + overlap.warnings + outcome.warnings
    doubts += _out_of_reach(
        outcome, alpha, "draws", "Raise the method's draws, or use method='auto'."
    )
    if method.misses_level:
        doubts.append(
            f"method={method.name!r} is known to raise too many false alarms: "
            f"{method.misses_level}. Confirm a rejection with method='auto'."
        )
    counts = row_counts(sample, outcome.rows_used)
    counts["rows"] = outcome.all_rows or counts["rows"]
    return Result(
        method.name,
        0.0 if inconclusive else outcome.statistic,
        1.0 if inconclusive else outcome.pvalue,
        alpha,
        inconclusive=inconclusive,
        warnings=[*sample.notes, *leaks.warnings, *([inconclusive] if inconclusive else doubts)],
        diagnostics={
            **counts,
            **overlap.diagnostics,
            **outcome.diagnostics,
            **fragility.diagnostics,
            **serial.diagnostics,
        },
        settings={**settings, "method": method.settings()},
        details={
            "types": column_types(sample),
            **overlap.details,
            **({} if inconclusive else _null_law(outcome)),
        },
    )


def _out_of_reach(outcome: Outcome, alpha: float, what: str, cure: str) -> list[str]:
    draws = outcome.null_draws
    if draws is None or outcome.has_tail or min(outcome.pvalue, 1 / (len(draws) + 1)) <= alpha:
        return []
    return [
        f"{len(draws):,} {what} cannot reach alpha={alpha:g}, so no change could be found. {cure}"
    ]


def _serial(outcome: Outcome, sample: Sample, tested: Sample) -> Findings:
    """The method's own residuals serve, unless it kept too few of the rows' neighbours."""
    if not len(sample) * _MOST_NEIGHBOURS <= len(tested) <= len(sample):
        return notice_in_y(sample, None)
    return notice_in_y(
        tested, outcome.prediction.residuals if outcome.prediction else outcome.residuals
    )


def _fragility(outcome: Outcome, sample: Sample, alpha: float, rng: Rng) -> Findings:
    prediction = outcome.prediction or pilot_fit(sample.x, sample.y, rng)
    return check_rejection(sample, prediction, outcome.sensitivity, outcome.pvalue, alpha)


def marginal_result(
    sample: Sample, alpha: float, permutations: int, settings: Settings, rng: Rng
) -> Result:
    sample = cut_periods(sample, rng, of_x=True)
    outcome, moved = marginal.permutation_test(sample, permutations, rng)
    inconclusive = sample.dependence.inconclusive
    serial = notice_in_x(sample)
    if serial.warnings and shift_outlasts_dependence(sample):
        serial.warnings = []
    warnings = [*sample.notes, *serial.warnings, *filter(None, [inconclusive])]
    warnings += _out_of_reach(outcome, alpha, "permutations", "Raise permutations.")
    columns: list[ColumnMove] = [
        {"column": name, "pvalue": moved[name], **move}
        for name, move in column_moves(sample, list(moved)[:20]).items()
    ]
    return Result(
        "permutation",
        0.0 if inconclusive else outcome.statistic,
        1.0 if inconclusive else outcome.pvalue,
        alpha,
        "marginal",
        inconclusive,
        warnings,
        diagnostics={**row_counts(sample, outcome.rows_used), **serial.diagnostics},
        settings={**settings, "permutations": permutations},
        details={"types": column_types(sample), "columns": columns, **_null_law(outcome)},
    )


def exact_result(
    method: str, outcome: Outcome, sample: Sample, alpha: float, settings: Settings
) -> Result:
    """For a test that is calibrated by permutation, and so needs no checks on its models."""
    inconclusive = outcome.inconclusive or sample.dependence.inconclusive
    return Result(
        method,
        0.0 if inconclusive else outcome.statistic,
        1.0 if inconclusive else outcome.pvalue,
        alpha,
        inconclusive=inconclusive,
        warnings=[
            *sample.notes,
            *outcome.warnings,
            *_out_of_reach(outcome, alpha, "draws", "Use a larger alpha."),
            *filter(None, [inconclusive]),
        ],
        diagnostics={**row_counts(sample, outcome.rows_used), **outcome.diagnostics},
        settings=settings,
        details={"types": column_types(sample), **({} if inconclusive else _null_law(outcome))},
    )


def row_counts(sample: Sample, used: int) -> Diagnostics:
    dependence = sample.dependence
    counts: Diagnostics = {
        "rows": list(sample.sizes) if len(sample.given) == 2 else sample.group.bincount().tolist(),
        "rows_used": used,
    }
    if dependence.units is not None:
        counts["clusters"] = len(dependence.units.unique())
    if dependence.weights is not None:
        groups = range(len(counts["rows"]))
        counts["effective_rows"] = [dependence.effective_rows(sample.group == k) for k in groups]
    if dependence.timing and dependence.periods is not None:
        counts["periods"] = int(dependence.periods.max()) + 1
        counts["rows_a_period"] = len(sample) / counts["periods"]
        counts["persistence"] = dependence.timing.persistence
        counts["effective_times"] = dependence.timing.effective_times
    return counts


def column_types(sample: Sample) -> dict[str, dict[str, str]]:
    return {"x": sample.x.types(), "y": sample.y.types()}


def _null_law(outcome: Outcome) -> Details:
    if outcome.null_draws is None:
        return {"null_is_normal": outcome.null_is_normal}
    counts, edges = torch.histogram(outcome.null_draws.cpu().double(), 30)
    return {"null": {"edges": edges.tolist(), "counts": counts.long().tolist()}}
