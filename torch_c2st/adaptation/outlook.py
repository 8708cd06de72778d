"""Where a gain that wanders over time may lie in a later span.

Each period's gain is a level, plus a Gaussian series, plus its rows' noise. The mean of a later
span as long is predicted by kriging. A short span often cannot tell what kind of series it is, so
the predictions of a few kinds and sizes are averaged by their marginal likelihood.
"""

import numpy as np
import scipy

# Of no series, one that soon forgets, a random walk, and a steady trend.
_PRIORS = (0.2, 0.15, 0.6, 0.05)
# A series' spread within the span, over that of the periods' gains.
_SIZES = np.geomspace(0.2, 2, 6)


def later_range(gains: np.ndarray, noise: np.ndarray, alpha: float) -> tuple[float, float]:
    """`gains` are the periods' in order, and `noise` the variance that its rows give each."""
    count, unit = len(gains), float(np.sqrt(max(gains.var(), noise.mean(), 1e-300)))
    gains, noise = gains / unit, noise / unit**2 + 1e-9
    times = np.arange(2 * count)
    lags, ones = np.abs(times[:, None] - times), np.ones(count)
    shapes = 0.6**lags, 0.999**lags, np.exp(-((lags / count / 2) ** 2))
    series = [
        size**2 * each / (1 - each[:count, :count].mean()) for each in shapes for size in _SIZES
    ]
    found = []
    for each in [0 * series[0], *series]:
        inverse = np.linalg.inv(each[:count, :count] + np.diag(noise))
        cross, precision = each[:count, count:].mean(1), ones @ inverse @ ones
        level = ones @ inverse @ gains / precision
        solved = inverse @ (gains - level)
        variance = each[count:, count:].mean() - cross @ inverse @ cross
        variance += (1 - ones @ inverse @ cross) ** 2 / precision
        fit = np.linalg.slogdet(inverse)[1] - np.log(precision) - solved @ (gains - level)
        found.append((level + cross @ solved, variance**0.5, fit / 2))
    means, spreads, fits = np.array(found).T
    priors = np.r_[_PRIORS[0], np.repeat(_PRIORS[1:], len(_SIZES)) / len(_SIZES)]
    weights = scipy.special.softmax(fits + np.log(priors))

    def quantile(share: float) -> float:
        def excess(value: float) -> float:
            return weights @ scipy.special.ndtr((value - means) / spreads) - share

        reach = np.abs(means).max() + 40 * spreads.max()
        return unit * scipy.optimize.brentq(excess, -reach, reach)

    return quantile(alpha / 2), quantile(1 - alpha / 2)
