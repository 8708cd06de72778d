"""What a diagnosis says: the verdict and its size first, then where to look."""

from functools import partial

from torch_c2st.findings import DiagnosisData, Drifted, Interval, Label, Region, ResultData
from torch_c2st.render import of_result, plots
from torch_c2st.render.advice import advise, drift_level
from torch_c2st.render.comparison import against_tolerance, compare
from torch_c2st.render.wording import (
    KINDS,
    Picture,
    Rows,
    Summary,
    amount,
    blames_the_mix,
    compares,
    confidence,
    excludes_0,
    gap_name,
    group_names,
    is_nameless,
    leading_responses,
    number,
    p_text,
    percent_range,
    region_name,
    short,
    some,
    span,
    where_most,
)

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


def summarize(data: DiagnosisData) -> Summary:
    summary = _of_pairs(data) if data["context"].get("paired") else _of_groups(data)
    summary.pictures, summary.relabelled = _pictures(data), _relabelled(data)
    return summary


def _of_groups(data: DiagnosisData) -> Summary:
    concept, covariate = data["concept"], data["covariate"]
    if compares(data):
        summary, changed, moved = compare(data), "differs", "differ"
        tests = {"Does X differ?": covariate, "Does Y differ at equal X?": concept}
    else:
        summary, changed, moved = advise(data), "changed", "moved"
        tests = {
            "Did X move?": covariate,
            "Did Y given X change?": concept,
            "Did X given Y change?": data["label"],
        }
    if blames_the_mix(data) or data["ground"] == "two stories":
        summary.sections["Each class's share"] = _classes(data)
    elif data["drift"] and not compares(data):
        summary.sections["How each class drifted"] = _drifted(data["drift"])
    else:
        summary.sections["Which class became which (adjusted p-values)"] = _transitions(data)
        summary.sections |= _gaps(data) | _responses(data)
        summary.sections["The columns of X that explain most of the gap"] = [
            (each["column"], number(each["estimate"])) for each in data["parts"].get("columns", [])
        ]
        summary.sections[f"What {changed} (adjusted p-values)"] = _kinds(data)
        summary.sections[f"Where it {changed} most (adjusted p-values)"] = _regions(data)
    columns = of_result.moved_columns(data["moved"], covariate)
    summary.sections[f"Columns that {moved} (adjusted p-values)"] = columns
    summary.sections["The tests"] = [(question, _answer(test)) for question, test in tests.items()]
    summary.facts = _facts(data)
    summary.warnings = [each for each in data["warnings"] if each != concept["inconclusive"]]
    return summary


def _facts(data: DiagnosisData) -> Rows:
    concept = data["concept"]
    facts = of_result.facts_of(concept, self_check=not blames_the_mix(data))
    if sampled := data["context"].get("sampled_rows"):
        facts.append(("the rest of this report", f"rests on a random {sampled:,} of the rows"))
    group = data["context"].get("wrong_group", 2)
    suspects = data["rankings"][0]["rows"] if group == 1 else data["suspects"]
    if suspects:
        rows, name = some(suspects[:8]), group_names(concept)[group - 1]
        facts.append(("rows to look at first", f"{rows} of {name}, counting from 0"))
    if data["ground"] == "drift" and concept["inconclusive"] and not compares(data):
        facts.append(("Y given X", "cannot be compared, since the groups hardly overlap"))
    return facts


def _of_pairs(data: DiagnosisData) -> Summary:
    concept = data["concept"]
    summary, (one, two) = of_result.summarize(concept), group_names(concept)
    if data["impact"]:
        summary.reading.append(against_tolerance(data["impact"]))
    title = f"Gaps, {two} minus {one} ({confidence(concept['alpha'])} intervals)"
    gaps = {title: [(gap_name(gap, data), span(gap["raw"])) for gap in data["gaps"]]}
    regions = {"Where they differ most (adjusted p-values)": _regions(data)}
    summary.sections = gaps | summary.sections | regions | _responses(data)
    summary.reading = where_most(data) + summary.reading
    return summary


def _regions(data: DiagnosisData) -> Rows:
    return [
        (
            region_name(each),
            f"{p_text(each['pvalue'])}, {each['rows']:,} rows"
            + (f", gap {span(each['gap'])}" if each["gap"] and _stands_out(each, data) else ""),
        )
        for each in data["regions"]
    ]


def _stands_out(region: Region, data: DiagnosisData) -> bool:
    """A region may be found by its spread, and its gap in the mean would then only mislead."""
    overall = data["gaps"][0]["unexplained"]["estimate"] if data["gaps"] else 0
    gap = region["gap"]["estimate"] if region["gap"] else overall
    return bool(abs(gap) > abs(overall) or gap * overall < 0)


def _answer(result: ResultData) -> str:
    if result["inconclusive"]:
        return "cannot tell"
    answer = "perhaps" if result["diagnostics"].get("fragile") else "yes"
    return f"{answer if result['reject'] else 'not detected'}, {p_text(result['pvalue'])}"


def _classes(data: DiagnosisData) -> Rows:
    moves = sorted(data["classes"], key=lambda each: -abs(each["after"] - each["before"]))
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
    if data["context"]["of_loss"] and data["gaps"]:
        gap = data["gaps"][0]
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


