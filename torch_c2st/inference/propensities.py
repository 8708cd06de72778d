"""Each row's probability of each of many groups, in closed form.

It is linear discriminant analysis on a few features of X. The groups' means are shrunk by as much
as they may be noise, each row is left out of its own, and one temperature mends the fit.
"""

import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import compress, legendre, ranks, unit_scale
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng, narrow

_COMPONENTS, _CURVED, _MOST_SD = 96, 12, 4
_RIDGE = 0.01
_TEMPERATURES, _TEMPERED_ROWS, _BALANCINGS = (0.3, 0.45, 0.6, 0.8, 1.0, 1.25), 2000, 4


def propensities(
    columns: Columns, indices: Tensor, group: Tensor, weights: Tensor, rng: Rng
) -> Tensor:
    """(rows, groups). `indices` are fitted summaries of X, and `weights` the rows' own."""
    linear = compress(columns.linear, _COMPONENTS, rng)
    bent = legendre(ranks(torch.cat([indices, linear], 1)[:, :_CURVED]), 2).flatten(1)
    features = unit_scale(torch.cat([linear, bent], 1)).clamp(-_MOST_SD, _MOST_SD)
    features = features - weights @ features / weights.sum()
    totals = sum_by(weights, group)
    rows = totals.square() / sum_by(weights.square(), group)
    means = sum_by(features * weights[:, None], group) / totals[:, None]

    axes, spreads = _axes(features - means[group], means, rows)
    features, means = features @ axes, means @ axes
    shrink = spreads / (spreads + 1 / rows[:, None])
    centres = shrink * means
    logits = features @ centres.T - centres.square().sum(1) / 2
    pull = (weights / (totals[group] - weights).clamp(min=1e-6))[:, None]
    own = shrink[group] * (means[group] - pull * (features - means[group]))
    logits.scatter_(1, group[:, None], (own * (features - own / 2)).sum(1, keepdim=True))

    head, prior = slice(_TEMPERED_ROWS), totals.log()
    losses = [
        torch.nn.functional.cross_entropy(each * logits[head] + prior, group[head])
        for each in _TEMPERATURES
    ]
    found = (logits.mul_(_TEMPERATURES[int(torch.stack(losses).argmin())]) + prior).softmax(1)
    for _ in range(_BALANCINGS):
        found *= totals / (weights @ found).clamp(min=1e-12)
        found /= found.sum(1, keepdim=True)
    return found


def _axes(within: Tensor, means: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Along them the rows have a variance of 1 about their means, and the true means the second."""
    covariance = (within.T @ within / len(within)).cpu().double()
    values, vectors = torch.linalg.eigh(covariance)
    whitener = vectors / (values.clamp(min=0) + _RIDGE).sqrt()
    white, noise = means.cpu().double() @ whitener, float((1 / rows).mean())
    between, axes = torch.linalg.eigh(white.T @ white / len(white))
    # Noise alone spreads the means this far along the widest axis (Marchenko and Pastur, 1967).
    chance = noise * max(1, white.shape[1] / len(white))
    return narrow(whitener @ axes, within), narrow((between - chance).clamp(min=0), within)
