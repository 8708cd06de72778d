"""The classes' shares in rows that have no labels yet, if only their mix has moved.

If X given Y is the same, then for any function f of X

    mean_2(f) = sum_k share_k mean_1(f | class k).

With f a classifier's probabilities, these equations are those of Lipton, Wang and Smola (2018), and
hold however badly it is calibrated. They are solved with the probabilities under the new mix, which
is as sharp as maximum likelihood (Alexandari, Kundaje and Shrikumar, 2020). Other functions of X
must satisfy them too, which tests the assumption (Hansen, 1982).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.errors import require
from torch_c2st.findings import Diagnostics, Settings
from torch_c2st.functional.pvalues import SMALLEST, critical_value, normal_pvalue
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.result import Presentable
from torch_c2st.runtime import Rng

_ROWS_A_CLASS, _MOST_CLASSES = 4, 2048
_EM_STEPS, _PRIOR_ROWS = 200, 1.0
# The fit of a mix is checked along so many principal components of X.
_CHECKED_COMPONENTS = 24
# The variances that are tried for the likelihood's bias, as multiples of the reference's shares'.
_BIASES = (0.3, 1.0, 3.0, 10.0, 100.0)
# How often a true mix of the old classes is said to fit no mix.
_NEEDLESS_WARNING = 0.01
# An interval wider than this says little.
_WIDE_INTERVAL = 0.5
# A class with fewer reference rows than this is doubted if its share seems to grow so many times.
_FEW_ROWS, _STRAY_WEIGHT = 10, 5.0


@dataclass(frozen=True)
class ShareEstimate(Presentable):
    """Each class's share of the new rows, from `low` to `high`, beside its share `before`.

    All are dicts by class. `weights` take the reference's rows to the new mix.

    >>> even = {"cat": 0.5, "dog": 0.5}
    >>> ShareEstimate(even, even, even, {"cat": 1.0, "dog": 1.0}, even, alpha=0.05).weights["cat"]
    1.0
    """

    kind = "shares"
    shares: dict[Any, float]
    low: dict[Any, float]
    high: dict[Any, float]
    weights: dict[Any, float]
    before: dict[Any, float]
    alpha: float
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version. Each dict becomes a list, beside `classes`."""
        lists = {name: list(getattr(self, name).values()) for name in _BY_CLASS}
        return super().to_dict() | lists | {"classes": list(self.shares)}

    @staticmethod
    def _restore(data: dict[str, Any]) -> None:
        for name in _BY_CLASS:
            data[name] = dict(zip(data["classes"], data[name], strict=True))


_BY_CLASS = ("shares", "low", "high", "weights", "before")


@dataclass(frozen=True)
class Mix:
    """The solved equations, in float64 on the CPU. `codes` are -1 in group 2.

    `unbounded` are the shares before they are held to 0 or more.
    """

    labels: list[Any]
    codes: Tensor
    shares: Tensor
    unbounded: Influence
    fit_pvalue: float

    @property
    def fits(self) -> bool:
        return self.fit_pvalue > _NEEDLESS_WARNING


