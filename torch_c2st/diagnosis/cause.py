"""The one decision that a report's cause, action and every sentence follow from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

# Evidence that stands alone, or against another test, must reach this share of alpha.
_STRONG = 0.1
# With more of group 2 than this beyond group 1's X, a quiet test says little of Y given X.
_MOSTLY_NEW = 0.5
# With more than this, the new rows are not simply other rows of the old world.
_PARTLY_NEW = 0.25


@dataclass(frozen=True)
class Decision:
    """`ground` says why, where one cause can be reached in several ways."""

    cause: str
    action: str
    ground: str = ""


def decide(report: "ShiftReport") -> Decision:
    """Concept drift only where neither covariate shift nor label shift explains the data."""
    concept, moved, context = report.concept, report.covariate.reject, report.context
    if context.get("randomised"):
        # Chance alone dealt the rows, so nothing was selected, by X or by class.
        moved = False
    elif context.get("new_classes"):
        return Decision("new class", "retrain")
    same_classes = bool(report.classes) and not (report.label.reject or report.label.inconclusive)
    same_classes &= not (context.get("randomised") or shares_moved_alone(report))
    if same_classes and _shares_moved(report):
        if _x_followed(report) and not _compares(report):
            both = not (concept.reject or concept.inconclusive)
            return Decision("label", "reweight", "both" if both else "")
        if not _compares(report) and (concept.reject or not moved) and not report.materiality:
            return Decision("undecided", "undecided", "two stories")
        same_classes = False
    harmless = "reweight" if moved else "nothing"
    if report.drift and report.materiality in (None, "unsure"):
        cause = "concept" if concept.reject and not concept.fragile else "undecided"
        worse = report.drift["rise"]["low"] > 0
        return Decision(cause, "retrain" if worse else "undecided", "drift")
    if concept.inconclusive:
        return Decision("undecided", "undecided", "inconclusive")
    if report.materiality == "material":
        return Decision("concept", "retrain", "material")
    # With the same mix and the same X in each class, Y given X could not have changed.
    contradicted = same_classes and concept.pvalue > _STRONG * concept.alpha
    if concept.reject and (concept.fragile or contradicted):
        found = Decision("undecided", "undecided", "fragile" if concept.fragile else "contradicted")
    elif concept.reject:
        fell = context.get("of_loss") and any(g["unexplained"]["high"] < 0 for g in report.gaps)
        found = Decision("concept", harmless, "fell") if fell else Decision("concept", "retrain")
        if context.get("paired") and not context.get("of_loss"):
            # Two models that answer differently leave open which is the better.
            found = Decision("concept", "undecided", "paired")
    elif context and moved and report.parts.get("new_share", 0) > _MOSTLY_NEW:
        return Decision("undecided", "undecided", "beyond")
    else:
        found = Decision("covariate" if moved else "none", harmless)
    if report.materiality is None:
        return found
    return Decision(
        found.cause, "undecided" if report.materiality == "unsure" else harmless, report.materiality
    )


def _compares(report: "ShiftReport") -> bool:
    """Populations are compared at equal X, whatever their mixes. Older reports were not."""
    return report.context["purpose"] == "compare" and "followed_pvalue" in report.context


def _shares_moved(report: "ShiftReport") -> bool:
    backed = report.concept.reject or report.covariate.reject
    return report.context["shares_pvalue"] <= report.concept.alpha * (1 if backed else _STRONG)


def _x_followed(report: "ShiftReport") -> bool:
    """Whether X moved as the shares demand. An older report lacks this, and keeps its cause."""
    return report.context.get("followed_pvalue", 0.0) <= report.concept.alpha


def shares_moved_alone(report: "ShiftReport") -> bool:
    """Whether the classes that grew took in others' rows, while X stayed where it was."""
    borrowed = report.context.get("borrowed_pvalue", 1.0) <= report.concept.alpha
    return borrowed and _shares_moved(report) and not _x_followed(report)


def mechanism_of(report: "ShiftReport") -> str:
    """Which of selection, changed labels and drifted inputs has earned its place, if any has."""
    cause, moved = report.cause, report.covariate.reject
    if report.drift:
        return "inputs"
    if cause in ("none", "label"):
        return "none" if cause == "none" else "selection"
    if cause == "covariate":
        return "selection" if report.parts.get("new_share", 0) < _PARTLY_NEW else "unknown"
    if cause != "concept":
        return "unknown"
    if report.transitions or report.noise or not (moved or report.covariate.inconclusive):
        return "labels"
    return "inputs" if _y_stayed(report) else "unknown"


def _y_stayed(report: "ShiftReport") -> bool:
    """Whether a numeric Y kept its mean while X moved under it, as when a sensor drifts."""
    if report.classes or report.context.get("of_loss") or len(report.gaps) != 1:
        return False
    raw, at_equal_x = report.gaps[0]["raw"], report.gaps[0]["unexplained"]
    least = max(at_equal_x["low"], -at_equal_x["high"])
    return (
        report.label.reject
        and raw["low"] <= 0 <= raw["high"]
        and least > max(raw["high"], -raw["low"])
    )


def monitored_cause(changed: bool, moved: bool, report: "ShiftReport | None") -> str:
    """A monitor's cause, from its own tests and the diagnosis of its latest rows, if it has one.

    A monitor's tests pay for its many looks, so they say whether Y given X `changed` or X `moved`.
    The diagnosis says why. A new mix of classes can move X alone as far as those tests can see.
    """
    if report is not None and report.cause in ("label", "new class") and (changed or moved):
        return report.cause
    if changed:
        return "undecided" if report is not None and report.concept.fragile else "concept"
    return "covariate" if moved else "none"
