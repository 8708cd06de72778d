"""The calls that look ahead, before the new rows have labels."""

from dataclasses import replace

from torch_c2st.api.calls import Device, Missing, checked_call, recorded, shared_options
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.labels import Hints
from torch_c2st.data.sample import Sample, prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.errors import require
from torch_c2st.weighting import shares
from torch_c2st.weighting.forecast import LossEstimate, forecast, forecast_by_class


def estimate_loss(
    x1: Data,
    loss1: Values,
    x2: Data,
    *,
    y1: Values | None = None,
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
    on. With the reference's classes as `y1`, a new mix of classes is tried first, as in
    `estimate_shares`, and if it fits then each class's mean loss gets its new share.
    Other arguments are those of `conditional_test`.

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
        sample, rng = prepare(
            [(x1, y1), (x2, None)],
            device=device,
            clusters=clusters,
            loss=(loss1, None),
            labelled=y1 is not None,
            new_labels="none",
            hints=Hints("classes"),
            **options,
        )
        assert sample.loss is not None
        of_loss = replace(sample, y=sample.loss, loss=None)
        guess = forecast(of_loss, float(alpha), recorded(options), rng)
        if y1 is None:
            return guess
        return forecast_by_class(of_loss, shares.solve_mix(_of_classes(sample), rng), guess)


def estimate_shares(
    x1: Data,
    y1: Values,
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
) -> shares.ShareEstimate:
    """Estimate each class's share of `x2` before its labels come, if only their mix has moved.

    With q a classifier's held-out probabilities, the shares solve

        mean_2(q) = sum_k share_k mean_1(q | class k).

    It warns if the new rows fit no mix of the old classes. Other arguments are those of
    `conditional_test`.

    Returns:
        A `ShareEstimate`, whose `shares`, `low`, `high` and `weights` are dicts by class.

    References:
        Lipton, Wang and Smola (2018), Detecting and Correcting for Label Shift.

    >>> import torch
    >>> e1, e2 = torch.randn(2, 1000, generator=torch.Generator().manual_seed(0))
    >>> y1, y2 = torch.arange(1000) % 2, torch.arange(1000) < 800
    >>> round(estimate_shares(3 * y1 + e1, y1, 3 * y2 + e2).shares[1], 1)
    0.8
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            [(x1, y1), (x2, None)],
            device=device,
            clusters=clusters,
            new_labels="none",
            hints=Hints("classes"),
            **options,
        )
        return shares.estimate(_of_classes(sample), float(alpha), recorded(options), rng)


def _of_classes(sample: Sample) -> Sample:
    require(len(sample.y.names) == 1, "y1 must be one class for each row of x1.")
    return replace(sample, y=sample.y.as_classes(), loss=None)
