"""Maps of single columns that are fitted once, and applied to any rows."""

import torch
from torch import Tensor

from torch_c2st.formats import Stored
from torch_c2st.functional.products import product
from torch_c2st.functional.transforms import (
    mean_and_spread,
    normal_quantiles,
    principal_components,
    sorted_columns,
)
from torch_c2st.runtime import RUN_ROWS, Rng, strips

# A rank is then right to a thousandth, which is as fine as any term cuts a column.
_KNOTS = 1025
# In standard deviations. A change of float type moves a value by less than this.
_ROUNDING = 0.02
# Ranking passes over its values many times, so a CPU takes as many at once as its cache holds.
_CACHED_VALUES = 2**16


class Scaling(Stored):
    """(v - mean) / sd. A constant column becomes 0."""

    mean: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> "Scaling":
        return cls(*mean_and_spread(values))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.mean).div_(self.spread)


class Ranker(Stored):
    """The empirical distribution function at mid-ranks, linear between (columns, k) `knots`."""

    knots: Tensor
    ranks: Tensor

    @classmethod
    def fit(cls, values: Tensor, knots: int = _KNOTS) -> "Ranker":
        count, kept, twice = len(values), [], []
        places = torch.linspace(0, count - 1, max(2, min(count, knots)), device=values.device)
        for some in strips(values, 1):
            ordered = sorted_columns(values[:, some])
            kept.append(ordered[:, places.round().long()].contiguous())
            below, upto = (torch.searchsorted(ordered, kept[-1], right=r) for r in (False, True))
            twice.append(below + upto)
        return cls(torch.cat(kept), torch.cat(twice) / (2 * count))

    def forward(self, values: Tensor) -> Tensor:
        width = max(1, _CACHED_VALUES // max(1, len(values)) if values.is_cpu else values.shape[1])
        parts = (each.split(width) for each in (values.T.contiguous(), self.knots, self.ranks))
        return torch.cat(list(map(_interpolated, *parts))).T


def _interpolated(values: Tensor, knots: Tensor, ranks: Tensor) -> Tensor:
    below = last_below(knots[:, :-1], values)
    gaps = knots.diff(dim=1).clamp_(min=1e-30).gather(1, below)
    share = (values - knots.gather(1, below)).div_(gaps).clamp_(0, 1)
    rank = ranks.gather(1, below).lerp_(ranks[:, 1:].gather(1, below), share)
    # Without this, a column that was constant would keep its rank wherever it went.
    rank.mul_(values.clone().ge_(knots[:, :1] - _ROUNDING))
    return rank.clamp_(min=values.clone().gt_(knots[:, -1:] + _ROUNDING))


def last_below(knots: Tensor, values: Tensor) -> Tensor:
    """The place of the last knot under each value, or 0.

    This binary search has no branches, and so is three times as fast as `searchsorted` on a CPU.
    """
    bits = (knots.shape[1] - 1).bit_length()
    knots = torch.nn.functional.pad(knots, (0, 2**bits - knots.shape[1]), value=torch.inf).flatten()
    starts = torch.arange(0, len(knots), 2**bits, dtype=torch.int32, device=values.device)[:, None]
    place = starts.repeat(1, values.shape[1])
    for step in (2**bit for bit in reversed(range(bits))):
        found = knots[step:].index_select(0, place.flatten()).view_as(values)
        place.add_(found.lt_(values).int(), alpha=step)
    return place.sub_(starts).long()


class NormalScores(Stored):
    """The normal quantile of each value's rank, standardised."""

    ranker: Ranker
    scaling: Scaling

    @classmethod
    def fit(cls, values: Tensor) -> "NormalScores":
        ranker = Ranker.fit(values)
        return cls(ranker, Scaling.fit(_quantiles(ranker, values)))

    def forward(self, values: Tensor) -> Tensor:
        return self.scaling(_quantiles(self.ranker, values))


def _quantiles(ranker: Ranker, values: Tensor) -> Tensor:
    return normal_quantiles(ranker(values).clamp(ranker.ranks[:, 0], ranker.ranks[:, -1]))


class Rotation(Stored):
    """Replaces the first columns by (v - mean) @ rotation, and leaves any others."""

    mean: Tensor
    rotation: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Rotation":
        return cls(like.new_zeros(0), like.new_zeros((0, 0)))

    @classmethod
    def fit(cls, values: Tensor, most: int, rng: Rng) -> "Rotation":
        """To the leading principal components, if there are more than `most` columns."""
        if values.shape[1] <= most:
            return cls.none(values)
        return cls(values.mean(0), principal_components(values, most, rng)[0])

    def forward(self, values: Tensor) -> Tensor:
        count = len(self.mean)
        if not count:
            return values
        runs = values[:, :count].split(RUN_ROWS)
        rotated = torch.cat([product(run - self.mean, self.rotation) for run in runs])
        return torch.cat([rotated, values[:, count:]], 1)
