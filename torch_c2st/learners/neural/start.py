"""Where a network starts: a ridge fit on its fixed first layer, in closed form."""

import torch
from torch import Tensor, nn

from torch_c2st.data.splits import sum_by
from torch_c2st.learners.base import Problem
from torch_c2st.learners.linear import with_intercept
from torch_c2st.learners.neural.embedding import BUMPS, Embedding
from torch_c2st.learners.ridge import (
    NormalEquations,
    invert_root,
    learn_penalty,
    stable_root,
    weighted_gram,
    working_response,
)
from torch_c2st.runtime import narrow, widen

_MOST_ROWS, _FEW_COLUMNS = 20_000, 16
# Of the rows. It leaves a line that the likelihood rejects a few hundredths of its slope.
_MOST_PENALTY = 10.0
_ROUNDS = 3
# Enough for the log-odds to settle to about 0.01, even where the groups barely overlap.
_CONJUGATE_STEPS = 8
# Of the logistic loss, p (1 - p): a typical value, and a floor that keeps a step from overshooting.
_USUAL_CURVATURE, _LEAST_CURVATURE = 0.15, 0.01
_LEAST_FREEDOM, _SWITCHED_OFF = 0.2, 1e9


class Start(nn.Module):
    """`beta` maps an intercept and the embedding's `used` columns to each member's outputs."""

    def __init__(self, embedding: Embedding, used: Tensor, beta: Tensor) -> None:
        super().__init__()
        self.embedding, self.used, self.beta = embedding, nn.Buffer(used), nn.Buffer(beta)

    @classmethod
    def of(
        cls, x: Tensor, problem: Problem, train: Tensor, gate: Tensor, offset: Tensor
    ) -> tuple["Start", "Start"]:
        """One from the rows in `train`, to learn beside, and one from the stopping rows too.

        Members of a regression or a ratio share their few penalties. Classifiers do not: their
        scores are tested, and a penalty chosen with the tested labels would bias that.
        """
        rows = problem.split.train.any(0).nonzero()[:_MOST_ROWS, 0]
        apart, logistic = problem.task == "classification", problem.task != "regression"
        shared = gate[0] if apart else gate.square().mean(0).sqrt()
        embedding = Embedding.of(x[rows], shared)
        used, groups = embedding.start(shared)
        if apart:
            # A faint signal would lose to whichever of many penalties fitted the noise best.
            groups = groups.clamp(max=BUMPS + 1).where(groups >= BUMPS, groups.clamp(max=1))
        basis, weight = with_intercept(embedding(x[rows])[:, used]), problem.weights[rows]
        scale = 1 if logistic else problem.target_scale()
        centre = 0 if logistic else offset.mean(0)
        target, weight = (problem.target[rows] - centre) / scale, weight / weight.mean()
        members = problem.split.train[:, rows]
        learned = [
            _penalties(basis[own], target[own], weight[own], groups, logistic)
            for own in (members if apart else members.any(0, keepdim=True))
        ]
        kept = torch.stack([own_kept for _, own_kept in learned]).any(0)
        penalties = [
            p.masked_fill(~k.to(p.device), _SWITCHED_OFF)[kept.to(p.device)] for p, k in learned
        ]
        basis, fits = basis[:, kept], torch.stack([train[:, rows], members])
        solve = _logistic_fits if logistic else _linear_fits
        betas = [
            solve(basis, target, own.flatten(0, 1) * weight, penalty).unflatten(1, (2, -1))
            for own, penalty in zip(fits.chunk(len(penalties), 1), penalties, strict=True)
        ]
        beta = torch.cat(betas, 2).flatten(1, 2)
        beta[0] -= (offset[:, 0].repeat(2, 1) - centre) / scale
        early, full = (cls(embedding, used[kept[1:]], half.flatten(1)) for half in beta.chunk(2, 1))
        return early, full

    def forward(self, x: Tensor) -> Tensor:
        """The rows, followed by each member's start."""
        return torch.cat([x, with_intercept(self.embedding(x)[:, self.used]) @ self.beta], 1)


