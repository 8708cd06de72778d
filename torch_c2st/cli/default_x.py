"""Which columns make up X when the user names none, and why the others do not."""

import re

import numpy as np
import pandas as pd
import torch

from torch_c2st import limits
from torch_c2st.checks.leaks import GIVEAWAY_SHARE, level_share, range_shares
from torch_c2st.cli.groups import Groups
from torch_c2st.errors import InputError, listing, require
from torch_c2st.io.files import Files
from torch_c2st.io.table import fold

_UNNAMED = re.compile(r"\(unnamed column \d+\)|unnamed: \d+|__index_level_\d+__")
_NAMED_ID = re.compile(r"(?i:(?:^|[\W_])(?:id|uuid)$|^id[\W_])|[a-z]I[dD]$")


def default_x(groups: Groups, names: list[str], *, needs_overlap: bool) -> pd.DataFrame:
    """It fills in `groups.left_out`. Without `needs_overlap`, a measurement may part the groups."""
    files, left_out = groups.files, groups.left_out
    left_out |= {name: "is an unnamed index" for name in names if _is_index(groups, name)}
    uneven = {n: files.lacking(n) for n in names if files.lacking(n) and n not in left_out}
    # If every file lacks some column, one has most likely been renamed.
    require(
        len({path for paths in uneven.values() for path in paths}) < len(files.tables),
        f"The columns differ: not every file has {listing(uneven)}. Rename them, leave them "
        "out with --ignore, or choose columns with --x.",
    )
    for name, paths in uneven.items():
        left_out[name] = f"is not in {paths[0]}"
        files.notes.append(
            f"Column {name!r} is not in {paths[0]}, so it is left out. If Y depends on it, "
            "a shift in it will look like a changed relationship."
        )
    x = {name: _read(groups, name) for name in names if name not in left_out}
    for name, values in x.items():
        if reason := _objection(groups, name, values[groups.numbers >= 0], needs_overlap):
            left_out[name] = reason
    return pd.DataFrame({name: x[name] for name in x if name not in left_out})


def _read(groups: Groups, name: str) -> pd.Series:
    try:
        return groups.files.column(name)
    except InputError:
        # In an exact test X only says where to look, so a column of mixed values need not stop it.
        if "pairs" not in groups.columns:
            raise
        return groups.files.column(name, "category", ids=True)


def _is_index(groups: Groups, name: str) -> bool:
    """A column with no name may still hold measurements, or a few levels."""
    if not _UNNAMED.fullmatch(fold(name)):
        return False
    values = _read(groups, name).dropna()
    measured = values.dtype.kind == "f" and (values % 1).any()
    # Joined tables repeat their index, but hardly as often as a category repeats its levels.
    return not measured and values.nunique() >= min(limits.MIN_ROWS, len(values))


def _objection(groups: Groups, name: str, values: pd.Series, needs_overlap: bool) -> str | None:
    group, ids = groups.numbers[values.index], groups.columns.get("pairs")
    if values.isna().all():
        return "is empty"
    if _is_identifier(name, values, group):
        return "looks like an identifier"
    if not needs_overlap and values.dtype.kind == "f" and values.groupby(group).nunique().min() > 1:
        return None
    # A lone group has no rest, and of two groups each is the other's.
    numbers = np.unique(group)
    if any(_gives_away(values, group == k) for k in numbers[1 if len(numbers) < 3 else 0 :]):
        return "gives the group away"
    if ids is not None and values.groupby(ids).nunique().max() > 1:
        return "differs between the answers to one input"
    return None


def _is_identifier(name: str, values: pd.Series, group: np.ndarray) -> bool:
    present = values.dropna()
    numeric = values.dtype.kind == "f"
    if values.dtype.kind == "M" or (numeric and (present % 1).any()):
        return False
    distinct = values.groupby(group).nunique().sum() > 0.95 * len(present)
    if numeric:
        steps = values.diff(), values.groupby(group).diff()
        counts_up = any((each == 1).mean() > 0.9 for each in steps)
        return distinct and (counts_up or bool(_NAMED_ID.search(name)))
    # The calls read phrases as free text.
    phrases = np.mean([len(str(text).split()) > 2 for text in present.iloc[:500]]) > 0.5
    return not phrases and (distinct or present.nunique() > limits.MAX_LEVELS)


def _gives_away(values: pd.Series, inside: np.ndarray) -> bool:
    """Whether the column, or where it is missing, tells the rows `inside` from the rest."""
    second, ordered = torch.tensor(inside), values.dtype.kind in "fM"
    codes = pd.factorize(values.isna() if ordered else values, use_na_sentinel=False)[0]
    shares = [level_share(torch.tensor(codes), second)]
    if ordered:
        places = pd.factorize(values.fillna(values.median()), sort=True)[0]
        shares += range_shares(torch.tensor(places[:, None]).double(), second).tolist()
    return min(shares) <= GIVEAWAY_SHARE


def matched_repeats(groups: Groups, others: list[str]) -> bool:
    """Whether one of the `others` splits each input's rows alike in both groups.

    Such rows may be one answer under several rules, and are then no independent draws.
    """
    files, ids = groups.files, groups.columns["pairs"]
    rows = pd.DataFrame({"group": groups.numbers, "id": ids})[groups.numbers >= 0]
    if not rows.duplicated().any():
        return False
    for name in others:
        # A stack of its own, so that this reading leaves no note and no trace on X's.
        values = Files(files.tables, files.options).column(name, "words", ids=True)
        cells = rows.assign(value=values).groupby(["id", "value", "group"]).size()
        counts = cells.unstack(fill_value=0).reindex(columns=[0, 1], fill_value=0)
        answered = (counts.groupby("id").transform("sum") > 0).all(axis=1)
        split = counts[answered & (counts.groupby("id")[0].transform("size") > 1)]
        if len(split) and (split[0] == split[1]).mean() > 0.9:
            files.notes.append(
                f"Column {name!r} splits the rows of each {ids.name!r} alike in both groups, so "
                "they are taken as one cluster. If they are independent draws, pass --ignore with "
                "its name."
            )
            return True
    return False
