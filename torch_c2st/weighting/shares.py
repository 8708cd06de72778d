"""The classes' shares in rows that have no labels yet, if only their mix has moved.

If X given Y is the same, then for any function f of X

    mean_2(f) = sum_k share_k mean_1(f | class k).

With f a classifier's probabilities, these equations are those of Lipton, Wang and Smola (2018), and
hold however badly it is calibrated. They are solved with the probabilities under the new mix, which
is as sharp as maximum likelihood (Alexandari, Kundaje and Shrikumar, 2020). Other functions of X
must satisfy them too, which tests the assumption (Hansen, 1982).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st import formats
from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.errors import require
from torch_c2st.findings import Diagnostics, Settings, SharesData
from torch_c2st.functional.transforms import compress, ranks
from torch_c2st.inference.class_model import ClassModel, class_codes
from torch_c2st.inference.influence import Influence
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.result import Presentable, plain_fields
from torch_c2st.runtime import Rng

_ROWS_A_CLASS, _MOST_CLASSES = 4, 2048
_EM_STEPS, _PRIOR_ROWS = 200, 1.0
_COMPONENTS = 24
# Variances of the likelihood's bias that are tried, in those of the reference's own shares.
_BIASES = (0.3, 1.0, 3.0, 10.0, 100.0)
# The chance that a true mix of the old classes is said to fit no mix.
_NEEDLESS_WARNING = 0.01
# An interval wider than this says little.
_WIDE = 0.5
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

    shares: dict[Any, float]
    low: dict[Any, float]
    high: dict[Any, float]
    weights: dict[Any, float]
    before: dict[Any, float]
    alpha: float
    warnings: list[str] = field(default_factory=list)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)

    def to_dict(self) -> SharesData:
        """Plain JSON values, with a format version. Each dict becomes a list, beside `classes`."""
        lists = {name: list(getattr(self, name).values()) for name in _BY_CLASS}
        head = formats.header("shares") | {"classes": list(self.shares)}
        return cast(SharesData, {**head, **plain_fields(self), **lists})

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Undo `to_dict`."""
        parts = formats.read_fields("shares", data, cls)
        for name in _BY_CLASS:
            parts[name] = dict(zip(data["classes"], parts[name], strict=True))
        return cls(**parts)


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

    def mean(self, values: Tensor) -> Influence:
        """Group 1's mean of (n, k) values under the new mix."""
        means, terms = _within_classes(values, self.codes, self.unbounded.estimate)
        at_known_means = self.unbounded @ means
        return replace(at_known_means, terms=at_known_means.terms + terms)


