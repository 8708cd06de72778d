"""Each call under each kind of dependence that it takes, when nothing has changed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.dependent import KINDS
from experiments.studies.base import Cell, Options, Study, Values, grid
from experiments.studies.fair_coin import joined, loss_pvalue


def _declared(draw: Draw) -> dict[str, Any]:
    return {"clusters": draw.clusters, "time": draw.time, "weights": draw.weights}


def _diagnose(draw: Draw, seed: int) -> Values:
    """Its test of Y given X is `conditional_test`, and that of X is `marginal_test`."""
    report = c2st.diagnose_shift(*draw.groups, seed=seed, **_declared(draw))
    values = {
        "pvalue": report.concept.pvalue,
        "X moved": float(report.covariate.reject),
        "X given Y moved": float(report.label.reject),
        "cause in Y": float(report.cause in ("label", "concept", "new class")),
        "any cause": float(report.cause not in ("none", "undecided")),
    }
    if report.gaps:
        gap, truth = report.gaps[0]["unexplained"], draw.truth.get("unexplained", 0.0)
        values["gap covered"] = float(gap["low"] <= truth <= gap["high"])
    return values


def _k_sample(draw: Draw, seed: int) -> Values:
    half = len(draw.x1) // 2
    groups = [
        (draw.x1[:half], draw.y1[:half]),
        (draw.x1[half:], draw.y1[half:]),
        (draw.x2, draw.y2),
    ]
    declared: dict[str, Any] = {
        name: [None, None, pair[1]] if pair[0] is None else [*np.split(pair[0], [half]), pair[1]]
        for name, pair in _declared(draw).items()
        if pair
    }
    return {"pvalue": c2st.k_sample_test(groups, seed=seed, **declared).pvalue}


def _pairs(draw: Draw, seed: int) -> Values:
    """The two groups' Y stand for two sets of answers, each with its own shared noise."""
    assert draw.clusters is not None
    clusters = draw.clusters[0], draw.clusters[0]
    result = c2st.conditional_test(
        None, draw.y1, None, draw.y2, pairs=True, clusters=clusters, seed=seed
    )
    return {"pvalue": result.pvalue}


def _model(draw: Draw, seed: int) -> Values:
    """The true model, whose draws lack the noise that the real rows share."""
    assert draw.clusters is not None
    x, noise = draw.x1, np.random.default_rng(seed).normal(size=(19, *draw.x1.shape))
    numbers = np.sin(x[:, 0]) + x[:, 1] + noise[..., 0]
    draws = (x + noise).argmax(2) if hasattr(draw.y1, "categories") else numbers
    y = np.asarray(draw.y1)
    return {"pvalue": c2st.model_test(x, y, draws, clusters=draw.clusters[0], seed=seed).pvalue}


def _loss(draw: Draw, seed: int) -> Values:
    loss1, loss2 = (np.asarray(y, float) ** 2 for y in (draw.y1, draw.y2))
    guess = c2st.estimate_loss(draw.x1, loss1, draw.x2, clusters=draw.clusters, seed=seed)
    return {"pvalue": loss_pvalue(guess, float(loss2.mean()))}


def _shares(draw: Draw, seed: int) -> Values:
    guess = c2st.estimate_shares(draw.x1, draw.y1, draw.x2, clusters=draw.clusters, seed=seed)
    covered = guess.low[0] <= 1 / 3 <= guess.high[0]
    return {"pvalue": guess.diagnostics["fit_pvalue"], "share covered": float(covered)}


def _scan(draw: Draw, seed: int) -> Values:
    x, y = joined(draw.x1, draw.x2), joined(draw.y1, draw.y2)
    types: Any = {"y": "category"} if hasattr(draw.y1, "categories") else None
    return {"pvalue": c2st.find_changes(x, y, types=types, seed=seed).pvalue}


def _detector(draw: Draw, seed: int) -> Values:
    detector = c2st.monitor.ShiftDetector(seed=seed).fit(draw.x1, draw.y1, time=True)
    alarm, report = detector.update(draw.x2, draw.y2)["alarm"], detector.diagnose()
    in_y = report.cause in ("label", "concept", "new class")
    return {"pvalue": report.concept.pvalue, "alarm": float(alarm), "cause in Y": float(in_y)}


# Each call, and the kinds of dependence that it takes.
CALLS: dict[str, tuple[Callable[[Draw, int], Values], tuple[str, ...]]] = {
    "diagnose_shift": (_diagnose, KINDS),
    "k_sample_test": (_k_sample, KINDS),
    "pairs": (_pairs, ("clusters",)),
    "model_test": (_model, ("clusters",)),
    "estimate_loss": (_loss, ("clusters",)),
    "estimate_shares": (_shares, ("clusters",)),
    "find_changes": (_scan, ("time",)),
    "ShiftDetector": (_detector, ("time",)),
}


@dataclass(frozen=True)
class Dependent:
    call: str

    def __call__(self, draw: Draw, seed: int, device: str = "cpu") -> Values:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return CALLS[self.call][0](draw, seed)


def _cells(options: Options) -> list[Cell]:
    return [
        cell
        for call, (_, kinds) in CALLS.items()
        for kind, y in product(kinds, ("numbers", "classes"))
        if (call, y) != ("estimate_shares", "numbers")
        for cell in grid([f"{kind}-{y}"], options.rows(480), {call: Dependent(call)}, (False,))
    ]


def _sampled(options: Options) -> list[Cell]:
    tables = ["diamonds-by-y", "wage-by-y"]
    return grid(tables, options.rows(600), {"diagnose_shift": Dependent("diagnose_shift")})


STUDIES = [
    Study("dependence", "Each call under clusters, time, a panel and weights", _cells, 100),
    Study("sampling-weights", "Real tables whose second group is sampled by Y", _sampled, 150),
]
