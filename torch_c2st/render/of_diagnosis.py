"""What a diagnosis says: the verdict and its size first, then where to look."""

from torch_c2st.render.of_result import facts_of, moved_columns
from torch_c2st.render.wording import (
    FRAGILE,
    KINDS,
    NOT_PROOF,
    PARTS,
    Data,
    Rows,
    Summary,
    amount,
    confidence,
    group_names,
    is_image,
    number,
    p_text,
    span,
)

_QUESTIONS = {
    "covariate": "Did X move?",
    "concept": "Did Y given X change?",
    "label": "Did X given Y change?",
}
_NOTABLE_SHARE = 0.02


def summarize(data: Data) -> Summary:
    concept, parts = data["concept"], data["parts"]
    judged = data["impact"] and data["impact"]["name"] is not None
    summary = _by_tolerance(data) if judged else _by_tests(data)
    if parts and parts["new_share"] >= _NOTABLE_SHARE:
        one, two = group_names(concept)
        summary.reading.append(
            f"{parts['new_share']:.0%} of the rows of {two} are of a kind that {one} lacks. "
            "Reweighting cannot reach them: collect such data."
        )
    summary.sections |= _gaps(data)
    summary.sections |= {
        "Columns behind X's part of the gap": [
            (each["column"], number(each["estimate"])) for each in parts.get("columns", [])
        ],
        "Which class became which (adjusted)": [
            (
                f"{each['from']} to {each['to']}",
                f"{each['share']:.0%} of {each['from']} ({each['low']:.0%} to {each['high']:.0%}), "
                f"about {each['rows']:,} rows, {p_text(each['pvalue'])}",
            )
            for each in data["transitions"]
        ],
        "What changed (adjusted)": _kinds(data),
        "Where it changed most (adjusted)": [
            (
                each["label"],
                f"{p_text(each['pvalue'])}, {each['rows']:,} rows"
                + (f", gap {span(each['gap'])}" if each["gap"] else ""),
            )
            for each in data["regions"]
        ],
        "Columns that moved (adjusted)": moved_columns(data["moved"], data["covariate"]["details"]),
        "Three tests": [(question, _answer(data[key])) for key, question in _QUESTIONS.items()],
    }
    summary.facts = facts_of(concept)
    if data["suspects"]:
        rows = ", ".join(map(str, data["suspects"][:8]))
        summary.facts.append(
            ("rows to look at first", f"{rows} of {group_names(concept)[1]}, from 0")
        )
    summary.warnings = [w for w in data["warnings"] if w != concept["inconclusive"]]
    return summary


def _answer(result: Data) -> str:
    if result["inconclusive"]:
        return "cannot tell"
    return ("yes, " if result["reject"] else "not detected, ") + p_text(result["pvalue"])


def _size(data: Data) -> str:
    """How much changed at equal X, as the start of a sentence."""
    if relabelled := _relabelled(data):
        return f"About {relabelled['share']:.0%} of {relabelled['from']} became {relabelled['to']}"
    if not data["gaps"]:
        return "Y given X has changed"
    gap = max(
        data["gaps"], key=lambda g: abs(g["unexplained"]["estimate"]) / max(g["detectable"], 1e-300)
    )
    if gap["unexplained"]["low"] <= 0 <= gap["unexplained"]["high"]:
        return f"Y given X has changed, though not the mean of {gap['name']}"
    return f"At equal X, {gap['name']} changed by {span(gap['unexplained'])}"


def _relabelled(data: Data) -> Data | None:
    return next((each for each in data["transitions"][:1] if each["unlike"]), None)


