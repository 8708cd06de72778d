"""The one table of method names."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_c2st import methods
from torch_c2st.errors import InputError, require_choice
from torch_c2st.methods.base import Method

MethodSpec = str | Method | Callable[[Tensor, Tensor, Tensor], Any]
METHODS: dict[str, Method] = {
    "auto": methods.DoublyRobust(),
    "doubly-robust": methods.DoublyRobust(),
    "classifier": methods.Classifier(),
    "mmd-linear": methods.MMD(gamma=0),
    "mmd-block": methods.MMD(gamma=0.5),
    "mmd-quadratic": methods.MMD(gamma=1),
    "weighted-mean": methods.WeightedMean(),
    "weighted-rank": methods.WeightedRank(),
    "cp": methods.CP(),
    "dcp": methods.DCP(),
    "gcm": methods.GCM(),
    "pcm": methods.PCM(),
    "wgsc": methods.WGSC(),
    "rcit": methods.RCIT(),
    "cmmd": methods.CMMD(),
    "cged": methods.CGED(),
}


def resolve(method: MethodSpec) -> Method:
    """Accept a name, a configured method, or a conditional independence test as a function."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise InputError(f"method is a class. Pass an instance: {method.__name__}().")
    if callable(method):
        return methods.IndependenceTest(method)
    require_choice("method", method, METHODS)
    return METHODS[method]
