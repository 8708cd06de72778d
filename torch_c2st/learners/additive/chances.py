"""Class probabilities, from a least-squares fit of the classes' indicators."""

import torch
from torch import Tensor

from torch_c2st.data.features import Features, Rows
from torch_c2st.data.splits import Split
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Problem
from torch_c2st.runtime import Rng

# Up to this many classes each get their own calibration.
_FEW_CLASSES = 48
_HEAD_ROWS, _CALIBRATION_STEPS, _TEMPERING_STEPS = 8192, 40, 8
_HEAD_VALUES = 2**20


def class_chances(
    x: Features, hot: Tensor, columns: Columns, split: Split, clusters: Tensor | None, rng: Rng
) -> Tensor:
    """Held-out chances at every row, from a model of the rows that `split` trains on."""
    problem = Problem(x, hot, "regression", split, clusters=clusters)
    return calibrated(Splines().fit(problem, columns, rng).held_out, hot, split.train.any(0))


def calibrated(scores: Tensor, hot: Tensor, rows: Rows = slice(None)) -> Tensor:
    """Class probabilities from least-squares scores: a small softmax regression on them.

    It learns which classes are never confused, and so which labels are truly surprising. It
    learns from `rows` alone.
    """
    count = hot.shape[1]
    logs = (scores.clamp(min=0) + 0.3 / count).log()
    if count > _FEW_CLASSES:
        trained = torch.zeros_like(hot[:, :1])
        trained[rows] = 1
        # A rare class's scores are small in proportion. Its size leaves each row's own label out.
        size = (hot[rows].sum(0) - hot * trained + 1) * count / trained.sum()
        return _tempered(torch.stack([logs, scores, scores / size, size.log()], 2), hot, rows)
    inputs = torch.cat([unit_scale(scores), torch.ones_like(scores[:, :1])], 1)
    part, start, truth = (each[rows][:_HEAD_ROWS] for each in (inputs, logs, hot))
    # Boehning's bound on the Hessian makes every step an improvement, with one inverse.
    penalty = 0.5 * count * torch.eye(count + 1, device=hot.device)
    inverse = torch.linalg.inv(part.T @ part / 2 + penalty)
    beta = ahead = hot.new_zeros((count + 1, count))
    for step in range(_CALIBRATION_STEPS):
        gradient = part.T @ (truth - (start + part @ ahead).softmax(1)) - penalty @ ahead
        previous, beta = beta, ahead + inverse @ gradient
        ahead = beta + step / (step + 3) * (beta - previous)
    return (logs + inputs @ beta).softmax(1)


def _tempered(inputs: Tensor, hot: Tensor, rows: Rows) -> Tensor:
    """A softmax with one slope for each kind of input, since many classes cannot have their own."""
    part, truth = (each[rows][: _HEAD_VALUES // hot.shape[1]] for each in (inputs, hot))
    slopes, lengths = inputs.new_tensor([1.0, 0, 0, 0]), inputs.new_tensor([1, 0.3, 0.05, 0])
    for _ in range(_TEMPERING_STEPS):
        chance = (part @ slopes).softmax(1)[..., None]
        centred = part - (chance * part).sum(1, keepdim=True)
        hessian = (centred * chance).flatten(0, 1).T @ centred.flatten(0, 1)
        hessian.diagonal().add_(1e-2)
        step = torch.linalg.inv(hessian) @ (centred * truth[..., None]).sum((0, 1))
        tried = slopes + lengths[:, None] * step
        fits = torch.stack([((part @ each).log_softmax(1) * truth).sum() for each in tried])
        slopes = tried[fits.argmax()[None]][0]
    return (inputs @ slopes).softmax(1)
