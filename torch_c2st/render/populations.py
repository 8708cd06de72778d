"""A diagnosis's opening sentences on two populations, or on the arms of a trial."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_c2st.findings import Gap
from torch_c2st.render import advice, changes
from torch_c2st.render.changes import clearest_gap, gap_name
from torch_c2st.render.wording import (
    FRAGILE,
    KINDS,
    Summary,
    Tone,
    amount,
    excludes_0,
    group_names,
    p_text,
    percent,
    size,
    span,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport


def compare(report: ShiftReport) -> Summary:
    """Opening sentences on two populations: the gap at equal X, and what X leaves out."""
    concept, gap = report.concept, clearest_gap(report)
    one, two = group_names(concept)
    if concept.inconclusive:
        return Summary(
            f"{one} and {two} cannot be compared like for like.",
            "unknown",
            [*changes.rough_gap(report), concept.inconclusive],
        )
    if report.context.get("randomised"):
        return _of_trial(report, gap)
    summary = _verdict(report, gap)
    if report.regions:
        first = report.regions[0]
        there = changes.region_gap(first, report)
        where = changes.region_name(first, report) + (f", by {there}" if there else "")
        summary.reading.insert(0, f"The groups differ most for {where}.")
    if gap:
        write = percent if gap.get("rate") else amount
        summary.reading.append(
            f"Before allowing for X, {gap_name(gap, report)} is {write(gap['before'])} in {one} "
            f"and {write(gap['after'])} in {two}."
        )
        summary.reading += _reversal(report, gap)
    summary.reading += [f"{text}." for text in changes.label_changes(report)]
    summary.reading += against_tolerance(report)
    if (share := report.parts.get("new_share", 0)) >= advice.NOTABLE_SHARE:
        weight = report.parts.get("new_weight")
        carry = "less" if weight is None else percent(weight)
        summary.reading.append(
            f"{percent(share)} of {two} has few counterparts in {one}. Those rows are compared "
            f"too, and carry {carry} of {two}'s weight in the gap."
        )
    summary.reading.append(
        "Like for like means at equal X, and so in these columns only. Any cause of Y that they "
        "leave out, and that differs between the groups, can make a gap or hide one. So this does "
        "not show that the group is its cause."
    )
    return summary


def _reversal(report: ShiftReport, gap: Gap) -> list[str]:
    """Simpson's paradox: a clear raw gap whose sign changes at equal X."""
    raw, adjusted = gap["raw"], gap["unexplained"]
    if not excludes_0(raw) or raw["estimate"] * adjusted["estimate"] >= 0:
        return []
    columns = report.parts.get("columns", []) if report.parts.get("name") == gap["name"] else []
    cause = f"in {columns[0]['column']}" if columns else "in X"
    verb = "reverses" if excludes_0(adjusted) else "goes, and may even reverse,"
    return [f"That raw gap {verb} at equal X, since the groups differ {cause}."]


def _of_trial(report: ShiftReport, gap: Gap | None) -> Summary:
    """One outcome's interval stands alone. The clearest of several needs the test behind it."""
    concept = report.concept
    (one, two), p = group_names(concept), p_text(concept.pvalue)
    reading = [f"The test for an effect of any kind, on the mean or otherwise, gives {p}."]
    if gap and excludes_0(gap["unexplained"]) and (concept.reject or len(report.gaps) == 1):
        verb = "raised" if gap["unexplained"]["estimate"] > 0 else "lowered"
        headline = f"Being in {two} and not {one} {verb} {gap_name(gap, report)} by {_size(gap)}."
        summary = Summary(headline, "changed", reading)
    else:
        found = "had an effect on Y" if concept.reject else "had no effect that was detected"
        tone: Tone = "changed" if concept.reject else "quiet"
        summary = Summary(f"Being in {two} and not {one} {found} ({p}).", tone)
        if gap:
            summary.reading.append(f"The effect on {gap_name(gap, report)} is {_span(gap)}.")
    summary.reading += against_tolerance(report)
    summary.reading.append(
        "This is a causal effect if chance alone dealt the groups, as ratio=1 says. X serves only "
        "to narrow the interval."
    )
    return summary


def _size(gap: Gap) -> str:
    return size(gap["unexplained"], rate=gap.get("rate"))


def _span(gap: Gap) -> str:
    return span(gap["unexplained"], rate=gap.get("rate"))


def _verdict(report: ShiftReport, gap: Gap | None) -> Summary:
    concept = report.concept
    (one, two), p = group_names(concept), p_text(concept.pvalue)
    reading = []
    if gap:
        name, adjusted = gap_name(gap, report), gap["unexplained"]
        reading.append(f"The gap in {name}, {two} minus {one}, is {_span(gap)}.")
    if concept.fragile:
        headline = f"Like for like, {one} and {two} may differ ({p})."
        return Summary(headline, "unknown", [FRAGILE, *reading])
    if gap and excludes_0(adjusted):
        way = "higher" if adjusted["estimate"] > 0 else "lower"
        contrast = f"{way} in {two} than in {one}, by {_size(gap)}"
        if concept.reject:
            return Summary(f"Like for like, {name} is {contrast}.", "changed")
        if len(report.gaps) == 1:
            reading = [
                f"The evidence is modest. The test for a difference of any kind gives {p}, since "
                "it looks at more than the mean."
            ]
            return Summary(f"Like for like, {name} seems {contrast}.", "unknown", reading)
        reading.append(
            "Alone, that interval leaves out 0. The test looks for many kinds of gap, and asks "
            "for more."
        )
    if concept.reject:
        where = "" if gap else changes.most_clearly(report)
        name = changes.outcome(report)
        if (kind := next(iter(report.kinds), None)) and kind["kind"] in ("spread", "shape"):
            name = f"{KINDS[kind['kind']]} of {name}"
        elif gap:
            reading.insert(0, "The difference is not one of the overall mean: see what differs.")
        headline = f"Like for like, {name} differs between {one} and {two}{where} ({p})."
        return Summary(headline, "changed", reading)
    headline = f"Like for like, no difference between {one} and {two} was detected ({p})."
    return Summary(headline, "quiet", [*reading, "That is not proof that there is none."])


def against_tolerance(report: ShiftReport) -> list[str]:
    if not advice.is_judged(report):
        return []
    impact = report.impact
    tolerance = f"the tolerance of {amount(impact['tolerance'])}"
    if report.materiality == "unsure":
        needed = advice.rows_needed(impact)
        return [f"Whether the gap passes {tolerance} is not yet clear. {needed}"]
    if report.materiality == "negligible":
        return [f"The gap at equal X is within {tolerance}."]
    where = f" in {impact['where']}" if impact["where"] else ""
    return [f"The gap in {impact['name']} passes {tolerance}{where}."]
