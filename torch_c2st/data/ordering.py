"""Read `clusters=` and `time=`: which rows belong together, and in what order they came."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.table import as_pandas, to_days
from torch_c2st.errors import InputError, require, suffix


def _each_group(argument: str, given: Any, sizes: list[int], what: str) -> Sequence[Any]:
    require(
        isinstance(given, tuple | list) and len(given) == len(sizes),
        f"{argument} must hold {len(sizes)} sequences of {what}, one for each group.",
    )
    return given


def _column(argument: str, values: Any, size: int, where: str, what: str) -> Any:
    import pandas as pd

    values = values.cpu().numpy() if isinstance(values, Tensor) else as_pandas(values)
    shape = getattr(values, "shape", None) or np.asarray(values, object).shape
    require(
        shape == (size,),
        f"{argument} needs one {what} for each of {where}'s {size} rows, but got shape {shape}.",
    )
    column = pd.Series(values).reset_index(drop=True)
    gaps = column.isna().to_numpy()
    require(
        not gaps.any(),
        f"{argument} is missing at row {gaps.argmax()} of {where}. Give it one, or drop the row.",
    )
    return column


def cluster_codes(clusters: Any, sizes: list[int], origin: Tensor) -> Tensor:
    import pandas as pd

    parts = []
    for k, (ids, size) in enumerate(
        zip(_each_group("clusters", clusters, sizes, "ids"), sizes, strict=True), 1
    ):
        ids = _column("clusters", ids, size, f"group {k}", "id").to_numpy(object)
        require(
            len(set(ids)) >= limits.MIN_CLUSTERS,
            f"clusters gives group {k} too few clusters: {len(set(ids))}. "
            f"A test needs at least {limits.MIN_CLUSTERS} in each group.",
        )
        parts.append(ids)
    codes, _ = pd.factorize(np.concatenate(parts)[origin.cpu().numpy()])
    return torch.from_numpy(codes).to(origin.device)


def moments(time: Any, sizes: list[int], origin: Tensor) -> Tensor:
    """Number the rows' distinct times from 0. True means the order given, group after group."""
    stamps = np.arange(sum(sizes))
    if time is not True:
        parts = zip(_each_group("time", time, sizes, "dates or numbers"), sizes, strict=True)
        read = [read_time(*part, f"x{suffix(k, len(sizes))}") for k, part in enumerate(parts)]
        kinds = sorted({_kind(column) for column in read})
        require(
            len(kinds) == 1,
            f"time mixes {' and '.join(kinds)}. Give all groups' times in one way.",
        )
        stamps = np.concatenate([as_numbers(column) for column in read])
    codes = np.unique(stamps[origin.cpu().numpy()], return_inverse=True)[1]
    return torch.from_numpy(codes).to(origin.device)


def read_time(values: Any, size: int, where: str) -> Any:
    """A pandas series of numbers, durations or datetimes."""
    import pandas as pd

    column = _column("time", values, size, where, "date or number")
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    column = column if column.dtype.kind in "iufMm" else column.astype(object).infer_objects()
    if column.dtype.kind in "iuf":
        finite = np.isfinite(column.to_numpy(np.float64))
        require(finite.all(), f"time is infinite at row {finite.argmin()} of {where}. Correct it.")
    if column.dtype.kind in "iufMm":
        return column
    stamps = []
    for row, cell in enumerate(column):
        try:
            iso = isinstance(cell, str)
            require(iso or hasattr(cell, "year"), "")
            stamps.append(pd.to_datetime(cell, format="ISO8601") if iso else pd.Timestamp(cell))
            require(stamps[-1] is not pd.NaT, "")
        except ValueError as error:
            raise InputError(
                f"time holds {cell!r:.60} at row {row} of {where}. Pass numbers, datetimes, or "
                "ISO dates such as 2024-03-01."
            ) from error
    zoned = np.array([stamp.tzinfo is not None for stamp in stamps])
    require(
        len(set(zoned)) == 1,
        f"time mixes dates with and without a time zone: see row {(zoned != zoned[0]).argmax()} "
        f"of {where}. Give all of them a zone, or none.",
    )
    return pd.Series(pd.to_datetime(stamps, utc=bool(zoned[0])))


def _kind(column: Any) -> str:
    if column.dtype.kind != "M":
        return "durations" if column.dtype.kind == "m" else "numbers"
    return "dates without a time zone" if column.dt.tz is None else "dates with a time zone"


def as_numbers(column: Any) -> np.ndarray:
    """Numbers in the same order as what `read_time` returned."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy()
    return to_days(column) if column.dtype.kind == "M" else np.asarray(column.tolist())
