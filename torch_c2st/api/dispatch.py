"""From rows that have been read to the test or diagnosis that suits them.

The Python calls and the command line both come through here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch_c2st.checks.serial import MOST_ROWS
from torch_c2st.data.pairing import pair_up
from torch_c2st.data.partitions import Stream
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import Shown
from torch_c2st.diagnosis.groups import compare_groups
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.diagnosis.same_inputs import diagnose_pairs, paired_result
from torch_c2st.errors import listing
from torch_c2st.findings import Settings
from torch_c2st.methods.base import Method
from torch_c2st.methods.doubly_robust.method import MANY_ROWS, DoublyRobust, held_rows
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import conditional_result, run_method


def run_test(
    rows: Sample | Stream,
    method: Method,
    alpha: float,
    settings: Callable[[], Settings],
    rng: Rng,
    *,
    pairs: Any = None,
    names: list[str] | None = None,
) -> Result:
    """`settings` are asked for last, since a stream's sample may decide some of them."""
    if isinstance(rows, Stream):
        result = _test_stream(rows, alpha, settings, rng)
    elif names and len(names) > 2:
        return compare_groups(method, rows, names, alpha, settings(), rng)
    elif pairs is not None:
        result = paired_result(pair_up(rows, pairs), alpha, settings(), rng)
    else:
        result = run_method(method, rows, alpha, settings(), rng)
    return result.named(names)


def run_diagnosis(
    rows: Sample | Stream,
    question: Question,
    alpha: float,
    settings: Callable[[], Settings],
    rng: Rng,
    shown: Shown,
    *,
    pairs: Any = None,
) -> ShiftReport:
    """Of a stream, Y given X is tested on all rows, and the rest comes from a sample of them."""
    if isinstance(rows, Stream):
        concept = _test_stream(rows, alpha, settings, rng)
        sample = rows.sample(held_rows(rows, MANY_ROWS))
        return diagnose(sample, alpha, settings(), rng, question, shown, concept)
    if pairs is not None:
        return diagnose_pairs(pair_up(rows, pairs), alpha, settings(), rng, question, shown)
    return diagnose(rows, alpha, settings(), rng, question, shown)


def _test_stream(
    stream: Stream, alpha: float, settings: Callable[[], Settings], rng: Rng
) -> Result:
    outcome, sample = (method := DoublyRobust()).run_in_parts(stream, rng)
    head = stream.head(MOST_ROWS // 2)
    result, notes = conditional_result(method, outcome, sample, alpha, settings(), rng, head), []
    if (lost := sum(stream.sizes) - sum(outcome.all_rows or stream.sizes)) > 0:
        notes.append(f"Dropped {lost:,} of {sum(stream.sizes):,} rows for missing values.")
    if constant := sample.y.constant_names():
        notes.append(
            f"Y's {listing(constant)} never varies in a random {len(sample):,} of the rows, so it "
            "was not tested. If it holds a rarer event, pass rows in memory that include those."
        )
    return replace(result, warnings=notes + result.warnings)
