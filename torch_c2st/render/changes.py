"""Clauses on what changed in Y: its labels, its mean or its spread, and where."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_c2st.findings import CLUSTER, Gap, Region, ResponseGap, clearest
from torch_c2st.render.wording import (
    KINDS,
    column_types,
    excludes_0,
    group_names,
    is_nameless,
    number,
    percent,
    size,
    some,
    span,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

_OF_THE_MEAN = ("mean", "slope", "classes")


def label_changes(report: ShiftReport) -> list[str]:
    """The starts of sentences on what happened to the labels, the one of most rows first."""
    context, group = report.context, report.context.get("wrong_group", 2)
    rows = report.concept.diagnostics["rows"][group - 1]
    # Changes in group 2 go without saying, unless neither group is a reference.
    where, verb = "", "became"
    if group == 1 or report.compares:
        where, verb = f" in {group_names(report.concept)[group - 1]}", "are labelled"
    found: list[tuple[float, str]] = []
    for each in report.transitions[:1]:
        source = f"the {each['of']} of {each['from']}" if "of" in each else each["from"]
        text = f"About {percent(each['share'])} of {source} {verb} {each['to']}{where}"
        found.append((each["rows"], text))
    noise, rise = report.noise, context.get("disagreement")
    if noise:
        labels = f"at least {percent(noise['low'])} of the labels{where}"
        if context.get("confusion"):
            text = f"Like classes are confused, in {labels}"
        else:
            text = f"There is label noise, with {labels} made random"
        found.append((noise["estimate"] * rows, text))
    elif rise and excludes_0(rise) and len(report.classes) > 2:
        # It is said only if the transitions leave most of it unexplained.
        explained = sum(each["rows"] for each in report.transitions)
        unexplained = abs(rise["estimate"]) * rows - explained
        more = percent(abs(rise["estimate"]))
        text = f"Like for like, a further {more} of the labels{where} are unexpected"
        if unexplained > explained and (rise["estimate"] > 0) == (group == 2):
            found.append((unexplained, text))
    return [text for _, text in sorted(found, reverse=True)]


def outcome(report: ShiftReport) -> str:
    """What a reader would call Y."""
    names = list(column_types(report.concept, "y"))
    if len(names) == 1 and names != ["y"]:
        return names[0]
    return "the label" if report.classes else "the outcome"


def gap_clause(gap: Gap, report: ShiftReport) -> str:
    change = gap["unexplained"]
    verb = "rose" if change["estimate"] > 0 else "fell"
    return f"Like for like, {gap_name(gap, report)} {verb} by {size(change, rate=gap.get('rate'))}"


def change_in_y(report: ShiftReport) -> tuple[str, list[str]]:
    """A clause for a change that is not one of labels, and any sentences that must follow it."""
    of_y, of_loss = report.context.get("gap_in_y"), clearest_gap(report)
    gap, name = of_y or of_loss, outcome(report)
    if gap is None:
        if "word counts" in column_types(report.concept, "y").values():
            return "For like inputs, the texts of Y are now worded differently", []
        return f"Like for like, {name} has changed{most_clearly(report)}", []
    kinds = [each["kind"] for each in report.kinds]
    mean = f"{gap_name(gap, report)} changed by {span(gap['unexplained'], rate=gap.get('rate'))}"
    # A wider spread can move a mean by chance, and the search then finds the spread alone.
    others = (
        [] if set(kinds) & set(_OF_THE_MEAN) else [k for k in kinds if k in ("spread", "shape")]
    )
    if others:
        return f"Like for like, {KINDS[others[0]]} of {name} has changed", [f"On average, {mean}."]
    if excludes_0(gap["unexplained"]):
        return gap_clause(gap, report), []
    unclear = [f"On average, {mean}, which may be chance."]
    if of_loss and excludes_0(of_loss["unexplained"]):
        return gap_clause(of_loss, report), unclear
    unclear += [f"The evidence is in {KINDS[kind]}." for kind in kinds[:1] if kind != "mean"]
    if len(report.classes) > 2:
        return "Like inputs now get other labels, though no one class has clearly gained", []
    return f"The way in which {name} depends on the inputs has changed", unclear


def gap_name(gap: Gap, report: ShiftReport) -> str:
    return quantity_name(gap["name"], gap.get("rate"), report)


def quantity_name(name: str, rate: bool | None, report: ShiftReport) -> str:
    """The mean of a class, or of a column of 0 and 1, is a rate."""
    if not rate or name in ("error", "loss"):
        return name
    types = column_types(report.concept, "y")
    column, _, level = (name, "", "1") if name in types else name.partition(" = ")
    if column not in types:
        return f"the rate of {name}"
    if column == "y":
        return f"the rate of {'class ' if level.lstrip('-').isdecimal() else ''}{level}"
    plain = level.casefold() in (column.casefold(), "1", "true", "yes") and len(report.classes) < 3
    return f"the rate of {column if plain else name}"


def clearest_gap(report: ShiftReport) -> Gap | None:
    return clearest(report.gaps) if report.gaps else None


def leading_responses(report: ShiftReport) -> list[ResponseGap]:
    """Y's columns whose q-values pass, the clearest first. Pixels and words have no names."""
    concept = report.concept
    if len(report.responses) < 2 or is_nameless(concept, "y") or not concept.reject:
        return []
    found = [each for each in report.responses if each["qvalue"] <= concept.alpha]
    return sorted(found, key=lambda each: each["pvalue"])


def most_clearly(report: ShiftReport) -> str:
    names = [each["name"] for each in leading_responses(report)[:3]]
    return f", most clearly in {some(names)}" if names else ""


def region_gap(region: Region, report: ShiftReport) -> str | None:
    """A region may be found by its spread, and its gap in the mean would then only mislead."""
    if not (region["gap"] and report.gaps):
        return None
    gap, overall = region["gap"]["estimate"], report.gaps[0]["unexplained"]["estimate"]
    stands_out = excludes_0(region["gap"]) and (abs(gap) > abs(overall) or gap * overall < 0)
    return span(region["gap"], rate=report.gaps[0].get("rate")) if stands_out else None


def where_most(report: ShiftReport) -> list[str]:
    """A sentence on the first region, if there is one."""
    if not report.regions:
        return []
    first = report.regions[0]
    gap = region_gap(first, report)
    there = f", where {gap_name(report.gaps[0], report)} changed by {gap}" if gap else ""
    return [f"The change is clearest for {region_name(first, report)}{there}."]


def region_name(region: Region, report: ShiftReport) -> str:
    """A cluster is known by its typical rows, unless those may be people."""
    if region["column"] != CLUSTER or report.compares:
        return region["label"]
    return f"{region['label']}, such as rows {some(region['positions'][:3])}"


def rough_gap(report: ShiftReport) -> list[str]:
    if not (gap := report.context.get("rough_gap")):
        return []
    return [
        f"The gap in {gap['name']} is {number(gap['raw'])} in all, and {number(gap['adjusted'])} "
        "at equal X. Neither has an interval, and either could be chance. A longer run of time on "
        "each side would give one."
    ]
