"""The default test: a doubly robust score with a multiplier bootstrap."""

from dataclasses import dataclass
from typing import ClassVar

from torch_c2st.data.sample import Sample
from torch_c2st.errors import require_count
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.additive.growing import FITTING_ROWS
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.methods.base import Method, Outcome
from torch_c2st.methods.doubly_robust.adjustment import Adjustment, adjust
from torch_c2st.methods.doubly_robust.search import Search, plan_search
from torch_c2st.methods.doubly_robust.sensitivity import sensitivity
from torch_c2st.runtime import Rng

# Past these shares a result warns: of the rows spent on X or left out, and of X's variance lost.
_MOST_SPENT, _MOST_LEFT_OUT, _MOST_LOST = 0.4, 0.1, 0.25


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(Method):
    """Sum (Z - g(X)) (f(X, Y) - E[f | X]) for many features f, and combine the sums.

    Z is the group and g its chance given X. This is `method="auto"`; see docs/default-test.md.

    Args:
        learner: Predicts the group and Y's location, out of fold. Curves of its
            predictions join the projection, whose other terms stay the built-in ones.
        folds: Used with `learner` or with clusters. Otherwise each row is left out in turn.
        draws: Multiplier draws. Below 10 / draws, the p-value comes from a tail formula.

    >>> method = DoublyRobust(draws=9999)
    """

    learner: LearnerSpec = None
    folds: int = 10
    draws: int = 1999

    honours_clusters: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 2)
        require_count("draws", self.draws, 199)

    @property
    def name(self) -> str:
        return "doubly-robust"

    def run(self, sample: Sample, rng: Rng) -> Outcome:
        adjustment = self.adjust(sample, rng)
        return self.conclude(adjustment, self.search(adjustment, rng))

    def adjust(self, sample: Sample, rng: Rng) -> Adjustment:
        learner = None if self.learner is None else as_learner(self.learner, Splines())
        return adjust(sample, self.folds, learner, rng)

    def search(self, adjustment: Adjustment, rng: Rng) -> Search | None:
        """None if Y is constant, which leaves nothing to look for."""
        if not adjustment.directions:
            return None
        plan = plan_search(adjustment, rng)
        return Search(plan, adjustment.scores(plan.build, plan.wide, self.draws, rng))

    def conclude(self, adjustment: Adjustment, search: Search | None) -> Outcome:
        rows, used = len(adjustment.logit), int(adjustment.columns.comparable.sum())
        diagnostics = {**adjustment.diagnostics, "nuisance_rows": min(rows, FITTING_ROWS)}
        outcome = Outcome(0.0, 1.0, used, adjustment.logit, None, diagnostics, _doubts(adjustment))
        if search is not None:
            families = search.plan.membership()
            statistic, outcome.null_draws, outcome.pvalue = search.scores.test(*families)
            outcome.statistic, outcome.prediction = float(statistic), adjustment.prediction
            outcome.sensitivity = sensitivity(adjustment, search, outcome.null_draws)
        return outcome


def _doubts(adjustment: Adjustment) -> list[str]:
    doubts = []
    freedom, rows = adjustment.projection.freedom, len(adjustment.logit)
    if freedom > _MOST_SPENT * rows:
        doubts.append(
            f"Adjusting for X takes {freedom:.0f} degrees of freedom, a lot for {rows} rows, so "
            "the p-value is rough. Add rows, merge rare levels or use fewer columns."
        )
    if (lone := int((~adjustment.columns.comparable).sum())) > _MOST_LEFT_OUT * rows:
        doubts.append(
            f"{lone} of {rows} rows have a level of a category that is too rare to compare, "
            "and give no evidence. Merge rare levels to use them."
        )
    if pooled := adjustment.diagnostics.get("pooled_classes"):
        doubts.append(
            f"Y has too many classes for {rows:,} rows to fit in memory, so the rarest {pooled:,} "
            "count as one, and a change among them is not seen. Test a sample of the rows."
        )
    if (lost := adjustment.columns.lost_variance) > _MOST_LOST:
        doubts.append(
            f"X was reduced to principal components that leave out {lost:.0%} of its variance. "
            "If Y and the group both depend on that part, a rejection may be covariate shift."
        )
    return doubts
