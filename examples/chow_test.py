"""A test to try on the cases: python -m experiments compare examples/chow_test.py:pvalue."""

import numpy as np
from scipy import stats


def pvalue(x1: np.ndarray, y1: np.ndarray, x2: np.ndarray, y2: np.ndarray) -> float:
    """Chow's (1960) F test that one linear regression serves both groups. Y is one number."""
    if y1.ndim > 1:
        raise ValueError("Chow's test takes one response")

    def fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        design = np.c_[np.ones(len(x)), x]
        beta, _, rank, _ = np.linalg.lstsq(design, y, rcond=None)
        return np.array([np.square(y - design @ beta).sum(), len(x) - rank])

    (apart, spare), (pooled, freedom) = fit(x1, y1) + fit(x2, y2), fit(np.r_[x1, x2], np.r_[y1, y2])
    ratio = (pooled - apart) / (freedom - spare) / (apart / spare)
    return float(stats.f.sf(ratio, freedom - spare, spare))
