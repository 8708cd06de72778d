"""The one decision that a report's cause, action and every sentence follow from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_c2st.diagnosis.report import ShiftReport

# Evidence that stands alone, or against another test, must reach this share of alpha.
_STRONG = 0.1
# With more of group 2 than this beyond group 1's X, a quiet test says little of Y given X.
_MOSTLY_NEW = 0.5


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
    same_classes &= not context.get("randomised")
    if same_classes:
        bar = concept.alpha * (1 if concept.reject or moved else _STRONG)
        if context["shares_pvalue"] <= bar:
            both = not (concept.reject or concept.inconclusive)
            return Decision("label", "reweight", "both" if both else "")
    harmless = "reweight" if moved else "nothing"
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
    elif context and moved and report.parts.get("new_share", 0) > _MOSTLY_NEW:
        return Decision("undecided", "undecided", "beyond")
    else:
        found = Decision("covariate" if moved else "none", harmless)
    if report.materiality is None:
        return found
    return Decision(
        found.cause, "undecided" if report.materiality == "unsure" else harmless, report.materiality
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
