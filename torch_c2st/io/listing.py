"""Which files of a folder hold its table's rows, and the columns that their paths spell."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from torch_c2st.errors import InputError, blamed_on, import_extra, listing, require

_ENDINGS = (".parquet", ".pq", ".parq")
_DELTA_LOG = "_delta_log"
# As Hive, Spark and Polars write a key that is missing, and as DuckDB does.
_NO_KEY = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class Listing:
    """`keys` has each partition column's value in each file. A Delta table states its `schema`."""

    files: list[Path]
    keys: dict[str, list[Any]]
    notes: list[str] = field(default_factory=list)
    schema: Any = None


def list_table(folder: Path) -> Listing:
    if (folder / _DELTA_LOG).is_dir():
        return _of_delta(folder)
    for above in folder.resolve().parents:
        _refuse_managed(above, folder)
    shown = files_below(folder, refusing=True)
    files = [each for each in shown if is_parquet(each)]
    require(bool(files), f"{folder} holds no Parquet file. Name a folder of them, or a file.")
    others = [str(each) for each in sorted(set(shown) - set(files))]
    notes = [f"Not Parquet, and so skipped: {listing(others, 3)}."] if others else []
    return Listing(files, _hive_keys(files, folder), notes)


def files_below(folder: Path, *, refusing: bool = False) -> list[Path]:
    """In order, through links too. Writers' marks, such as _SUCCESS and .crc, are left out."""
    found, seen = [], set[Path]()
    for root, folders, files in os.walk(folder, followlinks=True, onerror=_unreadable):
        # A second link to a folder would repeat its rows, and a link to a parent never end.
        if (real := Path(root).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        if refusing:
            _refuse_managed(Path(root), folder)
        folders[:] = sorted(name for name in folders if name[0] not in "._" or "=" in name)
        found += [Path(root, name) for name in files if name[0] not in "._"]
    broken = [str(each) for each in found if not each.exists()]
    require(not (refusing and broken), f"{listing(broken, 3)} is a broken link. Mend or remove it.")
    return sorted(found)


def holds_rows(folder: Path, file: Path) -> bool:
    """Whether an existing file is part of the folder's table."""
    log = list((folder / _DELTA_LOG).glob("*"))
    same = any(each.exists() and each.samefile(file) for each in [*files_below(folder), *log])
    return same and (is_parquet(file) or file.resolve().parent.name == _DELTA_LOG)


def is_parquet(file: Path) -> bool:
    if file.suffix.casefold() in _ENDINGS:
        return True
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def _unreadable(error: OSError) -> None:
    raise InputError(
        f"{error.filename} cannot be listed ({error.strerror}). Check its permissions."
    )


def _refuse_managed(root: Path, folder: Path) -> None:
    """These formats keep deleted and superseded files beside the live ones."""
    require(
        not (root / _DELTA_LOG).is_dir(),
        f"{folder} has files of the Delta table {root}, which may hold deleted rows. Name that "
        "table's own folder.",
    )
    iceberg = (root / "metadata").is_dir() and any((root / "metadata").glob("*.metadata.json*"))
    name = "an Iceberg" if iceberg else "a Hudi" if (root / ".hoodie").is_dir() else None
    require(
        name is None,
        f"{root} is {name} table, whose folder keeps deleted rows too. Write its current rows to "
        "plain Parquet files with that format's own library, and name those.",
    )


def _hive_keys(files: list[Path], folder: Path) -> dict[str, list[Any]]:
    """A key is a number only if every value is spelt as one, so 007 and 7 stay apart."""
    spelt = [
        dict(part.split("=", 1) for part in file.parent.relative_to(folder).parts if "=" in part)
        for file in files
    ]
    keys = {}
    for name in dict.fromkeys(name for each in spelt for name in each):
        texts = [None if (t := each.get(name, "NULL")) in _NO_KEY else unquote(t) for each in spelt]
        whole = all(text is None or _WHOLE.fullmatch(text) for text in texts)
        keys[unquote(name)] = [int(text) if whole and text else text for text in texts]
    return keys


def _of_delta(folder: Path) -> Listing:
    try:
        deltalake = import_extra("deltalake", "delta")
    except ImportError as error:
        raise InputError(
            f"{folder} is a Delta table, whose log says which rows are live. {error}"
        ) from error
    cure = "Write its current rows to plain Parquet files, and name those."
    with blamed_on(f"The Delta table {folder} cannot be read", cure):
        # This refuses deletion vectors and mapped columns, which plain reading would get wrong.
        dataset = deltalake.DeltaTable(folder).to_pyarrow_dataset()
        fragments = sorted(dataset.get_fragments(), key=lambda each: each.path)
    require(bool(fragments), f"The Delta table {folder} has no rows.")
    keys_of = import_extra("pyarrow.dataset", "files").get_partition_keys
    names = deltalake.DeltaTable(folder).metadata().partition_columns
    found = [keys_of(each.partition_expression) for each in fragments]
    keys = {name: [each.get(name) for each in found] for name in names}
    return Listing([folder / each.path for each in fragments], keys, schema=dataset.schema)
