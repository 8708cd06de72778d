"""A distance between rows of X, learned so that near rows have a like Y.

The model is a Gaussian process whose kernel adds a broad and a fine Matern-3/2 part,

    K(x, x') = sum_c amplitude_c (1 + d_c) exp(-d_c),   d_c^2 = sum_j weight_cj (x_j - x'_j)^2,

with its marginal likelihood taken over blocks of neighbours, as if they were independent.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.functional.kernels import square_distances
from torch_c2st.functional.neighbours import neighbour_blocks
from torch_c2st.runtime import SEARCHED_ROWS, Rng

# The mean d^2 / 2 at which the broad and the fine part start.
_STARTS = (2.0, 20.0)
# In shares of Y's variance: each part, and the noise.
_START_AMPLITUDE, _START_NOISE = 0.22, 0.6
# Of Y's variance. It keeps every kernel matrix invertible in float32.
_LEAST_NOISE = 0.018
# The likelihood is taken over so many blocks of this size, which bounds its cost.
_MOST_BLOCKS, BLOCK = 16, 128
# Few and long steps: the projection needs the scales only to within a factor of about two.
_STEPS, _STEPS_A_BLOCKING, _STEP_SIZE, _MOMENTA = 12, 5, 0.5, (0.7, 0.9)


@dataclass(frozen=True)
class Metric:
    """`scales` (parts, d) are the roots of the weights. `amplitudes` are in units of the noise.

    `cluster_effect` is the variance, in the same units, that the rows of one cluster share.
    """

    scales: Tensor
    amplitudes: Tensor
    cluster_effect: Tensor

    def stretch(self, points: Tensor) -> Tensor:
        """Coordinates in which plain distance follows both parts of the kernel."""
        return points * (self.amplitudes @ self.scales.square() / self.amplitudes.sum()).sqrt()

    def kernel(self, first: Tensor, second: Tensor) -> Tensor:
        centre = second.mean(0)
        total = first.new_zeros((len(first), len(second)))
        for scale, amplitude in zip(self.scales, self.amplitudes, strict=True):
            distance = square_distances((first - centre) * scale, (second - centre) * scale).sqrt_()
            total.addcmul_((amplitude.log() - distance).exp_(), distance.add_(1))
        return total


@dataclass(frozen=True)
class _Neighbourhoods:
    """Blocks of rows. Coordinates that share a weight enter through their squared distances alone.

    `lone` is (blocks, rows, coordinates) and `pooled` (groups, blocks * rows * rows). `leaders` has
    the place of each lone coordinate, and then of one coordinate of each pooled group.
    """

    lone: Tensor
    pooled: Tensor
    leaders: Tensor

    @classmethod
    def of(cls, points: Tensor, groups: Tensor) -> "_Neighbourhoods":
        points, sizes = points - points.mean(1, keepdim=True), groups.bincount()
        lone = (sizes[groups] == 1).nonzero()[:, 0]
        members = [(groups == group).nonzero()[:, 0] for group in (sizes > 1).nonzero()[:, 0]]
        pooled = points.new_empty((len(members), len(points) * points.shape[1] ** 2))
        for distances, places in zip(pooled, members, strict=True):
            part = points.index_select(2, places)
            distances.copy_(square_distances(part, part).flatten())
        leaders = torch.cat([lone, *(places[:1] for places in members)])
        return cls(points.index_select(2, lone), pooled, leaders)


def learn_metric(
    points: Tensor, groups: Tensor, target: Tensor, clusters: Tensor | None, rng: Rng
) -> Metric:
    """Fit the kernel to `target` (n, outputs) by Adam. Coordinates in one group share a weight."""
    points, target, count = points[:SEARCHED_ROWS], target[:SEARCHED_ROWS], int(groups.max()) + 1
    target = target - target.mean(0)
    target = target / target.square().mean().sqrt().clamp(min=1e-12)
    starts = [start / count for start in _STARTS for _ in range(count)]
    logs = points.new_tensor([*starts, *[_START_AMPLITUDE] * 3, _START_NOISE]).log()

    def unpack() -> tuple[Metric, Tensor]:
        weights, amplitudes, shared, noise = logs.exp().split([2 * count, 2, 1, 1])
        scales = weights.view(2, count).sqrt()[:, groups]
        return Metric(scales, amplitudes / noise, shared[0] / noise[0]), noise

    mean, square = torch.zeros_like(logs), torch.zeros_like(logs)
    for step in range(_STEPS):
        metric, noise = unpack()
        if step % _STEPS_A_BLOCKING == 0:
            blocks = neighbour_blocks(metric.stretch(points), BLOCK, rng)
            size = min(map(len, blocks))
            rows = torch.stack([b[:size] for b in blocks[:: -(-len(blocks) // _MOST_BLOCKS)]])
            near = _Neighbourhoods.of(points[rows], groups)
            ids = None if clusters is None else clusters[rows]
            same = None if ids is None else ids[..., None] == ids[:, None]
        by_scale, rest = _gradient(metric, near, target[rows] / noise.sqrt(), same)
        by_group = logs.new_zeros((2, count)).index_add_(1, groups[near.leaders], by_scale)
        gradient = torch.cat([by_group.flatten(), rest]).nan_to_num(0, 0, 0)
        mean.lerp_(gradient, 1 - _MOMENTA[0])
        square.lerp_(gradient.square(), 1 - _MOMENTA[1])
        warmed = [1 - momentum ** (step + 1) for momentum in _MOMENTA]
        logs -= _STEP_SIZE * mean / warmed[0] / ((square / warmed[1]).sqrt() + 1e-6)
        logs[-1:].clamp_(min=math.log(_LEAST_NOISE))
    return unpack()[0]


def _gradient(
    metric: Metric, near: _Neighbourhoods, target: Tensor, same_cluster: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Twice the gradient of minus the log-likelihood, by the logs of the parameters.

    With C the covariance and a = C^-1 y, it is sum((C^-1 - a a') * dC). Returns that of the
    leaders' weights, then that of the amplitudes, the cluster effect and the noise.
    """
    lone, pooled = metric.scales[:, near.leaders].split([near.lone.shape[2], len(near.pooled)], 1)
    scaled = near.lone * lone[:, None, None]
    distance = square_distances(scaled, scaled)
    distance.flatten(1).addmm_(pooled.square(), near.pooled).sqrt_()
    decay = (metric.amplitudes.log().view(-1, 1, 1, 1) - distance).exp_()
    parts = distance.add_(1).mul_(decay)
    covariance = parts.sum(0)
    shared = 0 if same_cluster is None else same_cluster * metric.cluster_effect
    covariance.add_(shared).diagonal(dim1=1, dim2=2).add_(1)
    root = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(root.shape[1], device=root.device)
    whitener = torch.linalg.solve_triangular(root, identity, upper=False)
    inverse = whitener.mT @ whitener
    solved = inverse @ target
    misfit = inverse.baddbmm_(solved, solved.mT, alpha=-1 / target.shape[2])
    pull = decay.mul_(misfit)
    by_lone = (scaled * (scaled * pull.sum(-1, keepdim=True) - pull @ scaled)).sum((1, 2))
    by_pooled = pooled.square() * (pull.flatten(1) @ near.pooled.T) / 2
    by_scale = -torch.cat([by_lone, by_pooled], 1)
    others = [(misfit * shared).sum(), misfit.diagonal(dim1=1, dim2=2).sum()]
    return by_scale, torch.cat([parts.mul_(misfit).sum((1, 2, 3)), torch.stack(others)])
