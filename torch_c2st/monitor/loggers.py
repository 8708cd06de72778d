"""Send a report's summary and figure to the experiment loggers that take texts and pictures."""

import textwrap
from importlib.util import find_spec
from typing import Any

from torch_c2st.diagnosis.report import ShiftReport


def send_report(report: ShiftReport, logger: Any, prefix: str, step: int) -> None:
    """`logger` is Lightning's. Those of TensorBoard, Weights & Biases and MLflow are known."""
    writer = getattr(logger, "experiment", None)
    if not (
        hasattr(logger, "log_image")
        or hasattr(writer, "add_figure")
        or hasattr(writer, "log_figure")
    ):
        return
    text, figures = str(report), [report.plot()] if find_spec("matplotlib") else []
    if hasattr(type(writer), "add_figure"):
        send_to_tensorboard(text, figures, writer, prefix, step)
    elif hasattr(logger, "log_image") and hasattr(logger, "log_text"):
        logger.log_text(key=f"{prefix}summary", columns=["summary"], data=[[text]], step=step)
        logger.log_image(key=f"{prefix}report", images=figures, step=step)
    elif hasattr(logger, "run_id") and writer is not None:
        writer.log_text(logger.run_id, text, f"{prefix}summary-{step}.txt")
        for figure in figures:
            writer.log_figure(logger.run_id, figure, f"{prefix}report-{step}.png")


def send_to_tensorboard(text: str, figures: list[Any], writer: Any, prefix: str, step: int) -> None:
    # It reads Markdown, in which an indented block stays text.
    writer.add_text(f"{prefix}summary", textwrap.indent(text, "    "), step)
    for figure in figures:
        writer.add_figure(f"{prefix}report", figure, step, close=False)