def _by_tolerance(data: Data) -> Summary:
    impact, moved = data["impact"], data["covariate"]["reject"]
    where = f" in {impact['where']}" if impact["where"] else ""
    gap = f"At equal X, {impact['name']} changed by {number(impact['estimate'])}{where}"
    tolerance = f"the tolerance of {amount(impact['tolerance'])}"
    if impact["materiality"] == "material":
        reading = ["Reweighting on X will not cure this."]
        return Summary(f"{gap}, more than {tolerance}: retrain.", "changed", reading)
    if impact["materiality"] == "negligible":
        reading = ["The change is real, but too small to matter."] * data["concept"]["reject"]
        if {each["kind"] for each in data["kinds"]} & {"shape", "correlation"}:
            reading.append("The tolerance judges means and spreads, not shapes or correlations.")
        reading += ["X moved, and reweighting on X cures that."] * moved
        advice, tone = ("reweight", "moved") if moved else ("nothing to do", "quiet")
        return Summary(f"{gap}, within {tolerance}: {advice}.", tone, reading)
    if impact["rows_needed"] is None:
        reading = ["The interval cannot be trusted here: see the warning."]
    else:
        one, two = impact["rows_needed"]
        reading = [f"If the gap is as it seems, about {one:,} and {two:,} rows would decide."]
    return Summary(f"{gap}. Whether it passes {tolerance} is not yet clear.", "unknown", reading)


def _by_tests(data: Data) -> Summary:
    moved, label, concept = data["covariate"]["reject"], data["label"], data["concept"]
    mix_fits = not label["reject"] and not label["inconclusive"]
    if data["action"] == "undecided" and concept["reject"]:
        return Summary(
            "Y given X may have changed: check before you retrain.", "unknown", [FRAGILE]
        )
    if data["action"] == "undecided":
        reading = [concept["inconclusive"] or "Y gives no gap to judge."]
        return Summary("No evidence either way about Y given X.", "unknown", reading)
    if data["action"] == "retrain":
        reading = [
            ("X moved too, but that does not explain the change in Y. " if moved else "")
            + "Reweighting on X will not cure this. Give a tolerance to ask if it is large enough "
            "to matter."
        ]
        if mix_fits and not _relabelled(data):
            reading.append(
                "No change in X given Y was detected, so a shift in Y's mix alone also fits. If Y "
                "causes X, as a disease causes symptoms, reweighting by Y may do in place of "
                "retraining."
            )
        return Summary(f"{_size(data)}: retrain.", "changed", reading)
    if data["action"] == "reweight":
        reading = [f"Covariate shift fits these data, and reweighting on X cures it. {NOT_PROOF}"]
        reading += [
            "A shift in Y's mix alone fits as well; the tests cannot tell the two apart."
        ] * mix_fits
        return Summary(
            "X moved, and no change in Y given X was detected: reweight.", "moved", reading
        )
    reading = [NOT_PROOF]
    if data["covariate"]["inconclusive"]:
        reading.append(f"Whether X moved cannot be told. {data['covariate']['inconclusive']}")
    elif label["reject"]:
        reading.append(
            "X given Y did test as changed, which cannot happen alone. That is chance, or a "
            "small shift that the other tests missed."
        )
    return Summary("No shift was detected: nothing to do.", "quiet", reading)


def _gaps(data: Data) -> dict[str, Rows]:
    """The first gap in its parts, and of any others what X does not explain."""
    if not data["gaps"]:
        return {}
    concept, (first, *others) = data["concept"], data["gaps"]
    (one, two), level = group_names(concept), confidence(concept["alpha"])
    rows = [("the whole gap", span(first["raw"]))]
    if parts := data["parts"]:
        for key, (label, cure) in PARTS.items():
            shown = not parts[key]["low"] <= 0 <= parts[key]["high"]
            needed = shown and not (key == "relationship" and data["action"] != "retrain")
            absent = key == "new_rows" and parts["new_share"] == 0
            rows.append((label, "none" if absent else span(parts[key]) + f": {cure}" * needed))
    else:
        rows += [
            ("explained by X", span(first["explained"])),
            ("not explained", span(first["unexplained"])),
        ]
    if not concept["reject"]:
        missed = f"a change in the mean smaller than about {amount(first['detectable'])}"
        rows.append(("could be missed", missed))
    return {
        f"Gap in {first['name']}, {two} minus {one} ({level} intervals)": rows,
        "Other gaps at equal X": [(gap["name"], span(gap["unexplained"])) for gap in others],
    }


def _kinds(data: Data) -> Rows:
    rows = []
    for each in data["kinds"]:
        nameless = each["kind"] == "label noise" or is_image(data["concept"], "y")
        nameless |= each["kind"] == "classes" and bool(data["transitions"])
        names = "" if nameless or not each["names"] else f", in {', '.join(each['names'][:5])}"
        rows.append((KINDS[each["kind"]], p_text(each["pvalue"]) + names))
    return rows
