"""Functions of X that can be stored: lines, curves, and a learned kernel around anchor rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.functional.kernels import nystrom_map
from torch_c2st.functional.transforms import principal_components, unit_scale
from torch_c2st.learners.kernel.metric import Metric, learn_metric
from torch_c2st.runtime import Rng

_KNOTS = 65
# In the units of a `Schema`, more than a change of float type can move a value.
_ROUNDING = 0.02
_NARROW, _COMPONENTS = 128, 96
_CURVES, _WAVES, _SLOW_WAVES = 16, 10, 4
_OWN_SCALES = 24
_ANCHORS, _ROWS_AN_ANCHOR = 384, 3


@dataclass(frozen=True)
class Ranker:
    """Each column's rank in (0, 1) among the reference rows, linear between knots."""

    knots: Tensor
    ranks: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Ranker":
        ordered = values.T.contiguous().sort().values
        places = torch.linspace(0, len(values) - 1, _KNOTS, device=values.device).long()
        knots = ordered[:, places].contiguous()
        below, upto = (torch.searchsorted(ordered, knots, right=right) for right in (False, True))
        return cls(knots, (below + upto) / (2 * len(values)))

    def __call__(self, values: Tensor) -> Tensor:
        values = values.T.contiguous()
        above = torch.searchsorted(self.knots, values).clamp(1, _KNOTS - 1)
        low, high = self.knots.gather(1, above - 1), self.knots.gather(1, above)
        share = ((values - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
        rank = self.ranks.gather(1, above - 1).lerp(self.ranks.gather(1, above), share)
        # Without this, a column that was constant would keep its rank wherever it went.
        rank = rank.masked_fill(values < self.knots[:, :1] - _ROUNDING, 0)
        return rank.masked_fill(values > self.knots[:, -1:] + _ROUNDING, 1).T


@dataclass(frozen=True)
class Reduction:
    """Replaces the first columns by principal components, if there is a `rotation`."""

    mean: Tensor
    rotation: Tensor

    @classmethod
    def of(
        cls,
        values: Tensor,
        numbers: int,
        rng: Rng,
        *,
        narrow: int = _NARROW,
        most: int = _COMPONENTS,
        watch_constants: bool = False,
    ) -> "Reduction":
        if numbers <= narrow:
            return cls(values.new_zeros(0), values.new_zeros((0, 0)))
        values = values[:, :numbers]
        rotation = principal_components(values, most, rng)[0]
        rotation = rotation / (values @ rotation).std(0).clamp(min=1e-6)
        # No component loads on a constant column, so those share one of their own.
        constant = values.amax(0) == values.amin(0)
        if watch_constants and constant.any():
            rotation = torch.cat([rotation, constant[:, None]], 1)
        return cls(values.mean(0), rotation)

    def __call__(self, values: Tensor) -> Tensor:
        numbers = len(self.mean)
        return torch.cat(
            [(values[:, :numbers] - self.mean) @ self.rotation, values[:, numbers:]], 1
        )


@dataclass(frozen=True)
class Basis:
    """`curved` numbers the columns that get curves. `whitener` makes the kernel's features even."""

    ranker: Ranker
    curved: Tensor
    spread: Tensor
    metric: Metric
    anchors: Tensor
    whitener: Tensor

    @classmethod
    def of(cls, x: Tensor, target: Tensor, rng: Rng) -> "Basis":
        """The metric is learned from `target`. Rows are in random order."""
        ranker = Ranker.of(x)
        positions = _positions(ranker, x)
        centred, target = unit_scale(positions), unit_scale(target)
        shapes = torch.stack([centred, unit_scale(centred.abs())])
        order = (target.T @ shapes).square().sum((0, 1)).argsort(descending=True, stable=True)
        groups = order.argsort().clamp(max=_OWN_SCALES)
        # Columns that share a length scale have, together, the variance of one.
        spread = positions.std(0).clamp(min=0.2) * groups.bincount()[groups].sqrt()
        points = positions / spread
        metric = learn_metric(points, groups, target, None, rng)
        anchors = points[: min(_ANCHORS, len(x) // _ROWS_AN_ANCHOR)].clone()
        whitener = nystrom_map(metric.kernel(anchors, anchors), x)
        varied = (ranker.knots.diff(dim=1) > 0).sum(1) > 1
        return cls(ranker, order[varied[order]][:_CURVES], spread, metric, anchors, whitener)

    def __call__(self, x: Tensor) -> Tensor:
        """An intercept, the lines, the curves and the kernel's features, side by side."""
        positions = _positions(self.ranker, x)
        order = torch.arange(1, _WAVES + 1, device=x.device)
        curves = (positions[:, self.curved, None] * (math.pi * order)).cos() / order
        near = self.metric.kernel(positions / self.spread, self.anchors) @ self.whitener
        return torch.cat([torch.ones_like(x[:, :1]), x, curves.flatten(1), near], 1)

    def groups(self) -> Tensor:
        """Which of those columns share a penalty."""
        lines, curves = len(self.spread), len(self.curved)
        waves = [3 + 2 * j + (k >= _SLOW_WAVES) for j in range(curves) for k in range(_WAVES)]
        labels = [0, *[1] * lines, *waves, *[2] * self.whitener.shape[1]]
        return torch.tensor(labels, device=self.spread.device)


def _positions(ranker: Ranker, x: Tensor) -> Tensor:
    """Half rank and half value, from 0 to 1 over the reference's range."""
    low, high = ranker.knots[:, 0], ranker.knots[:, -1]
    return (ranker(x) + ((x - low) / (high - low).clamp(min=1e-6)).clamp(0, 1)) / 2
