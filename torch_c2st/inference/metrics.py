"""A metric of a model, with its interval.

A metric is a function m(w) of the rows' weights, so a row's influence is w_i dm/dw_i, the
infinitesimal jackknife. A share gets Wilson's interval. Two intervals are combined into that of
their difference end by end (Zou and Donner, 2008), which keeps their skew.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_c2st.data.dependence import Dependence
from torch_c2st.data.predicted import Predicted
from torch_c2st.data.splits import sum_by
from torch_c2st.findings import Interval
from torch_c2st.functional.pvalues import critical_value
from torch_c2st.inference.influence import Influence

# A metric that takes no weights is computed once without each of so many bundles of rows.
_BUNDLES = 20
# A change matters from so much of a share, or this part of another metric's value.
_NOTABLE_SHARE, _NOTABLE_PART = 0.05, 0.25


@dataclass(frozen=True)
class Estimate:
    """A metric's `value`, from `low` to `high`."""

    value: float
    low: float
    high: float
    influence: Influence

    def __neg__(self) -> "Estimate":
        turned = self.influence @ -self.influence.terms.new_ones((1, 1))
        return Estimate(-self.value, -self.high, -self.low, turned)

    def less(self, other: "Estimate") -> Interval:
        """The two may share rows or clusters."""
        one, two, both = map(
            _standard_error, (self.influence, other.influence, self.influence - other.influence)
        )
        correlation = (one / two + two / one - both / one * both / two) / 2 if one and two else 0

        def margin(a: float, b: float) -> float:
            return math.hypot(a - b, math.sqrt(2 * max(0, 1 - correlation) * a) * math.sqrt(b))

        change = self.value - other.value
        return {
            "estimate": change,
            "low": change - margin(self.value - self.low, other.high - other.value),
            "high": change + margin(self.high - self.value, other.value - other.low),
        }


@dataclass(frozen=True)
class Metric:
    """One line of a scorecard.

    Attributes:
        formula: Its value at some rows, with their weights.
        better: Which way it should go, or None if that is not known.
        trials: Of a share, each row's trials. Its variance is at least a binomial's of that many.
        inflation: What chance may add to it.
        given: It is the caller's torchmetrics Metric, which autograd cannot follow.
    """

    name: str
    formula: Callable[[Predicted, Tensor], Tensor]
    better: Literal["lower", "higher", "nearer 0"] | None = "lower"
    trials: Callable[[Predicted], Tensor] | None = None
    inflation: Callable[[Predicted, Tensor], Tensor] | None = None
    given: bool = False

    def value(self, predicted: Predicted, weights: Tensor) -> float:
        rows = weights > 0
        return float(self.formula(predicted[rows], weights[rows].double()))

    def estimate(
        self, predicted: Predicted, weights: Tensor, dependence: Dependence, alpha: float
    ) -> Estimate:
        """Over the rows that have `weights`, which include any sampling weights. All on the CPU."""
        rows, weights = weights > 0, weights.double()
        own, kept = predicted[rows], weights[rows]
        influence = self._influence(predicted, weights, dependence)
        value, blocks = float(influence), influence.dependence[rows].count(len(kept))
        # Centring takes one block's worth of the variance, and without two only one row is known.
        unknown = blocks < 2 or bool(dependence.inconclusive)
        factor = len(kept) if unknown else blocks / (blocks - 1)
        error = math.sqrt(factor) * _standard_error(influence)
        freedom = math.inf if unknown else blocks - 1
        if self.trials:
            trials = self.trials(own)
            most = float((kept @ trials) ** 2 / (kept.square() @ trials).clamp(min=1e-300))
            count = min(most, value * (1 - value) / error**2) if 0 < value < 1 and error else most
            return Estimate(
                value, *_wilson(value, count, critical_value(freedom, alpha)), influence
            )
        standard = replace(influence, terms=influence.terms / (_standard_error(influence) or 1))
        freedom = min(freedom, standard.with_tail_freedom().freedom)
        margin = critical_value(freedom, alpha) * error
        lean = max(-margin / 2, min(margin / 2, standard.skew_shift(alpha) * error))
        low = value - margin + lean - (float(self.inflation(own, kept)) if self.inflation else 0)
        signed = self.given or self.better == "nearer 0" or value < 0
        return Estimate(value, low if signed else max(low, 0), value + margin + lean, influence)

    def _influence(
        self, predicted: Predicted, weights: Tensor, dependence: Dependence
    ) -> Influence:
        rows, terms = weights > 0, torch.zeros_like(weights)
        if not self.given:
            with torch.inference_mode(False), torch.enable_grad():
                kept = weights[rows].requires_grad_()
                value = self.formula(predicted[rows], kept)
                terms[rows] = (torch.autograd.grad(value, kept)[0] * kept).detach()
            return Influence(value.detach()[None], terms[:, None], dependence)
        places = torch.arange(len(weights), device="cpu")
        blocks = places if dependence.blocks is None else dependence.blocks
        bundles = blocks.unique(return_inverse=True)[1] % _BUNDLES
        whole, sizes = self.value(predicted, weights), sum_by(rows.double(), bundles)
        for k in sizes.nonzero()[:, 0].tolist() if sizes.count_nonzero() > 1 else []:
            pull = whole - self.value(predicted, weights * (bundles != k))
            terms[rows & (bundles == k)] = pull * (1 / sizes[k] - 1 / sizes.sum())
        return Influence(weights.new_tensor([whole]), terms[:, None], Dependence(bundles))

    def notable(self, before: Estimate) -> float:
        """How much worse it must get to matter, where the caller has not said."""
        if self.trials:
            return _NOTABLE_SHARE
        return _NOTABLE_PART * max(abs(before.low), abs(before.high))

    def harm(self, before: Estimate, after: Estimate) -> Interval:
        """The change, with the sign that makes worse positive."""

        def badness(each: Estimate) -> Estimate:
            turns = self.better == "higher" or (self.better == "nearer 0" and each.value < 0)
            return -each if turns else each

        return badness(after).less(badness(before))


def _standard_error(influence: Influence) -> float:
    """Also where the squares of its terms would overflow."""
    unit = float(influence.terms.abs().max()) or 1.0
    return unit * float(replace(influence, terms=influence.terms / unit).errors)


def _wilson(share: float, trials: float, critical: float) -> tuple[float, float]:
    if trials <= 0:
        return 0.0, 1.0
    spread = critical**2 / trials
    margin = math.sqrt(max(0, spread * share * (1 - share)) + spread**2 / 4)
    low, high = ((share + spread / 2 + sign * margin) / (1 + spread) for sign in (-1, 1))
    return min(low, share), max(high, share)
