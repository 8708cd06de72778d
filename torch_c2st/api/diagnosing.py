"""The calls that size and place a shift."""

from collections.abc import Sequence
from dataclasses import replace

from torch_c2st.api.calls import (
    Device,
    Missing,
    Times,
    checked_call,
    recorded,
    shared_options,
    two_groups,
)
from torch_c2st.data.column_kinds import Types
from torch_c2st.data.encoders import EncoderSpec
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.losses import LossName
from torch_c2st.data.reading import read_tables
from torch_c2st.data.sample import prepare, with_reference_loss
from torch_c2st.data.table import as_pandas, index_notes
from torch_c2st.diagnosis.diagnose import diagnose
from torch_c2st.diagnosis.forecast import LossEstimate, forecast
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.errors import require, require_positive


def diagnose_shift(
    x1: Data,
    y1: Data | None = None,
    x2: Data | None = None,
    y2: Data | None = None,
    *,
    loss: tuple[Values, Values] | LossName | None = None,
    predictions: tuple[Values, Values] | None = None,
    tolerance: float | None = None,
    names: Sequence[str] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    time: Times = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> ShiftReport:
    """Say whether X, Y given X and X given Y changed, by how much and where, and what to do.

    Args:
        loss: (loss1, loss2), one number a row, such as a model's error. Its gap is then split in
            place of Y's. With `predictions`, one of "error", "log", "squared" and "absolute".
        predictions: (p1, p2), a model's numbers, labels or class probabilities for each group.
        tolerance: The largest gap at equal X that does not matter, in units of the loss or of Y.
        names: What the report calls the two groups.

    Other arguments are those of `conditional_test`.

    Returns:
        A `ShiftReport`, whose `action` and `materiality` sum it up.

    References:
        Cai, Namkoong and Yadlowsky (2023), Diagnosing Model Performance Under Distribution Shift.

    >>> import torch
    >>> x1, x2, e1, e2 = torch.randn(4, 400, generator=torch.Generator().manual_seed(0))
    >>> report = diagnose_shift(x1, x1 + e1, x2 + 1, x2 + 2 + e2)
    >>> report.covariate.reject, report.concept.reject
    (True, True)
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    require(
        names is None or (isinstance(names, tuple | list) and len(names) == 2),
        'names must be two names, such as ("last year", "this year").',
    )
    groups = two_groups(x1, y1, x2, y2)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            groups,
            device=device,
            clusters=clusters,
            time=time,
            loss=loss,
            predictions=predictions,
            whole_x=True,
            **options,
        )
        return diagnose(
            sample,
            float(alpha),
            recorded(options),
            rng,
            tolerance=None if tolerance is None else float(tolerance),
            names=None if names is None else list(map(str, names)),
            given=groups[1],
        )


def estimate_loss(
    x1: Data,
    loss1: Values,
    x2: Data,
    *,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    clusters: tuple[Values, Values] | None = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> LossEstimate:
    """Estimate a model's mean loss on `x2` before the labels come, if only X has moved.

    With m the reference's expected loss given X and r = f2/f1, it is

        mean_2(m) + mean_1(r (loss - m)),

    which is right if either m or r is. `loss1` must come from rows that the model did not train
    on. Other arguments are those of `conditional_test`.

    Returns:
        A `LossEstimate`, with `value`, `low`, `high` and `warnings`.

    References:
        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89.

    >>> import torch
    >>> x1, x2 = torch.randn(2, 2000, generator=torch.Generator().manual_seed(0))
    >>> guess = estimate_loss(x1, x1.square(), x2 + 0.5)
    >>> guess.low < float((x2 + 0.5).square().mean()) < guess.high
    True
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with checked_call(alpha, progress):
        (losses,) = read_tables([as_pandas(loss1)], "loss1", {"loss1": "number"}, [])
        require(len(losses.names) == 1, "loss1 must be one number for each row of x1.")
        sample, rng = prepare(
            [(x1, None), (x2, None)], device=device, clusters=clusters, labelled=False, **options
        )
        sample = replace(sample, notes=(*sample.notes, *index_notes((x1,), loss1, "loss", "1")))
        return forecast(
            with_reference_loss(sample, losses, missing), float(alpha), recorded(options), rng
        )
