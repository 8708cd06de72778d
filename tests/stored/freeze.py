"""Freeze samples with the installed code: `python -m tests.stored.freeze detector_4_mixed ...`.

A name is a kind, its format's version, and a function of rows.py. Never freeze a name twice.
"""

import json
import math
import sys
from pathlib import Path

import numpy as np

import torch_c2st as c2st
from tests.stored import rows
from torch_c2st.monitor import ShiftDetector

FOLDER = Path(__file__).parent
_WAITING = 30


def predictions(y, count):
    """A poor model's outputs for `count` rows, in the form that suits `y`."""
    rng = np.random.default_rng(count)
    if np.asarray(y).dtype.kind == "f":
        return rng.normal(size=(count, *np.shape(y)[1:]))
    return rng.dirichlet(np.full(len(np.unique(y)), 5), count)


def fit(kind, data):
    draw, options = getattr(rows, data), rows.OPTIONS.get(data, {})
    (x1, y1), (x2, y2) = draw(0, 150), draw(1, 151)
    if kind == "ratio":
        network = c2st.learners.Network(hidden=(4,), max_epochs=2)
        return c2st.fit_ratio(x1, x2, ratio=network, missing=options.get("missing", "raise"))
    if kind == "remedy":
        guesses = predictions(y1, 150), predictions(y1, 151)
        return c2st.adapt(x1, y1, x2, y2, predictions=guesses, **options)
    detector = ShiftDetector(**options).fit(x1, y1)
    detector.update(*draw(1, 60))
    if hasattr(detector, "label"):
        detector.update(draw(2, _WAITING)[0], ids=range(_WAITING))
    return detector


def load(kind, path):
    loaders = {"detector": ShiftDetector.load, "ratio": c2st.load_ratio}
    return c2st.load_remedy(path) if kind == "remedy" else loaders[kind](path)


def answers(kind, data, fitted, waiting):
    """What it makes of later rows."""
    draw = getattr(rows, data)
    if kind == "ratio":
        return fitted(draw(3, 8, 0.6)[0]).tolist()
    if kind == "remedy":
        guesses = predictions(draw(0, 150)[1], 8)
        return [*fitted(draw(3, 8, 0.6)[0], guesses).flatten().tolist()[:24], *fitted.classes]
    x, y = draw(3, 80, 0.6)
    concept, covariate, state = fitted.test(x, y), fitted.test(x), fitted.update(x, y)
    found = [concept.statistic, covariate.statistic, state["rows"], math.log(state["pvalue"])]
    if waiting:
        state = fitted.label(range(_WAITING), draw(2, _WAITING, 0.6)[1])
        found += [state["rows"], state["pending"], math.log(state["pvalue"])]
    return [*found, float(fitted._run.evidence["concept"].totals.norm())]


if __name__ == "__main__":
    for name in sys.argv[1:]:
        kind, _, data = name.split("_")
        fitted = fit(kind, data)
        fitted.save(path := FOLDER / f"{name}.npz")
        found = answers(kind, data, load(kind, path), hasattr(fitted, "label"))
        path.with_suffix(".json").write_text(json.dumps(found) + "\n", "utf-8")
