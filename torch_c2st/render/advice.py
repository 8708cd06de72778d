"""A diagnosis's opening sentences, for a model's owner. All follow from its one decision."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch_c2st.findings import CLUSTER, ClassShare, Drifted, Gap, Impact, Region, ResponseGap
from torch_c2st.render.wording import (
    FRAGILE,
    NOT_PROOF,
    Summary,
    Tone,
    amount,
    by_move,
    column_types,
    ends,
    excludes_0,
    group_names,
    is_nameless,
    number,
    percent_range,
    some,
    span,
    with_range,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

NOTABLE_SHARE = 0.02
# An error that moved by this factor, and by more than this share of the rows, is worth a sentence.
_NOTABLE_RATIO, _NOTABLE_ERROR = 1.25, 0.05
_ADVICE: dict[str, tuple[str, Tone]] = {
    "reweight": ("reweight", "moved"),
    "nothing": ("nothing to do", "quiet"),
}


def advise(report: ShiftReport) -> Summary:
    summary = _account(report)
    if report.action in ("reweight", "retrain") and len(report.responses) < 2:
        summary.reading.append("To measure which remedy helps your model, run adapt on these rows.")
    return summary


def _account(report: ShiftReport) -> Summary:
    cause, ground = report.cause, report.ground
    if cause == "label":
        return _label_shift(report)
    if cause == "new class":
        return _new_class(report)
    if ground == "drift" and report.drift:
        return _input_drift(report, report.drift)
    if ground == "two stories":
        return _two_stories(report)
    if is_judged(report) and ground != "beyond":
        summary = _by_tolerance(report)
    elif cause == "concept":
        summary = _loss_fell(report) if ground == "fell" else _concept_drift(report)
    elif report.action == "undecided":
        summary = _undecided(report)
    else:
        summary = _covariate_shift(report) if cause == "covariate" else _no_shift(report)
    if cause != "concept" and report.covariate.reject:
        summary.reading += _loss_in_all(report)
    return summary


def _two_moves(*classes: ClassShare) -> str:
    one, two = (f"{c['class']} went from {c['before']:.0%} to {c['after']:.0%}" for c in classes)
    return f"Class {one} and class {two}."


def _label_shift(report: ShiftReport) -> Summary:
    one, two = group_names(report.concept)
    followed = "followed_pvalue" in report.context
    within = "X moved as those shares demand, and within" if followed else "Within"
    reading = [
        f"{_two_moves(*by_move(report.classes)[:2])} {within} each class no change was detected.",
        f"Give each row of {one} its class's weight in the loss, "
        "or add the weight's log to that class's logit.",
    ]
    if report.ground == "both":
        reading.append("Covariate shift fits these data too. The class weights hold either way.")
    return Summary(
        f"The mix of classes is different in {two} (label shift): reweight the classes.",
        "moved",
        reading,
    )


def _two_stories(report: ShiftReport) -> Summary:
    two = group_names(report.concept)[1]
    lost, *_, gained = sorted(report.classes, key=lambda each: each["after"] - each["before"])
    reading = [
        f"{_two_moves(lost, gained)} A new mix would have moved X too, and X says too little of "
        "these classes to show whether it did.",
        f"To tell the two apart, check some rows of {two} that are labelled {gained['class']}, "
        "starting with the suspects. If they are right, reweight the classes. If they are not, "
        "class weights would train the mistake in.",
    ]
    return Summary(
        f"Either the mix of classes is new, or some of {lost['class']} are now labelled "
        f"{gained['class']}: check those labels first.",
        "unknown",
        reading,
    )


def _new_class(report: ShiftReport) -> Summary:
    (one, two), new = group_names(report.concept), report.context["new_classes"]
    share = sum(each["after"] for each in report.classes if each["class"] in new)
    subject = f"Class {new[0]} is" if len(new) == 1 else f"Classes {some(new, 5)} are"
    reading = [f"That is {share:.0%} of its rows. No weight can teach a class that {one} lacks."]
    gone = [c["class"] for c in report.classes if not c["after"] and c["before"] >= NOTABLE_SHARE]
    if gone:
        reading.append(f"Class {some(gone[:5])} has gone, so check whether it was only renamed.")
    return Summary(f"{subject} new in {two}: retrain.", "changed", reading)


def drift_level(value: float, drift: Drifted) -> str:
    return f"{value:.0%}" if drift["loss"] in (None, "error") else amount(value)


def _input_drift(report: ShiftReport, drift: Drifted) -> Summary:
    (one, two), rise = group_names(report.concept), drift["rise"]
    subject = f"the {drift['loss']}" if drift["loss"] else "a simple model's error"
    move = f"from {drift_level(drift['before'], drift)} to {drift_level(drift['after'], drift)}"
    if rise["low"] > 0:
        effect = f"and {subject} rose {move}: retrain on new rows"
    elif rise["high"] < 0:
        effect = f"and {subject} fell {move}: check what made the rows easier"
    else:
        effect = f"though {subject} has not clearly risen ({move}): find out why"
    reading = []
    if len(drift["classes"]) > 3:
        names = some([each["class"] for each in drift["classes"][:3]])
        reading.append(f"Classes {names} moved most.")
    reading.append(
        f"Look at how the inputs of {two} were made, such as a new camera, sensor or preprocessing "
        f"step. Rows from a source that {one} lacks would look the same. Weights on old rows "
        "cannot undo this, and it is no reason to relabel."
    )
    tone: Tone = "changed" if rise["low"] > 0 else "unknown"
    return Summary(f"The inputs drifted within the classes, {effect}.", tone, reading)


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
        text = f"About {each['share']:.0%} of {source} {verb} {each['to']}{where}"
        found.append((each["rows"], text))
    noise, rise = report.noise, context.get("disagreement")
    if noise:
        size = f"{noise['estimate']:.0%} of the labels{where} ({percent_range(noise)})"
        if context.get("confusion"):
            text = f"Like classes are confused, in about {size}"
        else:
            text = f"There is label noise, with about {size} made random"
        found.append((noise["estimate"] * rows, text))
    elif rise and excludes_0(rise) and len(report.classes) > 2:
        # It is said only if the transitions leave most of it unexplained.
        explained = sum(each["rows"] for each in report.transitions)
        unexplained = abs(rise["estimate"]) * rows - explained
        text = f"At equal X, {abs(rise['estimate']):.0%} more of the labels{where} are unexpected"
        if unexplained > explained and (rise["estimate"] > 0) == (group == 2):
            found.append((unexplained, text))
    return [text for _, text in sorted(found, reverse=True)]


def _change_in_y(report: ShiftReport) -> str:
    """The start of a sentence, for a change that is not one of labels."""
    gap = clearest_gap(report)
    if gap is None:
        if "word counts" in column_types(report.concept, "y").values():
            return "For like inputs, the texts of Y are now worded differently"
        return f"Y given X has changed{most_clearly(report)}"
    if excludes_0(gap["unexplained"]):
        return f"At equal X, {gap_name(gap, report)} changed by {span(gap['unexplained'])}"
    if report.context["of_loss"] and len(report.responses) == 1:
        (y,) = report.responses
        if y["pvalue"] <= report.concept.alpha:
            name = f"the rate of {y['name']} = {y['class']}" if "class" in y else y["name"]
            return f"At equal X, {name} changed by {number(y['gap'])}"
    if report.classes:
        return "Y given X has changed, though no one class's rate has clearly moved"
    return (
        f"Y given X has changed, though the mean gap in {gap_name(gap, report)} may be 0, at "
        f"{span(gap['unexplained'])}"
    )


def _loss_fell(report: ShiftReport) -> Summary:
    gap, (advice, tone) = report.gaps[0], _ADVICE[report.action]
    middle, low, high = ends(gap["unexplained"])
    size = with_range(-middle, -high, -low)
    reading = ["Y given X has changed, in the model's favour."]
    if report.covariate.reject:
        reading.append("X moved too.")
    return Summary(f"At equal X, {gap['name']} fell by {size}: {advice}.", tone, reading)


def _concept_drift(report: ShiftReport) -> Summary:
    first, *others = label_changes(report) or [_change_in_y(report)]
    one, two = group_names(report.concept)
    reading = [f"{text}." for text in others] + where_most(report)
    if report.context.get("wrong_group") == 1:
        reading.append(
            f"The labels of {two} fit their X better, so it is the reference that looks wrong. "
            "suspect_table(group=1) has its rows."
        )
        return Summary(f"{first}: check the labels of {one}, then retrain.", "changed", reading)
    advice = "check the labels, then retrain" if report.noise else "retrain"
    if report.mechanism == "unknown" and "disagreement" in report.context:
        reading.append(
            "Changed labels and drifted inputs could both do this. To tell them apart, check "
            "whether the suspects' labels are right."
        )
    cure = "Reweighting on X will not cure this."
    if report.classes:
        cure = "Neither weights on X nor on the classes will cure this."
    if report.covariate.reject:
        cure = f"X moved too, but that does not explain the change in Y. {cure}"
    reading.append(f"{cure} To learn whether it is large enough to matter, pass a tolerance.")
    label = report.label
    if not (label.reject or label.inconclusive or report.classes or report.transitions):
        reading.append(
            "No change in X given Y was detected. So if Y causes X, a shift in Y alone would also "
            "fit these data. Retraining on new rows helps in both cases."
        )
    return Summary(f"{first}: {advice}.", "changed", reading)


def _undecided(report: ShiftReport) -> Summary:
    concept, (one, two) = report.concept, group_names(report.concept)
    if report.ground == "beyond":
        share = report.parts["new_share"]
        reading = [
            f"There are no rows like those in {one}, so Y given X cannot be compared there, and "
            "reweighting cannot stand in for them."
        ]
        return Summary(
            f"X moved so far that {share:.0%} of {two} is of a new kind: "
            "add such rows to the training data.",
            "unknown",
            reading,
        )
    if concept.reject:
        contradiction = (
            "The test of Y given X rejects, but neither the mix of classes nor X within them was "
            "seen to change. That is chance, or a small change. More rows would tell."
        )
        reading = [FRAGILE if report.ground == "fragile" else contradiction]
        return Summary("Y given X may have changed: check before you act.", "unknown", reading)
    reading = [*rough_gap(report), concept.inconclusive or "Y gives no gap to judge."]
    return Summary("No evidence either way about Y given X.", "unknown", reading)


def _covariate_shift(report: ShiftReport) -> Summary:
    share, (one, two) = report.parts.get("new_share", 0), group_names(report.concept)
    if share < NOTABLE_SHARE:
        advice = "reweight"
        reading = [
            f"Covariate shift fits these data: Y given X seems the same. {NOT_PROOF}",
            "Weights on X correct an estimate of the loss. They do not always improve a model.",
        ]
    else:
        advice = "reweight, and collect data of the new kind"
        reading = [
            f"{share:.0%} of {two} is of a kind that {one} lacks. Reweighting cannot stand in "
            f"for those rows. {NOT_PROOF}"
        ]
    return Summary(f"X moved, and no change in Y given X was detected: {advice}.", "moved", reading)


def _no_shift(report: ShiftReport) -> Summary:
    reading = [NOT_PROOF]
    if report.covariate.inconclusive:
        reading.append(f"Whether X moved cannot be told. {report.covariate.inconclusive}")
    elif report.label.reject:
        reading.append(
            "X given Y did test as changed, which cannot happen alone. That is chance, or a "
            "small shift that the other tests missed."
        )
    return Summary("No shift was detected: nothing to do.", "quiet", reading)


def _loss_in_all(report: ShiftReport) -> list[str]:
    """How far the model's loss moved, or without a loss, the error of a model of ours."""
    context, (one, two) = report.context, group_names(report.concept)
    if context["of_loss"] and report.gaps:
        gap = report.gaps[0]
        before, after, clear = gap["before"], gap["after"], excludes_0(gap["raw"])
        subject, move = f"In all, {gap['name']}", f"from {amount(before)} to {amount(after)}"
    elif "probe_error" in context:
        before, after = context["probe_error"]
        clear = abs(after - before) > _NOTABLE_ERROR
        subject = f"The error of a simple model of {one}"
        move = f"from {before:.0%} to {after:.0%} in {two}"
    else:
        return []
    if not clear or min(before, after) <= 0 or max(after / before, before / after) < _NOTABLE_RATIO:
        return []
    if after < before:
        return [f"{subject} fell, {move}."]
    # A ratio from 1.75 to 2.75 is called double, so that a rise is seldom overstated.
    verb = {2: "about doubled", 3: "about tripled"}.get(round(after / before - 0.25), "rose")
    return [f"{subject} {verb}, {move}."]


