"""Studies of whether a shift matters, what the loss will be, and which rows changed."""

from dataclasses import dataclass
from typing import Final

import numpy as np

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.scored import TASKS, THRESHOLD
from experiments.studies.base import Cell, Options, Study, Values, grid
from experiments.studies.peers import disde_middle_part

POPULATIONS = ("synthetic", "diamonds", "bikes")
# Tables selected by a model's score, where the ratio is not a plain function of one column.
_SCORED = ("computers", "email", "wages88", "credit", "churn", "flights")
_PARTS: Final = ("mix", "relationship", "new_rows")


@dataclass(frozen=True)
class Impact:
    """The parts' coverage, and the verdict at a tolerance given in the loss's sd."""

    tolerance: float

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        truth = draw.truth
        report = c2st.diagnose_shift(
            *draw.groups, tolerance=self.tolerance * truth["sd"], seed=seed, device=device
        )
        values = {word: float(report.materiality == word) for word in ("material", "negligible")}
        for name in _PARTS:
            part = report.parts[name]
            values[f"{name}_covered"] = float(
                part["low"] - 1e-9 <= truth[name] <= part["high"] + 1e-9
            )
        return values | _errors(report.parts["relationship"]["estimate"], draw)


def _errors(relationship: float, draw: Draw) -> Values:
    error = (relationship - draw.truth["relationship"]) / draw.truth["sd"]
    return {"relationship_error": abs(error), "relationship_bias": error}


@dataclass(frozen=True)
class Disde:
    """whyshift's part for Y given X. It gives no interval."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        return _errors(disde_middle_part(draw, seed), draw)


@dataclass(frozen=True)
class Forecast:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        guess = c2st.estimate_loss(draw.x1, draw.y1, draw.x2, seed=seed, device=device)
        weights = c2st.importance_weights(draw.x2, draw.x1, seed=seed, device=device).cpu().numpy()
        truth, sd = draw.truth["loss"], draw.truth["sd"]
        return {
            "covered": float(guess.low <= truth <= guess.high),
            "width": (guess.high - guess.low) / sd,
            "error": abs(guess.value - truth) / sd,
            "weighting_error": abs(float(np.average(draw.y1, weights=weights)) - truth) / sd,
            "warned": float(bool(guess.warnings)),
        }


@dataclass(frozen=True)
class Relabelling:
    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        report = c2st.diagnose_shift(*draw.groups, seed=seed, device=device)
        pairs = [(each["from"], each["to"]) for each in report.transitions]
        return {
            "first_transition": float(pairs[:1] == [draw.truth["pair"]]),
            "other_transitions": float(any(pair != draw.truth["pair"] for pair in pairs)),
            "of_first_20": float(draw.truth["wrong"][report.suspects[:20]].sum()) / 20,
        }


@dataclass(frozen=True)
class Scorecard:
    """Whether each metric's interval covers its true change."""

    def __call__(self, draw: Draw, seed: int, device: str) -> Values:
        x1, x2 = (x.drop(columns="prediction") for x in (draw.x1, draw.x2))
        report = c2st.diagnose_shift(
            *(x1, draw.y1, x2, draw.y2),
            predictions=(draw.x1.prediction, draw.x2.prediction),
            threshold=THRESHOLD if "recall" in draw.truth else None,
            seed=seed,
            device=device,
        )
        changes = {each["name"]: each["change"] for each in report.scorecard}
        return {
            name: float(change["low"] <= truth <= change["high"])
            for name, truth in draw.truth.items()
            if (change := changes.get(name))
        }


def _impact(options: Options) -> list[Cell]:
    at_the_edge, sizes = [f"{name}-loss-new" for name in POPULATIONS], options.rows(1000)
    both = {"diagnose": Impact(0.2), "DISDE": Disde()}
    return [
        *grid(at_the_edge, sizes, both, (True,)),
        *grid(["synthetic-loss", "diamonds-loss"], sizes, both, (False,)),
        *grid(["faint-loss"], options.rows(20_000), {"diagnose": Impact(0.1)}, (True,)),
    ]


STUDIES = [
    Study("impact", "The tolerance's verdicts, and the gap's three parts", _impact, 200),
    Study(
        "scorecard",
        "Coverage of the change in a model's metrics",
        lambda o: grid(
            [f"scored-{task}" for task in TASKS], o.rows(1000), {"diagnose": Scorecard()}, (False,)
        ),
        200,
    ),
    Study(
        "forecast",
        "estimate_loss beside plain importance weighting",
        lambda o: grid(
            [f"{name}-loss" for name in POPULATIONS + _SCORED],
            o.rows(1000),
            {"forecast": Forecast()},
            (False,),
        ),
        200,
    ),
    Study(
        "relabelling",
        "Transitions and suspects when one class is relabelled",
        lambda o: grid(["relabelled"], o.rows(2000), {"diagnose": Relabelling()}, (True,)),
        50,
    ),
]
