"""What a diagnosis says: the verdict and its size first, then where to look."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.findings import Drifted, Interval, Label
from torch_c2st.render import advice, changes, of_result, plots, populations, scores
from torch_c2st.render.changes import gap_name, region_name
from torch_c2st.render.wording import (
    FINE,
    KINDS,
    Picture,
    Rows,
    Summary,
    amount,
    as_interval,
    by_move,
    confidence,
    ends,
    excludes_0,
    group_names,
    in_embedding,
    is_nameless,
    number,
    p_text,
    percent,
    percent_range,
    short,
    some,
    span,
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
    ("at equal X", "retrain"): "retrain",
    ("new kinds of row", "reweight"): "collect data",
    ("new kinds of row", "retrain"): "collect data",
}


def summarize(report: ShiftReport) -> Summary:
    summary = _of_pairs(report) if report.context.get("paired") else _of_groups(report)
    summary.pictures, summary.relabelled = _pictures(report), _relabelled(report)
    if card := scores.table(report):
        # The caller's model comes first, and a simple one after what was found.
        own = report.harm["model"] != "probe"
        found = list(summary.sections.items())
        place = (
            0 if own else next(k for k, (_, rows) in enumerate([*found, ("", "end")]) if rows) + 1
        )
        summary.sections = dict([*found[:place], *card.items(), *found[place:]])
    one, two = group_names(report.concept)
    whose = "a simple model" if report.harm.get("model") == "probe" else "the model"
    unlike = "least like them" if report.covariate.reject else "of the same kinds"
    titles = {
        "suspects": f"The rows of {two} likeliest to have changed",
        "typical": "Typical rows of the cluster that changed most",
        "mistakes": f"Rows of {two} that {whose} gets wrong",
    }
    for each in report.examples:
        if each.role in titles:
            summary.examples.setdefault(titles[each.role], []).append(each)
        elif report.covariate.reject or not report.suspects:
            # If X stayed, such pairs would only push the suspects down the page.
            name = f"Typical rows of {one}" if each.role == "old" else f"Rows of {two} {unlike}"
            summary.side_by_side.setdefault(name, []).append(each)
    return summary


def _of_groups(report: ShiftReport) -> Summary:
    concept, covariate = report.concept, report.covariate
    if report.compares:
        summary, changed, moved = populations.compare(report), "differs", "differ"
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
        summary.sections |= _gaps(report) if report.cause == "concept" else {}
    else:
        summary.sections["Which class became which (adjusted p-values)"] = _transitions(report)
        summary.sections |= _gaps(report) | _responses(report)
        summary.sections |= _columns_behind(report)
        summary.sections[f"What {changed} (adjusted p-values)"] = _kinds(report)
        summary.sections[f"Where it {changed} most (adjusted p-values)"] = _regions(report)
    summary.sections[f"Words beside which Y {moved} most (adjusted p-values)"] = _words(report)
    in_means = any(excludes_0(gap["unexplained"]) for gap in report.gaps)
    if report.cause == "concept" and concept.diagnostics.get("fine") and not in_means:
        summary.reading.append(FINE)
    columns = of_result.moved_columns(report.moved, covariate)
    if covariate.reject and (rows := report.specimens.get("new")) and not report.compares:
        one, two = group_names(concept)
        columns.append((f"least like {one}", f"rows {some(rows)} of {two}, counting from 0"))
    summary.sections[f"Columns that {moved} (adjusted p-values)"] = columns
    summary.sections["The tests"] = [(question, _answer(test)) for question, test in tests.items()]
    summary.facts = _facts(report)
    summary.inconclusive = concept.inconclusive
    return summary


def _facts(report: ShiftReport) -> Rows:
    concept = report.concept
    facts = of_result.facts_of(concept, self_check=not report.blames_the_mix)
    if labelled := report.context.get("labelled"):
        facts.append(("new rows with a label", "{:,} of {:,}; all count for X".format(*labelled)))
    if sampled := report.context.get("sampled_rows"):
        facts.append(("the rest of this report", f"rests on a random {sampled:,} of the rows"))
    group = report.context.get("wrong_group", 2)
    suspects = report.rankings[0]["rows"] if group == 1 else report.suspects
    if suspects and not report.compares:
        rows, name = some(suspects[:8]), group_names(concept)[group - 1]
        facts.append(("rows to look at first", f"{rows} of {name}, counting from 0"))
    if report.ground == "drift" and concept.inconclusive and not report.compares:
        facts.append(("Y given X", "cannot be compared, since the groups hardly overlap"))
    return facts


def _of_pairs(report: ShiftReport) -> Summary:
    concept = report.concept
    summary, (one, two) = of_result.summarize(concept), group_names(concept)
    title = f"Gaps, {two} minus {one} ({confidence(concept.alpha)} intervals)"
    gaps: dict[str, Rows] = {
        title: [
            (gap_name(gap, report), span(gap["raw"], rate=gap.get("rate"))) for gap in report.gaps
        ]
    }
    regions = {"Where they differ most (adjusted p-values)": _regions(report)}
    summary.sections = gaps | summary.sections | regions | _responses(report)
    summary.reading = changes.where_most(report) + summary.reading
    summary.reading += populations.against_tolerance(report)
    if (effect := scores.effect(report)) is not None:
        summary.reading.insert(0, summary.headline)
        summary.headline = f"{effect[0].upper()}{effect[1:]}."
    return summary


def _regions(report: ShiftReport) -> Rows:
    rows: Rows = []
    for each in report.regions:
        gap = changes.region_gap(each, report)
        found = f"{p_text(each['pvalue'])}, {each['rows']:,} rows of both groups" + (
            f", gap {gap}" if gap else ""
        )
        rows.append((region_name(each, report), found))
    return rows


def _words(report: ShiftReport) -> Rows:
    rows: Rows = []
    for each in report.words:
        write = percent if each["rate"] else amount
        move = f"from {write(each['before'])} to {write(each['after'])}"
        texts = "in {:,} and {:,} texts".format(*each["rows"])
        name = changes.quantity_name(each["name"], each["rate"], report)
        rows.append((each["word"], f"{name} went {move}, {texts}, {p_text(each['pvalue'])}"))
    return rows


def _columns_behind(report: ShiftReport) -> dict[str, Rows]:
    vector, columns = in_embedding(report.concept), report.parts.get("columns", [])
    rate = bool(report.gaps and report.gaps[0].get("rate"))
    write = partial(percent, unit=" points", signed=True) if rate else number
    rows: Rows = [(c["column"], write(c["estimate"])) for c in columns if not vector(c["column"])]
    return {"The columns of X that explain most of the gap": rows}


def _answer(result: Result) -> str:
    if result.inconclusive:
        return "cannot tell"
    answer = "perhaps" if result.fragile else "yes"
    return f"{answer if result.reject else 'not detected'}, {p_text(result.pvalue)}"


def _classes(report: ShiftReport) -> Rows:
    moves = by_move(report.classes)
    rows: Rows = [
        (
            str(each["class"]),
            f"{percent(each['before'])} to {percent(each['after'])}, "
            + ("new" if each["new"] else f"weight {each['weight']:.3g}"),
        )
        for each in sorted(moves[:_SHOWN_ROWS], key=lambda each: not each["new"])
    ]
    if len(moves) > _SHOWN_ROWS:
        rows.append((f"{len(moves) - _SHOWN_ROWS} more", "in the report's classes"))
    if report.context["of_loss"] and report.gaps and not report.scorecard:
        gap = report.gaps[0]
        rows.append(
            (f"{gap['name']}, in all", f"{amount(gap['before'])} to {amount(gap['after'])}")
        )
    return rows


def _drifted(drift: Drifted) -> Rows:
    name = drift["loss"] or "error"
    return [
        (
            str(each["class"]),
            f"moved by {each['size']:.2f} of its spread, {each['spread_ratio']:.2f} times as wide; "
            f"{name} {scores.write_score(name, each['before'])} to "
            f"{scores.write_score(name, each['after'])}",
        )
        for each in drift["classes"][:_SHOWN_ROWS]
    ]


def _transitions(report: ShiftReport) -> Rows:
    rows: Rows = []
    for each in report.transitions:
        share = f"{percent(each['share'])} of {each['from']} ({percent_range(each)}), "
        count = "" if "of" in each else f"about {each['rows']:,} rows, "
        rows.append((f"{each['from']} to {each['to']}", share + count + p_text(each["pvalue"])))
    if noise := report.noise:
        way = "any to a like one" if report.context.get("confusion") else "any to any, at random"
        seen = f"{percent(noise['estimate'])} where the class is clear"
        rows.append((way, f"at least {percent(noise['low'])} of all, and about {seen}"))
    return rows


def _relabelled(report: ShiftReport) -> dict[Label, dict[Label, float]]:
    moved = {(each["from"], each["to"]): each["share"] for each in report.transitions}
    classes = list(dict.fromkeys(label for pair in moved for label in pair))
    matrix = {was: {now: moved.get((was, now), 0.0) for now in classes} for was in classes}
    for was, shares in matrix.items():
        shares[was] = max(0, 1 - sum(shares.values()))
    return matrix


def _responses(report: ShiftReport) -> dict[str, Rows]:
    leading = changes.leading_responses(report)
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
    rows, rate = Rows(), first.get("rate")
    for label, part in _first_gap_in_parts(report).items():
        cure = _CURES.get((label, report.action))
        if label == "new kinds of row" and report.parts["new_share"] == 0:
            rows.append((label, "none"))
        elif cure and report.parts and excludes_0(part) and not report.compares:
            rows.append((label, f"{span(part, rate=rate)}: {cure}"))
        else:
            rows.append((label, span(part, rate=rate)))
    if not concept.reject:
        least = percent(first["detectable"], " points") if rate else amount(first["detectable"])
        rows.append(("could be missed", f"a gap in the mean smaller than about {least}"))
    return {
        f"Gap in {gap_name(first, report)}, {two} minus {one} ({level} intervals)": rows,
        "Other gaps at equal X": [
            (gap_name(gap, report), span(gap["unexplained"], rate=gap.get("rate")))
            for gap in others
        ],
    }


def _kinds(report: ShiftReport) -> Rows:
    # A number with few values is also searched as classes, but grades are not classes.
    columns = {each["name"] for each in report.responses}
    are_numbers = not report.classes and any(gap["name"] in columns for gap in report.gaps)
    classes_are_named = report.transitions or report.noise or len(report.classes) == 2
    of_classes = ("classes", "confusion", "label noise", "near class")
    found = [each for each in report.kinds if not (are_numbers and each["kind"] in of_classes)]
    rows: Rows = []
    for each in found:
        nameless = each["kind"] in ("label noise", "near class") or is_nameless(report.concept, "y")
        if nameless or (each["kind"] in of_classes and classes_are_named) or not each["names"]:
            names = ""
        else:
            names = f", in {some(each['names'][:5])}"
        rows.append((KINDS[each["kind"]], p_text(each["pvalue"]) + names))
    if report.kinds and not found:
        values = [
            name for each in report.kinds if each["kind"] == "classes" for name in each["names"]
        ]
        names = f", in {some(values[:5])}" if values else ""
        rows.append(("how often single values occur", p_text(report.kinds[0]["pvalue"]) + names))
    return rows


def _in_points(part: Interval) -> Interval:
    return as_interval(*(100 * end for end in ends(part)))


def _pictures(report: ShiftReport) -> list[Picture]:
    names = group_names(report.concept)
    shown: list[Picture] = []
    if report.blames_the_mix:
        shown.append(("Each class's share", partial(plots.class_shares, report.classes, names)))
    elif report.gaps and not (report.context.get("paired") or report.drift):
        parts, tolerance = _first_gap_in_parts(report), report.impact.get("tolerance", 0.0)
        title = f"The gap in {short(gap_name(report.gaps[0], report), 30)}"
        unit = f"{short(names[1])} minus {short(names[0])}"
        if report.gaps[0].get("rate"):
            parts, unit = {k: _in_points(part) for k, part in parts.items()}, f"{unit}, in points"
            tolerance *= 100
        shown.append((title, partial(plots.gap_parts, parts, tolerance, unit)))
    if len(report.responses) > _FEW_RESPONSES and not is_nameless(report.concept, "y"):
        leading = changes.leading_responses(report)
        shown.append(("Each column of Y", partial(plots.volcano, report.responses, leading)))
    vector = in_embedding(report.concept)
    for profile in report.profiles:
        gaps = [(each["label"], each["gap"]) for each in profile["slices"] if each["gap"]]
        if gaps and not vector(profile["column"]):
            title = f"The gap along {short(profile['column'])}"
            unit = f"gap in {short(profile['name'], 14)} at equal X"
            if report.gaps and report.gaps[0].get("rate"):
                gaps, unit = [(k, _in_points(gap)) for k, gap in gaps], f"{unit}, in points"
            shown.append((title, partial(plots.intervals, gaps, unit)))
    return shown + of_result.pictures_of(report.concept)
