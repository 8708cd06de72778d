"""Calibrate: from many scores, grouped in families, to one statistic and its p-value.

    T = log sum_f prior_f / p_f

is minus the log of a weighted harmonic mean p-value (Wilson, 2019). Its null law comes from the
multiplier bootstrap (Chernozhukov, Chetverikov and Kato, 2013), and past the last draws from the
families' own tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.functional.pvalues import (
    SMALLEST,
    chi_square_mixture_tail,
    draws_pvalue,
    monte_carlo_pvalue,
)
from torch_c2st.inference.sums import ScoreSums, Terms
from torch_c2st.inference.wide import WideScores
from torch_c2st.runtime import Rng, narrow, widen

# A p-value that rests on fewer draws than this is too rough, and a tail formula takes over.
_TAIL_DRAWS = 10


def membership(families: Sequence[Sequence[int]], width: int) -> Tensor:
    """The (families, scores) matrix of 0 and 1, from each family's places. It is on the CPU."""
    members = torch.zeros(len(families), width, device="cpu")
    pairs = [(row, place) for row, places in enumerate(families) for place in places]
    members[tuple(torch.tensor(pairs, device="cpu").T)] = 1
    return members


def family_evidence(scores: Tensor, correlation: Tensor, members: Tensor) -> Tensor:
    """Return -log p of each family's sum of squared scores, for each row of `scores`.

    `members` (families, scores) holds 0 and 1. The p-value is that of a chi-square with the
    sum's mean and variance (Wilson and Hilferty's form). It only puts families on one scale.
    """
    mean = (members @ correlation.diagonal()).clamp(min=1e-12)
    half_variance = ((members @ correlation.square()) * members).sum(1).clamp(min=1e-24)
    spread = 2 * half_variance / (9 * mean**2)
    cube_root = (scores.square() @ members.T / mean) ** (1 / 3)
    return -torch.special.log_ndtr((1 - spread - cube_root) / spread.sqrt())


def combine_evidence(evidence: Tensor, priors: Tensor) -> Tensor:
    """log sum_f prior_f / p_f: minus the log of the weighted harmonic mean p-value."""
    return torch.logsumexp(evidence + (priors / priors.sum()).log(), -1)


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
    return monte_carlo_pvalue(evidence[0], evidence[1:].amax(1)).tolist()


@dataclass(frozen=True)
class StandardScores:
    """Standardised scores, their correlation, their draws under the null, and the scale."""

    observed: Tensor
    correlation: Tensor
    draws: Tensor
    spread: Tensor
    wide: tuple[WideScores, ...] = ()
    root: Tensor | None = None

    @classmethod
    def of(cls, sums: ScoreSums, count: int, rng: Rng) -> "StandardScores":
        """With Gaussian multipliers, sum_i xi_i s_i is N(0, sum_i s_i s_i'); draw from that."""
        total, (spread, inverse, correlation) = sums.total, _standardised(sums.covariance)
        jitter = 1e-4 * torch.eye(len(total), dtype=spread.dtype, device=spread.device)
        root = torch.linalg.cholesky_ex(correlation + jitter).L
        noise = rng.normal(count, len(total)).to(spread.device)
        draws = (noise @ root.T.float()).double() * (inverse > 0)
        return cls(widen(total) * inverse, correlation, draws, spread)

    @classmethod
    def of_sums(cls, sums: Tensor, covariance: Tensor) -> "StandardScores":
        """`sums` has the observed row above its draws, by permutation or by multipliers."""
        spread, inverse, correlation = _standardised(covariance)
        scores = widen(sums) * inverse
        return cls(scores[0], correlation, scores[1:], spread)

    @property
    def varies(self) -> Tensor:
        return self.correlation.diagonal() > 0

    @classmethod
    def beside(cls, terms: Terms, wide: list[WideScores]) -> "StandardScores":
        """Scores that are drawn with the same multipliers as the `wide` ones."""
        spread, inverse, correlation = _standardised(terms.root.T @ terms.root)
        draws = widen(wide[0].multipliers @ terms.root) * inverse
        return cls(
            widen(terms.total) * inverse, correlation, draws, spread, tuple(wide), terms.root
        )

    def evidence(self, members: Tensor) -> Tensor:
        """Row 0 is the observed evidence of each family; the other rows are draws.

        Each of `wide` adds two families: its sum of squares, and its largest score.
        """
        scores = torch.cat([self.observed[None], self.draws])
        parts = [each.evidence(each.with_draws) for each in self.wide]
        return torch.cat([family_evidence(scores, self.correlation, members.to(scores)), *parts], 1)

    def evidence_less(
        self, members: Tensor, slopes: Tensor, floor: float, shares: Tensor
    ) -> Tensor:
        """The evidence once each score has lost up to each of `shares` times its bias.

        The bias is the score's covariance with the sum of the unscaled scores times `slopes`, and
        `floor` standard errors more in either direction.
        """
        left = _shrunk(self.observed, self.correlation @ (slopes * self.spread), floor, shares)
        parts = [family_evidence(left, self.correlation, members.to(left))]
        for each in self.wide:
            assert self.root is not None
            bias = each.covariance_with(widen(self.root) @ slopes)
            totals = _shrunk(
                each.terms.total, bias, floor * each.terms.root.norm(dim=0), narrow(shares, bias)
            )
            parts.append(each.evidence(each.statistics(totals)))
        return torch.cat(parts, 1)

    def test(self, members: Tensor, priors: Tensor) -> Calibration:
        priors = priors.to(self.observed)
        combined = combine_evidence(self.evidence(members), priors)
        return calibrate(combined, lambda: self._tail(members, priors / priors.sum()))

    def _tail(self, members: Tensor, priors: Tensor) -> float:
        """Far out, a weighted harmonic mean of exact p-values is itself a p-value."""
        parts = torch.cat([self.observed[None], self.correlation]).cpu()
        observed, correlation = parts[0], parts[1:]
        tails = [
            chi_square_mixture_tail(
                float(observed[member].square().sum()),
                torch.linalg.eigvalsh(correlation[member][:, member]).numpy(),
            )
            for member in members.cpu().bool()
        ]
        tails += [tail for each in self.wide for tail in each.tails()]
        inverse = sum(prior / tail for prior, tail in zip(priors.tolist(), tails, strict=True))
        return 1 / inverse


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
