"""Which rows of group 2 are of a kind that group 1 lacks."""

import math

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by

# Weights above this could not be estimated, and would rest on a handful of rows.
RARER = 15.0
# Past the reference's range by this share of it. With many columns some value always is.
_MARGIN, _MOST_COLUMNS = 0.1, 128
_ROWS_OF_A_NEW_LEVEL = 4


def outside_rows(sample: Sample, logit: Tensor, rarer: float = RARER) -> Tensor:
    """Mark group 2's rows that group 1 has `rarer` times as seldom, or whose values it lacks."""
    x, second, (n1, n2) = sample.x, sample.second, sample.sizes
    outside = logit - math.log(n2 / n1) > math.log(rarer)
    if 0 < x.numeric.shape[1] <= _MOST_COLUMNS:
        low, high = x.numeric[~second].aminmax(dim=0)
        margin = _MARGIN * (high - low)
        outside |= ((x.numeric < low - margin) | (x.numeric > high + margin)).any(1)
    for codes in x.codes.T:
        one, two = sum_by(torch.stack([~second, second], 1).float(), codes).T
        outside |= ((one == 0) & (two >= _ROWS_OF_A_NEW_LEVEL * max(1, n2 / n1)))[codes]
    return outside & second
