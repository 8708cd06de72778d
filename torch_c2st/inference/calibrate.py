"""Calibrate: standardised scores with their draws under the null, and from draws to a p-value.

Scores that are not permuted are drawn by the multiplier bootstrap (Chernozhukov, Chetverikov and
Kato, 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.functional.pvalues import SMALLEST, draws_pvalue, monte_carlo_pvalue
from torch_c2st.inference.sums import ScoreSums, Terms
from torch_c2st.inference.wide import WideScores
from torch_c2st.runtime import Rng, narrow, widen

# A p-value that rests on fewer draws than this is too rough, and a tail formula takes over.
_TAIL_DRAWS = 10


class Calibration(NamedTuple):
    statistic: float
    pvalue: float
    draws: Tensor


def calibrate(statistics: Tensor, tail: Callable[[], float] | None = None) -> Calibration:
    """The first statistic against the others, its draws. `tail` serves where too few reach it."""
    pvalue, resolution = draws_pvalue(statistics[0], statistics[1:]), _TAIL_DRAWS / len(statistics)
    if tail is not None and pvalue <= resolution:
        pvalue = max(SMALLEST, min(resolution, tail()))
    return Calibration(float(statistics[0]), pvalue, statistics[1:])


def adjusted_pvalues(evidence: Tensor) -> list[float]:
    """Of each column's first row, against each draw's largest (Westfall and Young, 1993)."""
    shares = monte_carlo_pvalue(evidence[0], evidence[1:].amax(1)).tolist()
    # Whole counts, since in float32 a p-value of exactly 0.05 would pass 0.05.
    return [round(share * len(evidence)) / len(evidence) for share in shares]


@dataclass(frozen=True)
class StandardScores:
    """Scores over their standard errors, `spread`: the observed row above a row for each draw.

    If the draws came from multipliers of blocks, `root` has the blocks' terms, and the `wide`
    scores were drawn with the same multipliers.
    """

    with_draws: Tensor
    correlation: Tensor
    spread: Tensor
    wide: tuple[WideScores, ...] = ()
    root: Tensor | None = None

    @classmethod
    def of(cls, sums: ScoreSums, count: int, rng: Rng) -> "StandardScores":
        """With Gaussian multipliers, sum_i xi_i s_i is N(0, sum_i s_i s_i'); draw from that."""
        spread, inverse, correlation = _standardised(sums.covariance)
        jitter = 1e-4 * torch.eye(len(spread), dtype=spread.dtype, device=spread.device)
        root = torch.linalg.cholesky_ex(correlation + jitter).L
        noise = rng.normal(count, len(spread)).to(spread.device)
        draws = (noise @ root.T.float()).double() * (inverse > 0)
        return cls(torch.cat([widen(sums.total)[None] * inverse, draws]), correlation, spread)

    @classmethod
    def of_sums(cls, sums: Tensor, covariance: Tensor) -> "StandardScores":
        """`sums` has the observed row above its draws, by permutation or by multipliers."""
        spread, inverse, correlation = _standardised(covariance)
        return cls(sums * narrow(inverse, sums), correlation, spread)

    @classmethod
    def of_terms(cls, terms: Terms, multipliers: Tensor, wide: list[Terms]) -> "StandardScores":
        """`multipliers` are (draws, blocks)."""
        root = terms.root
        scores = cls.of_sums(torch.cat([terms.total[None], multipliers @ root]), root.T @ root)
        return replace(scores, wide=tuple(WideScores(t, multipliers) for t in wide), root=root)

    @property
    def observed(self) -> Tensor:
        return widen(self.with_draws[0])

    @property
    def draws(self) -> Tensor:
        return self.with_draws[1:]

    @property
    def varies(self) -> Tensor:
        return self.correlation.diagonal() > 0

    def less_bias(
        self, slopes: Tensor, floor: float, shares: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        """The scores, and the wide ones' evidence, less up to each of `shares` times their bias.

        The bias is the score's covariance with the sum of the unscaled scores times `slopes`, and
        `floor` standard errors more in either direction.
        """
        scores = _shrunk(self.observed, self.correlation @ (slopes * self.spread), floor, shares)
        evidence = []
        for each in self.wide:
            assert self.root is not None
            bias = each.covariance_with(widen(self.root) @ slopes)
            errors = each.terms.root.norm(dim=0)
            totals = _shrunk(each.terms.total, bias, floor * errors, narrow(shares, bias))
            evidence.append(each.evidence(each.statistics(totals)))
        return scores, evidence


def _standardised(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Standard errors, their inverses (0 for a score that does not vary), and the correlation."""
    covariance = widen(covariance)
    spread = covariance.diagonal().sqrt()
    # Features are of unit size, so a spread far below that is rounding too.
    inverse = torch.where(spread > (1e-5 * spread.max()).clamp(min=1e-10), 1 / spread, 0)
    return spread, inverse, covariance * inverse * inverse[:, None]


def _shrunk(scores: Tensor, bias: Tensor, floor: Tensor | float, shares: Tensor) -> Tensor:
    allowance = shares[:, None] * ((bias * scores.sign()).clamp(min=0) + floor)
    return scores.sign() * (scores.abs() - allowance).clamp(min=0)
