"""Diamonds beside a fixed model, whose metrics in both groups are known from the whole table."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from experiments import datasets
from experiments.designs.base import Draw, Generator, gaussianized, select

# The share of the diamonds that are flagged as dear, or None to predict the price.
TASKS = {"rare": 0.01, "even": 0.5, "price": None}
THRESHOLD, _TRAINING_ROWS = 0.3, 5000


@cache
def _population(task: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, dict[str, float]]:
    """X with the model's predictions, Y, the log-odds of group 2, and each metric's true change."""
    from sklearn import linear_model, metrics

    table = datasets.table("diamonds").sample(frac=1, random_state=0)
    x, y, share = table[datasets.DIAMOND_COLUMNS], table.price.to_numpy(float), TASKS[task]
    known, rest = slice(_TRAINING_ROWS), slice(_TRAINING_ROWS, None)
    size = np.log(x[["carat"]])
    formulas: dict[str, Any]
    if share is None:
        p = np.exp(linear_model.LinearRegression().fit(size[known], np.log(y[known])).predict(size))
        formulas = {"rmse": metrics.root_mean_squared_error, "mae": metrics.mean_absolute_error}
    else:
        y = (y > np.quantile(y, 1 - share)).astype(int)
        p = linear_model.LogisticRegression(C=100).fit(size[known], y[known]).predict_proba(size)
        p = p[:, 1]
        formulas = {
            "log loss": metrics.log_loss,
            "auc": metrics.roc_auc_score,
            "average precision": metrics.average_precision_score,
            "recall": partial(_at_threshold, metrics.recall_score),
            "error": partial(_at_threshold, metrics.zero_one_loss),
        }
    x, y, p = x.assign(prediction=p)[rest], y[rest], p[rest]
    logit = 0.3 * gaussianized(x.carat)
    changes = {
        name: formula(y, p, sample_weight=expit(logit)) - formula(y, p, sample_weight=expit(-logit))
        for name, formula in formulas.items()
    }
    return x, y, logit, changes


def _at_threshold(formula: Any, y: np.ndarray, p: np.ndarray, **weights: Any) -> float:
    return float(formula(y, p >= THRESHOLD, **weights))


def scored(task: str, rng: Generator, rows: int, changed: bool) -> Draw:
    """Group 2 leans to large stones. X's column `prediction` is the model's."""
    x, y, logit, changes = _population(task)
    return replace(select(rng, x, y, logit, rows), truth=changes)
