"""What a test of several groups says: those that differ, those set aside, and how probes fare."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from torch_c2st.findings import GroupVerdict
from torch_c2st.render import plots
from torch_c2st.render.scores import write_score
from torch_c2st.render.wording import (
    FRAGILE,
    NOT_PROOF,
    Picture,
    Rows,
    Summary,
    column_types,
    confidence,
    p_text,
    short,
    some,
    span,
)

if TYPE_CHECKING:
    from torch_c2st.result import Result

_LISTED, _NAMED, _DRAWN = 12, 4, 30


def summarize(result: Result) -> Summary:
    groups, p = result.details["groups"], p_text(result.pvalue)
    aside = [each for each in groups if "set_aside" in each]
    differ = sorted((each for each in groups if each["reject"]), key=_clearest_first)
    count = len(groups) - len(aside)
    among = f"the {count} groups that could be compared" if aside else "the groups"
    if result.inconclusive:
        reason = result.inconclusive
        summary = Summary(
            "These groups cannot be compared.", "unknown", [reason], inconclusive=reason
        )
    elif not result.reject:
        headline = f"No change in Y given X was detected among {among} ({p})."
        summary = Summary(headline, "quiet", [NOT_PROOF])
    elif result.fragile:
        summary = Summary(f"Y given X may differ among {among} ({p}).", "unknown", [FRAGILE])
    else:
        summary = Summary(f"Y given X differs among {among} ({p}).", "changed")
        if len(groups) > 1:
            listed = some([each["group"] for each in differ], _NAMED)
            verb = "differs" if len(differ) == 1 else "differ"
            summary.reading.append(f"{len(differ)} of {count} {verb} from the rest: {listed}.")
        summary.reading.append("Reweighting on X will not account for it.")
        if list(column_types(result, "y").values()) == ["category"]:
            summary.reading.append(
                "A new mix of classes would do this too: diagnose_shift tells which it is."
            )
    title = f"Groups that differ (gap at equal X, {confidence(result.alpha)} interval, adjusted p)"
    summary.sections[title] = _cut([(each["group"], _describe(each)) for each in differ])
    pairs = sorted((p for p in result.details["pairs"] if p["reject"]), key=lambda p: p["pvalue"])
    if 2 < len(groups) <= _NAMED:
        rows: Rows = [(" vs ".join(each["groups"]), p_text(each["pvalue"])) for each in pairs]
        summary.sections["Pairs that differ (adjusted p-values)"] = rows
    summary.sections["Set aside"] = _cut([(each["group"], each["set_aside"]) for each in aside])
    if (table := result.details.get("transfer")) and (aside or result.inconclusive):
        name, names = table["metric"], table["groups"]
        summary.sections[f"A linear probe of each group, and its {name} on every group"] = [
            ("learned on", *names),
            *(
                (learned, *(write_score(name, value) for value in line))
                for learned, line in zip(names, table["values"], strict=True)
            ),
        ]
    return summary


def _clearest_first(group: GroupVerdict) -> tuple[float, float]:
    gap = group.get("gap")
    return -abs(gap["estimate"]) if gap else 0.0, group["pvalue"]


def _describe(group: GroupVerdict) -> str:
    if not (gap := group.get("gap")):
        return p_text(group["pvalue"])
    size = span(gap, rate=group["rate"])
    doubt = ", though the mean may be the same" if gap["low"] <= 0 <= gap["high"] else ""
    return f"{group['of']}: {size}, {group['rows']:,} rows, {p_text(group['pvalue'])}{doubt}"


def _cut(rows: Rows) -> Rows:
    more = [(f"{len(rows) - _LISTED} more", 'in details["groups"]')] if len(rows) > _LISTED else []
    return rows[:_LISTED] + more


def pictures_of(result: Result) -> list[Picture]:
    groups, shown = result.details["groups"], list[Picture]()
    measured = [each for each in groups if each.get("gap")]
    if measured:
        drawn = sorted(measured, key=lambda g: (not g["reject"], _clearest_first(g)))[:_DRAWN]
        columns = {each["of"] for each in drawn}
        unit = f"gap in {short(columns.pop())}" if len(columns) == 1 else "largest gap"
        title = "Each group" if len(drawn) == len(measured) else f"{_DRAWN} groups"
        shown.append(
            (f"{title} against the rest", partial(plots.forest, drawn, f"{unit} at equal X"))
        )
    elif not result.inconclusive:
        shown.append(("Each group against the rest", partial(plots.group_pvalues, result)))
    if table := result.details.get("transfer"):
        shown.append((f"A probe's {table['metric']}", partial(plots.transfer, table)))
    return shown
