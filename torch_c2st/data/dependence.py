"""How a sample's rows depend on each other, and how many of the population each stands for.

Blocks of rows are taken to be independent, so with T_b a block's total of some terms,

    cov(sum of all terms) = sum_b T_b T_b'        (Liang and Zeger, 1986).

A block is a unit, such as a patient, or a period of time. A panel has both. Its covariance is that
by period, plus the positive part of that by unit less that by both (Cameron, Gelbach and Miller,
2011). Weighted rows that have neither are their own blocks, which gives the sandwich variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.data.splits import sum_by
from torch_c2st.runtime import CHUNK_ROWS, narrow

_BY_ROW = ("units", "moments", "periods", "weights")


@dataclass(frozen=True)
class Timing:
    """How time was cut into periods. `span` rows, or `persistence` moments, are worth one.

    Neighbouring periods still share a little, so a sum's standard error is `widening` times that
    from their totals. `inconclusive` is why the rows are too dependent to test, if they are.
    """

    span: float
    persistence: float
    effective_times: float
    widening: float
    inconclusive: str | None


@dataclass(frozen=True)
class Dependence:
    """Each tensor has a value for each row. The default is independent rows of equal weight.

    `units` are the caller's clusters, and `moments` number their distinct times. `periods` are runs
    of moments that are long enough to be nearly independent. `weights` have a mean of 1 in each
    group. `counted` says that the rows were repeated from a table of counts.

    `copied` says that the units are sets of exact copies, and `rise` that the moments were found by
    that rise of a variogram, in which the columns in `sorting` had no part. An order is not looked
    for if the rows are `unordered`. `dates` name and number one more to try, at the input's rows.
    `too_few` is why too few rows are independent.
    """

    units: Tensor | None = None
    moments: Tensor | None = None
    periods: Tensor | None = None
    weights: Tensor | None = None
    timing: Timing | None = None
    counted: bool = False
    copied: bool = False
    rise: float | None = None
    sorting: tuple[int, ...] = ()
    unordered: bool = False
    dates: tuple[str, Tensor] | None = None
    too_few: str | None = None

    def __getitem__(self, rows: Rows) -> "Dependence":
        parts = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{k: part[rows] for k, part in parts.items() if part is not None})

    def cpu(self) -> "Dependence":
        parts = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{k: part.cpu() for k, part in parts.items() if part is not None})

    @property
    def blocks(self) -> Tensor | None:
        """The rows that must stay in one fold."""
        return self.units if self.periods is None else self.periods

    @property
    def exchangeable(self) -> bool:
        """Whether single rows may be permuted."""
        return self.blocks is None and self.weights is None

    @property
    def inconclusive(self) -> str | None:
        return self.too_few or (self.timing.inconclusive if self.timing else None)

    @property
    def widening(self) -> float:
        return self.timing.widening if self.timing else 1.0

    @cached_property
    def ways(self) -> tuple[Tensor, ...]:
        """Each row's block: in no way, in one, or by period, by unit and by both."""
        if self.periods is not None and self.units is not None:
            both = (self.periods * len(self.units) + self.units).unique(return_inverse=True)[1]
            return self.periods, self.units, both
        if self.blocks is not None:
            return (self.blocks,)
        if self.weights is None:
            return ()
        # Rows are in random order, so bundles of them have the same covariance in less memory.
        return (torch.arange(len(self.weights), device=self.weights.device) % CHUNK_ROWS,)

    def count(self, rows: int) -> int:
        """How many independent pieces so many rows make."""
        return min([rows, *(len(codes.unique()) for codes in self.ways[:2])])

    def weighted(self, values: Tensor) -> Tensor:
        """Each row's values, times its weight. Marks become numbers."""
        values = values if values.is_floating_point() else values.float()
        if self.weights is None:
            return values
        return values * self.weights.to(values).view(-1, *[1] * (values.ndim - 1))

    def shares(self, rows: Tensor) -> Tensor:
        """The weights of a mean over the marked rows. They add up to 1, or to 0 if none is."""
        weights = self.weighted(rows)
        return weights / weights.sum().clamp(min=1e-12)

    def effective_rows(self, rows: Tensor) -> float:
        """Kish's effective size of the marked rows."""
        return float(1 / self.shares(rows).square().sum().clamp(min=1e-30))

    def add(self, totals: list[Tensor], rows: Rows, terms: Tensor) -> list[Tensor]:
        """Add some rows' terms to their blocks' totals, which start as an empty list."""
        totals = totals or [terms.new_zeros((int(c.max()) + 1, terms.shape[1])) for c in self.ways]
        pairs = zip(totals, self.ways, strict=True)
        return [t.index_add_(0, c[rows], terms, alpha=self.widening) for t, c in pairs]

    def totals(self, terms: Tensor) -> list[Tensor]:
        """Of all rows at once. An independent row is its own block."""
        return [sum_by(terms, codes) * self.widening for codes in self.ways] or [terms]

    def variances(self, terms: Tensor) -> Tensor:
        """Of each column's sum."""
        first, *others = (each.square().sum(0) for each in self.totals(terms))
        return first + (others[0] - others[1]).clamp(min=0) if others else first


def covariance_root(totals: list[Tensor]) -> Tensor:
    """R for which R'R is the covariance of the sums, from `Dependence.totals`."""
    first, *others = totals
    if not others:
        return first
    by_unit, by_both = (each.T @ each for each in others)
    values, vectors = torch.linalg.eigh((by_unit - by_both).cpu().double())
    return torch.cat([first, narrow((vectors * values.clamp(min=0).sqrt()).T, first)])
