"""Describe any answer, and lay that out as text. Scans and remedies are worded here."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from torch_c2st.findings import Interval, RemedyData
from torch_c2st.render import of_diagnosis, of_estimates, of_result, plots
from torch_c2st.render.wording import (
    KINDS,
    NOT_PROOF,
    Rows,
    Summary,
    amount,
    as_interval,
    confidence,
    ends,
    p_text,
    printable,
    some,
    span,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.adaptation.remedy import Remedy
    from torch_c2st.changepoints.scan import Changes

_LINE_WIDTH, _WIDEST_LABEL = 96, 32
_ASSUMES = {
    "nothing": "keeps the model as it is",
    "align X": "assumes that each column was only shifted and scaled",
    "importance weights": "assumes that Y given X is the same",
    "class weights": "assumes that only the mix of classes moved",
}
# An option with less of the blend's weight than this is not named in a sentence.
_NOTABLE_WEIGHT = 0.15


def summarize(answer: Any) -> Summary:
    summary = _BY_KIND[answer.kind](answer)
    summary.warnings = [each for each in answer.warnings if each != summary.inconclusive]
    return summary


def text(answer: Any) -> str:
    summary = summarize(answer)
    sentences = [*summary.reading, *(f"Warning: {warning}" for warning in summary.warnings)]
    # The headline stays whole, since programs log the first line.
    lines = [printable(summary.headline)] + [
        textwrap.fill(printable(each), _LINE_WIDTH, break_on_hyphens=False) for each in sentences
    ]
    tables = summary.tables
    # One test's facts are few, and follow its verdict with no title.
    if answer.kind == "result":
        lines += _aligned(summary.facts)
    else:
        tables += summary.how
    for title, rows in tables:
        lines += ["", printable(title), *_aligned(rows)]
    return "\n".join(lines)


def _aligned(rows: Rows) -> list[str]:
    cells = [list(map(printable, row)) for row in rows]
    widths = [min(_WIDEST_LABEL, max(map(len, column))) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _when(time: Any) -> str:
    """A number, a duration in ISO 8601, or a date with its time of day if it has one."""
    if not hasattr(time, "isoformat"):
        return f"{time:.12g}"
    text = time.isoformat()
    return text if text.startswith("P") else text.replace("T", " ").removesuffix(" 00:00:00")


def _changes(scan: Changes) -> Summary:
    changes, timeline, p = scan.changes, scan.timeline, p_text(scan.pvalue)
    has_x = not scan.details or bool(scan.details["types"]["x"])
    subject = "Y given X" if has_x else "Y"
    when = f"at {_when(changes[0]['at'])}" if len(changes) == 1 else f"{len(changes)} times"
    if scan.inconclusive:
        summary = of_result.undecided(scan.inconclusive)
    elif not changes:
        summary = Summary(f"No change in {subject} was detected ({p}).", "quiet", [NOT_PROOF])
    else:
        reading = ["Any drift in X has been allowed for."] if has_x else []
        summary = Summary(f"{subject} changed {when} ({p}).", "changed", reading)
    for k, change in enumerate(changes, 1):
        size = as_interval(change["size"], change["size_low"], change["size_high"])
        summary.sections[f"Change {k} ({confidence(scan.alpha)} intervals)"] = [
            ("when", with_range(change["at"], change["low"], change["high"], _when)),
            ("what", f"{KINDS[change['kind']]}, {p_text(change['pvalue'])}"),
            (f"step in {change['of']}", span(size)),
        ]
    summary.sections["X's drift (the spread of its mean over time)"] = [
        (each["column"], f"{each['size']:.2f} sd") for each in timeline.get("x", [])
    ]
    summary.facts = of_result.facts_of(scan) if scan.details else []
    summary.over_time = True
    if timeline.get("x"):
        summary.pictures.append(("Y given X over time", partial(plots.y_over_time, scan)))
        summary.pictures.append(("X's drift", partial(plots.x_over_time, scan)))
    elif timeline:
        summary.pictures.append(("Y over time", partial(plots.y_over_time, scan)))
    return summary


def _remedy(remedy: Remedy) -> Summary:
    data = remedy.to_dict()
    summary = _unmeasured(data) if data["gain"] is None else _measured(data, data["gain"])
    old, new = data["diagnostics"]["rows"]
    summary.facts = [("rows", f"{old:,} old and {new:,} new")]
    if data["model"] == "probe":
        summary.facts.append(("the model", "a linear probe of the old rows"))
    if fits := data.get("fits"):
        summary.facts.append(("calls of fit", str(fits)))
    return summary


def _unmeasured(data: RemedyData) -> Summary:
    chosen = max(data["options"], key=lambda each: each["weight"])["name"]
    action = (
        "The model is left as it is"
        if chosen == "nothing"
        else "A new mix of classes fits X, so the classes are reweighted"
    )
    reading = [
        "Any of these can do harm if its assumption fails. Pass option= to use one of them, or "
        "label some new rows to have them compared."
    ]
    table = [(each["name"], _ASSUMES[each["name"]]) for each in data["options"]]
    return Summary(
        f"{action}. With no new labels, no gain can be measured.",
        "unknown",
        reading,
        {"Options that need no new labels": table},
    )


def _measured(data: RemedyData, gain: Interval) -> Summary:
    options, loss = data["options"], data["loss"]
    write = "{:z.1%}".format if loss == "error" else amount
    before = options[0]["loss"] or 0.0
    leading = [
        o["name"]
        for o in sorted(options, key=lambda o: -o["weight"])
        if o["weight"] >= _NOTABLE_WEIGHT
    ]
    after = write(before - gain["estimate"])
    move = f"from {write(before)} to {after}, a gain of {with_range(*ends(gain), write)}"
    retrained = data["model"] == "retrained"
    subject = f"Retraining ({leading[0]})" if retrained else "The remedy"
    if options[0]["weight"] == 1:
        summary = Summary("Nothing did better than the model as it is: keep it.", "quiet")
    elif gain["low"] > 0:
        summary = Summary(f"{subject} takes the {loss} on new rows {move}.", "changed")
    else:
        headline = f"{subject} may help, but that is not yet clear: the {loss} goes {move}."
        summary = Summary(headline, "unknown")
    if not retrained and options[0]["weight"] < 1:
        summary.reading.append(
            f"It is a blend, mostly of: {', '.join(leading or ['many options'])}."
        )
        ensemble = data["ensemble"]["estimate"] if "ensemble" in data else 0
        if ensemble > 0:
            rest = gain["estimate"] - ensemble
            owed = f"about {write(rest)}" if rest > 0 else "none of this"
            summary.reading.append(
                f"An ensemble that knows only the old rows gains {write(ensemble)}, so {owed} is "
                "owed to the new rows."
            )
    if data["mechanism"] == "labels":
        rows = some(data["suspects"][:8])
        summary.reading.append(
            "The labels look changed, and the gain is measured against the new ones. If those are "
            "wrong, the remedy learns their mistakes. See remedy.report"
            + (f", and check rows {rows} first." if rows else ".")
        )
    table = [
        (
            each["name"],
            f"{write(each['loss'])}, gain {with_range(*ends(each['gain']), write)}"
            + ("" if retrained else f", weight {each['weight']:.0%}"),
        )
        for each in options
        if each["loss"] is not None and each["gain"] is not None
    ]
    title = f"Each option's {loss} alone ({confidence(data['alpha'])} intervals)"
    summary.sections[title] = table
    gains = [("the remedy", gain), *((o["name"], o["gain"]) for o in options[1:] if o["gain"])]
    summary.pictures = [
        ("Each option's gain", partial(plots.intervals, gains, f"fall in the {loss}"))
    ]
    if curves := data.get("calibration"):
        summary.pictures.append(("Calibration on new rows", partial(plots.calibrations, curves)))
    return summary


_BY_KIND: dict[str, Callable[[Any], Summary]] = {
    "result": of_result.summarize,
    "diagnosis": of_diagnosis.summarize,
    "remedy": _remedy,
    "changes": _changes,
    "estimate": of_estimates.of_loss,
    "shares": of_estimates.of_shares,
}
