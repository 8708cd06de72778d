"""What kind of change, and where in X. Each p-value is adjusted for its search."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.tables.table import from_days
from torch_c2st.findings import KindOfChange
from torch_c2st.functional.pvalues import monte_carlo_pvalue
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.calibrate import StandardScores, adjusted_pvalues, combine_evidence
from torch_c2st.methods.doubly_robust.search import Plan, Search
from torch_c2st.runtime import Rng, chunks

_DRAWS = 1999
_COLUMNS_AT_ONCE = 10
_MOST_LEVELS = 24
_CUTS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass(frozen=True)
class Subgroup:
    column: str
    label: str
    rows: Tensor
    other_column: str | None = None


def kinds_of_change(search: Search, alpha: float) -> list[KindOfChange]:
    """Mean, spread, shape and so on, each with the responses or classes that show it."""
    plan = search.plan
    members, priors = plan.membership()
    evidence = search.scores.evidence(members)
    weighted = evidence + priors.to(evidence).log()
    null = combine_evidence(evidence[1:], priors.to(evidence)) + priors.sum().log().item()
    labels = [(family.kind, family.name) for family in plan.families]
    for each, scores in zip(plan.wide, search.scores.wide, strict=True):
        largest = each.names[int(scores.observed.abs().argmax())] if each.names else None
        labels += [(each.kind, None), (each.kind, largest if each.singly else None)]
    found: list[KindOfChange] = []
    for kind in dict.fromkeys(kind for kind, name in labels if name is not None):
        places = [k for k, (its_kind, _) in enumerate(labels) if its_kind == kind]
        pvalue = float(monte_carlo_pvalue(weighted[0, places].logsumexp(0), null))
        named = [k for k in places if labels[k][1] is not None]
        adjusted = adjusted_pvalues(evidence[:, named])
        names = [labels[k][1] for p, k in sorted(zip(adjusted, named, strict=True)) if p <= alpha]
        if pvalue <= alpha:
            found.append(
                {"kind": kind, "pvalue": pvalue, "names": [*filter(None, dict.fromkeys(names))]}
            )
    return sorted(found, key=lambda each: each["pvalue"])


def slices(
    x: Features, column: str, shares: tuple[float, ...] = (0.2, 0.4, 0.6, 0.8)
) -> list[Subgroup]:
    """Cut one column into its levels, or into ranges at the given quantiles."""
    if column in x.category_names:
        j = x.category_names.index(column)
        return [
            Subgroup(column, f"{column} = {level}", x.codes[:, j] == code)
            for code, level in enumerate(x.levels[j][:_MOST_LEVELS])
        ]
    return [
        _between(x, column, *edges) for edges in pairwise([None, *_cuts(x, column, shares), None])
    ]


def _values(x: Features, column: str) -> Tensor:
    return x.original[:, x.numeric_names.index(column)]


def _cuts(x: Features, column: str, shares: tuple[float, ...]) -> list[float]:
    ordered = _values(x, column).sort().values
    cuts = ordered[[int(share * len(ordered)) for share in shares]].unique()
    return cuts[cuts < ordered[-1]].tolist() or ordered[ordered < ordered[-1]][-1:].tolist()


def _between(x: Features, column: str, low: float | None, high: float | None) -> Subgroup:
    values = _values(x, column)
    rows = (values > (-torch.inf if low is None else low)) & (
        values <= (torch.inf if high is None else high)
    )
    write = _date_text if column in x.dates else "{:.6g}".format
    if high is None:
        label = column if low is None else f"{column} > {write(low)}"
    else:
        label = ("" if low is None else f"{write(low)} < ") + f"{column} <= {write(high)}"
    return Subgroup(column, label + " UTC" * (column in x.zoned), rows)


def _date_text(days: float) -> str:
    moment = str(from_days(days).astype("datetime64[s]")).replace("T", " ")
    # A time of day alone is held as a moment of day 0.
    return moment.removesuffix(" 00:00:00").removeprefix("1970-01-01 ")


def candidates(x: Features, column: str) -> list[Subgroup]:
    """Levels of a category; for a number, its tails at each decile and runs of its fifths."""
    if column in x.category_names:
        return slices(x, column)
    tails = [edges for cut in _cuts(x, column, _CUTS) for edges in ((None, cut), (cut, None))]
    runs = combinations(_cuts(x, column, _CUTS[1::2]), 2)
    return [_between(x, column, *edges) for edges in [*tails, *runs]]


def leading_directions(adjustment: Adjustment) -> Tensor:
    kinds = ("mean", "classes", "spread", "label noise")
    parts = [
        d.values[:, : 3 if d.kind in kinds[:2] else 1]
        for d in adjustment.directions
        if d.kind in kinds
    ]
    return torch.cat(parts, 1)[:, :4]


def regions_of_change(
    x: Features, adjustment: Adjustment, alpha: float, rng: Rng
) -> tuple[list[tuple[Subgroup, float]], list[str]]:
    """Find subgroups whose change differs from the other rows', the best one of each column.

    Also returns the columns in order of evidence. A change that is the same everywhere has no
    such subgroup. Of a subgroup and its complement, the one that changed more is named.
    """
    contrasts: list[tuple[float, Subgroup]] = []
    nulls = []
    for batch in chunks(len(x.names), _COLUMNS_AT_ONCE):
        regions = [region for column in x.names[batch] for region in candidates(x, column)]
        if regions := _informative(regions, adjustment.residualiser.weight):
            found, null = _contrasts(regions, adjustment, rng)
            contrasts += found
            nulls.append(null)
    if not contrasts:
        return [], []
    best: dict[str, tuple[float, Subgroup]] = {}
    for size, region in sorted(contrasts, key=lambda pair: -pair[0]):
        best.setdefault(region.column, (size, region))
    sizes, regions = map(list, zip(*best.values(), strict=True))
    # The batches are drawn independently, which can only overstate their maximum.
    largest = torch.stack(nulls).amax(0)
    adjusted = monte_carlo_pvalue(largest.new_tensor(sizes), largest).tolist()
    return [pair for pair in zip(regions, adjusted, strict=True) if pair[1] <= alpha][:5], list(
        best
    )


def _informative(regions: list[Subgroup], weight: Tensor) -> list[Subgroup]:
    """The regions that have overlapping rows both inside and outside."""
    total = float(weight.sum())
    return [region for region in regions if 3 <= float(weight @ region.rows.float()) <= total - 3]


def _contrasts(
    regions: list[Subgroup], adjustment: Adjustment, rng: Rng
) -> tuple[list[tuple[float, Subgroup]], Tensor]:
    """Score the regions that changed more than their complements, and draw the largest score."""
    scorer, directions = adjustment.scorer, leading_directions(adjustment)
    inside = torch.stack([region.rows for region in regions], 1).float()
    share = scorer.residualiser.weight @ inside / scorer.residualiser.weight.sum()
    plan = Plan()
    plan.add(directions, inside - share)
    scores = StandardScores.of(scorer.sums(plan.build), _DRAWS, rng)
    contrast, which = scores.observed.view(-1, len(regions)).abs().max(0)
    pull = (directions * scorer.residual[:, None])[:, which.to(inside.device)]
    within, without = (pull * inside).sum(0) / share, (pull * (1 - inside)).sum(0) / (1 - share)
    rows = zip(contrast.tolist(), regions, (within.abs() >= without.abs()).tolist(), strict=True)
    return [(size, region) for size, region, stronger in rows if stronger], scores.draws.abs().amax(
        1
    )
