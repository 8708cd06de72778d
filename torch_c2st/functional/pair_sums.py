"""Weighted sums of a kernel over pairs of pooled rows, for the debiased MMD.

With weights e and a kernel k(x, x') <f, f'>, the statistic is the U-statistic

    sum_{i != j} e_i e_j k(x_i, x_j) <f_i, f_j>.

The weights are folded into the features f. A kernel of None is the constant 1.
"""

import scipy
import torch
from torch import Tensor

from torch_c2st.functional.kernels import Kernel, signed_sums
from torch_c2st.functional.pvalues import SMALLEST
from torch_c2st.runtime import RunningSum, chunks, tile_side

# A kernel, the rows x that it takes, and their features.
Part = tuple[Kernel | None, Tensor, Tensor]
# The third cumulant is estimated from so many batches of blocks, and so many rows of each block.
_SKEW_BATCHES, _SKEW_ROWS = 64, 256


def pair_sums(part: Part, signs: Tensor) -> Tensor:
    """The sum with each row's features multiplied by its sign, for each column of `signs`."""
    kernel, x, features = part
    if kernel is None:
        return (features.T @ signs).square().sum(0) - features.square().sum(1) @ signs.square()
    side = tile_side(x.device)
    points, values = x.split(side), features.split(side)

    def tile(i: int, j: int) -> Tensor:
        return (values[i] @ values[j].T).mul_(kernel(points[i], points[j]))

    return signed_sums(tile, signs, side).to(x.dtype)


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
