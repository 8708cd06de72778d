"""Small seeded samples. Each gives x1, y1, x2, y2, and group 1 differs from group 2 in X."""

import numpy as np
import pandas as pd
from scipy.special import softmax

NAMES = np.array(["ash", "elm", "fir", "oak"])


def two_groups(draw):
    def groups(change=0.0, rows=200, **options):
        rng = np.random.default_rng(7)
        return *draw(rng, rows, 0.4, 0.0, **options), *draw(rng, rows, 0.0, change, **options)

    return groups


@two_groups
def numbers(rng, rows, shift, change):
    x = rng.normal([shift, 0, 0], size=(rows, 3))
    return x, np.sin(x[:, 0]) + x[:, 1] + rng.normal(change, 0.7, rows)


@two_groups
def vectors(rng, rows, shift, change):
    x = rng.normal([shift, 0], size=(rows, 2))
    return x, x[:, [0, 1, 0]] + rng.normal(0, [1, 1 + change, 1], (rows, 3))


@two_groups
def shop(rng, rows, shift, change):
    x = pd.DataFrame(
        {
            "size": rng.lognormal(shift, 0.5, rows),
            "colour": rng.choice(["red", "green", "blue"], rows),
            "used": rng.random(rows) < 0.3 + shift / 2,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=rows), "D"),
        }
    )
    price = 50 + 10 * x["size"] - 8 * x.used + change * (x.colour == "red") + rng.normal(0, 4, rows)
    return x, price.rename("price")


@two_groups
def events(rng, rows, shift, change):
    x = rng.normal([shift, 0], size=(rows, 2))
    return x, rng.logistic(2 * x[:, 0] + change) > 0


@two_groups
def texts(rng, rows, shift, change):
    glad = rng.random(rows) < 0.4 + shift / 2
    words = rng.choice(["the", "bus", "was", "late", "tea", "very", "a", "day"], (rows, 5))
    x = [" ".join([*row, "good" if each else "bad"]) for row, each in zip(words, glad)]
    return x, np.where(glad ^ (rng.random(rows) < 0.1 + change), "glad", "sad")


@two_groups
def images(rng, rows, shift, change):
    y = rng.integers(2, size=rows)
    x = rng.integers(120, size=(rows, 1, 6, 6)) + int(20 * shift)
    x[y == 1, :, :3] += 100
    return x.astype(np.uint8), np.where(rng.random(rows) < change, 0, y)


def classes(change="none", rows=240, columns=4):
    """Four classes as blobs. The change is none, mix, labels, inputs or new."""
    rng = np.random.default_rng(11)
    y1 = rng.integers(3 if change == "new" else 4, size=rows)
    y2 = rng.choice(4, rows, p=[0.55, 0.25, 0.1, 0.1] if change == "mix" else None)
    x1, x2 = (rng.normal(2.5 * np.eye(4, columns)[y]) for y in (y1, y2))
    if change == "labels":
        y2[(y2 == 3) & (rng.random(rows) < 0.6)] = 0
    if change == "inputs":
        x2[:, 0] += 2.5
    return x1, y1, x2, y2


def named_classes(*args, **options):
    x1, y1, x2, y2 = classes(*args, **options)
    return x1, NAMES[y1], x2, NAMES[y2]


def probabilities(x):
    """The true model of `classes`."""
    return softmax(2.5 * x[:, :4], axis=1)
