"""Both sides answer the same inputs: a posterior beside its parameters, and two writers."""

from typing import Any

import numpy as np

from experiments.designs.base import Draw, Generator

FAULTS = ("timid", "narrow", "factorised", "region")
WORDS = 30


def posterior(fault: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Five Gaussian parameters, measured 50 times. `truth["model"]` draws from their posterior."""
    loadings = np.random.default_rng(0).normal(0.15, 0.2, (5, 50))
    covariance = np.linalg.inv(loadings @ loadings.T + np.eye(5))
    has = {name: changed and name == fault for name in FAULTS}
    kept = np.where(np.eye(5), 1, 1 - 0.7 * has["factorised"])
    root = np.linalg.cholesky(covariance * kept) * (1 - 0.09 * has["narrow"])

    def model(x: Any) -> np.ndarray:
        centre = x @ loadings.T @ covariance * (1 - 0.09 * has["timid"])
        noise = rng.normal(size=centre.shape)
        noise[centre[:, 0] > 0.8, 2] += 0.8 * has["region"]
        return centre + noise @ root.T

    parameters = rng.normal(size=(rows, 5))
    x = rng.normal(parameters @ loadings)
    return Draw(x, parameters, x, model(x), truth={"model": model})


def sentences(rng: Generator, rows: int, changed: bool) -> Draw:
    """Four answers of twelve words to each prompt, from its own Markov chain. One is cooled."""
    prompts = np.arange(rows) // 4
    logits = np.random.default_rng(0).normal(0, 2, (prompts[-1] + 1, WORDS, WORDS))
    tokens = np.zeros((2, rows, 13), int)
    heat = np.array([1, 1 - 0.25 * changed])[:, None, None]
    for place in range(12):
        following = logits[prompts, tokens[..., place]] / heat
        tokens[..., place + 1] = rng.gumbel(following).argmax(2)
    y1, y2 = ([" ".join(f"w{k}" for k in row[1:]) for row in side] for side in tokens)
    x = [f"prompt {k}" for k in prompts]
    return Draw(x, y1, x, y2, truth={"ids": prompts, "tokens": tokens[..., 1:]})
