"""Which class became which.

If a share s of class a is now labelled b, the chance of b at X rises by s p_a(X), with p the
reference's chances. So the gap in b is regressed on p_a, for the clearest pair, again and again.
"""

from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features, one_hot
from torch_c2st.diagnosis.gap import MOST_CLASSES, Gauge
from torch_c2st.functional.pvalues import SMALLEST, studentize
from torch_c2st.methods.doubly_robust.responses import calibrated

_MOST_TRANSITIONS, _FEW_VALUES = 8, 20
# A new mix of classes changes the chances only where both classes are likely. Relabelling must
# beat that reading by this many sigmas to be told from it.
_CLEARER = 1.0
# The share of labels taken to be changed at random, so that unexplained oddities rank too.
_BACKGROUND = 0.002
_LEAST_VARIANCE = 0.005


@dataclass(frozen=True)
class Classes:
    """`chances` (n, classes) are the reference's, held out."""

    labels: list[Any]
    codes: Tensor
    chances: Tensor

    @classmethod
    def of(cls, gauge: Gauge) -> "Classes | None":
        """None unless Y is one column of classes, or of a few whole numbers."""
        if (found := class_codes(gauge.sample.y)) is None:
            return None
        labels, codes = found
        hot, first = one_hot(codes, len(labels)), ~gauge.sample.second
        return cls(labels, codes, calibrated(gauge.predict(hot, among=first), hot, first))

    def transitions(self, gauge: Gauge, alpha: float) -> list[dict[str, Any]]:
        projection, count = gauge.adjustment.projection, len(self.labels)
        hot = one_hot(self.codes, count)
        left, chances = projection.remove(hot - self.chances), self.chances
        residual, pairs = projection.residual[:, None], count * (count - 1)
        contrast = projection.remove_locally(projection.error[:, None])
        # Where a class never occurs, its residuals are tiny but all of one sign.
        floor = (
            _LEAST_VARIANCE * (chances.square().T @ residual.square()).expand(count, count) + 1e-12
        )
        found: list[dict[str, Any]] = []
        open_pairs = ~torch.eye(count, dtype=torch.bool, device=hot.device)
        for _ in range(min(pairs, _MOST_TRANSITIONS)):
            pulls = left * residual
            observed = chances.square().T @ pulls.square()
            scores = studentize(chances.T @ pulls, observed + floor)
            a, b = divmod(int(scores.where(open_pairs, -torch.inf).argmax()), count)
            terms, effect = chances[:, a] * pulls[:, b], chances[:, a] * contrast[:, 0]
            sigmas = float(terms.sum() / (gauge.standard_error(terms) ** 2 + floor[a, b]).sqrt())
            if (pvalue := pairs * float(scipy.special.ndtr(-sigmas))) > alpha:
                break
            information = (residual[:, 0] * chances[:, a] @ effect).clamp(min=1e-6)
            share = float(terms.sum() / information)
            influence = (terms - share * effect * residual[:, 0] * chances[:, a]) / information
            bounds = {
                k: min(1.0, max(0.0, v))
                for k, v in gauge.interval(share, influence, 1, alpha).items()
            }
            mixed = terms * chances[:, b]
            found.append(
                {
                    "from": self.labels[a],
                    "to": self.labels[b],
                    "share": bounds["estimate"],
                    "low": bounds["low"],
                    "high": bounds["high"],
                    "rows": round(
                        bounds["estimate"] * float(chances[gauge.sample.second, a].sum())
                    ),
                    "pvalue": max(SMALLEST, pvalue),
                    "unlike": sigmas
                    > _CLEARER + float(mixed.sum()) / max(gauge.standard_error(mixed), 1e-12),
                }
            )
            open_pairs[a, b] = False
            left[:, b] -= share * effect
            left[:, a] += share * effect
        return found

    def suspicion(self, transitions: list[dict[str, Any]]) -> Tensor:
        """The odds that each row's label came by a transition, and not as in the reference."""
        count = len(self.labels)
        shares = self.chances.new_full((count, count), _BACKGROUND / count)
        for each in transitions:
            shares[self.labels.index(each["from"]), self.labels.index(each["to"])] += each["share"]
        odds = (self.chances @ shares) / (self.chances + _BACKGROUND / count)
        return odds.gather(1, self.codes[:, None])[:, 0]


def class_codes(y: Features) -> tuple[list[Any], Tensor] | None:
    if len(y.names) != 1:
        return None
    if y.levels:
        labels = [
            each if isinstance(each, int | float | str) else str(each) for each in y.levels[0]
        ]
        rest = ["(rarer classes)"] * (len(labels) > MOST_CLASSES)
        return labels[: MOST_CLASSES - len(rest)] + rest, y.codes[:, 0].clamp(max=MOST_CLASSES - 1)
    values, codes = y.original[:, 0].unique(return_inverse=True)
    few = len(values) <= _FEW_VALUES and not (values % 1).any()
    return (values.long().tolist(), codes) if few else None


def looks_like_class_numbers(y: Features) -> bool:
    """Whether Y is one numeric column that holds each of 0, 1, 2 and so on, and nothing else."""
    if y.levels or y.numeric.shape[1] != 1:
        return False
    values, counts = y.original.unique(return_counts=True)
    counted = torch.equal(values, torch.arange(len(values), device=values.device).to(values))
    return counted and len(values) > 2 and bool(counts.min() > 1)
