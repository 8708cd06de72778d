"""Choose a convex mix of corrections by their held-out outputs, and measure it on other rows.

This is stacking (Breiman, 1996). The weights w minimise, over the simplex,

    sum_i |y_i - sum_m w_m output_im|^2 + penalty |w - w_0|^2,

where w_0 is all on the first member, so that little evidence changes little. For classes the loss
is Brier's. Each fold is then scored under weights that were chosen without it.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data.splits import sum_by

# The penalty is the loss of this many average rows.
_PRIOR_ROWS = 2.0
# The constraint that the weights add up to 1 enters as one equation of this weight.
_STIFF = 1e3


def stack(outputs: Tensor, target: Tensor, fold: Tensor) -> tuple[Tensor, Tensor]:
    """The weights that all rows choose, and each row's output under its fold's weights.

    `outputs` are (members, rows, width), each from a fit that left the row out.
    """
    errors = (outputs - target).transpose(0, 1)
    grams = sum_by(errors @ errors.mT, fold).cpu().double().numpy()
    whole = grams.sum(0)
    penalty = _PRIOR_ROWS * whole.diagonal().min() / len(fold)
    weights = outputs.new_tensor(
        np.stack([_on_simplex(gram, penalty) for gram in (*(whole - grams), whole)])
    )
    return weights[-1], torch.einsum("rm,mrw->rw", weights[fold], outputs)


def _on_simplex(gram: np.ndarray, penalty: float) -> np.ndarray:
    count, scale = len(gram), max(float(gram.diagonal().min()), 1e-12)
    values, vectors = np.linalg.eigh(gram / scale)
    pull = (penalty / scale + 1e-9) ** 0.5 * np.eye(count)
    system = np.r_[(vectors * values.clip(0) ** 0.5).T, pull, _STIFF * np.ones((1, count))]
    weights = scipy.optimize.nnls(
        system, np.r_[np.zeros(count), pull[0], _STIFF], maxiter=50 * count
    )[0]
    return weights / weights.sum()
