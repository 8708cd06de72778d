"""The tests, as objects to configure and pass as `method=`, and the table of their names."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_c2st.errors import InputError, require_choice
from torch_c2st.methods.base import Method
from torch_c2st.methods.classifier import Classifier
from torch_c2st.methods.doubly_robust import DoublyRobust
from torch_c2st.methods.independence import GCM, PCM, RCIT, WGSC, IndependenceTest
from torch_c2st.methods.mmd import MMD
from torch_c2st.methods.ratio import CP, DCP, WeightedMean, WeightedRank
from torch_c2st.methods.smoothing import CGED, CMMD

__all__ = [
    "CGED",
    "CMMD",
    "CP",
    "DCP",
    "GCM",
    "MMD",
    "PCM",
    "RCIT",
    "WGSC",
    "Classifier",
    "DoublyRobust",
    "IndependenceTest",
    "WeightedMean",
    "WeightedRank",
]

MethodSpec = str | Method | Callable[[Tensor, Tensor, Tensor], Any]
METHODS: dict[str, Method] = {
    "auto": DoublyRobust(),
    "doubly-robust": DoublyRobust(),
    "classifier": Classifier(),
    "mmd-linear": MMD(gamma=0),
    "mmd-block": MMD(gamma=0.5),
    "mmd-quadratic": MMD(gamma=1),
    "weighted-mean": WeightedMean(),
    "weighted-rank": WeightedRank(),
    "cp": CP(),
    "dcp": DCP(),
    "gcm": GCM(),
    "pcm": PCM(),
    "wgsc": WGSC(),
    "rcit": RCIT(),
    "cmmd": CMMD(),
    "cged": CGED(),
}


def resolve(method: MethodSpec) -> Method:
    """Accept a name, a configured method, or a conditional independence test as a function."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise InputError(f"method is a class. Pass an instance: {method.__name__}().")
    if callable(method):
        return IndependenceTest(method)
    require_choice("method", method, METHODS)
    return METHODS[method]
