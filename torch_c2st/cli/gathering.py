"""From the command's flags to the columns that it passes to a call."""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.cli.default_x import DefaultX, matched_repeats
from torch_c2st.cli.groups import Groups, one_column, read_groups
from torch_c2st.errors import listing, require
from torch_c2st.findings import Settings
from torch_c2st.io.cells import Kind
from torch_c2st.io.dates import unpacked
from torch_c2st.io.files import Files, split_names
from torch_c2st.io.reading import read_tables
from torch_c2st.io.streams import StoredRows
from torch_c2st.io.table import fold

# The flags that name one column, and the arguments that these columns become.
_ARGUMENTS = {
    "cluster": "clusters",
    "time": "time",
    "pair": "pairs",
    "count": "counts",
    "weight": "weights",
}


@dataclass
class Inputs:
    """`columns` has "x", "y" and any other argument with a value for each row, for all the rows.

    `left_out` says why a column is not in X, and `numeric_y` are the columns of Y that a flag
    declares to be numbers.
    """

    groups: Groups
    columns: dict[str, Any]
    left_out: dict[str, str]
    numeric_y: list[str]

    def __getitem__(self, argument: str) -> Any:
        """Its value for each group, or None."""
        return self.groups.split(self.columns.get(argument))

    @property
    def places(self) -> list[list[int]]:
        """Where each group's rows are in their file."""
        return [each.tolist() for each in self.groups.split(self.groups.files.places)]

    @property
    def settings(self) -> Settings:
        x, y = (list(self.columns.get(role, ())) for role in "xy")
        return {"x": x, "y": y, "left_out": self.left_out}

    def stored(self, roles: list[str], missing: str) -> list[StoredRows]:
        """The groups that stream, with these of their arguments."""
        names = {role: list(self.columns[role]) for role in roles if role in self.columns}
        return [StoredRows(each, self.groups.files, names, missing) for each in self.groups.sources]


