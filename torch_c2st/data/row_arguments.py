"""Read the arguments that have a value for each row: ids, times, counts and weights.

A count repeats its row, so every call takes a table of counts as it would the rows themselves. A
weight is 1 over the chance that the row was sampled, and goes into the `Dependence`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.groups import Group, each_group
from torch_c2st.data.inputs import PossibleTime
from torch_c2st.data.splits import sum_by
from torch_c2st.data.tables.containers import as_pandas, without_arrow
from torch_c2st.data.tables.forms import as_numpy
from torch_c2st.errors import InputError, blamed_on, require

# Fewer numbers may spell dates by chance, and two centuries hold no more days.
_FEWEST_DATES, _MOST_DATES = 12, 75_000
# Counts are thinned to so many rows, which still show a gap of a five-hundredth of an sd.
_MOST_REPEATED = 5_000_000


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


def read_ids(argument: str, given: Any, groups: Sequence[Group]) -> list[np.ndarray]:
    return [
        read_column(argument, ids, group.size, group.name, "id").to_numpy(object)
        for group, ids in each_group(groups, given, argument)
    ]


def cluster_codes(
    clusters: Any, groups: Sequence[Group], origin: Tensor, fewest: int
) -> Tensor | None:
    """None if no cluster has a second row."""
    import pandas as pd

    if clusters is None:
        return None
    parts = read_ids("clusters", clusters, groups)
    for group, ids in zip(groups, parts, strict=True):
        require(
            len(set(ids)) >= fewest,
            f"clusters gives {group.name} too few clusters: {len(set(ids))}. "
            f"A test needs at least {fewest} in each group.",
        )
    codes, distinct = pd.factorize(np.concatenate(parts)[origin.cpu().numpy()])
    return None if len(distinct) == len(codes) else torch.from_numpy(codes).to(origin.device)


def moments(time: Any, groups: Sequence[Group], origin: Tensor) -> Tensor | None:
    """Number the rows' distinct times from 0. True means the order given, group after group."""
    if time is None or time is False or isinstance(time, PossibleTime):
        return None
    stamps = origin.cpu().numpy()
    if time is not True:
        parts = each_group(groups, time, "time")
        read = [read_time(values, group.size, group.name) for group, values in parts]
        kinds = sorted(set(map(_kind, read)))
        require(
            len(kinds) == 1,
            f"time mixes {' and '.join(kinds)}. Give all groups' times in one way.",
        )
        stamps = np.concatenate(list(map(_sortable, read)))[stamps]
    return torch.from_numpy(np.unique(stamps, return_inverse=True)[1]).to(origin.device)


def possible_order(
    time: Any, groups: Sequence[Group], device: torch.device
) -> tuple[str, Tensor] | None:
    if not isinstance(time, PossibleTime):
        return None
    rows = torch.arange(sum(group.size for group in groups), device=device)
    numbers = moments(time.times, groups, rows)
    assert numbers is not None
    return time.name, numbers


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
    times = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    row = times.isna().argmax()
    require(
        times.notna().all(),
        f"time holds {column[row]!r:.60} at row {row} of {where}. Pass numbers, datetimes, or "
        "ISO dates such as 2024-03-01.",
    )
    offsets = {pd.Timestamp(cell).utcoffset() for cell in column}
    require(
        len(offsets) == 1 or None not in offsets,
        f"time mixes dates with and without a time zone in {where}. Give all of them one, or none.",
    )
    return times.dt.tz_convert(pd.Timestamp(column[0]).tzinfo) if len(offsets) == 1 else times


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


def _sortable(column: Any) -> np.ndarray:
    """Values that NumPy sorts in the same order as what `read_time` returned, with no rounding."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    return column.to_numpy() if column.dtype.kind in "Mm" else np.asarray(column.tolist())


def read_row_weights(
    counts: Any, weights: Any, groups: Sequence[Group], columns: int, seed: int, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The copies and the weight of each row of the stacked groups. A weight of 0 has no copies."""
    copies, values = _amounts("counts", counts, groups), _amounts("weights", weights, groups)
    most, total = min(_MOST_REPEATED, limits.MAX_CELLS // 10 // columns), copies.sum()
    if total > max(most, len(copies)):
        require(total < 2**62, "counts add up to more rows than can be counted. Check their units.")
        # A small group keeps its rows, and the others share the room that is left.
        sizes = [group.size for group in groups]
        totals = np.add.reduceat(copies, np.cumsum([0, *sizes[:-1]]))
        smaller = np.append(0, np.sort(totals)[:-1]).cumsum()
        room = ((most - smaller) / np.arange(len(totals), 0, -1)).max()
        kept = np.repeat(np.minimum(1, room / totals), sizes)
        copies = np.random.default_rng(seed).binomial(copies.astype(np.int64), kept)
        notes.append(
            f"The counts add up to {total:,.0f} rows, so the result rests on a random "
            f"{copies.sum():,} of them."
        )
    if unused := int((values == 0).sum()):
        notes.append(f"Left out {unused:,} rows whose weight is 0.")
    return copies.astype(np.int64) * (values > 0), values


def normalised(weights: np.ndarray, origin: Tensor, group: Tensor) -> Tensor | None:
    """At some rows, with a mean of 1 in each group. None if that makes them all 1."""
    if (weights == 1).all():
        return None
    own, codes = torch.from_numpy(weights)[origin.cpu()], group.cpu()
    own = (own / (sum_by(own, codes) / codes.bincount())[codes]).float()
    return None if (own == 1).all() else own.to(origin.device)


def _amounts(argument: str, given: Any, groups: Sequence[Group]) -> np.ndarray:
    """A group that is given None has 1 for every row."""
    if given is None:
        return np.ones(sum(group.size for group in groups))
    parts, what = [], argument.removesuffix("s")
    for group, part in each_group(groups, given, argument):
        part, where = np.ones(group.size) if part is None else part, group.name
        with blamed_on(f"{argument} of {where} is not all numbers", f"Give each row a {what}."):
            values = read_column(argument, part, group.size, where, what).to_numpy(np.float64)
        wrong = ~np.isfinite(values) | (values < 0)
        cure = f"A {what} must be a finite number, 0 or more."
        if argument == "counts" and not wrong.any():
            wrong, cure = values % 1 != 0, "Counts are whole. Pass sampling weights as weights=."
        if wrong.any():
            row = wrong.argmax()
            raise InputError(f"{argument} holds {values[row]:g} at row {row} of {where}. {cure}")
        require(values.any(), f"{argument} is 0 in every row of {where}. Give some rows a {what}.")
        parts.append(values if argument == "counts" else values / values.max())
    return np.concatenate(parts)
