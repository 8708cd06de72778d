"""Look in a fit's residuals for what it still lacks: columns, pairs, and sharp steps.

Each candidate gets Rao's score statistic, (sum of residual times function)^2 / its variance, put on
the scale of a normal deviate by the cube root of Wilson and Hilferty (1931).

A cut's evidence is (left sum - its share of the whole)^2 / (w_left w_right / w), as in regression
trees (Breiman and others, 1984). A smooth basis would leave a shared step in both residuals.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by
from torch_c2st.functional.transforms import legendre, ranks
from torch_c2st.learners.additive.terms import Box
from torch_c2st.runtime import CHUNK_ROWS, cumulative, strips

# A few shallow trees find the large steps, and the curves see to the rest. One tree is too few for
# the level on rows that are cut off by a score.
_TREES, _DEPTH = 3, 3
# A leaf holds at least so many rows' weight, so that it cannot fit one row alone.
_LEAST_WEIGHT = 3.0
# A column's cuts overlap, so together they count as this many candidates.
_INDEPENDENT_CUTS = 40
# The fewest and most places at which a column is cut, alone or with another.
_CUTS, _CORNER_CUTS = (32, 1024), (16, 512)
# Of the rows. A smaller corner would win by its noise.
_LEAST_CORNER = 0.002
# A plane has few parameters, and settles within these steps.
_PLANE_STEPS = 10
# In logits for each sd of the score: where the search starts, and what counts as a step.
_FIRST_STEEPNESS, _LEAST_STEEPNESS = 4, 5
# A step of the search moves at most this share of the plane, and its edge keeps about so many rows.
_TRUSTED_SHARE, _EDGE_ROWS = 0.7, 20


@dataclass(frozen=True)
class Residuals:
    """Weighted residuals (n, outputs), scaled so that row i's variance is about `weight[i]`."""

    values: Tensor
    weight: Tensor

    def surprise(self, chi_square: Tensor, freedom: Tensor | float) -> Tensor:
        """Put a chi-square summed over the outputs on the scale of a normal deviate."""
        spread = 2 / (9 * freedom * self._dimensions)
        mean_square = chi_square.clamp(min=0) / (freedom * self.values.shape[1])
        return (mean_square ** (1 / 3) - 1 + spread) / spread**0.5

    @cached_property
    def _dimensions(self) -> Tensor | float:
        """Satterthwaite's count of the outputs, since one class's excess is another's shortfall."""
        if self.values.shape[1] == 1:
            return 1.0
        gram = self.values.T @ self.values
        return (gram.trace().square() / gram.square().sum().clamp(min=1e-20)).clamp(min=1)

    @property
    def local_noise(self) -> Tensor | None:
        """Each row's own variance for an output, as in White (1980), if there are several outputs.

        The noise of class indicators lies where classes meet. Judged by its mean over all rows,
        chance would pass for structure there, and a row's own label would enter its prediction.
        """
        return self.values.square().mean(1) if self.values.shape[1] > 1 else None

    def histogram(self, bins: Tensor, count: int) -> Tensor:
        """For bins (n, d), add up the weight and the residuals: (1 + outputs, d, count)."""
        values = torch.cat([self.weight[None], self.values.T])[:, None]
        index = bins.T.expand(len(values), -1, -1)
        sums = values.new_zeros((*index.shape[:2], count))
        return sums.scatter_add_(2, index, values.expand_as(index))


def threshold(candidates: int) -> float:
    """A deviate that the best of so many idle candidates seldom reaches."""
    return math.sqrt(2 * math.log(max(candidates, 2))) + 0.3


def binned_surprise(residuals: Residuals, rank: Tensor, count: int) -> Tensor:
    """How clearly the residuals' mean varies over `count` bins of each column."""
    bins = ((rank[:, some] * count).clamp_(max=count - 1).long() for some in strips(rank, 1))
    sums = torch.cat([residuals.histogram(each, count) for each in bins], 1)
    chi_square = (sums[1:].square().sum(0) / sums[0].clamp(min=1e-6)).sum(1)
    return residuals.surprise(chi_square, ((sums[0] > 0).sum(1) - 1).clamp(min=1))


