"""Read `clusters=` and `time=`: which rows belong together, and in what order they came."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.data.tables.table import as_pandas, without_arrow
from torch_c2st.errors import InputError, require, suffix

# Fewer numbers may spell dates by chance, and two centuries hold no more days.
_FEWEST_DATES, _MOST_DATES = 12, 75_000


def each_group(argument: str, given: Any, sizes: list[int], what: str) -> Sequence[Any]:
    require(
        isinstance(given, tuple | list) and len(given) == len(sizes),
        f"{argument} must hold {len(sizes)} sequences of {what}, one for each group.",
    )
    return given


def read_column(argument: str, values: Any, size: int, where: str, what: str) -> Any:
    import pandas as pd

    values = as_numpy(values) if isinstance(values, Tensor) else as_pandas(values)
    shape = getattr(values, "shape", None) or np.asarray(values, object).shape
    require(
        shape == (size,),
        f"{argument} needs one {what} for each of {where}'s {size} rows, but got shape {shape}.",
    )
    column = without_arrow(pd.Series(values).reset_index(drop=True))
    blanks = column.isna().to_numpy()
    require(
        not blanks.any(),
        f"{argument} is missing at row {blanks.argmax()} of {where}. Give it one, or drop the row.",
    )
    return column


def cluster_codes(clusters: Any, sizes: list[int], origin: Tensor) -> Tensor | None:
    """None if no cluster has a second row."""
    import pandas as pd

    parts = []
    for k, (ids, size) in enumerate(
        zip(each_group("clusters", clusters, sizes, "ids"), sizes, strict=True), 1
    ):
        ids = read_column("clusters", ids, size, f"group {k}", "id").to_numpy(object)
        require(
            len(set(ids)) >= limits.MIN_CLUSTERS,
            f"clusters gives group {k} too few clusters: {len(set(ids))}. "
            f"A test needs at least {limits.MIN_CLUSTERS} in each group.",
        )
        parts.append(ids)
    codes, distinct = pd.factorize(np.concatenate(parts)[origin.cpu().numpy()])
    return None if len(distinct) == len(codes) else torch.from_numpy(codes).to(origin.device)


def moments(time: Any, sizes: list[int], origin: Tensor) -> Tensor:
    """Number the rows' distinct times from 0. True means the order given, group after group."""
    stamps = np.arange(sum(sizes))
    if time is not True:
        parts = zip(each_group("time", time, sizes, "dates or numbers"), sizes, strict=True)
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

    column = read_column("time", values, size, where, "date or number")
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    column = column if column.dtype.kind in "iufMm" else column.astype(object).infer_objects()
    if column.dtype.kind in "iuf":
        finite = np.isfinite(column.to_numpy(np.float64))
        require(finite.all(), f"time is infinite at row {finite.argmin()} of {where}. Correct it.")
        if spelling := packed_dates(column.to_numpy(np.float64)):
            raise InputError(
                f"time holds numbers such as {column[0]:.0f} in {where}, which look like dates "
                f"written as {spelling}, and so do not sort. Pass datetimes, from pd.to_datetime."
            )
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
    times = pd.Series(pd.to_datetime(stamps, utc=bool(zoned[0])))
    same_zone = zoned[0] and len({stamp.utcoffset() for stamp in stamps}) == 1
    return times.dt.tz_convert(stamps[0].tzinfo) if same_zone else times


def packed_dates(numbers: np.ndarray) -> str | None:
    """How whole numbers spell dates with the year last, such as 31012024, if they all do."""
    import pandas as pd

    values = np.unique(numbers[np.isfinite(numbers)])
    if not _FEWEST_DATES <= len(values) <= _MOST_DATES or (values % 1).any() or values[0] < 10_000:
        return None
    year, digits = ("%Y", 8) if values[-1] >= 10**6 else ("%y", 6)
    texts = pd.Series([f"{value:0{digits}.0f}" for value in values])

    def span(spelling: str) -> float:
        dates = pd.to_datetime(texts, format=spelling, errors="coerce")
        real = dates.notna().all() and dates.dt.year.between(1900, 2100).all()
        return (dates.max() - dates.min()).days if real else np.inf

    # Of several readings, the right one packs the dates most closely. Plain counting is one.
    spans = {spelling: span(spelling) for spelling in (f"{year}%m%d", "%Y%m")}
    spans[""] = values[-1] - values[0]
    spans["%m%Y"] = span("%m%Y")
    # A month and a year also read as the 19th or 20th of that month.
    if spans["%m%Y"] == np.inf:
        spans |= {spelling: span(spelling) for spelling in (f"%d%m{year}", f"%m%d{year}")}
    best = min(spans, key=spans.__getitem__)
    return best if best.startswith(("%d", "%m")) else None


def _kind(column: Any) -> str:
    if column.dtype.kind != "M":
        return "durations" if column.dtype.kind == "m" else "numbers"
    return "dates without a time zone" if column.dt.tz is None else "dates with a time zone"


def as_numbers(column: Any) -> np.ndarray:
    """Values that NumPy sorts in the same order as what `read_time` returned, with no rounding."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    return column.to_numpy() if column.dtype.kind in "Mm" else np.asarray(column.tolist())
