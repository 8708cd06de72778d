"""What a result says, in plain words, before it is laid out as text or as a page."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any

Data = dict[str, Any]

_SUBJECTS = {
    "conditional": ("Y given X", "between the groups"),
    "k-sample": ("Y given X", "among the groups"),
    "marginal": ("X", "between the groups"),
    "label": ("X given Y", "between the groups"),
}
_NOT_PROOF = "This is not proof of no change: a small one can be missed."
_FRAGILE = "The test rejects, but a shift in X alone could have caused that: see the warning."
_KINDS = {
    "mean": "the mean",
    "spread": "the spread",
    "shape": "the shape (skew or tails)",
    "correlation": "the correlation between responses",
    "witness": "a pattern among Y's columns",
    "classes": "the chances of the classes",
    "label noise": "how often a label is unexpected",
}


@dataclass
class Summary:
    """`tone` is "changed", "moved", "quiet" or "unknown". Sections hold (label, value) rows."""

    headline: str
    tone: str
    reading: list[str]
    sections: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def printable(text: object) -> str:
    """Spell out control characters, so that a name cannot drive a terminal or reorder a line."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in str(text))


def number(value: float) -> str:
    return f"{value:+,.0f}" if 100 <= abs(value) < 1e12 else f"{value:+.3g}"


def p_text(pvalue: float) -> str:
    return (
        "p < 1e-12"
        if pvalue < 1e-12
        else f"p = {pvalue:.2g}"
        if pvalue < 0.01
        else f"p = {pvalue:.3f}"
    )


def summarize(data: Data) -> Summary:
    return _diagnosis(data) if data["kind"] == "diagnosis" else _result(data)


def _result(data: Data) -> Summary:
    subject, where = _SUBJECTS[data["question"]]
    if data["inconclusive"]:
        summary = Summary("No evidence either way.", "unknown", [data["inconclusive"]])
    elif data["reject"] and data["diagnostics"].get("fragile"):
        headline = f"{subject} may differ {where} ({p_text(data['pvalue'])})."
        summary = Summary(headline, "unknown", [_FRAGILE])
    elif data["reject"]:
        cure = ["Reweighting on X will not account for it."] if subject == "Y given X" else []
        summary = Summary(f"{subject} differs {where} ({p_text(data['pvalue'])}).", "changed", cure)
    else:
        summary = Summary(
            f"No change in {subject} was detected ({p_text(data['pvalue'])}).",
            "quiet",
            [_NOT_PROOF],
        )
    summary.sections["The test"] = _facts(data)
    details = data["details"]
    if data["question"] == "k-sample" and data["reject"]:
        rows = [
            (f"{g['group']} vs the rest", p_text(g["pvalue"]))
            for g in details["groups"]
            if g["reject"]
        ]
        rows += [
            (" vs ".join(p["groups"]), p_text(p["pvalue"])) for p in details["pairs"] if p["reject"]
        ]
        summary.sections["Groups that differ (adjusted)"] = rows
    if data["question"] == "marginal" and data["reject"]:
        moved = [c for c in details.get("columns", []) if c["pvalue"] <= data["alpha"]]
        summary.sections["Columns that moved (adjusted)"] = _moved(moved)
    summary.warnings = [w for w in data["warnings"] if w != data["inconclusive"]]
    return summary


def _moved(columns: list[Data]) -> list[tuple[str, str]]:
    return [(each["column"], p_text(each["pvalue"])) for each in columns[:8]]


def _facts(data: Data) -> list[tuple[str, str]]:
    found = data["diagnostics"]
    facts = [("method", f"{data['method']}, alpha = {data['alpha']:g}")]
    if names := data["details"].get("names"):
        facts.append(("groups", ", ".join(f"{k} is {name}" for k, name in enumerate(names, 1))))
    settings = data["settings"]
    for role in "yx":
        if names := settings.get(role):
            rest = f" and {len(names) - 12} more" if len(names) > 12 else ""
            facts.append((role.upper(), ", ".join(names[:12]) + rest))
    facts += [("left out", f"{name} {why}") for name, why in settings.get("left_out", {}).items()]
    if "rows" in found:
        sizes = " + ".join(f"{count:,}" for count in found["rows"])
        clusters = f", in {found['clusters']:,} clusters" if "clusters" in found else ""
        facts.append(("rows used", f"{found['rows_used']:,} of {sizes}{clusters}"))
    if 0 < found.get("nuisance_rows", 0) < found.get("rows_used", 0):
        facts.append(("models fitted on", f"{found['nuisance_rows']:,} of those rows"))
    if "overlap" in found:
        facts.append(("overlap in X", f"{found['overlap']:.0%}"))
        facts.append(
            (
                "effective sample size",
                f"{found['effective_sample_size']:,.0f} (group 2, weighted to match group 1)",
            )
        )
    if (needed := found.get("unlearned_share_needed")) is not None:
        plausible = found["unlearned_share_plausible"]
        undone = "no share" if needed >= 1 else f"{needed:.1%}"
        check = f"{undone} of Y's noise, if really due to X, would undo it; {plausible:.1%} may be"
        facts.append(("self-check", check))
    return facts


