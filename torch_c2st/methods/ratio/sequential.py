"""A classifier's score for each row, from a classifier that saw only the rows before it.

The score of a later row is then unrelated to its group if Y given X is the same, however well or
badly the classifier learned. So all but the first run of rows can be tested. A run's scores are
projected among its own and later rows: passed back to earlier ones, they would meet the very groups
that they were learned from.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import Split, position_in_group
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.learners.adapters import LearnerSpec, as_learner
from torch_c2st.learners.base import Problem
from torch_c2st.learners.fitting import classify
from torch_c2st.learners.linear import fit_linear, with_intercept
from torch_c2st.learners.neural.network import Network
from torch_c2st.methods.ratio.base import centre_on_x, weighted_features
from torch_c2st.runtime import Rng, chunks

# The plainest change is the likeliest, so its features are the largest and are learned first.
_POWERS = {
    "mean": 1.0,
    "classes": 1.0,
    "label noise": 0.8,
    "spread": 0.4,
    "correlation": 0.4,
    "shape": 0.15,
}
# The network sees so many columns of X, smaller than the residuals so that it learns those first.
_SEEN_COLUMNS, _SEEN_SCALE = 6, 0.5
# So many other rows lend each row their residuals.
_STAND_INS = 6
# So many residuals may have a slope that varies with X.
_VARYING = 4
# A score with less spread than the first is constant. One is cut off at the second, in sds.
_FLAT, _BOUND = 1e-7, 4.0
# The earlier rows' evidence for a witness is rough, and is discounted by this factor.
_DOUBT, _WITNESS_RUNS = 4.0, 7


@dataclass(frozen=True)
class Scores:
    """`run` numbers each row's run from 0, or is -1 if it only trains.

    `centred` is the score less its mean given X.
    """

    run: Tensor
    logit: Tensor
    centred: Tensor

    def pooled(self, adjustment: Adjustment) -> Tensor:
        """One projected column. Each run has unit scale, times the root of the rows before it."""
        runs = torch.arange(int(self.run.max()) + 1, device=self.run.device)
        inside = (self.run[:, None] == runs).float()
        counts = inside.sum(0).clamp(min=1)
        by_run = (self.centred[:, None] - self.centred @ inside / counts) * inside
        spread = (by_run.square().sum(0) / counts).sqrt()
        scaled = (by_run / torch.where(spread > _FLAT, spread, torch.inf)).clamp(-_BOUND, _BOUND)
        residuals = [
            adjustment.residualiser.remove_among(each[:, None] * (k + 1) ** 0.5, self.run >= k)
            for k, each in enumerate(scaled.T)
        ]
        return torch.stack(residuals).sum(0)


def sequential_scores(
    classifier: LearnerSpec,
    learner: LearnerSpec,
    sample: Sample,
    adjustment: Adjustment,
    runs: int,
    share: float,
    rng: Rng,
) -> Scores:
    """The last `runs` times `share` of each group's rows are scored."""
    second, chosen = sample.second, as_learner(classifier, Network())
    run = _runs(second, runs, share)
    split = Split(run < torch.arange(runs, device=run.device)[:, None], run.clamp(min=0))
    # These weights make X alike in both groups, as r does, and are bounded.
    weight = adjustment.scorer.error.abs()
    totals = torch.where(second, weight[second].sum(), weight[~second].sum())
    weight = weight * len(weight) / (2 * totals).clamp(min=1e-9)
    if isinstance(chosen, Network) and chosen.module is None and chosen.backbone == "mlp":
        logit, centred = _of_residuals(chosen, adjustment, second, split, run, weight, rng)
        if adjustment.wide:
            centred = _with_witnesses(centred, adjustment, second, run)
    else:
        logit = classify(chosen, sample.x, second, split, rng, weight, sample.y)
        centred, rows = torch.zeros_like(logit), run >= 0
        bounded = logit.sigmoid()[rows]
        if bounded.std() > 1e-6:
            centred[rows] = centre_on_x(learner, adjustment, bounded, second, rng, rows)
    return Scores(run, logit, centred * (run >= 0))


def _runs(second: Tensor, runs: int, share: float) -> Tensor:
    place = (position_in_group(second) + 0.5) / torch.where(second, second.sum(), (~second).sum())
    return ((place - 1) / share + runs).floor().long().clamp(-1, runs - 1)


