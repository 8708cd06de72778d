"""A diagnosis's opening sentences, for a model's owner. All follow from its one decision."""

from torch_c2st.findings import DiagnosisData, Drifted, Impact, Transition
from torch_c2st.render.wording import (
    FRAGILE,
    NOT_PROOF,
    Summary,
    Tone,
    amount,
    clearest_gap,
    ends,
    excludes_0,
    gap_name,
    group_names,
    leading_responses,
    number,
    percent_range,
    rough_gap,
    span,
    where_most,
)

NOTABLE_SHARE = 0.02
# An error that moved by this factor, and by more than this share of the rows, is worth a sentence.
_NOTABLE_RATIO, _NOTABLE_ERROR = 1.25, 0.05
_ADVICE: dict[str, tuple[str, Tone]] = {
    "reweight": ("reweight", "moved"),
    "nothing": ("nothing to do", "quiet"),
}


def advise(data: DiagnosisData) -> Summary:
    summary = _account(data)
    if data["action"] in ("reweight", "retrain") and len(data["responses"]) < 2:
        summary.reading.append("To measure which remedy helps your model, run adapt on these rows.")
    return summary


def _account(data: DiagnosisData) -> Summary:
    judged = data["impact"] and data["impact"]["name"] is not None
    if data["cause"] in ("label", "new class"):
        return _label_shift(data) if data["cause"] == "label" else _new_class(data)
    if data["drift"] and data["ground"] == "drift":
        return _input_drift(data, data["drift"])
    if data["ground"] == "two stories":
        return _two_stories(data)
    if judged and data["ground"] != "beyond":
        summary = _by_tolerance(data)
    elif data["cause"] == "concept":
        summary = _concept_drift(data)
    elif data["action"] == "undecided":
        summary = _undecided(data)
    else:
        summary = _covariate_shift(data) if data["cause"] == "covariate" else _no_shift(data)
    if data["cause"] != "concept" and data["covariate"]["reject"]:
        summary.reading += _harder(data)
    return summary


def _label_shift(data: DiagnosisData) -> Summary:
    one, two = group_names(data["concept"])
    moves = sorted(data["classes"], key=lambda each: -abs(each["after"] - each["before"]))
    told = " and ".join(
        f"class {c['class']} went from {c['before']:.0%} to {c['after']:.0%}" for c in moves[:2]
    )
    reading = [
        f"C{told[1:]}. "
        + ("X moved as those shares demand, and w" if "followed_pvalue" in data["context"] else "W")
        + "ithin each class no change was detected.",
        f"Give each row of {one} its class's weight in the loss, "
        "or add the weight's log to that class's logit.",
    ]
    if data["ground"] == "both":
        reading.append("Covariate shift fits these data too. The class weights hold either way.")
    return Summary(
        f"The mix of classes is different in {two} (label shift): reweight the classes.",
        "moved",
        reading,
    )


