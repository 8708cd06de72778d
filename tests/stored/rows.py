"""The rows that the stored samples were fitted on, and are tried on."""

import numpy as np
import pandas as pd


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
