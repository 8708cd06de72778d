"""The fair-coin battery: every public call and every method, on every shape of X and Y.

A method joins it by being in the registry. `tests/test_fair_coin.py` runs a pooled part of it, and
fails if a public call is missing here.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torch_c2st as c2st
from experiments.designs.base import Draw
from experiments.designs.shapes import COINS, SHAPES
from experiments.studies.base import Cell, Options, Study, Values, grid
from experiments.studies.recipe import Recipe, as_tensors
from torch_c2st.data.sample import prepare
from torch_c2st.methods import METHODS

Call = Callable[[Draw, int], float | None]


def joined(first: Any, second: Any) -> Any:
    if hasattr(first, "iloc"):
        return pd.concat([first, second], ignore_index=True)
    return np.concatenate([first, second])


def _halves(values: Any) -> tuple[Any, Any]:
    rows = getattr(values, "iloc", values)
    return rows[: len(values) // 2], rows[len(values) // 2 :]


def _test(method: str, draw: Draw, seed: int) -> float | None:
    try:
        return c2st.conditional_test(*draw.groups, method=method, seed=seed).pvalue
    except c2st.InputError as error:
        if "needs Y to be one column" in str(error):
            return None
        raise


def _diagnose(draw: Draw, seed: int) -> float:
    """The advice counts as well as the p-value."""
    report = c2st.diagnose_shift(*draw.groups, seed=seed)
    # A coin that leans on X does move the classes' shares, and may fit either account.
    false_mix = report.cause == "label" and not draw.truth.get("leans")
    return min(report.concept.pvalue, 0.05 if report.action == "retrain" or false_mix else 1)


def _k_sample(draw: Draw, seed: int) -> float:
    groups = [*zip(_halves(draw.x1), _halves(draw.y1), strict=True), (draw.x2, draw.y2)]
    return c2st.k_sample_test(groups, seed=seed).pvalue


def _scan(draw: Draw, seed: int) -> float:
    return c2st.find_changes(joined(draw.x1, draw.x2), joined(draw.y1, draw.y2), seed=seed).pvalue


def _detector(action: str, labelled: bool, draw: Draw, seed: int) -> float | None:
    y1, y2 = (draw.y1, draw.y2) if labelled else (None, None)
    detector = c2st.monitor.ShiftDetector(seed=seed).fit(draw.x1, y1)
    if action == "test":
        return detector.test(draw.x2, y2).pvalue
    return detector.update(draw.x2, y2)["pvalue"]


def _metric(draw: Draw, seed: int) -> float:
    metric = c2st.monitor.ShiftMetric(seed=seed, output="concept_pvalue")
    for rows, reference in zip(as_tensors(draw), (True, False), strict=True):
        metric.update(*rows, reference=reference)
    return float(metric.compute())


def _callback(draw: Draw, seed: int) -> float:
    from experiments.studies.monitoring import looks

    sources = (torch.utils.data.TensorDataset(*rows) for rows in as_tensors(draw))
    return looks(c2st.monitor.ShiftCallback(*sources, seed=seed), 1)[0]["concept_pvalue"]


def _loss(draw: Draw, seed: int) -> float:
    loss1, loss2 = (y.reshape(len(y), -1)[:, 0].double() for _, y in as_tensors(draw))
    sample, _ = prepare([(draw.x1, draw.y1), (draw.x2, draw.y2)], seed=0)
    loss1 = loss1[sample.origin[~sample.second].argsort()]
    return loss_pvalue(c2st.estimate_loss(draw.x1, loss1, draw.x2, seed=seed), float(loss2.mean()))


def loss_pvalue(guess: c2st.LossEstimate, mean: float) -> float:
    """Where the new rows' own mean falls in the interval, as a p-value."""
    miss = mean - guess.value
    reach = guess.high - guess.value if miss > 0 else guess.value - guess.low
    return float(2 * stats.norm.sf(stats.norm.isf(0.025) * abs(miss) / max(reach, 1e-12)))


