"""On real domains, whether the advice, the forecast and the remedy pay, beside simple rivals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.studies.base import Study, Values, grid

_CLASSES: dict[str, Any] = {"types": {"y": "category"}}
# To advise against retraining is costly if retraining would remove this much more of the error.
_COSTLY = 0.04
_NO_LABEL = -100


@dataclass(frozen=True)
class InService:
    """A logistic regression of half of group 1 meets group 2, whose later half scores each cure.

    The forecast's rival is the threshold on confidence of Garg and others (2022). The remedy's is
    retraining on the old rows together with the `labelled` new ones.
    """

    labelled: int

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x1, y1, x2, y2 = map(np.asarray, draw.groups)
        (train, x_old), (y_train, y_old) = np.array_split(x1, 2), np.array_split(y1, 2)
        seen = max(self.labelled, len(y2) // 2)
        (x_new, later), (y_new, y_later) = np.split(x2, [seen]), np.split(y2, [seen])
        options: dict[str, Any] = {"seed": seed, "device": device}
        classes = int(max(y1.max(), y2.max())) + 1
        model = _Model(train, y_train, classes)
        old, new = model(x_old), model(x2)

        def error(chances: Any) -> float:
            return float(np.mean(np.asarray(chances).argmax(1) != y_later))

        def retrained(count: int) -> float:
            both = np.r_[train, x_new[:count]], np.r_[y_train, y_new[:count]]
            return error(_Model(*both, classes)(later))

        def adapted(labels: np.ndarray | None) -> float:
            guesses = old, new[:seen]
            remedy = c2st.adapt(
                x_old, y_old, x_new, labels, predictions=guesses, **_CLASSES, **options
            )
            return error(remedy(later, new[seen:]).cpu())

        action = c2st.diagnose_shift(
            x_old, y_old, x2, y2, predictions=(old, new), **_CLASSES, **options
        ).action
        wrong, truth = old.argmax(1) != y_old, np.mean(new.argmax(1) != y2)
        forecast = c2st.estimate_loss(x_old, wrong * 1.0, x2, predictions=(old, new), **options)
        by_threshold = np.mean(new.max(1) < np.quantile(old.max(1), wrong.mean()))
        unchanged, few = error(new[seen:]), np.arange(seen) < self.labelled
        pays = unchanged - retrained(seen) > _COSTLY
        return {
            "old_error": float(wrong.mean()),
            "new_error": unchanged,
            "retraining_pays": float(pays),
            "advised_retraining": float(action == "retrain"),
            "undecided": float(action == "undecided"),
            "costly_advice": float(pays and action in ("nothing", "reweight")),
            "forecast_miss": float(abs(forecast.value - truth)),
            "threshold_miss": float(abs(by_threshold - truth)),
            "forecast_covers": float(forecast.low <= truth <= forecast.high),
            "forecast_width": forecast.high - forecast.low,
            "adapted_unlabelled": adapted(None),
            "adapted": adapted(np.where(few, y_new, _NO_LABEL)),
            "retrained": retrained(self.labelled),
        }


class _Model:
    """Its penalty follows the scale of X, and a class that it never saw has no chance."""

    def __init__(self, x: np.ndarray, y: np.ndarray, classes: int) -> None:
        from sklearn.linear_model import LogisticRegression

        self.fit = LogisticRegression(C=30 / x.var(0).sum(), max_iter=200).fit(x, y)
        self.columns = np.eye(classes)[self.fit.classes_]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.fit.predict_proba(x) @ self.columns


STUDIES = [
    Study(
        "domains",
        "The advice, the forecast and the remedy between real domains",
        lambda o: grid(["two-domains"], o.rows(1000), {"in service": InService(100)}, (True,)),
        40,
    )
]
