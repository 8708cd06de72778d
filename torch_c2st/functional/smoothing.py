"""Yan, Li and Zhang's kernel-smoothed statistic, and its local bootstrap."""

import torch
from torch import Tensor

from torch_c2st.functional.kernels import square_distances
from torch_c2st.progress import track
from torch_c2st.runtime import chunks, cumulative


def rule_of_thumb(x: Tensor, constant: float, exponent: float) -> Tensor:
    """Column bandwidths c n^-exponent min(sd, IQR / 1.34). A column with no IQR uses its sd."""
    low, high = x.quantile(x.new_tensor([0.25, 0.75]), dim=0)
    spread = torch.where(high > low, torch.minimum(x.std(0), (high - low) / 1.34), x.std(0))
    spread = torch.maximum(spread, 1e-3 * x.std(0))  # One wild value must not overflow distances.
    return constant * len(x) ** -exponent * torch.where(spread > 0, spread, 1)


def log_smoother(a: Tensor, b: Tensor, bandwidth: Tensor) -> Tensor:
    """The log of a product Gaussian density on differences, less its constant in 2 pi."""
    return square_distances(a / bandwidth, b / bandwidth).mul_(-0.5).sub_(bandwidth.log().sum())


def smoothing_matrix(
    x1: Tensor, x2: Tensor, bandwidth1: Tensor, bandwidth2: Tensor
) -> tuple[Tensor, Tensor]:
    """Return W and a log scale, with T = exp(scale) sum_ij W_ij k(y_i, y_j) over the pooled rows.

    Densities underflow in many dimensions, so each block is built in logs and the largest
    entry is divided out.
    """
    n1, n2 = len(x1), len(x2)
    cross1, cross2 = log_smoother(x1, x2, bandwidth1), log_smoother(x1, x2, bandwidth2)
    others2, others1 = _log_sum_of_others(cross2, 1), _log_sum_of_others(cross1, 0)
    within1 = log_smoother(x1, x1, bandwidth1) + (cross2 + others2).logsumexp(1)[:, None]
    within2 = log_smoother(x2, x2, bandwidth2) + (cross1 + others1).logsumexp(0)[:, None]
    between = torch.logaddexp(cross1, cross2) + others1 + others2
    within1.fill_diagonal_(-torch.inf)
    within2.fill_diagonal_(-torch.inf)
    top = torch.stack([block.max() for block in (within1, within2, between)]).max()
    matrix = x1.new_zeros((n1 + n2, n1 + n2))
    matrix[:n1, :n1], matrix[n1:, n1:] = (within1 - top).exp_(), (within2 - top).exp_()
    matrix[:n1, n1:] = (between - top).exp_().neg_()
    return matrix, top - x1.new_tensor(float(n1 * (n1 - 1) * n2 * (n2 - 1))).log()


def _log_sum_of_others(logs: Tensor, dim: int) -> Tensor:
    """log(sum - own) along `dim`. The largest entry is done apart, as subtraction would cancel."""
    top, place = logs.max(dim, keepdim=True)
    shifted = (logs - top).exp_()
    others = (shifted.sum(dim, keepdim=True) - shifted).clamp_(min=1e-30).log_().add_(top)
    return others.scatter_(
        dim, place, logs.scatter(dim, place, -torch.inf).logsumexp(dim, keepdim=True)
    )


def local_resample(x: Tensor, pool: Tensor, bandwidth: Tensor, uniform: Tensor) -> Tensor:
    """For each row of x, pick rows of `pool` by a Gaussian kernel: one for each uniform draw."""
    running = cumulative(log_smoother(x, pool, bandwidth).softmax(1), 1)
    return torch.searchsorted(running, uniform * running[:, -1:]).clamp_(max=len(pool) - 1)


def relabelled_sums(matrix: Tensor, kernel: Tensor, picks: Tensor) -> Tensor:
    """sum_ij W_ij K[p_i, p_j] for each row p of `picks`, in runs that stay in the cache."""
    folded = (matrix + matrix.T).triu_(1)
    runs = [
        (rows, folded[rows, rows.start :].contiguous())
        for rows in chunks(len(matrix), 128 if matrix.is_cpu else 4096)
    ]
    sums = []
    for pick in track(picks, "local bootstrap"):
        parts = [
            (
                kernel.index_select(0, pick[rows]).gather(1, pick[rows.start :].expand_as(weights))
                * weights
            ).sum()
            for rows, weights in runs
        ]
        sums.append(torch.stack(parts).sum())
    return torch.stack(sums)
