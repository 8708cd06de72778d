"""Open any supported file as a table."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, require, suggest
from torch_c2st.io import binary_formats, decoding, text_formats
from torch_c2st.io.base import RawTable, ReadOptions, check_extent, name_columns
from torch_c2st.io.folders import Folder
from torch_c2st.io.trimming import trim

_READERS: dict[str, Callable[[Path, ReadOptions], RawTable]] = {
    **dict.fromkeys((".parquet", ".pq"), binary_formats.read_parquet),
    ".dta": binary_formats.read_stata,
    **dict.fromkeys((".xlsx", ".xlsm"), binary_formats.read_excel),
    **dict.fromkeys((".npy", ".npz", ".pt", ".pth", ".safetensors"), binary_formats.read_arrays),
}
_FENCE = re.compile(r"(?<![^\r\n])(```|~~~)\w*[ \t,;]*(?![^\r\n])")
_REFUSED = (".pkl", ".pickle", ".joblib", ".xls", ".ods")


def read_table(
    path: Path, options: ReadOptions | None = None, wanted: Callable[[str], bool] = lambda _: True
) -> RawTable:
    """Of a folder, only the `wanted` columns are read."""
    options, suffix = options or ReadOptions(), path.suffix.casefold()
    if not path.exists():
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggest(path.name, beside)}")
    if path.is_dir():
        folder = Folder(path, wanted)
        check_extent(path, sum(folder.lengths), len(folder.columns))
        return tidied(folder.whole())
    require(
        suffix not in _REFUSED,
        f"{path}: {suffix} files are not read. Save it as CSV, xlsx or Parquet.",
    )
    try:
        table = _READERS.get(suffix, _read_text)(path, options)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # Each library has errors of its own for a damaged file.
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path} cannot be read ({reason}). Check the file and its ending."
        ) from error
    require(not table.frame.empty, f"{path} has no rows.")
    return tidied(trim(table) if table.by_hand else table)


def tidied(table: RawTable) -> RawTable:
    return _spread_lists(name_columns(table))


def _without_fence(text: str) -> str:
    """Blank lines keep the rows' numbers. A fence inside a quoted cell is the cell's own."""
    kept, done, quotes = [], 0, 0
    for fence in _FENCE.finditer(text):
        quotes += text.count('"', done, fence.start())
        kept.append(text[done : fence.end() if quotes % 2 else fence.start()])
        quotes, done = quotes + fence[0].count('"'), fence.end()
    return "".join(kept) + text[done:]


def _read_text(path: Path, options: ReadOptions) -> RawTable:
    text, notes = decoding.decode(path, decoding.read_bytes(path), options)
    guessed = bool(notes)
    if "```" in text or "~~~" in text:
        unfenced = _without_fence(text)
        notes += [f"{path}: the Markdown fence is skipped."] * (unfenced != text)
        text = unfenced
    is_json = {".jsonl", ".ndjson", ".json"} & {
        s.casefold() for s in path.suffixes[-2:]
    } or text.lstrip()[:2] == '{"'
    table = (
        text_formats.read_json_lines(path, text)
        if is_json
        else text_formats.read_delimited(path, text, options)
    )
    table.notes, table.guessed_encoding = table.notes + notes, guessed
    return table


def _spread_lists(table: RawTable) -> RawTable:
    """A column of equally long lists, such as embeddings, becomes a block of columns."""
    for name in table.frame.select_dtypes(object, exclude="string").columns:
        column = table.frame[name]
        first = column.first_valid_index()
        if first is None or not isinstance(column[first], list | np.ndarray):
            continue
        width = len(column[first])
        rows: Any = [
            cell if isinstance(cell, list | np.ndarray) else [None] * width for cell in column
        ]
        if width and all(len(row) == width for row in rows):
            table.blocks[name] = [f"{name}[{j}]" for j in range(width)]
            numbers = all(isinstance(row, np.ndarray) and row.dtype.kind == "f" for row in rows)
            block = pd.DataFrame(
                np.stack(rows) if numbers else rows, column.index, table.blocks[name]
            )
            table.frame = pd.concat([table.frame.drop(columns=name), block], axis=1)
    return table
