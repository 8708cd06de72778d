"""From the command's files and flags to groups of X and Y."""

import argparse
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.cli import default_x
from torch_c2st.cli.sources import Sources, wanted_columns
from torch_c2st.data.ordering import packed_dates
from torch_c2st.data.tables.table import from_days, to_days
from torch_c2st.errors import listing, require, require_choice
from torch_c2st.findings import Settings
from torch_c2st.io.base import ReadOptions, fold
from torch_c2st.io.decoding import foreign_words
from torch_c2st.render.wording import printable

# In these commands, only the first group must have labels and losses.
_FIRST_LABELLED = ("shares", "adapt")


@dataclass
class Inputs:
    x: pd.DataFrame | None
    y: pd.DataFrame
    group: np.ndarray
    names: list[str]
    cluster: np.ndarray | None
    loss: pd.DataFrame | None
    prediction: pd.DataFrame | None
    time: Any
    left_out: dict[str, str]
    # Columns of dates that were left out of X, in days.
    other_dates: dict[str, np.ndarray]
    notes: list[str]
    # Each row's place in its own file.
    places: np.ndarray
    pair: np.ndarray | None
    count: np.ndarray | None
    weight: np.ndarray | None

    @property
    def columns(self) -> Settings:
        x = [] if self.x is None else list(self.x.columns)
        return {"x": x, "y": list(self.y.columns), "left_out": self.left_out}

    def split(self, values: Any) -> Any:
        """A list with each group's rows, or None for None."""
        return None if values is None else [values[self.group == k] for k in range(len(self.names))]


def say(kind: str, text: str) -> None:
    print(f"c2st: {kind}: {printable(text)}", file=sys.stderr)


def gather(args: argparse.Namespace, sources: Sources | None = None) -> Inputs:
    """Of all the rows, or of those in `sources`."""
    options = read_options(args)
    sources = sources or Sources.read(args.files, options, wanted_columns(args))
    y_sources = _response_files(args, sources, options) if args.y_file else sources
    if args.command in _FIRST_LABELLED:
        losses_too = [args.loss] if args.command == "shares" and args.loss else []
        sources.allow_absent([*args.y, *losses_too], keep=args.command == "adapt")
    y_names = y_sources.resolve("--y", args.y) or (y_sources.names if args.y_file else [])
    require(bool(y_names) or args.command == "weights", "Name the response with --y.")
    x_names = sources.resolve("--x", args.x)
    by, cluster, time, pair, count, weight = (
        _one_column(sources, args, flag)
        for flag in ("group", "cluster", "time", "pair", "count", "weight")
    )
    predictions = sources.resolve("--prediction", args.prediction)
    loss = [] if predictions or args.command == "adapt" else _one_column(sources, args, "loss")
    reserved = [*by, *(y_names if y_sources is sources else [])]
    twice = [name for name in reserved if (reserved + x_names).count(name) > 1]
    require(
        not twice,
        f"Column {listing(set(twice))} is named twice among --x, --y and --group. Give it one "
        "role.",
    )

    def named(flag: str, given: list[str]) -> list[str]:
        own = [name for name in given if args.y_file and not y_sources.lacking(name)]
        return y_sources.resolve(flag, own) + sources.resolve(
            flag, [n for n in given if n not in own]
        )

    categorical, numeric = (
        named("--categorical", args.categorical),
        named("--numeric", args.numeric),
    )
    require(
        not set(categorical) & set(numeric), "A column cannot be both --categorical and --numeric."
    )

    def frame(source: Sources, names: list[str]) -> pd.DataFrame:
        columns = {name: source.column(name, categorical=name in categorical) for name in names}
        return pd.DataFrame(
            {
                name: _typed(name, values, name in numeric, source)
                for name, values in columns.items()
            }
        )

    if args.command == "scan":
        group, names = np.zeros(sum(len(table.frame) for table in sources.tables), int), ["stream"]
    else:
        group, names = _groups(sources, by, args)
    times = _times(sources, time[0], args, group) if time else None
    left_out: dict[str, str] = {}
    other_dates: dict[str, np.ndarray] = {}
    x: Any
    if x_names:
        x = frame(sources, x_names)
    else:
        taken = {
            *reserved,
            *cluster,
            *pair,
            *count,
            *weight,
            *loss,
            *time,
            *predictions,
            *sources.resolve("--ignore", args.ignore, everywhere=False),
        }
        others = default_x.shared_columns(sources, taken, left_out)
        # In an exact test X only says where to look, so a column of mixed values need not stop it.
        categorical += [name for name in others if pair and not sources.is_readable(name)]
        shared = frame(sources, others)
        x = default_x.usable(shared, group, left_out)
        if pair and not x.columns.empty:
            x = default_x.of_the_input(x, sources.ids(pair[0]), group, left_out)
        other_dates = {
            name: shared[name].to_numpy()
            for name in shared
            if name in sources.dates and name in left_out
        }
    reasons = "".join(f"; {name!r} {why}" for name, why in left_out.items())
    if x.columns.empty and (pair or args.command == "scan"):
        x = None
    require(
        x is None or not x.columns.empty, f"No column is left for X{reasons}. Name some with --x."
    )
    y, losses = frame(y_sources, y_names), frame(sources, loss) if loss else None
    guesses = frame(sources, predictions) if predictions else None
    if args.missing == "raise":
        known = pd.concat([y, losses], axis=1).isna()
        known.loc[(group > 0) & (args.command in _FIRST_LABELLED)] = False
        known = pd.concat([known, None if guesses is None else guesses.isna()], axis=1)
        refuse_missing(
            pd.concat([None if x is None else x.isna(), known], axis=1).mul(group >= 0, axis=0),
            sources,
            () if x is None else x.columns,
        )
    # As dates again, so that a diagnosis names its ranges by the calendar.
    for name in sources.dates.intersection(() if x is None else x.columns):
        x[name] = _as_dates(sources, name, x[name].to_numpy())
    ids = sources.ids(cluster[0]) if cluster else None
    return Inputs(
        x,
        y,
        group,
        names,
        ids,
        losses,
        guesses,
        times,
        left_out,
        other_dates,
        sources.notes,
        sources.places(),
        sources.ids(pair[0]) if pair else None,
        _row_numbers(sources, "--count", count, group),
        _row_numbers(sources, "--weight", weight, group),
    )


