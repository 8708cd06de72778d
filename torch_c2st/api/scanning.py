"""The call that dates a change."""

from dataclasses import replace

from torch_c2st.api.calls import Device, Missing, checked_call, recorded, shared_options
from torch_c2st.changepoints.scan import FEWEST_ROWS, FEWEST_TIMES, Changes, scan
from torch_c2st.data.encoders.encoder import EncoderSpec
from torch_c2st.data.inputs import Data, Values
from torch_c2st.data.row_arguments import read_time
from torch_c2st.data.sample import prepare
from torch_c2st.data.tables.column_kinds import Types
from torch_c2st.errors import require


def find_changes(
    x: Data | None,
    y: Data | None = None,
    time: Values | bool | None = None,
    *,
    alpha: float = 0.05,
    seed: int = 0,
    device: Device = None,
    x_encoder: EncoderSpec = None,
    y_encoder: EncoderSpec = None,
    types: Types | None = None,
    missing: Missing = "raise",
    progress: bool | None = None,
) -> Changes:
    """Test whether Y given X changed anywhere in one stream, while X may drift, and say when.

    It scans the partial sums of Y's residuals, with X projected out of both them and the steps,
    and allows for noise that depends on its past. `time` is each row's date or number; None takes
    the rows' order. With `x` None, it scans a plain series, such as a loss.
    Other arguments are those of `conditional_test`.

    Returns:
        `Changes`, with one p-value for the whole stream, and each change's date and size.

    References:
        Kovacs, Buehlmann, Li and Munk (2023), Biometrika 110, for the windows.
        Siegmund (1988), International Statistical Review 56, for the dates' intervals.

    >>> import torch
    >>> x, noise = torch.randn(2, 600, generator=torch.Generator().manual_seed(0))
    >>> found = find_changes(x, x + noise + 2 * (torch.arange(600) >= 400))
    >>> [round(change["at"], -1) for change in found.changes]
    [400]
    """
    options = shared_options(seed, missing, types=types, x_encoder=x_encoder, y_encoder=y_encoder)
    in_order = time is None or isinstance(time, bool)
    with checked_call(alpha, progress):
        sample, rng = prepare([(x, y)], device=device, time=in_order or (time,), **options)
        assert sample.dependence.moments is not None
        distinct = int(sample.dependence.moments.max()) + 1
        require(
            len(sample) >= FEWEST_ROWS and distinct >= FEWEST_TIMES,
            f"A scan needs {FEWEST_ROWS} rows at {FEWEST_TIMES} different times, and there are "
            f"{len(sample)} at {distinct}. For a few batches, use k_sample_test.",
        )
        times = read_time(range(sample.given[0]) if in_order else time, sample.given[0], "x")
        found = scan(sample, times, float(alpha), recorded(options), rng)
    if x is not None:
        return found
    timeline = found.timeline and found.timeline | {"x": []}
    return replace(found, timeline=timeline, details={"types": found.details["types"] | {"x": {}}})