def _transitions(data: DiagnosisData) -> Rows:
    rows = []
    for each in data["transitions"]:
        share = f"{each['share']:.0%} of {each['from']} ({percent_range(each)}), "
        count = "" if "of" in each else f"about {each['rows']:,} rows, "
        rows.append((f"{each['from']} to {each['to']}", share + count + p_text(each["pvalue"])))
    if noise := data["noise"]:
        way = "any to a like one" if data["context"].get("confusion") else "any to any, at random"
        rows.append((way, f"{noise['estimate']:.0%} of all ({percent_range(noise)})"))
    return rows


def _relabelled(data: DiagnosisData) -> dict[Label, dict[Label, float]]:
    moved = {(each["from"], each["to"]): each["share"] for each in data["transitions"]}
    classes = list(dict.fromkeys(label for pair in moved for label in pair))
    matrix = {was: {now: moved.get((was, now), 0.0) for now in classes} for was in classes}
    for was, shares in matrix.items():
        shares[was] = max(0, 1 - sum(shares.values()))
    return matrix


def _responses(data: DiagnosisData) -> dict[str, Rows]:
    leading = leading_responses(data)
    title = f"{len(leading):,} of Y's {len(data['responses']):,} columns stand out (gap at equal X)"
    return {
        title: [
            (each["name"], f"{number(each['gap'])}, {p_text(each['qvalue'], 'q')}")
            for each in leading[:_SHOWN_ROWS]
        ]
    }


def _first_gap_in_parts(data: DiagnosisData) -> dict[str, Interval]:
    gap, parts = data["gaps"][0], data["parts"]
    if not parts:
        rest = {"explained by X": gap["explained"], "not explained": gap["unexplained"]}
        return {"the whole gap": gap["raw"], **rest}
    return {
        "the whole gap": gap["raw"],
        "explained by X": parts["mix"],
        "at equal X": parts["relationship"],
        "new kinds of row": parts["new_rows"],
    }


def _gaps(data: DiagnosisData) -> dict[str, Rows]:
    """The first gap in its parts, and of any others what X does not explain."""
    if not data["gaps"]:
        return {}
    concept, (first, *others) = data["concept"], data["gaps"]
    (one, two), level = group_names(concept), confidence(concept["alpha"])
    rows = []
    for label, part in _first_gap_in_parts(data).items():
        cure = _CURES.get((label, data["action"]))
        if label == "new kinds of row" and data["parts"]["new_share"] == 0:
            rows.append((label, "none"))
        elif cure and data["parts"] and excludes_0(part) and not compares(data):
            rows.append((label, f"{span(part)}: {cure}"))
        else:
            rows.append((label, span(part)))
    if not concept["reject"]:
        missed = f"a gap in the mean smaller than about {amount(first['detectable'])}"
        rows.append(("could be missed", missed))
    return {
        f"Gap in {gap_name(first, data)}, {two} minus {one} ({level} intervals)": rows,
        "Other gaps at equal X": [(gap["name"], span(gap["unexplained"])) for gap in others],
    }


def _kinds(data: DiagnosisData) -> Rows:
    # A number with few values is also searched as classes, but grades are not classes.
    columns = {each["name"] for each in data["responses"]}
    are_numbers = not data["classes"] and any(gap["name"] in columns for gap in data["gaps"])
    classes_are_named = data["transitions"] or data["noise"] or len(data["classes"]) == 2
    rows = []
    for each in data["kinds"]:
        of_classes = each["kind"] in ("classes", "confusion", "label noise")
        if of_classes and are_numbers:
            continue
        nameless = each["kind"] == "label noise" or is_nameless(data["concept"], "y")
        if nameless or (of_classes and classes_are_named) or not each["names"]:
            names = ""
        else:
            names = f", in {some(each['names'][:5])}"
        rows.append((KINDS[each["kind"]], p_text(each["pvalue"]) + names))
    return rows


def _pictures(data: DiagnosisData) -> list[Picture]:
    names = group_names(data["concept"])
    shown: list[Picture] = []
    if blames_the_mix(data):
        shown.append(("Each class's share", partial(plots.class_shares, data["classes"], names)))
    elif data["gaps"] and not (data["context"].get("paired") or data["drift"]):
        parts, tolerance = _first_gap_in_parts(data), data["impact"].get("tolerance", 0.0)
        title = f"The gap in {short(gap_name(data['gaps'][0], data), 30)}"
        unit = f"{short(names[1])} minus {short(names[0])}"
        shown.append((title, partial(plots.gap_parts, parts, tolerance, unit)))
    if len(data["responses"]) > _FEW_RESPONSES and not is_nameless(data["concept"], "y"):
        leading = leading_responses(data)
        shown.append(("Each column of Y", partial(plots.volcano, data["responses"], leading)))
    for profile in data["profiles"]:
        gaps = [(each["label"], each["gap"]) for each in profile["slices"] if each["gap"]]
        if gaps:
            title = f"The change along {short(profile['column'])}"
            unit = f"gap in {short(profile['name'], 14)} at equal X"
            shown.append((title, partial(plots.intervals, gaps, unit)))
    return shown + of_result.pictures_of(data["concept"])
