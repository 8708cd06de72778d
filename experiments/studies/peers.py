"""Other tools that pip installs, at their default settings, on the same draws as ours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from experiments.designs.base import Draw
from experiments.studies.base import Values
from torch_c2st.errors import import_extra
from torch_c2st.learners import Estimator
from torch_c2st.learners.base import Learner, Problem
from torch_c2st.methods import GCM
from torch_c2st.runtime import Rng, global_rng_restored


def as_matrix(first: Any, second: Any) -> np.ndarray:
    """Both groups' rows as floats, with categories as indicators and images flattened."""
    flat = (
        np.reshape(e, (len(e), -1)) if getattr(e, "ndim", 1) > 2 else e for e in (first, second)
    )
    pooled = pd.concat(map(pd.DataFrame, flat))
    values = pd.get_dummies(pooled, drop_first=True).to_numpy(float)
    return values[:, values.std(0) > 0]


@dataclass(frozen=True)
class CausalLearn:
    """causal-learn's "kci" or "rcit", of Y and the group given X."""

    method: str

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x, y = as_matrix(draw.x1, draw.x2), as_matrix(draw.y1, draw.y2)
        table = np.c_[y, np.arange(len(x)) >= len(draw.x1), x]
        places = list(range(table.shape[1]))
        with global_rng_restored(seed % 2**31):
            test = import_extra("causallearn.utils.cit", "peers").CIT(table, self.method)
            width = y.shape[1]
            return {"pvalue": float(test(places[:width], [width], places[width + 1 :]))}


def comets_gcm() -> GCM:
    """The statistic and defaults of pycomets' GCM, which is not on PyPI, on our own code.

    Both regressions are scikit-learn's default forest, and their residuals are taken in sample.
    """
    forest = import_extra("sklearn.ensemble", "trees").RandomForestRegressor()
    return GCM(learner=forest, folds=1, debias=False, subsample=False)


@dataclass(frozen=True)
class XGBoost(Learner):
    """The paper's booster: depth 6, a learning rate of 0.3, and exact splits."""

    rounds: int = 100

    def fit_predict(self, problem: Problem, rng: Rng) -> Tensor:
        xgboost = import_extra("xgboost", "experiments")
        # The last two were the defaults before XGBoost 2.
        options = {
            "n_estimators": self.rounds,
            "n_jobs": 1,
            "tree_method": "exact",
            "base_score": 0.5,
        }
        models = xgboost.XGBClassifier(**options), xgboost.XGBRegressor(**options)
        return Estimator(*models).fit_predict(problem, rng)


class _GivenLoss:
    """whyshift averages `model.predict(x) == y`. For this model that is y, so y can be any loss."""

    def predict(self, x: np.ndarray) -> "_GivenLoss":
        return self

    def __eq__(self, loss: Any) -> Any:
        return loss

    def score(self, x: np.ndarray, loss: np.ndarray) -> float:
        return float(loss.mean())


def disde_middle_part(draw: Draw, seed: int) -> float:
    """The gap in Y on DISDE's shared region, by whyshift with its default domain classifier."""
    decompose = import_extra("whyshift", "peers").degradation_decomp
    x1, x2 = np.split(as_matrix(draw.x1, draw.x2), [len(draw.x1)])
    with global_rng_restored(seed % 2**31):
        *_, before, after = decompose(x1, draw.y1, x2, draw.y2, _GivenLoss())
    return float(after - before)
