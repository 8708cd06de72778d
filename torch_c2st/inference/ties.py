"""Rows that share a value in a fine-grained column often share a household, a shop or a product.

An income to the cent names a household as surely as its id would. No smooth model learns what
such rows have in common, but whatever selected them may know it. So the local projection's M^2 is
applied with the kernel K_ij = kappa if rows i and j tie. For a tie of total weight W it is

    v - (1 - (1 + u kappa W)^-2) mean(v).

This is the shrinkage of a random effect (Henderson, 1975), applied twice.
"""

import math
from dataclasses import dataclass
from functools import partial

import scipy
import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.inference.local import affordable_undersmoothing
from torch_c2st.inference.persistence import within_groups
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import SEARCHED_ROWS

# Columns with fewer values than this are within reach of the models' curves and codes.
_FEWEST_VALUES = 100
# These bound the cost of the search.
_MOST_COLUMNS, _MOST_RESIDUALS = 64, 8
# The chance that noise passes for agreement in any column. That would cost only a little power.
_BY_CHANCE = 0.005
# Copies of one row agree fully, and would otherwise have an infinite kappa.
_MOST_SHARE = 0.5
# White noise keeps at least this much of its evidence.
_LEAST_EFFICIENCY = 0.75


@dataclass(frozen=True)
class Ties:
    """`codes` number the ties as blocks, where a lone row is a block of its own.

    `share` is the part of the residuals' variance that tied rows have in common, and `pull` the
    part of its tie's weighted sum that each row loses.
    """

    column: str
    share: float
    codes: Tensor
    weight: Tensor
    pull: Tensor

    def remove(self, values: Tensor) -> Tensor:
        own = values * self.weight[:, None]
        totals = sum_by(own, self.codes)
        return values - self.pull[:, None] * totals[self.codes]


def find_ties(columns: Columns, residuals: Tensor, second: Tensor, weight: Tensor) -> Ties | None:
    """The ties of the column within which the `residuals` agree most clearly, if any does."""
    head = slice(SEARCHED_ROWS)
    residuals = within_groups(residuals[head, :_MOST_RESIDUALS], second[head].long())
    named = [(j, name) for j, name in enumerate(columns.names) if name][:_MOST_COLUMNS]
    ordered = sorted_columns(columns.rank[head, [j for j, _ in named]])
    counts = ((ordered.diff() > 0).sum(1) + 1).tolist() if named else []
    tied = [k for k, count in enumerate(counts) if _FEWEST_VALUES <= count < len(residuals)]
    agreements = [_agreement(ordered[k], columns.rank[head, named[k][0]], residuals) for k in tied]
    measured = zip(torch.stack(agreements).tolist() if tied else [], tied, strict=True)
    found = [(z, share, *named[k]) for (z, share), k in measured if math.isfinite(z)]
    if not found:
        return None
    sigmas, share, column, name = max(found)
    if sigmas < -scipy.special.ndtri(_BY_CHANCE / len(found)):
        return None
    share, weight = min(share, _MOST_SHARE), weight / weight.mean()
    codes = columns.rank[:, column].unique(return_inverse=True)[1]
    totals = sum_by(weight, codes)
    spectrum = torch.cat([totals, totals.new_zeros(len(codes) - len(totals))]) * share / (1 - share)
    strength = affordable_undersmoothing(spectrum, _LEAST_EFFICIENCY)
    pull = (1 - (1 + strength * spectrum[: len(totals)]) ** -2) / totals
    return Ties(name, share, codes, weight, pull[codes])


def _agreement(ordered: Tensor, rank: Tensor, residuals: Tensor) -> Tensor:
    """In sigmas, and as the share of the residuals' variance that tied rows have in common.

    Both come from T = sum <r_i, r_j> / (m - 1), over the ordered pairs within each tie of m rows.
    `ordered` is `rank`, sorted.
    """
    codes = torch.searchsorted(ordered, rank.contiguous())
    by_tie = partial(sum_by, codes=codes, count=len(rank))
    sizes = by_tie(torch.ones_like(rank))
    squares, each = residuals.square().sum(1), (sizes > 1) / (sizes - 1).clamp(min=1)
    size = by_tie(squares)
    total = each @ (by_tie(residuals).square().sum(1) - size)
    gram = residuals.T @ residuals
    dimensions = gram.trace().square() / gram.square().sum().clamp(min=1e-20)
    variance = 2 * each.square() @ (size.square() - by_tie(squares.square())) / dimensions
    # A few pairs cannot vouch for their own variance, so it is at least what even rows would give.
    variance = torch.maximum(
        variance, 2 * (each @ sizes.float()) * squares.mean() ** 2 / dimensions
    )
    return total / torch.stack([variance.sqrt(), (size * (sizes > 1)).sum().clamp(min=1e-20)])
