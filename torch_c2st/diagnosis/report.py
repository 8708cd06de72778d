"""Three tests read together, with the size, kind and place of any change."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis import gap, locate
from torch_c2st.methods.doubly_robust.adjustment import Adjustment
from torch_c2st.methods.doubly_robust.method import DoublyRobust
from torch_c2st.result import FORMAT_VERSION, Presentable, Result, check_stored
from torch_c2st.runtime import Rng
from torch_c2st.verdict import conditional_result, marginal_result, run_method

_TESTS = ("covariate", "concept", "label")
_FINDINGS = ("gaps", "kinds", "regions", "moved", "profiles")
_MOST_SEARCHED_COLUMNS = 128


@dataclass(frozen=True)
class ShiftReport(Presentable):
    """What `diagnose_shift` returns. docs/results.md explains each field.

    `covariate` tests X, `concept` tests Y given X, and `label` tests X given Y.

    >>> same = Result("doubly-robust", statistic=0.1, pvalue=0.6, alpha=0.05)
    >>> ShiftReport(replace(same, pvalue=0.001), same, same).action
    'reweight'
    """

    covariate: Result
    concept: Result
    label: Result
    gaps: list[dict[str, Any]] = field(default_factory=list)
    kinds: list[dict[str, Any]] = field(default_factory=list)
    regions: list[dict[str, Any]] = field(default_factory=list)
    moved: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @property
    def action(self) -> str:
        """One of "nothing", "reweight", "retrain" and "undecided"."""
        if self.concept.inconclusive or self.concept.fragile:
            return "undecided"
        if self.concept.reject:
            return "retrain"
        return "reweight" if self.covariate.reject else "nothing"

    @property
    def warnings(self) -> list[str]:
        return self.concept.warnings

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version."""
        return {
            "format_version": FORMAT_VERSION,
            "kind": "diagnosis",
            "action": self.action,
            **{name: getattr(self, name).to_dict() for name in _TESTS},
            **{name: copy.deepcopy(getattr(self, name)) for name in _FINDINGS},
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        check_stored(data, "diagnosis", [*_TESTS, *_FINDINGS])
        parts: dict[str, Any] = {name: Result.from_dict(data[name]) for name in _TESTS}
        return cls(**parts, **{name: copy.deepcopy(data[name]) for name in _FINDINGS})


def diagnose(sample: Sample, alpha: float, settings: dict[str, Any], rng: Rng) -> ShiftReport:
    method = DoublyRobust()
    adjustment = method.adjust(sample, rng)
    search = method.search(adjustment, rng)
    concept = conditional_result(
        method, method.conclude(adjustment, search), sample, alpha, settings, rng
    )
    covariate = marginal_result(
        sample, alpha, min(99_999, max(999, int(10 / alpha))), settings, rng
    )
    label = replace(run_method(method, sample.swapped(), alpha, settings, rng), question="label")
    # Two searches can flag something, so the one over moved columns spends half of the level.
    moved = [
        c for c in covariate.details["columns"] if covariate.reject and c["pvalue"] <= alpha / 2
    ]
    kinds = locate.kinds_of_change(search, alpha) if search and concept.reject else []
    report = ShiftReport(covariate, concept, label, kinds=kinds, moved=moved)
    return report if concept.inconclusive else _explain(report, sample, adjustment, rng)


def _explain(report: ShiftReport, sample: Sample, adjustment: Adjustment, rng: Rng) -> ShiftReport:
    alpha, quantities = report.concept.alpha, gap.quantities(sample, adjustment, rng)
    regions: list[tuple[locate.Region, float]] = []
    columns = [each["column"] for each in report.covariate.details["columns"]]
    searchable = len(sample.x.names) <= _MOST_SEARCHED_COLUMNS and sample.x.image_shape is None
    if report.concept.reject and searchable:
        regions, columns = locate.regions_of_change(sample.x, adjustment, alpha, rng)

    def describe(region: locate.Region, level: float) -> dict[str, Any]:
        rows, change = region.rows, None
        if quantities:
            change = gap.local_gap(quantities[0], sample, adjustment, rows, level)
        return {
            "column": region.column,
            "label": region.label,
            "rows": int(rows.sum()),
            "gap": change,
        }

    def profile(column: str) -> dict[str, Any]:
        # A column's intervals are read side by side, so they hold together.
        slices = locate.slices(sample.x, column)[:8]
        described = [describe(region, alpha / len(slices)) for region in slices]
        return {"column": column, "name": quantities[0].name, "slices": described}

    return replace(
        report,
        gaps=[gap.split_gap(quantity, sample, adjustment, alpha) for quantity in quantities],
        regions=[{**describe(region, alpha), "pvalue": pvalue} for region, pvalue in regions],
        profiles=list(map(profile, columns[:3])) if quantities and searchable else [],
    )
