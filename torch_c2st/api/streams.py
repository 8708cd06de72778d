"""The calls' groups that stay where they are stored: what they allow, and their test."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch_c2st import limits
from torch_c2st.api.calls import Options
from torch_c2st.checks.serial import MOST_ROWS, order_in_y
from torch_c2st.data.copies import FEW_COPIES, copies_in
from torch_c2st.data.partitions import StoredGroup, Stream
from torch_c2st.data.sample import Sample
from torch_c2st.errors import InputError, listing, require, require_count
from torch_c2st.findings import Settings
from torch_c2st.methods.base import Method
from torch_c2st.methods.doubly_robust import DoublyRobust, held_rows
from torch_c2st.result import Result
from torch_c2st.runtime import Rng
from torch_c2st.verdict import conditional_result, run_method

_MOST_DEPENDENT_ROWS = 2**18


def open_stream(
    groups: list[tuple[Any, Any]],
    beside: Options,
    prepare: Callable[..., tuple[Sample, Rng]],
    options: Options,
    method: Method,
    **others: Any,
) -> Stream | None:
    """None unless the groups are Dask's, or the command's folders.

    `beside` has the arguments that may have a value for each row, such as the loss, and `others`
    those that cannot stream.
    """
    require_count("seed", options["seed"], 0)
    prepare = partial(prepare, time=False) if others.get("time") is False else prepare
    if all(isinstance(x, StoredGroup) for x, _ in groups):
        return Stream([x for x, _ in groups], prepare, options["missing"])
    if not any(hasattr(part, "__dask_graph__") for group in groups for part in group):
        return None
    from torch_c2st.data.dask_frames import DaskGroup

    others |= {name: options[name] for name in ("x_encoder", "y_encoder")}
    for name, value in {"method": method != DoublyRobust(), **others}.items():
        require(
            value is None or value is False,
            f"{name}= cannot stream over Dask partitions. Leave it out, or pass rows that fit in "
            "memory, such as frame.sample(frac=0.01).compute().",
        )
    by_row = {name: pair for name, pair in beside.items() if isinstance(pair, tuple | list)}
    for name, pair in by_row.items():
        require(len(pair) == 2, f"{name} must be two Dask Series, one for each group.")
    stored: list[StoredGroup] = []
    for k, (x, y) in enumerate(groups):
        arguments = {"x": x, "y": y} | {name: pair[k] for name, pair in by_row.items()}
        named = {f"{name}{k + 1}": each for name, each in arguments.items()}
        stored.append(DaskGroup(named, options["missing"]))
    return Stream(stored, prepare, options["missing"])


def is_long(stream: Stream) -> bool:
    """A short one is read whole, and so gives just what its rows would in memory."""
    return sum(stream.sizes) > limits.MAX_UNSTREAMED_ROWS


def _depend(stream: Stream, sample: Sample, head: Sample | None) -> bool:
    """A sample holds a copy's original only as often as it holds any row."""
    copies = copies_in(sample)
    if (
        copies
        and not copies.listed
        and copies.surplus * sum(stream.sizes) > FEW_COPIES * len(sample) ** 2
    ):
        return True
    return head is not None and order_in_y(head, None) is not None


def streamed_result(
    stream: Stream, alpha: float, settings: Settings, rng: Rng, checks: bool = True
) -> Result:
    """The default test, fitted on a sample and summed over all rows."""
    method = DoublyRobust()
    outcome, sample = method.run_in_parts(stream, rng)
    try:
        # The first rows show whether rows depend on their neighbours.
        head = stream.head(MOST_ROWS // 2)[0]
    except InputError:
        # Missing values may leave too few of them. Any real fault showed in the pass over all rows.
        head = None
    if _depend(stream, sample, head):
        # Sums take rows to be independent. A random part shows all that its rows depend on.
        part = stream.sample(held_rows(stream, _MOST_DEPENDENT_ROWS))
        result = run_method(method, part, alpha, settings, rng, checks)
        note = (
            "The rows hold copies or resemble their neighbours, and such rows cannot stream. So "
            f"the test rests on a random {len(part):,} of them. Pass them in memory to use all."
        )
        return replace(result, warnings=[note, *result.warnings])
    result = conditional_result(method, outcome, sample, alpha, settings, rng, checks)
    rows, notes = sum(stream.sizes), []
    if lost := rows - sum(outcome.all_rows or stream.sizes):
        notes.append(f"Dropped {lost:,} of {rows:,} rows for missing values.")
    if constant := sample.y.constant_names():
        notes.append(
            f"Y's {listing(constant)} never varies in a random {len(sample):,} of the rows, so it "
            "was not tested. If it holds a rarer event, pass rows in memory that include those."
        )
    return replace(result, warnings=notes + result.warnings)
