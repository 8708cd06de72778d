"""Scenarios 1 to 5 of Lee, Cha and Kim, as in the runs behind their tables.

Group 1 has the shifted mean, and group 2 carries any change.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from experiments.designs.base import Draw, Generator

NAMES = [f"S{number}{kind}" for number in range(1, 6) for kind in "UB"]
_MEAN = np.array([1.0, 1, -1, -1, 0, 0, 0, 0, 0, 0])


@dataclass(frozen=True)
class _Law:
    """Independent columns: shift + a draw from `base`, cut to [low, high] before the shift."""

    base: stats.rv_continuous
    shape: tuple[float, ...]
    shift: np.ndarray
    low: np.ndarray | float
    high: np.ndarray | float

    def sample(self, rng: Generator, rows: int) -> np.ndarray:
        start, stop = (self.base.cdf(edge, *self.shape) for edge in (self.low, self.high))
        uniform = start + (stop - start) * rng.random((rows, len(self.shift)))
        return self.shift + self.base.ppf(uniform, *self.shape)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        start, stop = (self.base.cdf(edge, *self.shape) for edge in (self.low, self.high))
        noise = x - self.shift
        logs = self.base.logpdf(noise, *self.shape) - np.log(stop - start)
        return np.where((noise >= self.low) & (noise <= self.high), logs, -np.inf).sum(1)


def _law(name: str, group: int) -> _Law:
    bounded, shift = name[2] == "B", _MEAN * (group == 1)
    if name[1] == "5":
        margin = 0.1 * bounded
        return _Law(stats.beta, (0.5 if group == 1 else 2, 2), np.zeros(5), margin, 1 - margin)
    if name[1] == "4":
        edge = 3 if bounded else np.inf
        return _Law(stats.t, (5 if group == 1 else 4,), shift, -edge, edge)
    half = 0.5 if bounded else np.inf
    return _Law(stats.norm, (), shift, -half - shift, half - shift)


def _links(t: np.ndarray) -> np.ndarray:
    return np.stack([t, t**2, t**3, np.sin(t), np.tanh(t)])


def _response(number: str, x: np.ndarray, changed: bool, rng: Generator) -> np.ndarray:
    noise = rng.standard_normal(len(x))
    if number in "14":
        slopes = [1, -1, -1, 1] if number == "1" else [1, -1, 1, -1]
        return x[:, :4] @ slopes + 0.5 * changed + rng.standard_t(2, len(x))
    if number == "2" and changed:
        return x[:, :9].sum(1) + noise * np.sqrt(10 + 10 * np.exp(-np.square(x - 0.5).sum(1) / 64))
    if number == "2":
        return x.sum(1) + 10 * noise
    if number == "3":
        t = x.sum(1) + 2 * noise
        return _links(t)[rng.integers(5)] if changed else np.cos(t)
    smooth = np.sin(2 * np.pi * x[:, 0]) + np.log(1 + 10 * x[:, 1]) / 2 + 0.3 * (x[:, 2] - 0.5) ** 2
    return smooth + 0.5 * changed + noise


def _true_ratio(name: str, x: np.ndarray) -> np.ndarray:
    x = np.asarray(x, float)
    return np.exp((_law(name, 1).log_density(x) - _law(name, 2).log_density(x)).clip(max=30))


def scenario(name: str, rng: Generator, rows: int, changed: bool) -> Draw:
    x1, x2 = (_law(name, group).sample(rng, rows) for group in (1, 2))
    y1, y2 = _response(name[1], x1, False, rng), _response(name[1], x2, changed, rng)
    return Draw(x1, y1, x2, y2, ratio=partial(_true_ratio, name))


def mixed_links(rng: Generator, rows: int, changed: bool) -> Draw:
    """S3U with i.i.d. rows: each tosses a coin for its group, and a changed one draws its link."""
    n1 = int(rng.binomial(2 * rows, 0.5))
    x1, x2 = _law("S3U", 1).sample(rng, n1), _law("S3U", 2).sample(rng, 2 * rows - n1)
    t1, t2 = (x.sum(1) + 2 * rng.standard_normal(len(x)) for x in (x1, x2))
    y2 = np.choose(rng.integers(5, size=len(t2)), _links(t2)) if changed else np.cos(t2)
    return Draw(x1, np.cos(t1), x2, y2)
