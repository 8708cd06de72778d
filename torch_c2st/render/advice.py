"""A diagnosis's opening sentences, for a model's owner. All follow from its one decision."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch_c2st.findings import ClassShare, Drifted, Impact
from torch_c2st.render import changes, scores
from torch_c2st.render.wording import (
    FRAGILE,
    NOT_PROOF,
    Summary,
    Tone,
    amount,
    by_move,
    excludes_0,
    group_names,
    in_embedding,
    percent,
    some,
)

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

NOTABLE_SHARE = 0.02
_STEPS: dict[str, tuple[str, Tone]] = {
    "nothing": ("nothing to do", "quiet"),
    "reweight": ("reweight", "moved"),
    "retrain": ("retrain on new rows", "changed"),
    "undecided": ("check before you act", "unknown"),
}
_IF_WRONG = "If the new labels are wrong, retraining on them would teach the mistake."


@dataclass
class Account:
    """`finding` starts a sentence. `steps` replace the usual words for some actions.

    The sentences in `first` come straight after it, and the `rest` after those on the remedies. A
    finding that would sound `harmless` alone shares its sentence with any harm to a simple model.
    """

    finding: str
    first: list[str] = field(default_factory=list)
    rest: list[str] = field(default_factory=list)
    steps: dict[str, str] = field(default_factory=dict)
    harmless: bool = False


def advise(report: ShiftReport) -> Summary:
    """It opens with the caller's model, if there is one, and otherwise with what was found."""
    account, effect = _account(report), scores.effect(report)
    (step, tone), worse = _STEPS[report.action], scores.is_worse(report)
    own = report.harm.get("model", "probe") != "probe"
    if report.action == "undecided" and worse:
        step = "find out why"
    elif report.action == "undecided" and report.cause == "covariate":
        step = "label more new rows, to rule out any harm"
    elif report.action == "retrain" and effect and not worse and report.cause != "concept":
        step, tone = "retrain, since the new rows would still help", "moved"
    step, reading = account.steps.get(report.action, step), account.first
    if report.action == "reweight" and own and not worse:
        step = "there is no harm to mend, so reweight only to estimate its metrics"
        if not scores.is_no_worse(report):
            step = "reweight to estimate its metrics, and label more new rows to rule out harm"
    if effect is None:
        opening = account.finding
    elif own and not worse and report.action == "retrain" and not account.harmless:
        joint = "and" if scores.may_be_worse(report) else "but"
        opening = f"{_capital(effect)}, {joint} {account.finding[0].lower()}{account.finding[1:]}"
    elif own:
        opening, reading = _capital(effect), [f"{account.finding}.", *reading]
        step = step.replace("those labels", "the new labels")
    elif worse and account.harmless:
        opening = f"{account.finding}, {'but' if report.cause == 'none' else 'and'} {effect}"
    else:
        opening, reading = account.finding, [*reading, f"{_capital(effect)}."]
    reading = [*scores.also(report), *reading]
    remedies = [*scores.of_weights(report), *scores.of_retraining(report)]
    reading += account.rest if report.ground == "model" else remedies + account.rest
    if report.action in ("reweight", "retrain") and len(report.responses) < 2:
        reading.append("To measure which remedy helps your model, run adapt on these rows.")
    return Summary(f"{opening}: {step}.", tone, reading)


def _capital(clause: str) -> str:
    return clause[0].upper() + clause[1:]


def _account(report: ShiftReport) -> Account:
    cause, ground = report.cause, report.ground
    if ground == "unlabelled":
        return _unlabelled(report)
    if ground == "model":
        return _model_changed(report)
    if cause == "label":
        return _label_shift(report)
    if cause == "new class":
        return _new_class(report)
    if ground == "drift" and report.drift:
        return _input_drift(report, report.drift)
    if ground == "two stories":
        return _two_stories(report)
    if is_judged(report) and ground != "beyond":
        return _by_tolerance(report)
    if cause == "concept":
        return _loss_fell(report) if ground == "fell" else _concept_drift(report)
    if cause == "undecided":
        return _undecided(report)
    return _covariate_shift(report) if cause == "covariate" else _no_shift(report)


def _new_kind(report: ShiftReport) -> list[str]:
    share, (one, two) = report.parts.get("new_share", 0), group_names(report.concept)
    if share < NOTABLE_SHARE:
        return []
    return [f"About {percent(share)} of {two} is of a kind that {one} lacks."]


