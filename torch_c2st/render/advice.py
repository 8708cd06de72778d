"""A diagnosis's opening sentences, for a model's owner. All follow from its one decision."""

from torch_c2st.findings import ClassShare, DiagnosisData, Drifted, Impact
from torch_c2st.render.wording import (
    FRAGILE,
    NOT_PROOF,
    Summary,
    Tone,
    amount,
    clearest_gap,
    column_types,
    compares,
    ends,
    excludes_0,
    gap_name,
    group_names,
    is_judged,
    most_clearly,
    number,
    percent_range,
    rough_gap,
    some,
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
    cause, ground = data["cause"], data["ground"]
    if cause == "label":
        return _label_shift(data)
    if cause == "new class":
        return _new_class(data)
    if ground == "drift" and data["drift"]:
        return _input_drift(data, data["drift"])
    if ground == "two stories":
        return _two_stories(data)
    if is_judged(data) and ground != "beyond":
        summary = _by_tolerance(data)
    elif cause == "concept":
        summary = _loss_fell(data) if ground == "fell" else _concept_drift(data)
    elif data["action"] == "undecided":
        summary = _undecided(data)
    else:
        summary = _covariate_shift(data) if cause == "covariate" else _no_shift(data)
    if cause != "concept" and data["covariate"]["reject"]:
        summary.reading += _loss_in_all(data)
    return summary


def _two_moves(*classes: ClassShare) -> str:
    one, two = (f"{c['class']} went from {c['before']:.0%} to {c['after']:.0%}" for c in classes)
    return f"Class {one} and class {two}."


def _label_shift(data: DiagnosisData) -> Summary:
    one, two = group_names(data["concept"])
    moves = sorted(data["classes"], key=lambda each: -abs(each["after"] - each["before"]))
    followed = "followed_pvalue" in data["context"]
    within = "X moved as those shares demand, and within" if followed else "Within"
    reading = [
        f"{_two_moves(*moves[:2])} {within} each class no change was detected.",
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


def _new_class(data: DiagnosisData) -> Summary:
    (one, two), new = group_names(data["concept"]), data["context"]["new_classes"]
    share = sum(each["after"] for each in data["classes"] if each["class"] in new)
    subject = f"Class {new[0]} is" if len(new) == 1 else f"Classes {some(new, 5)} are"
    reading = [f"That is {share:.0%} of its rows. No weight can teach a class that {one} lacks."]
    gone = [c["class"] for c in data["classes"] if not c["after"] and c["before"] >= NOTABLE_SHARE]
    if gone:
        reading.append(f"Class {some(gone[:5])} has gone, so check whether it was only renamed.")
    return Summary(f"{subject} new in {two}: retrain.", "changed", reading)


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
        names = some([each["class"] for each in drift["classes"][:3]])
        reading.append(f"Classes {names} moved most.")
    reading.append(
        f"Look at how the inputs of {two} were made, such as a new camera, sensor or preprocessing "
        f"step. Rows from a source that {one} lacks would look the same. Weights on old rows "
        "cannot undo this, and it is no reason to relabel."
    )
    tone: Tone = "changed" if rise["low"] > 0 else "unknown"
    return Summary(f"The inputs drifted within the classes, {effect}.", tone, reading)


def label_changes(data: DiagnosisData) -> list[str]:
    """The starts of sentences on what happened to the labels, the one of most rows first."""
    context, group = data["context"], data["context"].get("wrong_group", 2)
    rows = data["concept"]["diagnostics"].get("rows", [1, 1])[group - 1]
    # Changes in group 2 go without saying, unless neither group is a reference.
    where, verb = "", "became"
    if group == 1 or compares(data):
        where, verb = f" in {group_names(data['concept'])[group - 1]}", "are labelled"
    found: list[tuple[float, str]] = []
    for each in data["transitions"][:1]:
        source = f"the {each['of']} of {each['from']}" if "of" in each else each["from"]
        text = f"About {each['share']:.0%} of {source} {verb} {each['to']}{where}"
        found.append((each["rows"], text))
    noise, rise = data["noise"], context.get("disagreement")
    if noise:
        size = f"{noise['estimate']:.0%} of the labels{where} ({percent_range(noise)})"
        if context.get("confusion"):
            text = f"Like classes are confused, in about {size}"
        else:
            text = f"There is label noise, with about {size} made random"
        found.append((noise["estimate"] * rows, text))
    elif rise and excludes_0(rise) and len(data["classes"]) > 2:
        # It is said only if the transitions leave most of it unexplained.
        explained = sum(each["rows"] for each in data["transitions"])
        unexplained = abs(rise["estimate"]) * rows - explained
        text = f"At equal X, {abs(rise['estimate']):.0%} more of the labels{where} are unexpected"
        if unexplained > explained and (rise["estimate"] > 0) == (group == 2):
            found.append((unexplained, text))
    return [text for _, text in sorted(found, reverse=True)]


def _change_in_y(data: DiagnosisData) -> str:
    """The start of a sentence, for a change that is not one of labels."""
    gap = clearest_gap(data)
    if gap is None:
        if "word counts" in column_types(data["concept"], "y").values():
            return "For like inputs, the texts of Y are now worded differently"
        return f"Y given X has changed{most_clearly(data)}"
    if excludes_0(gap["unexplained"]):
        return f"At equal X, {gap_name(gap, data)} changed by {span(gap['unexplained'])}"
    if data["context"].get("of_loss") and len(data["responses"]) == 1:
        (y,) = data["responses"]
        if y["pvalue"] <= data["concept"]["alpha"]:
            name = f"the rate of {y['name']} = {y['class']}" if "class" in y else y["name"]
            return f"At equal X, {name} changed by {number(y['gap'])}"
    if data["classes"]:
        return "Y given X has changed, though no one class's rate has clearly moved"
    return (
        f"Y given X has changed, though the mean gap in {gap_name(gap, data)} may be 0, at "
        f"{span(gap['unexplained'])}"
    )


def _loss_fell(data: DiagnosisData) -> Summary:
    gap, (advice, tone) = data["gaps"][0], _ADVICE[data["action"]]
    middle, low, high = ends(gap["unexplained"])
    size = f"{amount(-middle)} ({amount(-high)} to {amount(-low)})"
    reading = ["Y given X has changed, in the model's favour."]
    if data["covariate"]["reject"]:
        reading.append("X moved too.")
    return Summary(f"At equal X, {gap['name']} fell by {size}: {advice}.", tone, reading)


def _concept_drift(data: DiagnosisData) -> Summary:
    first, *others = label_changes(data) or [_change_in_y(data)]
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
    cure = "Reweighting on X will not cure this."
    if data["classes"]:
        cure = "Neither weights on X nor on the classes will cure this."
    if data["covariate"]["reject"]:
        cure = f"X moved too, but that does not explain the change in Y. {cure}"
    reading.append(f"{cure} To learn whether it is large enough to matter, pass a tolerance.")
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
        contradiction = (
            "The test of Y given X rejects, but neither the mix of classes nor X within them was "
            "seen to change. That is chance, or a small change. More rows would tell."
        )
        reading = [FRAGILE if data["ground"] == "fragile" else contradiction]
        return Summary("Y given X may have changed: check before you act.", "unknown", reading)
    reading = [*rough_gap(data), concept["inconclusive"] or "Y gives no gap to judge."]
    return Summary("No evidence either way about Y given X.", "unknown", reading)


def _covariate_shift(data: DiagnosisData) -> Summary:
    share, (one, two) = data["parts"].get("new_share", 0), group_names(data["concept"])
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


def _loss_in_all(data: DiagnosisData) -> list[str]:
    """How far the model's loss moved, or without a loss, the error of a model of ours."""
    context, (one, two) = data["context"], group_names(data["concept"])
    if context.get("of_loss") and data["gaps"]:
        gap = data["gaps"][0]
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


def _by_tolerance(data: DiagnosisData) -> Summary:
    impact, direction = data["impact"], data["context"].get("direction", "both")
    size = impact["estimate"] or 0.0
    fell = data["context"].get("of_loss") and size < 0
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
        if data["cause"] == "concept":
            reading.append("The change is real, but does not matter at this tolerance.")
        if {each["kind"] for each in data["kinds"]} & {"shape", "correlation"}:
            reading.append("The tolerance judges means and spreads, not shapes or correlations.")
        if data["covariate"]["reject"]:
            reading.append("X moved too.")
        advice, tone = _ADVICE[data["action"]]
        return Summary(f"{gap}, within {tolerance}: {advice}.", tone, reading)
    if fell and direction == "both":
        advice = "retrain only if a fall matters"
        reading = ['A lower loss does no harm in itself. To judge only rises, pass direction="up".']
    else:
        advice = "retrain"
        if data["transitions"] or data["noise"]:
            reading = [f"{text}." for text in label_changes(data)]
        reading.append("Reweighting on X will not cure this.")
    return Summary(f"{gap}, more than {tolerance}: {advice}.", "changed", reading)


def rows_needed(impact: Impact) -> str:
    if impact["rows_needed"] is None:
        return "The interval cannot be trusted here: see the warning."
    one, two = impact["rows_needed"]
    return f"If the gap is as it seems, about {one:,} and {two:,} rows would decide."
