"""Overlap, effective sample size and balance, from the held-out log-odds of the group."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.functional.links import fit_folds
from torch_c2st.functional.transforms import compress, log_radius, ranks, unit_scale
from torch_c2st.learners.additive.columns import NARROW
from torch_c2st.learners.linear import with_intercept
from torch_c2st.runtime import SEARCHED_ROWS, Rng, widen

# A row whose propensity is this near 0 or 1 lies outside the overlap.
_OUTSIDE = 0.02
# Areas under the ROC curve: from what a search among noise can reach, to what it cannot.
_EVEN, _CLEARLY_APART = 0.53, 0.8
# Of the pictures.
_BINS, _SHOWN_COLUMNS = 25, 12


@dataclass
class Findings:
    diagnostics: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    inconclusive: str | None = None


def rough_logit(sample: Sample, rng: Rng) -> Tensor:
    """Held-out log-odds from lines and the rows' radius, for methods that fit none of their own."""
    x = sample.x.dense().clamp(-6, 6)
    basis = with_intercept(torch.cat([compress(x, 64, rng), unit_scale(log_radius(x))], 1))
    split, z = cross_split(sample.second, 2, sample.clusters), sample.z[:, None]
    penalty = widen(torch.ones_like(basis[0]))
    betas = fit_folds(basis, z, split.train.float(), penalty, "logistic", steps=6)
    return (basis @ betas[:, 0].T).gather(1, split.owner[:, None])[:, 0]


def unflattered(sample: Sample, logit: Tensor, rng: Rng) -> Tensor:
    """The log-odds to judge overlap by.

    Among many columns a model finds terms that part any two groups a little, even with each row's
    coefficients held out. Unless they part clearly, a plain linear model speaks.
    """
    if sample.x.numeric.shape[1] <= NARROW or not _EVEN < _auc(sample, logit) < _CLEARLY_APART:
        return logit
    return rough_logit(sample, rng)


def _auc(sample: Sample, logit: Tensor) -> float:
    n1, n2 = sample.sizes
    return (float(ranks(logit[:, None])[sample.second].mean()) * len(sample) - n2 / 2) / n1


def assess_overlap(sample: Sample, logit: Tensor) -> Findings:
    second = sample.second
    even = logit - sample.z.mean().logit()
    propensity, ratio = even.sigmoid(), (-even[second]).softmax(0)
    overlap = min(1.0, float(propensity[~second].mean() + (1 - propensity[second]).mean()))
    auc = _auc(sample, logit)
    crossed = int(((even > 0) != second).sum())
    balance = _balance(sample, even)
    findings = Findings(
        diagnostics={
            "overlap": overlap,
            "rows_outside_overlap": int(((propensity - 0.5).abs() > 0.5 - _OUTSIDE).sum()),
            "effective_sample_size": float(1 / ratio.square().sum()),
            "group_auc": auc,
            "imbalance_before": max(abs(row["before"]) for row in balance),
            "imbalance_after": max(abs(row["after"]) for row in balance),
        },
        details={
            "overlap": [
                propensity[side].cpu().histc(_BINS, 0, 1).long().tolist()
                for side in (~second, second)
            ],
            "balance": balance[:_SHOWN_COLUMNS],
        },
    )
    if auc > 0.995 and crossed <= max(2, len(sample) // 1000):
        findings.inconclusive = (
            "The groups do not overlap: X alone tells which group a row is in, so no similar "
            "rows can be compared. Leave out whatever separates them, or gather overlapping rows."
        )
    elif auc > 0.985:
        findings.warnings.append(
            f"The groups barely overlap: X alone puts all but {crossed} of {len(sample)} rows in "
            "the right group. The result speaks only of the few rows where the groups meet."
        )
    return findings


def _balance(sample: Sample, even: Tensor) -> list[dict[str, Any]]:
    """Each column's gap in means, in standard deviations, before and after weighting group 2."""
    part, even = sample[:SEARCHED_ROWS], even[:SEARCHED_ROWS]
    x, second = part.x.dense(), part.second
    weights = torch.stack([torch.zeros_like(even), -even]).masked_fill(~second, -1e9).softmax(1)
    first = (~second).float()
    spread = (x - x.mean(0)).square_().mean(0).sqrt().clamp(min=1e-6)
    before, after = (weights - first / first.sum().clamp(min=1)) @ x / spread
    worst = torch.maximum(before.abs(), after.abs()).argsort(descending=True, stable=True)
    extremes = [int(gaps.abs().argmax()) for gaps in (before, after)]
    order = list(dict.fromkeys(worst[:_SHOWN_COLUMNS].tolist() + extremes))
    names = part.x.dense_names()
    return [
        {"column": names[j], "before": b, "after": a}
        for j, b, a in zip(order, before[order].tolist(), after[order].tolist(), strict=True)
    ]
