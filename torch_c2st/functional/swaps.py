"""Swap rows between the groups, within strata such as the classes of Y or the answers to one input.

If both groups have one law in each stratum, its rows are exchangeable, so every statistic has the
same law under any such swap (Lehmann and Romano, 2005, chapter 15).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.functional.products import product
from torch_c2st.runtime import Rng, chunks

SIGNS_AT_ONCE = 2**22
# If group 2 has more than this share of the rows, a matrix product beats gathering its rows.
_DENSE = 1 / 8


@dataclass(frozen=True)
class Strata:
    """`unit` numbers each row's stratum from 0, and `second` marks group 2."""

    unit: Tensor
    second: Tensor
    weights: Tensor | None = None

    @cached_property
    def sizes(self) -> Tensor:
        return self.unit.bincount()

    @cached_property
    def starts(self) -> Tensor:
        """Each stratum's first row."""
        return self._order[self.sizes.cumsum(0) - self.sizes]

    @cached_property
    def share(self) -> Tensor:
        """For each row, the share of its stratum that is group 2's."""
        return self.mean(self.second.float()[:, None])[self.unit, 0]

    @cached_property
    def _order(self) -> Tensor:
        return self.unit.argsort(stable=True)

    def mean(self, values: Tensor) -> Tensor:
        """(strata, columns), over both groups."""
        sums = values.new_zeros((len(self.sizes), values.shape[1]))
        if self.weights is None:
            return sums.index_add_(0, self.unit, values) / self.sizes[:, None]
        totals = sums.new_zeros(len(sums)).index_add_(0, self.unit, self.weights).clamp(min=1e-12)
        return sums.index_add_(0, self.unit, values * self.weights[:, None]) / totals[:, None]

    def centre(self, values: Tensor) -> Tensor:
        # Less the first row beforehand, so that equal rows give exactly 0.
        values = values - values[self.starts][self.unit]
        return values.sub_(self.mean(values)[self.unit])

    def variances(self) -> Tensor:
        """v, for which sum_i v_i a_i a_i' is the covariance of group 2's sum of centred a.

        It holds under swaps, and for weighted rows if a is unrelated to their groups and weights.
        """
        weights, sizes = 1 if self.weights is None else self.weights, self.sizes[self.unit]
        squares = weights * (self.second.float() - self.share).square()
        return weights * self.mean(squares[:, None])[self.unit, 0] * sizes / (sizes - 1).clamp(1)

    def swaps(self, draws: int, rng: Rng) -> Iterator[Tensor]:
        """Group 2's rows, as (some draws, its count) positions. The first is the true one."""
        true = self.second.nonzero()[:, 0]
        yield true[None]
        if bool((self.unit[true].bincount(minlength=len(self.sizes)) == 1).all()):
            before = self.sizes.cumsum(0) - self.sizes
            for some in chunks(draws, max(1, SIGNS_AT_ONCE // len(self.unit))):
                places = (rng.uniform(some.stop - some.start, len(true)) * self.sizes).long()
                yield self._order[before + places.minimum(self.sizes - 1)]
            return
        # Strata of one size are the lines of one table, and are shuffled at once.
        sizes, order = self.sizes[self.unit[self._order]].sort(stable=True)
        rows, (lengths, counts) = self._order[order], sizes.cpu().unique(return_counts=True)
        parts = zip(rows.cpu().split(counts.tolist()), lengths.tolist(), strict=True)
        tables = [part.view(-1, length) for part, length in parts]
        taken = self.second[rows].nonzero()[:, 0]
        for some in chunks(draws, max(1, SIGNS_AT_ONCE // len(self.unit))):
            count = some.stop - some.start
            shuffled = [rng.shuffles(t, count).view(count, -1).int() for t in tables]
            yield torch.cat(shuffled, 1).gather(1, taken.expand(count, -1)).long()

    def signs(self, chosen: Tensor) -> Tensor:
        """(draws, rows): each row's group in some swaps, less its stratum's share."""
        marks = self.share.new_zeros((len(chosen), len(self.unit))).scatter_(1, chosen, 1.0)
        return marks.sub_(self.share)

    def sums(self, centred: Tensor, chosen: Tensor) -> Tensor:
        """(draws, columns): group 2's sums in some swaps."""
        # Older releases of torch have no `embedding_bag` on MPS.
        if centred.is_mps or chosen.shape[1] > _DENSE * len(centred):
            return product(self.signs(chosen), centred)
        return torch.nn.functional.embedding_bag(chosen, centred, mode="sum")


class Answers(Strata):
    """The strata are inputs, and the rows are their answers, in the order of the inputs."""

    @cached_property
    def place(self) -> Tensor:
        """Each answer's place within its input."""
        return torch.arange(len(self.unit), device=self.unit.device) - self.starts[self.unit]

    def pairs(self, most: int) -> tuple[Tensor, Tensor]:
        """Each answer with the next few of its input, as two vectors of positions."""
        lags = range(1, min(int(self.sizes.max()), 2 + most // len(self.unit)))
        room = self.sizes[self.unit] - self.place
        firsts = [(room > lag).nonzero()[:, 0] for lag in lags]
        return torch.cat(firsts), torch.cat([f + lag for f, lag in zip(firsts, lags, strict=True)])


def sums_of_pairs(pairs: tuple[Tensor, Tensor], likeness: Tensor, signs: Tensor) -> Tensor:
    """sum_pairs e_i e_j likeness_ij for each row e of `signs`: an MMD over the listed pairs."""
    parts = signs.split(max(1, SIGNS_AT_ONCE // len(likeness)))
    return torch.cat([(part[:, pairs[0]] * part[:, pairs[1]]) @ likeness for part in parts])
