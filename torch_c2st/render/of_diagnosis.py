"""What a diagnosis says: the verdict and its size first, then where to look."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.findings import Drifted, Gap, Interval, Label, Region
from torch_c2st.render import advice, of_result, plots
from torch_c2st.render.advice import clearest_gap, drift_level, gap_name, region_name
from torch_c2st.render.wording import (
    FINE,
    FRAGILE,
    KINDS,
    Picture,
    Rows,
    Summary,
    Tone,
    amount,
    by_move,
    confidence,
    ends,
    excludes_0,
    group_names,
    is_nameless,
    number,
    p_text,
    percent_range,
    short,
    some,
    span,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport
    from torch_c2st.result import Result

_SHOWN_ROWS = 10
# With more columns of Y than this, each is a point in one picture.
_FEW_RESPONSES = 6
# A part of a gap names its cure only where that is the report's own action.
_CURES = {
    ("explained by X", "reweight"): "reweight",
    ("at equal X", "retrain"): "relabel and retrain",
    ("new kinds of row", "reweight"): "collect data",
    ("new kinds of row", "retrain"): "collect data",
}


def summarize(report: ShiftReport) -> Summary:
    summary = _of_pairs(report) if report.context.get("paired") else _of_groups(report)
    summary.pictures, summary.relabelled = _pictures(report), _relabelled(report)
    two = group_names(report.concept)[1]
    for each in report.examples:
        title = f"The rows of {two} likeliest to have changed"
        if each.typical:
            title = "Typical rows of the cluster that changed most"
        summary.examples.setdefault(title, []).append(each)
    return summary


def _of_groups(report: ShiftReport) -> Summary:
    concept, covariate = report.concept, report.covariate
    if report.compares:
        summary, changed, moved = _compare(report), "differs", "differ"
        tests = {"Does X differ?": covariate, "Does Y differ at equal X?": concept}
    else:
        summary, changed, moved = advice.advise(report), "changed", "moved"
        tests = {
            "Did X move?": covariate,
            "Did Y given X change?": concept,
            "Did X given Y change?": report.label,
        }
    if report.blames_the_mix or report.ground == "two stories":
        summary.sections["Each class's share"] = _classes(report)
    elif report.drift and not report.compares:
        summary.sections["How each class drifted"] = _drifted(report.drift)
    else:
        summary.sections["Which class became which (adjusted p-values)"] = _transitions(report)
        summary.sections |= _gaps(report) | _responses(report)
        summary.sections["The columns of X that explain most of the gap"] = [
            (each["column"], number(each["estimate"])) for each in report.parts.get("columns", [])
        ]
        summary.sections[f"What {changed} (adjusted p-values)"] = _kinds(report)
        summary.sections[f"Where it {changed} most (adjusted p-values)"] = _regions(report)
    if report.cause == "concept" and concept.reject and concept.diagnostics.get("fine"):
        summary.reading.append(FINE)
    columns = of_result.moved_columns(report.moved, covariate)
    summary.sections[f"Columns that {moved} (adjusted p-values)"] = columns
    summary.sections["The tests"] = [(question, _answer(test)) for question, test in tests.items()]
    summary.facts = _facts(report)
    summary.inconclusive = concept.inconclusive
    return summary


def _facts(report: ShiftReport) -> Rows:
    concept = report.concept
    facts = of_result.facts_of(concept, self_check=not report.blames_the_mix)
    if sampled := report.context.get("sampled_rows"):
        facts.append(("the rest of this report", f"rests on a random {sampled:,} of the rows"))
    group = report.context.get("wrong_group", 2)
    suspects = report.rankings[0]["rows"] if group == 1 else report.suspects
    if suspects:
        rows, name = some(suspects[:8]), group_names(concept)[group - 1]
        facts.append(("rows to look at first", f"{rows} of {name}, counting from 0"))
    if report.ground == "drift" and concept.inconclusive and not report.compares:
        facts.append(("Y given X", "cannot be compared, since the groups hardly overlap"))
    return facts


def _of_pairs(report: ShiftReport) -> Summary:
    concept = report.concept
    summary, (one, two) = of_result.summarize(concept), group_names(concept)
    title = f"Gaps, {two} minus {one} ({confidence(concept.alpha)} intervals)"
    gaps = {title: [(gap_name(gap, report), span(gap["raw"])) for gap in report.gaps]}
    regions = {"Where they differ most (adjusted p-values)": _regions(report)}
    summary.sections = gaps | summary.sections | regions | _responses(report)
    summary.reading = advice.where_most(report) + summary.reading + _against_tolerance(report)
    return summary


def _regions(report: ShiftReport) -> Rows:
    return [
        (
            region_name(each),
            f"{p_text(each['pvalue'])}, {each['rows']:,} rows"
            + (f", gap {span(each['gap'])}" if each["gap"] and _stands_out(each, report) else ""),
        )
        for each in report.regions
    ]


def _stands_out(region: Region, report: ShiftReport) -> bool:
    """A region may be found by its spread, and its gap in the mean would then only mislead."""
    overall = report.gaps[0]["unexplained"]["estimate"] if report.gaps else 0
    gap = region["gap"]["estimate"] if region["gap"] else overall
    return bool(abs(gap) > abs(overall) or gap * overall < 0)


def _answer(result: Result) -> str:
    if result.inconclusive:
        return "cannot tell"
    answer = "perhaps" if result.fragile else "yes"
    return f"{answer if result.reject else 'not detected'}, {p_text(result.pvalue)}"


def _classes(report: ShiftReport) -> Rows:
    moves = by_move(report.classes)
    rows = [
        (
            str(each["class"]),
            f"{each['before']:.1%} to {each['after']:.1%}, "
            + ("new" if each["new"] else f"weight {each['weight']:.3g}"),
        )
        for each in sorted(moves[:_SHOWN_ROWS], key=lambda each: not each["new"])
    ]
    if len(moves) > _SHOWN_ROWS:
        rows.append((f"{len(moves) - _SHOWN_ROWS} more", "in the report's classes"))
    if report.context["of_loss"] and report.gaps:
        gap = report.gaps[0]
        rows.append(
            (f"{gap['name']}, in all", f"{amount(gap['before'])} to {amount(gap['after'])}")
        )
    return rows


def _drifted(drift: Drifted) -> Rows:
    return [
        (
            str(each["class"]),
            f"moved by {each['size']:.2f} of its spread, {each['spread_ratio']:.2f} times as wide; "
            f"{drift['loss'] or 'error'} {drift_level(each['before'], drift)} to "
            f"{drift_level(each['after'], drift)}",
        )
        for each in drift["classes"][:_SHOWN_ROWS]
    ]


def _transitions(report: ShiftReport) -> Rows:
    rows = []
    for each in report.transitions:
        share = f"{each['share']:.0%} of {each['from']} ({percent_range(each)}), "
        count = "" if "of" in each else f"about {each['rows']:,} rows, "
        rows.append((f"{each['from']} to {each['to']}", share + count + p_text(each["pvalue"])))
    if noise := report.noise:
        way = "any to a like one" if report.context.get("confusion") else "any to any, at random"
        rows.append((way, f"{noise['estimate']:.0%} of all ({percent_range(noise)})"))
    return rows


def _relabelled(report: ShiftReport) -> dict[Label, dict[Label, float]]:
    moved = {(each["from"], each["to"]): each["share"] for each in report.transitions}
    classes = list(dict.fromkeys(label for pair in moved for label in pair))
    matrix = {was: {now: moved.get((was, now), 0.0) for now in classes} for was in classes}
    for was, shares in matrix.items():
        shares[was] = max(0, 1 - sum(shares.values()))
    return matrix


def _responses(report: ShiftReport) -> dict[str, Rows]:
    leading = advice.leading_responses(report)
    title = f"{len(leading):,} of Y's {len(report.responses):,} columns stand out (gap at equal X)"
    return {
        title: [
            (each["name"], f"{number(each['gap'])}, {p_text(each['qvalue'], 'q')}")
            for each in leading[:_SHOWN_ROWS]
        ]
    }


def _first_gap_in_parts(report: ShiftReport) -> dict[str, Interval]:
    gap, parts = report.gaps[0], report.parts
    if not parts:
        rest = {"explained by X": gap["explained"], "not explained": gap["unexplained"]}
        return {"the whole gap": gap["raw"], **rest}
    return {
        "the whole gap": gap["raw"],
        "explained by X": parts["mix"],
        "at equal X": parts["relationship"],
        "new kinds of row": parts["new_rows"],
    }


def _gaps(report: ShiftReport) -> dict[str, Rows]:
    """The first gap in its parts, and of any others what X does not explain."""
    if not report.gaps:
        return {}
    concept, (first, *others) = report.concept, report.gaps
    (one, two), level = group_names(concept), confidence(concept.alpha)
    rows = []
    for label, part in _first_gap_in_parts(report).items():
        cure = _CURES.get((label, report.action))
        if label == "new kinds of row" and report.parts["new_share"] == 0:
            rows.append((label, "none"))
        elif cure and report.parts and excludes_0(part) and not report.compares:
            rows.append((label, f"{span(part)}: {cure}"))
        else:
            rows.append((label, span(part)))
    if not concept.reject:
        missed = f"a gap in the mean smaller than about {amount(first['detectable'])}"
        rows.append(("could be missed", missed))
    return {
        f"Gap in {gap_name(first, report)}, {two} minus {one} ({level} intervals)": rows,
        "Other gaps at equal X": [(gap["name"], span(gap["unexplained"])) for gap in others],
    }


def _kinds(report: ShiftReport) -> Rows:
    # A number with few values is also searched as classes, but grades are not classes.
    columns = {each["name"] for each in report.responses}
    are_numbers = not report.classes and any(gap["name"] in columns for gap in report.gaps)
    classes_are_named = report.transitions or report.noise or len(report.classes) == 2
    rows = []
    for each in report.kinds:
        of_classes = each["kind"] in ("classes", "confusion", "label noise", "near class")
        if of_classes and are_numbers:
            continue
        nameless = each["kind"] in ("label noise", "near class") or is_nameless(report.concept, "y")
        if nameless or (of_classes and classes_are_named) or not each["names"]:
            names = ""
        else:
            names = f", in {some(each['names'][:5])}"
        rows.append((KINDS[each["kind"]], p_text(each["pvalue"]) + names))
    return rows


def _pictures(report: ShiftReport) -> list[Picture]:
    names = group_names(report.concept)
    shown: list[Picture] = []
    if report.blames_the_mix:
        shown.append(("Each class's share", partial(plots.class_shares, report.classes, names)))
    elif report.gaps and not (report.context.get("paired") or report.drift):
        parts, tolerance = _first_gap_in_parts(report), report.impact.get("tolerance", 0.0)
        title = f"The gap in {short(gap_name(report.gaps[0], report), 30)}"
        unit = f"{short(names[1])} minus {short(names[0])}"
        shown.append((title, partial(plots.gap_parts, parts, tolerance, unit)))
    if len(report.responses) > _FEW_RESPONSES and not is_nameless(report.concept, "y"):
        leading = advice.leading_responses(report)
        shown.append(("Each column of Y", partial(plots.volcano, report.responses, leading)))
    for profile in report.profiles:
        gaps = [(each["label"], each["gap"]) for each in profile["slices"] if each["gap"]]
        if gaps:
            title = f"The change along {short(profile['column'])}"
            unit = f"gap in {short(profile['name'], 14)} at equal X"
            shown.append((title, partial(plots.intervals, gaps, unit)))
    return shown + of_result.pictures_of(report.concept)


def _compare(report: ShiftReport) -> Summary:
    """Opening sentences on two populations: the gap at equal X, and what X leaves out."""
    concept, gap = report.concept, clearest_gap(report)
    one, two = group_names(concept)
    if concept.inconclusive:
        return Summary(
            f"{one} and {two} cannot be compared at equal X.",
            "unknown",
            [*advice.rough_gap(report), concept.inconclusive],
        )
    if report.context.get("randomised"):
        return _of_trial(report, gap)
    summary = _verdict(report, gap)
    if gap:
        summary.reading.append(
            f"Before allowing for X, {gap_name(gap, report)} is {amount(gap['before'])} in {one} "
            f"and {amount(gap['after'])} in {two}."
        )
        summary.reading += _reversal(report, gap)
    summary.reading += [f"{text}." for text in advice.label_changes(report)]
    if report.regions:
        first = report.regions[0]
        size = f", where the gap is {span(first['gap'])}" if first["gap"] else ""
        summary.reading.append(f"The groups differ most for {region_name(first)}{size}.")
    summary.reading += _against_tolerance(report)
    if (share := report.parts.get("new_share", 0)) >= advice.NOTABLE_SHARE:
        weight = report.parts.get("new_weight")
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
            effect = span(gap["unexplained"])
            summary.reading.append(f"The effect on {gap_name(gap, report)} is {effect}.")
    summary.reading += _against_tolerance(report)
    summary.reading.append(
        "This is a causal effect if chance alone dealt the groups, as ratio=1 says. X serves only "
        "to narrow the interval."
    )
    return summary


def _size(gap: Gap) -> str:
    low, middle, high = sorted(map(abs, ends(gap["unexplained"])))
    return with_range(middle, low, high)


def _verdict(report: ShiftReport, gap: Gap | None) -> Summary:
    concept = report.concept
    (one, two), p = group_names(concept), p_text(concept.pvalue)
    reading = []
    if gap:
        name, adjusted = gap_name(gap, report), gap["unexplained"]
        reading.append(f"The gap in {name}, {two} minus {one}, is {span(adjusted)}.")
    if concept.fragile:
        headline = f"At equal X, {one} and {two} may differ ({p})."
        return Summary(headline, "unknown", [FRAGILE, *reading])
    if gap and excludes_0(adjusted):
        way = "higher" if adjusted["estimate"] > 0 else "lower"
        contrast = f"{way} in {two} than in {one}, by {_size(gap)}"
        if concept.reject:
            return Summary(f"At equal X, {name} is {contrast}.", "changed")
        if len(report.gaps) == 1:
            reading = [
                f"The evidence is modest. The test for a difference of any kind gives {p}, since "
                "it looks at more than the mean."
            ]
            return Summary(f"At equal X, {name} seems {contrast}.", "unknown", reading)
        reading.append(
            "Alone, that interval leaves out 0. The test looks for many kinds of gap, and asks "
            "for more."
        )
    if concept.reject:
        where = "" if gap else advice.most_clearly(report)
        headline = f"At equal X, Y differs between {one} and {two}{where} ({p})."
        return Summary(headline, "changed", reading)
    headline = f"At equal X, no difference between {one} and {two} was detected ({p})."
    return Summary(headline, "quiet", [*reading, "That is not proof that there is none."])


def _against_tolerance(report: ShiftReport) -> list[str]:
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
