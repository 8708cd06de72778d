"""Synthetic designs in which linear models of both the group and Y are wrong."""

import numpy as np
from scipy.special import expit

from experiments.designs.base import Draw, Generator

CHANGES = ("curved", "slope", "shape", "binary", "vector", "unequal")


def _response(kind: str, x: np.ndarray, changed: bool, rng: Generator) -> np.ndarray:
    a, b, c, d, _ = x.T
    mean, noise = np.sin(2 * a) + (b * b + a * c) / 2, rng.standard_normal(len(x))
    match kind:
        case "slope":
            return mean + 0.3 * d * changed + noise
        case "shape":
            return mean + (rng.gamma(4, 1, len(x)) - 4 if changed else 2 * noise)
        case "binary":
            return expit(mean - 0.5 + 0.45 * changed) > rng.random(len(x))
        case "vector":
            second, third = rng.standard_normal((2, len(x)))
            rho = 0.35 * changed
            return np.stack(
                [mean + noise, a + rho * noise + (1 - rho**2) ** 0.5 * second, abs(b) + third], 1
            )
        case _:
            return mean + 0.18 * changed + (0.5 + 0.3 * abs(a)) * noise


def curved(kind: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Group 2 is wider and off centre in two of five columns. "unequal" cuts it to a tenth."""
    x1 = rng.standard_normal((rows, 5))
    x2 = rng.normal(
        [0.3, 0.3, 0, 0, 0], [1.4, 1.4, 1, 1, 1], (rows // 10 if kind == "unequal" else rows, 5)
    )
    return Draw(x1, _response(kind, x1, False, rng), x2, _response(kind, x2, changed, rng))


def embedding(rng: Generator, rows: int, changed: bool, columns: int = 256) -> Draw:
    """Eight hidden factors, seen through many noisy columns."""
    second = np.repeat([0, 1], rows)
    factors = rng.standard_normal((2 * rows, 8)) + np.outer(second, [0.6, 0.6, 0, 0, 0, 0, 0, 0])
    loadings = np.random.default_rng(0).normal(0, 8**-0.5, (8, columns))
    x = np.tanh(factors @ loadings) + rng.normal(0, 0.1, (2 * rows, columns))
    y = rng.normal(factors[:, 0] + np.sin(2 * factors[:, 1]) + 0.2 * changed * second)
    return Draw(x[:rows], y[:rows], x[rows:], y[rows:])


def interaction(rng: Generator, rows: int, changed: bool) -> Draw:
    """Of 20 columns, a bent product of two drives both the group and Y."""
    x = rng.standard_normal((2 * rows, 20), dtype=np.float32)
    shared = np.tanh(x[:, 0] * x[:, 1])
    second = rng.logistic(size=len(x)) < shared
    y = rng.normal(np.sin(2 * x[:, 2]) + shared + 0.03 * changed * second)
    return Draw(x[~second], y[~second], x[second], y[second])


def moved_columns(kind: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """100 columns, of which one moves by 0.3, all move by 0.05, or one widens by 30%."""
    x1, x2 = rng.standard_normal((2, rows, 100))
    if changed and kind == "one-wider":
        x2[:, 37] *= 1.3
    elif changed:
        x2 += (
            0.3 * (np.arange(100) == 37) if kind == "one-column" else rng.choice([-0.05, 0.05], 100)
        )
    return Draw(x1, None, x2, None)
