"""Estimates with their influence functions, from which every variance and interval comes.

    estimate - truth = sum_i term_i + a remainder of smaller order

Sums and differences of estimates have the sums and differences of their terms (van der Vaart, 1998,
chapter 20). The `Dependence` says which rows' terms are added up before they are squared.
"""

import math
from dataclasses import dataclass, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence, covariance_root
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import Interval
from torch_c2st.functional.pvalues import SMALLEST, critical_value, studentize
from torch_c2st.runtime import Rng, chunks, narrow, widen

# Blocks past this many are summed in bundles, which have the same covariance.
MOST_BUNDLES = 2048
_MULTIPLIERS_AT_ONCE = 2**22
# A change is detectable if a test finds it this often.
POWER = 0.8
# A row that has all of the weight keeps this share of its deviation, within rounding.
_LEAST_KEPT = 1e-4


@dataclass(frozen=True)
class Influence:
    """`estimate` is (k,) and `terms` (rows, k).

    A series whose dependence has been measured has it as `persistence`, its long-run variance over
    its plain one. `known_freedom` replaces the degrees of freedom that the blocks would give.
    `other_variance` is that of an independent error that no row's term shows, such as the noise of
    rows that have no labels. It counts in `errors`, so add it last.
    """

    estimate: Tensor
    terms: Tensor
    dependence: Dependence
    persistence: float = 1.0
    known_freedom: float | None = None
    other_variance: float = 0.0

    @classmethod
    def of_mean(cls, values: Tensor, rows: Tensor, dependence: Dependence) -> "Influence":
        """The weighted mean of (rows,) or (rows, k) values over the marked rows."""
        values = values.reshape(len(values), -1)
        shares = dependence.shares(rows).to(values)
        mean = shares @ values
        return cls(mean, shares[:, None] * (values - mean), dependence).resting_on(shares, shares)

    @classmethod
    def of_sum(cls, terms: Tensor, dependence: Dependence) -> "Influence":
        """A score, whose terms have a mean of 0 under the null."""
        return cls(terms.sum(0), terms, dependence)

    def __add__(self, other: "Influence") -> "Influence":
        return self._joined(other, self.estimate + other.estimate, self.terms + other.terms)

    def __sub__(self, other: "Influence") -> "Influence":
        return self._joined(other, self.estimate - other.estimate, self.terms - other.terms)

    def _joined(self, other: "Influence", estimate: Tensor, terms: Tensor) -> "Influence":
        """The rougher of the two variances sets the degrees of freedom."""
        freedom = min(filter(None, (self.known_freedom, other.known_freedom)), default=None)
        return replace(self, estimate=estimate, terms=terms, known_freedom=freedom)

    def __matmul__(self, matrix: Tensor) -> "Influence":
        return replace(self, estimate=self.estimate @ matrix, terms=self.terms @ matrix)

    def __getitem__(self, place: int) -> "Influence":
        return replace(self, estimate=self.estimate[place, None], terms=self.terms[:, place, None])

    def __float__(self) -> float:
        return float(self.estimate)

    @property
    def freedom(self) -> float:
        """Of Student's law, since few blocks give a rough variance."""
        return self.known_freedom or max(1, self.dependence.count(len(self.terms)) - 2)

    @property
    def errors(self) -> Tensor:
        """The standard errors."""
        variances = self.persistence * self.dependence.variances(self.terms)
        return (variances + self.other_variance).sqrt()

    @property
    def sigmas(self) -> Tensor:
        """Each estimate in its standard errors, or 0 if it has none."""
        return studentize(self.estimate, self.errors.square())

    @property
    def design_effects(self) -> Tensor:
        """How many times the variance is that of independent rows, and at least 1."""
        return (self.errors.square() / self.terms.square().sum(0).clamp(min=1e-30)).clamp(min=1)

    def with_tail_freedom(self) -> "Influence":
        """With Satterthwaite's degrees of freedom, for one estimate that may rest on few blocks."""
        fourth = self.dependence.totals(self.terms)[0].pow(4).sum()
        freedom = (self.errors.pow(4) / fourth.clamp(min=1e-30)).clamp(2, 1e6)
        return replace(self, known_freedom=float(freedom))

    def covariance(self) -> Tensor:
        root = covariance_root(self.dependence.totals(self.terms))
        return self.persistence * root.T @ root

    def pvalues(self) -> list[float]:
        """Two-sided, of each estimate against 0."""
        scores = self.sigmas.abs().cpu().double().numpy()
        return (2 * scipy.special.stdtr(self.freedom, -scores)).clip(SMALLEST, 1).tolist()

    def margins(self, alpha: float) -> Tensor:
        return critical_value(self.freedom, alpha) * self.errors

    def skew_shift(self, alpha: float) -> float:
        """How far one estimate's skewness moves both ends of its interval (Johnson, 1978).

        A sample that lacks the long tail has both a low mean and a small variance. With the blocks'
        totals t and the critical value z, the shift is (2 z^2 + 1) / 6 * sum t^3 / sum t^2.
        """
        totals, z = self.dependence.totals(self.terms)[0], critical_value(self.freedom, alpha)
        lean = totals.pow(3).sum() / totals.square().sum().clamp(min=1e-30)
        return (2 * z**2 + 1) / 6 * float(lean)

    def interval(
        self,
        alpha: float,
        *,
        scale: float = 1.0,
        slack: float = 0.0,
        least: float = 0.0,
        most: float = math.inf,
    ) -> Interval:
        """Of one estimate, in units of `scale`. `slack` widens it, and `least` is a floor.

        It stays within `most` of 0.
        """
        middle, margin = torch.cat([self.estimate, self.margins(alpha).to(self.estimate)]).tolist()
        margin = max(margin + slack, least)
        middle, low, high = (
            scale * min(most, max(-most, end)) for end in (middle, middle - margin, middle + margin)
        )
        return {"estimate": middle, "low": low, "high": high}

    def detectable(
        self, level: float, *, scale: float = 1.0, least: float = 0.0, most: float = math.inf
    ) -> float:
        """The size that a two-sided test at `level` finds four times in five: (z + z_0.8) se.

        The other arguments are as in an interval at that level.
        """
        critical = critical_value(self.freedom, level)
        error = max(float(self.errors), least / critical)
        return min(most, (critical + float(scipy.special.ndtri(POWER))) * error) * scale

    def resting_on(self, loadings: Tensor, leverage: Tensor) -> "Influence":
        """For an estimate sum_i loadings_i y_i, in which sampling weights may let a few rows rule.

        Such a row pulls the estimate to itself, so its term is scaled back up by its `leverage`.
        And the variance has only (sum l^2)^2 / sum l^4 - 1 degrees of freedom, over the blocks'
        totals l (after Bell and McCaffrey, 2002).
        """
        if self.dependence.weights is None:
            return self
        totals = self.dependence.totals(loadings.abs()[:, None])[0]
        fourth = torch.nn.functional.normalize(totals, dim=0).pow(4).sum().clamp(min=1e-30)
        freedom = min(self.freedom, max(1, float(1 / fourth) - 1))
        return replace(self.without_own_pull(leverage), known_freedom=freedom)

    def without_own_pull(self, leverage: Tensor) -> "Influence":
        """With each row's term as if the others alone had centred it: the jackknife's, or HC3."""
        return replace(self, terms=self.terms / (1 - leverage).clamp(min=_LEAST_KEPT)[:, None])

    def null_sums(self, draws: int, rng: Rng, least: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The estimate above its draws under the null, and a root of their covariance.

        Blocks change sign, which is exact if their totals are symmetric. A panel has no independent
        blocks, and gets normal multipliers. A rare event that did not happen leaves small terms of
        one sign, which look like strong evidence. So no variance counts as less than `least`.
        """
        totals = self.dependence.totals(self.terms)
        root = bundled(covariance_root(totals))
        sums = widen(self.estimate).repeat(1 + draws, 1)
        if least is not None:
            sums[0] *= widen((root.square().sum(0) / least.clamp(min=1e-30)).clamp(max=1).sqrt())
        for some in chunks(draws, max(1, _MULTIPLIERS_AT_ONCE // len(root))):
            multipliers = narrow(rng.normal(some.stop - some.start, len(root)), root)
            sums[1:][some] = widen(
                (multipliers.sign_() if len(totals) == 1 else multipliers) @ root
            )
        return sums, root


def unseen_share(rows: float, alpha: float) -> float:
    """How common an event may be that so many rows never showed: the rule of three, two-sided.

    Such an event has no variance, so this is the `least` margin of a share.
    """
    return -math.log(alpha / 2) / rows


def bundled(totals: Tensor, most: int = MOST_BUNDLES) -> Tensor:
    """At most so many independent sums of the rows of `totals`."""
    bundles = torch.arange(len(totals), device=totals.device) % most
    return sum_by(totals, bundles, min(len(totals), most))
