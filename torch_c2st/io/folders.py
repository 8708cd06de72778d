"""A folder of Parquet files, or a Delta table, as one table that is read a batch at a time."""

import copy
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from torch_c2st.data.partitions import BATCH_VALUES, rows_by_part
from torch_c2st.errors import InputError, blamed_on, import_extra, listing, require
from torch_c2st.io.table import RawTable, fold
from torch_c2st.progress import track

# Spark's timestamps are read in this unit, since nanoseconds end in 2262.
INT96_UNIT = "us"
_ENDINGS = (".parquet", ".pq", ".parq")
_DELTA_LOG = "_delta_log"
# As pandas and Dask store them.
_UNNAMED_INDICES = ("__index_level_0__", "__null_dask_index__")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}|__HIVE_DEFAULT_PARTITION__")

# Rows' places in the folder, and those rows as an Arrow batch.
Batch = tuple[np.ndarray, Any]


class Folder:
    """Its rows are those of its files in the order of their paths.

    Hive partitions, such as `year=2024/`, are columns. Only the columns that are `wanted` are read.
    """

    def __init__(self, path: Path, wanted: Callable[[str], bool] = lambda _: True) -> None:
        self.path, self._notes = path, list[str]()
        if (path / _DELTA_LOG).is_dir():
            dataset = _delta_dataset(path)
        else:
            dataset = _parquet_dataset(path, wanted, self._notes)
        self._schema = _without_views(dataset.schema)
        self._fragments = sorted(dataset.get_fragments(), key=lambda each: Path(each.path))
        self.lengths = [each.metadata.num_rows for each in self._fragments]
        self._starts = np.cumsum([0, *self.lengths])
        require(self.size > 0, f"{path} has no rows.")
        self.columns = [name for name in self._schema.names if wanted(name)]
        stored = {name for each in self._fragments for name in each.physical_schema.names}
        self._unread = frozenset(fold(n) for n in {*stored, *self._schema.names} if not wanted(n))
        # An embedding in a column of lists counts as this wide, which keeps its batches small.
        nested = [self._schema.field(name).type.num_fields > 0 for name in self.columns]
        self.width = max(1, sum(512 if each else 1 for each in nested))
        self._belongs: Callable[[RawTable], np.ndarray] | None = None

    @property
    def size(self) -> int:
        return sum(self.lengths)

    def only(self, belongs: Callable[[RawTable], np.ndarray], lengths: list[int]) -> "Folder":
        """The rows that `belongs` marks, of which each file has `lengths`."""
        subset = copy.copy(self)
        subset._belongs, subset.lengths = belongs, lengths
        return subset

    def take(self, rows: np.ndarray) -> RawTable:
        """These sorted rows. A file is read only as far as it has some."""
        taken = []
        for k, wanted in track(list(rows_by_part(rows, self.lengths)), "sampling"):
            for places, batch in self.batches(k):
                some = wanted[wanted < len(places)]
                taken.append((places[some], batch.take(some)))
                wanted = wanted[len(some) :] - len(places)
                if not len(wanted):
                    break
        return self.table(taken)

    def parts(self) -> Iterator[RawTable]:
        """All the rows. Small files are joined, since a part costs much whatever its size."""
        waiting, rows = [], 0
        for k in track(np.flatnonzero(self.lengths).tolist(), f"reading {self.path.name}"):
            for places, batch in self.batches(k):
                waiting.append((places, batch))
                rows += len(places)
                if 2 * rows * self.width > BATCH_VALUES:
                    yield self.table(waiting)
                    waiting, rows = [], 0
        if waiting:
            yield self.table(waiting)

    def batches(self, k: int, columns: list[str] | None = None) -> Iterator[Batch]:
        """Those of file k."""
        dataset, start = import_extra("pyarrow.dataset", "files"), self._starts[k]
        # Without this, a whole row group is held at once.
        scan = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        with _blamed_on_file(self._file(k)):
            for batch in self._fragments[k].to_batches(
                schema=self._schema,
                columns=columns or self.columns,
                batch_size=max(1024, BATCH_VALUES // self.width),
                batch_readahead=0,
                fragment_scan_options=scan,
                use_threads=False,
            ):
                places, start = start + np.arange(len(batch)), start + len(batch)
                if self._belongs is not None and len(batch):
                    own = self._belongs(self.table([(places, batch)]))
                    places, batch = places[own], batch.filter(own)
                if len(batch):
                    yield places, batch

    def table(self, batches: list[Batch]) -> RawTable:
        joined = import_extra("pyarrow", "files").Table.from_batches([each for _, each in batches])
        frame = joined.to_pandas(integer_object_nulls=True, ignore_metadata=True)
        frame = frame.set_axis(np.concatenate([places for places, _ in batches]))
        notes, unread = list(self._notes), self._unread
        return RawTable(self.path, frame, self._locate, notes, unread=unread, typed=True).tidied()

    def _file(self, k: int) -> Path:
        # A Delta table's paths start at its folder, and the others are absolute.
        return self.path / self._fragments[k].path.removeprefix(f"{self.path.absolute()}/")

    def _locate(self, place: int) -> str:
        k = int(np.searchsorted(self._starts, place, "right")) - 1
        return f"row {place - self._starts[k] + 1} of {self._file(k)}"


def holds_rows(folder: Path, file: Path) -> bool:
    """Whether an existing file is part of the folder's table."""
    tabled = _is_parquet(file) or file.resolve().parent.name == _DELTA_LOG
    files = [*_files_below(folder), *(folder / _DELTA_LOG).glob("*")]
    return tabled and any(each.exists() and each.samefile(file) for each in files)


def _files_below(folder: Path) -> list[Path]:
    """Without writers' marks, such as _SUCCESS.

    pyarrow's own listing would skip a broken link, and read a folder again for each link to it.
    """

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be listed ({error.strerror}). Check its mode.")

    found, seen = [], set[Path]()
    for root, folders, files in os.walk(folder, followlinks=True, onerror=refuse):
        if Path(root).resolve() in seen:
            folders.clear()
            continue
        seen.add(Path(root).resolve())
        folders[:] = sorted(name for name in folders if name[0] not in "._" or "=" in name)
        found += [Path(root, name) for name in files if name[0] not in "._"]
    return sorted(found)


def _is_parquet(file: Path) -> bool:
    with _blamed_on_file(file), file.open("rb") as opened:
        return file.suffix.casefold() in _ENDINGS or opened.read(4) == b"PAR1"


def _blamed_on_file(file: Path) -> AbstractContextManager[None]:
    return blamed_on(f"{file} is torn or is not Parquet", "Write it again, or remove it.")


def _parquet_dataset(folder: Path, wanted: Callable[[str], bool], notes: list[str]) -> Any:
    arrow, dataset = import_extra("pyarrow", "files"), import_extra("pyarrow.dataset", "files")
    found = _files_below(folder)
    for root in {*folder.resolve().parents, *(above for each in found for above in each.parents)}:
        _refuse_managed(root, folder)
    files = [each for each in found if _is_parquet(each)]
    if others := sorted(map(str, set(found) - set(files))):
        notes.append(f"Not Parquet, and so skipped: {listing(others, 3)}.")
    form = dataset.ParquetFileFormat(coerce_int96_timestamp_unit=INT96_UNIT)
    schemas = {}
    for file in files:
        with _blamed_on_file(file), file.open("rb") as opened:
            fragment = form.make_fragment(opened)
            if fragment.metadata.num_rows:
                schemas[file] = _without_views(fragment.physical_schema)
    require(bool(schemas), f"{folder} has no rows in Parquet files. Name another, or a file.")
    schema = _one_schema(schemas, wanted)
    # Polars keeps a key in the files too, with its true type.
    keys = arrow.schema([key for key in _hive_keys(files, folder) if key[0] not in schema.names])
    return dataset.dataset(
        [str(file.absolute()) for file in files],
        schema=arrow.schema([*schema, *keys]),
        format=form,
        partitioning=dataset.partitioning(keys, flavor="hive"),
        partition_base_dir=str(folder.absolute()),
    )


def _hive_keys(files: list[Path], folder: Path) -> list[tuple[str, str]]:
    """Each key's type. Left to itself, pyarrow would read both 007 and 7 as seven."""
    keys: dict[str, str] = {}
    for part in (part for file in files for part in file.parent.relative_to(folder).parts):
        name, is_key, value = map(unquote, part.partition("="))
        if is_key and keys.get(name) != "string":
            keys[name] = "int64" if _PLAIN_INTEGER.fullmatch(value) else "string"
    return list(keys.items())


def _one_schema(schemas: dict[Path, Any], wanted: Callable[[str], bool]) -> Any:
    arrow, first, merged = import_extra("pyarrow", "files"), next(iter(schemas)), None
    for file, schema in schemas.items():
        own = arrow.schema([f for f in schema if wanted(f.name) and f.name not in _UNNAMED_INDICES])
        merged = own if merged is None else merged
        odd = sorted(set(own.names) ^ set(merged.names))
        cure = "Write them alike, or choose other columns with --x."
        require(not odd, f"{file} and {first} do not both have {listing(odd)}. {cure}")
        with blamed_on(f"The columns of {file} and {first} differ", cure):
            merged = arrow.unify_schemas([merged, own], promote_options="permissive")
    return merged


def _without_views(schema: Any) -> Any:
    """Arrow cannot take or filter rows of its view types, which Polars writes."""
    arrow = import_extra("pyarrow", "files")
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    return arrow.schema([each.with_type(plain.get(str(each.type), each.type)) for each in schema])


def _refuse_managed(root: Path, folder: Path) -> None:
    """These formats keep deleted and superseded files beside the live ones."""
    require(
        not (root / _DELTA_LOG).is_dir(),
        f"{folder} has files of the Delta table {root}, which may hold deleted rows. Name that "
        "table's own folder.",
    )
    for name, mark in (("an Iceberg", "metadata/*.metadata.json*"), ("a Hudi", ".hoodie")):
        require(
            not any(root.glob(mark)),
            f"{root} is {name} table, whose folder keeps deleted rows too. Write its current rows "
            "to plain Parquet files with that format's own library, and name those.",
        )


def _delta_dataset(folder: Path) -> Any:
    cure = "Write its current rows to plain Parquet files, and name those."
    with blamed_on(f"{folder} is a Delta table that cannot be read", cure):
        table = import_extra("deltalake", "delta").DeltaTable(folder)
        # This refuses deletion vectors and mapped columns, which plain reading would get wrong.
        dataset = table.to_pyarrow_dataset()
    # deltalake passes over a commit that a crash left empty, and gives the rows from before it.
    for commit in (folder / _DELTA_LOG).glob("[0-9]" * 20 + ".json"):
        with commit.open("rb") as file:
            whole = bool(file.read(4096).strip(b" \r\n\0"))
        require(
            whole and int(commit.stem) <= table.version(),
            f"The commit {commit} is empty or out of sequence, so the table's rows are unknown. "
            "Restore it, or remove it and any later ones to read the version before.",
        )
    return dataset
