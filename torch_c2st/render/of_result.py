"""What one test's result says."""

from dataclasses import replace

from torch_c2st.findings import (
    ChangesData,
    ColumnMove,
    Details,
    ResultData,
)
from torch_c2st.render import of_exact
from torch_c2st.render.wording import FRAGILE, NOT_PROOF, Rows, Summary, amount, p_text

_NOTABLE_PERSISTENCE, _LISTED = 1.5, 12
_SUBJECTS = {
    "conditional": ("Y given X", "between the groups"),
    "k-sample": ("Y given X", "among the groups"),
    "marginal": ("X", "between the groups"),
    "label": ("X given Y", "between the groups"),
}


def summarize(data: ResultData) -> Summary:
    if data["question"] in ("paired", "model"):
        return replace(of_exact.summarize(data), facts=facts_of(data))
    subject, where = _SUBJECTS[data["question"]]
    if data["inconclusive"]:
        summary = Summary("No evidence either way.", "unknown", [data["inconclusive"]])
    elif data["reject"] and data["diagnostics"].get("fragile"):
        headline = f"{subject} may differ {where} ({p_text(data['pvalue'])})."
        summary = Summary(headline, "unknown", [FRAGILE])
    elif data["reject"]:
        cure = ["Reweighting on X will not account for it."] if subject == "Y given X" else []
        if cure and list(data["details"].get("types", {}).get("y", {}).values()) == ["category"]:
            cure.append("A new mix of classes would do this too: diagnose_shift tells which it is.")
        summary = Summary(f"{subject} differs {where} ({p_text(data['pvalue'])}).", "changed", cure)
    else:
        summary = Summary(
            f"No change in {subject} was detected ({p_text(data['pvalue'])}).",
            "quiet",
            [NOT_PROOF],
        )
    summary.facts = facts_of(data)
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
        summary.sections["Groups that differ (adjusted p-values)"] = rows
    if data["question"] == "marginal" and data["reject"]:
        moved = [c for c in details.get("columns", []) if c["pvalue"] <= data["alpha"]]
        summary.sections["Columns that moved (adjusted p-values)"] = moved_columns(moved, details)
    summary.warnings = [w for w in data["warnings"] if w != data["inconclusive"]]
    return summary


def moved_columns(columns: list[ColumnMove], details: Details) -> Rows:
    types = details.get("types", {}).get("x", {})
    for kind, name in (("image", "the images"), ("word counts", "the words")):
        if columns and kind in types.values():
            return [(name, p_text(columns[0]["pvalue"]))]
    return [
        (each["column"], _move(each, types.get(each["column"])) + p_text(each["pvalue"]))
        for each in columns[:8]
    ]


def _move(move: ColumnMove, kind: str | None) -> str:
    if "size" not in move:
        return ""
    if "level" in move:
        return f"{move['level']} from {move['before']:.0%} to {move['after']:.0%}, "
    means = (
        "" if kind == "date" else f"mean from {amount(move['before'])} to {amount(move['after'])} "
    )
    ratio = move["spread_ratio"]
    spread = "" if 0.8 < ratio < 1.25 else f", spread times {ratio:.2g}"
    return f"{means}({move['size']:+.2f} sd){spread}, "


def _some(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def facts_of(data: ResultData | ChangesData, *, self_check: bool = True) -> Rows:
    found = data["diagnostics"]
    facts = [("method", f"{data.get('method', 'scan')}, alpha = {data['alpha']:g}")]
    if names := data["details"].get("names"):
        facts.append(("groups", ", ".join(f"{k} is {name}" for k, name in enumerate(names, 1))))
    settings = data["settings"]
    for role, columns in (("Y", settings.get("y")), ("X", settings.get("x"))):
        if columns:
            facts.append((role, _some(columns)))
    facts += [("left out", f"{name} {why}") for name, why in settings.get("left_out", {}).items()]
    if "inputs" in found:
        draws = f", each with {found['draws']} draws of the model" if "draws" in found else ""
        facts.append(("inputs", f"{found['inputs']:,}{draws}"))
    if "rows" in found and "draws" not in found:
        sizes = " + ".join(f"{count:,}" for count in found["rows"])
        clusters = f", in {found['clusters']:,} clusters" if "clusters" in found else ""
        facts.append(("rows used", f"{found['rows_used']:,} of {sizes}{clusters}"))
    if "effective_rows" in found:
        sizes = " + ".join(f"{count:,.0f}" for count in found["effective_rows"])
        facts.append(("sampling weights", f"leave an effective sample size of {sizes} rows"))
    read = {
        **data["details"].get("types", {}).get("x", {}),
        **data["details"].get("types", {}).get("y", {}),
    }
    for kind, label in (("category", "read as categories"), ("constant", "constant, so ignored"))[
        : 1 if "inputs" in found else 2
    ]:
        names = [name for name, found_kind in read.items() if found_kind == kind]
        # Of a long vector, the places that happen to be constant tell a reader nothing.
        if names and (len(names) <= _LISTED or not names[0].endswith("]")):
            facts.append((label, _some(names)))
    if "periods" in found:
        length = f"{found['periods']:,} periods of about {found['rows_a_period']:,.0f} rows"
        facts.append(
            ("time", f"{length}; {found['persistence']:.3g} successive times are worth one")
        )
    elif found.get("persistence", 1) >= _NOTABLE_PERSISTENCE:
        facts.append(("time", f"{found['persistence']:.3g} successive rows are worth one"))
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
    if self_check and (needed := found.get("unlearned_share_needed")) is not None:
        check = (
            "a pattern in X that the models missed could not explain this result"
            if needed >= 1
            else f"it would vanish if {needed:.1%} of Y's noise were a missed pattern in X, "
            f"and up to {found['unlearned_share_plausible']:.1%} could be"
        )
        facts.append(("self-check", check))
    return facts
