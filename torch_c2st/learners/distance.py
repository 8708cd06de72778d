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
from torch_c2st.functional.products import product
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
# A rough axis halves a block about as well as the exact one.
_AXIS_ROWS, _POWER_STEPS, _SKETCH = 1024, 4, 64
# More neighbours than this would blur the fine structure that is sought.
_NEAREST = 4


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
            one = (first - centre).mul_(scale)
            other = one if first is second else (second - centre).mul_(scale)
            distance = square_distances(one, other).sqrt_()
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


def neighbour_blocks(points: Tensor, most: int, rng: Rng) -> list[Tensor]:
    """Halve the rows along their leading principal axis until no part has more than `most`.

    Returns each part's row numbers. The parts' sizes differ by one at most.
    """
    blocks = [torch.arange(len(points), device=points.device)]
    if len(points) > most and points.shape[1] > 2 * _SKETCH:
        points = _sketched(points, rng)
    while max(map(len, blocks)) > most:
        start = rng.normal(points.shape[1])
        blocks = [half for rows in blocks for half in _halves(points, rows, start)]
    return blocks


def _sketched(points: Tensor, rng: Rng) -> Tensor:
    """Coordinates in about the leading principal subspace, where the halving axes lie."""
    some = points[:: -(-len(points) // _AXIS_ROWS)]
    some = some - some.mean(0)
    span = product(some.T, product(some, rng.normal(points.shape[1], _SKETCH)))
    span = span / span.norm(dim=0).clamp(min=1e-20)
    gram = span.T @ span + 1e-4 * torch.eye(_SKETCH, device=points.device)
    root = torch.linalg.cholesky_ex(gram).L
    return product(points, torch.linalg.solve_triangular(root, span.T, upper=False).T)


def _halves(points: Tensor, rows: Tensor, axis: Tensor) -> tuple[Tensor, ...]:
    points = points.index_select(0, rows)
    some = points[:: -(-len(points) // _AXIS_ROWS)]
    some = some - some.mean(0)
    for _ in range(_POWER_STEPS):
        axis = (some @ axis) @ some
        axis = axis / axis.norm().clamp(min=1e-20)
    return rows[(points @ axis).argsort(stable=True)].tensor_split(2)


def neighbour_agreement(
    points: Tensor, values: Tensor, blocks: list[Tensor], clusters: Tensor | None
) -> Tensor:
    """How far near rows' values agree; about N(0, 1) if the values are independent noise.

    With A_ij = 1 / k when j is the k-th nearest row to i in another cluster, and
    T = (A + A') * <v_i, v_j>, this is sum(T) / sqrt(2 sum(T^2)), after Zheng (1996).
    """
    closeness = 1 / torch.arange(1.0, _NEAREST + 1, device=points.device)
    total, squares = points.new_zeros(()), points.new_zeros(())
    for rows in blocks:
        near = points.index_select(0, rows)
        near.sub_(near.mean(0))
        distances = square_distances(near, near).fill_diagonal_(torch.inf)
        if clusters is not None:
            distances.masked_fill_(clusters[rows, None] == clusters[rows], torch.inf)
        found, nearest = distances.topk(_NEAREST, largest=False)
        links = torch.zeros_like(distances).scatter_(1, nearest, closeness * found.isfinite())
        terms = (links + links.T).mul_(values[rows] @ values[rows].T)
        total, squares = total + terms.sum(), squares + terms.square_().sum()
    return total / (2 * squares).sqrt().clamp(min=1e-20)
