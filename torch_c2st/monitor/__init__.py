"""Watch data as they arrive: a detector, a torchmetrics Metric and callbacks for two Trainers."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_c2st.monitor.callback import ShiftCallback
    from torch_c2st.monitor.detector.detector import ShiftDetector
    from torch_c2st.monitor.huggingface import HuggingFaceCallback as HuggingFaceCallback
    from torch_c2st.monitor.metric import ShiftMetric

_HOMES = {
    "HuggingFaceCallback": "huggingface",
    "ShiftCallback": "callback",
    "ShiftDetector": "detector.detector",
    "ShiftMetric": "metric",
}
# HuggingFaceCallback needs an extra, so a star import must not ask for it.
__all__ = ["ShiftCallback", "ShiftDetector", "ShiftMetric"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the detector need not wait for Lightning."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
