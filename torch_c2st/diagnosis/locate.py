"""What kind of change, and where in X. Each p-value is adjusted for its search."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.diagnosis.places import Subgroup
from torch_c2st.findings import KindOfChange
from torch_c2st.functional.pvalues import draws_pvalue, monte_carlo_pvalue, studentize
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.bank import Bank, Search
from torch_c2st.inference.calibrate import StandardScores, adjusted_pvalues
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence
from torch_c2st.runtime import Rng

_DRAWS = 1999
_SUBGROUPS_AT_ONCE, _LISTED, _DIRECTIONS = 120, 5, 4
# A subgroup needs so much of the rows' weight inside it, and outside.
_LEAST_WEIGHT = 3
# Of inputs that were answered on both sides, it needs this many.
_FEWEST_INPUTS = 10
# Labels outside this share of a row's likeliest classes are hardly ever right.
_LIKELY = 1 / 3

# Of subgroups, marked as (rows, subgroups): each one's score, or 0 if its complement changed more,
# and draws of the largest score if the change is the same everywhere.
Contrast = Callable[[Tensor], tuple[Tensor, Tensor]]


def kinds_of_change(search: Search, alpha: float) -> list[KindOfChange]:
    """Mean, spread, shape and so on, each with the responses or classes that show it."""
    evidence, null = search.evidence, search.combined[1:]
    weighted = evidence[0] + search.log_priors
    labels = [(family.kind, family.name) for family in search.families]
    found: list[KindOfChange] = []
    for kind in dict.fromkeys(kind for kind, name in labels if name is not None):
        places = [k for k, (its_kind, _) in enumerate(labels) if its_kind == kind]
        pvalue = draws_pvalue(weighted[places].logsumexp(0), null)
        named = [k for k in places if labels[k][1] is not None]
        adjusted = adjusted_pvalues(evidence[:, named])
        names = [labels[k][1] for p, k in sorted(zip(adjusted, named, strict=True)) if p <= alpha]
        if pvalue <= alpha:
            found.append(
                {"kind": kind, "pvalue": pvalue, "names": [*filter(None, dict.fromkeys(names))]}
            )
    return sorted(found, key=lambda each: each["pvalue"])


def regions_of_change(
    subgroups: Iterable[Subgroup], contrast: Contrast, alpha: float
) -> tuple[list[tuple[Subgroup, float]], list[str]]:
    """Find subgroups whose change differs from the other rows', the best one of each column.

    Also returns the columns in order of evidence. A change that is the same everywhere has no
    such subgroup. Of a subgroup and its complement, the one that changed more is named.
    """
    best: dict[str, tuple[float, Subgroup]] = {}
    nulls = []
    for batch in _batches(iter(subgroups)):
        sizes, null = contrast(torch.stack([each.rows for each in batch], 1).float())
        nulls.append(null)
        for size, region in zip(sizes.tolist(), batch, strict=True):
            if size > best.get(region.column, (0.0,))[0]:
                best[region.column] = size, region
    if not best:
        return [], []
    scores, regions = zip(*sorted(best.values(), key=lambda pair: -pair[0]), strict=True)
    # The batches are drawn independently, which can only overstate their maximum.
    largest = torch.stack(nulls).amax(0)
    adjusted = monte_carlo_pvalue(largest.new_tensor(scores), largest).tolist()
    found = [pair for pair in zip(regions, adjusted, strict=True) if pair[1] <= alpha]
    return found[:_LISTED], [region.column for region in regions]


def _batches(subgroups: Iterator[Subgroup]) -> Iterator[list[Subgroup]]:
    while batch := list(islice(subgroups, _SUBGROUPS_AT_ONCE)):
        yield batch


def leading_directions(adjustment: Adjustment) -> Tensor:
    kinds = ("mean", "classes", "spread", "label noise")
    parts = [
        d.values[:, : 3 if d.kind in kinds[:2] else 1]
        for d in adjustment.directions
        if d.kind in kinds
    ]
    return torch.cat(parts, 1)[:, :_DIRECTIONS]


def unlikely_labels(model: ClassModel, adjustment: Adjustment) -> tuple[Tensor, Tensor]:
    """A residual feature that shows label noise, and how far noise at one rate would move it.

    Noise that is the same everywhere moves each class's rate most where that class is common, and
    so would mark out regions. It puts labels among a row's unlikely classes at a known rate.
    """
    count = len(model.labels)
    likely = model.pooled.topk(max(1, round(_LIKELY * count)), 1)
    expected = 1 - likely.values.sum(1)
    unlikely = (likely.indices != model.codes[:, None]).all(1).float()
    response = 1 - likely.values.shape[1] / count - expected
    return adjustment.residualiser.remove((unlikely - expected)[:, None]), response.clamp(min=1e-3)


def contrast_at_equal_x(
    adjustment: Adjustment, features: list[tuple[Tensor, Tensor | float]], rng: Rng
) -> Contrast:
    """Each of `features` is residual columns, with each row's part in a uniform change of them."""
    scorer, weight = adjustment.scorer, adjustment.residualiser.weight

    def contrast(inside: Tensor) -> tuple[Tensor, Tensor]:
        held, bank, stronger = weight @ inside, Bank(), list[Tensor]()
        usable = torch.minimum(held, weight.sum() - held) >= _LEAST_WEIGHT
        for columns, response in features:
            share = (weight * response) @ inside / (weight * response).sum()
            bank.append(columns, (inside - share) * usable)
            pulls = columns * scorer.residual[:, None]
            stronger += [_stronger_inside(pull[:, None], inside, share) for pull in pulls.T]
        scores = StandardScores.of(scorer.sums(bank.features), _DRAWS, rng)
        sizes, which = scores.observed.view(len(stronger), -1).abs().max(0)
        named = torch.stack(stronger).to(sizes.device).gather(0, which[None])[0]
        return sizes * named, scores.draws.abs().amax(1)

    return contrast


def contrast_of_inputs(differences: Tensor, dependence: Dependence, rng: Rng) -> Contrast:
    """For the same inputs on both sides. `differences` has side 2 less side 1 at each input."""
    differences = differences[:, :_DIRECTIONS]
    centred = differences - differences.mean(0)

    def contrast(inside: Tensor) -> tuple[Tensor, Tensor]:
        share, held = inside.mean(0), inside.sum(0)
        usable = torch.minimum(held, len(inside) - held) >= _FEWEST_INPUTS
        terms = (centred[:, :, None] * ((inside - share) * usable)[:, None]).flatten(1)
        sums, root = Influence.of_sum(terms, dependence).null_sums(_DRAWS, rng)
        scores = studentize(sums, root.square().sum(0).to(sums)).abs()
        sizes, which = scores[0].view(-1, len(share)).max(0)
        stronger = _stronger_inside(differences[:, which.to(inside.device)], inside, share)
        return sizes * stronger.to(sizes.device), scores[1:].amax(1)

    return contrast


def _stronger_inside(pulls: Tensor, inside: Tensor, share: Tensor) -> Tensor:
    within, without = (pulls * inside).sum(0), (pulls * (1 - inside)).sum(0)
    return (within * (1 - share)).abs() >= (without * share).abs()
