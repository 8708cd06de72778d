"""Whether a diagnosis names the true cause, and whether class shares are found without labels."""

from dataclasses import dataclass
from itertools import product

import numpy as np

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.causes import CHOICES, FAULTS, POPULATIONS, RELABELLED
from experiments.studies.base import Study, Values, grid

_ACTIONS = {"none": "nothing", "covariate": "reweight", "label": "reweight", "concept": "retrain"}


@dataclass(frozen=True)
class Advice:
    """It is wrong to name a transition that never was, or to retrain for nothing."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        report, truth = c2st.diagnose_shift(*draw.groups, seed=seed, device=device), draw.truth
        first = report.transitions[0] if report.transitions else None
        named = first and (first["from"], first["to"])
        invented = named is not None and "noise" not in truth and named != truth.get("pair")
        wrong = invented or (report.action == "retrain" and truth["cause"] != "concept")
        values = {
            "right": float(report.action == _ACTIONS[truth["cause"]] and not wrong),
            "wrong": float(wrong),
            "same_cause": float(report.cause == truth["cause"]),
        }
        if first and named == truth.get("pair"):
            values["covered"] = float(first["low"] <= RELABELLED <= first["high"])
        if report.noise and "noise" in truth:
            values["covered"] = float(report.noise["low"] <= truth["noise"] <= report.noise["high"])
        return values


@dataclass(frozen=True)
class Shares:
    """Errors are summed over the classes. `old_error` is that of keeping group 1's shares."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        found = c2st.estimate_shares(draw.x1, draw.y1, draw.x2, seed=seed, device=device)
        true = np.array([(np.asarray(draw.y2) == label).mean() for label in found.shares])
        old, new, low, high = (
            np.array(list(each.values()))
            for each in (found.before, found.shares, found.low, found.high)
        )
        return {
            "error": float(abs(new - true).sum()),
            "old_error": float(abs(old - true).sum()),
            "covered": float(((low <= true) & (true <= high)).mean()),
            "warned": float(bool(found.warnings)),
        }


STUDIES = [
    Study(
        "causes",
        "Whether the advice is right, under each cause of a shift",
        lambda o: grid(
            map("-".join, product(POPULATIONS, CHOICES, FAULTS)),
            o.rows(1000),
            {"diagnose": Advice()},
            (True,),
        ),
        10,
    ),
    Study(
        "shares",
        "estimate_shares under a new mix of classes, and on harder rows",
        lambda o: grid(
            map("-".join, product(POPULATIONS, ["classes", "harder"], ["clean"])),
            o.rows(1000),
            {"shares": Shares()},
            (True,),
        ),
        20,
    ),
]
