"""A group of Dask collections. Each partition is read where it lies, by the user's scheduler."""

import pickle
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed

from torch_c2st.data.groups import require_same_order, row_labels
from torch_c2st.data.partitions import StoredGroup, Sums, added, rows_by_part
from torch_c2st.data.tables.containers import to_table
from torch_c2st.errors import require
from torch_c2st.runtime import chunks

# Sums are merged so many at a time, so that few of them wait in a worker's memory.
_FAN_IN = 8
_PRINTED_LIST = re.compile(r"\[[-+.,\deE\s]*\d[-+.,\deE\s]*\]")


class DaskGroup(StoredGroup):
    """`arguments` has X first, and each name ends in the group's number, as in "x1" and "loss1"."""

    def __init__(self, arguments: dict[str, Any], missing: str) -> None:
        self._parts, self._missing = _partitions(arguments), missing
        # Dask merges partitions as it optimises, so the rows are counted in this very graph.
        self._lengths = list(dask.compute(*map(delayed(_checked_length), self._parts)))
        self.size = sum(self._lengths)
        require(self.size > 0, f"{next(iter(arguments))} has no rows.")
        self.width = sum(len(each.columns) if each.ndim == 2 else 1 for each in arguments.values())

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        jobs = rows_by_part(rows, self._lengths)
        parts = dask.compute(*(self._task(_take, k, own, self._missing) for k, own in jobs))
        return {
            name[:-1]: _joined([part[name] for part in parts]).set_axis(rows) for name in parts[0]
        }

    def total(self, work: Callable[[Any, Any, str], Sums]) -> Sums:
        # Dask's own way with tensors does not keep every shape.
        pickled = delayed(pickle.dumps(work))
        tasks = [self._task(_sum, k, pickled) for k, length in enumerate(self._lengths) if length]
        while len(tasks) > 1:
            tasks = [delayed(added)(tasks[some]) for some in chunks(len(tasks), _FAN_IN)]
        return tasks[0].compute()

    def _task(self, work: Callable[..., Any], k: int, *job: Any) -> Any:
        """work(partition k's arguments, k, *job), delayed."""
        return delayed(_run)(work, self._parts[k], self._lengths[k], k, *job)


def _partitions(arguments: dict[str, Any]) -> list[Any]:
    """Delayed parts, each with the same rows of every argument."""
    first, x = next(iter(arguments.items()))
    for name, each in arguments.items():
        require(
            isinstance(each, dd.DataFrame | dd.Series),
            f"{name} must be a Dask DataFrame or Series, as the other arguments are. Convert it "
            "with dask.dataframe.from_pandas or from_dask_array, or compute the others.",
        )
        require(
            each.npartitions == x.npartitions,
            f"{first} has {x.npartitions} partitions but {name} has {each.npartitions}. "
            "Take both from one DataFrame.",
        )
    # Dask merges the small partitions of a read, and may merge two reads differently.
    if len({each.optimize().npartitions for each in arguments.values()}) > 1:
        own = (each.to_delayed(optimize_graph=False) for each in arguments.values())
        join = partial(delayed(_side_by_side), names=list(arguments))
        return [join(*each) for each in zip(*own, strict=True)]
    # One graph for all of them, so that a partition that they share is computed once.
    together = dd.map_partitions(
        _side_by_side,
        *arguments.values(),
        names=list(arguments),
        meta=pd.Series(dtype=object),
        align_dataframes=False,
        enforce_metadata=False,
    )
    return together.to_delayed()


def _side_by_side(*parts: Any, names: list[str]) -> Any:
    return pd.Series([dict(zip(names, parts, strict=True))], dtype=object)


def _checked_length(part: Any) -> int:
    for name, each in part.iloc[0].items():
        for cell in each.iloc[:1].to_numpy(object).ravel():
            require(
                not (isinstance(cell, str) and _PRINTED_LIST.fullmatch(cell)),
                f"{name} holds lists or arrays that have become text, such as {cell!r:.30}. Dask "
                'does that unless dask.config.set({"dataframe.convert-string": False}) comes '
                "first. Set it, or give each value a column.",
            )
    require_same_order(row_labels(part.iloc[0]))
    return len(next(iter(part.iloc[0].values())))


def _joined(parts: list[Any]) -> Any:
    """Partitions may each have their own levels of a category, which stays one."""
    whole, first = pd.concat(parts, ignore_index=True), parts[0]
    if whole.ndim == 1:
        return whole.astype("category") if isinstance(first.dtype, pd.CategoricalDtype) else whole
    return whole.astype(dict.fromkeys(first.select_dtypes("category").columns, "category"))


def _run(work: Callable[..., Any], part: Any, length: int, number: int, *job: Any) -> Any:
    for name, each in part.iloc[0].items():
        require(
            len(each) == length,
            f"Partition {number} of {name} has {len(each):,} rows, where X had {length:,}. Take X "
            "and Y from one DataFrame, and call .persist() on it if it is drawn at random.",
        )
    return work(part.iloc[0], number, *job)


def _take(arguments: dict[str, Any], number: int, rows: np.ndarray, missing: str) -> dict[str, Any]:
    taken = {name: each.iloc[rows] for name, each in arguments.items()}
    for name, each in taken.items():
        # Here a missing value can still be named by its own row.
        if missing == "raise" and each.isna().to_numpy().any():
            table = to_table(arguments[name], name)
            replace(table, argument=f"{name}, in partition {number},").require_complete()
    return taken


def _sum(arguments: dict[str, Any], number: int, pickled: bytes) -> Any:
    x, y, *_ = arguments.values()
    return pickle.loads(pickled)(x, y, f", in partition {number}")
