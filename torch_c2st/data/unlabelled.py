"""Columns that only group 1 has, such as its loss or its classes."""

from dataclasses import replace
from typing import Any

import torch

from torch_c2st import limits
from torch_c2st.data.arguments import read_tables
from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables import pooling
from torch_c2st.data.tables.table import Table, as_pandas, index_notes
from torch_c2st.errors import require

Given = tuple[Any, Table]


def read_reference(values: Any, argument: str, kind: Any) -> Given:
    (table,) = read_tables([as_pandas(values)], argument, {argument: kind}, [])
    what = "number" if kind == "number" else "class"
    require(len(table.names) == 1, f"{argument} must be one {what} for each row of x1.")
    return values, table


def with_reference(
    sample: Sample, x1: Any, known: dict[str, Given], missing: str
) -> tuple[Sample, list[Features]]:
    """The rows that have all of `known`, and those columns. Group 2 gets a copy of one row's."""
    n1 = sample.given[0]
    for argument, (values, table) in known.items():
        require(
            len(table) == n1, f"x1 has {n1} rows but {argument} has {len(table)}. They must match."
        )
        notes = index_notes((x1,), values, argument.removesuffix("1"), "1")
        if blanks := pooling.find_missing(table):
            pooling.refuse_missing(blanks if missing == "raise" else {}, argument)
            absent = torch.from_numpy(next(iter(blanks.values())).nonzero()[0]).to(
                sample.origin.device
            )
            notes.append(f"Dropped {len(absent)} of {n1} rows of group 1 with no {argument}.")
            sample = sample[~torch.isin(sample.origin, absent)]
            require(
                sample.sizes[0] >= limits.MIN_ROWS, f"{argument} needs {limits.MIN_ROWS} values."
            )
        sample = replace(sample, notes=(*sample.notes, *notes))
    rows = sample.origin.where(~sample.second, sample.origin[~sample.second][0])
    return sample, [pooling.stack([table], rows, rows.device) for _, table in known.values()]
