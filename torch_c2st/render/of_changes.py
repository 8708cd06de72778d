"""What a scan of a stream says."""

import re
from typing import Any

from torch_c2st.findings import (
    ChangesData,
    Interval,
)
from torch_c2st.render.of_result import facts_of
from torch_c2st.render.wording import KINDS, NOT_PROOF, Summary, confidence, p_text, span


def _when(time: Any) -> str:
    if not isinstance(time, str):
        return f"{time:.12g}"
    return time if time.startswith("P") else re.sub(r" 00:00:00$", "", time.replace("T", " "))


def summarize(data: ChangesData) -> Summary:
    changes, p = data["changes"], p_text(data["pvalue"])
    has_x = not data["details"] or bool(data["details"]["types"]["x"])
    subject = "Y given X" if has_x else "Y"
    if data["inconclusive"]:
        summary = Summary("No evidence either way.", "unknown", [data["inconclusive"]])
    elif not changes:
        summary = Summary(f"No change in {subject} was detected ({p}).", "quiet", [NOT_PROOF])
    else:
        when = f"at {_when(changes[0]['at'])}" if len(changes) == 1 else f"{len(changes)} times"
        if data["warnings"]:
            summary = Summary(f"{subject} may have changed {when} ({p}).", "unknown", [])
        else:
            reading = ["Any drift in X has been allowed for."] * has_x
            summary = Summary(f"{subject} changed {when} ({p}).", "changed", reading)
    for k, change in enumerate(changes, 1):
        size: Interval = {
            "estimate": change["size"],
            "low": change["size_low"],
            "high": change["size_high"],
        }
        summary.sections[f"Change {k} ({confidence(data['alpha'])} intervals)"] = [
            ("when", f"{_when(change['at'])} ({_when(change['low'])} to {_when(change['high'])})"),
            ("what", f"{KINDS[change['kind']]}, {p_text(change['pvalue'])}"),
            (f"step in {change['of']}", span(size)),
        ]
    summary.sections["X's drift (the spread of its mean over time)"] = [
        (each["column"], f"{each['size']:.2f} sd") for each in data["timeline"].get("x", [])
    ]
    summary.facts = facts_of(data) if data["details"] else []
    summary.warnings = [w for w in data["warnings"] if w != data["inconclusive"]]
    return summary
