"""The ratio-weighted maximum mean discrepancy, in blocks or over all pairs.

The paper's two statistics are built from

    H_ij = k(v1_i, v1_j) + r_i r_j k(v2_i, v2_j) - r_i k(v2_i, v1_j) - r_j k(v1_i, v2_j).

The debiased ones are sum_{i != j} k(x_i, x_j) <f_i, f_j> over the pooled rows, with each row's
weight folded into its features f. There a kernel of None is the constant 1.

Tensors are cut with `split` and `narrow`: brackets fail on the fake CUDA tensors that test this.
"""

import math
from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from torch_c2st.errors import require, require_count
from torch_c2st.functional.kernels import Kernel, batched_kernel
from torch_c2st.functional.pvalues import SMALLEST, studentize
from torch_c2st.functional.statistics import pool_folds
from torch_c2st.progress import track
from torch_c2st.runtime import RunningSum, chunks, full_precision, tile_side, working_dtype

# Gives the tile of a matrix in any row and column of tiles.
Tile = Callable[[int, int], Tensor]
# A kernel, the rows x that it takes, and their features.
Part = tuple[Kernel | None, Tensor, Tensor]
# The third cumulant is estimated from so many batches of blocks, and so many rows of each block.
_SKEW_BATCHES, _SKEW_ROWS = 64, 256


