"""How much: split the raw gap in a number into what X explains and what it does not."""

from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split, sum_by
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.base import Problem
from torch_c2st.methods.doubly_robust.adjustment import Adjustment
from torch_c2st.runtime import Rng

_MOST_QUANTITIES = 6


@dataclass(frozen=True)
class Quantity:
    """A number for each row, in units of `scale`, and what X leaves of it.

    `contrast` is what X would leave of a gap of 1 between the groups.
    """

    name: str
    values: Tensor
    left: Tensor
    contrast: Tensor
    scale: float


def quantities(sample: Sample, adjustment: Adjustment, rng: Rng) -> list[Quantity]:
    """The loss if there is one; otherwise Y's columns or class shares, if they are few."""
    source: Features = sample.y if sample.loss is None else sample.loss
    if source.numeric.shape[1] > _MOST_QUANTITIES:
        return []
    values, names = source.dense()[:, :_MOST_QUANTITIES], source.dense_names()
    # Ranges, since the squares in a standard deviation can overflow.
    scales = _range(source.original) / _range(source.numeric).clamp(min=1e-12)
    split = cross_split(sample.second, 10, sample.clusters)
    found = []
    for name, column, scale in zip(
        names, values.T, [*scales.tolist(), *[1.0] * len(names)], strict=False
    ):
        problem = Problem(sample.x, column[:, None], "regression", split, clusters=sample.clusters)
        fit = (
            Splines()
            .grow(problem, adjustment.columns, rng)
            .finish(leave_one_out=sample.clusters is None)
        )
        both = torch.stack([column - fit.held_out[:, 0], adjustment.projection.error], 1)
        left, contrast = adjustment.projection.remove_locally(both).T
        found.append(Quantity(name, column, left, contrast, scale))
    return found


def _range(values: Tensor) -> Tensor:
    return values.amax(0) - values.amin(0)


def _standard_error(influence: Tensor, clusters: Tensor | None) -> float:
    return float((influence if clusters is None else sum_by(influence, clusters)).norm())


def conditional_gap(
    quantity: Quantity, adjustment: Adjustment, rows: Tensor | None = None
) -> tuple[float, Tensor]:
    """The gap at equal X, averaged with weights g (1 - g), and each row's influence on it.

    This is sum(e r) / sum(e e') with r the quantity's residual, e' the group's, and e the
    group's after the projection, so its bias is a product of two models' errors.
    """
    projection = adjustment.projection
    residual = projection.residual if rows is None else projection.residual * rows
    information = (residual @ quantity.contrast).clamp(min=1e-6)
    estimate = residual @ quantity.left / information
    return float(estimate), residual * (quantity.left - estimate * quantity.contrast) / information


def _interval(
    estimate: float, influence: Tensor, quantity: Quantity, sample: Sample, alpha: float
) -> dict[str, float]:
    margin = -float(scipy.special.ndtri(alpha / 2)) * _standard_error(influence, sample.clusters)
    bounds = {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}
    return {key: value * quantity.scale for key, value in bounds.items()}


def split_gap(
    quantity: Quantity, sample: Sample, adjustment: Adjustment, alpha: float
) -> dict[str, Any]:
    (n1, n2), second, values = sample.sizes, sample.second, quantity.values
    means = values[~second].mean(), values[second].mean()
    raw = float(means[1] - means[0])
    raw_influence = torch.where(second, (values - means[1]) / n2, (means[0] - values) / n1)
    unexplained, influence = conditional_gap(quantity, adjustment)
    # The test spends about half of its level on a plain change in the mean.
    detectable = float(scipy.special.ndtri(0.8) - scipy.special.ndtri(alpha / 4))
    return {
        "name": quantity.name,
        "raw": _interval(raw, raw_influence, quantity, sample, alpha),
        "explained": _interval(
            raw - unexplained, raw_influence - influence, quantity, sample, alpha
        ),
        "unexplained": _interval(unexplained, influence, quantity, sample, alpha),
        "detectable": detectable * _standard_error(influence, sample.clusters) * quantity.scale,
    }


def local_gap(
    quantity: Quantity, sample: Sample, adjustment: Adjustment, rows: Tensor, alpha: float
) -> dict[str, float] | None:
    """The gap at equal X within some rows, or None if both groups are not present there."""
    if adjustment.projection.weight @ rows.float() < 2 or min(sample[rows].sizes) < 3:
        return None
    return _interval(*conditional_gap(quantity, adjustment, rows), quantity, sample, alpha)
