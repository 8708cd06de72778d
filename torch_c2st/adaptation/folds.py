"""Which rows each fit may learn from, and which new rows score it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.limits import MIN_ROWS

FOLDS, FEWEST_TIMES = 5, 3


@dataclass(frozen=True)
class Folds:
    """`seen` is (fits, rows). Its last line has every row, and fit `owner` predicts each row.

    The new rows that are `held` have a label that their owner never saw. They choose the remedy,
    and those that are `scored` also measure it. In time, each row has a `stretch`.
    """

    seen: Tensor
    owner: Tensor
    held: Tensor
    scored: Tensor
    stretch: Tensor | None = None

    @classmethod
    def of(cls, sample: Sample, labelled: Tensor) -> "Folds":
        """In time, the first stretch only trains, and the second only chooses among the options."""
        held, moments = sample.second & labelled, sample.dependence.moments
        everything = torch.ones_like(held)[None]
        if moments is None or not held.any():
            split = cross_split(held, FOLDS, sample.blocks)
            return cls(torch.cat([split.train, everything]), split.owner, held, held)
        stretch = stretches(moments, held, FOLDS + 1)
        fits, new = int(stretch.max()), sample.second
        split = cross_split(held, fits, sample.blocks)
        earlier = stretch <= torch.arange(fits, device=held.device)[:, None]
        seen = earlier & (new | split.train)
        if (earlier[0] & ~new).sum() < MIN_ROWS:
            # The old rows came after the new ones, and are known whatever the date.
            seen = seen.where(new, split.train)
        owner = (stretch - 1).clamp(min=0).where(new, split.owner)
        scored = held & (stretch >= min(2, fits - 1))
        return cls(torch.cat([seen, everything]), owner, held & (stretch > 0), scored, stretch)

    def held_out(self, outputs: Tensor) -> Tensor:
        """Of (fits, rows, width) outputs, each row's from its owner."""
        return outputs[self.owner, torch.arange(len(self.owner), device=self.owner.device)]


def stretches(moments: Tensor, rows: Tensor, count: int) -> Tensor:
    """Number up to `count` runs of time, which share the marked rows as evenly as ties allow."""
    own = moments[rows].sort().values
    starts = own[[len(own) * k // count for k in range(count)]].unique()
    if len(starts) < FEWEST_TIMES:
        distinct = own.unique()
        starts = distinct[[0, len(distinct) // 2, -1]].unique()
    return torch.searchsorted(starts[1:].contiguous(), moments, right=True)
