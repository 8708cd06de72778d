"""From the command's files and flags to groups of X and Y."""

import argparse
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.checks.leaks import GIVEAWAY_SHARE, shared_shares
from torch_c2st.cli.sources import Sources
from torch_c2st.data.sample import prepare
from torch_c2st.errors import listing, require
from torch_c2st.files.base import ReadOptions, fold
from torch_c2st.files.decoding import foreign_words

_UNNAMED = re.compile(r"\(unnamed column \d+\)|unnamed: \d+|__index_level_\d+__")
_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uuid|key|index|idx|no|nr|number|row)$|^id[\W_])|[a-z]I[dD]$|^#$"
)


@dataclass
class Inputs:
    x: pd.DataFrame
    y: pd.DataFrame
    group: np.ndarray
    names: list[str]
    cluster: np.ndarray | None
    loss: pd.DataFrame | None
    left_out: dict[str, str]
    notes: list[str]

    def split(self, values: pd.DataFrame | np.ndarray) -> list[pd.DataFrame | np.ndarray]:
        return [values[self.group == k] for k in range(len(self.names))]


def gather(args: argparse.Namespace) -> Inputs:
    require(bool(args.y or args.y_file), "Name the response with --y.")
    require(
        (len(args.files) == 1) == (args.group is not None),
        "Give a file for each group, or one file and the column that splits it with --group.",
    )
    hints = foreign_words(" ".join([*args.y, *args.x, args.group or ""]))
    options = ReadOptions(
        args.encoding,
        args.delimiter,
        args.decimal,
        args.header_row,
        args.date_order,
        args.sheet,
        tuple(args.na),
        hints,
    )
    sources = Sources(args.files, options)
    y_sources = _response_files(args, sources, options) if args.y_file else sources
    roles = {
        flag: sources.resolve(flag, [value] if value else [])
        for flag, value in (
            ("--group", args.group),
            ("--cluster", args.cluster),
            ("--loss", args.loss),
        )
    }
    y_names = y_sources.resolve("--y", args.y) if args.y else y_sources.names
    require(bool(y_names), "Name the response with --y.")
    roles["--y"] = [] if args.y_file else y_names
    x_names = sources.resolve("--x", args.x)
    for flag, others in (("--x", ("--y", "--group")), ("--y", ("--group",))):
        both = set(x_names if flag == "--x" else y_names) & {
            name for other in others for name in roles[other]
        }
        require(
            not both,
            f"Column {listing(both)} is given to {flag} and to {' or '.join(others)}. Give it "
            "one role.",
        )
    categorical = (
        sources.resolve("--categorical", args.categorical)
        if not args.y_file
        else [*args.categorical, *",".join(args.categorical).split(",")]
    )

    def frame(source: Sources, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: source.column(name, categorical=name in categorical) for name in names}
        )

    group, names = _groups(sources, roles["--group"], args.missing)
    left_out: dict[str, str] = {}
    if not x_names:
        taken = {
            *(name for each in roles.values() for name in each),
            *sources.resolve("--ignore", args.ignore, everywhere=False),
        }
        x_names = _shared_columns(sources, taken, left_out)
    x = frame(sources, x_names)
    if not args.x and x_names:
        x = _usable(x, group, left_out)
    require(
        not x.columns.empty,
        "No column is left for X"
        + "".join(f"; {name!r} {why}" for name, why in left_out.items())
        + ". Name some with --x.",
    )
    cluster = sources.column(roles["--cluster"][0], categorical=True) if args.cluster else None
    loss = frame(sources, roles["--loss"]) if args.loss else None
    inputs = Inputs(
        x, frame(y_sources, y_names), group, names, cluster, loss, left_out, sources.notes
    )
    if args.missing == "raise":
        _refuse_gaps(pd.concat([inputs.x, inputs.y, loss], axis=1), sources)
    return inputs


def _response_files(args: argparse.Namespace, sources: Sources, options: ReadOptions) -> Sources:
    require(
        len(args.y_file) == len(args.files), "Pass --y-file once for each file, in the same order."
    )
    responses = Sources(args.y_file, options)
    for x, y in zip(sources.tables, responses.tables, strict=True):
        require(
            len(x.frame) == len(y.frame),
            f"{x.path} has {len(x.frame)} rows but {y.path} has {len(y.frame)}. They must match.",
        )
    responses.resolve("--y-file", args.y or responses.names)
    return responses


