"""Open any supported file or folder as a table."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_c2st.errors import InputError, blamed_on, require, suggest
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


def read_table(path: Path, options: ReadOptions | None = None) -> RawTable:
    options = options or ReadOptions()
    if not path.exists():
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {path}.{suggest(path.name, beside)}")
    if path.is_dir():
        folder = Folder(path, options.wanted)
        check_extent(path, folder.size, len(folder.columns))
        return folder.take(np.arange(folder.size))
    with blamed_on(f"{path} cannot be read", "Check the file and its ending."):
        table = _READERS.get(path.suffix.casefold(), read_text)(path, options)
    require(not table.frame.empty, f"{path} has no rows.")
    return table.tidied()


def read_tables(paths: list[Path], options: ReadOptions) -> list[RawTable]:
    """Each file's names help to find the later ones' headers."""
    tables = []
    for path in paths:
        tables.append(read_table(path, options))
        options = replace(options, names=options.names.union(tables[-1].names))
    return tables
