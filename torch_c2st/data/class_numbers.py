"""Are whole numbers amounts, or only the names of classes? X can tell.

A contrast gives each value of Y a score. If Y is an amount, then X predicts no contrast as well as
a smooth one, which follows Y's level or its spread. If the numbers only name classes, then smooth
contrasts are no better than the others.
"""

from typing import Literal

import numpy as np
import scipy
import torch

from torch_c2st.data.features import Features
from torch_c2st.functional.transforms import compress, normal_scores
from torch_c2st.runtime import Rng

Verdict = Literal["ordered", "unordered", "unpredictable"]
_MOST_BENT, _KNOTS, _LEVELS, _COMPONENTS = 16, (-1.0, -0.3, 0.3, 1.0), 32, 64
# X must explain this share of a rough contrast, at so many standard errors.
_PREDICTABLE, _SIGMAS = 0.1, 4.0
# If X explains a share r of a normal Y, it explains r^2 of the next contrast (Lancaster, 1957), so
# the odds r / (1 - r) fall by at least 2. For classes they do not fall. This lies between.
_FALL = 1.5
# With fewer values, Y's spread is not told from a contrast of classes.
_FEWEST_FOR_SPREAD = 5


def judge_numbers(x: Features, y: np.ndarray) -> Verdict:
    """Takes rows on the CPU."""
    _, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(counts) < 3:
        return "unpredictable"
    shares = counts / len(y)
    level = scipy.special.ndtri(shares.cumsum() - shares / 2)
    smooth = 2 if len(counts) >= _FEWEST_FOR_SPREAD else 1
    # Contrasts of mean 0 and variance 1 that are uncorrelated, the smooth ones first.
    root = np.sqrt(shares)[:, None]
    contrasts = np.linalg.qr(root * np.vander(level, smooth + 1, True), "complete")[0] / root
    design = _design(x)
    of_smooth = _explained(design, contrasts[codes, 1 : smooth + 1])
    of_rough = _explained(design, contrasts[codes, smooth + 1 :])
    least = max(_PREDICTABLE, _SIGMAS**2 / len(y))
    if max(of_smooth, of_rough) < least:
        return "unpredictable"
    falls = of_smooth * (1 - of_rough) > _FALL * of_rough * (1 - of_smooth)
    return "ordered" if falls or of_rough < least else "unordered"


def _design(x: Features) -> np.ndarray:
    """An additive model of a few columns, or a linear one of the leading components."""
    numbers = x.numeric
    if numbers.shape[1] <= _MOST_BENT:
        scores = normal_scores(numbers)
        numbers = torch.cat([scores, *((scores - knot).relu() for knot in _KNOTS)], 1)
    levels = [x.indicators(j, _LEVELS) for j in range(len(x.levels))]
    parts = [compress(numbers, 2 * _COMPONENTS, Rng(0))]
    if levels:
        parts.append(compress(torch.cat(levels, 1), _COMPONENTS, Rng(0)))
    design = torch.cat(parts, 1).double().numpy()
    return design - design.mean(0)


def _explained(design: np.ndarray, contrasts: np.ndarray) -> float:
    """Of the mix of `contrasts` that suits half of the rows best, R^2 on the other half."""
    half, correlations = np.random.default_rng(0).permutation(len(design)) % 2 == 0, []
    for train in (half, ~half):
        gram = design[train].T @ design[train]
        penalty = (gram.diagonal().mean() / train.sum() * len(gram) + 1e-9) * np.eye(len(gram))
        root = np.linalg.cholesky(gram + penalty)
        whitened = np.linalg.solve(root, design[train].T @ contrasts[train])
        mix = np.linalg.svd(whitened, full_matrices=False)[2][0]
        guess = design[~train] @ np.linalg.solve(root.T, whitened @ mix)
        truth = contrasts[~train] @ mix
        covariance = np.mean((guess - guess.mean()) * truth)
        correlations.append(covariance / max(guess.std() * truth.std(), 1e-12))
    return max(0.0, float(np.mean(correlations))) ** 2
