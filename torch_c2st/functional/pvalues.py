"""From statistics and null draws to p-values."""

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

SMALLEST = 1e-300
# A p-value that rests on fewer draws than this is too rough, and a tail formula takes over.
_TAIL_DRAWS = 10


def monte_carlo_pvalue(statistic: Tensor, draws: Tensor) -> Tensor:
    """Compare a statistic with draws from its null law: (1 + #{draws >= statistic}) / (1 + R).

    Near-ties count as ties. Several statistics may be given at once.

    >>> monte_carlo_pvalue(torch.tensor(2.5), torch.tensor([1.0, 2.0, 3.0]))
    tensor(0.5000)
    """
    slack = 100 * torch.finfo(draws.dtype).eps * statistic.abs()
    reached = (draws >= (statistic - slack).unsqueeze(-1)).sum(-1)
    return (1 + reached).to(draws.dtype) / (1 + len(draws))


def draws_pvalue(statistics: Tensor, tail: Callable[[], float] | None = None) -> float:
    """The first statistic against the others, its draws. `tail` serves where too few reach it."""
    count = len(statistics)
    # Whole counts, since in float32 a p-value of exactly 0.05 would pass 0.05.
    reached = round(float(monte_carlo_pvalue(statistics[0], statistics[1:])) * count)
    if tail is None or reached > _TAIL_DRAWS:
        return reached / count
    return max(SMALLEST, min(_TAIL_DRAWS / count, tail()))


def adjusted_pvalues(evidence: Tensor) -> list[float]:
    """Of each column's first row, against each draw's largest (Westfall and Young, 1993)."""
    shares = monte_carlo_pvalue(evidence[0], evidence[1:].amax(1)).tolist()
    return [round(share * len(evidence)) / len(evidence) for share in shares]


def normal_pvalue(statistic: Tensor | float, *, two_sided: bool = False) -> float:
    z = float(statistic)
    return max(
        SMALLEST, float(2 * scipy.special.ndtr(-abs(z)) if two_sided else scipy.special.ndtr(-z))
    )


def largest_of_two(largest: float, correlation: float) -> float:
    """The N(0, 1) score that is as rare as the `largest`, z, of two with a correlation rho.

    P(max > z) = Phi(-z) + 2 T(z, sqrt((1 - rho) / (1 + rho))), with Owen's T.
    """
    slope = math.tan(math.acos(max(-1.0, min(1.0, correlation))) / 2)
    tail = scipy.special.ndtr(-largest) + 2 * scipy.special.owens_t(largest, slope)
    return largest if tail < SMALLEST else -float(scipy.special.ndtri(min(tail, 1 - 1e-15)))


def studentize(mean: Tensor, variance: Tensor) -> Tensor:
    """mean / sqrt(variance), and 0 where nothing varies, since that is no evidence."""
    return torch.where(variance == 0, 0, mean / variance.sqrt())


def skewed_evidence(score: Tensor, skew: Tensor | float) -> Tensor:
    """-log p of a standard score, by a chi-square with its skew in Wilson and Hilferty's form."""
    spread = torch.as_tensor(skew, device=score.device).clamp(0.02, 8**0.5) / 6
    root = (1 + 3 * spread * score).clamp(min=0) ** (1 / 3)
    return -torch.special.log_ndtr((1 - root) / spread - spread)


def drawn_evidence(values: Tensor) -> Tensor:
    """The same of statistics whose draws run along the first axis, by the draws' own moments.

    Every draw is treated alike, so a test on the result is as exact as one on the statistics.
    """
    centred = values - values.mean(0)
    variance = centred.square().mean(0)
    # Draws that differ only by rounding must tie.
    scores = studentize(centred, variance * (variance > 1e-8 * values.square().amax(0)))
    return skewed_evidence(scores, scores.clamp(-5, 5).pow(3).mean(0))


def chi_square_mixture_tail(value: float, weights: np.ndarray) -> float:
    """P(sum_j weights_j chi2_1 >= value), by inverting the Laplace transform numerically.

    The contour is a parabola through the saddle point, so that the relative error stays small
    however far out the tail is.
    """
    weights = weights[weights > 0]
    if len(weights) == 0 or value <= 1e-12 * weights.max():
        return 1.0
    value, weights = value / weights.max(), weights / weights.max()
    low, high = 0.0, 0.5
    for _ in range(60):
        saddle = (low + high) / 2
        if (weights / (1 - 2 * weights * saddle)).sum() - 1 / saddle < value:
            low = saddle
        else:
            high = saddle
    width = (2 * ((weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2) ** -0.5
    steps = np.arange(0, 7, 0.02)
    height = width * np.sinh(steps) * 4
    bend = 0.05 / width
    s = saddle + bend * height**2 + 1j * height
    log_terms = -0.5 * np.log1p(-2 * s[:, None] * weights).sum(1) - s * value - np.log(s)
    terms = (np.exp(log_terms) * (1 - 2j * bend * height)).real * width * np.cosh(steps) * 4
    tail = 0.02 * (terms.sum() - terms[0] / 2) / math.pi
    return float(np.clip(tail, SMALLEST, 1))


def holm(pvalues: list[float]) -> list[float]:
    """Holm's step-down adjustment, which controls the chance of any false finding."""
    adjusted, floor = [1.0] * len(pvalues), 0.0
    for rank, index in enumerate(np.argsort(pvalues)):
        floor = min(1.0, max(floor, (len(pvalues) - rank) * pvalues[index]))
        adjusted[index] = floor
    return adjusted


def critical_value(freedom: float, alpha: float) -> float:
    """Student's, two-sided."""
    return -float(scipy.special.stdtrit(freedom, alpha / 2))


def look_level(alpha: float, look: int, horizon: int) -> float:
    """The level of look k = 1, 2, ...: alpha h / ((k + h - 1) (k + h)), for a horizon h.

    The levels sum to alpha over endless looks, and to half of it over the first h. So the chance
    of any false alarm is at most alpha, however the looks depend on each other.
    """
    return alpha * horizon / ((look + horizon - 1) * (look + horizon))