def block_mmd(
    v1: Tensor,
    v2: Tensor,
    ratio: Tensor,
    *,
    block_size: int,
    bandwidth: float | Tensor,
    kernel: str | Kernel = "gaussian",
) -> Tensor:
    """The studentised block MMD; N(0, 1) under the null.

    Rows are cut, in order, into S blocks of B, and any remainder is left out. With
    eta_b = sum_{i != j in b} H_ij / (B - 1), the statistic is sqrt(S) mean(eta) / sd(eta).

    Args:
        v1, v2: (m, d) rows of each group, or (K, m, d) for the statistic cross-fitted on K folds.
        ratio: (m,) or (K, m), f1/f2 at the rows of `v2`.
        block_size: B. The paper takes max(2, floor(m^gamma)).
        bandwidth: h, one number or one for each column. Rows are divided by it.
        kernel: "gaussian", exp(-|a-b|^2 / 2h^2); "laplace", exp(-|a-b|_1 / h); "linear"; or a
            function from two matrices of rows to their kernel matrix.

    Returns:
        The statistic, as a scalar tensor.

    References:
        Lee, Cha and Kim, arXiv:2410.16636.

    >>> v = torch.linspace(0, 1, 40)[:, None]
    >>> bool(block_mmd(v, v.square() + 2, torch.ones(40), block_size=4, bandwidth=1.0) > 3)
    True
    """
    require_count("block_size", block_size, 2)
    v1, v2, ratio, scaled = _prepare(v1, v2, ratio, bandwidth, kernel)
    folds, blocks = len(v1), v1.shape[1] // block_size
    require(blocks >= 2, f"block_size={block_size} leaves fewer than 2 blocks. Make it smaller.")
    used = [t.narrow(1, 0, blocks * block_size) for t in (v1, v2, ratio)]
    stacks = [t.reshape(-1, block_size, *t.shape[2:]) for t in used]
    side = tile_side(v1.device)
    with full_precision():
        if block_size > side:
            ones = ratio.new_ones((block_size, 1))
            each = zip(*(stack.unbind() for stack in stacks), strict=True)
            sums = [_sums_of_h(scaled(a), scaled(b), r, ones, kernel) for a, b, r in each]
        else:
            function = batched_kernel(kernel)
            runs = zip(*(stack.split(side**2 // block_size**2) for stack in stacks), strict=True)
            sums = [_block_sums(scaled(a), scaled(b), r, function) for a, b, r in runs]
    eta = torch.cat(sums).view(folds, blocks) / (block_size - 1)
    return pool_folds(studentize(eta.mean(1), eta.var(1) / blocks)).to(v1.dtype)


def quadratic_mmd(
    v1: Tensor,
    v2: Tensor,
    ratio: Tensor,
    *,
    bandwidth: float | Tensor,
    multipliers: Tensor,
    kernel: str | Kernel = "gaussian",
) -> tuple[Tensor, Tensor]:
    """The quadratic-time MMD and its multiplier-bootstrap draws.

    A draw is sum_{i != j} xi_i xi_j H_ij / sqrt(m (m - 1)), and the statistic is the same with
    every xi equal to 1. Only tiles of H's upper triangle are ever formed.

    Args:
        v1, v2, ratio, bandwidth, kernel: As in `block_mmd`. K folds give the mean over folds.
        multipliers: (R, m), or (K, R, m) with folds.

    Returns:
        The statistic, and its (R,) draws.

    References:
        Lee, Cha and Kim, arXiv:2410.16636.

    >>> v = torch.tensor([[0.0], [0.0]])
    >>> signs = torch.tensor([[1.0, -1.0]])
    >>> quadratic_mmd(v, v + 9, torch.ones(2), bandwidth=1.0, multipliers=signs)
    (tensor(2.8284), tensor([-2.8284]))
    """
    v1, v2, ratio, scaled = _prepare(v1, v2, ratio, bandwidth, kernel)
    folds, m = ratio.shape
    multipliers = multipliers.unsqueeze(0) if multipliers.ndim == 2 else multipliers
    require(
        multipliers.ndim == 3 and multipliers.shape[::2] == (folds, m),
        f"multipliers must have one row for each draw and {m} columns, for each fold.",
    )
    total = RunningSum(v1)
    with full_precision():
        for a, b, r, xi in zip(v1, v2, ratio, multipliers, strict=True):
            signs = torch.cat([r.new_ones((m, 1)), xi.T.to(r)], 1)
            total.add(_sums_of_h(scaled(a), scaled(b), r, signs, kernel))
    values = (total.total / (folds * (m * (m - 1)) ** 0.5)).to(v1.dtype)
    return values.select(0, 0), values.narrow(0, 1, len(values) - 1)


def _prepare(
    v1: Tensor, v2: Tensor, ratio: Tensor, bandwidth: float | Tensor, kernel: str | Kernel
) -> tuple[Tensor, Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Check shapes and add the axis of folds. Also return the function that scales rows."""
    require(
        v1.ndim in (2, 3) and v1.shape == v2.shape and ratio.shape == v2.shape[:-1],
        f"v1 and v2 must both be (m, d) and ratio (m,), not {tuple(v1.shape)}, "
        f"{tuple(v2.shape)} and {tuple(ratio.shape)}.",
    )
    require(v1.shape[-2] >= 2, "v1 and v2 need at least 2 rows each.")
    require(isinstance(bandwidth, Tensor) or bandwidth > 0, "bandwidth must be positive.")
    dtype = working_dtype(v1, v2)
    v1, v2, ratio = (t.detach().to(dtype) for t in (v1, v2, ratio))
    if v1.ndim == 2:
        v1, v2, ratio = (t.unsqueeze(0) for t in (v1, v2, ratio))
    scale = bandwidth.to(v1) if isinstance(bandwidth, Tensor) else bandwidth
    # Far from the origin, a distance taken through products loses its digits.
    centre = v1.select(0, 0).mean(0) if kernel in ("gaussian", "laplace") else 0
    return v1, v2, ratio, lambda rows: (rows - centre).div_(scale)


def _block_sums(a: Tensor, b: Tensor, r: Tensor, kernel: Kernel) -> Tensor:
    # Summed over i != j, H's two cross terms are equal.
    h = kernel(a, a) + r.unsqueeze(1) * (r.unsqueeze(2) * kernel(b, b) - 2 * kernel(a, b))
    h.diagonal(dim1=1, dim2=2).zero_()
    return h.sum((1, 2))


def _any_tile(v1: Tensor, v2: Tensor, ratio: Tensor, side: int, k: Kernel) -> Tile:
    a, b, r = v1.split(side), v2.split(side), ratio.split(side)

    def tile(i: int, j: int) -> Tensor:
        from_first = k(a[i], a[j]) - k(a[i], b[j]) * r[j]
        return from_first - r[i].unsqueeze(1) * (k(b[i], a[j]) - k(b[i], b[j]) * r[j])

    return tile


def _gaussian_tile(v1: Tensor, v2: Tensor, ratio: Tensor, side: int) -> Tile:
    """Norms and log-ratios ride in two extra columns, so each term is one product and one exp."""

    def extend(rows: Tensor, log_weight: Tensor | float) -> list[tuple[Tensor, ...]]:
        offset = (log_weight - rows.square().sum(1) / 2).unsqueeze(1)
        ones = torch.ones_like(offset)
        # In base 2, as exp2 is the cheaper of the two.
        left = torch.cat([rows, offset, ones], 1) * math.log2(math.e)
        return [left.split(side), torch.cat([rows, ones, offset], 1).T.split(side, 1)]

    (left1, right1), (left2, right2) = extend(v1, 0.0), extend(v2, ratio.clamp(min=1e-30).log())

    def tile(i: int, j: int) -> Tensor:
        h = (left1[i] @ right1[j]).exp2_()
        other = (left2[i] @ right2[j]).exp2_()
        h += other
        h -= torch.mm(left1[i], right2[j], out=other).exp2_()
        h -= torch.mm(left2[i], right1[j], out=other).exp2_()
        return h

    return tile


def _sums_of_h(
    v1: Tensor, v2: Tensor, ratio: Tensor, signs: Tensor, kernel: str | Kernel
) -> Tensor:
    """sum_{i != j} s_i s_j H_ij for each column s of `signs`."""
    side = tile_side(signs.device)
    if kernel == "gaussian":
        tile = _gaussian_tile(v1, v2, ratio, side)
    else:
        tile = _any_tile(v1, v2, ratio, side, batched_kernel(kernel))
    return _signed_sums(tile, signs, side)


def _signed_sums(tile: Tile, signs: Tensor, side: int) -> Tensor:
    """sum_{i != j} s_i s_j H_ij for each column s of `signs`, from a symmetric H's upper tiles."""
    runs, total = signs.split(side), RunningSum(signs)
    for i, run in enumerate(track(runs, "kernel sums")):
        product = tile(i, i).triu_(1) @ run
        for j in range(i + 1, len(runs)):
            product.addmm_(tile(i, j), runs[j])
        total.add(product.mul_(run).sum(0))
    return 2 * total.total


def pair_sums(part: Part, signs: Tensor) -> Tensor:
    """The sum with each row's features multiplied by its sign, for each column of `signs`."""
    kernel, x, features = part
    if kernel is None:
        return (features.T @ signs).square().sum(0) - features.square().sum(1) @ signs.square()
    side = tile_side(x.device)
    points, values = x.split(side), features.split(side)

    def tile(i: int, j: int) -> Tensor:
        return (values[i] @ values[j].T).mul_(kernel(points[i], points[j]))

    return _signed_sums(tile, signs, side).to(x.dtype)


def fuse(sums: Tensor, priors: Tensor) -> Tensor:
    """log sum_k prior_k exp(sum_k / sd_k), as in MMD-FUSE (Biggs, Schrab and Gretton, 2023).

    `sums` is (kernels, 1 + draws). Each kernel's sd is that of its draws.
    """
    scale = sums[:, 1:].std(1, keepdim=True).clamp(min=1e-20)
    return (sums / scale + (priors / priors.sum()).log()[:, None]).logsumexp(0)


def block_statistic(parts: list[Part], priors: list[float], size: int) -> Tensor:
    """The sum within runs of `size` rows, of the kernels' weighted mean; N(0, 1) under the null.

    With H a block's terms, the sum has variance 2 sum H^2 and third cumulant 8 tr(H^3), and is
    read against the chi-square with those cumulants.
    """
    x = parts[0][1]
    count, at_once = len(x) // size, max(1, tile_side(x.device) ** 2 // size**2)
    total, square, cube, sampled = (RunningSum(x) for _ in range(4))
    scales: list[Tensor] = []
    for step, blocks in enumerate(chunks(count, at_once)):
        terms = [_block_terms(part, blocks, size) for part in parts]
        scales = scales or [
            prior / each.norm().clamp(min=1e-20) for prior, each in zip(priors, terms, strict=True)
        ]
        h = torch.stack([each * scale for each, scale in zip(terms, scales, strict=True)]).sum(0)
        total.add(h.sum())
        square.add(h.square().sum())
        if step < _SKEW_BATCHES:
            corner = h[:, :_SKEW_ROWS, :_SKEW_ROWS]
            cube.add((corner @ corner * corner).sum() * (size / corner.shape[1]) ** 3)
            sampled.add(h.new_tensor(len(h)))
    variance = 2 * float(square.total)
    if variance <= 0:
        return total.total * 0
    skew = max(1e-3, 8 * float(cube.total / sampled.total) * count / variance**1.5)
    freedom = 8 / skew**2
    value = max(1e-9, 1 + float(total.total) / variance**0.5 * (2 / freedom) ** 0.5)
    tail = scipy.special.chdtrc(freedom, freedom * value)
    return total.total.new_tensor(-scipy.special.ndtri(min(1 - 1e-16, max(SMALLEST, tail))))


def _block_terms(part: Part, blocks: slice, size: int) -> Tensor:
    kernel, x, features = part
    x, features = (
        each[blocks.start * size : blocks.stop * size].unflatten(0, (-1, size))
        for each in (x, features)
    )
    h = features @ features.mT
    h = h if kernel is None else h * kernel(x, x)
    h.diagonal(dim1=1, dim2=2).zero_()
    return h
