"""Rows that arrive over time."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from experiments import datasets
from experiments.designs.base import Draw, Generator

BIKE_COLUMNS = ["hr", "workingday", "temp", "hum", "windspeed"]
UNSTATED_NULLS = ("ar-0.6", "ar-0.9", "oversampled", "subjects")
UNSTATED_INDEPENDENT = ("independent", "classes", "sorted-classes")
UNSTATED_COLUMNS = (2, 20)


def autoregression(rng: Generator, rho: float, *shape: int) -> np.ndarray:
    """AR(1) along the first axis, stationary, with variance 1."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def _mean(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x[:, 0]) + x[:, 1] + 0.5 * x[:, 0] * x[:, 2]


def months(rho: float, x_rho: float, rng: Generator, rows: int, changed: bool) -> Draw:
    """One stretch of time after another. X moves unless it is itself autoregressive."""
    x, time = autoregression(rng, x_rho, 2 * rows, 3), np.arange(2 * rows)
    x[rows:, 0] += 0.5 * (x_rho == 0)
    y = _mean(x) + autoregression(rng, rho, 2 * rows) + 0.2 * changed * (time >= rows)
    return Draw(x[:rows], y[:rows], x[rows:], y[rows:], time=(time[:rows], time[rows:]))


def unstated(kind: str, columns: int, rng: Generator, rows: int, changed: bool) -> Draw:
    """Rows whose dependence no argument states. A change moves both X and Y given X a little."""

    def values(width: int) -> np.ndarray:
        if kind.startswith("ar-"):
            return autoregression(rng, float(kind[3:]), rows, width)
        own = rng.standard_normal((rows, width))
        if kind == "subjects":
            return (own + rng.standard_normal((rows, width))[np.arange(rows) // 5]) / 2**0.5
        return own

    groups, centres = [], rng.standard_normal((10, columns))
    for move in (0, 4 * changed / rows**0.5):
        x, order = values(columns), np.arange(rows)
        x[:, 0] += move
        y = np.sin(2 * x[:, 0]) + x[:, -1] + values(1)[:, 0] + move
        if kind.endswith("classes"):
            y = rng.integers(10, size=rows)
            x += centres[y]
            y = np.where(rng.random(rows) < move, 0, y)
            order = y.argsort(stable=True) if kind == "sorted-classes" else order
            y = np.array(list("abcdefghij"))[y]
        elif kind == "oversampled":
            order = rng.integers(rows, size=rows)
        groups += [x[order], y[order]]
    x1, y1, x2, y2 = groups
    return Draw(x1, y1, x2, y2)


def bike_days(days: int, rng: Generator, rows: int, changed: bool) -> Draw:
    """A fair coin deals whole runs of days to the groups, until they have about `rows` each."""
    table = datasets.table("bikeshare")
    run = table["day"].to_numpy() // days
    side = rng.integers(2, size=run.max() + 1)
    side[rng.random(len(side)) > 2 * rows / len(table)] = -1
    parts = [table[side[run] == k] for k in (0, 1)]
    (x1, x2), (y1, y2) = ([part[c] for part in parts] for c in (BIKE_COLUMNS, "bikers"))
    t1, t2 = (24 * part["day"] + part["hr"] for part in parts)
    return Draw(x1, y1, x2, np.round(y2 * (1 + 0.3 * changed)), time=(t1, t2))


def panel(rng: Generator, rows: int, changed: bool) -> Draw:
    """Twenty units a group, each with an effect of its own, and shocks that all share."""
    steps = rows // 20
    time, unit = np.divmod(np.arange(2 * steps * 20), 20)
    second = time >= steps
    unit = unit + 20 * second
    x = rng.standard_normal((len(time), 3))
    noise = rng.standard_normal(40)[unit] + autoregression(rng, 0.4, 2 * steps)[time]
    y = _mean(x) + 0.5 * noise + rng.standard_normal(len(x)) + 0.8 * changed * second
    x1, x2, y1, y2, u1, u2, t1, t2 = (
        values[side] for values in (x, y, unit, time) for side in (~second, second)
    )
    return Draw(x1, y1, x2, y2, (u1, u2), time=(t1, t2))


@dataclass(frozen=True)
class Drifting:
    """A stream whose X drifts, cut where a step of `step` times the noise's sd may begin.

    The cut is `at` this share of the stream, or anywhere in its middle three fifths.
    """

    rho: float
    step: float
    drift: float = 1.5
    at: float | None = None

    def __call__(self, rng: Generator, rows: int, changed: bool) -> Draw:
        x, clock = rng.standard_normal((rows, 3)), np.linspace(0, 1, rows)
        x[:, 0] += self.drift * clock
        x[:, 1] += self.drift / 3 * np.sin(6 * clock)
        cut = int(rows * (self.at or rng.uniform(0.2, 0.8)))
        y = _mean(x) + autoregression(rng, self.rho, rows)
        y[cut:] += self.step * changed
        return Draw(x[:cut], y[:cut], x[cut:], y[cut:], truth={"step": self.step * changed})
