"""The call that sizes and places a shift."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

from torch.utils.data import Subset

from torch_c2st.api.calls import (
    Device,
    Missing,
    Pairs,
    RowNumbers,
    Times,
    asks_for_pairs,
    checked_call,
    recorded,
    shared_options,
    two_groups,
)
from torch_c2st.api.dispatch import run_diagnosis
from torch_c2st.api.distributed import dask_groups
from torch_c2st.data.batches import Columns
from torch_c2st.data.dask_frames import DaskGroups
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.loaders import places_of
from torch_c2st.data.outputs import LossName
from torch_c2st.data.sample import Sample, choose_device, prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.diagnosis.examples import Example, example
from torch_c2st.diagnosis.report import Question, ShiftReport
from torch_c2st.errors import require
from torch_c2st.methods.doubly_robust.method import MANY_ROWS
from torch_c2st.methods.registry import MethodSpec, resolve
from torch_c2st.runtime import Rng


def diagnose_shift(
    x1: Data | None,
    y1: Data | None = None,
    x2: Data | None = None,
    y2: Data | None = None,
    *,
    method: MethodSpec = "auto",
    loss: tuple[Values, Values] | LossName | None = None,
    predictions: tuple[Values, Values] | None = None,
    pairs: Pairs = None,
    tolerance: float | None = None,
    direction: Literal["both", "up", "down"] = "both",
    purpose: Literal["monitor", "compare"] = "monitor",
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    time: Times = None,
    counts: RowNumbers = None,
    weights: RowNumbers = None,
    columns: Columns | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> ShiftReport:
    """Say whether X, Y given X and X given Y changed, by how much and where, and what to do.

    Args:
        method: The test of Y given X, as in `conditional_test`. A `DoublyRobust` also measures the
            gaps with its models. With `DoublyRobust(ratio=1)` the groups are the arms of a
            randomised trial, and the report gives the effect of being in the second.
        loss: (loss1, loss2), one number a row, such as a model's error. Its gap is then split in
            place of Y's. With `predictions`, one of "error", "log", "squared" and "absolute".
        predictions: (p1, p2), a model's numbers, labels or class probabilities for each group.
            They are adjusted for, beside X. Their loss is the error or the squared error, unless
            `loss` names another.
        tolerance: The largest gap at equal X that does not matter, in units of the loss or of Y.
        direction: "up" or "down", if the tolerance bounds the gap that way only.
        purpose: "monitor" gives advice for a model. "compare" speaks of two populations.
        names: What the report calls the two groups.

    Other arguments are those of `conditional_test`.

    Returns:
        A `ShiftReport`, whose `cause`, `action` and `materiality` sum it up.

    References:
        Cai, Namkoong and Yadlowsky (2023), Diagnosing Model Performance Under Distribution Shift.

    >>> import torch
    >>> x1, x2, e1, e2 = torch.randn(4, 400, generator=torch.Generator().manual_seed(0))
    >>> report = diagnose_shift(x1, x1 + e1, x2 + 1, x2 + 2 + e2)
    >>> report.covariate.reject, report.concept.reject
    (True, True)
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    require(
        names is None or (isinstance(names, tuple | list) and len(names) == 2),
        'names must be two names, such as ("last year", "this year").',
    )
    chosen = resolve(method)
    question = Question(
        tolerance, direction, purpose, None if names is None else list(map(str, names)), chosen
    )
    question = replace(question, purpose="compare") if question.randomised else question
    groups = two_groups(x1, y1, x2, y2, columns)
    rows = {"clusters": clusters, "time": time, "counts": counts, "weights": weights}
    own_method, settings = None if chosen == resolve("auto") else method, partial(recorded, options)
    exact = asks_for_pairs(
        pairs, method=method != "auto", time=time, counts=counts, weights=weights
    )
    with checked_call(alpha, progress):
        beside = {"loss": loss, "predictions": predictions}
        read: Callable[..., tuple[Sample, Rng]] = partial(
            prepare, device=device, whole_x=True, infer_loss=purpose == "monitor", **options
        )
        if stream := dask_groups(
            groups, beside, read, options, method=own_method, pairs=pairs, **rows
        ):
            if sum(stream.sizes) > MANY_ROWS:
                rng, shown = Rng(seed, choose_device(device, [])), partial(_latest_example, stream)
                report = run_diagnosis(stream, question, float(alpha), settings, rng, shown)
                return report.renumbered(stream.places[1], stream.places[0])
            groups, beside = stream.whole()
        old, indices = (places_of(x) for x, _ in groups)
        sample, rng = read(groups, same_inputs=exact, columns=columns, **rows, **beside)
        # A collate function that drops rows leaves their indices unknown.
        indices = indices if indices and len(indices) == sample.given[1] else None
        given = groups[1] if indices is None else (Subset(groups[1][0].dataset, indices), None)
        shown, pairs = partial(example, given, columns=columns), pairs if exact else None
        report = run_diagnosis(sample, question, float(alpha), settings, rng, shown, pairs=pairs)
        old = old if old and len(old) == sample.given[0] else None
        return report.renumbered(indices or range(sample.given[1]), old)


def _latest_example(stream: DaskGroups, row: int, seen: Sample) -> Example:
    return example(stream.latest[0][1], row, seen)