def _unlabelled(report: ShiftReport) -> Account:
    covariate, forecast = report.covariate, report.context.get("forecast")
    moved = "The inputs moved" if covariate.reject else "No move in the inputs was detected"
    moved = "Whether the inputs moved cannot be told" if covariate.inconclusive else moved
    steps = {"undecided": "label some new rows"}
    rest = ["Without new labels, a change in how the inputs relate to Y cannot be seen."]
    new = _new_kind(report) if covariate.reject else []
    if forecast is None:
        return Account(moved, new, rest, steps)
    name, probe = forecast["name"], report.harm["model"] == "probe"
    before, middle, low, high = (
        scores.write_score(name, value)
        for value in (forecast["before"], forecast["estimate"], forecast["low"], forecast["high"])
    )
    subject = ("a simple" if probe else "the") + f" model's {scores.called(name, report)}"
    if forecast["rough"]:
        expect = (
            f"{_capital(subject)} may now be anywhere from {low} to {high}, against {before} before"
        )
        expect += f", and a rough guess is {middle}"
    else:
        expect = (
            f"If only the inputs moved, expect {subject} to be {middle} ({low} to {high}), "
            f"against {before} before"
        )
    opening, second = (moved, expect) if probe and not covariate.inconclusive else (expect, moved)
    return Account(opening, [f"{second}.", *new], rest, steps)


def _model_changed(report: ShiftReport) -> Account:
    name = changes.outcome(report)
    found = (
        f"a change in {name} was detected too"
        if report.concept.reject
        else f"no change in {name} was detected"
    )
    first = [
        "The model or its preprocessing may have changed, the predictions may be joined to the "
        "wrong rows, or it reads something that X lacks."
    ]
    steps = {"undecided": "check the model and its predictions"}
    return Account(
        "Like inputs now get other predictions", first, [f"For like inputs, {found}."], steps
    )


def _two_moves(*classes: ClassShare) -> str:
    one, two = (
        f"{each['class']} went from {percent(each['before'])} to {percent(each['after'])}"
        for each in classes
    )
    return f"Class {one} and class {two}."


def _label_shift(report: ShiftReport) -> Account:
    one, two = group_names(report.concept)
    followed = "followed_pvalue" in report.context
    within = "X moved as those shares demand, and within" if followed else "Within"
    rest = [f"{within} each class no change was detected."]
    if report.action == "reweight":
        rest.append(
            f"Give each row of {one} its class's weight in the loss, "
            "or add the weight's log to that class's logit."
        )
    if report.ground == "both":
        rest.append("Covariate shift fits these data too. The class weights hold either way.")
    return Account(
        f"The mix of classes is different in {two} (label shift)",
        [_two_moves(*by_move(report.classes)[:2])],
        rest,
        {"reweight": "reweight the classes"},
        harmless=report.action != "reweight",
    )


def _two_stories(report: ShiftReport) -> Account:
    """The classes that gained and lost most need not have exchanged a single row."""
    lost, *others, gained = sorted(report.classes, key=lambda each: each["after"] - each["before"])
    changed = "some labels have changed"
    if not others:
        changed = f"some of {lost['class']} are now labelled {gained['class']}"
    rest = [
        "A new mix would have moved X too, and X says too little of these classes to show whether "
        "it did. To tell the two apart, check the suspects' labels. If they are right, reweight "
        "the classes. If they are not, class weights would train the mistake in."
    ]
    finding = f"Either the mix of classes is new, or {changed}"
    return Account(
        finding, [_two_moves(lost, gained)], rest, {"undecided": "check the labels first"}
    )


def _new_class(report: ShiftReport) -> Account:
    (one, two), new = group_names(report.concept), report.context["new_classes"]
    share = percent(sum(each["after"] for each in report.classes if each["class"] in new))
    subject = f"Class {new[0]} is" if len(new) == 1 else f"Classes {some(new, 5)} are"
    first = [f"That is {share} of its rows. No weight can teach a class that {one} lacks."]
    gone = [c["class"] for c in report.classes if not c["after"] and c["before"] >= NOTABLE_SHARE]
    if gone:
        first.append(f"Class {some(gone[:5])} has gone, so check whether it was only renamed.")
    return Account(f"{subject} new in {two}", first)