def _by_tolerance(report: ShiftReport) -> Summary:
    impact, direction = report.impact, report.context["direction"]
    size = impact["estimate"] or 0.0
    fell = report.context["of_loss"] and size < 0
    change = f"fell by {amount(-size)}" if fell else f"changed by {number(size)}"
    where = f" in {impact['where']}" if impact["where"] else ""
    gap = f"At equal X, {impact['name']} {change}{where}"
    side = {"up": " for a rise", "down": " for a fall", "both": ""}[direction]
    tolerance = f"the tolerance of {amount(impact['tolerance'])}{side}"
    if impact["materiality"] == "unsure":
        headline = f"{gap}. Whether it passes {tolerance} is not yet clear."
        return Summary(headline, "unknown", [rows_needed(impact)])
    reading = []
    if impact["materiality"] == "negligible":
        if report.cause == "concept":
            reading.append("The change is real, but does not matter at this tolerance.")
        if {each["kind"] for each in report.kinds} & {"shape", "correlation"}:
            reading.append("The tolerance judges means and spreads, not shapes or correlations.")
        if report.covariate.reject:
            reading.append("X moved too.")
        advice, tone = _ADVICE[report.action]
        return Summary(f"{gap}, within {tolerance}: {advice}.", tone, reading)
    if fell and direction == "both":
        advice = "retrain only if a fall matters"
        reading = ['A lower loss does no harm in itself. To judge only rises, pass direction="up".']
    else:
        advice = "retrain"
        if report.transitions or report.noise:
            reading = [f"{text}." for text in label_changes(report)]
        reading.append("Reweighting on X will not cure this.")
    return Summary(f"{gap}, more than {tolerance}: {advice}.", "changed", reading)


