"""Parquet, Stata, Excel and array files. Nothing here runs code from a file."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_c2st import limits
from torch_c2st.errors import InputError, import_extra, listing, require, require_choice
from torch_c2st.io.folders import INT96_UNIT
from torch_c2st.io.sheets import from_rows
from torch_c2st.io.table import UNCOMPUTED, RawTable, ReadOptions, check_bytes, check_extent

_MOST_ARRAY_BYTES = 4 * limits.MAX_FILE_BYTES


def _check_archive(path: Path, most: int) -> None:
    check_bytes(path, path.stat().st_size, most)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()), most)


def read_parquet(path: Path, options: ReadOptions) -> RawTable:
    parquet = import_extra("pyarrow.parquet", "files")
    file = parquet.ParquetFile(path, coerce_int96_timestamp_unit=INT96_UNIT)
    check_extent(path, file.metadata.num_rows, file.metadata.num_columns)
    return _stored(path, file.read().to_pandas(integer_object_nulls=True))


def read_stata(path: Path, options: ReadOptions) -> RawTable:
    check_bytes(path, path.stat().st_size)
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_stata(path)
    check_extent(path, *frame.shape)
    return _stored(path, frame)


def _stored(path: Path, frame: pd.DataFrame) -> RawTable:
    frame = frame.reset_index(drop=not any(frame.index.names))
    return RawTable(path, frame, lambda place: f"row {place + 1} of {path}", typed=True)


def read_excel(path: Path, options: ReadOptions) -> RawTable:
    _check_archive(path, limits.MAX_FILE_BYTES)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        load = import_extra("openpyxl", "files").load_workbook
        book = load(file, read_only=True, data_only=True)
        sheets = {
            s.title: s
            for s in book.worksheets
            if s.sheet_state == "visible" and next(s.values, None) is not None
        }
        require(bool(sheets), f"{path} is empty. It needs a header and rows.")
        require(
            len(sheets) == 1 or options.sheet is not None,
            f"{path} has the sheets {listing(sheets)}. Choose one with --sheet.",
        )
        name = next(iter(sheets)) if options.sheet is None else options.sheet
        require_choice(f"--sheet of {path}:", name, sheets)
        sheet = sheets[name]
        # Some writers record the wrong extent, which would cut rows off.
        sheet.reset_dimensions()
        rows = []
        for number, row in enumerate(sheet.values, 1):
            check_extent(path, number, len(row), limits.MAX_TEXT_CELLS)
            rows.append((number, list(row)))
        if any(None in row for _, row in rows):
            _mark_uncomputed(rows, load(file, read_only=True)[name])
    width = max(len(row) for _, row in rows)
    return from_rows(path, ((n, [*row, *[None] * (width - len(row))]) for n, row in rows), options)


def _mark_uncomputed(rows: list[tuple[int, list[Any]]], formulas: Any) -> None:
    """A program that writes formulas stores no values. Where some are stored, a blank is meant."""
    formulas.reset_dimensions()
    cells = [
        (row, j)
        for (_, row), written in zip(rows, formulas.rows, strict=False)
        for j, cell in enumerate(written)
        if cell.data_type == "f"
    ]
    if all(row[j] is None for row, j in cells):
        for row, j in cells:
            row[j] = UNCOMPUTED


def read_arrays(path: Path, options: ReadOptions) -> RawTable:
    """Each named array is a column, or a block of columns. A lone matrix's are named 0, 1, ..."""
    _check_archive(path, _MOST_ARRAY_BYTES)
    loaded = _load(path)
    if isinstance(loaded, np.ndarray) and loaded.dtype.names:
        loaded = {name: loaded[name] for name in loaded.dtype.names}
    arrays = dict(loaded) if isinstance(loaded, Mapping) else {"": loaded}
    parts, blocks = [], {}
    for name, array in arrays.items():
        if isinstance(array, torch.Tensor):
            array = (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
        require(
            isinstance(array, np.ndarray) and array.ndim > 0 and array.dtype.kind != "c",
            f"{path}: {name or 'its content'!r} is not an array of rows. Save real arrays only.",
        )
        width = math.prod(array.shape[1:])
        check_extent(path, len(array), width)
        names = [f"{name}[{j}]" if name else str(j) for j in range(width)]
        names = [name] if name and width == 1 else names
        blocks[str(name)] = names
        values = array.astype(str) if array.dtype.kind == "S" else array
        parts.append(pd.DataFrame(values.reshape(len(array), width), columns=names))
    lengths = {name: len(part) for name, part in zip(arrays, parts, strict=True)}
    require(
        len(set(lengths.values())) == 1, f"{path}: its arrays must have one length, not {lengths}."
    )
    return replace(_stored(path, pd.concat(parts, axis=1)), blocks=blocks)


def _load(path: Path) -> Any:
    suffix = path.suffix.casefold()
    if suffix == ".safetensors":
        return import_extra("safetensors.torch", "files").load_file(path)
    try:
        if suffix in (".pt", ".pth"):
            return torch.load(path, map_location="cpu", weights_only=True)
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (pickle.UnpicklingError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or holds Python objects, which are never unpickled. "
            "Save plain arrays or tensors, alone or in a dict."
        ) from error