def pair_surprise(residuals: Residuals, rank: Tensor) -> Tensor:
    """(d, d), upper triangle: how clearly the residuals follow a product of two columns."""
    width = rank.shape[1]
    basis = legendre(rank, 3)
    basis = (basis - basis.mean(0)).flatten(1)
    variance = basis.square().T @ (basis.square() * residuals.weight[:, None])
    if (noise := residuals.local_noise) is not None:
        variance = variance.maximum(basis.square().T @ (basis.square() * noise[:, None]))
    total = sum((basis.T @ (basis * r[:, None])).square() for r in residuals.values.T)
    chi_square = (total / variance.clamp(min=1e-3)).view(width, 3, width, 3)
    plain = residuals.surprise(chi_square[:, 0, :, 0], 1.0)
    return torch.maximum(plain, residuals.surprise(chi_square.sum((1, 3)), 9.0) - 0.5).triu(1)


def linear_surprise(residuals: Residuals, values: Tensor) -> Tensor:
    """How clearly the residuals rise or fall along each centred column."""
    squares = [residuals.weight @ values[:, some].square() for some in strips(values, 1)]
    variance = torch.cat(squares).clamp(min=1e-6)
    return residuals.surprise((residuals.values.T @ values).square().sum(0) / variance, 1.0)


