"""From the command's files and flags to its groups of rows."""

import argparse
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.data.inputs import PossibleTime
from torch_c2st.errors import require, require_choice
from torch_c2st.findings import Settings
from torch_c2st.io.files import Files, split_names
from torch_c2st.io.folders import Folder
from torch_c2st.io.reading import read_table, read_tables
from torch_c2st.io.streams import Source, StoredRows, sample_of, split_folder
from torch_c2st.io.table import ReadOptions, fold

_READING_FLAGS = "encoding delimiter decimal header_row no_header date_order sheet spellings"
_COLUMN_FLAGS = "x y group cluster time pair count weight loss prediction categorical numeric"


@dataclass
class Groups:
    """`numbers` has the group of each row of the files, or -1 for none.

    If the groups stream from their `sources`, the files hold a sample of them. `columns` has "x",
    "y" and any other argument, for all the rows, and `left_out` says why a column is not in X.
    `time` stands in for a column of times, if none was named.
    """

    files: Files
    names: list[str]
    numbers: np.ndarray
    sources: list[Source] = field(default_factory=list)
    columns: dict[str, Any] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    time: PossibleTime | bool | None = None

    def __getitem__(self, argument: str) -> Any:
        """Its value for each group, or None."""
        return self.split(self.columns[argument]) if argument in self.columns else None

    def split(self, values: Any) -> tuple[Any, ...]:
        return tuple(values[self.numbers == k] for k in range(len(self.names)))

    def places(self, group: int) -> list[int]:
        """Where its rows are in their file."""
        return self.files.places[self.numbers == group].tolist()

    @property
    def settings(self) -> Settings:
        x, y = (list(self.columns.get(role, ())) for role in "xy")
        return {"x": x, "y": y, "left_out": self.left_out}

    def further(self, source: Source, roles: Collection[str], missing: str) -> StoredRows:
        """These arguments of other rows, typed as they are here."""
        names = {role: list(self.columns[role]) for role in roles if role in self.columns}
        return StoredRows(source, self.files, names, missing)

    def require_known(self, values: pd.Series, missing: str) -> None:
        """A row cannot do without this value, so if missing values are allowed it is dropped."""
        absent = values.isna() & (self.numbers >= 0)
        if missing == "raise":
            self.files.refuse_missing(absent.to_frame())
        elif absent.any():
            self.files.notes.append(f"Dropped {absent.sum()} rows with no {values.name!r}.")
            self.numbers[absent] = -1


def read_groups(args: argparse.Namespace) -> Groups:
    options, notes = _read_options(args), list[str]()
    # The third file of adapt is only corrected, and has no say in the remedy.
    paths = args.files[:2] if args.command == "adapt" else args.files
    streamed = _streamed_groups(args, paths, options, notes)
    sources = list(streamed.values())
    files = Files(sample_of(sources) if sources else read_tables(paths, options), options)
    files.notes += notes
    if args.command == "scan":
        return Groups(files, ["stream"], np.zeros_like(files.owners))
    if streamed or args.group is None:
        return Groups(files, list(streamed) or _file_names(paths), files.owners.copy(), sources)
    labels = files.column(one_column(files, "--group", args.group), "words")
    Groups(files, [], files.owners.copy()).require_known(labels, args.missing)
    names = _group_names(args, set(labels.dropna()))
    return Groups(files, names, pd.Index(names).get_indexer(labels))


def one_column(files: Files, flag: str, value: str, *, first_only: bool = False) -> str:
    found = files.resolve(flag, [value], first_only=first_only)
    require(len(found) == 1, f"{flag} takes one column, not {value!r}.")
    return found[0]


def _read_options(args: argparse.Namespace) -> ReadOptions:
    def named(flags: str) -> frozenset[str]:
        given = [getattr(args, flag) or [] for flag in flags.split()]
        texts = [text for each in given for text in ([each] if isinstance(each, str) else each)]
        return frozenset(map(fold, [*texts, *split_names(texts)]))

    asked, ignored = named(_COLUMN_FLAGS), named("ignore")
    needed = asked | {name.partition("[")[0] for name in asked}
    return ReadOptions(
        **{flag: getattr(args, flag) for flag in _READING_FLAGS.split()},
        na=tuple(args.na),
        names=asked,
        wanted=lambda name: fold(name) in needed or not (args.x or fold(name) in ignored),
    )


def _file_names(paths: list[Path]) -> list[str]:
    distinct = len(set(paths)) == len(paths)
    return [str(path) if distinct else f"{path} ({k})" for k, path in enumerate(paths, 1)]


def _group_names(args: argparse.Namespace, values: set[str]) -> list[str]:
    names = sorted(values, key=lambda name: (fold(name), name))
    if args.only:
        spelt = {fold(name): name for name in names}
        asked = split_names(args.only, spelt)
        chosen = [each if each in values else spelt.get(fold(each), each) for each in asked]
        for each in chosen:
            require_choice("--only", each, names)
        names = list(dict.fromkeys(chosen))
    require(
        2 <= len(names) <= limits.MAX_GROUPS,
        f"--group needs from 2 to {limits.MAX_GROUPS} values, and column {args.group!r} has "
        f"{len(names):,}. Choose another column.",
    )
    return names


def _streamed_groups(
    args: argparse.Namespace, paths: list[Path], options: ReadOptions, notes: list[str]
) -> dict[str, Source]:
    """Two groups by name, or none if all the rows are to be held in memory."""
    folders = {path: Folder(path, options.wanted) for path in paths if path.is_dir()}
    rows = sum(folder.size for folder in folders.values())
    if rows <= limits.MAX_UNSTREAMED_ROWS:
        return {}
    obstacle = _obstacle(args)
    if not obstacle and args.group:
        choose = partial(_group_names, args)
        split = split_folder(folders[paths[0]], args.group, choose, options, args.missing, notes)
        if len(split) == 2:
            return dict(split)
    elif not obstacle and len(paths) == 2:
        sources = [folders.get(path) or read_table(path, options) for path in paths]
        return dict(zip(_file_names(paths), sources, strict=True))
    obstacle = obstacle or "Anything but two groups"
    require(
        rows * max(folder.width for folder in folders.values()) <= limits.MAX_GATHERED_CELLS,
        f"{obstacle} cannot stream, and {rows:,} rows are too many to read at once. Do without it, "
        "or run on a sample of the files.",
    )
    notes.append(
        f"{obstacle} cannot stream, so all {rows:,} rows are held in memory. Do without it to "
        "stream them."
    )
    return {}


def _obstacle(args: argparse.Namespace) -> str | None:
    if args.command in ("scan", "shares", "adapt"):
        return f"c2st {args.command}"
    if args.method != "auto":
        return f"--method {args.method}"
    flags = ("cluster", "time", "pair", "count", "weight", "y_file")
    return next((f"--{flag.replace('_', '-')}" for flag in flags if getattr(args, flag)), None)
