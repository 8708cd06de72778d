"""The rows that every call gets: an old group, a new one that has changed, and a few later rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

# The size and the seed of each. "unlabelled" is the new group, for a call that does not read its Y.
ROLES = {"old": (102, 0), "new": (72, 1), "unlabelled": (72, 1), "later": (5, 2)}
PER_ROW = ("identifier", "weight", "cluster", "time", "loss", "prediction")


@dataclass(frozen=True)
class Group:
    """Rows with all that is given for each, and what is needed to read an answer about them.

    The data start as pandas objects. If X is a dataset or a loader of (x, y), `y` is None.
    """

    role: str
    x: Any
    y: Any
    identifier: Any
    weight: Any
    cluster: Any
    time: Any
    loss: Any
    prediction: Any
    # Each row's place before any row was added, or -1 for an added row.
    origin: np.ndarray
    # The classes' names, in their first order. Empty if Y is a number.
    classes: tuple = ()
    y_unit: float = 1.0
    options: dict = field(default_factory=dict)
    # What a command is told of these rows, once they are in a file.
    arguments: tuple = ()

    def changed(self, change, names=("x", "y", *PER_ROW)):
        return replace(self, **{name: change(getattr(self, name)) for name in names})


def draw(data, role):
    """`data` is "numbers" or "classes", for Y, or "table": numbers with a category among X."""
    if role == "both":
        return joined(draw(data, "old"), draw(data, "new"))
    rows, seed = ROLES[role]
    rng = np.random.default_rng(seed)
    changed = role != "old"
    if data == "classes":
        y = rng.permutation(np.arange(rows) % 3)
        x = rng.normal(2.5 * np.eye(3)[y])
        prediction = pd.DataFrame(_exact(softmax(2 * x, axis=1)))
        prediction[2] = 1 - prediction[0] - prediction[1]
        y = np.where(changed & (y == 2) & (rng.random(rows) < 0.7), 0, y)
        loss = 1 - prediction.to_numpy()[np.arange(rows), y]
    else:
        x = rng.normal([0.5 * changed, 0, 0], size=(rows, 3))
        prediction = pd.Series(_exact(2 * x[:, 0] - x[:, 1]), name="guess")
        y = _exact(prediction.to_numpy() + rng.normal(0.9 * changed, 0.7, rows))
        loss = np.abs(y - prediction.to_numpy())
    x = pd.DataFrame(_exact(x), columns=["a", "b", "c"])
    if data == "table":
        x["c"] = np.select([x.b + x.c < -0.6, x.b + x.c > 0.6], ["north", "east"], "west")
    start = 1000 * changed
    return Group(
        role,
        x,
        pd.Series(y, name="label"),
        identifier=pd.Series(start + np.arange(rows), name="identifier"),
        weight=pd.Series(rng.integers(2, 7, rows) / 2, name="weight"),
        cluster=pd.Series(start + rng.permutation(rows) // 2, name="cluster"),
        time=pd.Series(start + rng.permutation(rows), name="time"),
        loss=pd.Series(loss, name="loss"),
        prediction=prediction,
        origin=np.arange(rows),
        classes=(0, 1, 2) if data == "classes" else (),
        options={"types": {"y": "category"}} if data == "classes" else {},
    )


def _exact(values):
    """Round to what float32 and a text file hold exactly, so that no form loses a digit."""
    return np.floor(values * 4096) / 4096


def joined(first, second):
    columns = {
        name: pd.concat([getattr(first, name), getattr(second, name)], ignore_index=True)
        for name in ("x", "y", *PER_ROW)
    }
    return replace(first, role="both", origin=np.arange(len(columns["x"])), **columns)