def _shares(draw: Draw, seed: int) -> float | None:
    """The test behind the warning that the new rows fit no mix of the old classes."""
    try:
        return c2st.estimate_shares(draw.x1, draw.y1, draw.x2, seed=seed).diagnostics["fit_pvalue"]
    except c2st.InputError as error:
        if str(error).startswith("y1"):
            return None
        raise


def _exact(paired: bool, draw: Draw, seed: int) -> float:
    """Two answers to each input, which a coin deals to the sides."""
    rows = min(len(draw.x1), len(draw.x2))
    x, y1, y2 = (getattr(each, "iloc", each)[:rows] for each in (draw.x1, draw.y1, draw.y2))
    y1, y2 = (np.asarray(each) for each in (y1, y2))
    swapped = np.random.default_rng(seed).random(rows) < 0.5
    y1, y2 = y1.copy(), y2.copy()
    y1[swapped], y2[swapped] = y2[swapped], y1[swapped]
    if paired:
        return c2st.conditional_test(x, y1, x, y2, pairs=True, seed=seed).pvalue
    return c2st.model_test(x, y1, y2[None], seed=seed).pvalue


def _modules(draw: Draw, seed: int) -> float | None:
    """The test part is three tenths of a group, and needs twenty rows."""
    return Recipe()(draw, seed)["pvalue"] if min(len(draw.x1), len(draw.x2)) >= 70 else None


def _adapt(draw: Draw, seed: int) -> float:
    """A remedy has no p-value. One that clearly does harm counts as an alarm."""
    gain = c2st.adapt(*draw.groups, seed=seed).gain
    return float(gain is not None and gain["high"] >= 0)


def _weights(kept: bool, draw: Draw, seed: int) -> float:
    """Weights have no p-value. Those that waste half of the rows count as an alarm."""
    if kept:
        weights = c2st.fit_ratio(draw.x1, draw.x2, seed=seed)(draw.x2)
    else:
        weights = c2st.importance_weights(draw.x1, draw.x2, seed=seed)
    return float(weights.mean() ** 2 / weights.square().mean() > 0.5)


# Named by the public call, and then by what is asked of it.
CALLS: dict[str, Call] = {
    **{f"conditional_test {name}": partial(_test, name) for name in METHODS if name != "auto"},
    "conditional_test pairs": partial(_exact, True),
    "conditional_test modules": _modules,
    "model_test": partial(_exact, False),
    "diagnose_shift": _diagnose,
    "k_sample_test": _k_sample,
    "find_changes": _scan,
    "estimate_loss": _loss,
    "ShiftDetector test": partial(_detector, "test", True),
    "ShiftDetector update": partial(_detector, "update", True),
    "ShiftMetric": _metric,
    "ShiftCallback": _callback,
}
# These ask whether X moved, so a leaning coin is no null for them.
CALLS_OF_X: dict[str, Call] = {
    "marginal_test": lambda draw, seed: c2st.marginal_test(draw.x1, draw.x2, seed=seed).pvalue,
    "ShiftDetector test of X": partial(_detector, "test", False),
    "ShiftDetector update of X": partial(_detector, "update", False),
    "estimate_shares": _shares,
    "adapt": _adapt,
    "importance_weights": partial(_weights, False),
    "fit_ratio": partial(_weights, True),
}


@dataclass(frozen=True)
class Battery:
    """One call, by its name. A method that takes one column of Y only refuses the other shapes."""

    call: str

    def __call__(self, draw: Draw, seed: int, device: str = "cpu") -> Values:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            pvalue = (CALLS | CALLS_OF_X)[self.call](draw, seed)
        if pvalue is None:
            return {"refused": 1.0}
        return {"pvalue": pvalue, "under_0.001": float(pvalue < 0.001)}


def _cells(options: Options) -> list[Cell]:
    return [
        cell
        for coin in COINS
        for cell in grid(
            [f"{shape}-{coin}" for shape in SHAPES],
            options.rows(400),
            {name: Battery(name) for name in (CALLS if coin == "lean" else CALLS | CALLS_OF_X)},
            (False,),
        )
    ]


STUDIES = [
    Study("fair-coin", "Every call on every shape of data, with nothing changed", _cells, 20)
]
