"""The calls that size and place a shift."""

from typing import Any

from torch_c2st.api.calls import Device, checked_call, recorded, shared_options, two_groups
from torch_c2st.data.sample import prepare
from torch_c2st.diagnosis.report import ShiftReport, diagnose


def diagnose_shift(
    x1: Any,
    y1: Any = None,
    x2: Any = None,
    y2: Any = None,
    *,
    loss: tuple[Any, Any] | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: Any = None,
    y_encoder: Any = None,
    clusters: tuple[Any, Any] | None = None,
    missing: str = "raise",
    progress: bool | None = None,
) -> ShiftReport:
    """Say whether X, Y given X and X given Y changed, by how much and where, and what to do.

    `loss` is (loss1, loss2), one number a row, such as a model's error: its gap is then split in
    place of Y's. Other arguments are those of `conditional_test`.

    >>> x1, x2, e1, e2 = torch.randn(4, 400, generator=torch.Generator().manual_seed(0))
    >>> report = diagnose_shift(x1, x1 + e1, x2 + 1, x2 + 2 + e2)
    >>> report.covariate.reject, report.concept.reject
    (True, True)
    """
    options = shared_options(seed, missing, x_encoder=x_encoder, y_encoder=y_encoder)
    with checked_call(alpha, progress):
        sample, rng = prepare(
            two_groups(x1, y1, x2, y2), device=device, clusters=clusters, loss=loss, **options
        )
        return diagnose(sample, float(alpha), recorded(options), rng)
