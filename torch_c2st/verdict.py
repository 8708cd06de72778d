"""From a method's outcome to a `Result`, with the checks that say when to doubt it."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from torch_c2st.checks import Findings
from torch_c2st.checks.fragility import check_bias, check_rejection, with_second_opinion
from torch_c2st.checks.leaks import doubt_heavy_weights, find_giveaways, find_leaks
from torch_c2st.checks.overlap import assess_overlap, column_moves, doubt_weights, rough_logit
from torch_c2st.checks.serial import in_time, order_in_x, order_in_y, thinned
from torch_c2st.data.copies import copies_in, with_copies_once
from torch_c2st.data.sample import Sample
from torch_c2st.errors import require
from torch_c2st.findings import ColumnMove, Details, Diagnostics, Doubt, Settings, kind_of
from torch_c2st.inference.nuisance import pilot_fit
from torch_c2st.inference.persistence import SERIAL_COLUMNS, cut_periods
from torch_c2st.inference.wandering import gap_pvalue
from torch_c2st.methods import marginal
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.result import Result
from torch_c2st.runtime import Rng

Fitted = TypeVar("Fitted")
# A subsample of this share of the rows still has most of them beside their neighbours.
_MOST_NEIGHBOURS = 0.8
# A test of X describes so many of the columns that moved.
_MOVED_COLUMNS = 20
# A sum over K periods is at most sqrt(K) of its standard errors, which is plenty past this many.
_FEW_PERIODS = 40
# The part of the level that a bound may spend, where the full test has had its turn.
_SHARE_OF_BOUND = 0.25


def run_method(
    method: Method,
    sample: Sample,
    alpha: float,
    settings: Settings,
    rng: Rng,
    checks: bool = True,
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
    sample, outcome, rng = allowing_for_dependence(
        sample, rng, method.run, _residuals_of, clustered=method.honours_dependence
    )
    return conditional_result(method, outcome, sample, alpha, settings, rng, checks=checks)


def allowing_for_dependence(
    given: Sample,
    rng: Rng,
    fit: Callable[[Sample, Rng], Fitted],
    residuals_of: Callable[[Fitted], tuple[Tensor | None, Tensor | None]],
    *,
    clustered: bool = True,
) -> tuple[Sample, Fitted, Rng]:
    """Fit Y given X with copies counted once. If the residuals show an order, fit again in time.

    `residuals_of` also gives their rows, unless those are all. `clustered` says that `fit` takes
    clusters and periods. The second fit draws what it would have with `time=` given.
    """
    copies, fresh = copies_in(given), deepcopy(rng)
    sample = cut_periods(with_copies_once(given, copies, clustered=clustered), rng)
    fitted = fit(sample, rng)
    residuals, rows = residuals_of(fitted)
    tested = sample if rows is None else sample[rows]
    # A method's own residuals serve, unless it kept too few of the rows' neighbours.
    enough = len(tested) >= len(sample) * _MOST_NEIGHBOURS
    order = order_in_y(tested, residuals) if enough else None
    # Other methods' residuals may not be held out, and a model that overfits hides the order.
    if order is None and not (enough and (clustered or residuals is None)):
        order = order_in_y(sample, None)
    if order is None:
        return sample, fitted, rng
    sample = with_copies_once(given, copies, clustered=False)
    sample = cut_periods(in_time(sample, order, "Y, after allowing for X,"), fresh)
    sample = sample if clustered else thinned(sample)
    return sample, fit(sample, fresh), fresh


def _residuals_of(outcome: Outcome) -> tuple[Tensor | None, Tensor | None]:
    fit = outcome.prediction
    return fit.first_residuals(SERIAL_COLUMNS) if fit else outcome.residuals, outcome.logit_rows


def allowing_for_dependence_of_x(given: Sample, rng: Rng) -> Sample:
    """With copies of X counted once, and in periods if time is given or X shows an order."""
    copies = copies_in(given, of_x=True)
    sample = with_copies_once(given, copies, clustered=True)
    if order := order_in_x(sample):
        sample = in_time(with_copies_once(given, copies, clustered=False), order, "X")
    return cut_periods(sample, rng, of_x=True)


def _beyond_wandering(
    outcome: Outcome, sample: Sample, alpha: float, logit: Tensor | None = None
) -> tuple[Outcome, Sample]:
    """Few periods hide even a huge change from the full test, so a plain bound may reject."""
    dependence = sample.dependence
    timing, periods = dependence.timing, dependence.periods
    if timing is None or periods is None or dependence.weights is not None:
        return outcome, sample
    if not timing.inconclusive and (outcome.pvalue <= alpha or periods.max() > _FEW_PERIODS):
        return outcome, sample
    share = 1 if timing.inconclusive else _SHARE_OF_BOUND
    if dependence.units is not None or (pvalue := gap_pvalue(sample, logit) / share) > alpha:
        return outcome, sample
    note = "There are few independent periods, but the gap is far beyond each group's wandering."
    dependence = replace(dependence, timing=replace(timing, inconclusive=None))
    return (
        replace(outcome, pvalue=pvalue, null_draws=None, sensitivity=None),
        replace(sample, dependence=dependence, notes=(*sample.notes, note)),
    )


def conditional_result(
    method: Method,
    outcome: Outcome,
    sample: Sample,
    alpha: float,
    settings: Settings,
    rng: Rng,
    checks: bool = True,
) -> Result:
    """Without `checks`, only those remain that can make the result inconclusive."""
    if outcome.logit is not None and outcome.logit_rows is None:
        outcome, sample = _beyond_wandering(outcome, sample, alpha, outcome.logit)
    tested = sample if outcome.logit_rows is None else sample[outcome.logit_rows]
    overlap = _overlap(outcome, tested, rng)
    if checks and outcome.logit is not None and (method.trusts_weights or method.knows_ratio):
        unbalanced = doubt_weights(tested, outcome.logit, known=method.knows_ratio)
        if unbalanced and isinstance(method, DoublyRobust):
            method, notes = replace(method, ratio=None), [f"{unbalanced[0]} So it was estimated."]
            sample = replace(sample, notes=(*sample.notes, *notes))
            return conditional_result(method, method.run(sample, rng), sample, alpha, settings, rng)
        overlap.warnings += unbalanced
    leaks = find_leaks(sample) if checks else find_giveaways(sample)
    inconclusive = (
        sample.dependence.too_few
        or leaks.inconclusive
        or overlap.inconclusive
        or sample.dependence.inconclusive
        or outcome.inconclusive
    )
    if not inconclusive and not (math.isfinite(outcome.statistic) and 0 <= outcome.pvalue <= 1):
        inconclusive = (
            f"The {method.name} statistic is not finite on these data. Use method='auto'."
        )
    fragility, doubts = Findings(), overlap.warnings + outcome.warnings
    if method.misses_level:
        known = f"method={method.name!r} is known to raise too many false alarms"
        doubts.append(Doubt("biased", f"{known}: {method.misses_level}."))
    rejects = not inconclusive and outcome.pvalue <= alpha
    # On raw pixels the self-check can withdraw a rejection, so it is never skipped.
    checked = checks or tested.x.image_shape is not None
    if rejects and checked and (overlap.warnings or not method.knows_ratio):
        fit = outcome.prediction or pilot_fit(tested.x, tested.y, rng)
        fragility = check_rejection(
            tested, fit, outcome.sensitivity, outcome.pvalue, alpha, outcome.lost_variance
        )
    if rejects and checks:
        if outcome.corrected:
            fragility = check_bias(fragility, outcome.corrected(), alpha, "debias=True")
        elif "biased" in map(kind_of, doubts):
            corrected = DoublyRobust().run(sample, rng).pvalue
            fragility = check_bias(fragility, corrected, alpha, "method='auto'")
    doubts = with_second_opinion(doubts, fragility.diagnostics.get("corrected_pvalue"), alpha)
    doubts = fragility.warnings + doubts
    doubts += _out_of_reach(
        outcome, alpha, "draws", "Raise the method's draws, or use method='auto'."
    )
    found = Findings(
        diagnostics=overlap.diagnostics | fragility.diagnostics,
        warnings=leaks.warnings + ([] if inconclusive else doubts),
        inconclusive=inconclusive,
        details=overlap.details,
    )
    settings = settings | {"method": method.settings()}
    return _result(method.name, outcome, sample, alpha, settings, found)


def _result(
    method: str, outcome: Outcome, sample: Sample, alpha: float, settings: Settings, found: Findings
) -> Result:
    """An inconclusive result has a p-value of 1, and its reason as the last warning."""
    found = replace(found, warnings=found.warnings + doubt_heavy_weights(sample))
    found = _voided(found, rejects=outcome.pvalue <= alpha)
    counts = row_counts(sample, outcome.rows_used)
    counts["rows"] = outcome.all_rows or counts["rows"]
    result = Result(
        method,
        outcome.statistic,
        outcome.pvalue,
        alpha,
        inconclusive=found.inconclusive,
        warnings=[*sample.notes, *found.warnings],
        diagnostics=counts | outcome.diagnostics | found.diagnostics,
        settings=settings,
        details={"types": column_types(sample), **found.details},
    )
    if found.inconclusive:
        warnings = [*result.warnings, found.inconclusive]
        return replace(result, statistic=0.0, pvalue=1.0, warnings=warnings)
    return replace(result, details=result.details | _null_law(outcome))


def _voided(found: Findings, *, rejects: bool) -> Findings:
    """An answer that one of its warnings takes back is no answer."""
    kind = "invalid" if rejects else "blind"
    reason = next((str(each) for each in found.warnings if kind_of(each) == kind), None)
    if found.inconclusive or reason is None:
        return found
    rest = [each for each in found.warnings if each != reason]
    return replace(found, inconclusive=reason, warnings=rest)


def _overlap(outcome: Outcome, tested: Sample, rng: Rng) -> Findings:
    logit = rough_logit(tested, rng) if outcome.logit is None else outcome.logit
    overlap = assess_overlap(tested, logit)
    if outcome.all_rows:
        # The overlap was measured on a sample, and speaks of all rows.
        found, rows = overlap.diagnostics, sum(outcome.all_rows)
        found["effective_sample_size"] *= outcome.all_rows[1] / tested.sizes[1]
        found["rows_outside_overlap"] = found["rows_outside_overlap"] * rows // len(tested)
    return overlap


def _out_of_reach(outcome: Outcome, alpha: float, what: str, cure: str) -> list[str]:
    draws = outcome.null_draws
    if draws is None or outcome.has_tail or not alpha < outcome.pvalue <= 1.5 / (len(draws) + 1):
        return []
    doubt = f"With {len(draws):,} {what}, no change could be found at alpha={alpha:g}"
    return [Doubt("blind", f"{doubt}, though the statistic passes them all. {cure}")]


def marginal_result(
    sample: Sample, alpha: float, permutations: int, settings: Settings, rng: Rng
) -> Result:
    sample = allowing_for_dependence_of_x(sample, rng)
    outcome, moved = marginal.permutation_test(sample, permutations, alpha, rng)
    outcome, sample = _beyond_wandering(outcome, sample, alpha)
    columns: list[ColumnMove] = [
        {"column": name, "pvalue": moved[name], **move}
        for name, move in column_moves(sample, list(moved)[:_MOVED_COLUMNS]).items()
    ]
    found = Findings(
        warnings=outcome.warnings
        + _out_of_reach(outcome, alpha, "permutations", "Raise permutations."),
        inconclusive=sample.dependence.inconclusive,
        details={"columns": columns},
    )
    settings = settings | {"permutations": permutations}
    result = _result("permutation", outcome, sample, alpha, settings, found)
    return replace(result, question="marginal")


def exact_result(
    method: str, outcome: Outcome, sample: Sample, alpha: float, settings: Settings
) -> Result:
    """For a test that is calibrated by permutation, and so needs no checks on its models."""
    found = Findings(
        warnings=outcome.warnings + _out_of_reach(outcome, alpha, "draws", "Use a larger alpha."),
        inconclusive=outcome.inconclusive or sample.dependence.inconclusive,
    )
    return _result(method, outcome, sample, alpha, settings, found)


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
    if dependence.rise is not None:
        counts["serial_dependence"] = dependence.rise
    return counts


def column_types(sample: Sample) -> dict[str, dict[str, str]]:
    return {"x": sample.x.types(), "y": sample.y.types()}


def _null_law(outcome: Outcome) -> Details:
    if outcome.null_draws is None:
        return {"null_is_normal": outcome.null_is_normal}
    counts, edges = torch.histogram(outcome.null_draws.cpu().double(), 30)
    return {"null": {"edges": edges.tolist(), "counts": counts.long().tolist()}}