def _row_numbers(
    sources: Sources, flag: str, column: list[str], group: np.ndarray
) -> np.ndarray | None:
    """They are checked here too, where a fault can be placed in its file."""
    if not column:
        return None
    values = sources.column(column[0])
    numbers = pd.to_numeric(values, errors="coerce").astype(np.float64)
    wrong = ~(np.isfinite(numbers) & (numbers >= 0)) & (group >= 0)
    row = int(wrong.argmax())
    held = "nothing" if pd.isna(values[row]) else f"{values[row]!s:.60}"
    require(
        not wrong.any(),
        f"{flag}: {sources.locate(row)} holds {held} in {column[0]!r}. Give it a number, 0 or "
        "more.",
    )
    return numbers


def _typed(name: str, values: np.ndarray, as_numbers: bool, sources: Sources) -> Any:
    """The files' readers have decided, so a category is declared as one."""
    if values.dtype != object:
        return values
    if not as_numbers:
        return pd.Categorical(values)
    numbers = pd.to_numeric(values, errors="coerce")
    wrong = pd.isna(numbers) & ~pd.isna(values)
    row = int(wrong.argmax())
    require(
        not wrong.any(),
        f"--numeric: {sources.locate(row)} holds {values[row]!r:.60} in {name!r}. Correct it.",
    )
    return numbers.astype(np.float64)


def _as_dates(sources: Sources, name: str, days: np.ndarray) -> pd.Series:
    exact, dates = sources.moments(name), pd.Series(from_days(days))
    if exact is not None and np.allclose(to_days(exact), days, rtol=0, atol=1e-6, equal_nan=True):
        return exact
    return dates.dt.tz_localize("UTC") if sources.zones(name) == {True} else dates


def _unpacked(values: np.ndarray, name: str, order: str | None) -> Any:
    """Numbers such as 31012024 are dates, and do not sort as numbers."""
    if (spelling := packed_dates(values)) is None:
        return values
    require(
        order in ("dmy", "mdy") or "%d" not in spelling,
        f"--time: column {name!r} holds numbers such as {np.nanmax(values):.0f}, which look like "
        "dates with the year last. Pass --date-order dmy or --date-order mdy.",
    )
    if "%d" in spelling:
        spelling = ("%d%m" if order == "dmy" else "%m%d") + spelling[-2:]
    digits = len(pd.Timestamp(0).strftime(spelling))
    texts = pd.Series([f"{value:0{digits}.0f}" for value in values])
    stamps = pd.to_datetime(texts, format=spelling, errors="coerce")
    wrong = stamps.isna() & ~np.isnan(values)
    require(
        not wrong.any(),
        f"--time: {texts[wrong.argmax()]} in {name!r} is no date under --date-order {order}.",
    )
    return stamps


