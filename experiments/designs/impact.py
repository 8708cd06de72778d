"""Designs whose gap in loss, and whose changed rows, are known."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from experiments import datasets
from experiments.designs import selected
from experiments.designs.base import Draw, Generator, gaussianized

_POPULATION = 200_000


@cache
def _population(name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """X, a fixed model's loss, a score that selection follows, and the rows that may be new."""
    if name == "synthetic":
        rng = np.random.default_rng(0)
        x = pd.DataFrame(rng.standard_normal((_POPULATION, 5)), columns=list("abcde"))
        new = rng.random(_POPULATION) < 0.1
        x.loc[new, "c"] += 9
        error = (
            0.5 * np.sin(2 * x.a)
            + 0.3 * x.a * x.b
            + new
            + rng.standard_normal(_POPULATION) * expit(x.a)
        )
        return x, error.to_numpy() ** 2, x.a.clip(-2, 2).to_numpy(), new
    if name in selected.TABLES | selected.FRESH_TABLES:
        pool = selected.pool(name)
        y = gaussianized(pd.factorize(pool.y, sort=True)[0])
        return pool.x, _linear_loss(pool.x, y), pool.score, np.zeros(len(y), bool)
    table, columns, target = {
        "diamonds": (datasets.table("diamonds"), [*datasets.DIAMOND_COLUMNS, "color"], "price"),
        "bikes": (
            datasets.table("bikeshare"),
            ["hr", "workingday", "temp", "hum", "season"],
            "bikers",
        ),
    }[name]
    x, y = table[columns], np.log(table[target].to_numpy(float))
    new = x.color == "J" if name == "diamonds" else x.hr < 3
    score = gaussianized(x.select_dtypes("number").iloc[:, 0 if name == "diamonds" else 2])
    return x, _linear_loss(x, y), score.clip(-2, 2), new.to_numpy()


def _linear_loss(x: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import LinearRegression

    plain = x.select_dtypes("number")
    return np.abs(y - LinearRegression().fit(plain, y).predict(plain))


@dataclass(frozen=True)
class LossGap:
    """Y is a loss. Group 2 leans to a score, may get rows of a new kind, and may lose more.

    The truth is worked out over the whole population. `change` is in the loss's sd.
    """

    population: str
    new_rows: bool
    change: float = 0.2

    def __call__(self, rng: Generator, rows: int, changed: bool) -> Draw:
        x, loss, score, new = _population(self.population)
        chance = np.where(new, 0.5 if self.new_rows else 0, expit(score))
        laws = [(1 - chance) * ~new, chance]
        coin = rng.random(len(x))
        members = [(coin > chance) & ~new, coin < chance]
        one, two = (rng.permutation(np.flatnonzero(side))[:rows] for side in members)
        rise = self.change * loss[~new].std() * changed
        old, whole, inside = (np.average(loss, weights=w) for w in (*laws, chance * ~new))
        truth = {
            "mix": inside - old,
            "relationship": rise,
            "new_rows": whole - inside,
            "loss": whole,
        }
        truth["sd"] = loss[~new].std()
        return Draw(x.iloc[one], loss[one], x.iloc[two], loss[two] + rise, truth=truth)


def relabelled(rng: Generator, rows: int, changed: bool) -> Draw:
    """Fashion-MNIST, with 30% of group 2's sneakers labelled as bags."""
    images, labels = datasets.fashion()
    one, two = rng.permutation(len(labels))[: 2 * rows].reshape(2, -1)
    wrong = (labels[two] == 7) & (rng.random(len(two)) < 0.3 * changed)
    y1, y2 = pd.Categorical(labels[one]), pd.Categorical(np.where(wrong, 8, labels[two]))
    return Draw(images[one], y1, images[two], y2, truth={"pair": (7, 8), "wrong": wrong})
