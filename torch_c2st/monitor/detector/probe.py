"""Chances of classes that are sharp in the tails, where wrong labels show."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.functional.kernels import nystrom_map

_FOLDS, _MOST_ROWS, _STEPS = 5, 4000, 40
# A weight on a standardised column is expected to be about 0.3.
_PENALTY = 10.0
_IMPOSSIBLE = -1e4
_TEMPERATURES, _SHARES = (0, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64), (0, 0.4, 0.7, 1, 1.5)


@dataclass(frozen=True)
class Probe:
    """softmax(temperature * least-squares prediction + [1, x] weights), with weights for each fold.

    Least squares cannot tell an unlikely class from an impossible one, and a softmax can. New rows
    are scored by the folds' own models, so that they fare just as the held-out reference rows did.
    """

    weights: Tensor
    temperature: float

    @classmethod
    def fit(cls, x: Tensor, hot: Tensor, guess: Tensor) -> tuple["Probe", Tensor]:
        """Also returns each row's chances, held out. Rows are in random order."""
        design, fold = _with_intercept(x), torch.arange(len(x), device=x.device) % _FOLDS
        fits, bars, logits = [], [], torch.zeros_like(hot)
        for k in range(_FOLDS):
            fits.append(_softmax(design[fold != k][:_MOST_ROWS], hot[fold != k][:_MOST_ROWS]))
            logits[fold == k] = design[fold == k] @ fits[-1]
            # A class that this fold never saw must surprise it as much as a new one will.
            bars.append(_IMPOSSIBLE * (hot[fold != k].sum(0) == 0))
        weights, barred = torch.stack(fits), torch.stack(bars)[fold]
        possible = (hot * (barred == 0))[:_MOST_ROWS]

        def scores(blend: tuple[float, float], rows: slice) -> Tensor:
            return blend[0] * guess[rows] + blend[1] * logits[rows] + barred[rows]

        def likelihood(blend: tuple[float, float]) -> float:
            return float((scores(blend, slice(_MOST_ROWS)).log_softmax(1) * possible).sum())

        blend = max(itertools.product(_TEMPERATURES, _SHARES), key=likelihood)
        weights *= blend[1]
        weights[:, 0] += torch.stack(bars)
        return cls(weights, float(blend[0])), scores(blend, slice(None)).softmax(1)

    def __call__(self, x: Tensor, guess: Tensor) -> Tensor:
        """(folds, rows, classes)."""
        return (self.temperature * guess + _with_intercept(x) @ self.weights).softmax(2)


def _with_intercept(x: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(x[:, :1]), x], 1)


def _softmax(design: Tensor, hot: Tensor) -> Tensor:
    """Ridge softmax regression, by Nesterov's steps under Böhning's (1992) bound on the Hessian."""
    ridge = _PENALTY * torch.eye(design.shape[1], device=design.device, dtype=design.dtype)
    root = nystrom_map(design.T @ design / 2 + ridge, design)
    weights = ahead = design.new_zeros((design.shape[1], hot.shape[1]))
    for step in range(_STEPS):
        slope = design.T @ (hot - (design @ ahead).softmax(1)) - _PENALTY * ahead
        weights, before = ahead + root @ (root.T @ slope), weights
        ahead = weights + step / (step + 3) * (weights - before)
    return weights
