"""Choose a convex mix of corrections by their held-out outputs.

This is stacking (Breiman, 1996). With m_i = sum_j w_j output_ij, the weights minimise

    sum_i loss(y_i, m_i) + penalty |w - w_0|^2

over the simplex, where w_0 is the even mix, since few rows cannot rank many options. For a squared
loss that is least squares. The other losses are reached by reweighting its cells, by 1 / |y - m|
for the absolute loss and by 1 / variance(m) for a likelihood.
"""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

# The penalty is the loss of this many average rows.
_PRIOR_ROWS = 8.0
# The constraint that the weights add up to 1 enters as one equation of this weight.
_STIFF = 1e3
_REWEIGHTINGS = 8

# From Y and a mix's outputs, to what divides each cell's squared error.
Variance = Callable[[Tensor, Tensor], Tensor]


def stack(
    outputs: Tensor, target: Tensor, rows: Tensor, variance: Variance | None = None
) -> Tensor:
    """(fits, members) weights, one line for each line of weights of the `rows`.

    `outputs` are (members, rows, width), each from a fit that left the row out.
    """
    weights = outputs.new_full((len(rows), len(outputs)), 1 / len(outputs))
    if len(outputs) == 1:
        return weights
    errors, counts = (outputs - target).flatten(1), (rows > 0).sum(1).tolist()
    for step in range(_REWEIGHTINGS if variance else 1):
        mixed = torch.einsum("fm,mrw->frw", weights, outputs)
        cells = rows[..., None] / (variance(target, mixed) if variance else torch.ones_like(mixed))
        grams = torch.stack([errors * each.flatten() @ errors.T for each in cells]).cpu().double()
        pairs = zip(grams.numpy(), counts, strict=True)
        found = outputs.new_tensor(np.stack([_on_simplex(*each) for each in pairs]))
        # Half steps, since whole ones can swing between two mixes.
        weights = weights.lerp(found, 0.5 if step % 2 else 1.0)
    return weights


def _on_simplex(gram: np.ndarray, rows: int) -> np.ndarray:
    count, scale = len(gram), max(float(gram.diagonal().min()), 1e-12)
    values, vectors = np.linalg.eigh(gram / scale)
    pull = (_PRIOR_ROWS / max(rows, 1) * gram.diagonal().min() / scale + 1e-9) ** 0.5
    system = np.r_[(vectors * values.clip(0) ** 0.5).T, pull * np.eye(count), [[_STIFF] * count]]
    wanted = np.r_[np.zeros(count), np.full(count, pull / count), _STIFF]
    weights = scipy.optimize.nnls(system, wanted, maxiter=50 * count)[0]
    return weights / weights.sum()
