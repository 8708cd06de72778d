"""What a diagnosis says: the verdict and its size first, then where to look."""

import copy
import re
from typing import Literal

from torch_c2st.findings import (
    DiagnosisData,
    Label,
    Region,
    ResultData,
)
from torch_c2st.render import of_drift, of_exact
from torch_c2st.render.advice import advise
from torch_c2st.render.comparison import against_tolerance, compare
from torch_c2st.render.of_result import facts_of, moved_columns
from torch_c2st.render.wording import (
    KINDS,
    PARTS,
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
    span,
    where_most,
)

_Questions = dict[Literal["covariate", "concept", "label"], str]
_QUESTIONS: _Questions = {
    "covariate": "Did X move?",
    "concept": "Did Y given X change?",
    "label": "Did X given Y change?",
}
_QUESTIONS_OF_GROUPS: _Questions = {
    "covariate": "Does X differ?",
    "concept": "Does Y differ at equal X?",
}
_SHOWN = 10


def summarize(data: DiagnosisData) -> Summary:
    if data["context"].get("paired"):
        return _of_pairs(data)
    data = _with_class_names(data)
    concept, of_groups = data["concept"], compares(data)
    summary = compare(data) if of_groups else advise(data)
    changed, moved = ("differs", "differ") if of_groups else ("changed", "moved")
    if blames_the_mix(data) or data["ground"] == "two stories":
        summary.sections |= _classes(data)
    elif data["drift"] and not of_groups:
        summary.sections |= of_drift.table(data["drift"])
    else:
        summary.sections |= _transitions(data) | _gaps(data) | _responses(data)
        summary.sections |= {
            "The columns of X that explain most of the gap": [
                (each["column"], number(each["estimate"]))
                for each in data["parts"].get("columns", [])
            ],
            f"What {changed} (adjusted p-values)": _kinds(data),
            f"Where it {changed} most (adjusted p-values)": _regions(data),
        }
    questions = _QUESTIONS_OF_GROUPS if of_groups else _QUESTIONS
    summary.sections |= {
        f"Columns that {moved} (adjusted p-values)": moved_columns(
            data["moved"], data["covariate"]["details"]
        ),
        "The tests": [(question, _answer(data[key])) for key, question in questions.items()],
    }
    summary.facts = facts_of(concept, self_check=not blames_the_mix(data))
    if sampled := data["context"].get("sampled_rows"):
        summary.facts.append(
            ("the rest of this report", f"rests on a random {sampled:,} of the rows")
        )
    group = data["context"].get("wrong_group", 2)
    if suspects := data["rankings"][0]["rows"] if group == 1 else data["suspects"]:
        rows, name = ", ".join(map(str, suspects[:8])), group_names(concept)[group - 1]
        summary.facts.append(("rows to look at first", f"{rows} of {name}, counting from 0"))
    summary.warnings = [w for w in data["warnings"] if w != concept["inconclusive"]]
    if data["ground"] == "drift" and concept["inconclusive"] and not of_groups:
        summary.facts.append(("Y given X", "cannot be compared, since the groups hardly overlap"))
    return summary


def _with_class_names(data: DiagnosisData) -> DiagnosisData:
    """A copy in which numbered classes go by their names, if they have any."""
    if not (names := data["context"].get("class_names")):
        return data
    data = copy.deepcopy(data)

    def name(label: Label) -> Label:
        return names.get(str(label), label)

    for transition in data["transitions"]:
        transition["from"], transition["to"] = name(transition["from"]), name(transition["to"])
    for share in data["classes"]:
        share["class"] = name(share["class"])
    for drifted in data["drift"]["classes"] if data["drift"] else []:
        drifted["class"] = name(drifted["class"])
    for gap in data["gaps"]:
        gap["name"] = re.sub(r"(?<=^y = )\d+$", lambda found: str(name(found[0])), gap["name"])
    data["context"]["new_classes"] = list(map(name, data["context"].get("new_classes", [])))
    return data


def _of_pairs(data: DiagnosisData) -> Summary:
    concept = data["concept"]
    summary, (one, two) = of_exact.summarize(concept), group_names(concept)
    if data["impact"]:
        summary.reading.append(against_tolerance(data["impact"]))
    title = f"Gaps, {two} minus {one} ({confidence(concept['alpha'])} intervals)"
    gaps = {title: [(gap_name(gap), span(gap["raw"])) for gap in data["gaps"]]}
    regions = {"Where they differ most (adjusted p-values)": _regions(data)}
    summary.sections = gaps | summary.sections | regions | _responses(data)
    summary.reading, summary.facts = where_most(data) + summary.reading, facts_of(concept)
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


