"""Conditional two-sample tests: is Y given X the same in two groups whose X differ?"""

import importlib
from typing import TYPE_CHECKING, Any

from torch_c2st.errors import InputError

__version__ = "0.5.0"

if TYPE_CHECKING:
    from torch_c2st import functional, learners, methods, modules, monitor
    from torch_c2st.adaptation.remedy import Remedy
    from torch_c2st.api import (
        adapt,
        conditional_test,
        diagnose_shift,
        estimate_loss,
        estimate_shares,
        find_changes,
        fit_ratio,
        importance_weights,
        k_sample_test,
        load_ratio,
        load_remedy,
        marginal_test,
        model_test,
    )
    from torch_c2st.changepoints.scan import Changes
    from torch_c2st.diagnosis.report import ShiftReport
    from torch_c2st.result import Result
    from torch_c2st.weighting.forecast import LossEstimate
    from torch_c2st.weighting.shares import ShareEstimate

__all__ = [
    "Changes",
    "InputError",
    "LossEstimate",
    "Remedy",
    "Result",
    "ShareEstimate",
    "ShiftReport",
    "adapt",
    "conditional_test",
    "diagnose_shift",
    "estimate_loss",
    "estimate_shares",
    "find_changes",
    "fit_ratio",
    "functional",
    "importance_weights",
    "k_sample_test",
    "learners",
    "load_ratio",
    "load_remedy",
    "marginal_test",
    "methods",
    "model_test",
    "modules",
    "monitor",
]

_HOMES = {
    "LossEstimate": "weighting.forecast",
    "Changes": "changepoints.scan",
    "Remedy": "adaptation.remedy",
    "Result": "result",
    "ShareEstimate": "weighting.shares",
    "ShiftReport": "diagnosis.report",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `c2st --help` need not wait for torch."""
    if name in ("functional", "learners", "methods", "modules", "monitor"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
