"""Groups that run through the same stretch of time or of one table, and not one after the other.

What such groups share cancels in their comparison. If chance dealt each row, all of it does: the
terms (z_t - P(group 2)) v_t are uncorrelated, however slowly v moves.
"""

import math

import scipy
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.pvalues import studentize
from torch_c2st.inference.nuisance import pilot_regression
from torch_c2st.inference.persistence import MANY_TURNS, own_scale, stretches
from torch_c2st.runtime import Rng

# The windows are even, so that what two groups share cancels where they alternate.
_WINDOWS = (2, 8, 64)
# How often rows that chance dealt are still taken for a series, which only costs a little power.
_BY_CHANCE = 0.02
# Two groups' paths are compared in a number of pieces between these.
_FEWEST_PIECES, _MOST_PIECES = 8, 24
# Even two random walks seldom correlate so well, or their steps by so many standard errors.
_SAME_PATH, _SAME_STEPS = 0.9, 2.8


def table_order(sample: Sample) -> Tensor:
    """Each row's place in the table that the groups' pandas indexes show, or else in the input."""
    indexes = [next(iter(group.indexes.values())) for group in sample.groups if group.indexes]
    if len(indexes) < 2 or tuple(map(len, indexes)) != sample.given:
        return sample.origin
    labels = indexes[0].append(indexes[1:])
    rising = labels.dtype.kind in "iufMm" and all(i.is_monotonic_increasing for i in indexes)
    if not (rising and labels.is_unique):
        return sample.origin
    return sample.origin.new_tensor(labels.argsort().argsort())[sample.origin]


def take_turns(group: Tensor) -> bool:
    """Of rows in their common order."""
    return int(group.diff().count_nonzero()) >= MANY_TURNS


def dealt_by_chance(sample: Sample, values: Tensor) -> bool:
    """Whether the comparison of `values` has uncorrelated terms, along rows in their common order.

    The chance of group 2 may be the same for all rows, or follow X.
    """
    z = sample.z[:, None]
    if _uncorrelated((z - z.mean()) * own_scale(values, sample.group)):
        return True
    split = stretches(sample, torch.arange(len(z), device=z.device))
    chance = pilot_regression(sample.x, z, Rng(0, z.device), split=split).clamp(0, 1)
    return _uncorrelated((z - chance) * (values - values.mean(0)))


def _uncorrelated(terms: Tensor) -> bool:
    terms = (terms - terms.mean(0)).cpu().double()
    before = terms.cumsum(0) - terms
    pasts = (before - before[(torch.arange(len(terms)) - k).clamp(min=0)] for k in _WINDOWS)
    products = torch.cat([terms * past for past in pasts], 1)
    sigmas = studentize(products.sum(0), products.square().sum(0))
    return bool(sigmas.max() < -scipy.special.ndtri(_BY_CHANCE / len(sigmas)))


def progress(sample: Sample) -> Tensor:
    """How far each row is through its own group of the input, from 0 to under 1."""
    sizes, origin = torch.tensor(sample.given), sample.origin.cpu()
    own = torch.bucketize(origin, sizes.cumsum(0), right=True)
    return (origin - (sizes.cumsum(0) - sizes)[own]).double() / sizes[own]


def run_side_by_side(sample: Sample, values: Tensor) -> bool:
    """Whether both groups' `values` rise and fall at the same points of their `progress`."""
    count = min(_MOST_PIECES, int(min(sample.sizes) ** 0.5))
    piece = (progress(sample) * count).long() + count * sample.group.cpu()
    sizes = piece.bincount(minlength=2 * count)[:, None]
    if count < _FEWEST_PIECES or not sizes.all():
        return False
    means = sum_by(own_scale(values, sample.group).cpu(), piece) / sizes
    one, two = means.chunk(2)
    whole = float(torch.cosine_similarity(one.flatten(), two.flatten(), 0))
    steps = float(torch.cosine_similarity(one.diff(dim=0).flatten(), two.diff(dim=0).flatten(), 0))
    # Fisher's z. Successive steps share a piece, which adds half to its variance.
    return whole > _SAME_PATH or steps > math.tanh(_SAME_STEPS * (1.5 / (count - 3)) ** 0.5)
