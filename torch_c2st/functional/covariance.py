"""Statistics of residuals, for the conditional independence tests."""

import torch
from torch import Tensor

from torch_c2st.functional.pvalues import studentize


def studentized_mean(values: Tensor) -> Tensor:
    """sqrt(n) mean / sd of each column."""
    return studentize(values.mean(0), values.var(0, correction=0) / len(values))


def pcm_projection(z: Tensor, full: Tensor, reduced: Tensor, learn: Tensor) -> Tensor:
    """f = s h / max(g (1 - g) + c, 0.01), for g = `full` and h = g - `reduced`.

    On the rows in `learn`, s is the sign of mean((z - reduced) h), and c >= 0 is the least value
    with mean((z - g)^2 / (g (1 - g) + c)) <= 1.
    """
    gap, variance, share = full - reduced, full * (1 - full), learn.to(z.dtype) / learn.sum()
    low, high = z.new_zeros(()), z.new_ones(())
    for _ in range(30):
        middle = (low + high) / 2
        enough = share @ ((z - full).square() / (variance + middle)) <= 1
        low, high = torch.where(enough, low, middle), torch.where(enough, middle, high)
    return (share @ ((z - reduced) * gap)).sign() * gap / (variance + high).clamp(min=0.01)


def importance_statistic(
    z_full: Tensor, full: Tensor, z_reduced: Tensor, reduced: Tensor
) -> Tensor:
    """Studentise the gap between two models' R^2, each measured on rows of its own."""

    def r_squared(z: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
        error, deviation = (z - prediction).square(), (z - z.mean()).square()
        mse, variance = error.mean(), deviation.mean().clamp(min=1e-12)
        influence = -(error - mse) / variance + mse * (deviation - variance) / variance**2
        return 1 - mse / variance, influence.square().mean() / len(z)

    (high, high_variance), (low, low_variance) = (
        r_squared(z_full, full),
        r_squared(z_reduced, reduced),
    )
    return studentize(high - low, high_variance + low_variance)


def residual_covariance_norm(
    first: Tensor, second: Tensor, given: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """RCIT's n |cov(first, second | given)|_F^2, its null law's weights, and first's residuals."""
    both = torch.cat([first, second], 1)
    both, given = both - both.mean(0), (given - given.mean(0)).T.contiguous()
    gram = given @ given.T
    gram.diagonal().add_(1e-10 * len(both))
    left = both - (torch.linalg.solve(gram, given @ both).T @ given).T
    products = (left[:, : first.shape[1], None] * left[:, None, first.shape[1] :]).flatten(1)
    weights = torch.linalg.eigvalsh(products.T @ products / len(products))
    return len(products) * products.mean(0).square().sum(), weights, left[:, : first.shape[1]]