def _input_drift(report: ShiftReport, drift: Drifted) -> Account:
    (one, two), gap = group_names(report.concept), changes.clearest_gap(report)
    account = Account("The inputs drifted within the classes", harmless=True)
    if len(drift["classes"]) > 3:
        names = some([each["class"] for each in drift["classes"][:3]])
        account.first.append(f"Classes {names} moved most.")
    if len(report.moved) == 1 and not in_embedding(report.covariate)(report.moved[0]["column"]):
        account.first.append(
            f"Only the column {report.moved[0]['column']!r} was seen to move. If it is an id or a "
            "date, leave it out of X."
        )
    account.rest.append(
        f"Look at how the inputs of {two} were made, such as a new source, device or "
        f"preprocessing step. Weights on the rows of {one} cannot undo that."
    )
    if report.cause != "concept":
        return account
    gap = report.context.get("gap_in_y", gap)
    if gap and excludes_0(gap["unexplained"]) and len(report.classes) == 2:
        # Of two classes, a new rule for the labels looks just like inputs that slid across the old.
        account.finding, account.harmless = changes.gap_clause(gap, report), False
        account.first = ["Either the inputs drifted, or the labels follow another rule."]
        account.steps["retrain"] = "check the new labels, then retrain"
    account.rest.append(
        f"Labels that follow another rule could do this too, so read the suspects. {_IF_WRONG}"
    )
    return account


def _loss_fell(report: ShiftReport) -> Account:
    finding = changes.gap_clause(report.gaps[0], report)
    return Account(
        finding, ["On average that is in the model's favour.", *changes.where_most(report)]
    )


def _to_check(report: ShiftReport) -> tuple[str, list[str]]:
    """The step, and its reason, where the change may lie in the labels."""
    one, two = group_names(report.concept)
    if report.context.get("wrong_group") == 1:
        return f"check the labels of {one}, then retrain", [
            f"The labels of {two} fit their X better, so it is the reference that looks wrong. "
            "suspect_table(group=1) has its rows."
        ]
    if report.transitions or report.noise:
        return "check those labels, and retrain only if they are right", [_IF_WRONG]
    if not report.classes:
        trial = report.harm.get("retraining")
        idle = trial and trial["gain"]["low"] <= 0 and not scores.is_worse(report)
        return "retrain if the change matters to you" if idle else _STEPS["retrain"][0], []
    reason = "Start with the suspects."
    if report.mechanism == "unknown":
        reason = "Changed labels and drifted inputs could both do this. The suspects tell which."
    return "check the new labels, then retrain", [f"{reason} {_IF_WRONG}"]


def _concept_drift(report: ShiftReport) -> Account:
    finding, first = changes.change_in_y(report)
    if of_labels := changes.label_changes(report):
        finding, first = of_labels[0], [f"{text}." for text in of_labels[1:]]
    step, rest = _to_check(report)
    if report.noise:
        rest.append(
            "That share is a lower bound: a wrong label shows only where the class is clear."
        )
    cure = "Reweighting on X will not cure this."
    if report.classes:
        cure = "Neither weights on X nor on the classes will cure this."
    if report.covariate.reject:
        cure = f"X moved too, but that does not explain the change in Y. {cure}"
    rest.append(f"{cure} To learn whether it is large enough to matter, pass a tolerance.")
    label = report.label
    if not (label.reject or label.inconclusive or report.classes or report.transitions):
        rest.append(
            "No change in X given Y was detected. So if Y causes X, a shift in Y alone would also "
            "fit these data. Retraining on new rows helps in both cases."
        )
    return Account(finding, changes.where_most(report) + first, rest, {"retrain": step})


def _undecided(report: ShiftReport) -> Account:
    concept, (one, two), name = report.concept, group_names(report.concept), changes.outcome(report)
    if report.ground == "beyond":
        share = percent(report.parts["new_share"])
        return Account(
            f"The inputs moved so far that {share} of {two} is of a new kind",
            rest=[f"There are no rows like those in {one}, so Y given X cannot be compared there."],
            steps=dict.fromkeys(("retrain", "undecided"), "add such rows to the training data"),
        )
    if concept.reject:
        contradiction = (
            "The test of Y given X rejects, but neither the mix of classes nor X within them was "
            "seen to change. That is chance, or a small change. More rows would tell."
        )
        gap = report.context.get("gap_in_y") or changes.clearest_gap(report)
        clear = gap and excludes_0(gap["unexplained"])
        return Account(
            f"The way in which {name} depends on the inputs may have changed",
            [f"{changes.gap_clause(gap, report)}, unless the move in the inputs misleads."]
            if gap and clear and report.ground == "fragile"
            else [],
            [FRAGILE if report.ground == "fragile" else contradiction],
        )
    return Account(
        f"These rows cannot show whether {name} has changed for like inputs",
        rest=[*changes.rough_gap(report), concept.inconclusive or "Y gives no gap to judge."],
        steps={"undecided": "no evidence either way"},
    )


