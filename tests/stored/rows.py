"""The rows that the stored samples were fitted on, and are tried on."""

import numpy as np
import pandas as pd
from PIL import Image


def table(seed, rows, change=0.0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.exponential(size=rows)})
    x["kind"] = rng.choice(["p", "q", "r"], rows)
    return x, np.sin(2 * x.a) + (x.kind == "q") + rng.normal(change, 0.5, rows)


def embeddings(seed, rows, change=0.0):
    rng, centres = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(3, 130))
    label = rng.integers(3, size=rows)
    x = 0.5 * centres[label] + rng.normal(size=(rows, 130))
    label = np.where(rng.random(rows) < change, rng.integers(3, size=rows), label)
    return x, np.array(["cat", "dog", "owl"])[label]


def mixed(seed, rows, change=0.0):
    """Gaps, an identifier, dates, large whole numbers, flags and tags. Y is named classes."""
    rng = np.random.default_rng(seed)
    x, y = table(seed, rows, change)
    x["order"] = [f"order {seed}-{row}" for row in range(rows)]
    x["sold"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=rows), "D")
    x["serial"] = 2**60 + rng.integers(1000, size=rows)
    x["paid"] = rng.random(rows) < 0.5
    x["floor"] = pd.Categorical(rng.integers(3, size=rows))
    x["tags"] = [set(rng.choice(["new", "sale", "gift"], 2).tolist()) for _ in range(rows)]
    x.loc[::7, "b"], x.loc[::9, "kind"] = np.nan, None
    if change:
        x.loc[1, "kind"], x.loc[2, "a"] = "unseen", np.nan
    return x, np.array(["low", "mid", "high"])[np.digitize(y, [0, 1])]


def images(seed, rows, change=0.0):
    """Bytes. Y is whole numbers."""
    rng = np.random.default_rng(seed)
    light = rng.integers(3, size=rows)
    x = 50 * light[:, None, None, None] + rng.integers(120, size=(rows, 1, 4, 4))
    return x.astype(np.uint8), np.where(rng.random(rows) < change, 0, light)


def texts(seed, rows, change=0.0):
    """Free text. Y is true or false."""
    rng = np.random.default_rng(seed)
    x = [" ".join(each) for each in rng.choice(["good", "bad", "a", "film", "book"], (rows, 6))]
    return x, np.array(["good" in each for each in x]) ^ (rng.random(rows) < 0.1 + change)


def numbered(seed, rows, change=0.0):
    """An array with gaps. Y is whole numbers that are declared to be classes."""
    x, y = table(seed, rows, change)
    x.loc[5::20, "b"] = np.nan
    return x[["a", "b"]].to_numpy(), 10 * np.digitize(y, [0, 1]) - 10


def parts(seed, rows, change=0.0):
    """X is a dict. Y is a frame of a number and a class."""
    x, y = table(seed, rows, change)
    targets = pd.DataFrame({"price": y, "sold": np.where(y > 0.5, "yes", "no")})
    return {"sizes": x[["a", "b"]].to_numpy(), "kind": x.kind.to_numpy()}, targets


def curves(seed, rows, change=0.0):
    """Y has so many columns that only their components are watched."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    return x, x[:, :1] * np.linspace(0, 1, 20) + rng.normal(change, 0.5, (rows, 20))


def scenes(seed, rows, change=0.0):
    """Images with transparency. Y is YOLO's boxes."""
    rng = np.random.default_rng(seed)
    x = list(map(Image.fromarray, rng.integers(256, size=(rows, 2, 2, 4), dtype=np.uint8)))
    counts = rng.poisson(1 + change, rows)
    return x, [np.c_[rng.integers(2, size=k), rng.random((k, 4))] for k in counts]


OPTIONS = {
    "mixed": {"missing": "keep"},
    "numbered": {"missing": "drop", "types": {"y": "category"}},
}
