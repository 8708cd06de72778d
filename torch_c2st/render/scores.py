"""A model's scorecard, and the sentences on what the shift did to the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_c2st.findings import Interval, Score
from torch_c2st.render.wording import Rows, amount, excludes_0, number, percent, size, span

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

_RATES = ("error", "calibration error", "recall", "precision")
_OF_ONE_CLASS = ("average precision", "recall", "precision")
_SPELT = {"auc": "AUC", "rmse": "RMSE", "mae": "MAE", "poisson deviance": "Poisson deviance"}


def write_score(name: str, value: float) -> str:
    return percent(value) if name in _RATES else amount(value)


def score_rows(scorecard: list[Score]) -> Rows:
    rows = []
    for score in scorecard:
        name, after, change = score["name"], score["after"], score["change"]
        text = write_score(name, score["before"])
        if after is not None and change is not None:
            text += f" to {write_score(name, after)}, by {span(change, rate=name in _RATES)}"
        if score["expected"] is not None:
            text += f"; expected {write_score(name, score['expected'])}"
        rows.append((_SPELT.get(name, name), text))
    return rows


def called(name: str, report: ShiftReport) -> str:
    positive = report.harm.get("positive")
    whose = f" for {positive}" if name in _OF_ONE_CLASS and isinstance(positive, str) else ""
    return _SPELT.get(name, name) + whose


def _move(name: str, before: float, after: float) -> str:
    return f"from {write_score(name, before)} to {write_score(name, after)}"


def effect(report: ShiftReport) -> str | None:
    """A clause on the metric that matters, if the new rows have labels."""
    if not report.scorecard:
        return None
    score = report.scorecard[0]
    name, after, change = score["name"], score["after"], score["change"]
    if after is None or change is None:
        return None
    whose = "a simple model's" if report.harm["model"] == "probe" else "the model's"
    subject, move = f"{whose} {called(name, report)}", _move(name, score["before"], after)
    rate = name in _RATES
    if not excludes_0(change):
        return f"{subject} went {move}, which may be chance ({_ends(change, rate)})"
    verb = "rose" if change["estimate"] > 0 else "fell"
    return f"{subject} {verb} {move}, by {size(change, rate=rate)}"


def _ends(change: Interval, rate: bool) -> str:
    if rate:
        low, high = (percent(change[end], "", signed=True) for end in ("low", "high"))
        return f"{low} to {high} points"
    return f"{number(change['low'])} to {number(change['high'])}"


def is_worse(report: ShiftReport) -> bool:
    return "worse" in report.harm and report.harm["worse"]["low"] > 0


def of_weights(report: ShiftReport) -> list[str]:
    """What weights on the old rows can do, where the rows moved."""
    harm = report.harm
    if not harm or not (report.covariate.reject or report.cause == "label" or is_worse(report)):
        return []
    rows = f"{harm['effective_rows']:,.0f} of the {report.concept.diagnostics['rows'][0]:,}"
    if not harm["sound"]:
        return [f"Reweighting cannot help: the weights would rest on about {rows} old rows."]
    if not (is_worse(report) and (report.covariate.reject or report.cause == "label")):
        return (
            [f"The weights are worth about {rows} old rows."] if report.action == "reweight" else []
        )
    name, left = harm["metric"], harm["unexplained"]
    value = f"{_SPELT.get(name, name)} is {write_score(name, harm['weighted'])}"
    if left["low"] <= 0:
        extent = "accounts for" if report.action == "reweight" else "may account for"
    elif report.action == "reweight" or 2 * left["estimate"] < harm["worse"]["estimate"]:
        extent = "accounts for a part of"
    else:
        extent = "does not account for"
    return [
        f"The new mix of rows {extent} the harm: weighted to match it, the old rows' {value}. "
        f"Those weights are worth about {rows} rows."
    ]


def of_retraining(report: ShiftReport) -> list[str]:
    if not (trial := report.harm.get("retraining")):
        return []
    name = trial["metric"]
    move = _move(name, trial["before"], trial["after"])
    doubt = "" if trial["gain"]["low"] > 0 else ", which is no clear gain"
    return [
        f"In a trial, training on the new rows too took a simple model's {called(name, report)} "
        f"on such rows {move}{doubt}."
    ]


def table(report: ShiftReport) -> dict[str, Rows]:
    harm, rows = report.harm, score_rows(report.scorecard)
    if not rows:
        return {}
    if "positive" in harm:
        at = f", from a probability of {harm['threshold']:g}" if "threshold" in harm else ""
        rows.append(("the flagged class", f"{harm['positive']}{at}"))
    if report.scorecard[0]["expected"] is not None:
        rows.append(("expected", "is what the old rows give, when weighted to the new X"))
    whose = "A simple model of the old rows" if harm["model"] == "probe" else "The model"
    return {f"{whose}, before and after": rows}
