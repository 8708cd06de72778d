"""More than two groups: which can be compared, which of those differ, and by how much."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import cast

import numpy as np
import scipy
import torch

from torch_c2st import limits
from torch_c2st.checks.fragility import SELF_CHECK, check_rejection
from torch_c2st.data.copies import copies_in, with_copies_once
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.sites import Sites
from torch_c2st.diagnosis.step_down import Tests, step_down
from torch_c2st.diagnosis.transfer import transfer
from torch_c2st.errors import TooFewRowsError, listing
from torch_c2st.findings import Details, Diagnostics, GroupVerdict, Settings, kind_of, without
from torch_c2st.functional.pvalues import holm
from torch_c2st.inference.many_groups import GroupFit
from torch_c2st.methods.base import Method
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.progress import track
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import column_types, row_counts, run_method

_OF_TIME = ("periods", "rows_a_period", "persistence", "effective_times", "serial_dependence")
# Up to so many groups each get the whole test. With more, each is so small beside the rest that
# one model of Y is good enough for all.
_FEW_GROUPS = 4
# All pairs of so many groups are compared, and a matrix of probes is made for so many.
_PAIRED_GROUPS, _PROBED_GROUPS = 50, 12
# The most rows times groups. Past that, the largest groups are sampled.
_MOST_CELLS = 2**26
# A group overlaps the rest if they share so many rows, and this part of what equal X would give.
_SHARED_ROWS, _SHARED_PART = 3, 0.1
# Two of them are linked if each is taken for the other this often, beside what equal X would give.
_LINKED_PART = 0.25
_FEWEST_EFFECTIVE_ROWS = 10


@dataclass
class _Found:
    """Adjusted p-values of the groups that were tested, and why each other was set `aside`."""

    pvalues: dict[int, float] = field(default_factory=dict)
    pairs: dict[tuple[int, int], float] = field(default_factory=dict)
    aside: dict[int, str] = field(default_factory=dict)
    gone: list[int] = field(default_factory=list)
    statistic: float = 0.0
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    inconclusive: str | None = None


def compare_groups(
    method: Method, given: Sample, names: list[str], alpha: float, settings: Settings, rng: Rng
) -> Result:
    sample, small = _large_enough(given, names)
    kept = [k for k in range(len(names)) if k not in small]
    sites = Sites.of(GroupFit.of(_distinct(sample), rng.branch()))
    fit, called = sites.fit, [names[k] for k in kept]
    islands = _islands(fit)
    aside = {k: "overlaps no other group" for (k, *others) in islands if not others}
    if method == DoublyRobust() and len(kept) > _FEW_GROUPS:
        found = _from_one_fit(sites, aside, alpha, rng)
    else:
        found = _one_by_one(method, sample, called, aside if len(kept) > 2 else {}, alpha, rng)

    overall = min(found.pvalues.values(), default=1.0)
    reason = found.inconclusive
    if overall > alpha and 2 * len(islands[0]) <= len(kept) > 2:
        sets = "; ".join(listing([called[k] for k in each], 4) for each in islands[:6])
        reason = reason or (
            f"The groups do not overlap, so they cannot be compared at equal X. These sets lie "
            f"apart: {sets}. Leave out of X whatever parts them."
        )
    gaps = sites.gaps(found.gone, alpha)
    rows = given.group.bincount(minlength=len(names)).tolist()
    verdicts: list[GroupVerdict] = []
    for k, name in enumerate(names):
        place = -1 if k in small else kept.index(k)
        pvalue, why = found.pvalues.get(place, 1.0), small.get(k) or found.aside.get(place)
        pvalue = 1.0 if reason else pvalue
        verdict: GroupVerdict = {
            "group": name,
            "pvalue": pvalue,
            "reject": pvalue <= alpha,
            "rows": rows[k],
            "gap": None,
        }
        if why:
            verdict["set_aside"] = why
        elif gap := gaps[place]:
            verdict["gap"], verdict["of"], verdict["rate"] = gap["gap"], gap["of"], gap["rate"]
        verdicts.append(verdict)
    pair_pvalues = [max(overall, p) for p in holm(list(found.pairs.values()))]
    details: Details = {
        "types": column_types(sample),
        "names": names,
        "groups": verdicts[1:] if len(names) == 2 else verdicts,
        "pairs": [
            {"groups": [called[a], called[b]], "pvalue": p, "reject": p <= alpha}
            for (a, b), p in zip(found.pairs, pair_pvalues, strict=True)
        ],
    }
    if len(kept) <= _PROBED_GROUPS and (table := transfer(fit.sample, fit.columns)):
        details["transfer"] = table | {"groups": called}
    counts = row_counts(fit.sample, int(fit.columns.comparable.sum()))
    counts["rows"] = rows
    return Result(
        method.name,
        0.0 if reason else found.statistic,
        1.0 if reason else overall,
        alpha,
        "k-sample",
        reason,
        list(dict.fromkeys([*sample.notes, *found.warnings, *filter(None, [reason])])),
        counts | found.diagnostics,
        settings | {"method": method.settings()},
        details,
    )


def _large_enough(sample: Sample, names: list[str]) -> tuple[Sample, dict[int, str]]:
    """The groups that can be tested, numbered anew, and what each other lacks."""
    count, units = len(names), sample.dependence.units
    needs = [("row", sample.group, limits.MIN_ROWS)]
    if units is not None:
        needs.append(
            ("cluster", (units * count + sample.group).unique() % count, limits.MIN_CLUSTERS)
        )
    small: dict[int, str] = {}
    for what, members, least in reversed(needs):
        for k, has in enumerate(members.bincount(minlength=count).tolist()):
            if has < least:
                small[k] = f"has {has} {what}{'s' * (has != 1)}, and a test needs {least}"
    if len(small) > count - 2:
        k = min(small)
        raise TooFewRowsError(
            f"Fewer than two groups are large enough. Group {names[k]!r} {small[k]}. Merge some."
        )
    return _without(sample, small), small


def _without(sample: Sample, groups: Container[int]) -> Sample:
    """The other groups, numbered anew."""
    kept = [k not in groups for k in range(int(sample.group.max()) + 1)]
    marks = sample.group.new_tensor(kept).bool()
    sample = sample[marks[sample.group]]
    return replace(sample, group=(marks.cumsum(0) - 1)[sample.group])


def _shares(sample: Sample) -> list[float]:
    return (sample.group.bincount() / len(sample)).tolist()


def _distinct(sample: Sample) -> Sample:
    """With copies counted once, and the largest groups cut to what fits in memory."""
    sizes, count = sample.group.bincount(), int(sample.group.max()) + 1
    if len(sample) * count > _MOST_CELLS:
        caps = sizes.sort().values
        room = (_MOST_CELLS // count - caps.cumsum(0) + caps) / (
            count - torch.arange(count).to(caps)
        )
        cap = int(room[caps >= room][0])
        order = sample.group.argsort(stable=True)
        place = order.argsort() - (sizes.cumsum(0) - sizes)[sample.group]
        note = f"Each group is compared on at most {cap:,} of its rows, drawn at random."
        sample = replace(sample[place < cap], notes=(*sample.notes, note))
    group = sample.group.new_zeros(sum(sample.given)).index_copy_(0, sample.origin, sample.group)
    halves = replace(sample, group=sample.group % 2)
    once = with_copies_once(halves, copies_in(halves), clustered=True)
    whole = group[once.origin].bincount(minlength=count).min() > 1
    return replace(once, group=group[once.origin]) if whole else sample


def _islands(fit: GroupFit) -> list[list[int]]:
    """The sets of groups that overlap each other, the largest first."""
    sizes = sum_by(fit.sample.dependence.weighted(fit.columns.comparable), fit.sample.group)
    sizes, total = sizes.cpu().double(), float(sizes.sum())
    inside = fit.shared.cpu() >= (_SHARED_PART * sizes * (1 - sizes / total)).clamp(
        min=_SHARED_ROWS
    )
    between = sum_by(fit.chances, fit.sample.group).cpu()
    linked = between.minimum(between.T) >= _LINKED_PART * sizes.outer(sizes) / total
    labels = scipy.sparse.csgraph.connected_components((linked & inside.outer(inside)).numpy())[1]
    return sorted((np.flatnonzero(labels == k).tolist() for k in set(labels)), key=len)[::-1]


@dataclass
class _Refit:
    """The latest fit, which is of the groups still `held`."""

    sites: Sites
    held: list[int]
    sample: Sample
    tested: list[int]
    rng: Rng

    def without(self, gone: list[int]) -> Tests:
        if gone:
            self.sites = Sites.of(GroupFit.of(_without(self.sample, gone), self.rng.branch()))
            self.held = [k for k in self.held if k not in gone]
        tests = zip(self.held, self.sites.tests(), strict=True)
        return {k: test for k, test in tests if k in self.tested}

    def pair_pvalues(self, among: list[int]) -> dict[tuple[int, int], float]:
        found = self.sites.pair_pvalues([place for place, k in enumerate(self.held) if k in among])
        return {(self.held[a], self.held[b]): pvalue for (a, b), pvalue in found.items()}


def _from_one_fit(sites: Sites, aside: dict[int, str], alpha: float, rng: Rng) -> _Found:
    sample, found = sites.fit.sample, _Found(aside=dict(aside))
    found.warnings = list(sample.notes)
    if sites.periods is not None:
        found.diagnostics = {"persistence": sites.span}
        for k, rows in enumerate((sample.group.bincount() / sites.span).tolist()):
            if rows < _FEWEST_EFFECTIVE_ROWS:
                found.aside[k] = (
                    f"has rows so alike over time that they are worth {max(1, int(rows))}, and a "
                    f"test needs {_FEWEST_EFFECTIVE_ROWS}"
                )
    tested = [k for k in range(len(sites.pieces)) if k not in found.aside]
    if len(tested) < 2:
        if len(found.aside) > len(aside):
            found.inconclusive = "The groups are too short to tell a change from slow wandering."
        return found
    refit = _Refit(sites, list(range(len(sites.pieces))), sample, tested, rng)
    found.pvalues, found.gone = step_down(refit.without([]), _shares(sample), refit.without, alpha)
    differ = sorted((k for k in tested if found.pvalues[k] <= alpha), key=found.pvalues.__getitem__)
    least = min(found.pvalues.values())
    found.statistic = -float(np.log(least)) + 0.0
    if not differ:
        return found
    among = tested if len(tested) <= _PAIRED_GROUPS else sorted(differ[:_PAIRED_GROUPS])
    found.pairs = sites.pair_pvalues(among)
    if refit.sites is not sites:
        found.pairs |= refit.pair_pvalues(among)
    clearest = replace(sample, group=(sample.group == differ[0]).long())
    doubts = check_rejection(clearest, sites.fit.responses.predictions[0], None, least, alpha)
    found.inconclusive = next((w for w in doubts.warnings if kind_of(w) == "invalid"), None)
    found.warnings += doubts.warnings
    found.diagnostics |= doubts.diagnostics
    return found


def _one_by_one(
    method: Method, sample: Sample, names: list[str], aside: dict[int, str], alpha: float, rng: Rng
) -> _Found:
    """The whole test, of each group against the rest and then of each pair."""

    def versus(rows: Sample, group: int) -> Result:
        two_groups = replace(rows, group=(rows.group == group).long(), notes=())
        return run_method(method, two_groups, alpha, {}, rng)

    found, two = _Found(aside=dict(aside)), len(names) == 2
    tested = [1] if two else [k for k in range(len(names)) if k not in aside]
    results = {k: versus(sample, k) for k in track(tested, "groups")}
    found.aside |= {
        k: f"cannot be compared. {r.inconclusive}" for k, r in results.items() if r.inconclusive
    }
    usable = {k: result for k, result in results.items() if not result.inconclusive}
    if not usable:
        first = next(iter(results.values()), None)
        return replace(
            found,
            inconclusive=first.inconclusive if first else None,
            warnings=first.warnings if first else [],
        )

    def tests_without(gone: list[int]) -> Tests:
        rows = sample[~torch.isin(sample.group, sample.group.new_tensor(gone))]
        again = {k: versus(rows, k) if gone else usable[k] for k in usable if k not in gone}
        return {k: (result.pvalue, result.statistic) for k, result in again.items()}

    found.pvalues, found.gone = step_down(tests_without([]), _shares(sample), tests_without, alpha)
    differ = [usable[k] for k, pvalue in found.pvalues.items() if pvalue <= alpha]
    # One firm rejection is enough, though a fragile one may have the smaller p-value.
    strongest = min(differ or usable.values(), key=lambda r: (r.fragile, r.pvalue))
    everywhere = [w for w in strongest.warnings if all(w in r.warnings for r in usable.values())]
    found.warnings = everywhere if differ else without(everywhere, "fragile")
    found.warnings += [
        f"Group {names[k]!r} against the rest: {w}"
        for k, result in usable.items()
        for w in (result.warnings if differ else without(result.warnings, "fragile"))
        if w not in everywhere
    ]
    for a, b in track(
        list(combinations(range(2) if two else usable, 2)) if differ else [], "pairs"
    ):
        pair = strongest if two else versus(sample[(sample.group == a) | (sample.group == b)], b)
        found.pairs[a, b] = pair.pvalue
        if pair.inconclusive:
            found.warnings.append(f"Groups {names[a]!r} and {names[b]!r}: {pair.inconclusive}")
    shared = (*_OF_TIME, "clusters", *(SELF_CHECK if differ else ()))
    found.diagnostics = cast(
        Diagnostics, {k: v for k, v in strongest.diagnostics.items() if k in shared}
    )
    found.statistic = strongest.statistic
    return found
