"""Rows that lie near each other: blocks of them, and whether their values agree."""

import torch
from torch import Tensor

from torch_c2st.functional.kernels import square_distances
from torch_c2st.runtime import Rng

# A rough axis halves a block about as well as the exact one.
_AXIS_ROWS, _POWER_STEPS, _SKETCH = 1024, 4, 64
# More neighbours than this would blur the fine structure that is sought.
_NEAREST = 4


def neighbour_blocks(points: Tensor, most: int, rng: Rng) -> list[Tensor]:
    """Halve the rows along their leading principal axis until no part has more than `most`.

    Returns each part's row numbers. The parts' sizes differ by one at most.
    """
    blocks = [torch.arange(len(points), device=points.device)]
    if len(points) > most and points.shape[1] > 2 * _SKETCH:
        points = _sketched(points, rng)
    while max(map(len, blocks)) > most:
        start = rng.normal(points.shape[1])
        blocks = [half for rows in blocks for half in _halves(points[rows], rows, start)]
    return blocks


def _sketched(points: Tensor, rng: Rng) -> Tensor:
    """Coordinates in about the leading principal subspace, where the halving axes lie."""
    some = points[:: -(-len(points) // _AXIS_ROWS)]
    some = some - some.mean(0)
    span = some.T @ (some @ rng.normal(points.shape[1], _SKETCH))
    span = span / span.norm(dim=0).clamp(min=1e-20)
    gram = span.T @ span + 1e-4 * torch.eye(_SKETCH, device=points.device)
    root = torch.linalg.cholesky_ex(gram).L
    return points @ torch.linalg.solve_triangular(root, span.T, upper=False).T


def _halves(points: Tensor, rows: Tensor, axis: Tensor) -> tuple[Tensor, ...]:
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
        near = points[rows] - points[rows].mean(0)
        unit = rows if clusters is None else clusters[rows]
        distances = square_distances(near, near).masked_fill_(unit[:, None] == unit, torch.inf)
        found, nearest = distances.topk(_NEAREST, largest=False)
        links = torch.zeros_like(distances).scatter_(1, nearest, closeness * found.isfinite())
        terms = (links + links.T).mul_(values[rows] @ values[rows].T)
        total, squares = total + terms.sum(), squares + terms.square_().sum()
    return total / (2 * squares).sqrt().clamp(min=1e-20)
