"""Penalised regression under a Gaussian, logistic or softmax link, for many folds at once.

Each fit minimises  sum_i w_i loss(y_i, b_i' beta) + sum_j penalty_j beta_j^2 / 2.  With these
canonical links the gradient is always  B' W (mean(eta) - y) + penalty beta  (McCullagh and Nelder,
1989), so one solver serves all three.
"""

import torch
from torch import Tensor

from torch_c2st.functional.products import product
from torch_c2st.functional.ridge import invert_root, stable_root, weighted_gram
from torch_c2st.runtime import narrow

# A floor under a loss's curvature keeps a step from overshooting where the fit is sure.
_LEAST_CURVATURE = 0.01
# A typical curvature of each link's loss, for the preconditioner.
_USUAL_CURVATURE = {"gaussian": 1.0, "logistic": 0.15, "softmax": 0.05}


def _mean(eta: Tensor, link: str) -> Tensor:
    if link == "gaussian":
        return eta
    return eta.sigmoid() if link == "logistic" else eta.softmax(1)


def _curvature(mean: Tensor, move: Tensor, link: str) -> Tensor:
    """Each row's second derivative of the loss along a move. Both are (fits, outputs, rows)."""
    squares = move.square()
    if link == "gaussian":
        return squares.sum(1)
    if link == "logistic":
        return ((mean * (1 - mean)).clamp_(min=_LEAST_CURVATURE) * squares).sum(1)
    variance = (mean * squares).sum(1) - (mean * move).sum(1).square()
    return variance + _LEAST_CURVATURE * squares.mean(1)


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
    no target, so none reaches a fit that left its row out. `offset` is (rows, outputs), and is
    added to every fit's linear predictor.
    """
    target, functions = target.T.contiguous(), design.T.contiguous()
    gram = weighted_gram(design, _USUAL_CURVATURE[link] * weights.mean(0))
    whitener = narrow(invert_root(stable_root(gram, penalty)), design)
    penalty = narrow(penalty, design)
    beta = design.new_zeros((len(weights), len(target), len(penalty)))
    eta = design.new_zeros((len(weights), *target.shape))
    if offset is not None:
        eta += offset.T
    direction = last = torch.zeros_like(beta)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    for _ in range(steps):
        mean = _mean(eta, link)
        slope = product((target - mean).mul_(weights[:, None]), functions.T) - penalty * beta
        descent = product(slope, whitener.T)
        carried = inner(descent, descent - last) / inner(last, last).clamp(min=1e-12)
        direction, last = product(descent, whitener) + carried.clamp(min=0) * direction, descent
        move = product(direction, functions)
        bend = (weights * _curvature(mean, move, link)).sum(1).view(-1, 1, 1)
        length = inner(slope, direction) / (bend + inner(direction, penalty * direction) + 1e-12)
        beta, eta = beta + length * direction, torch.addcmul(eta, length, move)
    return beta
