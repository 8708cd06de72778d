"""The command's groups when they lie in folders, and are too many to hold."""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.cli.gathering import (
    Inputs,
    file_names,
    gather,
    group_names,
    read_options,
    refuse_missing,
    say,
)
from torch_c2st.cli.sources import Sources, wanted_columns
from torch_c2st.data.partitions import BATCH_VALUES, Stream, Sums, added, rows_by_part
from torch_c2st.data.sample import Sample
from torch_c2st.errors import require
from torch_c2st.io.base import RawTable, fold
from torch_c2st.io.folders import Folder
from torch_c2st.io.reading import read_table, tidied
from torch_c2st.methods.doubly_robust.method import MANY_ROWS
from torch_c2st.progress import track


class _InFile:
    """A group in a plain file, beside another in a folder."""

    def __init__(self, table: RawTable) -> None:
        self._table, self.size = table, len(table.frame)

    def take(self, rows: np.ndarray) -> RawTable:
        table = self._table
        places = table.places or {label: k for k, label in enumerate(table.frame.index)}
        return replace(table, frame=table.frame.iloc[rows], places=places)

    def tables(self) -> Iterator[RawTable]:
        yield self.take(np.arange(self.size))


class _InFolder:
    """A group in a folder: all its rows, or those that `belongs` marks, `lengths` to a file."""

    def __init__(
        self,
        folder: Folder,
        lengths: list[int],
        belongs: Callable[[RawTable], np.ndarray] | None = None,
    ) -> None:
        self._folder, self._lengths, self._belongs, self.size = (
            folder,
            lengths,
            belongs,
            sum(lengths),
        )

    def _batches(self, k: int) -> Iterator[tuple[np.ndarray, Any]]:
        folder = self._folder
        for first, batch in folder.batches(k, max(1024, BATCH_VALUES // folder.width)):
            rows = first + np.arange(len(batch))
            if self._belongs is None:
                yield rows, batch
            elif (own := self._belongs(folder.table([(rows, batch)]))).any():
                yield rows[own], batch.filter(own)

    def take(self, rows: np.ndarray) -> RawTable:
        parts = []
        for k, wanted in track(list(rows_by_part(rows, self._lengths)), "sampling"):
            for numbers, batch in self._batches(k):
                some, wanted = (
                    wanted[wanted < len(numbers)],
                    wanted[wanted >= len(numbers)] - len(numbers),
                )
                parts.append((numbers[some], batch.take(some)))
                if not len(wanted):
                    break
        return tidied(self._folder.table(parts))

    def tables(self) -> Iterator[RawTable]:
        files = [k for k, length in enumerate(self._lengths) if length]
        # Small files are joined, since typing and scoring a table cost much whatever its size.
        parts, rows = [], 0
        for k in track(files, f"reading {self._folder.path.name}"):
            for part in self._batches(k):
                parts.append(part)
                if 2 * (rows := rows + len(part[0])) * self._folder.width > BATCH_VALUES:
                    yield tidied(self._folder.table(parts))
                    parts, rows = [], 0
        if parts:
            yield tidied(self._folder.table(parts))


class FolderGroups(Stream):
    """`inputs` are those of the latest sample, from which `prepare` made it."""

    inputs: Inputs

    def __init__(
        self,
        args: argparse.Namespace,
        groups: dict[str, "_InFile | _InFolder"],
        width: int,
        prepare: Callable[[Inputs], Sample],
    ) -> None:
        self.names, self._groups = list(groups), list(groups.values())
        super().__init__((self._groups[0].size, self._groups[1].size), width, args.missing)
        self._args, self._prepare = args, prepare
        self._chosen: Inputs | None = None

    def gather(self, rows: list[np.ndarray]) -> Inputs:
        args, tables = self._args, [g.take(r) for g, r in zip(self._groups, rows, strict=True)]
        if args.group:
            tables = [replace(tables[0], frame=pd.concat([each.frame for each in tables]))]
        if self._chosen is not None:
            # The first sample chose X's columns, which a smaller one must not choose anew.
            args = argparse.Namespace(**vars(args) | {"x": self._chosen.columns["x"]})
        found = gather(args, Sources(tables, read_options(args)))
        for note in () if self._chosen else found.notes:
            say("note", note)
        self._chosen = self._chosen or found
        self.inputs = replace(found, left_out=self._chosen.left_out)
        return self.inputs

    def take(self, rows: list[np.ndarray]) -> Sample:
        return self._prepare(self.gather(rows))

    def batches(self, group: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, np.ndarray]]:
        """X, Y and each row's place in its folder, with the columns typed as the sample's were."""
        for table in self._groups[group].tables():
            sources = Sources([table], read_options(self._args))
            x, y = (sources.like(frame) for frame in (self.inputs.x, self.inputs.y))
            if self.missing == "raise":
                refuse_missing(pd.concat([x.isna(), y.isna()], axis=1), sources, x.columns)
            yield x, y, sources.places()

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        return added(
            sums(self.later.read(x, y, group, ""))
            for group in (0, 1)
            for x, y, _ in self.batches(group)
        )


def open_stream(
    args: argparse.Namespace, prepare: Callable[[Inputs], Sample]
) -> tuple[FolderGroups | None, list[str]]:
    """None, perhaps with a note, if the command is to read all its rows into memory."""
    folders = {p: Folder(p, wanted_columns(args)) for p in args.files if p.is_dir()}
    rows = sum(sum(folder.lengths) for folder in folders.values())
    if not folders or (rows <= MANY_ROWS and len(folders) == len(args.files)):
        return None, []
    width, groups = max(folder.width for folder in folders.values()), {}
    obstacle = _obstacle(args)
    if not obstacle and args.group and len(args.files) == 1:
        groups = _split(folders[args.files[0]], args)
    elif not obstacle and not args.group:
        groups = {
            name: _group(path, folders.get(path), args)
            for name, path in zip(file_names(args.files), args.files, strict=True)
        }
    if len(groups) == 2:
        many = sum(each.size for each in groups.values()) > MANY_ROWS or rows > MANY_ROWS
        return FolderGroups(args, groups, width, prepare) if many else None, []
    obstacle = obstacle or "Anything but two groups"
    require(
        rows * width <= limits.MAX_GATHERED_CELLS,
        f"{obstacle} cannot stream, and {rows:,} rows are too many to read at once. Do without it, "
        "or run on a sample of the files.",
    )
    note = f"{obstacle} cannot stream, so all {rows:,} rows are held in memory."
    return None, [f"{note} Do without it to stream them."] * (rows > MANY_ROWS)


def _obstacle(args: argparse.Namespace) -> str | None:
    if args.command in ("scan", "shares", "adapt"):
        return f"c2st {args.command}"
    if getattr(args, "method", "auto") != "auto":
        return f"--method {args.method}"
    flags = ("cluster", "time", "pair", "count", "weight", "y_file")
    return next((f"--{flag.replace('_', '-')}" for flag in flags if getattr(args, flag)), None)


def _group(path: Path, folder: Folder | None, args: argparse.Namespace) -> _InFile | _InFolder:
    if folder is None:
        return _InFile(read_table(path, read_options(args)))
    return _InFolder(folder, folder.lengths)


def _split(folder: Folder, args: argparse.Namespace) -> dict[str, _InFile | _InFolder]:
    """One pass over the column of --group counts each group's rows in each file."""
    options = read_options(args)
    columns = [name for name in folder.columns if fold(name) == fold(args.group)]
    require(bool(columns), f"--group: {folder.path} has no column {args.group!r}. Check its name.")

    def labels(table: RawTable) -> np.ndarray:
        sources = Sources([replace(table, frame=table.frame[columns])], options)
        found = sources.column(columns[0], categorical=True)
        if args.missing == "raise":
            refuse_missing(pd.DataFrame({columns[0]: found}).isna(), sources)
        codes, levels = pd.factorize(found)
        return np.array([*(spelling.setdefault(fold(v), v) for v in levels), None], object)[codes]

    counts, spelling = [Counter[str]() for _ in folder.lengths], dict[str, str]()
    for k in track([k for k, length in enumerate(folder.lengths) if length], "counting"):
        for first, batch in folder.batches(k, BATCH_VALUES // 8, columns):
            table = folder.table([(first + np.arange(len(batch)), batch)])
            counts[k].update(pd.Series(labels(table)).value_counts().to_dict())
        require(
            len(spelling) <= limits.MAX_LEVELS,
            f"--group: column {columns[0]!r} has too many values. Choose another column.",
        )

    def group(name: str) -> _InFolder:
        return _InFolder(folder, [each[name] for each in counts], lambda t: labels(t) == name)

    return {name: group(name) for name in group_names(set(spelling.values()), columns[0], args)}
