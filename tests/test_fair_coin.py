"""A pooled part of the fair-coin battery. `python -m experiments run fair-coin` runs it whole."""

from itertools import cycle, islice, product

import numpy as np
import pytest

import torch_c2st as c2st
from experiments.designs.shapes import COINS, SHAPES, dealt
from experiments.studies.fair_coin import CALLS, CALLS_OF_X, Battery
from tests.support import assert_level
from torch_c2st.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|returned `None`)")
DEFAULT = "conditional_test doubly-robust"
OTHER_METHODS = [f"conditional_test {m}" for m in METHODS if METHODS[m].name != "doubly-robust"]
# These only bound their p-value, which is then often 1.
BOUNDS = [name for name in CALLS | CALLS_OF_X if "Detector" in name]
WEIGHTS = ["importance_weights", "fit_ratio"]
OTHER_CALLS = [
    c for c in CALLS | CALLS_OF_X if c not in [DEFAULT, *OTHER_METHODS, *BOUNDS, *WEIGHTS]
]


def pvalues(calls, runs, rows=100, coins=COINS):
    """Calls, shapes and coins go round at different paces, so that they meet in many ways."""
    found = []
    cases = zip(cycle(product(coins, SHAPES)), islice(cycle(calls), 10 * runs))
    for seed, ((coin, shape), call) in enumerate(cases):
        coin = "fair" if call in CALLS_OF_X and coin == "lean" else coin
        draw = dealt(shape, coin, np.random.default_rng(seed), rows, False)
        found += [value for key, value in Battery(call)(draw, seed).items() if key == "pvalue"]
        if len(found) == runs:
            return np.array(found)
    raise AssertionError(f"{calls} refused nearly every shape.")


def test_every_public_call_is_in_the_battery():
    public = {name for name in c2st.__all__ if name.islower() and callable(getattr(c2st, name))}
    public |= set(c2st.monitor.__all__)
    assert public - {name.split()[0] for name in CALLS | CALLS_OF_X} == {
        "load_ratio",
        "load_remedy",
    }


@pytest.mark.parametrize(
    "calls",
    [
        [DEFAULT],
        pytest.param(
            OTHER_METHODS + [DEFAULT] * (len(OTHER_METHODS) % 2 == 0), marks=pytest.mark.slow
        ),
        pytest.param(OTHER_CALLS, marks=pytest.mark.slow),
    ],
    ids=["default", "methods", "calls"],
)
def test_no_alarm(calls):
    # A ratio's error goes straight into some of the paper's tests, so they get no leaning coin.
    found = pvalues(calls, 120, coins=COINS if calls == [DEFAULT] else COINS[:2])
    assert_level(found)
    assert found.min() > 1e-4


@pytest.mark.slow
def test_the_detector_is_quiet_and_not_deaf():
    found = pvalues([*BOUNDS, BOUNDS[0]], 80, rows=300)
    assert (found <= 0.05).sum() <= 6 and found.min() > 1e-3
    for shape in ("hidden-units", "image-classes", "sparse-counts"):
        draw = dealt(shape, "fair", np.random.default_rng(0), 600, False)
        unrelated = (
            draw.y2[::-1].reset_index(drop=True) if shape == "image-classes" else draw.y2[::-1]
        )
        detector = c2st.monitor.ShiftDetector().fit(draw.x1, draw.y1)
        assert detector.update(
            draw.x2[: len(unrelated)], 3 * unrelated if "counts" in shape else unrelated
        )["alarm"]


def test_weights_stay_even():
    assert pvalues([*WEIGHTS, WEIGHTS[0]], 16, coins=["fair"]).all()