def _times(sources: Sources, name: str, args: argparse.Namespace, group: np.ndarray) -> Any:
    """Dates or numbers. A row with no time leaves its `group`, if missing values are allowed."""
    values = sources.column(name)
    require(
        values.dtype != object,
        f"--time: column {name!r} holds words. Name one of dates or numbers.",
    )
    require(
        len(sources.zones(name)) < 2,
        f"--time: column {name!r} mixes dates with and without a time zone. Choose one way.",
    )
    if args.missing == "raise":
        refuse_missing(pd.DataFrame({name: values}).isna(), sources)
    elif (absent := np.isnan(values)).any():
        sources.notes.append(f"Dropped {absent.sum()} rows with no {name!r}.")
        group[absent] = -1
    if name in sources.dates:
        return _as_dates(sources, name, values)
    return _unpacked(values, name, args.date_order)


def read_options(args: argparse.Namespace) -> ReadOptions:
    flags = ("encoding", "delimiter", "decimal", "header_row", "no_header", "date_order", "sheet")
    hints = foreign_words(" ".join([*args.y, *args.x, args.group or ""]))
    return ReadOptions(
        **{flag: getattr(args, flag) for flag in flags}, na=tuple(args.na), hints=hints
    )


def _one_column(sources: Sources, args: argparse.Namespace, flag: str) -> list[str]:
    value = getattr(args, flag)
    found = sources.resolve(f"--{flag}", [] if value is None else [value])
    require(value is None or len(found) == 1, f"--{flag} takes one column, not {value!r}.")
    return found


def _response_files(args: argparse.Namespace, sources: Sources, options: ReadOptions) -> Sources:
    require(args.command != "shares", "shares takes its classes from the first file. Use --y.")
    require(
        len(args.y_file) == len(args.files), "Pass --y-file once for each file, in the same order."
    )
    responses = Sources.read(args.y_file, options)
    for x, y in zip(sources.tables, responses.tables, strict=True):
        require(
            len(x.frame) == len(y.frame),
            f"{x.path} has {len(x.frame)} rows but {y.path} has {len(y.frame)}. They must match.",
        )
    responses.resolve("--y-file", args.y or responses.names)
    return responses


def _groups(
    sources: Sources, column: list[str], args: argparse.Namespace
) -> tuple[np.ndarray, list[str]]:
    """Number each row's group; -1 marks a row without one."""
    if not column:
        require(not args.only, "--only chooses among the values of --group. Pass that too.")
        names = file_names(sources.paths)
        group = np.repeat(np.arange(len(names)), [len(table.frame) for table in sources.tables])
    else:
        values = sources.column(column[0], categorical=True)
        if args.missing == "raise":
            refuse_missing(pd.DataFrame({column[0]: values}).isna(), sources)
        elif (absent := int(pd.isna(values).sum())) > 0:
            sources.notes.append(f"Dropped {absent} rows with no {column[0]!r}.")
        names = group_names(set(values[~pd.isna(values)]), column[0], args)
        group = pd.Index(names).get_indexer(pd.Index(values))
    for name, count in zip(
        names, np.bincount(group[group >= 0], minlength=len(names)), strict=True
    ):
        require(
            count >= limits.MIN_ROWS or args.count is not None,
            f"Group {name!r} has too few rows: {count}. A test needs at least "
            f"{limits.MIN_ROWS} in each group. If each row is a cell of a table, pass --count.",
        )
    return group, names


def file_names(paths: list[Path]) -> list[str]:
    distinct = len(set(paths)) == len(paths)
    return [str(path) if distinct else f"{path} ({k})" for k, path in enumerate(paths, 1)]


def group_names(values: set[str], column: str, args: argparse.Namespace) -> list[str]:
    names = sorted(values, key=fold)
    if wanted := [
        each for text in args.only for each in ([text] if text in names else text.split(","))
    ]:
        spelt = {fold(name): name for name in names}
        for each in wanted:
            require_choice("--only", spelt.get(fold(each), each), names)
        names = list(dict.fromkeys(spelt[fold(each)] for each in wanted))
    require(
        2 <= len(names) <= limits.MAX_GROUPS,
        f"--group needs from 2 to {limits.MAX_GROUPS} values, and column {column!r} has "
        f"{len(names):,}. Choose another column.",
    )
    return names


def refuse_missing(blanks: pd.DataFrame, sources: Sources, of_x: Collection[str] = ()) -> None:
    counts = [
        f"{name!r} has {column.sum()} (first in {sources.locate(int(column.to_numpy().argmax()))})"
        for name, column in blanks.loc[:, blanks.any()].iloc[:, :12].items()
    ]
    read = " that were read" * any(table.where is not None for table in sources.tables)
    keep = ", or --missing keep to treat those of X as information"
    require(
        not counts,
        f"There are missing values in {blanks.any(axis=1).sum()} of {len(blanks)} rows{read}: "
        f"{'; '.join(counts)}. Pass --missing drop to leave those rows out"
        f"{keep if any(name in of_x for name in blanks.columns[blanks.any()]) else ''}.",
    )
