"""The family of neighbours: where its cells lie, what it weighs, and how it is judged.

Cells are cut in all of X at once, and along each column alone, since a few idle columns would hide
the neighbours along one that matters. They never see the groups. Tests that permute measure the
family in their own draws. The others get its p-value from its cumulants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.functional.neighbours import (
    agreement_variances,
    agreements_and_peaks,
    block_products,
    contrasts,
    halved,
    leaf_totals,
    own_agreements,
    precisions,
    spread_and_skew,
)
from torch_c2st.functional.pvalues import drawn_evidence, skewed_evidence
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.runtime import SEARCHED_ROWS, Rng, marked_places

# The pairs of leaves are about so many times the points, which keeps the cost linear. There are
# fewer where they weigh less.
_PAIRS_A_POINT = 64
# Fewer distinct points than these have no detail, and make no neighbourhood.
_FEWEST_POINTS, _FEWEST_NEIGHBOURS = 20, 4
# The most cuts of all X, and of one column.
_DEPTH, _DEPTH_OF_COLUMN = 9, 6
# A leaf with so many times the usual points is a tie that no cut could part.
_LARGE_TIE = 4
# A wider X is reduced to so many components, and its columns are not searched one by one.
_WIDE, _COMPONENTS = 32, 16
# Near rows are near in few dimensions only. So past two, the weight of all X falls with the cube
# of their number, down to this share. The columns together have the second.
_LEAST_SHARE, _OF_COLUMNS = 0.04, 0.12
# Of the weight, the part on agreement. The rest is on the peak.
_OF_AGREEMENT = 0.8
# Rows are summed in so many blocks, which keeps the agreement's cumulants.
_BLOCKS = 64
# Blocks of so many rows are drawn faster by their totals than by their rows.
_ROWS_A_BLOCK = 4
# A chi-square with this much more skew has the far tail of a band's largest eigenvalue.
_FAR_SKEW = 1.25


class Partitions(NamedTuple):
    """Ways to cut X that share their `scales`. `leaves` are (partitions, points).

    Near copies, such as two visits of one patient, agree with no change at all. Most share a leaf,
    so its rows make no pairs if it is marked as `apart`. Every leaf is, but for a large tie.
    """

    leaves: Tensor
    apart: Tensor
    scales: list[Tensor]
    share: float

    @classmethod
    def of(cls, leaves: Tensor, depth: int, scales: list[Tensor], share: float) -> "Partitions":
        sizes = leaf_totals(leaves, torch.ones_like(leaves[0]), 2**depth)
        return cls(leaves, sizes <= _LARGE_TIE * max(1, leaves.shape[1] / 2**depth), scales, share)

    def totals(self, points: Tensor, terms: Tensor) -> Tensor:
        return leaf_totals(self.leaves[:, points], terms, self.apart.shape[1])

    def by_block(self, points: Tensor, terms: Tensor, blocks: Tensor, count: int) -> Tensor:
        """(partitions, leaves, columns, blocks)."""
        cells = self.leaves[:, points] * count + blocks
        totals = leaf_totals(cells, terms, self.apart.shape[1] * count)
        return totals.unflatten(1, (-1, count)).transpose(2, 3).contiguous()


def partitions_of(points: Tensor) -> list[Partitions]:
    """Empty if too few points differ. The same points give the same, in any order."""
    count = len(points)
    if count < _FEWEST_POINTS:
        return []
    rng, wide = Rng(0, points.device), points.shape[1] > _WIDE
    points = compress(points, _COMPONENTS, rng) if wide else points
    uniform = ranks(points)
    # A flag or a rare level counts as less than one dimension.
    filled = 12 * uniform.var(0, correction=0)
    dimensions = float(filled.sum())
    if not dimensions:
        return []
    share = _LEAST_SHARE if wide else min(1, max(_LEAST_SHARE, (2 / dimensions) ** 3))
    depth = min(_DEPTH, round(math.log2(count * _PAIRS_A_POINT * share**0.5) / 2))
    # One more cut parts most of the pairs that are only near, and costs little.
    cuts, points = depth + (count > 3 * 2**depth), points / points.std(0).max()
    leaf = halved(points, rng.normal(cuts, points.shape[1]))
    cell = leaf // 2 ** (cuts - depth)
    if (occupied := len(cell.unique())) < _FEWEST_POINTS:
        return []
    scales = contrasts(points, cell, depth, _FEWEST_NEIGHBOURS * occupied / count)
    found = [Partitions.of(leaf[None], cuts, scales, share)]
    # Four even values fill 15/16, and fewer have no detail.
    detailed = marked_places(filled > 0.9)
    if 0 < len(detailed) <= _COMPONENTS and not wide and dimensions > 1:
        depth = min(count.bit_length() - 1, _DEPTH_OF_COLUMN)
        line = torch.arange(2**depth, device=points.device)
        leaves = (uniform[:, detailed].T * 2 * len(line)).long()
        fewest = _FEWEST_NEIGHBOURS * len(line) / count
        scales = contrasts(line[:, None].float(), line, depth, fewest)
        found.append(Partitions.of(leaves, depth + 1, scales, _OF_COLUMNS))
    return found


class Detail(NamedTuple):
    """Each family's evidence, observed above its draws, and the share of its prior it keeps."""

    evidence: Tensor
    share: float


