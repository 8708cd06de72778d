"""The call that sizes and places a shift."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from torch_c2st import limits
from torch_c2st.api.calls import asks_for_pairs, checked_call, recorded, shared_options, two_groups
from torch_c2st.api.streams import is_long, open_stream, streamed_result
from torch_c2st.data.batches import Columns
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Device, Missing, Pairs, RowNumbers, Times, Types, Values
from torch_c2st.data.labels import Hints
from torch_c2st.data.loaders import is_stream
from torch_c2st.data.outputs import LossName
from torch_c2st.data.pairing import pair_up
from torch_c2st.data.partitions import Stream
from torch_c2st.data.sample import choose_device, prepare
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.examples import example
from torch_c2st.diagnosis.report import Question, ShiftReport, with_examples
from torch_c2st.diagnosis.same_inputs import diagnose_pairs
from torch_c2st.errors import require
from torch_c2st.inference.scorecard import MetricSpec, kind_of_metric
from torch_c2st.methods import MethodSpec, resolve
from torch_c2st.methods.doubly_robust import held_rows
from torch_c2st.runtime import Rng
from torch_c2st.weighting.unlabelled import diagnose_unlabelled


def diagnose_shift(
    x1: Data | None,
    y1: Data | None = None,
    x2: Data | None = None,
    y2: Data | None = None,
    *,
    method: MethodSpec = "auto",
    loss: tuple[Values, Values] | LossName | None = None,
    predictions: tuple[Values, Values] | None = None,
    metric: MetricSpec = None,
    threshold: float | None = None,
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
    """Say what a shift did to a model, what changed and where, and what to do.

    Rows of group 2 whose label is None or a marker such as -100 count for X alone. With no `y2`,
    the report says whether and where X moved, how much of it is new, and the loss to expect.

    Args:
        method: The test of Y given X, as in `conditional_test`. A `DoublyRobust` also measures the
            gaps with its models. With `DoublyRobust(ratio=1)` the groups are the arms of a
            randomised trial, and the report gives the effect of being in the second.
        loss: (loss1, loss2), one number a row, such as a model's error. Its gap is then split in
            place of Y's. With `predictions`, one of "error", "log", "squared" and "absolute".
        predictions: (p1, p2), a model's numbers, labels or class probabilities for each group.
            They are adjusted for, beside X. Their loss is the error or the squared error, unless
            `loss` names another. With neither, the scorecard is that of a probe of group 1.
        metric: What matters most: a name in the scorecard, such as "recall", or a torchmetrics
            `Metric`. By default it is the error or the RMSE, and for a rare class the average
            precision.
        threshold: The probability from which a tag, or the later of two classes, is flagged.
        tolerance: The largest gap at equal X that does not matter, in units of the loss or of Y.
        direction: "up" or "down", if the tolerance bounds the gap that way only.
        purpose: "monitor" gives advice for a model. "compare" speaks of two populations.
        names: What the report calls the two groups.

    Other arguments are those of `conditional_test`.

    Returns:
        A `ShiftReport`, whose `scorecard`, `cause` and `action` sum it up.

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
    groups = two_groups(x1, y1, x2, y2, columns)
    rows: dict[str, Any] = {
        "clusters": clusters,
        "time": time,
        "counts": counts,
        "weights": weights,
    }
    exact = asks_for_pairs(
        pairs, method=method != "auto", time=time, counts=counts, weights=weights
    )
    beside: dict[str, Any] = {"loss": loss, "predictions": predictions}
    with checked_call(alpha, progress):
        question = Question(
            float(alpha),
            recorded(options),
            tolerance,
            direction,
            purpose,
            None if names is None else list(map(str, names)),
            chosen,
            metric,
            threshold,
            loss_given=not isinstance(loss, str | None),
        )
        question = replace(question, purpose="compare") if question.randomised else question
        read: Callable[..., Any] = partial(
            prepare,
            device=device,
            whole_x=True,
            infer_loss=purpose == "monitor",
            hints=Hints(kind_of_metric(metric)),
            **beside,
            **options,
        )
        if stream := open_stream(groups, beside, read, options, chosen, pairs=pairs, **rows):
            return _of_stream(stream, question, seed, device)
        require(
            question.monitors
            or groups[1][1] is not None
            or is_stream(groups[1][0])
            or bool(columns),
            "A comparison of populations needs the Y of both. Pass y2.",
        )
        waits = "any" if question.monitors and not exact else "all"
        sample, rng = read(groups, same_inputs=exact, new_labels=waits, columns=columns, **rows)
        if exact:
            report = diagnose_pairs(pair_up(sample, pairs), question, rng)
        elif sample.unlabelled:
            report = diagnose_unlabelled(sample, question, rng)
        else:
            report = diagnose(sample, question, rng)
        report = with_examples(report, partial(example, groups, sample, columns))
        old, new = (group.places for group in sample.groups)
        return report.renumbered(new or range(sample.given[1]), old)


def _of_stream(stream: Stream, question: Question, seed: int, device: Device) -> ShiftReport:
    """Y given X is tested on all rows, and the rest comes from a sample of them."""
    if is_long(stream):
        rng = Rng(seed, choose_device(device, []))
        concept = streamed_result(stream, question.alpha, question.settings, rng)
        sample = stream.sample(held_rows(stream, limits.MAX_UNSTREAMED_ROWS))
    else:
        concept = None
        sample, rng = stream.head(max(stream.sizes))
    old, new = stream.latest
    shown = partial(example, [(each["x"], each["y"]) for each in (old, new)], sample, None)
    report = with_examples(diagnose(sample, question, rng, concept), shown)
    return report.renumbered(new["x"].index.tolist(), old["x"].index.tolist())