def _two_stories(data: DiagnosisData) -> Summary:
    two = group_names(data["concept"])[1]
    lost, *_, gained = sorted(data["classes"], key=lambda each: each["after"] - each["before"])
    moves = " and ".join(
        f"class {c['class']} went from {c['before']:.0%} to {c['after']:.0%}"
        for c in (lost, gained)
    )
    reading = [
        f"C{moves[1:]}. A new mix would have moved X too, and X says too little of these classes "
        "to show whether it did.",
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


def _new_class(data: DiagnosisData) -> Summary:
    (one, two), new = group_names(data["concept"]), data["context"]["new_classes"]
    share = sum(each["after"] for each in data["classes"] if each["class"] in new)
    names = ", ".join(map(str, new[:5])) + f" and {len(new) - 5} more" * (len(new) > 5)
    subject = f"Class {names} is" if len(new) == 1 else f"Classes {names} are"
    reading = [f"That is {share:.0%} of its rows. No weight can teach a class that {one} lacks."]
    if gone := [
        str(c["class"]) for c in data["classes"] if not c["after"] and c["before"] >= NOTABLE_SHARE
    ]:
        reading.append(
            f"Class {', '.join(gone[:5])} has gone, so check whether it was only renamed."
        )
    return Summary(
        f"{subject} new in {two}: retrain.",
        "changed",
        reading,
    )


def drift_level(value: float, drift: Drifted) -> str:
    return f"{value:.0%}" if drift["loss"] in (None, "error") else amount(value)


def _input_drift(data: DiagnosisData, drift: Drifted) -> Summary:
    (one, two), rise = group_names(data["concept"]), drift["rise"]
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
        names = ", ".join(str(each["class"]) for each in drift["classes"][:3])
        reading.append(f"Classes {names} moved most.")
    reading.append(
        f"Look at how the inputs of {two} were made, such as a new camera, sensor or preprocessing "
        f"step. Rows from a source that {one} lacks would look the same. Weights on old rows "
        "cannot undo this, and it is no reason to relabel."
    )
    tone: Tone = "changed" if rise["low"] > 0 else "unknown"
    return Summary(f"The inputs drifted within the classes, {effect}.", tone, reading)


def _became(transition: Transition, verb: str) -> str:
    unit = f"the {transition['of']} of " if "of" in transition else ""
    return (
        f"About {transition['share']:.0%} of {unit}{transition['from']} {verb} {transition['to']}"
    )


def label_changes(data: DiagnosisData) -> list[str]:
    """The starts of sentences on what happened to the labels, the largest change first."""
    context, group = data["context"], data["context"].get("wrong_group", 2)
    rows = data["concept"]["diagnostics"].get("rows", [1, 1])[group - 1]
    name = group_names(data["concept"])[group - 1]
    # Changes in group 2 go without saying, unless neither group is a reference.
    where = f" in {name}" if group == 1 or context.get("purpose") == "compare" else ""
    found = [
        (float(each["rows"]), _became(each, "are labelled" if where else "became") + where)
        for each in data["transitions"][:1]
    ]
    if noise := data["noise"]:
        size = f"{noise['estimate']:.0%} of the labels{where} ({percent_range(noise)})"
        text = (
            f"Like classes are confused, in about {size}"
            if context.get("confusion")
            else f"There is label noise, with about {size} made random"
        )
        found.append((noise["estimate"] * rows, text))
    elif (rise := context.get("disagreement")) and excludes_0(rise) and len(data["classes"]) > 2:
        # It is said only if the transitions leave most of it unexplained.
        named = sum(each["rows"] for each in data["transitions"])
        left = abs(rise["estimate"]) * rows - named
        text = f"At equal X, {abs(rise['estimate']):.0%} more of the labels{where} are unexpected"
        if left > named and (rise["estimate"] > 0) == (group == 2):
            found.append((left, text))
    return [text for _, text in sorted(found, reverse=True)]


def _what_changed(data: DiagnosisData) -> list[str]:
    """The starts of sentences, the largest change first."""
    if found := label_changes(data):
        return found
    if (gap := clearest_gap(data)) is None:
        if "word counts" in data["concept"]["details"].get("types", {}).get("y", {}).values():
            return ["For like inputs, the texts of Y are now worded differently"]
        names = ", ".join(each["name"] for each in leading_responses(data)[:3])
        return ["Y given X has changed" + f", most clearly in {names}" * bool(names)]
    if excludes_0(gap["unexplained"]):
        return [f"At equal X, {gap_name(gap, data)} changed by {span(gap['unexplained'])}"]
    of_y = data["responses"] if data["context"].get("of_loss") else []
    if len(of_y) == 1 and of_y[0]["pvalue"] <= data["concept"]["alpha"]:
        name = of_y[0]["name"]
        name = f"the rate of {name} = {of_y[0]['class']}" if "class" in of_y[0] else name
        return [f"At equal X, {name} changed by {number(of_y[0]['gap'])}"]
    if data["classes"]:
        return ["Y given X has changed, though no one class's rate has clearly moved"]
    return [
        f"Y given X has changed, though the mean gap in {gap_name(gap, data)} may be 0, at "
        f"{span(gap['unexplained'])}"
    ]


def _concept_drift(data: DiagnosisData) -> Summary:
    if data["ground"] == "fell":
        gap, (advice, tone) = data["gaps"][0], _ADVICE[data["action"]]
        middle, low, high = ends(gap["unexplained"])
        size = f"{amount(-middle)} ({amount(-high)} to {amount(-low)})"
        reading = ["Y given X has changed, in the model's favour."] + ["X moved too."] * data[
            "covariate"
        ]["reject"]
        return Summary(f"At equal X, {gap['name']} fell by {size}: {advice}.", tone, reading)
    first, *others = _what_changed(data)
    one, two = group_names(data["concept"])
    reading = [f"{text}." for text in others] + where_most(data)
    if data["context"].get("wrong_group") == 1:
        reading.append(
            f"The labels of {two} fit their X better, so it is the reference that looks wrong. "
            "suspect_table(group=1) has its rows."
        )
        return Summary(f"{first}: check the labels of {one}, then retrain.", "changed", reading)
    advice = "check the labels, then retrain" if data["noise"] else "retrain"
    if data["mechanism"] == "unknown" and "disagreement" in data["context"]:
        reading.append(
            "Changed labels and drifted inputs could both do this. To tell them apart, check "
            "whether the suspects' labels are right."
        )
    reading.append(
        "X moved too, but that does not explain the change in Y. " * data["covariate"]["reject"]
        + (
            "Neither weights on X nor on the classes will"
            if data["classes"]
            else "Reweighting on X will not"
        )
        + " cure this. To learn whether it is large enough to matter, pass a tolerance."
    )
    label = data["label"]
    if not (label["reject"] or label["inconclusive"] or data["classes"] or data["transitions"]):
        reading.append(
            "No change in X given Y was detected. So if Y causes X, a shift in Y alone would also "
            "fit these data. Retraining on new rows helps in both cases."
        )
    return Summary(f"{first}: {advice}.", "changed", reading)


def _undecided(data: DiagnosisData) -> Summary:
    concept, (one, two) = data["concept"], group_names(data["concept"])
    if data["ground"] == "beyond":
        share = data["parts"]["new_share"]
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
    if concept["reject"]:
        reading = (
            [FRAGILE]
            if data["ground"] == "fragile"
            else [
                "The test of Y given X rejects, "
                "but neither the mix of classes nor X within them was "
                "seen to change. That is chance, or a small change. More rows would tell."
            ]
        )
        return Summary("Y given X may have changed: check before you act.", "unknown", reading)
    reading = [*rough_gap(data), concept["inconclusive"] or "Y gives no gap to judge."]
    return Summary("No evidence either way about Y given X.", "unknown", reading)


def _covariate_shift(data: DiagnosisData) -> Summary:
    share, (one, two) = data["parts"].get("new_share", 0), group_names(data["concept"])
    if share < NOTABLE_SHARE:
        reading = [
            f"Covariate shift fits these data: Y given X seems the same. {NOT_PROOF}",
            "Weights on X correct an estimate of the loss. They do not always improve a model.",
        ]
        return Summary(
            "X moved, and no change in Y given X was detected: reweight.", "moved", reading
        )
    reading = [
        f"{share:.0%} of {two} is of a kind that {one} lacks. Reweighting cannot stand in "
        "for those rows. "
        f"{NOT_PROOF}"
    ]
    advice = "reweight, and collect data of the new kind"
    return Summary(f"X moved, and no change in Y given X was detected: {advice}.", "moved", reading)


def _no_shift(data: DiagnosisData) -> Summary:
    reading = [NOT_PROOF]
    if data["covariate"]["inconclusive"]:
        reading.append(f"Whether X moved cannot be told. {data['covariate']['inconclusive']}")
    elif data["label"]["reject"]:
        reading.append(
            "X given Y did test as changed, which cannot happen alone. That is chance, or a "
            "small shift that the other tests missed."
        )
    return Summary("No shift was detected: nothing to do.", "quiet", reading)


def _harder(data: DiagnosisData) -> list[str]:
    """How far the model's loss moved in all, or without a loss, the error of a model of ours."""
    context, (one, two) = data["context"], group_names(data["concept"])
    if context.get("of_loss") and data["gaps"]:
        gap = data["gaps"][0]
        subject, before, after = f"In all, {gap['name']}", gap["before"], gap["after"]
        clear, told = excludes_0(gap["raw"]), f"from {amount(before)} to {amount(after)}"
    elif "probe_error" in context:
        subject, (before, after) = f"The error of a simple model of {one}", context["probe_error"]
        clear, told = (
            abs(after - before) > _NOTABLE_ERROR,
            f"from {before:.0%} to {after:.0%} in {two}",
        )
    else:
        return []
    if not clear or min(before, after) <= 0 or max(after / before, before / after) < _NOTABLE_RATIO:
        return []
    verb = (
        "fell"
        if after < before
        else {2: "about doubled", 3: "about tripled"}.get(round(after / before - 0.25), "rose")
    )
    return [f"{subject} {verb}, {told}."]


def _by_tolerance(data: DiagnosisData) -> Summary:
    impact, moved, direction = (
        data["impact"],
        data["covariate"]["reject"],
        data["context"].get("direction", "both"),
    )
    where, size = f" in {impact['where']}" if impact["where"] else "", impact["estimate"] or 0.0
    fell = data["context"].get("of_loss") and size < 0
    change = f"fell by {amount(-size)}" if fell else f"changed by {number(size)}"
    gap = f"At equal X, {impact['name']} {change}{where}"
    tolerance = f"the tolerance of {amount(impact['tolerance'])}" + {
        "up": " for a rise",
        "down": " for a fall",
    }.get(direction, "")
    if impact["materiality"] == "material":
        if fell and direction == "both":
            reading = [
                'A lower loss does no harm in itself. To judge only rises, pass direction="up".'
            ]
            return Summary(
                f"{gap}, more than {tolerance}: retrain only if a fall matters.", "changed", reading
            )
        labels = _what_changed(data) if data["transitions"] or data["noise"] else []
        reading = [*(f"{text}." for text in labels), "Reweighting on X will not cure this."]
        return Summary(f"{gap}, more than {tolerance}: retrain.", "changed", reading)
    if impact["materiality"] == "negligible":
        reading = ["The change is real, but does not matter at this tolerance."] * (
            data["cause"] == "concept"
        )
        if {each["kind"] for each in data["kinds"]} & {"shape", "correlation"}:
            reading.append("The tolerance judges means and spreads, not shapes or correlations.")
        reading += ["X moved too."] * moved
        advice, tone = _ADVICE[data["action"]]
        return Summary(f"{gap}, within {tolerance}: {advice}.", tone, reading)
    return Summary(
        f"{gap}. Whether it passes {tolerance} is not yet clear.", "unknown", [rows_needed(impact)]
    )


def rows_needed(impact: Impact) -> str:
    if impact["rows_needed"] is None:
        return "The interval cannot be trusted here: see the warning."
    one, two = impact["rows_needed"]
    return f"If the gap is as it seems, about {one:,} and {two:,} rows would decide."
