"""The paper's linear logistic regression. On numbers it is least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.errors import require_number
from torch_c2st.functional.ridge import (
    NormalEquations,
    logistic_loss,
    stable_root,
)
from torch_c2st.learners.base import MAX_LOGIT, MemberwiseLearner, Problem
from torch_c2st.runtime import Rng, narrow, widen


def fit_linear(
    basis: Tensor,
    target: Tensor,
    weight: Tensor,
    penalty: float,
    *,
    logistic: bool,
    steps: int = 25,
) -> Tensor:
    """Minimise sum_i w_i loss_i + penalty |beta|^2 / 2. Column 0 of `basis` is a free intercept."""
    penalties = widen(basis.new_full((basis.shape[1],), penalty))
    penalties[0] = 0
    if not logistic:
        equations = NormalEquations.of(basis, target, weight)
        return narrow(
            torch.cholesky_solve(equations.moment, stable_root(equations.gram, penalties)), basis
        )
    beta = widen(basis.new_zeros((basis.shape[1], 1)))
    lengths = beta.new_tensor([1, 0.5, 0.2, 0.05, 0])
    for _ in range(steps):
        probability = (basis @ narrow(beta, basis)).sigmoid()
        curvature = weight * (probability * (1 - probability))[:, 0].clamp(min=1e-6)
        gradient = (
            widen(basis.T @ ((target - probability) * weight[:, None])) - penalties[:, None] * beta
        )
        hessian = widen(basis.T @ (basis * curvature[:, None]))
        step = torch.cholesky_solve(gradient, stable_root(hessian, penalties))
        betas = beta + step * lengths
        loss = logistic_loss(basis, target, weight, penalties, betas)
        beta = betas[:, loss.argmin()[None]]
        if loss[-1] - loss.min() < 1e-3:
            break
    return narrow(beta, basis)


def with_intercept(values: Tensor) -> Tensor:
    return torch.cat([values.new_ones((len(values), 1)), values], 1)


def fit_and_apply(
    problem: Problem, basis: Tensor, train: Tensor, predict: Tensor, penalty: float
) -> Tensor:
    logistic, basis = problem.task != "regression", with_intercept(basis)
    target, weight = problem.target[train].to(basis), problem.weights[train].to(basis)
    prediction = basis[predict] @ fit_linear(
        basis[train], target, weight, penalty, logistic=logistic
    )
    return prediction.clamp(-MAX_LOGIT, MAX_LOGIT) if logistic else prediction


@dataclass(frozen=True)
class LLR(MemberwiseLearner):
    """Linear logistic regression, by Newton's method: logit P(group 2 | x) = b0 + b'x.

    Args:
        penalty: Adds penalty |b|^2 / 2 to the summed loss. The default only keeps b finite.

    >>> from torch_c2st.methods import MMD
    >>> method = MMD(ratio=LLR())
    """

    penalty: float = 1e-4

    def __post_init__(self) -> None:
        require_number("penalty", self.penalty, "0 or more", lambda penalty: penalty >= 0)

    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        return fit_and_apply(problem, problem.x.dense(), train, predict, self.penalty)
