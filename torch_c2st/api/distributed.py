"""The calls' Dask inputs: what they allow, and how their rows are read."""

from collections.abc import Callable
from typing import Any

from torch_c2st.api.calls import Options
from torch_c2st.data.dask_frames import DaskGroups, is_dask
from torch_c2st.data.sample import Sample
from torch_c2st.errors import require, require_count
from torch_c2st.runtime import Rng


def dask_groups(
    groups: list[tuple[Any, Any]],
    beside: Options,
    prepare: Callable[..., tuple[Sample, Rng]],
    options: Options,
    **others: Any,
) -> DaskGroups | None:
    """None unless some input is Dask's. `others` are the arguments that cannot stream.

    `beside` has the arguments with a value for each row, such as the loss. `prepare` takes the
    groups in pandas, and those by name.
    """
    if not any(is_dask(part) for group in groups for part in group):
        return None
    encoders = {name: options[name] for name in ("x_encoder", "y_encoder")}
    for name, value in (others | encoders).items():
        require(
            value is None or value is False,
            f"{name}= cannot stream over Dask partitions. Leave it out, or pass rows that fit in "
            "memory, such as frame.sample(frac=0.01).compute().",
        )
    require_count("seed", options["seed"], 0)
    return DaskGroups(groups, beside, prepare, options["missing"])
