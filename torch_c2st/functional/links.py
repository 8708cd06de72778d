"""Penalised regression under one of several losses, for many folds at once.

Each fit minimises  sum_i w_i loss(y_i, b_i' beta) + sum_j penalty_j beta_j^2 / 2.  With these
canonical links the gradient is always  B' W (mean(eta) - y) + penalty beta  (McCullagh and Nelder,
1989), so one solver serves all. "absolute" is the loss sqrt(1 + r^2) of a residual r, which fits a
median if Y is in units far below its errors.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_c2st.functional.products import product
from torch_c2st.functional.ridge import invert_root, stable_root, weighted_gram
from torch_c2st.runtime import known_to_hold, narrow, widen

# A floor under a loss's curvature keeps a step from overshooting where the fit is sure.
_LEAST_CURVATURE = 0.01
# A typical curvature of each link's loss, for the preconditioner.
_USUAL_CURVATURE = {"gaussian": 1.0, "logistic": 0.15, "softmax": 0.05}
_USUAL_CURVATURE |= {"poisson": 1.0, "absolute": 0.1}
# A step that raises the loss by more than its rounding is quartered, up to so many times.
_RETREATS, _ROUNDING = 5, 1e-5
# Beside the functions, so few rows repay a second factorisation.
_FEW_ROWS = 0.75


def _mean(eta: Tensor, link: str) -> Tensor:
    if link in ("gaussian", "absolute"):
        return eta
    if link == "poisson":
        return eta.exp()
    return eta.sigmoid() if link == "logistic" else eta.softmax(1)


def _losses(eta: Tensor, target: Tensor, link: str) -> Tensor:
    """(fits, rows), of a link that is not linear."""
    if link == "softmax":
        return -eta.log_softmax(1).mul_(target).sum(1)
    return ((eta.exp() if link == "poisson" else softplus(eta)) - target * eta).sum(1)


def _curvature(mean: Tensor, move: Tensor, link: str) -> Tensor:
    """Each row's second derivative of the loss along a move. Both are (fits, outputs, rows)."""
    if link == "softmax":
        weighted = mean * move
        variance = weighted.sum(1).square_().neg_() + weighted.mul_(move).sum(1)
        return variance + _LEAST_CURVATURE * torch.square(move, out=weighted).mean(1)
    squares = move.square()
    if link == "gaussian":
        return squares.sum(1)
    if link in ("poisson", "absolute"):
        return (mean * squares).sum(1)
    return ((mean * (1 - mean)).clamp_(min=_LEAST_CURVATURE) * squares).sum(1)


def fit_folds(
    design: Tensor,
    target: Tensor,
    weights: Tensor,
    penalty: Tensor,
    link: str,
    steps: int,
    offset: Tensor | None = None,
) -> Tensor:
    """(fits, outputs, functions) coefficients, one fit for each row of `weights`.

    It takes Polak and Ribiere's conjugate gradients. The fits share one preconditioner, which reads
    no target, so none reaches a fit that left its row out. `target` may have a leading axis of
    fits. `offset` is (rows, outputs), and is added to every fit's linear predictor. Where a fit is
    sure and wrong, Newton's step overshoots, so each step must lower the loss.
    """
    target, functions = target.mT.contiguous(), design.T.contiguous()
    gram = weighted_gram(design, _USUAL_CURVATURE[link] * weights.mean(0))
    whitener = narrow(invert_root(stable_root(gram, penalty)), design)
    penalty = narrow(penalty, design)
    beta = design.new_zeros((len(weights), target.shape[-2], len(penalty)))
    eta = design.new_zeros((len(weights), *target.shape[-2:]))
    if offset is not None:
        eta += offset.T
    direction = last = torch.zeros_like(beta)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    def cost(beta: Tensor, eta: Tensor) -> Tensor:
        of_rows = inner(weights[:, None], _losses(eta, target, link)[:, None])
        return of_rows + inner(beta, penalty * beta) / 2

    reached = None if link in ("gaussian", "absolute") else cost(beta, eta)
    for _ in range(steps):
        mean = _mean(eta, link)
        residual = target - mean
        if link == "absolute":
            # The curvature of the parabola that touches the loss from above.
            mean = (1 + residual.square()).rsqrt()
            residual *= mean
        slope = product(residual.mul_(weights[:, None]), functions.T) - penalty * beta
        descent = product(slope, whitener.T)
        carried = inner(descent, descent - last) / inner(last, last).clamp(min=1e-12)
        direction, last = product(descent, whitener) + carried.clamp(min=0) * direction, descent
        move = product(direction, functions)
        bend = (weights * _curvature(mean, move, link)).sum(1).view(-1, 1, 1)
        length = inner(slope, direction) / (bend + inner(direction, penalty * direction) + 1e-12)
        if reached is not None:
            bar = reached + _ROUNDING * reached.abs()
            for _ in range(_RETREATS):
                reached = cost(beta + length * direction, torch.addcmul(eta, length, move))
                if known_to_hold((reached <= bar).all()):
                    break
                length = length.where(reached <= bar, length / 4)
            reached = torch.fmin(reached, bar)
        beta, eta = beta + length * direction, eta.addcmul_(length, move)
    return beta


def fit_wide(
    design: Tensor, target: Tensor, weights: Tensor, penalty: Tensor, *rest: Any
) -> Tensor:
    """`fit_folds`. Far fewer rows than functions are fitted in the rows' span, which holds beta."""
    if len(design) > _FEW_ROWS * design.shape[1]:
        return fit_folds(design, target, weights, penalty, *rest)
    spreads = narrow(penalty.rsqrt(), design)
    scaled, ones = design * spreads, torch.ones_like(penalty[: len(design)])
    root = stable_root(widen(scaled @ scaled.T), 0 * ones)
    beta = fit_folds(narrow(root, design), target, weights, ones, *rest)
    return beta @ narrow(invert_root(root), design) @ scaled * spreads
