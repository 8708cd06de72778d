"""Open any supported file or folder as a table."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_c2st.errors import InputError, require, suggest
from torch_c2st.io import binary_formats
from torch_c2st.io.folders import Folder
from torch_c2st.io.table import RawTable, ReadOptions, check_extent
from torch_c2st.io.text_formats import read_text

_READERS: dict[str, Callable[[Path, ReadOptions], RawTable]] = {
    **dict.fromkeys((".parquet", ".pq"), binary_formats.read_parquet),
    ".dta": binary_formats.read_stata,
    **dict.fromkeys((".xlsx", ".xlsm"), binary_formats.read_excel),
    **dict.fromkeys((".npy", ".npz", ".pt", ".pth", ".safetensors"), binary_formats.read_arrays),
}
_REFUSED = (".pkl", ".pickle", ".joblib", ".xls", ".ods")


def read_table(path: Path, options: ReadOptions | None = None) -> RawTable:
    options, suffix = options or ReadOptions(), path.suffix.casefold()
    if not path.exists():
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggest(path.name, beside)}")
    if path.is_dir():
        folder = Folder(path, options.wanted)
        check_extent(path, folder.size, len(folder.columns))
        return folder.take(np.arange(folder.size))
    require(
        suffix not in _REFUSED,
        f"{path}: {suffix} files are not read. Save it as CSV, xlsx or Parquet.",
    )
    try:
        table = _READERS.get(suffix, read_text)(path, options)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        # Each library has errors of its own for a damaged file.
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"{path} cannot be read ({reason}). Check the file and its ending."
        ) from error
    require(not table.frame.empty, f"{path} has no rows.")
    return table.tidied()


def read_tables(paths: list[Path], options: ReadOptions) -> list[RawTable]:
    """Each file may help to find the others' headers and code pages."""
    tables: list[RawTable] = []
    for path in paths:
        tables.append(read_table(path, replace(options, beside=(*options.beside, *tables))))
    sure = tuple(table for table in tables if not table.guessed_encoding)
    if not (sure and tables[0].guessed_encoding):
        return tables
    informed = replace(options, beside=sure)
    return [read_table(t.path, informed) if t.guessed_encoding else t for t in tables]
