"""How good are the weights? Our network beside other tools, with 1,000 rows a group."""

from dataclasses import dataclass

import numpy as np

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.base import Study, Values, grid
from torch_c2st.errors import import_extra

_BOUND, _FOLDS = np.log(50), 5
_CONTENDERS = ("network", "logistic", "boosted", "RuLSIF")


def _peer(name: str, x1: np.ndarray, x2: np.ndarray, seed: int) -> np.ndarray:
    """Out of fold for the classifiers, as ours is. Each tunes itself in its own way."""
    from sklearn import ensemble, linear_model, model_selection

    x = np.concatenate([x1, x2]).reshape(len(x1) + len(x2), -1).astype(float)
    x = (x - x.mean(0)) / (x.std() if x1.ndim > 2 else x.std(0))
    if name == "RuLSIF":
        width = np.sqrt(x.var(0).sum()) * np.array([0.25, 0.5, 1, 2])
        fit = import_extra("densratio", "peers").densratio
        options = {"sigma_range": width.tolist(), "lambda_range": [0.001, 0.01, 0.1, 1]}
        return fit(
            x[: len(x1)], x[len(x1) :], method="RuLSIF", alpha=0, verbose=False, **options
        ).compute_density_ratio(x[len(x1) :])
    z = np.arange(len(x)) >= len(x1)
    folds = model_selection.StratifiedKFold(_FOLDS, shuffle=True, random_state=seed % 2**31)
    if name == "logistic":
        grid = {"C": np.logspace(-4, 0, 5)}
        search = model_selection.GridSearchCV(
            linear_model.LogisticRegression(max_iter=300), grid, scoring="neg_log_loss", cv=2
        )
        model = search.fit(x, z).best_estimator_
    else:
        model = ensemble.HistGradientBoostingClassifier(
            early_stopping=True, max_depth=3, max_bins=32, random_state=0
        )
    chance = model_selection.cross_val_predict(model, x, z, cv=folds, method="predict_proba")[z]
    return chance[:, 0] / chance[:, 1].clip(1e-9) * len(x2) / len(x1)


@dataclass(frozen=True)
class Weights:
    """The error of the log-ratio, with truth and estimate both held within log 50."""

    contender: str

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        if self.contender == "network":
            weights = (
                c2st.importance_weights(draw.x1, draw.x2, seed=seed, device=device).cpu().numpy()
            )
        else:
            weights = _peer(self.contender, draw.x1, draw.x2, seed)
        if draw.ratio:
            truth = np.log(np.maximum(draw.ratio(draw.x2), 1e-9))
        elif (truth := draw.truth.get("log_ratio")) is None:
            one, two = draw.y1 >= 5, draw.y2 >= 5
            return {
                "gap_closed": (np.average(two, weights=weights) - two.mean())
                / (one.mean() - two.mean())
            }
        errors = np.log(weights.clip(1e-9)).clip(-_BOUND, _BOUND) - np.clip(truth, -_BOUND, _BOUND)
        return {"log_ratio_rmse": float(np.sqrt(np.mean(errors**2)))}


STUDIES = [
    Study(
        "ratios",
        "The error of the log-ratio, beside other tools",
        lambda o: grid(
            ["S1U", "S1B", "S4U", "S5B", "fifty-columns", "embedded", "selected-images"],
            o.rows(1000),
            {name: Weights(name) for name in _CONTENDERS},
            (False,),
        ),
        10,
    ),
    Study(
        "class-shares",
        "How much of a gap in class shares the weights close",
        lambda o: grid(
            ["thinned-1", "thinned-2"], o.rows(1000), {"network": Weights("network")}, (False,)
        ),
        20,
    ),
]