def _groups(sources: Sources, column: list[str], missing: str) -> tuple[np.ndarray, list[str]]:
    """Number each row's group; -1 marks a row without one."""
    if not column:
        paths = [str(table.path) for table in sources.tables]
        names = (
            paths
            if len(set(paths)) == len(paths)
            else [f"{p} ({k})" for k, p in enumerate(paths, 1)]
        )
        group = np.repeat(np.arange(len(paths)), [len(table.frame) for table in sources.tables])
    else:
        values = sources.column(column[0], categorical=True)
        if missing == "raise":
            _refuse_gaps(pd.DataFrame({column[0]: values}), sources)
        elif (absent := int(pd.isna(values).sum())) > 0:
            sources.notes.append(f"Dropped {absent} rows with no {column[0]!r}.")
        names = sorted(set(values[~pd.isna(values)]), key=fold)
        require(
            2 <= len(names) <= limits.MAX_GROUPS,
            f"--group needs from 2 to {limits.MAX_GROUPS} values, and column {column[0]!r} has "
            f"{len(names):,}. Choose another column.",
        )
        group = pd.Index(names).get_indexer(pd.Index(values))
    for name, count in zip(
        names, np.bincount(group[group >= 0], minlength=len(names)), strict=True
    ):
        require(
            count >= limits.MIN_ROWS,
            f"Group {name!r} has too few rows: {count}. A test needs at least "
            f"{limits.MIN_ROWS} in each group.",
        )
    return group, names


def _shared_columns(sources: Sources, taken: set[str], left_out: dict[str, str]) -> list[str]:
    others = [name for name in sources.names if name not in taken]
    left_out |= {name: "is an unnamed index" for name in others if _UNNAMED.fullmatch(fold(name))}
    others = [name for name in others if name not in left_out]
    uneven = {name: sources.lacking(name) for name in others if sources.lacking(name)}
    # If every file lacks some column, one has most likely been renamed.
    require(
        len({path for paths in uneven.values() for path in paths}) < len(sources.tables),
        f"The columns differ: not every file has {listing(uneven)}. Rename them, leave them out "
        "with --ignore, or choose columns with --x.",
    )
    for name, paths in uneven.items():
        left_out[name] = f"is not in {paths[0]}"
        sources.notes.append(
            f"Column {name!r} is not in {paths[0]}, so it is left out. If Y depends on it, "
            "a shift in it will look like a changed relationship."
        )
    return [name for name in others if name not in uneven]


def _is_identifier(name: str, values: pd.Series, group: np.ndarray) -> bool:
    present = values.dropna()
    distinct = sum(part.nunique() for _, part in values.groupby(group)) > 0.95 * len(present)
    if values.dtype.kind != "f":
        return distinct or present.nunique() > limits.MAX_LEVELS
    if not distinct or (present % 1 != 0).any():
        return False
    counts_up = (present.diff() == 1).mean() > 0.9 or (
        present.groupby(group[present.index]).diff() == 1
    ).mean() > 0.9
    return bool(counts_up or _ID_NAME.search(name))


def _usable(x: pd.DataFrame, group: np.ndarray, left_out: dict[str, str]) -> pd.DataFrame:
    for name, values in x.items():
        if values.isna().all():
            left_out[str(name)] = "is empty"
        elif _is_identifier(str(name), values, group):
            left_out[str(name)] = "looks like an identifier"
    x = x.drop(columns=list(left_out), errors="ignore")
    if not x.columns.empty:
        parts = [(x[group == k], None) for k in range(group.max() + 1)]
        sample, _ = prepare(parts, seed=0, missing="keep", labelled=False)
        for k in range(len(parts) if len(parts) > 2 else 1):
            shares = shared_shares(sample.x, sample.group == k)
            left_out |= {
                n: "gives the group away"
                for n in x.columns
                if min(shares[n], shares.get(f"{n} is missing", 1)) <= GIVEAWAY_SHARE
            }
    return x.drop(columns=list(left_out), errors="ignore")


def _refuse_gaps(frame: pd.DataFrame, sources: Sources) -> None:
    gaps = frame.isna()
    counts = [
        f"{name!r} has {column.sum()} (first in {sources.locate(int(column.to_numpy().argmax()))})"
        for name, column in gaps.loc[:, gaps.any()].iloc[:, :12].items()
    ]
    require(
        not counts,
        f"{gaps.any(axis=1).sum()} rows have missing values: {'; '.join(counts)}. Pass "
        "--missing drop to leave "
        "those rows out, or --missing keep to treat a gap in X as information.",
    )
