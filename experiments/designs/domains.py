"""Real domains, such as the photos of two cameras or the reviews of two shops."""

import numpy as np
import pandas as pd

from experiments import datasets
from experiments.designs.base import Draw, Generator
from experiments.designs.natural import shifted


def two_domains(path: str | None, rng: Generator, rows: int, changed: bool) -> Draw:
    """Any two of the file's domains. Without a file, blurred images stand in for a new camera."""
    if path is None:
        return shifted("blur", rng, rows, changed)
    (x, y), domain = datasets.embeddings(path), datasets.domains(path)
    old, new = (
        rng.permutation(np.flatnonzero(domain == each))[:rows]
        for each in rng.choice(np.unique(domain), 2, replace=False)
    )
    return Draw(x[old], pd.Categorical(y[old]), x[new], pd.Categorical(y[new]))
