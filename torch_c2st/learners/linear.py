"""Linear models with a fixed penalty: the paper's two logistic regressions, and least squares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.errors import require_count, require_number, require_positive
from torch_c2st.functional.kernels import gaussian, median_bandwidth, nystrom_map
from torch_c2st.functional.ridge import NormalEquations, logistic_loss, stable_root
from torch_c2st.learners.base import MAX_LOGIT, MemberwiseLearner, Problem
from torch_c2st.runtime import Rng, narrow, widen

_MOST_NEWTON_STEPS = 25


def with_intercept(values: Tensor) -> Tensor:
    return torch.cat([values.new_ones((len(values), 1)), values], 1)


def fit_linear(basis: Tensor, target: Tensor, weight: Tensor, penalty: float) -> Tensor:
    """Minimise sum_i w_i |y_i - b_i' beta|^2 + penalty |beta|^2. Column 0 is a free intercept."""
    equations = NormalEquations.of(basis, target, weight)
    root = stable_root(equations.gram, _penalties(basis, penalty))
    return narrow(torch.cholesky_solve(equations.moment, root), basis)


def _fit_logistic(basis: Tensor, target: Tensor, weight: Tensor, penalty: float) -> Tensor:
    """The same for twice the logistic loss, by damped Newton steps until it settles."""
    penalties, beta = _penalties(basis, penalty), widen(basis.new_zeros((basis.shape[1], 1)))
    lengths = beta.new_tensor([1, 0.5, 0.2, 0.05, 0])
    for _ in range(_MOST_NEWTON_STEPS):
        probability = (basis @ narrow(beta, basis)).sigmoid()
        curvature = weight * (probability * (1 - probability))[:, 0].clamp(min=1e-6)
        gradient = widen(basis.T @ ((target - probability) * weight[:, None]))
        gradient -= penalties[:, None] * beta
        hessian = widen(basis.T @ (basis * curvature[:, None]))
        step = torch.cholesky_solve(gradient, stable_root(hessian, penalties))
        betas = beta + step * lengths
        loss = logistic_loss(basis, target, weight, penalties, betas)
        beta = betas[:, loss.argmin()[None]]
        if loss[-1] - loss.min() < 1e-3:
            break
    return narrow(beta, basis)


def _penalties(basis: Tensor, penalty: float) -> Tensor:
    penalties = widen(basis.new_full((basis.shape[1],), penalty))
    penalties[0] = 0
    return penalties


def _fit_and_apply(
    problem: Problem, features: Tensor, train: Tensor, predict: Tensor, penalty: float
) -> Tensor:
    basis = with_intercept(features)
    known = basis[train], problem.target[train].to(basis), problem.weights[train].to(basis)
    if problem.task == "regression":
        return basis[predict] @ fit_linear(*known, penalty)
    return (basis[predict] @ _fit_logistic(*known, penalty)).clamp(-MAX_LOGIT, MAX_LOGIT)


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
        return _fit_and_apply(problem, problem.x.dense(), train, predict, self.penalty)


@dataclass(frozen=True)
class KLR(MemberwiseLearner):
    """Kernel logistic regression with k(a, b) = exp(-|a - b|^2 / sigma2), on Nystrom features.

    It minimises the mean loss plus penalty |theta|^2 / 2, in the kernel's norm.

    Args:
        sigma2: The paper uses 200. None takes twice the squared median distance.
        penalty: The paper's 0.0005.
        landmarks: How many training rows span the fit. With all of them it is exact.
        standardize: False leaves X in the caller's units.

    >>> from torch_c2st.methods import MMD
    >>> method = MMD(ratio=KLR(sigma2=200))
    """

    sigma2: float | None = None
    penalty: float = 5e-4
    landmarks: int = 256
    standardize: bool = True

    def __post_init__(self) -> None:
        if self.sigma2 is not None:
            require_positive("sigma2", self.sigma2)
        require_positive("penalty", self.penalty)
        require_count("landmarks", self.landmarks, 2)

    def fit_member(self, problem: Problem, train: Tensor, predict: Tensor, rng: Rng) -> Tensor:
        x = problem.x.dense(standardized=self.standardize)
        x = x - x.mean(0)
        x = x / (median_bandwidth(x[train]) if self.sigma2 is None else (self.sigma2 / 2) ** 0.5)
        anchors = x[train][: self.landmarks]
        basis = gaussian(x, anchors) @ nystrom_map(gaussian(widen(anchors), widen(anchors)), x)
        penalty = self.penalty * float(problem.weights[train].sum())
        return _fit_and_apply(problem, basis, train, predict, penalty)
