"""Real rows with classes, moved by known causes: a choice of rows, then a fault in the labels."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized
from experiments.designs.shapes import embedding

POPULATIONS = ("embeddings", "cuts", "schooling")
# Each way to choose group 2's rows, and the cause that it amounts to while labels are left alone.
CHOICES = {"coin": "none", "subjects": "covariate", "harder": "covariate", "classes": "label"}
FAULTS = ("clean", "noise", "relabelled")
SLIGHT_NOISE, NOISE, RELABELLED = 0.04, 0.15, 0.5


@cache
def population(name: str, path: str | None) -> tuple[Any, np.ndarray, np.ndarray]:
    """X, the classes, and their chances under a model that saw none of these rows."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    if name == "embeddings":
        x, y = datasets.embeddings(path) if path else (embedding(), datasets.fashion()[1])
        scaled, seen = (x - x.mean(0)) / (x.std(0) + 1e-6), len(y) // 3
        probe = LogisticRegression(C=0.02, max_iter=300).fit(scaled[:seen], y[:seen])
        return pd.DataFrame(x[seen:]), y[seen:], probe.predict_proba(scaled[seen:])
    title, target = ("diamonds", "cut") if name == "cuts" else ("wage", "education")
    rows = datasets.table(title)
    rows = rows.sample(min(len(rows), 8000), random_state=0)
    x, y = rows.drop(columns=target), pd.factorize(rows[target], sort=True)[0]
    numbers, seen = pd.get_dummies(x).to_numpy(float), len(y) // 5
    model = HistGradientBoostingClassifier(max_iter=30, max_depth=4, random_state=0)
    return x[seen:], y[seen:], model.fit(numbers[:seen], y[:seen]).predict_proba(numbers[seen:])


def selected(path: str | None, choice: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Embeddings whose X moves. The change gives a few of group 2 a random label."""
    draw = moved("embeddings", choice, "clean", path, rng, rows, False)
    labels, count = np.asarray(draw.y2), len(draw.y1.categories)
    redrawn = rng.random(len(labels)) < SLIGHT_NOISE * changed
    labels = np.where(redrawn, rng.integers(count, size=len(labels)), labels)
    return Draw(draw.x1, draw.y1, draw.x2, pd.Categorical(labels))


def labelled(path: str | None, pixels: bool, rng: Generator, rows: int, changed: bool) -> Draw:
    """Embeddings, or the shipped images behind them, selected by subject. The change is noise."""
    fault = "noise" if changed else "clean"
    draw = moved("embeddings", "subjects", fault, None if pixels else path, rng, rows, False)
    if not pixels:
        return draw
    images = datasets.fashion()[0]
    images = images[len(images) // 3 :]
    return Draw(images[draw.x1.index], draw.y1, images[draw.x2.index], draw.y2)


def brightness(rng: Generator, rows: int, changed: bool) -> Draw:
    """Y is the mean of the image behind each embedding. The change adds a tenth of its sd."""
    draw = moved("embeddings", "subjects", "clean", None, rng, rows, False)
    y = datasets.fashion()[0].mean((1, 2, 3))
    y = y[len(y) // 3 :] / y.std()
    return Draw(draw.x1, y[draw.x1.index], draw.x2, y[draw.x2.index] + 0.1 * changed)


def moved(
    source: str,
    choice: str,
    fault: str,
    path: str | None,
    rng: Generator,
    rows: int,
    changed: bool,
) -> Draw:
    """`path` has the user's own embeddings, if any."""
    x, y, chances = population(source, path)
    liking = rng.permutation(np.linspace(-1.5, 1.5, chances.shape[1]))
    scores = [0.0 * y, chances @ liking, -gaussianized(chances.max(1)), liking[y]]
    score = dict(zip(CHOICES, scores, strict=True))[choice]
    second = rng.random(len(y)) < expit(score - score.mean())
    one, two = (rng.permutation(np.flatnonzero(side))[:rows] for side in (~second, second))
    labels, luck = y[two].copy(), rng.random(len(two))
    truth: dict[str, Any] = {"cause": CHOICES[choice] if fault == "clean" else "concept"}
    if fault == "noise":
        labels = np.where(luck < NOISE, rng.integers(len(liking), size=len(two)), labels)
        truth["noise"] = NOISE
    if fault == "relabelled":
        lost = int(np.bincount(labels).argmax())
        gained = int(chances[y == lost].sum(0).argmin())
        labels[(labels == lost) & (luck < RELABELLED)] = gained
        truth["pair"] = lost, gained
    groups = x.iloc[one], pd.Categorical(y[one]), x.iloc[two], pd.Categorical(labels)
    return Draw(*groups, truth=truth)
