"""Describe any answer, and lay that out as text. Scans are worded here."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from torch_c2st.render import of_diagnosis, of_estimates, of_remedy, of_result, plots
from torch_c2st.render.wording import (
    KINDS,
    NOT_PROOF,
    Rows,
    Summary,
    as_interval,
    confidence,
    p_text,
    printable,
    span,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.changepoints.scan import Changes

_LINE_WIDTH, _WIDEST_LABEL = 96, 32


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


_BY_KIND: dict[str, Callable[[Any], Summary]] = {
    "result": of_result.summarize,
    "diagnosis": of_diagnosis.summarize,
    "remedy": of_remedy.summarize,
    "changes": _changes,
    "estimate": of_estimates.of_loss,
    "shares": of_estimates.of_shares,
}
