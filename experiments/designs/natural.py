"""Shifts as they really happen, on the shipped images' embeddings and on diamonds."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import ndimage

from experiments import datasets
from experiments.designs.base import Draw, Generator
from experiments.designs.causes import moved, population
from experiments.designs.shapes import embedded

# Each shift, and its true mechanism.
MECHANISMS = {
    "same": "none",
    "subjects": "selection",
    "classes": "selection",
    "lookalike": "labels",
    "second-choice": "labels",
    "bad-reference": "labels",
    "blur": "inputs",
    "grain": "inputs",
    "collapse": "inputs",
}
PLACES = ("camera", "cell", "word", "everywhere")
_LOOKALIKE, _SECOND_CHOICE, _NOISE, _CELLS = 0.3, 0.1, 0.15, 12


def shifted(name: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """`truth` has the mechanism, and marks any wrong labels."""
    choice = name if MECHANISMS[name] == "selection" else "coin"
    draw = moved("embeddings", choice, "clean", None, rng, rows, False)
    x, y, chances = population("embeddings", None)
    x2, y1, y2, luck = draw.x2, np.asarray(draw.y1), np.asarray(draw.y2), rng.random(len(draw.x2))
    if name == "lookalike":
        taken_for = np.eye(chances.shape[1])[y].T @ chances * (1 - np.eye(chances.shape[1]))
        source, target = np.unravel_index(taken_for.argmax(), taken_for.shape)
        y2 = np.where((y2 == source) & (luck < _LOOKALIKE), target, y2)
    elif name == "second-choice":
        others = chances[x2.index] - np.eye(chances.shape[1])[y2]
        y2 = np.where(luck < _SECOND_CHOICE, others.argmax(1), y2)
    elif name == "bad-reference":
        y1 = _spoilt(y1, rng.random(len(y1)) < _NOISE, rng)
    elif name == "collapse":
        x2 = (x2 + x.groupby(y).mean().to_numpy()[y2]) / 2
    elif name in ("blur", "grain"):
        x2 = pd.DataFrame(_corrupted(name)[x2.index])
    wrong = y1 != np.asarray(draw.y1) if name == "bad-reference" else y2 != np.asarray(draw.y2)
    truth = {
        "mechanism": MECHANISMS[name],
        "wrong": wrong,
        "group": 1 if name == "bad-reference" else 2,
    }
    return Draw(draw.x1, pd.Categorical(y1), x2, pd.Categorical(y2), truth=truth)


@cache
def _corrupted(kind: str) -> np.ndarray:
    images = datasets.fashion()[0].astype(float)
    if kind == "blur":
        spoilt = ndimage.gaussian_filter(images, (0, 0, 1.5, 1.5))
    else:
        spoilt = images + np.random.default_rng(0).normal(0, images.std(), images.shape)
    return embedded(spoilt)[len(images) // 3 :]


def _spoilt(labels: np.ndarray, marks: np.ndarray, rng: Generator) -> np.ndarray:
    count = labels.max() + 1
    return np.where(marks, (labels + rng.integers(1, count, len(labels))) % count, labels)


@cache
def _cells() -> np.ndarray:
    from sklearn.cluster import KMeans

    return KMeans(_CELLS, n_init=1, random_state=0).fit_predict(population("embeddings", None)[0])


def local(place: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Half of the labels are wrong in one place. `truth` marks group 2's rows that lie there."""
    draw = moved("embeddings", "coin", "clean", None, rng, rows, False)
    x1, x2, share = draw.x1, draw.x2, 0.5
    if place == "camera":
        x1, x2 = (x.assign(camera=rng.choice(list("abcd"), len(x))) for x in (x1, x2))
        inside = x2.camera.to_numpy() == "a"
    elif place == "cell":
        inside = _cells()[x2.index] == rng.choice(_cells())
    elif place == "word":
        x1, x2 = (_captions(y, rng) for y in (draw.y1, draw.y2))
        inside = np.array(["sale" in text for text in x2])
    else:
        inside, share = np.ones(len(x2), bool), _NOISE
    y2 = _spoilt(np.asarray(draw.y2), inside & (rng.random(len(x2)) < share), rng)
    return Draw(x1, draw.y1, x2, pd.Categorical(y2), truth={"inside": inside})


def _captions(labels: pd.Categorical, rng: Generator) -> list[str]:
    """Made-up words, of which two follow the class. One text in five also says "sale"."""
    return [
        " ".join(
            [f"w{k}" for k in rng.integers(100, size=6)]
            + [f"c{label}{k}" for k in rng.integers(3, size=2)]
            + ["sale"] * (rng.random() < 0.2)
        )
        for label in labels
    ]


def dearer(rng: Generator, rows: int, changed: bool) -> Draw:
    """Diamonds' log prices. The new ones are larger, and the change raises those of good colour."""
    table = datasets.table("diamonds").sample(6 * rows, random_state=rng)
    second = rng.random(len(table)) < (table.carat.rank(pct=True) + 0.5) / 2
    price = np.log(table.pop("price")) + 0.15 * changed * (second & table.color.isin([*"DEF"]))
    return Draw(
        table[~second][:rows], price[~second][:rows], table[second][:rows], price[second][:rows]
    )
