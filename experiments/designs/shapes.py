"""Many shapes of X and Y, dealt to two groups by a coin, so that nothing has changed.

A fair coin is an exact null for every call. One that leans on a column of X is still a null for
Y given X. The change, where one is asked for, swaps a tenth of group 2's Y among its rows.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized, select

# Under "uneven" the coin is fair, and group 2 keeps a fifth of its rows.
COINS = ("fair", "uneven", "lean")


def _fixed() -> Generator:
    return np.random.default_rng(0)


@cache
def _images() -> np.ndarray:
    return datasets.fashion()[0].astype(np.float32) / 255


def _layer(values: np.ndarray, width: int, like: np.ndarray | None = None) -> np.ndarray:
    """A random layer of ReLUs on rows that are standardised, by those of `like` if it is given."""
    like = values if like is None else like
    values = (values - like.mean(0)) / like.std()
    weights = _fixed().normal(size=(values.shape[1], width)) / values.shape[1] ** 0.5
    return np.maximum(values @ weights, 0).astype(np.float32)


@cache
def embedding() -> np.ndarray:
    """160 features of each shipped image, from a network that was never trained."""
    return _layer(_layer(_images().reshape(len(_images()), -1), 400), 160)


def embedded(images: np.ndarray) -> np.ndarray:
    """The same network's features of other images, whose pixels run from 0 to 255."""
    clean = _images().reshape(len(_images()), -1)
    return _layer(
        _layer(images.reshape(len(images), -1) / 255, 400, clean), 160, _layer(clean, 400)
    )


@cache
def _factors() -> np.ndarray:
    return _fixed().normal(size=(8000, 6))


def _logits(width: int, scale: float) -> np.ndarray:
    return _factors() @ np.random.default_rng(1).normal(0, scale / 6**0.5, (6, width))


def _counts(width: int, log_rate: float) -> np.ndarray:
    return np.random.default_rng(2).poisson(np.exp(_logits(width, 1) + log_rate))


def _classes(count: int) -> Any:
    noise = np.random.default_rng(2).gumbel(size=(len(_factors()), count))
    return pd.Series((_logits(count, 3) + noise).argmax(1), dtype="category")


def _sentences(words: int) -> tuple[np.ndarray, np.ndarray]:
    ids = _fixed().integers(words, size=(4000, 10))
    texts = np.array([" ".join(f"w{word}" for word in row) for row in ids], object)
    return texts, ids[:, 0] < words / 3


def _gems(target: Any) -> tuple[Any, Any]:
    frame = datasets.table("diamonds")[::6]
    return frame.drop(columns=target), frame[target]


def _halves() -> tuple[Any, Any]:
    frame = datasets.table("caravan")
    return frame.iloc[:, :25], frame.iloc[:, 25:85]


SHAPES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "one-number": lambda: _gems("price"),
    "grades": lambda: _gems("cut"),
    "mixed-outcomes": lambda: _gems(["price", "color", "depth"]),
    "half-a-table": _halves,
    "rare-event": lambda: (_factors(), _counts(1, -5)[:, 0] > 0),
    "rare-amount": lambda: (_factors(), _counts(1, -4)[:, 0] * np.exp(_factors()[::-1, 0])),
    "few-sparse-counts": lambda: (_factors(), _counts(12, -4.5)),
    "sparse-counts": lambda: (_factors(), _counts(200, -4)),
    "tags": lambda: (_factors(), _counts(70, -3) > 0),
    "1000-classes": lambda: (_factors(), _classes(1000)),
    "image-classes": lambda: (embedding(), pd.Series(datasets.fashion()[1], dtype="category")),
    "hidden-units": lambda: (embedding(), _layer(embedding(), 80)),
    "noisy-copy": lambda: (embedding(), _fixed().normal(embedding(), embedding().std())),
    "masks": lambda: (_images(), _images() > 0.4),
    "half-an-image": lambda: (_images()[:, :, :14], _images()[:, :, 14:]),
    "few-words": lambda: _sentences(50),
}


@cache
def _population(shape: str) -> tuple[Any, Any]:
    return SHAPES[shape]()


def dealt(shape: str, coin: str, rng: Generator, rows: int, changed: bool) -> Draw:
    x, y = _population(shape)
    cells = np.asarray(x).reshape(len(x), -1)
    column = pd.factorize(cells[:, cells.shape[1] // 2 + 3 * (cells.shape[1] > 100)], sort=True)[0]
    # A coin must not see what counting a text's words drops.
    leans = coin == "lean" and not (cells.shape[1] == 1 and cells.dtype == object)
    draw = select(rng, x, y, leans * gaussianized(column), rows)
    kept = np.arange(len(draw.x2) // (5 if coin == "uneven" else 1))
    order = kept.copy()
    if changed:
        order[: len(kept) // 10] = rng.permutation(len(kept) // 10)
    x2, y2 = getattr(draw.x2, "iloc", draw.x2)[kept], getattr(draw.y2, "iloc", draw.y2)[order]
    y2 = y2.set_axis(draw.y2.index[kept]) if hasattr(y2, "iloc") else y2
    return Draw(draw.x1, draw.y1, x2, y2, truth={"leans": leans})