def rows_needed(impact: Impact) -> str:
    if impact["rows_needed"] is None:
        return "The interval cannot be trusted here: see the warning."
    one, two = impact["rows_needed"]
    return f"If the gap is as it seems, about {one:,} and {two:,} rows would decide."


def gap_name(gap: Gap, report: ShiftReport) -> str:
    """The mean of a class, or of a column of 0 and 1, is a rate."""
    if not gap.get("rate") or gap["name"] in ("error", "loss"):
        return gap["name"]
    is_column = gap["name"] in column_types(report.concept, "y")
    return f"the rate of {gap['name']}" + (" = 1" if is_column else "")


def clearest_gap(report: ShiftReport) -> Gap | None:
    return max(
        report.gaps,
        key=lambda gap: abs(gap["unexplained"]["estimate"]) / max(gap["detectable"], 1e-300),
        default=None,
    )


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


def where_most(report: ShiftReport) -> list[str]:
    """A sentence on the first region, if there is one."""
    names = map(region_name, report.regions[:1])
    return [f"The change is not the same everywhere. It is clearest for {name}." for name in names]


def region_name(region: Region) -> str:
    """A cluster is known by its typical rows."""
    if region["column"] != CLUSTER:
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


def is_judged(report: ShiftReport) -> bool:
    """Whether there was a tolerance, and a gap to hold against it."""
    return report.impact.get("name") is not None
