"""A model's scorecard, and the sentences on what the shift did to the model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_c2st.findings import Interval, Score
from torch_c2st.render.wording import (
    Rows,
    amount,
    excludes_0,
    group_names,
    percent,
    size,
    span,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

_RATES = ("error", "calibration error", "recall", "precision")
_OF_ONE_CLASS = ("average precision", "recall", "precision")
# Beside the first metric, one of these is worth a sentence if it is surely worse by so much.
_PLAIN, _NOTABLE = ("error", "auc", "recall", "precision"), 0.02
_SPELT = {"auc": "AUC", "rmse": "RMSE", "mae": "MAE", "poisson deviance": "Poisson deviance"}


def write_score(name: str, value: float) -> str:
    return percent(value) if name in _RATES else amount(value)


def write_gain(name: str, gain: float) -> str:
    return percent(gain, " points") if name in _RATES else amount(gain)


def write_change(name: str, change: Interval) -> str:
    return span(change, rate=name in _RATES)


def score_rows(scorecard: list[Score]) -> Rows:
    """A table with a heading. A column that no metric has is left out."""
    rows: Rows = [("", "before", "after", "change", "if only X moved")]
    for score in scorecard:
        name, change = score["name"], score["change"]
        before, after, expected = (
            "" if value is None else write_score(name, value)
            for value in (score["before"], score["after"], score["expected"])
        )
        moved = write_change(name, change) if change else ""
        rows.append((_SPELT.get(name, name), before, after, moved, expected))
    used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
    rows = rows if len(used) > 2 else rows[1:]
    return [tuple(row[j] for j in used) for row in rows] if scorecard else []


def called(name: str, report: ShiftReport) -> str:
    positive = report.harm.get("positive")
    named = isinstance(positive, str) and positive.casefold() not in ("yes", "true")
    whose = f" on class {positive}" if name in _OF_ONE_CLASS and named else ""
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
    if not excludes_0(change) and name == report.harm.get("metric") and may_be_worse(report):
        return f"{subject} may have {'risen' if change['estimate'] > 0 else 'fallen'} ({move})"
    if not excludes_0(change):
        return f"{subject} has not clearly changed ({move})"
    verb = "rose" if change["estimate"] > 0 else "fell"
    return f"{subject} {verb} {move}, by {size(change, rate=name in _RATES)}"


def also(report: ShiftReport) -> list[str]:
    """On a metric that is missing, or on another that clearly got worse where the first did not."""
    if lacks := report.harm.get("lacks"):
        return [
            f"There is no {_SPELT.get(lacks, lacks)}, since a group has only one of the classes."
        ]
    if report.harm.get("model") != "predictions" or is_worse(report):
        return []
    for score in report.scorecard[1:]:
        name, after, change = score["name"], score["after"], score["change"]
        if after is not None and change and name in _PLAIN:
            fell = change["high"] < -_NOTABLE if name != "error" else change["low"] > _NOTABLE
            if fell:
                return [
                    f"But its {called(name, report)} went {_move(name, score['before'], after)}."
                ]
    return []


def is_worse(report: ShiftReport) -> bool:
    return "worse" in report.harm and report.harm["worse"]["low"] > 0


def may_be_worse(report: ShiftReport) -> bool:
    """By enough to matter, as far as the estimate goes."""
    return "worse" in report.harm and report.harm["worse"]["estimate"] > report.harm["notable"]


def is_no_worse(report: ShiftReport) -> bool:
    """Any harm has been shown to be small, or within the tolerance."""
    small = "worse" in report.harm and report.harm["worse"]["high"] < report.harm["notable"]
    return small or report.materiality == "negligible"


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
        f"Retraining was tried on a simple model. Its {called(name, report)} on held-out new rows "
        f"went {move}{doubt}."
    ]


def table(report: ShiftReport) -> dict[str, Rows]:
    harm = report.harm
    title = "A simple model of the first group" if harm.get("model") == "probe" else "The model"
    if "positive" in harm:
        at = f" from a probability of {harm['threshold']:g}" if "threshold" in harm else ""
        title += f", which flags class {harm['positive']}{at}"
    rows = score_rows(report.scorecard)
    if rows and report.compares:
        names = dict(zip(("before", "after"), group_names(report.concept), strict=True))
        names |= {"change": "gap", "if only X moved": "the first at the second's X"}
        rows[0] = tuple(names.get(each, each) for each in rows[0])
    return {title: rows} if rows else {}
