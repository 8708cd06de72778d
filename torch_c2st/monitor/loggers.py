"""Send a report's summary and figure to the experiment loggers that take texts and pictures."""

import textwrap
from importlib.util import find_spec
from typing import Any

from torch_c2st.diagnosis.report import ShiftReport


def send_report(report: ShiftReport, logger: Any, prefix: str, step: int) -> None:
    """`logger` is Lightning's. Those of TensorBoard, Weights & Biases and MLflow are known."""
    writer = getattr(logger, "experiment", None)
    if hasattr(type(writer), "add_figure"):
        send_to_tensorboard(report, writer, prefix, step)
    elif hasattr(logger, "log_image") and hasattr(logger, "log_text"):
        logger.log_text(
            key=f"{prefix}summary", columns=["summary"], data=[[str(report)]], step=step
        )
        logger.log_image(key=f"{prefix}report", images=_figures(report), step=step)
    elif hasattr(logger, "run_id") and writer is not None and hasattr(writer, "log_figure"):
        writer.log_text(logger.run_id, str(report), f"{prefix}summary-{step}.txt")
        for figure in _figures(report):
            writer.log_figure(logger.run_id, figure, f"{prefix}report-{step}.png")


def send_to_tensorboard(report: ShiftReport, writer: Any, prefix: str, step: int) -> None:
    # It reads Markdown, in which an indented block stays text.
    writer.add_text(f"{prefix}summary", textwrap.indent(str(report), "    "), step)
    for figure in _figures(report):
        writer.add_figure(f"{prefix}report", figure, step, close=False)


def _figures(report: ShiftReport) -> list[Any]:
    return [report.plot()] if find_spec("matplotlib") else []