def _covariate_shift(report: ShiftReport) -> Account:
    new, name = _new_kind(report), changes.outcome(report)
    rest = [f"Covariate shift fits these data: Y given X seems the same. {NOT_PROOF}"]
    if report.action == "reweight":
        rest.append("Weights correct an estimate of a metric. They do not always improve a model.")
    steps = {"reweight": "reweight, and collect data of the new kind"} if new else {}
    same = f"like for like no change in {name} was detected"
    if scores.is_worse(report):
        return Account("The inputs moved", [f"{_capital(same)}.", *new], rest, steps, harmless=True)
    return Account(f"The inputs moved, but {same}", new, rest, steps)


def _no_shift(report: ShiftReport) -> Account:
    finding, rest = "No shift was detected", [NOT_PROOF]
    if report.action == "undecided":
        rest = ["The harm may come from a change that the tests missed, or if slight, from chance."]
    if report.covariate.inconclusive:
        finding = f"For like inputs no change in {changes.outcome(report)} was detected"
        rest.append(f"Whether X moved cannot be told. {report.covariate.inconclusive}")
    elif report.label.reject:
        rest.append(
            "X given Y did test as changed, which cannot happen alone. That is chance, or a "
            "small shift that the other tests missed."
        )
    return Account(finding, rest=rest, harmless=True)


def _by_tolerance(report: ShiftReport) -> Account:
    impact, direction = report.impact, report.context["direction"]
    size = impact["estimate"] or 0.0
    own = next((gap for gap in report.gaps if gap["name"] == impact["name"]), None)
    rate = bool(own and own.get("rate"))
    name = changes.gap_name(own, report) if own else impact["name"]
    change, bound = (
        percent(value, " points") if rate else amount(value)
        for value in (abs(size), impact["tolerance"])
    )
    where = f" in {impact['where']}" if impact["where"] else ""
    gap = f"Like for like, {name} {'fell' if size < 0 else 'rose'} by about {change}{where}"
    side = {"up": " for a rise", "down": " for a fall", "both": ""}[direction]
    tolerance = f"the tolerance of {bound}{side}"
    if impact["materiality"] == "unsure":
        finding = f"{gap}, and whether that passes {tolerance} is not yet clear"
        return Account(finding, [rows_needed(impact)], steps={"undecided": "gather more rows"})
    rest = []
    if impact["materiality"] == "negligible":
        if report.cause == "concept":
            rest.append("The change is real, but does not matter at this tolerance.")
        if {each["kind"] for each in report.kinds} & {"shape", "correlation"}:
            rest.append("The tolerance judges means and spreads, not shapes or correlations.")
        if report.covariate.reject:
            rest.append("X moved too.")
        return Account(f"{gap}, within {tolerance}", rest=rest)
    first = []
    if report.context["of_loss"] and size < 0 and direction == "both":
        step = "retrain only if a fall matters"
        rest = ['A lower loss does no harm in itself. To judge only rises, pass direction="up".']
    else:
        step, rest = _to_check(report)
        if report.transitions or report.noise:
            first = [f"{text}." for text in changes.label_changes(report)]
        rest.append("Reweighting on X will not cure this.")
    first += changes.where_most(report)
    return Account(f"{gap}, more than {tolerance}", first, rest, {"retrain": step})


def rows_needed(impact: Impact) -> str:
    if impact["rows_needed"] is None:
        return "The interval cannot be trusted here: see the warning."
    one, two = impact["rows_needed"]
    return f"If the gap is as it seems, about {one:,} and {two:,} rows would decide."


def is_judged(report: ShiftReport) -> bool:
    """Whether there was a tolerance, and a gap to hold against it."""
    return report.impact.get("name") is not None
