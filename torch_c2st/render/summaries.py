"""Describe any answer by its kind. The short ones are worded here: scans, losses and shares."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch_c2st.findings import AnswerData, ChangesData, EstimateData, Interval, SharesData
from torch_c2st.render import of_diagnosis, of_remedy, of_result, plots
from torch_c2st.render.wording import (
    KINDS,
    NOT_PROOF,
    Summary,
    amount,
    confidence,
    p_text,
    percent_range,
    span,
)

_LISTED_CLASSES = 20


def summarize(data: AnswerData) -> Summary:
    return _BY_KIND[data["kind"]](data)


def figure(data: AnswerData) -> Any:
    summary = summarize(data)
    return plots.figure(summary.pictures, stacked=summary.over_time)


def _interval(estimate: float, low: float, high: float) -> Interval:
    return {"estimate": estimate, "low": low, "high": high}


def _estimate(data: EstimateData) -> Summary:
    headline = (
        f"Expect a loss of {amount(data['value'])} ({amount(data['low'])} to "
        f"{amount(data['high'])}), against {amount(data['reference'])} in the reference."
    )
    moved = "the mix of classes" if data["diagnostics"].get("shift") == "label" else "X"
    reading = [f"This holds if only {moved} has moved. Other changes show only once labels come."]
    facts = [
        ("interval", confidence(data["alpha"])),
        ("new rows outside the reference", f"{data['outside']:.1%}"),
    ]
    if effective := data["diagnostics"].get("effective_sample_size"):
        facts.append(("effective reference rows", f"{effective:,.0f}"))
    means = [
        ("the reference", _interval(data["reference"], data["reference"], data["reference"])),
        ("the new rows", _interval(data["value"], data["low"], data["high"])),
    ]
    picture = ("The loss to expect", partial(plots.intervals, means, "mean loss"))
    return Summary(
        headline, "quiet", reading, facts=facts, warnings=data["warnings"], pictures=[picture]
    )


def _shares(data: SharesData) -> Summary:
    names, before, after = list(map(str, data["classes"])), data["before"], data["shares"]
    intervals = list(map(_interval, after, data["low"], data["high"]))
    ranges = list(map(percent_range, intervals))
    order = sorted(range(len(names)), key=lambda k: -abs(after[k] - before[k]))
    first, verb = order[0], "may be" if data["warnings"] else "is about"
    summary = Summary(
        f"Class {names[first]} {verb} {after[first]:.0%} of the new rows ({ranges[first]}), "
        f"against {before[first]:.0%} in the reference.",
        "unknown" if data["warnings"] else "quiet",
        ["This holds if only the mix of classes has moved."],
        warnings=data["warnings"],
    )
    weights = data["weights"]
    summary.sections[f"Each class's share ({confidence(data['alpha'])} intervals)"] = [
        (names[k], f"{before[k]:.1%} to {after[k]:.1%} ({ranges[k]}), weight {weights[k]:.3g}")
        for k in order[:_LISTED_CLASSES]
    ]
    drawn = order[: plots.MOST_BARS]
    shown, marks = [(names[k], intervals[k]) for k in drawn], [before[k] for k in drawn]
    summary.pictures = [("The shares to expect", partial(plots.expected_shares, shown, marks))]
    return summary


def _when(time: float | str) -> str:
    """A time is stored as a number, or in ISO 8601, where a duration starts with P."""
    if not isinstance(time, str):
        return f"{time:.12g}"
    return time if time.startswith("P") else time.replace("T", " ").removesuffix(" 00:00:00")


def _changes(data: ChangesData) -> Summary:
    changes, timeline, p = data["changes"], data["timeline"], p_text(data["pvalue"])
    has_x = not data["details"] or bool(data["details"]["types"]["x"])
    subject = "Y given X" if has_x else "Y"
    when = f"at {_when(changes[0]['at'])}" if len(changes) == 1 else f"{len(changes)} times"
    if data["inconclusive"]:
        summary = Summary("No evidence either way.", "unknown", [data["inconclusive"]])
    elif not changes:
        summary = Summary(f"No change in {subject} was detected ({p}).", "quiet", [NOT_PROOF])
    elif data["warnings"]:
        summary = Summary(f"{subject} may have changed {when} ({p}).", "unknown")
    else:
        reading = ["Any drift in X has been allowed for."] if has_x else []
        summary = Summary(f"{subject} changed {when} ({p}).", "changed", reading)
    for k, change in enumerate(changes, 1):
        size = _interval(change["size"], change["size_low"], change["size_high"])
        summary.sections[f"Change {k} ({confidence(data['alpha'])} intervals)"] = [
            ("when", f"{_when(change['at'])} ({_when(change['low'])} to {_when(change['high'])})"),
            ("what", f"{KINDS[change['kind']]}, {p_text(change['pvalue'])}"),
            (f"step in {change['of']}", span(size)),
        ]
    summary.sections["X's drift (the spread of its mean over time)"] = [
        (each["column"], f"{each['size']:.2f} sd") for each in timeline.get("x", [])
    ]
    summary.facts = of_result.facts_of(data) if data["details"] else []
    summary.warnings = [each for each in data["warnings"] if each != data["inconclusive"]]
    summary.over_time = True
    if timeline.get("x"):
        summary.pictures.append(("Y given X over time", partial(plots.y_over_time, data)))
        summary.pictures.append(("X's drift", partial(plots.x_over_time, data)))
    elif timeline:
        summary.pictures.append(("Y over time", partial(plots.y_over_time, data)))
    return summary


_BY_KIND: dict[str, Callable[[Any], Summary]] = {
    "result": of_result.summarize,
    "diagnosis": of_diagnosis.summarize,
    "remedy": of_remedy.summarize,
    "changes": _changes,
    "estimate": _estimate,
    "shares": _shares,
}
