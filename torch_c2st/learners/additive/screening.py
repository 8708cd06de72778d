"""Look in a fit's residuals for the columns and pairs that it still lacks.

Each candidate gets Rao's score statistic, (sum of residual times function)^2 / its variance, put on
the scale of a normal deviate by the cube root of Wilson and Hilferty (1931).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.functional.transforms import legendre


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
        values = torch.cat([self.weight[:, None], self.values], 1).T[:, None]
        index = bins.T.expand(len(values), -1, -1)
        sums = values.new_zeros((*index.shape[:2], count))
        return sums.scatter_add_(2, index, values.expand_as(index))


def threshold(candidates: int) -> float:
    """A deviate that the best of so many idle candidates seldom reaches."""
    return math.sqrt(2 * math.log(max(candidates, 2))) + 0.3


def binned_surprise(residuals: Residuals, rank: Tensor, count: int) -> Tensor:
    """How clearly the residuals' mean varies over `count` bins of each column."""
    sums = residuals.histogram((rank * count).long().clamp(max=count - 1), count)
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
    variance = (residuals.weight @ values.square()).clamp(min=1e-6)
    return residuals.surprise((residuals.values.T @ values).square().sum(0) / variance, 1.0)
