"""X as the spline learner reads it: bounded values, ranks, and categories."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.column_kinds import IDENTIFIER_SHARE
from torch_c2st.data.features import Features
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import compress, principal_components, ranks, unit_scale
from torch_c2st.runtime import Rng, chunks, cumulative

FEW_LEVELS = 12
MOST_LEVELS = 2048
NARROW = 128
MOST_LINEAR = 1024
_KEPT_VARIANCE = 0.95
_FEWEST_COMPONENTS = 48
# Values are pulled in to one span beyond the bulk, which leaves out this share at each end. What
# is still wild after that is cut off, in standard deviations.
_TAIL, _MOST_SD = 0.02, 8
# An indicator's part in the distance between rows. A change of level flips two of them.
_INDICATOR_SHARE = 0.5


@dataclass(frozen=True)
class Columns:
    """`linear` and `rank` are (n, d). `factors` are the categories with many levels."""

    linear: Tensor
    rank: Tensor
    factors: list[tuple[Tensor, int]]
    # Each column's share of the distance between rows: equal, except for principal components.
    share: Tensor
    # The rows whose levels are all modelled.
    comparable: Tensor
    lost_variance: float
    # The column of X behind each of these, or None for a principal component.
    names: list[str | None]
    # The most rows that can be worth only one, where that has been measured.
    span: float = math.inf

    @classmethod
    def of(cls, x: Features, rng: Rng) -> "Columns":
        numeric, share, lost = _reduce(x.numeric, x.image_shape is not None, rng)
        parts, factors = [numeric], []
        names: list[str | None] = (
            [*x.numeric_names] if numeric is x.numeric else [None] * len(share)
        )
        comparable = numeric.new_ones(len(x), dtype=torch.bool)
        for j, levels in enumerate(x.levels):
            if len(levels) <= FEW_LEVELS:
                parts.append(x.indicators(j))
                names += [x.category_names[j]] * parts[-1].shape[1]
                continue
            repeated = int((x.codes[:, j].bincount() > 1).sum())
            if (x.codes[:, j] < repeated).float().mean() < IDENTIFIER_SHARE:
                continue
            # Levels seen once, and any past the cap, share a last code that adjusts for nothing.
            count = min(repeated, MOST_LEVELS)
            factors.append((x.codes[:, j].clamp(max=count), count + 1))
            comparable &= x.codes[:, j] < count
            parts.append(x.indicators(j, 5)[:, :4])
            names += [x.category_names[j]] * parts[-1].shape[1]
        if not any(part.shape[1] for part in parts):
            parts.append(numeric.new_zeros((len(x), 1)))
            names.append(None)
        values = torch.cat(parts, 1)
        share = torch.cat(
            [share, share.new_full((values.shape[1] - len(share),), _INDICATOR_SHARE)]
        )
        varies = values.amax(0) > values.amin(0)
        if not varies.any():
            varies[0] = True
        values, share = values[:, varies], share[varies]
        rank = torch.cat([ranks(part) for part in values.split(max(1, 2**22 // len(values)), 1)], 1)
        names = [name for name, kept in zip(names, varies.tolist(), strict=True) if kept]
        linear = _tame(values, rank)
        if x.model_outputs is not None:
            # First, where they have penalties of their own, and never reduced with the rest.
            outputs = unit_scale(compress(x.model_outputs, NARROW, rng))
            linear, rank = torch.cat([outputs, linear], 1), torch.cat([ranks(outputs), rank], 1)
            names = [*[None] * outputs.shape[1], *names]
            share = torch.cat([share.mean().expand(outputs.shape[1]), share])
        return cls(linear, rank, factors, share / share.sum(), comparable, lost, names)

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def width(self) -> int:
        return self.linear.shape[1]

    def position(self, column: int) -> Tensor:
        """A coordinate in [0, 1], half rank and half value, that resolves both bulk and tails."""
        values = self.linear[:, column]
        low, high = values.aminmax()
        return (self.rank[:, column] + (values - low) / (high - low).clamp(min=1e-6)) / 2


def design_effect(columns: Columns, clusters: Tensor | None) -> float:
    """How many rows count as one, judged by how alike the rows of a cluster are in X."""
    if clusters is None:
        return 1.0
    totals = sum_by(columns.linear, clusters).square().sum(0)
    return min(columns.span, max(1.0, float(totals @ columns.share) / len(clusters)))


def _tame(values: Tensor, rank: Tensor) -> Tensor:
    """Standardise, after pulling in values so wild that they would flatten all the others."""
    low = values.where(rank >= _TAIL, torch.inf).amin(0)
    high = values.where(rank <= 1 - _TAIL, -torch.inf).amax(0)
    reach = torch.where(high > low, high - low, torch.inf)
    return unit_scale(values.clamp(low - reach, high + reach)).clamp_(-_MOST_SD, _MOST_SD)


def _reduce(numeric: Tensor, is_image: bool, rng: Rng) -> tuple[Tensor, Tensor, float]:
    """Replace wide, redundant columns by their principal components."""
    width = numeric.shape[1]
    unchanged = numeric, numeric.new_ones(width), 0.0
    if width <= NARROW:
        return unchanged
    numeric = numeric.clamp(-10, 10)
    for most in (NARROW + 64, MOST_LINEAR):
        directions, shares = principal_components(numeric, most, rng)
        if is_image or shares.sum() >= _KEPT_VARIANCE or most >= min(numeric.shape):
            break
    if len(shares) == 0:
        return unchanged
    needed = int((cumulative(shares, 0) < _KEPT_VARIANCE).sum()) + 1
    if not is_image and needed > min(numeric.shape) / 3 and width <= 2 * MOST_LINEAR:
        # Little redundancy: rotating would only smear the few columns that matter.
        return unchanged
    count = min(max(needed, _FEWEST_COMPONENTS), len(shares))
    components = torch.cat([numeric[rows] @ directions[:, :count] for rows in chunks(len(numeric))])
    return components, shares[:count] * count, max(0.0, 1 - float(shares[:count].sum()))