def gather(args: argparse.Namespace) -> Inputs:
    groups = read_groups(args)
    files = groups.files
    _require_groups(args, groups)
    # These commands need labels and losses in the first group alone.
    partly_known = args.command in ("shares", "adapt")
    responses = _response_files(args, files) if args.y_file else files
    y = responses.resolve("--y", args.y, first_only=partly_known)
    y = y or (responses.names if args.y_file else [])
    require(bool(y) or args.command == "weights", "Name the response with --y.")
    x, predictions = files.resolve("--x", args.x), files.resolve("--prediction", args.prediction)
    loss = []
    if args.loss and not predictions and args.command != "adapt":
        loss = [one_column(files, "--loss", args.loss, first_only=partly_known)]
    single = {
        flag: one_column(files, f"--{flag}", getattr(args, flag))
        for flag in ("group", *_ARGUMENTS)
        if getattr(args, flag) is not None
    }
    roles = [*x, *([] if args.y_file else y), single.get("group")]
    twice = {name for name in roles if roles.count(name) > 1}
    require(
        not twice,
        f"Column {listing(twice)} is named twice among --x, --y and --group. Give it one role.",
    )
    kinds = _declared_kinds(args, files, responses)

    def frame(source: Files, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame({name: source.column(name, kinds.get(fold(name))) for name in names})

    columns: dict[str, Any] = {
        argument: _row_values(args, groups, flag, single[flag])
        for flag, argument in _ARGUMENTS.items()
        if flag in single
    }
    taken = {*roles, *single.values(), *loss, *predictions, *_ignored(args, files)}
    default = DefaultX(groups, kinds, columns.get("pairs"))
    columns["x"] = frame(files, x) if x else default.choose(taken)
    dates = [name for name in default.left_out if files.kind(name) == "date"]
    if dates and args.command in ("test", "diagnose") and not columns.keys() & {"time", "pairs"}:
        files.notes.append(
            f"The dates in {listing(dates)} are left out of X. If rows that are close in time may "
            "be alike, pass --time with that column, or the test rejects too often."
        )
    if "pairs" in columns and "clusters" not in columns:
        others = [name for name in files.names if name not in taken]
        if matched_repeats(groups, columns["pairs"], others):
            columns["clusters"] = columns["pairs"]
    if columns["x"].columns.empty:
        reasons = "".join(f"; {name!r} {why}" for name, why in default.left_out.items())
        require(
            "pairs" in columns or args.command == "scan",
            f"No column is left for X{reasons}. Name some with --x.",
        )
        del columns["x"]
    if args.command == "shares":
        # Whatever the second file has for its labels is not read.
        responses = Files(files.tables[:1], files.options)
    named = ("y", responses, y), ("loss", responses if partly_known else files, loss)
    for role, source, names in (*named, ("predictions", files, predictions)):
        if names:
            columns[role] = frame(source, names).reindex(range(len(files.places)))
    if args.missing == "raise":
        _refuse_missing(groups, columns, partly_known)
    numeric_y = [name for name in y if kinds.get(fold(name)) == "number"]
    return Inputs(groups, columns, default.left_out, numeric_y)


def _require_groups(args: argparse.Namespace, groups: Groups) -> None:
    several = args.command in ("test", "scan") and args.pair is None
    require(
        len(groups.names) == 2 or several,
        f"{args.command} compares two groups, and there are {len(groups.names)}. Run 'c2st test' "
        "to find which groups differ, then choose two with --only.",
    )
    cure = " If each row is a cell of a table, pass --count."
    for name, rows in zip(groups.names, groups.split(groups.numbers), strict=True):
        require(
            len(rows) >= limits.MIN_ROWS or args.count is not None,
            f"Group {name!r} has too few rows: {len(rows)}. It needs at least {limits.MIN_ROWS}."
            + (cure if args.command in ("test", "diagnose") else ""),
        )


def _response_files(args: argparse.Namespace, files: Files) -> Files:
    require(args.command != "shares", "shares takes its classes from the first file. Use --y.")
    require(
        len(args.y_file) in (len(args.files), len(files.tables)),
        "Pass --y-file once for each file, in the same order.",
    )
    responses = Files(read_tables(args.y_file[: len(files.tables)], files.options), files.options)
    for x, y in zip(files.tables, responses.tables, strict=True):
        require(
            x.size == y.size,
            f"{x.path} has {x.size} rows but {y.path} has {y.size}. They must match.",
        )
    responses.resolve("--y-file", args.y or responses.names)
    files.notes += responses.notes
    responses.notes = files.notes
    return responses


def _declared_kinds(args: argparse.Namespace, files: Files, responses: Files) -> dict[str, Kind]:
    """By folded name."""

    def named(flag: str) -> set[str]:
        given = getattr(args, flag)
        of_y = [name for name in given if not responses.lacking(name)]
        names = files.resolve(f"--{flag}", [n for n in given if n not in of_y], first_only=True)
        return set(map(fold, [*of_y, *names]))

    categorical, numeric = named("categorical"), named("numeric")
    require(not categorical & numeric, "A column cannot be both --categorical and --numeric.")
    kinds: dict[str, Kind] = dict.fromkeys(categorical, "category")
    return kinds | dict.fromkeys(numeric, "number")


def _ignored(args: argparse.Namespace, files: Files) -> list[str]:
    """Any one file may have them. Those of a folder were not even read."""
    own = {fold(name): name for name in files.names}
    unread = {name for table in files.tables for name in table.unread}
    names = split_names(args.ignore, own)
    blocks = files.resolve("--ignore", [n for n in names if fold(n) not in {*own, *unread}])
    return [*blocks, *(own[fold(name)] for name in names if fold(name) in own)]


def _row_values(args: argparse.Namespace, groups: Groups, flag: str, name: str) -> pd.Series:
    """They are checked here too, where a fault can be placed in its file."""
    files = groups.files
    if flag in ("count", "weight"):
        values = files.column(name, "number")
        wrong = ~(values >= 0) & (groups.numbers >= 0)
        require(
            not wrong.any(),
            f"--{flag}: {files.locate(wrong.argmax())} needs a number, 0 or more, in {name!r}.",
        )
        return values
    if flag == "time":
        values = files.column(name)
        if files.kind(name) == "digits":
            values = files.column(name, "number")
        require(
            files.kind(name) not in ("words", "category"),
            f"--time: column {name!r} holds words. Name one of dates or numbers.",
        )
        values = unpacked(values, args.date_order)
    else:
        values = files.column(name, "words", ids=True)
    groups.require_known(values, args.missing)
    return values


def _refuse_missing(groups: Groups, columns: dict[str, Any], partly_known: bool) -> None:
    blanks = []
    for role in ("x", "y", "loss", "predictions"):
        if role in columns:
            first_only = partly_known and role in ("y", "loss")
            needed = groups.numbers == 0 if first_only else groups.numbers >= 0
            blanks.append(columns[role].isna() & np.c_[needed])
    groups.files.refuse_missing(pd.concat(blanks, axis=1), list(columns.get("x", ())))
