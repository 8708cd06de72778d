"""Learn where a wide Y changed, from the rows before each row.

Principal components miss a change in one column, or along a direction of little variance. A
witness is a weighted sum of all the columns' residuals r. Row i's weights come only from

    t_i = sum_{j < i} r_j (Z_j - g_j),

so the score is a martingale, and learning the weights costs none of the level.
"""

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
_DENSE_PRIOR, _SPARSE_PRIOR = 0.7, 0.35
_MOST_VALUES = 2**25


def witnesses(y: Features, projection: Projection, rng: Rng) -> list[Direction]:
    """One witness of a change spread over many columns, and one of a change in a few."""
    width = min(y.numeric.shape[1], max(1, _MOST_VALUES // len(y)))
    left = unit_scale(projection.remove(unit_scale(ranks(y.numeric[:, :width]))))
    directions, shares = principal_components(left, _DAMPED, rng)
    kept = (_RIDGE / (shares * left.var(0).sum() + _RIDGE)).sqrt()
    damped = left - (left @ directions * (1 - kept)) @ directions.T
    error, clusters = projection.residual[:, None], projection.clusters
    dense = (damped * _earlier(damped * error, clusters)).sum(1, keepdim=True)
    pulls = left * error
    spread = (_earlier(pulls.square(), clusters) + pulls.square().mean() * 10).sqrt()
    scores = _earlier(pulls, clusters) / spread
    # The posterior mean of the change, if it lies in one column.
    sparse = (left * scores * (scores.square() / 2).softmax(1)).sum(1, keepdim=True)
    likeliest = y.numeric_names[int(pulls.sum(0).abs().argmax())]
    return [
        Direction("witness", unit_scale(dense), ["many columns together"], _DENSE_PRIOR),
        Direction("witness", unit_scale(sparse), [likeliest], _SPARSE_PRIOR),
    ]


def _earlier(values: Tensor, clusters: Tensor | None) -> Tensor:
    """For each row, the sum over the rows, or the whole clusters, that come before it."""
    totals = values if clusters is None else sum_by(values, clusters)
    before = torch.cat([torch.zeros_like(totals[:1]), cumulative(totals[:-1], 0)])
    return before if clusters is None else before[clusters]
