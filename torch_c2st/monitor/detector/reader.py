"""How a detector reads X: the fitted basis, and what else its scores need at each row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.formats import Stored
from torch_c2st.functional.transforms import unit_scale
from torch_c2st.learners.additive.columns import NARROW, Columns, Coordinates
from torch_c2st.learners.additive.probe import Probe
from torch_c2st.learners.additive.terms import (
    MOST_SINGLED_OUT,
    Basis,
    KernelFeatures,
    Points,
    Regression,
)
from torch_c2st.learners.distance import learn_metric
from torch_c2st.runtime import Rng

_ROWS_AN_ANCHOR, _MOST_ANCHORS = 3, 384
# The kernel's metric is learned from so many of Y's columns.
_METRIC_COLUMNS = 64


class Reading(NamedTuple):
    """`inside` marks the rows within the reference's range.

    `probabilities` turns the classes' least-squares scores into sharp ones, if Y is one category.
    """

    design: Tensor
    log_scale: Tensor
    rank: Tensor
    inside: Tensor
    probabilities: Callable[[Tensor], Tensor] | None


class Reader(Stored):
    """`extent` is the least and the largest value of the first inputs in the reference."""

    coordinates: Coordinates
    basis: Basis
    log_scale: Regression | None
    probe: Probe | None
    extent: Tensor

    def forward(self, x: Tensor) -> Reading:
        features, (low, high) = Features.raw(x), self.extent
        columns, inputs = self.coordinates(features), self.coordinates.inputs(features)[:, :NARROW]
        margin = (high - low) / 20
        return Reading(
            self.basis(columns),
            x[:, :0] if self.log_scale is None else self.log_scale(columns),
            columns.rank,
            ((inputs >= low - margin) & (inputs <= high + margin)).all(1),
            None if self.probe is None else partial(self.probe, columns),
        )


def kernel_features(columns: Columns, target: Tensor, rng: Rng) -> KernelFeatures:
    """Later rows cannot be compared with their neighbours, so the reference's go in the basis."""
    target, centred = unit_scale(target[:, :_METRIC_COLUMNS]), unit_scale(columns.rank)
    relevance = (target.T @ torch.stack([centred, unit_scale(centred.abs())])).square().sum((0, 1))
    placed = Points.of(columns, relevance.topk(min(columns.width, MOST_SINGLED_OUT)).indices, rng)
    points = placed(columns)
    metric = learn_metric(points, placed.groups(columns), target, None, rng)
    anchors = points[: min(_MOST_ANCHORS, len(points) // _ROWS_AN_ANCHOR)]
    return KernelFeatures.of(placed, metric, anchors)
