"""Data with a known answer, shared by the tests."""

import os
import subprocess
import sys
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


def run_script(script, folder, *arguments):
    """Run a file in a process of its own, and return what it wrote to standard error."""
    done = subprocess.run(
        [sys.executable, script, *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stderr


def true_ratio(x):
    return (SHIFT * x[:, 0] - SHIFT**2 / 2).exp()


def assert_level(pvalues, *, bounds=False):
    """Fail if the p-values are smaller than uniform ones, by their tail or by Fisher's sum.

    Also fail if hardly any is under a half, since a test that can never reject is no test.
    `bounds` waives that for p-values that are only bounds, whose power needs its own check.

    Valid p-values fail about once in 150 calls. Of 120 from a test whose true rate is 0.15,
    over 98 in 100 calls fail; `test_support.py` checks both. Fewer cannot tell, and are refused.
    """
    pvalues = np.asarray(pvalues)
    assert len(pvalues) >= 120, f"{len(pvalues)} runs cannot show a level. Pool more."
    rejections = int((pvalues <= 0.05).sum())
    tail = stats.binom.sf(rejections - 1, len(pvalues), 0.05)
    whole = stats.chi2.sf(-2 * np.log(pvalues.clip(1e-4)).sum(), 2 * len(pvalues))
    assert min(tail, whole) > 0.005, (
        f"{rejections} of {len(pvalues)} reject; Fisher's p {whole:.2g}"
    )
    assert bounds or (pvalues < 0.5).mean() > 0.1, "Nearly all of the p-values are large."