def _reading(data: Data) -> tuple[str, str, list[str]]:
    moved, label = data["covariate"]["reject"], data["label"]
    mix_fits = not label["reject"] and not label["inconclusive"]
    if data["action"] == "undecided" and data["concept"]["reject"]:
        return "Y given X may have changed: check before you retrain.", "unknown", [_FRAGILE]
    if data["action"] == "undecided":
        return (
            "No evidence either way about Y given X.",
            "unknown",
            [data["concept"]["inconclusive"]],
        )
    if data["action"] == "retrain":
        reading = [
            (
                "X moved too, but that does not explain the change in Y."
                if moved
                else "No shift in X was detected."
            )
            + " Reweighting on X will not cure this."
        ]
        if mix_fits:
            reading.append(
                "No change in X given Y was detected, so a shift in Y's mix alone also fits. If Y "
                "causes X, as a disease causes symptoms, reweighting by Y may do in place of "
                "retraining."
            )
        return "Y given X has changed: retrain.", "changed", reading
    if data["action"] == "reweight":
        reading = [f"Covariate shift fits these data, and reweighting on X cures it. {_NOT_PROOF}"]
        reading += [
            "A shift in Y's mix alone fits as well; the tests cannot tell the two apart."
        ] * mix_fits
        return "X moved, and no change in Y given X was detected: reweight.", "moved", reading
    reading = [_NOT_PROOF]
    if label["reject"]:
        reading.append(
            "X given Y did test as changed, which cannot happen alone. That is chance, or a "
            "small shift that the other tests missed."
        )
    return "No shift was detected: nothing to do.", "quiet", reading


def _span(part: Data) -> str:
    return f"{number(part['estimate'])} ({number(part['low'])} to {number(part['high'])})"


def _diagnosis(data: Data) -> Summary:
    summary, concept = Summary(*_reading(data)), data["concept"]
    questions = {
        "covariate": "Did X move?",
        "concept": "Did Y given X change?",
        "label": "Did X given Y change?",
    }
    summary.sections["Three tests"] = [
        (
            question,
            "cannot tell"
            if data[key]["inconclusive"]
            else ("yes, " if data[key]["reject"] else "not detected, ")
            + p_text(data[key]["pvalue"]),
        )
        for key, question in questions.items()
    ]
    for gap in data["gaps"]:
        rows = [
            ("raw gap", _span(gap["raw"])),
            ("explained by X", _span(gap["explained"])),
            ("not explained", _span(gap["unexplained"])),
        ]
        if not concept["reject"]:
            rows.append(
                (
                    "could be missed",
                    f"a change in the mean smaller than about {number(gap['detectable'])[1:]}",
                )
            )
        summary.sections[
            f"Gap in {gap['name']}, group 2 minus group 1 ({100 * (1 - concept['alpha']):g}% "
            "intervals)"
        ] = rows
    summary.sections["What changed (adjusted)"] = [
        (
            _KINDS[each["kind"]],
            p_text(each["pvalue"])
            + (
                f", in {', '.join(each['names'][:5])}"
                if each["names"] and each["kind"] != "label noise"
                else ""
            ),
        )
        for each in data["kinds"]
    ]
    summary.sections["Where it changed most (adjusted)"] = [
        (
            each["label"],
            f"{p_text(each['pvalue'])}, {each['rows']:,} rows"
            + (f", gap {_span(each['gap'])}" if each["gap"] else ""),
        )
        for each in data["regions"]
    ]
    summary.sections["Columns that moved (adjusted)"] = _moved(data["moved"])
    summary.sections["The test of Y given X"] = _facts(concept)
    summary.warnings = [w for w in concept["warnings"] if w != concept["inconclusive"]]
    return summary
