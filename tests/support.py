"""Data with a known answer, shared by the tests."""

from pathlib import Path

import numpy as np
from scipy import stats

ROOT = Path(__file__).resolve().parent.parent
SHIFT = 0.5


def linear(seed=0, rows=200, change=0.0, columns=2, rows2=None):
    """Gaussian X, whose first column is higher by SHIFT in group 1, and a linear Y."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(rows, columns)), rng.normal(size=(rows2 or rows, columns))
    x1[:, 0] += SHIFT
    return x1, x1[:, 0] + rng.normal(size=len(x1)), x2, x2[:, 0] + rng.normal(size=len(x2)) + change


def true_ratio(x):
    return (SHIFT * x[:, 0] - SHIFT**2 / 2).exp()


def assert_level(pvalues, alpha=0.05):
    """Fail if so many rejections would be rarer than 1 in 200 at the promised level."""
    rejections = int((np.asarray(pvalues) <= alpha).sum())
    assert stats.binom.sf(rejections - 1, len(pvalues), alpha) > 0.005, (
        f"{rejections} of {len(pvalues)}"
    )