def sparse_witness(adjustment: Adjustment, second: Tensor) -> Tensor:
    """One projected column: for each run, the columns of a wide Y that stood out before it."""
    run = _runs(second, _WITNESS_RUNS, 1 / (_WITNESS_RUNS + 1))
    centred = _with_witnesses(None, adjustment, second, run)
    return Scores(run, centred, centred).pooled(adjustment)


def _with_witnesses(
    network: Tensor | None, adjustment: Adjustment, second: Tensor, run: Tensor
) -> Tensor:
    """Mix the network's score with linear ones of a wide Y, which is too wide for it to learn.

    Each is weighted by its odds on the earlier rows. Without a network, only single columns enter.
    """
    mixed, z = torch.zeros_like(adjustment.logit), second.float()[:, None]
    for place in range(int(run.max()) + 1):
        # The group's own residuals would not do, since their model has seen the later rows.
        rows, earlier = run == place, adjustment.residualiser.remove_among(z, run < place)[:, 0]
        found = [] if network is None else [(network[rows], earlier.new_zeros(()))]
        for each in adjustment.wide:
            total, own = earlier @ each.values, earlier.square() @ each.values.square()
            if each.together and network is not None:
                spread = (2 * own.square().sum()).sqrt().clamp(min=_FLAT)
                size = (total.square() - own).sum() / spread
                odds = size.clamp(min=0).square() / _DOUBT + math.log(each.together / _DOUBT)
                found.append((each.values[rows] @ total, odds))
            if each.singly:
                scores = total / (own + own.mean() / _DOUBT).sqrt().clamp(min=_FLAT)
                evidence = scores.square() / 2
                odds = evidence.logsumexp(0) + math.log(each.singly / (_DOUBT * len(total)))
                found.append((each.values[rows] @ (scores * evidence.softmax(0)), odds))
        values, weights = (torch.stack(each, -1) for each in zip(*found, strict=True))
        mixed[rows] = unit_scale(values) @ weights.softmax(0) if rows.any() else 0
    return mixed


def _of_residuals(
    network: Network,
    adjustment: Adjustment,
    second: Tensor,
    split: Split,
    run: Tensor,
    weight: Tensor,
    rng: Rng,
) -> tuple[Tensor, Tensor]:
    """The network sees Y's residuals beside a few summaries of X.

    What X alone adds to a score is the mean score of that X with other rows' residuals. That
    fails for classes, whose residuals' size tells of X, so there only the linear part is kept.
    """
    residuals, rows = weighted_features(adjustment, _POWERS), len(second)
    columns = adjustment.columns
    relevance = (adjustment.indices.T @ columns.linear).square().sum(0)
    leading = columns.rank[:, relevance.topk(min(_SEEN_COLUMNS, columns.width)).indices]
    seen = _SEEN_SCALE * unit_scale(leading)
    values = torch.cat([residuals, seen], 1)
    problem = Problem(
        Features.raw(values), second.float()[:, None], "classification", split, weight
    )
    members = network.fit(problem, rng)
    if any(direction.kind == "classes" for direction in adjustment.directions):
        scores = torch.cat([members(values[part])[..., 0].T for part in chunks(rows)])
        logit = scores.gather(1, split.owner[:, None])[:, 0]
        return logit, _linear_part(scores, run, residuals, seen)
    logit = members.predict(values, split.owner)[:, 0]
    stand_ins = (torch.cat([each.expand(rows, -1), seen], 1) for each in residuals[:_STAND_INS])
    usual = torch.stack([members.predict(each, split.owner)[:, 0] for each in stand_ins]).mean(0)
    return logit, logit - usual


def _linear_part(scores: Tensor, run: Tensor, residuals: Tensor, seen: Tensor) -> Tensor:
    """What of each row's score is linear in the residuals, and so has mean 0 given X.

    `scores` has a column for each run. Its slopes come from the other rows, since on its own
    they would follow the nonlinear part too.
    """
    terms = torch.cat([residuals, (residuals[:, :_VARYING, None] * seen[:, None]).flatten(1)], 1)
    basis = with_intercept(torch.cat([terms, seen], 1))
    betas = [
        fit_linear(basis, score[:, None], (run != place).float(), 1.0)
        for place, score in enumerate(scores.T)
    ]
    slopes = torch.cat(betas, 1)[1 : 1 + terms.shape[1]]
    return (terms @ slopes).gather(1, run.clamp(min=0)[:, None])[:, 0]