def _classes(data: DiagnosisData) -> dict[str, Rows]:
    moves = sorted(data["classes"], key=lambda each: -abs(each["after"] - each["before"]))
    rows = [
        (
            str(each["class"]),
            f"{each['before']:.1%} to {each['after']:.1%}, "
            + ("new" if each["new"] else f"weight {each['weight']:.3g}"),
        )
        for each in sorted(moves[:_SHOWN], key=lambda each: not each["new"])
    ]
    if len(moves) > _SHOWN:
        rows.append((f"{len(moves) - _SHOWN} more", "in the report's classes"))
    if data["context"]["of_loss"] and data["gaps"]:
        gap = data["gaps"][0]
        rows.append(
            (f"{gap['name']}, in all", f"{amount(gap['before'])} to {amount(gap['after'])}")
        )
    return {"Each class's share": rows}


def _transitions(data: DiagnosisData) -> dict[str, Rows]:
    rows = [
        (
            f"{each['from']} to {each['to']}",
            f"{each['share']:.0%} of {each['from']} ({percent_range(each)}), "
            + f"about {each['rows']:,} rows, " * ("of" not in each)
            + p_text(each["pvalue"]),
        )
        for each in data["transitions"]
    ]
    if noise := data["noise"]:
        rows.append(
            (
                "any to a like one"
                if data["context"].get("confusion")
                else "any to any, at random",
                f"{noise['estimate']:.0%} of all ({percent_range(noise)})",
            )
        )
    return {"Which class became which (adjusted p-values)": rows}


def _responses(data: DiagnosisData) -> dict[str, Rows]:
    leading = leading_responses(data)
    title = f"{len(leading):,} of Y's {len(data['responses']):,} columns stand out (gap at equal X)"
    return {
        title: [
            (each["name"], f"{number(each['gap'])}, {p_text(each['qvalue']).replace('p', 'q')}")
            for each in leading[:_SHOWN]
        ]
    }


def _gaps(data: DiagnosisData) -> dict[str, Rows]:
    """The first gap in its parts, and of any others what X does not explain."""
    if not data["gaps"]:
        return {}
    concept, (first, *others) = data["concept"], data["gaps"]
    (one, two), level = group_names(concept), confidence(concept["alpha"])
    rows = [("the whole gap", span(first["raw"]))]
    # A part names its cure only if that is the report's own advice.
    advised = {"reweight": ("mix", "new_rows"), "retrain": ("relationship", "new_rows")}
    cured = () if compares(data) else advised.get(data["action"], ())
    if parts := data["parts"]:
        for key, (label, cure) in PARTS.items():
            needed = key in cured and excludes_0(parts[key])
            absent = key == "new_rows" and parts["new_share"] == 0
            rows.append((label, "none" if absent else span(parts[key]) + f": {cure}" * needed))
    else:
        rows += [
            ("explained by X", span(first["explained"])),
            ("not explained", span(first["unexplained"])),
        ]
    if not concept["reject"]:
        missed = f"a gap in the mean smaller than about {amount(first['detectable'])}"
        rows.append(("could be missed", missed))
    return {
        f"Gap in {gap_name(first)}, {two} minus {one} ({level} intervals)": rows,
        "Other gaps at equal X": [(gap["name"], span(gap["unexplained"])) for gap in others],
    }


def _kinds(data: DiagnosisData) -> Rows:
    rows = []
    for each in data["kinds"]:
        of_classes = each["kind"] in ("classes", "confusion", "label noise")
        # A number with few values is also searched as classes, but grades are not classes.
        if (
            of_classes
            and data["context"]
            and not data["classes"]
            and any(g["name"] == r["name"] for g in data["gaps"] for r in data["responses"])
        ):
            continue
        nameless = each["kind"] == "label noise" or is_nameless(data["concept"], "y")
        nameless |= of_classes and bool(
            data["transitions"] or data["noise"] or len(data["classes"]) == 2
        )
        names = "" if nameless or not each["names"] else f", in {', '.join(each['names'][:5])}"
        rows.append((KINDS[each["kind"]], p_text(each["pvalue"]) + names))
    return rows
