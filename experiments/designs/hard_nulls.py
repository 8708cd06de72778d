"""Nulls built to break a test. The group is drawn from X alone, so Y given X never differs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from experiments.designs.base import Draw, Generator, select


def many_levels(
    rng: Generator, levels: int = 300, rows: int = 700, as_numbers: bool = False
) -> Draw:
    effect = rng.standard_normal(levels)
    level, other = rng.integers(levels, size=3 * rows), rng.standard_normal(3 * rows)
    x = pd.DataFrame({"shop": level if as_numbers else pd.Categorical(level), "other": other})
    y = effect[level] + 0.5 * other + rng.standard_normal(3 * rows)
    return select(rng, x, y, effect[level], rows)


def shared_step(rng: Generator, rows: int = 700, oblique: bool = False) -> Draw:
    x = rng.standard_normal((3 * rows, 5))
    step = (x[:, :3].sum(1) if oblique else x[:, 0]) > 0.3
    return select(
        rng, x, 3 * step + 0.5 * x[:, 1] + rng.standard_normal(3 * rows), 2.0 * step - 0.8, rows
    )


def checkerboard(rng: Generator, rows: int = 700) -> Draw:
    x = rng.standard_normal((3 * rows, 5))
    sign = np.sign(x[:, 0] * x[:, 1])
    return select(rng, x, sign + rng.standard_normal(3 * rows), sign, rows)


def many_zeros(rng: Generator, rows: int = 700) -> Draw:
    x = rng.standard_normal((3 * rows, 5))
    active = rng.random(3 * rows) < expit(1.5 * x[:, 0] - 1)
    y = active * rng.poisson(np.exp(0.5 + 0.7 * x[:, 1]))
    return select(rng, x, y, x[:, 0] + 0.5 * x[:, 1], rows)


def nearly_exact(rng: Generator, rows: int = 700) -> Draw:
    x = rng.standard_normal((3 * rows, 4))
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]
    return select(
        rng, x, mean + 0.01 * rng.standard_normal(3 * rows), 0.8 * x[:, 0] + 0.4 * mean, rows
    )


def shared_spread(rng: Generator, rows: int = 700) -> Draw:
    x = rng.standard_normal((3 * rows, 5))
    driver = x[:, 0] * x[:, 1]
    return select(rng, x, np.exp(np.tanh(driver)) * rng.standard_normal(3 * rows), driver, rows)


def rare_class(rng: Generator, rows: int = 700) -> Draw:
    x = rng.standard_normal((3 * rows, 5))
    y = rng.random(3 * rows) < expit(x[:, 0] - 4)
    draw = select(rng, x, y, x[:, 0], rows)
    return replace(draw, x2=draw.x2[: rows // 5], y2=draw.y2[: rows // 5])


def wide(rng: Generator, rows: int = 700, active: int = 300) -> Draw:
    """300 independent columns, of which `active` drive both the group and Y."""
    x = rng.standard_normal((3 * rows, 300))
    index = x[:, :active].sum(1) / np.sqrt(active)
    return select(rng, x, index + rng.standard_normal(3 * rows), index, rows)


def video_frames(
    rng: Generator, rows: int = 500, change: float = 0.0, declared: bool = True
) -> Draw:
    """Clusters of 10 near-identical rows. Unless `declared`, their ids are withheld."""
    parts, ids = [], []
    for group in (0, 1):
        x = rng.standard_normal((rows // 10, 4)) + 0.5 * group
        y = np.sin(x[:, 0]) + x[:, 1] + rng.standard_normal(len(x)) + change * group
        frames = [np.repeat(values, 10, axis=0) for values in (x, y)]
        parts += [values + 0.02 * rng.standard_normal(values.shape) for values in frames]
        ids.append(np.repeat(np.arange(len(x)) + group * rows, 10))
    x1, y1, x2, y2 = parts
    return Draw(x1, y1, x2, y2, (ids[0], ids[1]) if declared else None)


HARD_NULLS: dict[str, Callable[..., Draw]] = {
    "300-levels": many_levels,
    "900-levels": partial(many_levels, levels=900),
    "150-codes": partial(many_levels, levels=150, as_numbers=True),
    "step": shared_step,
    "oblique-step": partial(shared_step, oblique=True),
    "checkerboard": checkerboard,
    "many-zeros": many_zeros,
    "nearly-exact": nearly_exact,
    "shared-spread": shared_spread,
    "rare-class": rare_class,
    "wide-dense": wide,
    "wide-sparse": partial(wide, active=3),
    "video-frames": video_frames,
    "video-frames-undeclared": partial(video_frames, declared=False),
}
