"""A folder of Parquet files as one table, which is read a batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st.errors import InputError, blamed_on, import_extra, listing, require
from torch_c2st.io.base import INT96_UNIT, RawTable, fold
from torch_c2st.io.listing import list_table

# As pandas and Dask store them.
_UNNAMED_INDICES = ("__index_level_0__", "__null_dask_index__")


class Folder:
    """Its rows are those of its files in the order of their paths, and count from 1.

    Hive partitions, such as `year=2024/`, are columns. Only the columns that are `wanted` are read.
    """

    def __init__(self, path: Path, wanted: Callable[[str], bool] = lambda _: True) -> None:
        dataset, self._arrow = (
            import_extra(name, "files") for name in ("pyarrow.dataset", "pyarrow")
        )
        listed, self.path = list_table(path), path
        self.files, self._notes = listed.files, listed.notes
        # Without this, a whole row group is held at once.
        scan = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        options = dataset.ParquetReadOptions(coerce_int96_timestamp_unit=INT96_UNIT)
        form = dataset.ParquetFileFormat(options, default_fragment_scan_options=scan)
        local = import_extra("pyarrow.fs", "files").LocalFileSystem()
        self._fragments = [form.make_fragment(str(file.absolute()), local) for file in self.files]
        schemas, self.lengths = [], list[int]()
        for file, fragment in zip(self.files, self._fragments, strict=True):
            with _named(file):
                schemas.append(_without_views(fragment.physical_schema, self._arrow))
                self.lengths.append(fragment.metadata.num_rows)
        require(sum(self.lengths) > 0, f"{path} has no rows.")
        # A Delta table's older files may lack a column, which is then missing in their rows.
        stated = listed.schema and _without_views(listed.schema, self._arrow)
        self._schema = stated or _one_schema(self.files, schemas, self.lengths, wanted)
        # Polars keeps a key in the files too, with its true type.
        stored = set.intersection(*({*each.names} for each in schemas))
        self._keys = {
            name: self._arrow.array(values, stated.field(name).type if stated else None)
            for name, values in listed.keys.items()
            if name not in stored
        }
        for name, values in self._keys.items():
            if name not in self._schema.names:
                self._schema = self._schema.append(self._arrow.field(name, values.type))
        self.columns = [name for name in self._schema.names if wanted(name)]
        names = {name for each in (*schemas, self._schema) for name in each.names}
        self._unread = frozenset(fold(name) for name in names if not wanted(name))
        # An embedding in a column of lists counts as this wide, which keeps its batches small.
        nested = [self._schema.field(name).type.num_fields > 0 for name in self.columns]
        self.width = max(1, sum(512 if each else 1 for each in nested))
        self._starts = np.cumsum([0, *self.lengths])

    def batches(self, k: int, size: int, columns: list[str] | None = None) -> Iterator[Any]:
        """File k as Arrow batches, each with the number of its first row."""
        first = int(self._starts[k]) + 1
        with _named(self.files[k]):
            for batch in self._fragments[k].to_batches(
                schema=self._schema,
                columns=columns or self.columns,
                batch_size=size,
                batch_readahead=0,
                use_threads=False,
            ):
                if len(batch):
                    yield first, self._with_keys(batch, k)
                first += len(batch)

    def _with_keys(self, batch: Any, k: int) -> Any:
        if not self._keys:
            return batch
        columns = [
            self._arrow.repeat(self._keys[name][k], len(batch)) if name in self._keys else column
            for name, column in zip(batch.schema.names, batch.columns, strict=True)
        ]
        return self._arrow.RecordBatch.from_arrays(columns, batch.schema.names)

    def table(self, parts: list[tuple[np.ndarray, Any]]) -> RawTable:
        """Join Arrow batches, each given with its rows' numbers."""
        joined = import_extra("pyarrow", "files").Table.from_batches([each for _, each in parts])
        frame = joined.to_pandas(integer_object_nulls=True, ignore_metadata=True)
        frame.index = pd.Index(np.concatenate([rows for rows, _ in parts]))
        return RawTable(
            self.path, frame, notes=list(self._notes), where=self.locate, unread=self._unread
        )

    def whole(self, size: int = 2**16) -> RawTable:
        batches = (each for k, n in enumerate(self.lengths) if n for each in self.batches(k, size))
        return self.table([(first + np.arange(len(batch)), batch) for first, batch in batches])

    def locate(self, row: int) -> str:
        k = int(np.searchsorted(self._starts, row)) - 1
        return f"row {row - self._starts[k]} of {self.files[k]}"


def _without_views(schema: Any, arrow: Any) -> Any:
    """Arrow cannot take or filter rows of its view types, which Polars writes."""
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    return arrow.schema([each.with_type(plain.get(str(each.type), each.type)) for each in schema])


def _named(file: Path) -> AbstractContextManager[None]:
    return blamed_on(f"{file} is torn or is not Parquet", "Write it again, or remove it.")


def _one_schema(
    files: list[Path], schemas: list[Any], lengths: list[int], wanted: Callable[[str], bool]
) -> Any:
    """Most files have the right columns, so any other is the one to name."""
    arrow = import_extra("pyarrow", "files")
    used = [
        (
            file,
            arrow.schema([f for f in schema if wanted(f.name) and f.name not in _UNNAMED_INDICES]),
        )
        for file, schema, length in zip(files, schemas, lengths, strict=True)
        if length
    ]
    kinds = [frozenset((field.name, str(field.type)) for field in schema) for _, schema in used]
    usual, merged = used[kinds.index(Counter(kinds).most_common(1)[0][0])]
    for file, schema in used:
        odd = sorted(set(schema.names) ^ set(merged.names))
        require(
            not odd,
            f"The columns differ: {file} and {usual} do not both have {listing(odd)}. "
            "Write them alike, or choose columns that every file has with --x.",
        )
        for field in schema if schema != merged else ():
            place, known = merged.get_field_index(field.name), merged.field(field.name)
            try:
                both = [arrow.schema([each]) for each in _alike(field, known, arrow)]
                merged = merged.set(
                    place, arrow.unify_schemas(both, promote_options="permissive")[0]
                )
            except (arrow.ArrowInvalid, arrow.ArrowTypeError) as error:
                raise InputError(
                    f"The columns differ: {field.name!r} is {field.type} in {file}, but "
                    f"{known.type} in {usual}. Write them alike."
                ) from error
    return merged


def _alike(one: Any, other: Any, arrow: Any) -> list[Any]:
    """A category in one file and plain values in another are both read as plain values."""
    coded = [arrow.types.is_dictionary(each.type) for each in (one, other)]
    plain = [
        f.with_type(f.type.value_type) if c else f for f, c in zip((one, other), coded, strict=True)
    ]
    return [one, other] if all(coded) else plain
