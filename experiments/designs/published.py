"""Other people's benchmarks, written from their formulas, with the best power known on each.

- `sine`, `cubic`, `variance` and `index`: Yan, Li and Zhang (arXiv:2210.08149). The figures are
  from reruns of their R code, or for `index` of pycomets' GCM. They also split NASA's airfoil table
  at the median of Y. We may not ship that table, so `split-by-y` does the same to the diamonds.
- `bump-in-spread` and `fitted-line`: Chatterjee, Niu and Bhattacharya (ECMMD, arXiv:2407.16550).
- `mixture` and `bumps`: Biggs, Schrab and Gretton (MMD-FUSE, 2023).
- `warp` and `knock-out`: Rabanser, Guennemann and Lipton (Failing Loudly, arXiv:1810.11953, Table
  1b). They test a trained network's softmax on MNIST and CIFAR-10, and we Fashion-MNIST's pixels.

A draw with no Y is a test of X. One whose `truth` has a "model" is a test of that model.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch.nn.functional import affine_grid, grid_sample

from experiments import datasets
from experiments.designs.base import Draw, Generator

# For each design and size, the rival's power at a level of 0.05.
RIVALS = {
    ("sine", 100): 0.55,
    ("cubic", 100): 0.30,
    ("variance", 100): 0.17,
    ("index", 100): 0.20,
    ("split-by-y", 750): None,
    ("bump-in-spread", 100): 0.47,
    ("fitted-line", 50): 0.90,
    ("mixture", 500): 0.945,
    ("bumps", 500): 0.885,
    ("warp", 100): 0.67,
    ("warp", 10): 0.30,
    ("knock-out", 1000): 0.40,
}
# Failing Loudly pools shifts that touch these shares of the rows.
_SHARES = (0.1, 0.5, 1.0)

Curve = Callable[[np.ndarray], np.ndarray]


def _regression(
    mean: Curve,
    gap: Curve,
    variances: tuple[float, float],
    rng: Generator,
    rows: int,
    changed: bool,
) -> Draw:
    x1, x2 = rng.standard_normal(rows), rng.standard_t(5, rows)
    y1 = rng.normal(mean(x1), np.sqrt(variances[0]))
    y2 = rng.normal(mean(x2) + changed * gap(x2), np.sqrt(variances[changed]))
    return Draw(x1, y1, x2, y2)


def _index(rng: Generator, rows: int, changed: bool) -> Draw:
    x = rng.standard_normal((2, rows, 4))
    x[1] += [1, 1, -1, 0]
    index = x.sum(2) + 1
    y = index**2 + rng.standard_t(5, (2, rows)) / np.sqrt(2)
    return Draw(x[0], y[0], x[1], y[1] + 0.8 * changed * index[1])


def _split_by_y(rng: Generator, rows: int, changed: bool) -> Draw:
    """Halves by price, or for the null by weight, with one row in twenty on the other side."""
    x, y = datasets.regression("diamonds", None)
    some = rng.choice(len(y), 2 * rows, replace=False)
    key = (y if changed else x[:, 0])[some]
    high = (key > np.median(key)) ^ (rng.random(len(some)) < 0.05)
    return Draw(x[some[~high]], y[some[~high]], x[some[high]], y[some[high]])


def _of_model(x: np.ndarray, y: np.ndarray, mean: np.ndarray, sd: np.ndarray | float) -> Draw:
    model = torch.distributions.Normal(torch.as_tensor(mean), torch.as_tensor(sd))
    return Draw(x, y, x, None, truth={"model": model})


def _bump_in_spread(rng: Generator, rows: int, changed: bool) -> Draw:
    x = rng.standard_normal((rows, 3))
    bump = np.exp(-np.square(x - 0.8).sum(1) / (2 * 0.8**2))
    mean = x.sum(1)
    return _of_model(x, mean + rng.standard_normal(rows), mean, np.sqrt(1 + 10 * changed * bump))


def _fitted_line(rng: Generator, rows: int, changed: bool) -> Draw:
    """A line and one sd are fitted to 200 rows of a sine whose noise grows. X is the prediction."""

    def observe(count: int) -> tuple[np.ndarray, np.ndarray]:
        at = rng.uniform(-1, 1, count)
        return at, np.sin(np.pi * at) / 5 + 0.15 * (at + 1) * rng.standard_normal(count)

    (seen, values), (at, y) = observe(200), observe(rows)
    line = np.polynomial.Polynomial.fit(seen, values, 1)
    mean, sd = line(at), float(np.std(values - line(seen), ddof=1))
    return _of_model(mean, y if changed else rng.normal(mean, sd), mean, sd)


def _mixture(rng: Generator, rows: int, changed: bool) -> Draw:
    """Four distant Gaussians, of which one is narrower in group 2."""
    centres, noise = 40 * rng.integers(2, size=(2, rows, 2)) - 20, rng.standard_normal((2, rows, 2))
    noise[1, centres[1].sum(1) == -40] *= 1 - 0.4 * changed
    return Draw(centres[0] + noise[0], None, centres[1] + noise[1], None)


def _bumps(rng: Generator, rows: int, changed: bool) -> Draw:
    """Each quarter of the unit square has two bumps and two dips, in either arrangement."""
    points = rng.random((8 * rows, 2))
    cells = (4 * points).astype(int)
    offsets = 8 * points - 2 * cells - 1
    height = np.exp(-(offsets**2) / (1 - offsets**2 + 1e-12)).prod(1)
    signs = (-1) ** (cells.sum(1) + rng.integers(2, size=(2, 2))[tuple(cells.T // 2)])
    kept = rng.uniform(0, 2, len(points)) < 1 + 0.8 * changed * signs * height
    return Draw(points[kept][:rows], None, rng.random((rows, 2)), None)


def _warp(rng: Generator, rows: int, changed: bool) -> Draw:
    """Some images turn by up to 40 degrees, move and zoom by up to a fifth, and may be mirrored."""
    images = datasets.fashion()[0]
    x1, x2 = torch.tensor(images[rng.choice(len(images), (2, rows), replace=False)] / 255).float()
    maps = np.empty((rows, 2, 3))
    for each in maps:
        angle, zoom = np.deg2rad(rng.uniform(-40, 40)), rng.uniform(0.8, 1.2, 2)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        each[:] = np.c_[turn * zoom * [rng.choice([-1, 1]), 1], rng.uniform(-0.4, 0.4, 2)]
    grid = affine_grid(torch.tensor(maps).float(), list(x2.shape), align_corners=False)
    moved = torch.tensor(rng.random(rows) < changed * rng.choice(_SHARES))
    x2[moved] = grid_sample(x2, grid, padding_mode="border", align_corners=False)[moved]
    return Draw(x1, None, x2, None)


def _knock_out(rng: Generator, rows: int, changed: bool) -> Draw:
    """Some of the first class never reach group 2."""
    images, labels = datasets.fashion()
    first, rest = np.split(rng.permutation(len(labels)), [rows])
    lost = (labels[rest] == 0) & (rng.random(len(rest)) < changed * rng.choice(_SHARES))
    return Draw(images[first], None, images[rest[~lost][:rows]], None)


DESIGNS: dict[str, Callable[[Generator, int, bool], Draw]] = {
    "sine": partial(_regression, np.exp, lambda x: 0.8 * np.sin(2 * np.pi * x), (0.5, 0.5)),
    "cubic": partial(_regression, np.square, lambda x: 0.16 * (x**3 - 4 * x), (0.5, 0.5)),
    "variance": partial(_regression, np.square, np.zeros_like, (0.25, 0.65)),
    "index": _index,
    "split-by-y": _split_by_y,
    "bump-in-spread": _bump_in_spread,
    "fitted-line": _fitted_line,
    "mixture": _mixture,
    "bumps": _bumps,
    "warp": _warp,
    "knock-out": _knock_out,
}
