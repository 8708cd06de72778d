"""Learn where a wide Y changed, from the rows before each row.

Principal components miss a change in one column, or along a direction of little variance. A
witness is a weighted sum of all the columns' residuals r. Row i's weights come only from

    t_i = sum_{j < i} r_j (Z_j - g_j),

so the score is a martingale, and learning the weights costs none of the level.
"""

import math

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import principal_components, ranks, unit_scale
from torch_c2st.methods.doubly_robust.projection import Projection
from torch_c2st.methods.doubly_robust.responses import Direction
from torch_c2st.runtime import Rng, cumulative

# Components with more than this many columns' worth of variance are damped, as in ridge LDA.
_RIDGE, _DAMPED = 4.0, 96
# Together they weigh about as much as all of the leading components' features.
_DENSE_PRIOR, _SPARSE_PRIOR, _JOINT_PRIOR = 0.45, 0.35, 0.6
# So many leading components are multiplied in pairs, to show a change in how columns vary.
_PAIRED = 32
_MOST_VALUES = 2**25


def witnesses(y: Features, projection: Projection, rng: Rng) -> list[Direction]:
    """Witnesses of a change in many columns' means, in a few, and in means and products at once."""
    width = min(y.numeric.shape[1], max(1, _MOST_VALUES // len(y)))
    left = unit_scale(projection.remove(unit_scale(ranks(y.numeric[:, :width]))))
    directions, shares = principal_components(left, _DAMPED, rng)
    kept = (_RIDGE / (shares * left.var(0).sum() + _RIDGE)).sqrt()
    damped = left - (left @ directions * (1 - kept)) @ directions.T
    error, clusters = projection.residual[:, None], projection.clusters
    products = _products(damped @ directions[:, : min(_PAIRED, math.isqrt(_MOST_VALUES // len(y)))])
    dense, paired = (
        unit_scale((values * _earlier(values * error, clusters)).sum(1, keepdim=True))
        for values in (damped, projection.remove(products))
    )
    pulls = left * error
    spread = (_earlier(pulls.square(), clusters) + pulls.square().mean() * 10).sqrt()
    scores = _earlier(pulls, clusters) / spread
    # The posterior mean of the change, if it lies in one column.
    sparse = (left * scores * (scores.square() / 2).softmax(1)).sum(1, keepdim=True)
    likeliest = y.numeric_names[int(pulls.sum(0).abs().argmax())]
    return [
        Direction("witness", dense, ["many columns together"], _DENSE_PRIOR),
        Direction("witness", unit_scale(dense + paired), ["how the columns vary"], _JOINT_PRIOR),
        Direction("witness", unit_scale(sparse), [likeliest], _SPARSE_PRIOR),
    ]


def _products(values: Tensor) -> Tensor:
    """Of each pair of columns, with rows of length 1 so that no row outweighs the rest."""
    values = torch.nn.functional.normalize(values)
    first, second = torch.triu_indices(*[values.shape[1]] * 2, device=values.device)
    return values[:, first] * values[:, second]


def _earlier(values: Tensor, clusters: Tensor | None) -> Tensor:
    """For each row, the sum over the rows, or the whole clusters, that come before it."""
    totals = values if clusters is None else sum_by(values, clusters)
    before = torch.cat([torch.zeros_like(totals[:1]), cumulative(totals[:-1], 0)])
    return before if clusters is None else before[clusters]
