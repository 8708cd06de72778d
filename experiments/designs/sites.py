"""Real rows dealt to many sites by their X, of which a few may have changed."""

from functools import cache

import numpy as np
import pandas as pd

from experiments import datasets
from experiments.designs import selected
from experiments.designs.base import Draw, Generator, gaussianized
from torch_c2st.errors import import_extra

TABLES = ("diamonds", "wages88", "humidity", "food")
_SITES, _CHANGED, _STEP, _LEAN = 40, 3, 0.4, 0.7


@cache
def _population(name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, float]:
    """X, Y, what the sites lean to, and the standard deviation of Y's noise."""
    trees = import_extra("sklearn.ensemble", "trees").HistGradientBoostingRegressor(random_state=0)
    if name == "diamonds":
        table = datasets.table(name)
        pool = selected.scored(table.assign(price=np.log(table.price)), "price")
    else:
        pool = selected.pool(name)
    y = np.log(pool.y) if name == "wages88" else pool.y.astype(float)
    numbers, half = pool.x.select_dtypes("number"), len(y) // 2
    inputs = pool.x.astype(dict.fromkeys(pool.x.columns.difference(numbers.columns), "category"))
    noise = y[half:] - trees.fit(inputs[:half], y[:half]).predict(inputs[half:])
    traits = np.column_stack([pool.score, *map(gaussianized, numbers.to_numpy().T)])
    return pool.x, y, traits, float(noise.std())


def sites(name: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Each site leans its own way, to a model's score of Y and to X's numbers."""
    x, y, traits, noise = _population(name)
    leans = _LEAN * rng.standard_normal((traits.shape[1], _SITES)) / np.sqrt(traits.shape[1])
    odds = np.exp(traits @ leans)
    site = (np.log(odds / odds.mean(0)) + rng.gumbel(size=odds.shape)).argmax(1)
    chosen = [rng.permutation(np.flatnonzero(site == k))[:rows] for k in range(_SITES)]
    steps = _STEP * noise * changed * (np.arange(_SITES) < _CHANGED)
    groups = [(x.iloc[own], y[own] + step) for own, step in zip(chosen, steps, strict=True)]
    return Draw(*groups[0], *groups[1], truth={"groups": groups, "steps": steps})
