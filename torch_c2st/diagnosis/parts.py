"""The gap in three parts, each with its own cure, and the columns behind the part that X moved.

With `inside` the rows of group 2 whose kind group 1 has too, the parts of the gap in l are

    new_rows     = mean_2(l) - mean_inside(l)
    relationship = the gap at equal X
    mix          = mean_inside(l) - mean_1(l) - relationship.

This follows DISDE (Cai, Namkoong and Yadlowsky, 2023). DISDE's shared region lies halfway between
the groups, so its third part takes about half of any shift in X. Ours is 0 unless rows are new.
"""

import torch
from torch import Tensor

from torch_c2st.checks.overlap import RARER, outside_rows
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.places import named_columns
from torch_c2st.findings import ColumnPart, Parts
from torch_c2st.functional.transforms import legendre, ranks
from torch_c2st.learners.linear import fit_linear, with_intercept

# The edge of the shared region is estimated, so intervals allow for these other edges.
_OTHER_EDGES = (RARER / 2, RARER * 2)
_DEGREE, _MOST_LEVELS, _MOST_ROWS, _SHOWN = 4, 32, 20_000, 6
# Of the rows. It shares an effect evenly among columns that say the same thing.
_RIDGE = 0.02


def gap_in_parts(estimator: GapEstimator, quantity: Adjusted, alpha: float) -> Parts:
    sample, logit, values = estimator.sample, estimator.adjustment.logit, quantity.values
    second = sample.second
    inside, *others = (
        second & ~outside_rows(sample, logit, rarer) for rarer in (RARER, *_OTHER_EDGES)
    )
    inside = inside if inside.any() else second
    new, changed = estimator.mean_gap(values, inside, second), estimator.conditional_gap(quantity)
    elsewhere = [estimator.mean_gap(values, rows, second) for rows in others if rows.any()]
    slack = max((abs(float(each - new)) for each in elsewhere), default=0.0)
    by_x = estimator.mean_gap(values, ~second, inside) - changed
    mix = estimator.interval(by_x, quantity.scale, alpha, slack)
    all_named = len(named_columns(sample.x, sample.encoded_x)) == len(sample.x.names)
    by_columns = all_named and not mix["low"] <= 0 <= mix["high"]
    information = estimator.adjustment.scorer.residual.square() * second
    return {
        "name": quantity.name,
        "mix": mix,
        "relationship": estimator.interval(changed, quantity.scale, alpha),
        "new_rows": estimator.interval(new, quantity.scale, alpha, slack),
        "new_share": sample.group_means((~inside).float())[1],
        "new_weight": float(information @ (~inside).float() / information.sum().clamp(min=1e-12)),
        "columns": _columns_behind(estimator, quantity) if by_columns else [],
    }


def _columns_behind(estimator: GapEstimator, quantity: Adjusted) -> list[ColumnPart]:
    """Each column's part of the mix: the move in the mean of its curve, in an additive model."""
    sample = estimator.sample
    shared = (~outside_rows(sample, estimator.adjustment.logit)).nonzero()[:_MOST_ROWS, 0]
    x, second = sample.x[shared], sample.second[shared]
    target = (quantity.values - float(estimator.conditional_gap(quantity)) * sample.z)[shared]
    curves = torch.cat(
        [x.numeric.clamp(-6, 6)[..., None], legendre(ranks(x.numeric), _DEGREE) / 2], 2
    )
    blocks: list[Tensor] = [*curves.unbind(1)]
    blocks += [2 * x.indicators(j, _MOST_LEVELS) for j in range(len(x.levels))]
    basis = with_intercept(torch.cat(blocks, 1))
    dependence = sample.dependence[shared]
    weight = dependence.weighted(torch.ones_like(target))
    beta = fit_linear(basis, target[:, None], weight, _RIDGE * len(x))
    move = (dependence.shares(second) - dependence.shares(~second)) @ basis
    parts = (move * beta[:, 0])[1:].split([block.shape[1] for block in blocks])
    sizes = dict(zip(x.names, (float(part.sum()) * quantity.scale for part in parts), strict=True))
    largest = sorted(sizes, key=lambda name: -abs(sizes[name]))[:_SHOWN]
    floor = abs(sizes[largest[0]]) / 20
    return [
        {"column": name, "estimate": sizes[name]} for name in largest if abs(sizes[name]) > floor
    ]