def grow_boxes(residuals: Residuals, rank: Tensor, trees: int = _TREES) -> list[Box]:
    """Boost shallow trees, keeping only clear splits."""
    count = min(_CUTS[1], max(_CUTS[0], len(rank) // 2))
    bins = (rank * count).long().clamp(max=count - 1)
    found: list[Box] = []
    for _ in range(trees):
        new, leaf = _grow_tree(residuals, bins, count)
        if not new:
            break
        found += [box for box in new if box not in found]
        weight = residuals.weight[:, None]
        totals, sizes = (sum_by(each, leaf, len(new) + 1) for each in (residuals.values, weight))
        means = totals / sizes.clamp(min=1e-6)
        residuals = Residuals(residuals.values - weight * means[leaf], residuals.weight)
    return found


def _grow_tree(residuals: Residuals, bins: Tensor, count: int) -> tuple[list[Box], Tensor]:
    leaf = torch.zeros_like(bins[:, 0])
    paths: list[Box] = [[]]
    found: list[Box] = []
    bar = threshold(bins.shape[1] * _INDEPENDENT_CUTS)
    for _ in range(_DEPTH):
        cells = bins + leaf[:, None] * count
        sums = residuals.histogram(cells, len(paths) * count)
        left = cumulative(sums.unflatten(2, (len(paths), count)), -1)
        whole = left[..., -1:]
        right_weight = whole[0] - left[0]
        contrast = (left[1:] - whole[1:] * (left[0] / whole[0])).square().sum(0)
        gain = contrast * whole[0] / (left[0] * right_weight)
        if (noise := residuals.local_noise) is not None:
            gain = gain.minimum(contrast / _noise_of_cuts(noise, cells, left[0] / whole[0]))
        gain = gain.where((left[0] >= _LEAST_WEIGHT) & (right_weight >= _LEAST_WEIGHT), 0)
        best, place = gain.transpose(0, 1).flatten(1).max(1)
        clear = residuals.surprise(best, 1.0) > bar
        splits = [(k, p) for k, p in enumerate(place.where(clear, -1).tolist()) if p >= 0]
        if not splits:
            break
        moves = clear[leaf] & (
            bins.gather(1, (place // count)[leaf, None])[:, 0] > (place % count)[leaf]
        )
        leaf = leaf.where(~moves, (len(paths) + clear.cumsum(0) - 1)[leaf])
        for k, position in splits:
            column, cut = position // count, (position % count + 1) / count
            paths.append([*paths[k], (column, cut, 2.0)])
            paths[k] = [*paths[k], (column, 0.0, cut)]
            found.append(paths[k])
    return found, leaf


def _noise_of_cuts(noise: Tensor, cells: Tensor, share: Tensor) -> Tensor:
    """The variance of each cut's contrast, from each row's `noise`. `share` is its left weight."""
    sums = Residuals(noise.new_empty((len(noise), 0)), noise).histogram(cells, share[0].numel())
    left = cumulative(sums[0].view_as(share), -1)
    return ((1 - share).square() * left + share.square() * (left[..., -1:] - left)).clamp(min=1e-9)


def find_corner(residuals: Residuals, rank: Tensor, first: int, second: int) -> list[Box]:
    """The best joint cut of two columns, which a greedy tree misses if neither matters alone.

    Where the group and Y share such a corner, a test without it rejects one time in 5.
    """
    count = min(_CORNER_CUTS[1], max(_CORNER_CUTS[0], len(rank) // 6))
    bins = (rank[:, [first, second]] * count).long().clamp(max=count - 1)
    sums = residuals.histogram(bins[:, :1] * count + bins[:, 1:], count**2)
    sums = cumulative(cumulative(sums.view(-1, count, count), 1), 2)
    total = sums[0, -1, -1]
    a, b = sums[0, :, -1:] / total, sums[0, -1:] / total
    contrast = sums[1:] - a * sums[1:, -1:] - b * sums[1:, :, -1:] + a * b * sums[1:, -1:, -1:]
    variance = (total * a * (1 - a) * b * (1 - b)).clamp(min=_LEAST_CORNER * total)
    place = int((contrast.square().sum(0) / variance).argmax())
    one, other = (
        (j, 0.0, (k + 1) / count)
        for j, k in zip((first, second), divmod(place, count), strict=True)
    )
    return [[one], [other], [one, other]]


def find_plane(residuals: Residuals, values: Tensor, slopes: Tensor) -> Tensor | None:
    """Fit a sigmoid of a linear score, starting from the best cut of the linear fit.

    Returns the score's slopes, then its offset, or None if the linear fit has no clear cut.
    """
    values, weight = values[:CHUNK_ROWS], residuals.weight[:CHUNK_ROWS]
    part = Residuals(residuals.values[:CHUNK_ROWS], weight)
    index = values @ slopes
    spread = index.std().clamp(min=1e-9)
    index = index / spread
    rank = ranks(index[:, None])
    found = grow_boxes(part, rank, 1)
    if not found:
        return None
    cut = index[(rank[:, 0] - found[0][0][2]).abs().argmin()]
    plane = _FIRST_STEEPNESS * torch.cat([slopes / spread, -cut[None]])
    inputs = torch.cat([values, torch.ones_like(index)[:, None]], 1)
    size = inputs.shape[1]
    damping = torch.eye(2 * size + 1, device=values.device)
    for _ in range(_PLANE_STEPS):
        # Gauss-Newton: regress on the line, the sigmoid and the sigmoid's derivatives.
        level = (inputs @ plane).sigmoid()[:, None]
        basis = torch.cat([level, inputs * level * (1 - level), inputs], 1)
        gram = basis.T @ (basis * weight[:, None])
        beta = torch.linalg.solve_ex(
            gram + damping * (1e-4 * gram.diagonal() + 1e-3), basis.T @ part.values
        )[0][:, 0]
        step = (beta[1 : size + 1] / beta[0]).nan_to_num(0, 0, 0)
        trusted = _TRUSTED_SHARE * plane.norm() / step.norm().clamp(min=1e-9)
        plane = plane + step * trusted.clamp(max=1)
        steepness = plane[:-1].norm().clamp(min=1e-9)
        plane = plane * (len(values) / (_EDGE_ROWS * steepness)).clamp(max=1)
    # A gentle slope is no step, and the smooth terms already cover it.
    return plane if (values @ plane[:-1]).std() > _LEAST_STEEPNESS else None
