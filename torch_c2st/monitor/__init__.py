"""Shift checks inside a training loop: a torchmetrics Metric and a Lightning Callback."""

from torch_c2st.monitor.callback import ShiftCallback
from torch_c2st.monitor.metric import ShiftMetric

__all__ = ["ShiftCallback", "ShiftMetric"]