@dataclass(frozen=True)
class Neighbours:
    """The `rows` that are compared, of a `count` in all, with their `points` and `values`.

    The values are (rows, columns), and a family is a run of columns of one of the `widths`.
    `variances` are those of the rows' signs. For draws they need only be in proportion.
    """

    partitions: list[Partitions]
    rows: Tensor
    count: int
    points: Tensor
    values: Tensor
    variances: Tensor
    widths: list[int]

    @classmethod
    def of(
        cls, points: Tensor, sites: Tensor, values: Tensor, variances: Tensor, widths: list[int]
    ) -> "Neighbours | None":
        """`sites` has each row's point. Of many points, evenly spaced ones are taken."""
        step = -(-len(points) // SEARCHED_ROWS)
        if not (partitions := partitions_of(points[::step])):
            return None
        rows = (sites % step == 0).nonzero()[:, 0]
        kept = sites[rows] // step, values[rows], variances[rows, None]
        return cls(partitions, rows, len(sites), *kept, widths)

    def measure(self, signs: Tensor, blocks: Tensor | None = None) -> Tensor:
        """(draws, families, statistics), from some draws of the rows' signs, or their blocks'."""
        signs = signs.T.contiguous()[self.rows if blocks is None else blocks[self.rows]]
        return self._of_terms(self.points, self.values[..., None] * signs[:, None])

    def measuring(
        self, blocks: Tensor | None, count: int
    ) -> tuple[Callable[[Tensor], Tensor], int]:
        """The quickest way to `measure` so many blocks, and the values that it holds for a draw."""
        if blocks is None or count * _ROWS_A_BLOCK > len(self.rows):
            return partial(self.measure, blocks=blocks), max(count, len(self.rows))
        own = blocks[self.rows]
        tables = [each.by_block(self.points, self.values, own, count) for each in self.partitions]
        return lambda signs: self._of_totals([table @ signs.T for table in tables]), count

    def measure_chosen(self, chosen: Tensor) -> Tensor:
        """The same from group 2's rows, if each is swapped only with those of its own point."""
        places = self._places[chosen[:, self._places[chosen[0]] >= 0].T.contiguous()]
        terms = torch.stack([column.take(places) for column in self.values.T.contiguous()], 1)
        return self._of_terms(self.points[places[:, 0]], terms)

    def of_draws(self, measured: list[Tensor]) -> Detail:
        """Given what was measured of the true groups and then of their draws."""
        evidence = (drawn_evidence(torch.cat(measured)) + self._log_weights).logsumexp(2)
        return Detail(evidence, self._share)

    def of_errors(self, errors: Tensor, dependence: Dependence, draws: int, rng: Rng) -> Detail:
        """Given all rows' Z - g. The p-values come from formulas, and their draws are uniform.

        The bands share little with any broad feature. What they do share only makes the sum of
        1 / p less extreme than independent draws take it to be.
        """
        terms = self.values * errors[self.rows, None]
        found = [
            self._by_formula(each, inverse_sds, terms, dependence).flatten(0, 2)
            for each, inverse_sds in zip(self.partitions, self._inverse_sds, strict=True)
        ]
        weighted = torch.cat(found).T + self._log_weights
        # A mean of K values of 1 / p exceeds a single one by about log K (Wilson, 2019).
        mean, excess = weighted.logsumexp(1), math.log(weighted.shape[1])
        observed = mean + (1 - excess * (-mean).exp()).maximum((-mean).exp()).log()
        drawn = -(-rng.uniform(draws, len(observed))).log1p()
        return Detail(torch.cat([observed[None], drawn]), self._share)

    def _by_formula(
        self, each: Partitions, inverse_sds: list[Tensor], terms: Tensor, dependence: Dependence
    ) -> Tensor:
        """-log p of the agreements and of the peaks: (2, scales, partitions, families)."""
        blocks = (dependence.ways[0][self.rows] if dependence.ways else self.rows) % _BLOCKS
        roots = terms if dependence.ways else self.values * self.variances.sqrt()
        by_block = each.by_block(self.points, roots, blocks, _BLOCKS)
        products, spreads = block_products(each.scales, by_block)
        places = torch.arange(_BLOCKS, device=terms.device)
        lags = (places[:, None] - places) % _BLOCKS
        # A block makes no pairs with itself, nor a period with the next, whose start it foretells.
        paired = lags.minimum(lags.T) > (dependence.periods is not None)
        products = self._by_family(torch.sum, products).mul_(paired)
        spread, skew = spread_and_skew(products)
        if dependence.ways:
            # The larger variance counts, since a rare event that did not happen leaves small terms.
            inverse_sds = [a.minimum(1 / b) for a, b in zip(inverse_sds, spreads, strict=True)]
        totals = each.totals(self.points, terms)
        agreements, peaks = agreements_and_peaks(each.scales, totals[..., None], inverse_sds)
        if dependence.ways:
            agreements = products.sum((3, 4))
        else:
            own = totals.square().where(each.apart[..., None], each.totals(self.points, terms**2))
            agreements = agreements[..., 0] - own_agreements(each.scales, own)
            agreements, spread = self._by_family(torch.sum, agreements), self._spreads(each, roots)
        scores = torch.where(spread > 1e-12, agreements / spread, 0)
        tries = terms.new_tensor([[[2 * len(c) * w for w in self.widths]] for c in each.scales])
        of_peaks = -torch.special.log_ndtr(-self._by_family(torch.amax, peaks[..., 0]))
        return torch.stack([skewed_evidence(scores, _FAR_SKEW * skew), of_peaks - tries.log()])

    def _spreads(self, each: Partitions, roots: Tensor) -> Tensor:
        """The sd of each family's agreement, for independent rows."""
        parts = [
            (part[:, :, None] * part[:, None]).flatten(1) for part in roots.split(self.widths, 1)
        ]
        covariances = each.totals(self.points, torch.cat(parts, 1))
        variances = agreement_variances(each.scales, covariances, each.apart)
        families = variances.split([width**2 for width in self.widths], 2)
        return torch.stack([part.sum(2) for part in families], 2).clamp(min=0).sqrt()

    def _of_terms(self, points: Tensor, terms: Tensor) -> Tensor:
        return self._of_totals([each.totals(points, terms) for each in self.partitions])

    def _of_totals(self, totals: list[Tensor]) -> Tensor:
        found = []
        for each, total, inverse_sds in zip(
            self.partitions, totals, self._inverse_sds, strict=True
        ):
            agreements, peaks = agreements_and_peaks(each.scales, total, inverse_sds)
            own = own_agreements(each.scales, total.square_().mul_(each.apart[..., None, None]))
            found += [
                self._by_family(torch.sum, agreements - own),
                self._by_family(torch.amax, peaks),
            ]
        return torch.cat([each.flatten(0, 1) for each in found]).permute(2, 1, 0)

    def _by_family(self, reduce: Callable[[Tensor, int], Tensor], values: Tensor) -> Tensor:
        return torch.stack([reduce(part, 2) for part in values.split(self.widths, 2)], 2)

    @cached_property
    def _inverse_sds(self) -> list[list[Tensor]]:
        squares = self.values.square() * self.variances
        return [precisions(p.scales, p.totals(self.points, squares)) for p in self.partitions]

    @cached_property
    def _places(self) -> Tensor:
        """Of all rows among those that are compared, or -1."""
        places = torch.arange(len(self.rows), device=self.rows.device)
        return places.new_full((self.count,), -1).index_copy_(0, self.rows, places)

    @property
    def _share(self) -> float:
        return sum(each.share for each in self.partitions)

    @cached_property
    def _log_weights(self) -> Tensor:
        weights = []
        for each in self.partitions:
            count = len(each.leaves) * len(each.scales)
            for part in (_OF_AGREEMENT, 1 - _OF_AGREEMENT):
                weights += [each.share / self._share * part / count] * count
        return self.values.new_tensor(weights).log()