def _penalties(
    basis: Tensor, target: Tensor, weight: Tensor, groups: Tensor, logistic: bool
) -> tuple[Tensor, Tensor]:
    """By marginal likelihood. Also marks the columns of the groups that are not switched off."""
    lines, groups = groups < BUMPS, groups.unique(return_inverse=True)[1]
    spread = sum_by((basis - basis.mean(0)).square().mean(0), groups)[groups]
    penalty, logit = widen(4 * spread.clamp(min=1e-3)), torch.zeros_like(target)
    penalty[0], groups = 0, groups.to(penalty.device)
    for _ in range(_ROUNDS if logistic else 1):
        working = working_response(logit, target, weight) if logistic else (target, weight)
        steps = 2 if logistic else 2 * _ROUNDS
        penalty, beta, freedom = learn_penalty(
            NormalEquations.of(basis, *working), penalty, groups, steps=steps, known_noise=logistic
        )
        logit = (basis @ narrow(beta, basis)).clamp(-8, 8)
    penalty = penalty.clamp(max=_MOST_PENALTY * len(basis))
    # Lines are always kept, however much they are shrunk, so that a score is never flat.
    return penalty, (sum_by(freedom, groups)[groups] > _LEAST_FREEDOM).to(basis.device) | lines


def _linear_fits(basis: Tensor, target: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """(columns, fits, outputs) coefficients: a ridge regression for each row of `weights`."""
    betas = []
    for weight in weights:
        own = weight > 0
        equations = NormalEquations.of(basis[own], target[own], weight[own])
        betas.append(torch.cholesky_solve(equations.moment, stable_root(equations.gram, penalty)))
    return narrow(torch.stack(betas, 1), basis)


def _logistic_fits(basis: Tensor, target: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """The same under the logistic loss, all at once by Polak and Ribiere's conjugate gradients.

    The fits share one preconditioner. It reads no label, so none reaches a fit that left it out.
    """
    used = weights.any(0)
    basis, target, weights = basis[used], target[used], weights[:, used]
    gram = weighted_gram(basis, _USUAL_CURVATURE * weights.mean(0))
    whitener = narrow(invert_root(stable_root(gram, penalty)), basis)
    weights, penalty = weights.T, narrow(penalty, basis)[:, None]
    beta, logit = basis.new_zeros((len(penalty), weights.shape[1])), torch.zeros_like(weights)
    direction = last = torch.zeros_like(beta)
    for _ in range(_CONJUGATE_STEPS):
        chance = logit.sigmoid()
        slope = basis.T @ (weights * (target - chance)) - penalty * beta
        descent = whitener @ slope
        carried = (descent * (descent - last)).sum(0) / last.square().sum(0).clamp(min=1e-12)
        direction, last = whitener.T @ descent + carried.clamp(min=0) * direction, descent
        move = basis @ direction
        bend = weights * (chance * (1 - chance)).clamp(min=_LEAST_CURVATURE) * move.square()
        curvature = bend.sum(0) + (penalty * direction.square()).sum(0)
        length = (slope * direction).sum(0) / curvature.clamp(min=1e-12)
        beta, logit = beta + length * direction, logit + length * move
    return beta[..., None]


def relevance(x: Tensor, problem: Problem, train: Tensor) -> Tensor:
    """Scale for each member's inputs, so that a few useful columns are not lost among thousands."""
    if x.shape[1] <= _FEW_COLUMNS:
        return x.new_ones((len(train), x.shape[1]))
    x, target = x[:_MOST_ROWS], problem.target[:_MOST_ROWS, :4]
    weight = (train * problem.weights)[:, :_MOST_ROWS]
    weight = weight / weight.sum(1, keepdim=True).clamp(min=1e-9)
    strength = x.new_zeros((len(train), x.shape[1]))
    for values in (x, x.abs()):
        values = values - values.mean(0)
        squares = values.square()
        for column in target.T:
            residual = weight * (column - (weight @ column)[:, None])
            z_square = (residual @ values).square() / (residual.square() @ squares).clamp(min=1e-12)
            clear = (z_square - 2 * torch.tensor(x.shape[1], device=x.device).log()).clamp(min=0)
            strength += clear + (z_square.mean(1, keepdim=True) - 1).clamp(min=0.01)
    return (8 * strength / strength.sum(1, keepdim=True)).clamp(max=1).sqrt()
