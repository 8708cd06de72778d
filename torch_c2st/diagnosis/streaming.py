"""The test and the diagnosis of groups that stay where they are stored."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch_c2st.checks.serial import MOST_ROWS
from torch_c2st.data.partitions import Stream
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Shown
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.errors import listing
from torch_c2st.methods.doubly_robust.method import MANY_ROWS, DoublyRobust, held_rows
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import conditional_result


def stream_result(
    stream: Stream, alpha: float, settings: Callable[[], dict[str, Any]], rng: Rng
) -> Result:
    """`settings` are asked for last, since a sample may decide some of them."""
    outcome, sample = (method := DoublyRobust()).run_in_parts(stream, rng)
    head = stream.head(MOST_ROWS // 2)
    result = conditional_result(method, outcome, sample, alpha, settings(), rng, head)
    lost = sum(stream.sizes) - sum(result.diagnostics["rows"])
    notes = [f"Dropped {lost:,} of {sum(stream.sizes):,} rows for missing values."] * (lost > 0)
    if constant := sample.y.constant_names():
        notes.append(
            f"Y's {listing(constant)} never varies in a random {len(sample):,} of the rows, so it "
            "was not tested. If it holds a rarer event, pass rows in memory that include those."
        )
    return replace(result, warnings=notes + result.warnings)


def stream_report(
    stream: Stream,
    alpha: float,
    settings: Callable[[], dict[str, Any]],
    rng: Rng,
    question: Question,
    shown: Shown,
) -> ShiftReport:
    """Y given X is tested on all rows. The rest of the report comes from a sample of them."""
    concept = stream_result(stream, alpha, settings, rng)
    sample = stream.sample(held_rows(stream, MANY_ROWS))
    report = diagnose(sample, alpha, settings(), rng, question, shown, concept)
    return replace(report, context=report.context | {"sampled_rows": len(sample)})
