"""From the command's flags to the columns that it passes to a call."""

import argparse

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.cli.default_x import default_x, matched_repeats
from torch_c2st.cli.groups import Groups, one_column, read_groups
from torch_c2st.data.inputs import PossibleTime
from torch_c2st.errors import listing, require, require_choice
from torch_c2st.io.cells import TEXT_KINDS
from torch_c2st.io.dates import require_sortable
from torch_c2st.io.files import Files, split_names
from torch_c2st.io.reading import read_tables
from torch_c2st.io.table import RawTable, fold

# The flags that name one column, and the arguments that these columns become.
_ARGUMENTS = {
    "cluster": "clusters",
    "time": "time",
    "pair": "pairs",
    "count": "counts",
    "weight": "weights",
}


def gather(args: argparse.Namespace) -> Groups:
    groups = read_groups(args)
    files = groups.files
    _require_groups(args, groups)
    # These commands need labels and losses in the first group alone.
    monitors = args.command == "diagnose" and args.purpose == "monitor" and args.pair is None
    partly_known = args.command in ("shares", "adapt") or (monitors and not groups.sources)
    responses = _response_files(args, files) if args.y_file else files
    y = responses.resolve("--y", args.y, first_only=partly_known)
    y = y or (responses.names if args.y_file else [])
    require(bool(y) or args.command == "weights", "Name the response with --y.")
    x, predictions = files.resolve("--x", args.x), files.resolve("--prediction", args.prediction)
    loss = []
    if args.loss and (args.command == "shares" or not (predictions or args.command == "adapt")):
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
    tables = [*files.tables, *responses.tables]
    categorical, numeric, ignored = (
        _named(flag, getattr(args, flag), tables) for flag in ("categorical", "numeric", "ignore")
    )
    require(not categorical & numeric, "A column cannot be both --categorical and --numeric.")
    declared = dict.fromkeys(categorical, "category") | dict.fromkeys(numeric, "number")
    files.declared = declared
    columns = groups.columns
    for flag, argument in _ARGUMENTS.items():
        if flag in single:
            columns[argument] = _row_values(files, flag, single[flag])
            groups.require_known(columns[argument], args.missing)
    taken = {*roles, *single.values(), *loss, *predictions}
    others = [name for name in files.names if name not in taken and fold(name) not in ignored]
    compares = args.command != "adapt"
    columns["x"] = files.frame(x) if x else default_x(groups, others, needs_overlap=compares)
    dates = [name for name in groups.left_out if files.kinds.get(name) == "date"]
    if args.command in ("test", "diagnose") and not columns.keys() & {"time", "pairs"}:
        groups.time = False if args.no_time else _possible_time(groups, dates)
    if "pairs" in columns and "clusters" not in columns and matched_repeats(groups, others):
        columns["clusters"] = columns["pairs"]
    if columns["x"].columns.empty:
        reasons = "".join(f"; {name!r} {why}" for name, why in groups.left_out.items())
        require(
            "pairs" in columns or args.command == "scan",
            f"No column is left for X{reasons}. Name some with --x.",
        )
        del columns["x"]
    if args.command == "shares":
        # Whatever the second file has for its labels is not read.
        responses = Files(files.tables[:1], files.options)
    responses.declared = declared
    named = ("y", responses, y), ("loss", responses if partly_known else files, loss)
    for role, source, names in (*named, ("predictions", files, predictions)):
        if names:
            columns[role] = source.frame(names).reindex(range(len(files.places)))
    if args.missing == "raise":
        _refuse_missing(groups, partly_known)
    return groups


def _possible_time(groups: Groups, dates: list[str]) -> PossibleTime | None:
    """The first column of dates that X leaves out, and that every row has."""
    for name in dates:
        days = None if groups.files.lacking(name) else groups.files.column(name)
        if days is not None and days[groups.numbers >= 0].notna().all():
            return PossibleTime(name, groups.split(days))
    return None


def _require_groups(args: argparse.Namespace, groups: Groups) -> None:
    several = args.command in ("test", "scan") and args.pair is None
    require(
        len(groups.names) == 2 or several,
        f"{args.command} compares two groups, and there are {len(groups.names)}. Run 'c2st test' "
        "to find which groups differ, then choose two with --only.",
    )
    cure = " If each row is a cell of a table, pass --count."
    fewest = limits.MIN_ROWS if args.pair is None else limits.MIN_EXACT_ROWS
    for k, name in enumerate(groups.names):
        rows = int((groups.numbers == k).sum())
        require(
            rows >= fewest or args.count is not None or len(groups.names) > 2,
            f"Group {name!r} has too few rows: {rows}. It needs at least {fewest}."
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


def _named(flag: str, values: list[str], tables: list[RawTable]) -> set[str]:
    """Folded names, which any one file may have. Those of a folder may not even have been read."""
    known = {name: [name] for table in tables for name in (*table.names, *table.unread)}
    known |= {fold(name): own for table in tables for name, own in table.blocks.items()}
    names = list(map(fold, split_names(values, known)))
    for name in names:
        require_choice(f"--{flag} column", name, known)
    return {fold(column) for name in names for column in known[name]}


def _row_values(files: Files, flag: str, name: str) -> pd.Series:
    if flag in ("cluster", "pair"):
        return files.column(name, "words", ids=True)
    if flag in ("count", "weight"):
        return files.column(name, "number")
    times = files.column(name)
    if files.kinds[name] in TEXT_KINDS:
        require(
            all(str(text).isdecimal() for text in times.dropna()),
            f"--time: column {name!r} holds words. Name one of dates or numbers.",
        )
        times = files.column(name, "number")
    require_sortable(times)
    return times


def _refuse_missing(groups: Groups, partly_known: bool) -> None:
    blanks = []
    for role in ("x", "y", "loss", "predictions"):
        if role in groups.columns:
            first_only = partly_known and role in ("y", "loss")
            needed = groups.numbers == 0 if first_only else groups.numbers >= 0
            blanks.append(groups.columns[role].isna() & np.c_[needed])
    groups.files.refuse_missing(pd.concat(blanks, axis=1), list(groups.columns.get("x", ())))
