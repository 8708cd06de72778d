"""Whether natural shifts get a true account and the right place, and whether their cure helps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.natural import MECHANISMS, PLACES
from experiments.studies.base import Study, Values, grid

_SUSPECTS = 50


@dataclass(frozen=True)
class Account:
    """It is wrong to name another mechanism, or to blame labels that nobody touched."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        report, truth = c2st.diagnose_shift(*draw.groups, seed=seed, device=device), draw.truth
        blamed = bool(report.transitions or report.noise) and truth["mechanism"] != "labels"
        wrong = blamed or report.mechanism not in (truth["mechanism"], "unknown", "none")
        right = report.mechanism == truth["mechanism"] and not wrong
        values = {"right": float(right), "wrong": float(wrong)}
        if right and truth["mechanism"] == "labels":
            first = report.suspect_table(truth["group"]).row[:_SUSPECTS]
            values["precision"] = float(truth["wrong"][first].mean())
        return values


@dataclass(frozen=True)
class Place:
    """`inside` is the share of the first region's rows that lie where the labels were changed."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        regions = c2st.diagnose_shift(*draw.groups, seed=seed, device=device).regions
        inside = draw.truth["inside"][regions[0]["positions"]].mean() if regions else 0
        return {"named": float(bool(regions)), "inside": float(inside)}


@dataclass(frozen=True)
class Cure:
    """The model learns from half of group 1. The gain is checked on group 2's unlabelled rows."""

    labelled: int

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.linear_model import LogisticRegression
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import StandardScaler

        classes, half, n = isinstance(draw.y1, pd.Categorical), len(draw.x1) // 2, self.labelled
        numbers = pd.get_dummies(pd.concat([draw.x1, draw.x2])).to_numpy(float)
        y = np.r_[np.asarray(draw.y1), np.asarray(draw.y2)]
        model = (
            make_pipeline(StandardScaler(), LogisticRegression(C=0.05, max_iter=300))
            if classes
            else HistGradientBoostingRegressor(max_iter=50, random_state=seed % 2**32)
        ).fit(numbers[:half], y[:half])
        p1, p2 = np.split(
            (model.predict_proba if classes else model.predict)(numbers), [len(draw.x1)]
        )
        old, new = (draw.x1[half:], draw.y1[half:]), (draw.x2[:n], draw.y2[:n])
        remedy = c2st.adapt(*old, *new, predictions=(p1[half:], p2[:n]), seed=seed, device=device)
        truth = np.asarray(draw.y2[n:])
        before, after = (
            float(np.mean(each.argmax(1) != truth if classes else (each - truth) ** 2))
            for each in (p2[n:], remedy(draw.x2[n:], p2[n:]).cpu().numpy())
        )
        assert remedy.gain is not None
        covered = remedy.gain["low"] - 1e-6 <= before - after <= remedy.gain["high"] + 1e-6
        return {"loss_before": before, "loss_after": after, "covered": float(covered)}


_SHIFTS = [f"natural-{name}" for name in MECHANISMS]

STUDIES = [
    Study(
        "mechanisms",
        "Whether selection, changed labels and drifted inputs are told apart",
        lambda o: grid(_SHIFTS, o.rows(1000), {"diagnose": Account()}, (True,)),
        10,
    ),
    Study(
        "regions",
        "Whether wrong labels are traced to a camera, a cluster or a word",
        lambda o: grid(
            [f"wrong-{p}" for p in PLACES], o.rows(1000), {"diagnose": Place()}, (True,)
        ),
        10,
    ),
    Study(
        "remedies",
        "The gain of adapt, and whether its interval covers",
        lambda o: grid([*_SHIFTS, "dearer"], o.rows(2000), {"adapt": Cure(300)}, (True,)),
        10,
    ),
]
