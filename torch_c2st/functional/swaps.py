"""Swap answers between the sides, within each input.

If both sides answer an input by one law, its answers are exchangeable, so every statistic has the
same law under any such swap (Lehmann and Romano, 2005, chapter 15).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.runtime import Rng, chunks

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Answers:
    """`unit` numbers each answer's input from 0, in rising order. `second` marks side 2."""

    unit: Tensor
    second: Tensor

    @cached_property
    def sizes(self) -> Tensor:
        return self.unit.bincount()

    @cached_property
    def starts(self) -> Tensor:
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def place(self) -> Tensor:
        """Each answer's place within its input."""
        return torch.arange(len(self.unit), device=self.unit.device) - self.starts[self.unit]

    @cached_property
    def share(self) -> Tensor:
        """For each answer, the share of its input's that are side 2's."""
        return self.mean(self.second.float()[:, None])[self.unit, 0]

    def mean(self, values: Tensor) -> Tensor:
        """(inputs, columns), over both sides."""
        sums = values.new_zeros((len(self.sizes), values.shape[1])).index_add_(0, self.unit, values)
        return sums / self.sizes[:, None]

    def centre(self, values: Tensor) -> Tensor:
        # Less the first answer beforehand, so that equal answers give exactly 0.
        values = values - values[self.starts][self.unit]
        return values - self.mean(values)[self.unit]

    def covariance_root(self, centred: Tensor) -> Tensor:
        """R for which R'R is the covariance of side 2's sum under swaps."""
        sizes = self.sizes[self.unit]
        return centred * (self.share * (1 - self.share) * sizes / (sizes - 1)).sqrt()[:, None]

    def swaps(self, draws: int, rng: Rng) -> Iterator[Tensor]:
        """Side 2's answers, as (some draws, its count) positions. The first is the true one."""
        yield (true := self.second.nonzero()[:, 0])[None]
        single = len(true) == len(self.sizes)
        leading = (self.place < (self.share * self.sizes[self.unit]).round()).nonzero()[:, 0]
        for some in chunks(draws, max(1, _VALUES_AT_ONCE // len(true if single else self.unit))):
            count = some.stop - some.start
            if single:
                places = (rng.uniform(count, len(true)) * self.sizes).long()
                yield self.starts + places.minimum(self.sizes - 1)
            else:
                keys = self.unit * 2**24 + (rng.uniform(count, len(self.unit)) * 2**24).long()
                yield keys.argsort(1)[:, leading]

    def pairs(self, most: int) -> tuple[Tensor, Tensor]:
        """Each answer with the next few of its input, as two vectors of positions."""
        lags = range(1, min(int(self.sizes.max()), 2 + most // len(self.unit)))
        room = self.sizes[self.unit] - self.place
        firsts = [(room > lag).nonzero()[:, 0] for lag in lags]
        return torch.cat(firsts), torch.cat([f + lag for f, lag in zip(firsts, lags, strict=True)])


def side_sums(centred: Tensor, chosen: Tensor) -> Tensor:
    """(draws, columns): the sums over each draw's positions."""
    if centred.is_mps:
        # Older releases of torch have no `embedding_bag` there.
        return centred.new_zeros((len(chosen), len(centred))).scatter_(1, chosen, 1.0) @ centred
    return torch.nn.functional.embedding_bag(chosen, centred, mode="sum")


def same_side_sums(
    answers: Answers, pairs: tuple[Tensor, Tensor], likeness: Tensor, chosen: Tensor
) -> Tensor:
    """sum_pairs e_i e_j likeness_ij, with e the side less its share: an MMD within each input."""
    sides = (
        (-answers.share)
        .repeat(len(chosen), 1)
        .scatter_add_(1, chosen, torch.ones_like(chosen).float())
    )
    parts = sides.split(max(1, _VALUES_AT_ONCE // len(likeness)))
    return torch.cat([(part[:, pairs[0]] * part[:, pairs[1]]) @ likeness for part in parts])
