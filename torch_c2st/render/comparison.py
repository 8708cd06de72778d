"""Opening sentences on two populations: the gap at equal X, and what X leaves out."""

from torch_c2st.findings import DiagnosisData, Gap, Impact
from torch_c2st.render.advice import NOTABLE_SHARE, label_changes, rows_needed
from torch_c2st.render.wording import (
    FRAGILE,
    Summary,
    Tone,
    amount,
    clearest_gap,
    ends,
    excludes_0,
    gap_name,
    group_names,
    is_judged,
    most_clearly,
    p_text,
    region_name,
    rough_gap,
    span,
)


def compare(data: DiagnosisData) -> Summary:
    concept, gap = data["concept"], clearest_gap(data)
    one, two = group_names(concept)
    if concept["inconclusive"]:
        return Summary(
            f"{one} and {two} cannot be compared at equal X.",
            "unknown",
            [*rough_gap(data), concept["inconclusive"]],
        )
    if data["context"].get("randomised"):
        return _of_trial(data, gap)
    summary = _verdict(data, gap)
    if gap:
        summary.reading.append(
            f"Before allowing for X, {gap_name(gap, data)} is {amount(gap['before'])} in {one} and "
            f"{amount(gap['after'])} in {two}."
        )
        summary.reading += _reversal(data, gap)
    summary.reading += [f"{text}." for text in label_changes(data)]
    if data["regions"]:
        first = data["regions"][0]
        size = f", where the gap is {span(first['gap'])}" if first["gap"] else ""
        summary.reading.append(f"The groups differ most for {region_name(first)}{size}.")
    if is_judged(data):
        summary.reading.append(against_tolerance(data["impact"]))
    if (share := data["parts"].get("new_share", 0)) >= NOTABLE_SHARE:
        weight = data["parts"].get("new_weight")
        carry = "less" if weight is None else f"{weight:.0%}"
        summary.reading.append(
            f"{share:.0%} of {two} has few counterparts in {one}. Those rows are compared too, and "
            f"carry {carry} of {two}'s weight in the gap."
        )
    summary.reading.append(
        "Equal X means equal in these columns only. Any cause of Y that they leave out, and that "
        "differs between the groups, can make a gap or hide one. So this does not show that the "
        "group is its cause."
    )
    return summary


def _reversal(data: DiagnosisData, gap: Gap) -> list[str]:
    """Simpson's paradox: a clear raw gap whose sign changes at equal X."""
    raw, adjusted = gap["raw"], gap["unexplained"]
    if not excludes_0(raw) or raw["estimate"] * adjusted["estimate"] >= 0:
        return []
    columns = data["parts"].get("columns", []) if data["parts"].get("name") == gap["name"] else []
    cause = f"in {columns[0]['column']}" if columns else "in X"
    verb = "reverses" if excludes_0(adjusted) else "goes, and may even reverse,"
    return [f"That raw gap {verb} at equal X, since the groups differ {cause}."]


def _of_trial(data: DiagnosisData, gap: Gap | None) -> Summary:
    """One outcome's interval stands alone. The clearest of several needs the test behind it."""
    concept = data["concept"]
    (one, two), p = group_names(concept), p_text(concept["pvalue"])
    reading = [f"The test for an effect of any kind, on the mean or otherwise, gives {p}."]
    if gap and excludes_0(gap["unexplained"]) and (concept["reject"] or len(data["gaps"]) == 1):
        verb = "raised" if gap["unexplained"]["estimate"] > 0 else "lowered"
        headline = f"Being in {two} and not {one} {verb} {gap_name(gap, data)} by {_size(gap)}."
        summary = Summary(headline, "changed", reading)
    else:
        found = "had an effect on Y" if concept["reject"] else "had no effect that was detected"
        size = (
            [f"The effect on {gap_name(gap, data)} is {span(gap['unexplained'])}."] if gap else []
        )
        tone: Tone = "changed" if concept["reject"] else "quiet"
        summary = Summary(f"Being in {two} and not {one} {found} ({p}).", tone, size)
    if is_judged(data):
        summary.reading.append(against_tolerance(data["impact"]))
    summary.reading.append(
        "This is a causal effect if chance alone dealt the groups, as ratio=1 says. X serves only "
        "to narrow the interval."
    )
    return summary


def _size(gap: Gap) -> str:
    low, middle, high = sorted(map(abs, ends(gap["unexplained"])))
    return f"{amount(middle)} ({amount(low)} to {amount(high)})"


def _verdict(data: DiagnosisData, gap: Gap | None) -> Summary:
    concept = data["concept"]
    (one, two), p = group_names(concept), p_text(concept["pvalue"])
    reading = []
    if gap:
        name, adjusted = gap_name(gap, data), gap["unexplained"]
        reading.append(f"The gap in {name}, {two} minus {one}, is {span(adjusted)}.")
    if concept["reject"] and concept["diagnostics"].get("fragile"):
        headline = f"At equal X, {one} and {two} may differ ({p})."
        return Summary(headline, "unknown", [FRAGILE, *reading])
    if gap and excludes_0(adjusted):
        way = "higher" if adjusted["estimate"] > 0 else "lower"
        contrast = f"{way} in {two} than in {one}, by {_size(gap)}"
        if concept["reject"]:
            return Summary(f"At equal X, {name} is {contrast}.", "changed")
        if len(data["gaps"]) == 1:
            reading = [
                f"The evidence is modest. The test for a difference of any kind gives {p}, since "
                "it looks at more than the mean."
            ]
            return Summary(f"At equal X, {name} seems {contrast}.", "unknown", reading)
        reading.append(
            "Alone, that interval leaves out 0. The test looks for many kinds of gap, and asks "
            "for more."
        )
    if concept["reject"]:
        where = "" if gap else most_clearly(data)
        headline = f"At equal X, Y differs between {one} and {two}{where} ({p})."
        return Summary(headline, "changed", reading)
    headline = f"At equal X, no difference between {one} and {two} was detected ({p})."
    return Summary(headline, "quiet", [*reading, "That is not proof that there is none."])


def against_tolerance(impact: Impact) -> str:
    tolerance = f"the tolerance of {amount(impact['tolerance'])}"
    if impact["materiality"] == "unsure":
        return f"Whether the gap passes {tolerance} is not yet clear. {rows_needed(impact)}"
    if impact["materiality"] == "negligible":
        return f"The gap at equal X is within {tolerance}."
    where = f" in {impact['where']}" if impact["where"] else ""
    return f"The gap in {impact['name']} passes {tolerance}{where}."
