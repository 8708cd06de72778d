"""Shifts in X whose density ratio is known at the rows of group 2."""

from functools import cache

import numpy as np
from scipy.special import expit

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized

THINNED_TO = 0.2


def fifty_columns(rng: Generator, rows: int, changed: bool) -> Draw:
    """Five of 50 columns move, and two others narrow."""
    x1, x2 = rng.standard_normal((2, rows, 50))
    x1[:, :5] += 0.4
    x1[:, 5:7] *= 0.7
    log = 0.4 * x2[:, :5].sum(1) - 0.4 + (x2[:, 5:7] ** 2 * (1 - 0.7**-2) / 2 - np.log(0.7)).sum(1)
    return Draw(x1, None, x2, None, truth={"log_ratio": log})


def embedded(rng: Generator, rows: int, changed: bool) -> Draw:
    """256 columns that are driven by 8 factors, of which one moves and one narrows."""
    mixing = np.random.default_rng(0).standard_normal((8, 256)) / np.sqrt(8)
    u1, u2 = rng.standard_normal((2, rows, 8))
    u1[:, 0] += 0.8
    u1[:, 1] *= 0.6
    log = 0.8 * u2[:, 0] - 0.32 + u2[:, 1] ** 2 * (1 - 0.6**-2) / 2 - np.log(0.6)
    x1, x2 = (np.tanh(u @ mixing) + 0.05 * rng.standard_normal((rows, 256)) for u in (u1, u2))
    return Draw(x1, None, x2, None, truth={"log_ratio": log})


@cache
def _image_logit() -> np.ndarray:
    images = datasets.fashion()[0][:, 0] / 255
    top, bottom = images[:, :14].mean((1, 2)), images[:, 14:].mean((1, 2))
    return gaussianized(top - bottom) * 0.7 + 0.7 * (np.abs(gaussianized(top + bottom)) - 0.8)


def images(rng: Generator, rows: int, changed: bool) -> Draw:
    """Fashion-MNIST, selected on how bright each half of an image is."""
    pixels, logit = datasets.fashion()[0], _image_logit()
    second = rng.random(len(logit)) < expit(logit)
    one, two = (rng.permutation(np.flatnonzero(side))[:rows] for side in (~second, second))
    share = expit(logit).mean()
    log = np.log(share / (1 - share)) - logit[two]
    return Draw(pixels[one], None, pixels[two], None, truth={"log_ratio": log})


def thinned(group: int, rng: Generator, rows: int, changed: bool) -> Draw:
    """Fashion-MNIST, where one group keeps only a fifth of classes 5 to 9."""
    pixels, labels = datasets.fashion()
    order = rng.permutation(len(labels))
    whole, rest = order[:rows], order[rows:]
    thin = rest[(labels[rest] < 5) | (rng.random(len(rest)) < THINNED_TO)][:rows]
    one, two = (thin, whole) if group == 1 else (whole, thin)
    return Draw(pixels[one], labels[one], pixels[two], labels[two])
