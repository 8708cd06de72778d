"""Which columns make up X when the user names none, and why the others do not."""

import re

import numpy as np
import pandas as pd
import torch

from torch_c2st import limits
from torch_c2st.checks.leaks import GIVEAWAY_SHARE, level_share, range_shares
from torch_c2st.cli.sources import Sources
from torch_c2st.errors import listing, require
from torch_c2st.io.base import fold

_UNNAMED = re.compile(r"\(unnamed column \d+\)|unnamed: \d+|__index_level_\d+__")
_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uuid|key|index|idx|no|nr|number|row)$|^id[\W_])|[a-z]I[dD]$|^#$"
)


def shared_columns(sources: Sources, taken: set[str], left_out: dict[str, str]) -> list[str]:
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


def usable(x: pd.DataFrame, group: np.ndarray, left_out: dict[str, str]) -> pd.DataFrame:
    for name, values in x.items():
        if values.isna().all():
            left_out[str(name)] = "is empty"
        elif _is_identifier(str(name), values, group):
            left_out[str(name)] = "looks like an identifier"
        elif _gives_away(values[group >= 0], group[group >= 0]):
            left_out[str(name)] = "gives the group away"
    return x.drop(columns=list(left_out), errors="ignore")


def of_the_input(
    x: pd.DataFrame, ids: np.ndarray, group: np.ndarray, left_out: dict[str, str]
) -> pd.DataFrame:
    """A column that differs between the answers to one input is an outcome, and no part of X."""
    varies = (x[group >= 0].groupby(ids[group >= 0]).nunique() > 1).any()
    left_out |= dict.fromkeys(x.columns[varies], "differs between the answers to one input")
    return x.loc[:, ~varies]


def _gives_away(values: pd.Series, group: np.ndarray) -> bool:
    """Whether the column, or where it is missing, tells some group from the rest."""
    numeric = values.dtype.kind == "f"
    codes = torch.tensor(
        pd.factorize(values.isna() if numeric else values, use_na_sentinel=False)[0]
    )
    for k in range(1 if group.max() == 1 else 0, group.max() + 1) if group.max() else ():
        second = torch.tensor(group == k)
        share = level_share(codes, second)
        if numeric:
            filled = torch.tensor(values.fillna(values.median()).to_numpy())[:, None]
            share = min(share, float(range_shares(filled, second)))
        if share <= GIVEAWAY_SHARE:
            return True
    return False
