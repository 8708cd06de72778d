"""Rows that are not independent and equal: clusters, series, panels and weighted samples."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized, select

KINDS = ("clusters", "time", "panel", "weights")
_ROWS_A_CLUSTER, _UNITS, _MEMORY = 10, 20, 0.7


def _noise(kind: str, rng: Generator, rows: int, width: int) -> np.ndarray:
    """Of variance 1, about half of which is shared."""
    own, place = rng.normal(size=(rows, width)), np.arange(rows)
    if kind == "time":
        return lfilter([(1 - _MEMORY**2) ** 0.5], [1, -_MEMORY], own, axis=0)
    shared = rng.normal(size=(2, rows, width))
    if kind == "clusters":
        return (own + shared[0, place // _ROWS_A_CLUSTER]) / 2**0.5
    if kind == "panel":
        return (2**0.5 * own + shared[0, place % _UNITS] + shared[1, place // _UNITS]) / 2
    return own


def dependent(kind: str, classes: bool, rng: Generator, rows: int, changed: bool) -> Draw:
    """Both groups come from one population, so no call should find anything.

    Under "weights", group 2 is sampled by X and by Y. The change moves Y, or favours one class.
    """
    groups: list[Any] = []
    weights = np.ones(rows)
    for group in range(2):
        sampled = kind == "weights" and group == 1
        x, noise = _noise(kind, rng, rows * (1 + 4 * sampled), 6).reshape(-1, 2, 3).swapaxes(0, 1)
        noise[:, 0] += 0.7 * changed * group
        y = (x + noise).argmax(1) if classes else np.sin(x[:, 0]) + x[:, 1] + noise[:, 0]
        if sampled:
            chance = 0.1 + 0.8 * expit((2.0 * (y == 0) - 1 if classes else y) + x[:, 2])
            kept = np.flatnonzero(rng.random(len(y)) < chance)[:rows]
            x, y, weights = x[kept], y[kept], 1 / chance[kept]
        groups += [x, pd.Categorical(y) if classes else y]
    place = np.arange(rows)
    unit = place // _ROWS_A_CLUSTER if kind == "clusters" else place % _UNITS
    moment = place if kind == "time" else place // _UNITS
    return replace(
        Draw(*groups),
        clusters=(unit, unit + rows) if kind in ("clusters", "panel") else None,
        time=(moment, moment + rows) if kind in ("time", "panel") else None,
        weights=(None, weights) if kind == "weights" else None,
    )


def sampled_by_y(title: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """A real table whose X shifts, and whose group 2 is then sampled by Y. The change adds to Y."""
    target, leaning = {"diamonds": ("price", "carat"), "wage": ("wage", "age")}[title]
    frame = datasets.table(title)
    x, y = (
        frame.drop(columns=[target, "logwage"], errors="ignore"),
        np.log(frame[target].to_numpy()),
    )
    draw = select(rng, x, y, 0.5 * gaussianized(frame[leaning]), 3 * rows)
    chance = 0.1 + 0.8 * expit(2 * gaussianized(draw.y2))
    kept = np.flatnonzero(rng.random(len(chance)) < chance)[:rows]
    gap = 0.1 * changed
    return Draw(
        draw.x1[:rows],
        draw.y1[:rows],
        draw.x2.iloc[kept],
        draw.y2[kept] + gap,
        weights=(None, 1 / chance[kept]),
        truth={"unexplained": gap},
    )
