"""Blocks of rows that depend on each other: clusters, periods of time, and ties.

Blocks are taken to be independent, so with T_b a block's total of some terms,

    cov(sum of all terms) = sum_b T_b T_b'        (Liang and Zeger, 1986).

A panel has periods and units at once. Its covariance is that by period, plus the positive part of
that by unit less that by both (Cameron, Gelbach and Miller, 2011).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by

# Blocks past this many are summed in bundles, which have the same covariance.
MOST_BUNDLES = 2048


@dataclass(frozen=True)
class Blocks:
    """Each row's block in no way (independent rows), in one, or by period, unit and both."""

    codes: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, sample: Sample) -> "Blocks":
        clusters, units = sample.clusters, sample.units
        if clusters is None or units is None:
            return cls(() if clusters is None else (clusters,))
        return cls(
            (clusters, units, (clusters * len(sample) + units).unique(return_inverse=True)[1])
        )

    def __bool__(self) -> bool:
        return bool(self.codes)

    def add(self, totals: list[Tensor], rows: Rows, terms: Tensor) -> list[Tensor]:
        """Add some rows' terms to their blocks' totals, which start as an empty list."""
        totals = totals or [terms.new_zeros((int(c.max()) + 1, terms.shape[1])) for c in self.codes]
        return [t.index_add_(0, c[rows], terms) for t, c in zip(totals, self.codes, strict=True)]

    def totals(self, terms: Tensor) -> list[Tensor]:
        """Of all rows at once. An independent row is its own block."""
        return self.add([], slice(None), terms) or [terms]

    def variances(self, terms: Tensor) -> Tensor:
        """Of each column's sum."""
        first, *others = (each.square().sum(0) for each in self.totals(terms))
        return first + (others[0] - others[1]).clamp(min=0) if others else first


def block_covariance(totals: list[Tensor]) -> Tensor:
    first, *others = (each.T @ each for each in totals)
    if not others:
        return first
    values, vectors = torch.linalg.eigh((others[0] - others[1]).cpu().double())
    return first + ((vectors * values.clamp(min=0)) @ vectors.T).to(first)


def bundled(totals: Tensor) -> Tensor:
    """At most `MOST_BUNDLES` independent sums of the rows of `totals`."""
    return sum_by(totals, torch.arange(len(totals), device=totals.device) % MOST_BUNDLES)
