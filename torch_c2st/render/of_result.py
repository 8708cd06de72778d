"""What one test's result says, and the facts of how any test was run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.findings import ColumnMove, ExactFinding
from torch_c2st.render import of_groups, plots
from torch_c2st.render.wording import (
    FINE,
    FRAGILE,
    NOT_PROOF,
    Picture,
    Rows,
    Summary,
    amount,
    column_types,
    group_names,
    in_embedding,
    is_nameless,
    p_text,
    percent,
    short,
    some,
)

if TYPE_CHECKING:
    from torch_c2st.changepoints.scan import Changes
    from torch_c2st.result import Result

_NOTABLE_PERSISTENCE, _LISTED_NAMES = 1.5, 12
# A vector of fewer columns than this may be a table, if only a few of them moved.
_WIDE, _FEW_MOVED = 128, 3
_SUBJECTS = {
    "conditional": ("Y given X", "between the groups"),
    "marginal": ("X", "between the groups"),
    "label": ("X given Y", "between the groups"),
}
# For each kind: when side 2 has more of its feature, when less, and when neither. One phrase serves
# for all three. In a model's test, side 2 is the real outcomes. {} is the column, class or region.
_OF_MODEL = {
    "location": ("it is biased low in {}", "it is biased high in {}", "it is biased"),
    "class": (
        "it gives {} too little chance",
        "it gives {} too much chance",
        "its classes' chances are biased",
    ),
    "impossible": ("it gives no chance, or next to none, to an outcome that came",),
    "likelihood": ("it is too timid", "it is too sure", ""),
    "spread": ("it is too narrow in {}", "it is too wide in {}", "its spread is wrong"),
    "correlation": (
        "it correlates {} too little",
        "it correlates {} too much",
        "it is wrongly correlated",
    ),
    "diversity": ("its draws are too varied", "its draws are too alike", "its draws vary wrongly"),
    "outward": (
        "it is too timid, and pulled towards the mean of all rows",
        "it strays too far from the mean of all rows",
        "",
    ),
    "region": ("it is biased {}",),
    "shape": ("its skew or tails are wrong in {}",),
    "spread along X": ("its spread is wrong {}",),
    "shape along X": ("its skew is wrong {}",),
    "law along X": ("its location, spread or shape is wrong {}",),
    "at each input": ("it is off, in another way at each input",),
}
_OF_PAIRS = {
    "location": ("{} is higher", "{} is lower", "the answers have moved"),
    "class": ("{} is commoner", "{} is rarer", "the classes' shares have moved"),
    "spread": ("the spread of {} is wider", "the spread of {} is narrower", "the spread differs"),
    "correlation": ("{} correlates more", "{} correlates less", "the correlations differ"),
    "diversity": (
        "the answers are less diverse",
        "the answers are more diverse",
        "the answers' diversity differs",
    ),
    "outward": (
        "the answers lie further from the mean of all inputs",
        "the answers lie nearer the mean of all inputs",
        "",
    ),
    "region": ("the gap varies {}",),
    "shape": ("the skew or tails of {} differ",),
    "spread along X": ("the spread differs {}",),
    "shape along X": ("the skew differs {}",),
    "law along X": ("the location, spread or shape differs {}",),
    "at each input": ("the answers differ, in another way at each input",),
}


def summarize(result: Result) -> Summary:
    if result.question == "k-sample":
        summary = of_groups.summarize(result)
    elif result.inconclusive:
        summary = undecided(result.inconclusive)
    else:
        summary = (_of_swaps if result.question in ("paired", "model") else _of_groups)(result)
    summary.facts, summary.pictures = facts_of(result), pictures_of(result)
    return summary


def undecided(reason: str) -> Summary:
    return Summary("No evidence either way.", "unknown", [reason], inconclusive=reason)


def _of_groups(result: Result) -> Summary:
    (subject, where), details = _SUBJECTS[result.question], result.details
    p = p_text(result.pvalue)
    if not result.reject:
        summary = Summary(f"No change in {subject} was detected ({p}).", "quiet", [NOT_PROOF])
    elif result.fragile:
        summary = Summary(f"{subject} may differ {where} ({p}).", "unknown", [FRAGILE])
    else:
        summary = Summary(f"{subject} differs {where} ({p}).", "changed")
        if result.question == "conditional":
            summary.reading.append("Reweighting on X will not account for it.")
            if list(column_types(result, "y").values()) == ["category"]:
                summary.reading.append(
                    "A new mix of classes would do this too: diagnose_shift tells which it is."
                )
    if result.reject and result.diagnostics.get("fine"):
        summary.reading.append(FINE)
    if result.question == "marginal" and result.reject:
        moved = [c for c in details.get("columns", []) if c["pvalue"] <= result.alpha]
        summary.sections["Columns that moved (adjusted p-values)"] = moved_columns(moved, result)
        if not moved and not result.diagnostics.get("fine"):
            summary.reading.append("No one column shows it: the rows differ when taken whole.")
    return summary


def _of_swaps(result: Result) -> Summary:
    """Of two sides that answer the same inputs, or of a model against the real outcomes."""
    p, (one, two) = p_text(result.pvalue), group_names(result)
    if result.question == "model":
        sought, opening = "fault in the model", "The model is off"
        title, inputs = "What is off", "rows, counting from 0"
    else:
        sought = f"difference between {one} and {two} on the same inputs"
        opening = f"On the same inputs, {two} differs from {one}"
        title, inputs = f"In {two}", "inputs"
    if not result.reject:
        return Summary(f"No {sought} was detected ({p}).", "quiet", [NOT_PROOF])
    distinct: dict[str, tuple[str, str]] = {}
    for each in result.details["findings"]:
        phrase = _finding(each, result)
        distinct.setdefault(phrase.casefold(), (phrase, p_text(each["pvalue"])))
    found: Rows = list(distinct.values())
    first = ", ".join(f"{each!s:.40}" for each in result.details["inputs"][:8])
    sections: dict[str, Rows] = {
        f"{title} (adjusted p-values)": found,
        "Where to look first": [(inputs, first)],
    }
    return Summary(f"{opening} ({p}): {found[0][0]}.", "changed", sections=sections)


def _finding(each: ExactFinding, result: Result) -> str:
    kind, name, types = each["kind"], each["name"], column_types(result, "y")
    if kind in ("along the answers", "along X"):
        kind = "outward" if name == "outward" else "region"
    elif kind == "location":
        of_a_class = "category" in types.values() and name is not None and name not in types
        if of_a_class or "number" not in types.values():
            kind = "class"
        elif result.details.get("words") and name != "length":
            return "the wording differs"
    phrases = (_OF_MODEL if result.question == "model" else _OF_PAIRS)[kind]
    place = 0 if len(phrases) == 1 else (1, -1, 0).index(each["sign"])
    return phrases[place].format(name or "Y")


def pictures_of(result: Result) -> list[Picture]:
    details, names = result.details, group_names(result)
    ranked = f"{short(names[1])} among an input's answers"
    if result.question == "model":
        names, ranked = ["the model", "the outcomes"], "the outcome among the model's draws"
    shown: list[Picture] = []
    if "reliability" in details:
        shown.append(("Reliability", partial(plots.reliability, details["reliability"])))
    for name, counts in details.get("ranks", {}).items():
        shown.append((f"Ranks of {short(name)}", partial(plots.ranks, counts, ranked)))
    if "shares" in details:
        shown.append(("Each class's share", partial(plots.class_shares, details["shares"], names)))
    if "overlap" in details:
        shown.append(("Overlap of the groups in X", partial(plots.overlap, result)))
    vector = in_embedding(result)
    balance = [each for each in details.get("balance", []) if not vector(each["column"])][:8]
    if balance and not is_nameless(result, "x"):
        shown.append(("Balance of X, with weighting", partial(plots.balance, balance)))
    if "groups" in details:
        shown += of_groups.pictures_of(result)
    elif "null" in details or details.get("null_is_normal"):
        shown.append(("The statistic and its null law", partial(plots.null_law, result)))
    return shown


def moved_columns(columns: list[ColumnMove], result: Result) -> Rows:
    types = column_types(result, "x")
    for kind, name in (("image", "the images"), ("word counts", "the words")):
        if columns and kind in types.values():
            return [(name, p_text(columns[0]["pvalue"]))]
    # An embedding moves in many of its columns, of which no one means anything.
    vector = in_embedding(result)
    within = [each for each in columns if vector(each["column"])]
    if result.settings.get("x_encoder") is None and len(within) <= _FEW_MOVED:
        within = within if len(types) >= _WIDE else []
    plain = [
        (each["column"], _move(each, types.get(each["column"])) + p_text(each["pvalue"]))
        for each in columns
        if each not in within
    ]
    return [*(("the embedding", p_text(each["pvalue"])) for each in within[:1]), *plain[:8]]


def _move(move: ColumnMove, kind: str | None) -> str:
    if "size" not in move:
        return ""
    if "level" in move:
        return f"{move['level']} from {percent(move['before'])} to {percent(move['after'])}, "
    before, after, ratio = amount(move["before"]), amount(move["after"]), move["spread_ratio"]
    means = "" if kind == "date" or before == after else f"mean from {before} to {after} "
    spread = "" if 0.8 < ratio < 1.25 else f", spread times {ratio:.2g}"
    spread = spread if 1e-3 < ratio < 1e3 else ", and constant in one group"
    return f"{means}({move['size']:+.2f} sd){spread}, "


def _sizes(counts: Sequence[float]) -> str:
    if len(counts) > _LISTED_NAMES:
        return f"{sum(counts):,.0f} in {len(counts)} groups"
    return " + ".join(f"{count:,.0f}" for count in counts)


def facts_of(result: Result | Changes, *, self_check: bool = True) -> Rows:
    found = result.diagnostics
    facts: Rows = [("method", f"{getattr(result, 'method', 'scan')}, alpha = {result.alpha:g}")]
    if 0 < len(names := result.details.get("names", [])) <= _LISTED_NAMES:
        numbered = (f"{k} is {name}" for k, name in enumerate(names, 1))
        facts.append(("groups", ", ".join(numbered if len(names) == 2 else names)))
    settings = result.settings
    for role, columns in (("Y", settings.get("y")), ("X", settings.get("x"))):
        if columns:
            facts.append((role, some(columns, _LISTED_NAMES)))
    facts += [("left out", f"{name} {why}") for name, why in settings.get("left_out", {}).items()]
    if "inputs" in found:
        draws = f", each with {found['draws']} draws of the model" if "draws" in found else ""
        facts.append(("inputs", f"{found['inputs']:,}{draws}"))
    if "rows" in found and "draws" not in found:
        sizes = _sizes(found["rows"])
        clusters = f", in {found['clusters']:,} clusters" if "clusters" in found else ""
        facts.append(("rows used", f"{found['rows_used']:,} of {sizes}{clusters}"))
    if "effective_rows" in found:
        sizes = _sizes(found["effective_rows"])
        facts.append(("sampling weights", f"leave an effective sample size of {sizes} rows"))
    types = column_types(result, "x") | column_types(result, "y")
    labels, vector = {"category": "read as categories"}, in_embedding(result)
    if "inputs" not in found:
        labels["constant"] = "constant, so ignored"
    for kind, label in labels.items():
        names = [name for name in types if types[name] == kind]
        # Of a long vector, the places that happen to be constant tell a reader nothing.
        names = [name for name in names if not vector(name)]
        if names and (len(names) <= _LISTED_NAMES or not names[0].endswith("]")):
            facts.append((label, some(names, _LISTED_NAMES)))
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
        size = f"{found['effective_sample_size']:,.0f} (group 2, weighted to match group 1)"
        facts.append(("effective sample size", size))
    if self_check and (needed := found.get("unlearned_share_needed")) is not None:
        check = (
            "a pattern in X that the models missed could not explain this result"
            if needed >= 1
            else f"it would vanish if {needed:.1%} of Y's noise were a missed pattern in X, "
            f"and up to {found['unlearned_share_plausible']:.1%} could be"
        )
        facts.append(("self-check", check))
    return facts