def solve_mix(sample: Sample, rng: Rng) -> Mix:
    """`sample.y` holds the classes. In group 2 it is a placeholder, and is never read."""
    labels, codes, (n1, n2) = sample.target.classes, sample.target.codes(sample.y), sample.sizes
    require(
        2 <= len(labels) <= min(_MOST_CLASSES, n1 // _ROWS_A_CLASS),
        f"y1 has {len(labels):,} different values in {n1:,} rows. It must hold from 2 to "
        f"{_MOST_CLASSES:,} classes, with {_ROWS_A_CLASS} rows for an average one.",
    )
    columns = Columns.of(sample.x, rng)
    probabilities = ClassModel(sample, columns, labels, codes, rng).strict_reference.cpu().double()
    codes, second = codes.masked_fill(sample.second, -1).cpu(), sample.second.cpu()
    before = codes[~second].bincount().double() / n1
    likeliest, prior_rows = before, _PRIOR_ROWS * len(labels)
    for _ in range(_EM_STEPS):
        posterior = _reweighted(probabilities[second], likeliest / before)
        likeliest = (posterior.sum(0) + prior_rows * before) / (n2 + prior_rows)

    posterior = _reweighted(probabilities, likeliest / before)
    inverse = torch.linalg.pinv(_class_means(posterior, codes), rtol=1e-8)
    seen = Influence.of_mean(posterior, second, sample.dependence.cpu())
    solved = seen @ inverse
    of_reference = _terms_of_means(posterior, codes, solved.estimate) @ inverse
    unbounded = replace(solved, terms=solved.terms - of_reference)

    components = compress(columns.linear, _CHECKED_COMPONENTS, rng).cpu().double()
    checks = torch.cat(
        [probabilities.amax(1, True), components, components.square().sum(1, True)], 1
    )
    shares = _corrected(likeliest, unbounded, n1)
    return Mix(labels, codes, shares, unbounded, _fit_pvalue(unbounded, codes, ranks(checks)))


def _corrected(likeliest: Tensor, unbounded: Influence, rows: int) -> Tensor:
    """The likelihood's shares, moved towards the equations' as far as those can be trusted.

    The first are biased if the probabilities are miscalibrated, and the second noisy where X hardly
    tells two classes apart. The size of that bias is chosen by marginal likelihood.
    """
    gap, noise = unbounded.estimate - likeliest, unbounded.covariance()
    shape = (likeliest.diag() - likeliest.outer(likeliest)) / rows
    # Shares add up to 1, so both covariances are singular along the constant.
    lift = 1e-12 * torch.eye(len(gap), dtype=gap.dtype, device="cpu") + 1 / len(gap) / rows
    totals = [size * shape + noise + lift for size in _BIASES]
    steps = [torch.linalg.solve(total, gap) for total in totals]
    costs = [float(gap @ step + total.logdet()) for step, total in zip(steps, totals, strict=True)]
    best = costs.index(min(costs))
    shares = (likeliest + _BIASES[best] * shape @ steps[best]).clamp(min=0)
    return shares / shares.sum()


def _reweighted(probabilities: Tensor, weights: Tensor) -> Tensor:
    return torch.nn.functional.normalize(probabilities * weights, p=1)


def _class_means(values: Tensor, codes: Tensor) -> Tensor:
    """(classes, k), in group 1."""
    known = codes >= 0
    return sum_by(values[known], codes[known]) / codes[known].bincount()[:, None]


def _terms_of_means(values: Tensor, codes: Tensor, shares: Tensor) -> Tensor:
    """Each row's influence on the classes' means, weighted by `shares`."""
    counts = codes[codes >= 0].bincount().double()
    weights = (shares / (counts * (counts - 1).clamp(min=1)).sqrt())[codes] * (codes >= 0)
    return (values - _class_means(values, codes)[codes]) * weights[:, None]


def mixed_mean(values: Tensor, codes: Tensor, shares: Influence) -> Influence:
    """Group 1's mean of (n, k) values, if its classes had these `shares`."""
    mean = shares @ _class_means(values, codes)
    return replace(mean, terms=mean.terms + _terms_of_means(values, codes, shares.estimate))


def _fit_pvalue(shares: Influence, codes: Tensor, checks: Tensor) -> float:
    """Hotelling's test of the gaps that the mix leaves in the means of `checks`."""
    second, dependence, rows = codes < 0, shares.dependence, len(checks)
    gaps = Influence.of_mean(checks, second, dependence) - mixed_mean(checks, codes, shares)
    variances, directions = torch.linalg.eigh(gaps.covariance())
    varying = variances > 1e-6 * checks.var(0).mean() / rows
    statistic = float(((gaps.estimate @ directions)[varying].square() / variances[varying]).sum())
    smaller = min(int(second.sum()), int((~second).sum()))
    units = smaller if dependence.exchangeable else dependence.count(rows)
    of_checks, count = 1.0, int(varying.sum())
    if count:
        spare = max(1, units - count)
        of_checks = scipy.special.fdtrc(count, spare, statistic * spare / (count * units))
    # A share far below 0 is no mix either. It gets a tenth of the level.
    lowest = (shares.estimate / shares.errors.clamp(min=1 / rows)).min()
    of_negative = len(shares.estimate) * normal_pvalue(-lowest)
    return float(min(1.0, of_checks / 0.9, of_negative / 0.1))


def estimate(sample: Sample, alpha: float, settings: Settings, rng: Rng) -> ShareEstimate:
    mix, (n1, n2) = solve_mix(sample, rng), sample.sizes
    counts = mix.codes[mix.codes >= 0].bincount().double()
    middle, before = mix.unbounded.estimate, counts / n1
    # A share's standard error is at least one new row.
    margin = mix.unbounded.margins(alpha).clamp(min=critical_value(n2, alpha) / n2)
    low = torch.minimum(mix.shares, middle - margin).clamp(min=0)
    high = torch.maximum(mix.shares, middle.clamp(min=0) + margin).clamp(max=1)
    stray = mix.shares * ((counts < _FEW_ROWS) & (mix.shares > _STRAY_WEIGHT * before))
    doubts = _doubts(mix, counts, stray, high - low)
    # What a class of few rows seems to hold may belong to any other.
    low, high = low * (stray == 0), (high + stray.sum() - stray).clamp(max=1)
    if not mix.fits:
        # The equations do not hold, and nothing else bounds the shares.
        low, high = torch.zeros_like(low), torch.ones_like(high)
    parts = mix.shares, low, high, mix.shares / before, before
    found: dict[str, Any] = {
        name: dict(zip(mix.labels, part.tolist(), strict=True))
        for name, part in zip(_BY_CLASS, parts, strict=True)
    }
    facts: Diagnostics = {"rows": [n1, n2], "fit_pvalue": mix.fit_pvalue}
    if doubts:
        facts["fragile"] = True
    return ShareEstimate(
        **found,
        alpha=alpha,
        warnings=[*sample.notes, *doubts],
        diagnostics=facts,
        settings=settings,
    )


def _doubts(mix: Mix, counts: Tensor, stray: Tensor, widths: Tensor) -> list[str]:
    """By class: its rows in the reference, its share if that is doubted, its interval's width."""
    doubts = []
    if not mix.fits:
        doubts.append(
            f"The new rows fit no mix of the old classes (p = {max(mix.fit_pvalue, SMALLEST):.1g})."
            " X has moved within classes, or there is a new one, so the shares may be far off."
            " Label some new rows."
        )
    if stray.any():
        k = int(stray.argmax())
        doubts.append(
            f"Class {mix.labels[k]!r} has only {counts[k]:.0f} of the reference's rows, so its "
            "share is a guess, and it may have taken from the others'. Drop or merge such classes."
        )
    if widths.quantile(0.5) > _WIDE_INTERVAL:
        doubts.append(
            "X says too little of the classes to tell their shares. Pass features that predict "
            "them, such as a model's own."
        )
    return doubts
