"""From the caller's groups to aligned tables, with one type and one precision a column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_c2st import limits
from torch_c2st.data.batches import Columns, check_columns, pick_columns
from torch_c2st.data.datasets import by_name, class_names, is_hub_column
from torch_c2st.data.encoders.encoder import Encoder
from torch_c2st.data.loaders import Streamed, is_stream, read_stream
from torch_c2st.data.rows import row_count
from torch_c2st.data.tables import pooling
from torch_c2st.data.tables.column_kinds import Types, settle
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.labels import as_classes
from torch_c2st.data.tables.precision import centre_large, match_precision
from torch_c2st.data.tables.table import Table, as_pandas, index_notes, to_table
from torch_c2st.errors import require, suffix


def read_groups(
    groups: Sequence[tuple[Any, Any]],
    encoders: list[Encoder | None],
    labelled: bool,
    types: Types | None,
    notes: list[str],
    same_inputs: bool = False,
    columns: Columns | None = None,
) -> tuple[list[Table], list[Table], list[Streamed | None]]:
    """The tables of X and of Y, and the streams. Without `labelled`, those of Y have no columns."""
    pairs: list[tuple[Any, Any]] = []
    streams: list[Streamed | None] = [None] * len(groups)
    check_columns(columns)
    for place, (x, y) in enumerate(groups):
        k = suffix(place, len(groups))
        notes += index_notes((x,), y, "y", k) if labelled else []
        if x is None and y is not None and (same_inputs or len(groups) == 1):
            pairs.append((np.zeros(row_count(y)), encoded(y, encoders[1])))
            continue
        if is_stream(x) and y is None:
            rows = read_stream(x, f"x{k}", *encoders, labelled=labelled, columns=columns)
            streams[place] = rows
            pairs.append((rows.x, rows.y))
            continue
        pairs.append(
            read_pair(x, y, encoders[0], encoders[1], labelled=labelled, k=k, columns=columns)
        )
    # Labels stay numbers unless every group has names for them.
    streamed = any(each is not None for each in streams)
    names = [
        rows.classes if rows is not None else class_names(y) if is_hub_column(y) else None
        for rows, (_, y) in zip(streams, groups, strict=True)
    ]
    if labelled and all(names):
        pairs = [(x, by_name(y, own)) for (x, y), own in zip(pairs, names, strict=True)]
    notes += [note for encoder in encoders if encoder for note in encoder.notes]
    xs = read_tables([pair[0] for pair in pairs], "x", types, notes)
    if not labelled:
        return xs, [Table(x.numeric[:, :0], []) for x in xs], streams
    return (
        xs,
        read_tables(
            [pair[1] for pair in pairs], "y", types, notes, batches=streamed, answers=same_inputs
        ),
        streams,
    )


def read_pair(
    x: Any,
    y: Any,
    x_encoder: Encoder | None,
    y_encoder: Encoder | None = None,
    *,
    labelled: bool | None,
    k: str = "",
    columns: Columns | None = None,
) -> tuple[Any, Any]:
    """One group's encoded X and Y. If `labelled` is None, a stream may have labels or not."""
    if not is_stream(x):
        if columns is not None:
            require(y is None, f"columns= takes Y from x{k}, so pass the two frames alone.")
            x, y = pick_columns(as_pandas(x), columns)
        return encoded(x, x_encoder), encoded(y, y_encoder)
    require(y is None, f"x{k} yields (x, y) batches, so pass None as y{k}.")
    rows = read_stream(x, f"x{k}", x_encoder, y_encoder, labelled=labelled, columns=columns)
    return rows.x, rows.y


def encoded(data: Any, encoder: Encoder | None) -> Any:
    if isinstance(data, dict):
        data = {name: encoded(part, None) for name, part in data.items()}
    data = list(data) if is_hub_column(data) else as_pandas(data)
    return data if encoder is None or data is None else encoder.encode_all(data)


def read_tables(
    parts: list[Any],
    role: str,
    types: Types | None,
    notes: list[str],
    *,
    batches: bool = False,
    answers: bool = False,
) -> list[Table]:
    """One table for each group. In `batches`, a single column of integers holds class labels."""
    form = Form.of(parts, role, notes, (types or {}).get(role) == "category", answers)
    names = [role + suffix(place, len(parts)) for place in range(len(parts))]
    tables = [
        replace(to_table(form.apply(part, name), name), form=form)
        for name, part in zip(names, parts, strict=True)
    ]
    for name, table in zip(names, tables, strict=True):
        require(len(table) > 0, f"{name} has no rows. Pass at least {limits.MIN_ROWS}.")
    if form.classes or form.tokens or form.views or form.boxes:
        return [
            pooling.align(t, tables[0], n, names[0]) for n, t in zip(names, tables, strict=True)
        ]
    if role == "y" and (types or {}).get("y") != "number":
        tables = as_classes(tables, notes)
    if batches and all(table.whole and len(table.names) == 1 for table in tables):
        types = {role: "category", **(types or {})}
    tables = [pooling.align(t, tables[0], n, names[0]) for n, t in zip(names, tables, strict=True)]
    return match_precision(centre_large(settle(tables, role, types, notes), notes), notes)
