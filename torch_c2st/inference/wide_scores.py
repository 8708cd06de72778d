"""Judge more scores than a covariance matrix can hold, by their sum of squares and their largest.

With t_b the terms of an independent block of rows and S = sum_b t_b, the two statistics are

    Q = |S|^2 - sum_b |t_b|^2,        max_j |S_j| / sd(S_j).

Q leaves out each block's product with itself, so it needs no estimate of its own mean (Chen and
Qin, 2010). Both are drawn again with each t_b times a normal multiplier (Chernozhukov, Chetverikov
and Kato, 2013). Nothing is learned from the groups, so the columns' number costs none of the level.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.functional.pvalues import SMALLEST, chi_square_mixture_tail
from torch_c2st.runtime import chunks, narrow, widen

# Q's spectrum is taken from this many sums of blocks, which keeps its variance and its skew.
_SPECTRUM_BLOCKS = 512
_DRAWS_AT_ONCE = 128


@dataclass(frozen=True)
class Terms:
    """Scores, and a (blocks, scores) `root` of their covariance.

    `own` is the part of the scores' sum of squares that rows give with themselves, or with the
    rows that they depend on.
    """

    total: Tensor
    root: Tensor
    own: Tensor


@dataclass(frozen=True)
class WideScores:
    """`multipliers` are (draws, blocks), and are shared with whatever is tested beside these."""

    terms: Terms
    multipliers: Tensor

    @cached_property
    def _inverse_spread(self) -> Tensor:
        spread = self.terms.root.norm(dim=0)
        return torch.where(spread > 1e-5 * spread.max(), 1 / spread, 0)

    @property
    def observed(self) -> Tensor:
        """Each score over its standard error."""
        return self.terms.total * self._inverse_spread

    @cached_property
    def _products(self) -> Tensor:
        """Q is distributed as sum_k lambda_k (chi2_1 - 1), over this matrix's eigenvalues."""
        root = self.terms.root
        bundle = torch.arange(len(root), device=root.device) % _SPECTRUM_BLOCKS
        sums = root.new_zeros((min(len(root), _SPECTRUM_BLOCKS), root.shape[1]))
        sums.index_add_(0, bundle, root)
        return (sums @ sums.T).fill_diagonal_(0)

    @cached_property
    def _variance_and_skew(self) -> tuple[float, float]:
        """Of Q. They come from the traces of two powers, which need no eigenvalues."""
        size = self._products.norm().clamp(min=1e-30)
        unit = self._products / size
        norm, third = torch.stack([size, ((unit @ unit) * unit).sum()]).tolist()
        return 2 * norm**2 * (norm > 1e-29), 8 * third / 2**1.5

    def statistics(self, totals: Tensor) -> Tensor:
        """Q and the largest score, (rows, 2), for each row of `totals`."""
        largest = (totals * self._inverse_spread).abs().amax(1)
        squares = widen(totals.square().sum(1)) - widen(self.terms.own)
        return torch.stack([squares, widen(largest)], 1)

    @cached_property
    def with_draws(self) -> Tensor:
        """The observed `statistics` in row 0, and then their draws under the null."""
        root, noise = self.terms.root, self.multipliers
        own = root.square().sum(1)
        squares = -widen(torch.cat([part.square() @ own for part in noise.split(_DRAWS_AT_ONCE)]))
        largest = torch.zeros_like(noise[:, 0])
        for columns in chunks(root.shape[1]):
            drawn = noise @ root[:, columns]
            squares += widen(drawn.square().sum(1))
            largest = largest.maximum(drawn.mul_(self._inverse_spread[columns]).abs_().amax(1))
        draws = torch.stack([squares, widen(largest)], 1)
        return torch.cat([self.statistics(self.terms.total[None]), draws])

    def evidence(self, statistics: Tensor) -> Tensor:
        """Roughly -log p of each: by a chi-square with Q's skew, and by Bonferroni's bound."""
        variance, skew = self._variance_and_skew
        spread = max(skew, 0.02) ** 2 / 36
        ratio = 1 + statistics[:, 0] * (3 * (spread / variance) ** 0.5 if variance else 0)
        deviate = (ratio.clamp(min=0) ** (1 / 3) - 1 + spread) / spread**0.5
        largest = -torch.special.log_ndtr(-statistics[:, 1]) - math.log(2 * len(self.observed))
        return torch.stack([-torch.special.log_ndtr(-deviate), largest], 1)

    def tails(self) -> list[float]:
        """Both p-values, for where the draws do not reach. Each errs on the large side."""
        statistics = self.with_draws[:1]
        weights = torch.linalg.eigvalsh(self._products.cpu().double()).abs().numpy()
        of_squares = chi_square_mixture_tail(float(statistics[0, 0]) + weights.sum(), weights)
        return [of_squares, max(SMALLEST, math.exp(-float(self.evidence(statistics)[0, 1])))]

    def covariance_with(self, root: Tensor) -> Tensor:
        """Of each score with one other, whose terms are `root`."""
        return narrow(root, self.terms.root) @ self.terms.root
