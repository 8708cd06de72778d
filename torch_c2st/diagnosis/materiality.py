"""Is the gap at equal X shown to pass a tolerance, shown to lie within it, or neither?

"Material" is a test of |gap| <= tolerance, and "negligible" is the two one-sided tests of
|gap| >= tolerance (Schuirmann, 1987). A mean can hide a change, so the gap is also probed in
regions of X and in Y's spread. A probe that passes the tolerance forbids "negligible", and one
that passes twice the tolerance is material in itself. With a direction, only a gap that way counts.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import scipy
from torch import Tensor

from torch_c2st.diagnosis.gap import Adjusted, GapEstimator, least_margin
from torch_c2st.diagnosis.places import named_columns, slices
from torch_c2st.diagnosis.quantities import Quantity
from torch_c2st.diagnosis.report import Question
from torch_c2st.findings import Impact
from torch_c2st.functional.pvalues import critical_value
from torch_c2st.inference.influence import POWER
from torch_c2st.result import Result

_PROBES_SHARE, _LARGE = 0.1, 2.0
# The chance that probes forbid "negligible" without need, if every gap lay at the tolerance.
_NEEDLESS_VETO = 0.2
_TAILS = (0.03, 0.1, 0.25, 0.5)
# Each half of the rows picks the other's tails, which can double the variance of a tail's gap.
_CROSSED = math.sqrt(2)


@dataclass(frozen=True)
class MeasuredGap:
    """An estimate of a gap in Y's units, over all rows or `where` says, with its standard error."""

    name: str
    estimate: float
    error: float
    direction: str
    where: str | None = None
    inflation: float = 1.0

    @property
    def size(self) -> float:
        """How far it goes in the direction that matters."""
        return {"up": self.estimate, "down": -self.estimate}.get(self.direction, abs(self.estimate))

    def passes(self, bound: float, critical: float) -> bool:
        return self.size - critical * self.error > bound

    def excess(self, bound: float) -> float:
        return (self.size - bound) / max(self.error, 1e-300)


def judge(
    estimator: GapEstimator, quantities: list[Adjusted], question: Question, concept: Result
) -> Impact:
    """The `quantities` are judged on average, by region and by their spread."""
    if question.tolerance is None:
        return {}
    sample, tolerance, alpha = estimator.sample, float(question.tolerance), question.alpha
    if not quantities:
        return _impact("unsure", None, tolerance)
    critical = partial(critical_value, estimator.conditional_gap(quantities[0]).freedom)

    def measure(
        quantity: Adjusted, where: str | None = None, rows: Tensor | None = None
    ) -> MeasuredGap:
        gap, scale = estimator.conditional_gap(quantity, rows), quantity.scale
        least_error = least_margin(sample, quantity, alpha, None) / critical(alpha)
        error = max(float(gap.errors), least_error) * scale
        return MeasuredGap(quantity.name, float(gap) * scale, error, question.direction, where)

    means, probes = list(map(measure, quantities)), list[MeasuredGap]()
    if sample.loss is None and question.direction == "both":
        spreads = [
            Quantity(f"the spread of {each.name}", each.error.abs(), each.scale)
            for each in quantities[: len(sample.y.numeric_names)]
        ]
        probes += map(measure, estimator.adjusted(spreads))
    columns = named_columns(sample.x, sample.encoded_x)
    regions = [region for column in columns for region in slices(sample.x, column)]
    regions = [region for region in regions if estimator.can_compare(region.rows)]
    clearest = sorted(zip(means, quantities, strict=True), key=lambda pair: -pair[0].excess(0))
    for _, quantity in clearest:
        probes += [measure(quantity, region.label, region.rows) for region in regions]
        probes += [
            replace(measure(quantity, where, rows), inflation=_CROSSED)
            for where, rows in _tails(estimator.varying_gap(quantity, strict=True))
            if estimator.can_compare(rows)
        ]
    impact = verdict(means, probes, critical, sample.sizes, tolerance, alpha)
    # A gap that may be covariate shift has not been shown.
    if impact["materiality"] == "material" and concept.fragile:
        impact["materiality"] = "unsure"
    return impact


def verdict(
    means: list[MeasuredGap],
    probes: list[MeasuredGap],
    critical: Callable[[float], float],
    sizes: Sequence[int],
    tolerance: float,
    alpha: float,
) -> Impact:
    """`means` are gaps over all rows. `critical` takes a two-sided level."""
    worst = max(means, key=lambda gap: gap.excess(tolerance))
    # Where the tolerance is small beside the error, the far tail counts too.
    far = scipy.special.ndtr(-worst.excess(-tolerance)) if worst.direction == "both" else 0
    level = alpha * (1 - _PROBES_SHARE) / len(means) - far
    if level > 0 and worst.passes(tolerance, critical(2 * level)):
        return _impact("material", worst, tolerance)
    count, large = max(1, len(probes)), _LARGE * tolerance
    probe = max(probes, key=lambda gap: gap.excess(large) / gap.inflation, default=worst)
    if probe.passes(large, probe.inflation * critical(alpha * _PROBES_SHARE / count)):
        return _impact("material", probe, tolerance)
    probe = max(probes, key=lambda gap: gap.excess(tolerance), default=worst)
    vetoed = probe.passes(tolerance, critical(2 * _NEEDLESS_VETO / count))
    within = not worst.passes(tolerance, -critical(2 * alpha))
    if within and not vetoed:
        return _impact("negligible", worst, tolerance)
    open_gap, bound = (probe, large) if within else (worst, tolerance)
    # A gap at the very edge is never decided, so the distance counts as at least a tenth.
    distance = max(abs(open_gap.size - bound), bound / 10)
    growth = (
        (scipy.special.ndtri(POWER) - scipy.special.ndtri(alpha)) * open_gap.error / distance
    ) ** 2
    needed = [math.ceil(rows * min(1e6, max(1.5, growth))) for rows in sizes]
    return _impact("unsure", open_gap, tolerance, needed)


def _tails(gaps: Tensor) -> Iterator[tuple[str, Tensor]]:
    ordered = gaps.sort().values
    for share in _TAILS:
        place = int(share * len(ordered))
        yield f"the {share:.0%} of rows where it fell most", gaps < ordered[place]
        yield f"the {share:.0%} of rows where it rose most", gaps > ordered[-1 - place]


def _impact(
    materiality: str, gap: MeasuredGap | None, tolerance: float, needed: list[int] | None = None
) -> Impact:
    return {
        "materiality": materiality,
        "tolerance": tolerance,
        "name": gap.name if gap else None,
        "where": gap.where if gap else None,
        "estimate": gap.estimate if gap else None,
        "rows_needed": needed,
    }
