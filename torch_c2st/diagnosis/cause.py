"""The one decision, from which a report's cause, its action and every sentence follow.

docs/causes.md prints `RULES` and `REMEDIES`, and a test keeps the two in step.
"""

from dataclasses import dataclass

from torch_c2st.diagnosis.evidence import Evidence
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.findings import Context

# With more of group 2 than this beyond group 1's X, its rows are not simply others of the old kind.
_PARTLY_NEW = 0.25


@dataclass(frozen=True)
class Rule:
    """It applies if all the facts of `Evidence` that it names in `when` hold, and none in `unless`.

    A `cause` or an `action` of None is left to later rules. `ground` tells the sentences why, where
    one cause can be reached in several ways.
    """

    cause: str | None
    action: str | None
    ground: str = ""
    when: tuple[str, ...] = ()
    unless: tuple[str, ...] = ()

    def applies(self, evidence: Evidence) -> bool:
        needed = all(getattr(evidence, fact) for fact in self.when)
        return needed and not any(getattr(evidence, fact) for fact in self.unless)


# This action is left to the `REMEDIES`.
EARNED = "as earned"
RULES = (
    Rule("undecided", "undecided", "unlabelled", when=("unlabelled",)),
    Rule(None, "undecided", "model", when=("model_changed",)),
    # A new mix of classes changes Y given X too, so it is ruled out first.
    Rule("new class", "retrain", when=("new_class",)),
    Rule("label", EARNED, "both", when=("new_mix",), unless=("changed", "inconclusive")),
    Rule("label", EARNED, when=("new_mix",)),
    Rule("undecided", "undecided", "two stories", when=("mix_or_labels",)),
    # Drift can be seen even where the groups no longer overlap.
    Rule("concept", None, "drift", when=("drifted", "changed"), unless=("fragile",)),
    Rule("undecided", EARNED, "drift", when=("drifted",)),
    Rule(None, "retrain", "inconclusive", when=("inconclusive", "worse", "retraining_helps")),
    Rule("undecided", "undecided", "inconclusive", when=("inconclusive",)),
    Rule("concept", "retrain", "material", when=("material",)),
    Rule("undecided", EARNED, "beyond", when=("x_moved", "mostly_new"), unless=("changed",)),
    # Short of a material gap, a tolerance settles the action and leaves the cause to the tests.
    Rule(None, "undecided", "unsure", when=("unsure",)),
    Rule(None, EARNED, "negligible", when=("negligible",)),
    Rule("undecided", "undecided", "fragile", when=("fragile",)),
    Rule("undecided", "undecided", "contradicted", when=("contradicted",)),
    # Two models that answer differently leave open which is the better.
    Rule("concept", "undecided", "paired", when=("changed", "paired"), unless=("of_loss",)),
    Rule("concept", EARNED, "fell", when=("changed", "loss_fell"), unless=("worse",)),
    Rule("concept", "retrain", when=("changed",)),
    Rule("covariate", EARNED, when=("x_moved",)),
    Rule("none", EARNED),
)
REMEDIES = (
    Rule(None, "reweight", when=("ample_weights",)),
    Rule(None, "retrain", when=("retraining_helps",)),
    Rule(None, "reweight", when=("weights_suffice",)),
    Rule(None, "undecided", when=("worse",)),
    Rule(None, "undecided", when=("x_moved",), unless=("no_worse",)),
    Rule(None, "nothing"),
)


def decide(evidence: Evidence) -> ShiftReport:
    """The report of the evidence. Of the rules that apply, the first to give each part gives it."""
    rules = [rule for rule in RULES if rule.applies(evidence)]
    cause = next(rule.cause for rule in rules if rule.cause)
    action = next(rule.action for rule in rules if rule.action)
    if action == EARNED:
        action = next(rule.action for rule in REMEDIES if rule.action and rule.applies(evidence))
    # What may be covariate shift has no labels to account for.
    of_labels = cause == "concept"
    return ShiftReport(
        evidence.covariate,
        evidence.concept,
        evidence.label,
        cause=cause,
        action=action,
        ground=rules[0].ground,
        mechanism=_mechanism(evidence, cause),
        scorecard=evidence.scorecard,
        harm=evidence.harm,
        gaps=evidence.gaps,
        parts=evidence.parts,
        impact=evidence.impact,
        drift=evidence.drift,
        transitions=evidence.transitions if of_labels else [],
        noise=evidence.noise if of_labels else None,
        context=_context(evidence),
    )


def _mechanism(evidence: Evidence, cause: str) -> str:
    """Which of selection, changed labels and drifted inputs the evidence singles out, if any."""
    if evidence.drift:
        return "inputs"
    if cause == "none" and not evidence.covariate.inconclusive:
        return "none"
    within_range = evidence.parts.get("new_share", 0) < _PARTLY_NEW
    if cause == "label" or (cause == "covariate" and within_range):
        return "selection"
    x_stayed = not (evidence.covariate.reject or evidence.covariate.inconclusive)
    if cause == "concept" and (x_stayed or evidence.transitions or evidence.noise):
        return "labels"
    return "unknown"


def _context(evidence: Evidence) -> Context:
    context: Context = {
        "purpose": evidence.question.purpose,
        "direction": evidence.question.direction,
        "of_loss": evidence.of_loss,
    }
    if evidence.paired:
        context["paired"] = True
    if evidence.randomised:
        context["randomised"] = True
    return context | evidence.mix


def monitored_cause(changed: bool, moved: bool, report: ShiftReport | None) -> str:
    """A monitor's cause, from its own tests and the diagnosis of its latest rows, if it has one.

    A monitor's tests pay for its many looks, so they say whether Y given X `changed` or X `moved`.
    The diagnosis says why. A new mix of classes can move X alone as far as those tests can see.
    """
    if report is not None and report.cause in ("label", "new class") and (changed or moved):
        return report.cause
    if changed:
        return "undecided" if report is not None and report.concept.fragile else "concept"
    return "covariate" if moved else "none"