def solve_mix(sample: Sample, rng: Rng) -> Mix:
    """`sample.y` holds the classes. In group 2 it is a placeholder, and is never read."""
    require(len(sample.y.names) == 1, "y1 must be one column of classes.")
    (labels, codes), (n1, n2) = class_codes(sample.y), sample.sizes
    require(
        2 <= len(labels) <= min(_MOST_CLASSES, n1 // _ROWS_A_CLASS),
        f"y1 has {len(labels):,} different values in {n1:,} rows. It must hold from 2 to "
        f"{_MOST_CLASSES:,} classes, with {_ROWS_A_CLASS} rows for an average one.",
    )
    columns = Columns.of(sample.x, rng)
    probabilities = ClassModel(sample, columns, labels, codes, rng).strict_reference.cpu().double()
    codes, second = codes.masked_fill(sample.second, -1).cpu(), sample.second.cpu()
    before = codes[~second].bincount().double() / n1
    shares = before
    for _ in range(_EM_STEPS):
        posterior = _reweighted(probabilities[second], shares / before)
        shares = (posterior.sum(0) + _PRIOR_ROWS * len(labels) * before) / (
            n2 + _PRIOR_ROWS * len(labels)
        )
    posterior = _reweighted(probabilities, shares / before)
    means = _within_classes(posterior, codes, shares)[0]
    inverse, seen = torch.linalg.pinv(means, rtol=1e-8), posterior[second].mean(0)
    unbounded = seen @ inverse
    terms = _within_classes(posterior, codes, unbounded)[1]
    influence = ((posterior - seen) * second[:, None] / n2 - terms) @ inverse
    mix = Mix(labels, codes, shares, Influence(unbounded, influence, sample.dependence.cpu()), 1.0)
    mix = replace(mix, shares=_corrected(mix, n1))
    checks = [
        probabilities.amax(1, True),
        compress(columns.linear, _COMPONENTS, rng).cpu().double(),
    ]
    checks.append(checks[1].square().sum(1, True))
    return replace(mix, fit_pvalue=_fit(mix, ranks(torch.cat(checks, 1))))


def _corrected(mix: Mix, rows: int) -> Tensor:
    """The likelihood's shares, moved towards the equations' as far as those can be trusted.

    The first are biased if the probabilities are miscalibrated, and the second noisy where X hardly
    tells two classes apart. The size of that bias is chosen by marginal likelihood.
    """
    gap, noise = mix.unbounded.estimate - mix.shares, mix.unbounded.covariance()
    shape = (mix.shares.diag() - mix.shares.outer(mix.shares)) / rows
    identity = 1e-12 * torch.eye(len(gap), dtype=gap.dtype, device="cpu") + 1 / len(gap) / rows
    totals = [size * shape + noise + identity for size in _BIASES]
    steps = [torch.linalg.solve(total, gap) for total in totals]
    costs = [float(gap @ step + total.logdet()) for step, total in zip(steps, totals, strict=True)]
    best = costs.index(min(costs))
    shares = (mix.shares + _BIASES[best] * shape @ steps[best]).clamp(min=0)
    return shares / shares.sum()


def _reweighted(probabilities: Tensor, weights: Tensor) -> Tensor:
    return torch.nn.functional.normalize(probabilities * weights, p=1)


def _within_classes(values: Tensor, codes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's mean in group 1, and each row's influence on their sum weighted by `shares`."""
    hot = one_hot(codes, len(shares)).double()
    counts = hot.sum(0)
    means = hot.T @ values / counts[:, None]
    weights = shares / (counts * (counts - 1).clamp(min=1)).sqrt()
    return means, (values - hot @ means) * (hot @ weights)[:, None]


def _fit(mix: Mix, checks: Tensor) -> float:
    """The p-value of the gaps that the mix leaves in the means of `checks`."""
    second = mix.codes < 0
    dependence = mix.unbounded.dependence
    gaps = Influence.of_mean(checks, second, dependence) - mix.mean(checks)
    values, vectors = torch.linalg.eigh(gaps.covariance())
    real = values > 1e-6 * checks.var(0).mean() / len(checks)
    statistic, count = (
        float(((gaps.estimate @ vectors)[real].square() / values[real]).sum()),
        int(real.sum()),
    )
    units = (
        min(int(second.sum()), int((~second).sum()))
        if dependence.exchangeable
        else dependence.count(len(checks))
    )
    spare = max(1, units - count)
    of_checks = (
        scipy.special.fdtrc(count, spare, statistic * spare / (count * units)) if count else 1.0
    )
    # A share far below 0 is no mix either.
    errors = mix.unbounded.errors.clamp(min=1 / len(checks))
    negative = len(errors) * scipy.special.ndtr(float((mix.unbounded.estimate / errors).min()))
    return float(min(1.0, of_checks / 0.9, negative / 0.1))


def misfit(mix: Mix) -> list[str]:
    if mix.fits:
        return []
    return [
        f"The new rows fit no mix of the old classes (p = {max(mix.fit_pvalue, 1e-300):.1g}). "
        "X has moved within "
        "classes, or there is a new one, so the shares may be far off. Label some new rows."
    ]


def estimate(sample: Sample, alpha: float, settings: Settings, rng: Rng) -> ShareEstimate:
    mix, (n1, n2) = solve_mix(sample, rng), sample.sizes
    middle = mix.unbounded.estimate
    margin = mix.unbounded.margins(alpha).clamp(min=-scipy.special.ndtri(alpha / 2) / n2)
    low = torch.minimum(mix.shares, middle - margin).clamp(min=0)
    high = torch.maximum(mix.shares, middle.clamp(min=0) + margin).clamp(max=1)
    before = mix.codes[mix.codes >= 0].bincount().double() / n1
    doubts = [*sample.notes, *misfit(mix)]
    counts = (before * n1).round()
    if (stray := (counts < _FEW_ROWS) & (mix.shares > _STRAY_WEIGHT * before)).any():
        k = int((mix.shares * stray).argmax())
        doubts.append(
            f"Class {mix.labels[k]!r} has only {counts[k]:.0f} of the reference's rows, so its "
            "share is a guess, and it may have taken from the others'. Drop or merge such classes."
        )
    if np.median((high - low).numpy()) > _WIDE:
        doubts.append(
            "X says too little of the classes to tell their shares. Pass features that predict "
            "them, such as a model's own."
        )
    parts = mix.shares, low, high, mix.shares / before, before
    found: dict[str, Any] = {
        name: dict(zip(mix.labels, part.tolist(), strict=True))
        for name, part in zip(_BY_CLASS, parts, strict=True)
    }
    facts: Diagnostics = {"rows": [n1, n2], "fit_pvalue": mix.fit_pvalue}
    return ShareEstimate(
        **found, alpha=alpha, warnings=doubts, diagnostics=facts, settings=settings
    )
