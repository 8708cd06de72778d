"""More than two groups: one overall test, then the pairs."""

from dataclasses import replace
from itertools import combinations
from typing import cast

from torch_c2st.checks.fragility import SELF_CHECK
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Diagnostics, Settings, without
from torch_c2st.functional.pvalues import holm
from torch_c2st.methods.base import Method
from torch_c2st.progress import track
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import row_counts, run_method

_OF_TIME = ("periods", "rows_a_period", "persistence", "effective_times", "serial_dependence")


def compare_groups(
    method: Method, sample: Sample, names: list[str], alpha: float, settings: Settings, rng: Rng
) -> Result:
    def versus(rows: Sample, group: int) -> Result:
        two_groups = replace(rows, group=(rows.group == group).long(), notes=())
        return run_method(method, two_groups, alpha, settings, rng)

    tested = range(len(names)) if len(names) > 2 else range(1, 2)
    against_rest = {k: versus(sample, k) for k in track(tested, "groups")}
    adjusted = holm([result.pvalue for result in against_rest.values()])
    strongest = min(against_rest.values(), key=lambda result: result.pvalue)
    overall = min(adjusted)
    # One firm rejection is enough, though a fragile one may have the smaller p-value.
    rejected = (r for r, p in zip(against_rest.values(), adjusted, strict=True) if p <= alpha)
    strongest = min(rejected, key=lambda r: (r.fragile, r.pvalue), default=strongest)
    pairs = {}
    if overall <= alpha:
        for a, b in track(list(combinations(range(len(names)), 2)), "pairs"):
            pairs[a, b] = (
                versus(sample[(sample.group == a) | (sample.group == b)], b)
                if len(names) > 2
                else strongest
            )
    pair_pvalues = [max(overall, p) for p in holm([result.pvalue for result in pairs.values()])]
    labelled = [(f"Group {names[k]!r} against the rest", r) for k, r in against_rest.items()]
    labelled += [
        (f"Groups {names[a]!r} and {names[b]!r}", r)
        for (a, b), r in pairs.items()
        if r.inconclusive
    ]
    blind = all(result.inconclusive for result in against_rest.values())
    everywhere = [
        w for w in strongest.warnings if all(w in r.warnings for r in against_rest.values())
    ]
    doubts = [
        f"{label}: {w}"
        for label, r in labelled
        for w in (r.warnings if overall <= alpha else without(r.warnings, "fragile"))
        if w not in everywhere
    ]
    reason = strongest.inconclusive if blind else None
    untested = [f"{label}: {r.inconclusive}" for label, r in labelled if r.inconclusive]
    if overall > alpha:
        everywhere = without(everywhere, "fragile")
        # Groups that agree say nothing of one that could not be compared.
        reason = reason or next(iter(untested), None)
    used = max(result.diagnostics["rows_used"] for result in against_rest.values())
    shared = (*_OF_TIME, *(SELF_CHECK if overall <= alpha else ()))
    found = cast(Diagnostics, {k: v for k, v in strongest.diagnostics.items() if k in shared})
    return Result(
        method.name,
        0.0 if reason else strongest.statistic,
        1.0 if reason else overall,
        alpha,
        "k-sample",
        reason,
        [*sample.notes, *(strongest.warnings if blind else everywhere + doubts)],
        {**row_counts(sample, used), **found},
        strongest.settings,
        {
            "types": strongest.details["types"],
            "names": names,
            "groups": [
                {"group": names[k], "pvalue": p, "reject": p <= alpha}
                for k, p in zip(against_rest, adjusted, strict=True)
            ],
            "pairs": [
                {"groups": [names[a], names[b]], "pvalue": p, "reject": p <= alpha}
                for (a, b), p in zip(pairs, pair_pvalues, strict=True)
            ],
        },
    )
