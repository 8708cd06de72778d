"""Kernels on rows that have already been divided by their bandwidth."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_c2st.errors import require_choice
from torch_c2st.functional.products import product
from torch_c2st.runtime import full_precision, narrow, widen, working_dtype

Kernel = Callable[[Tensor, Tensor], Tensor]
_MEDIAN_ROWS = 512
# A product of so few columns costs less than another pass over its result.
_FEW_COLUMNS = 64
# Below these shares of the largest, a kernel's eigenvalues are rounding or would magnify it.
_FLOOR_OF_FLOAT32, _FLOOR_OF_FLOAT64 = 1e-5, 1e-6


def square_distances(a: Tensor, b: Tensor) -> Tensor:
    """|a_i - b_j|^2 through a matrix product, which is accurate when the rows are centred."""
    norms = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
    if not a.ndim == b.ndim == 2:
        return norms.sub_(a @ b.mT, alpha=2).relu_()
    if a.shape[1] > _FEW_COLUMNS:
        return norms.sub_(product(a, b.T), alpha=2).relu_()
    return norms.addmm_(a, b.T, alpha=-2).relu_()


def gaussian(a: Tensor, b: Tensor) -> Tensor:
    return square_distances(a, b).mul_(-0.5).exp_()


def laplace(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, p=1).neg_().exp_()


def linear(a: Tensor, b: Tensor) -> Tensor:
    return a @ b.mT


KERNELS: dict[str, Kernel] = {"gaussian": gaussian, "laplace": laplace, "linear": linear}


def batched_kernel(kernel: str | Kernel) -> Kernel:
    """Return a kernel that takes stacks of rows. A user's own need only take two matrices."""
    if callable(kernel):
        return lambda a, b: kernel(a, b) if a.ndim == 2 else torch.vmap(kernel)(a, b)
    require_choice("kernel", kernel, KERNELS)
    return KERNELS[kernel]


def median_bandwidth(values: Tensor, *, norm: int = 2) -> Tensor:
    """The median distance between unequal rows, among at most 512 evenly spaced ones.

    Ties are left out, so the result is positive. It is 1 if all rows are equal.

    >>> median_bandwidth(torch.tensor([[0.0], [1.0], [3.0]]))
    tensor(2.)
    """
    rows = values[:: -(-len(values) // _MEDIAN_ROWS)].to(working_dtype(values))
    rows = rows.reshape(len(rows), -1)
    with full_precision():
        distances = (
            torch.pdist(rows, p=norm)
            if rows.is_cpu
            else torch.cdist(rows, rows, norm, "donot_use_mm_for_euclid_dist")
        )
    return distances.where(distances > 0, torch.nan).nanmedian().nan_to_num(1.0)


def nystrom_map(gram: Tensor, like: Tensor, most: int | None = None) -> Tensor:
    """The matrix that turns kernel values at the anchors into features with that kernel."""
    values, vectors = torch.linalg.eigh(widen(gram))
    values, vectors = values.flip(0)[:most], vectors.flip(1)[:, :most]
    floor = _FLOOR_OF_FLOAT64 if gram.dtype == torch.float64 else _FLOOR_OF_FLOAT32
    keep = values > floor * values[0]
    return narrow(vectors[:, keep] / values[keep].sqrt(), like)
