"""Two groups of Dask collections. Each partition is read where it lies, by the user's scheduler."""

import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from torch_c2st.data.partitions import BATCH_VALUES, Stream, Sums, added, rows_by_part
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.table import require_same_order, row_labels, to_table
from torch_c2st.errors import require
from torch_c2st.runtime import Rng, chunks

# Sums are merged so many at a time, so that few of them wait in a worker's memory.
_FAN_IN = 8
_PRINTED_LIST = re.compile(r"\[[-+.,\deE\s]*\d[-+.,\deE\s]*\]")

InPandas = tuple[list[tuple[Any, Any]], dict[str, Any]]


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "npartitions")


@dataclass(frozen=True)
class _Group:
    """`parts` are delayed dicts, with the same rows of each argument."""

    parts: list[Any]
    lengths: list[int]
    notes: list[str]

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "_Group":
        import dask
        import dask.dataframe as dd
        import pandas as pd

        (first, x), *others = arguments.items()
        for name, each in arguments.items():
            require(
                is_dask(each) and hasattr(each, "divisions"),
                f"{name} must be a Dask DataFrame or Series, as the other arguments are. "
                "Convert it "
                "with dask.dataframe.from_pandas or from_dask_array, or compute the others.",
            )
        for name, each in others:
            require(
                each.npartitions == x.npartitions,
                f"{first} has {x.npartitions} partitions but {name} has {each.npartitions}. "
                "Take both from one DataFrame.",
            )
        # One graph for all of them, so that a partition that they share is computed once.
        together = dd.map_partitions(
            _side_by_side,
            *arguments.values(),
            names=list(arguments),
            meta=pd.Series(dtype=object),
            align_dataframes=False,
            enforce_metadata=False,
        )
        # Dask merges small partitions of a read as it optimises, and may merge two reads
        # differently.
        if len({each.optimize().npartitions for each in arguments.values()}) == 1:
            parts = together.to_delayed()
        else:
            own = (each.to_delayed(optimize_graph=False) for each in arguments.values())
            join = partial(dask.delayed(_side_by_side), names=list(arguments))
            parts = [join(*each) for each in zip(*own, strict=True)]
        # So the rows are counted in this very graph.
        lengths, notes = zip(*dask.compute(*map(dask.delayed(_survey), parts)), strict=True)
        return cls(parts, list(lengths), list(dict.fromkeys(chain(*notes))))

    def tasks(self, work: Callable[..., Any], jobs: dict[int, tuple[Any, ...]]) -> list[Any]:
        """work(the partition's arguments, its number, *job), for the partitions in `jobs`."""
        from dask import delayed

        return [
            delayed(_run)(work, self.parts[k], self.lengths[k], k, *job) for k, job in jobs.items()
        ]


def _side_by_side(*parts: Any, names: list[str]) -> Any:
    import pandas as pd

    return pd.Series([dict(zip(names, parts, strict=True))], dtype=object)


def _survey(part: Any) -> tuple[int, list[str]]:
    """A partition's rows, and the notes that its rows would get in pandas."""
    x = next(iter(part.iloc[0].values()))
    for name, each in part.iloc[0].items():
        for cell in each.iloc[:1].to_numpy(object).ravel():
            require(
                not (isinstance(cell, str) and _PRINTED_LIST.fullmatch(cell)),
                f"{name} holds lists or arrays that have become text, such as {cell!r:.30}. Dask "
                'does that unless dask.config.set({"dataframe.convert-string": False}) comes '
                "first. Set it, or give each value a column.",
            )
    require_same_order(row_labels(part.iloc[0]))
    return len(x), []


def _joined(parts: list[Any]) -> Any:
    """Partitions may each have their own levels of a category, which stays one."""
    import pandas as pd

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
            to_table(arguments[name], name).require_complete(f"{name}, in partition {number},")
    return taken


def _sum(arguments: dict[str, Any], number: int, fitted: bytes, group: int, width: int) -> Any:
    (x, y, *_), (later, sums) = arguments.values(), pickle.loads(fitted)
    runs = chunks(len(x), max(1, BATCH_VALUES // width))
    return added(
        sums(
            later.read(x.iloc[r], y.iloc[r], group, f", in partition {number} from row {r.start},")
        )
        for r in runs
    )


class DaskGroups(Stream):
    """`beside` has other arguments of `prepare`, which may be pairs of collections too.

    `latest` holds the groups and those arguments as they were last taken, in pandas.
    """

    latest: InPandas

    def __init__(
        self,
        groups: list[tuple[Any, Any]],
        beside: dict[str, Any],
        prepare: Callable[..., tuple[Sample, Rng]],
        missing: str,
    ) -> None:
        by_row = {name: pair for name, pair in beside.items() if isinstance(pair, tuple | list)}
        for name, pair in by_row.items():
            require(len(pair) == 2, f"{name} must be two Dask Series, one for each group.")
        named = [
            {f"x{k + 1}": x, f"y{k + 1}": y}
            | {f"{name}{k + 1}": v[k] for name, v in by_row.items()}
            for k, (x, y) in enumerate(groups)
        ]
        self._groups, self._prepare = [_Group.of(each) for each in named], prepare
        self._beside, self._by_row = beside, list(by_row)
        n1, n2 = (sum(each.lengths) for each in self._groups)
        width = sum(len(each.columns) if each.ndim == 2 else 1 for each in named[0].values())
        super().__init__((n1, n2), width, missing)
        self.notes = [note for group in self._groups for note in group.notes]

    def whole(self) -> InPandas:
        """All rows, and the other arguments of `prepare`."""
        groups, beside = self._in_pandas([np.arange(size) for size in self.sizes])
        return groups, beside | {"notes": self.notes}

    def take(self, rows: list[np.ndarray]) -> Sample:
        groups, beside = self.latest = self._in_pandas(rows)
        return self._prepare(groups, notes=self.notes, **beside)[0]

    def _in_pandas(self, rows: list[np.ndarray]) -> InPandas:
        import dask

        tasks = [
            group.tasks(_take, {k: (r, self.missing) for k, r in rows_by_part(own, group.lengths)})
            for group, own in zip(self._groups, rows, strict=True)
        ]
        taken = [
            [_joined([part[name] for part in parts]) for name in parts[0]]
            for parts in dask.compute(*tasks)
        ]
        xs, ys, *rest = zip(*taken, strict=True)
        return list(zip(xs, ys, strict=True)), self._beside | dict(
            zip(self._by_row, rest, strict=True)
        )

    def total(self, sums: Callable[[Sample], Sums]) -> Sums:
        from dask import delayed

        # Dask's own way with tensors does not keep every shape.
        fitted = delayed(pickle.dumps((self.later, sums)))
        tasks = [
            task
            for g, group in enumerate(self._groups)
            for task in group.tasks(
                _sum, {k: (fitted, g, self.width) for k, n in enumerate(group.lengths) if n}
            )
        ]
        while len(tasks) > 1:
            tasks = [delayed(added)(tasks[some]) for some in chunks(len(tasks), _FAN_IN)]
        return tasks[0].compute()
