"""How a linear probe of each group fares on every group, which needs no overlap."""

import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.quantities import plain_quantities
from torch_c2st.findings import Transfer
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import narrow

_ROWS, _MOST_CLASSES, _LEAST_KEPT = 1500, 1024, 1e-3
# As multiples of the mean eigenvalue. Each group takes the one that predicts it best.
_RIDGES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)


def transfer(sample: Sample, columns: Columns) -> Transfer | None:
    """Of classes or of one number. A group's own rows are each left out in turn."""
    count, quantities = len(sample.target.classes), plain_quantities(sample.y)
    of_classes = sample.target.kind == "classes" and 1 < count <= _MOST_CLASSES
    if not (of_classes or len(quantities) == 1):
        return None
    y = (
        one_hot(sample.target.codes(sample.y), count)
        if of_classes
        else quantities[0].values[:, None]
    )
    groups = [(sample.group == k).nonzero()[:_ROWS, 0] for k in range(int(sample.group.max()) + 1)]
    weights, table = sample.dependence.weighted(torch.ones_like(y[:, 0])), []
    for learned in groups:
        centre, mean = columns.linear[learned].mean(0), y[learned].mean(0)
        beta, held_out = _ridge(columns.linear[learned] - centre, y[learned] - mean)
        line = []
        for rows in groups:
            guess = mean + (held_out if rows is learned else (columns.linear[rows] - centre) @ beta)
            if of_classes:
                losses = (guess.argmax(1) != y[rows].argmax(1)).float()
            else:
                losses = (guess - y[rows]).square()[:, 0]
            loss = float(weights[rows] @ losses / weights[rows].sum())
            line.append(loss if of_classes else loss**0.5 * quantities[0].scale)
        table.append(line)
    return {"metric": "error" if of_classes else "rmse", "values": table}


def _ridge(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients for centred rows, and their leave-one-out predictions."""
    squares, axes = (narrow(each, x) for each in torch.linalg.eigh((x.T @ x).cpu().double()))
    rotated, fits = x @ axes, []
    for ridge in _RIDGES:
        inverse = 1 / (squares.clamp(min=0) + ridge * squares.mean() + 1e-6)
        coefficients = inverse[:, None] * (rotated.T @ y)
        kept = 1 - rotated.square() @ inverse - 1 / len(x)
        # A fit that passes through its rows leaves only rounding to divide.
        if kept.min() > _LEAST_KEPT or ridge == _RIDGES[-1]:
            kept = kept.clamp(min=_LEAST_KEPT)
            fits.append((axes @ coefficients, y - (y - rotated @ coefficients) / kept[:, None]))
    return min(fits, key=lambda fit: float((y - fit[1]).square().sum()))
