"""The command's groups when they lie in folders, and are too many to hold."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from torch_c2st import limits
from torch_c2st.data.partitions import StoredGroup, Sums, added, rows_by_group
from torch_c2st.errors import require
from torch_c2st.io.cells import parse
from torch_c2st.io.files import Files, respelt, spell_alike
from torch_c2st.io.folders import Folder
from torch_c2st.io.table import RawTable, ReadOptions, fold
from torch_c2st.progress import track

Source = Folder | RawTable


def sample_of(sources: list[Source]) -> list[RawTable]:
    """The rows of two groups from which their columns are chosen and typed."""
    rows = rows_by_group((sources[0].size, sources[1].size), limits.MAX_UNSTREAMED_ROWS)
    return [source.take(own) for source, own in zip(sources, rows, strict=True)]


class StoredRows(StoredGroup):
    """A group that a call reads part by part. `arguments` names the columns of x, y and the rest.

    They are typed as the `sample` was.
    """

    def __init__(
        self, source: Source, sample: Files, arguments: dict[str, list[str]], missing: str
    ) -> None:
        self.size, self.width = source.size, sum(map(len, arguments.values()))
        self._source, self._sample = source, sample
        self._arguments, self._missing = arguments, missing

    def take(self, rows: np.ndarray) -> dict[str, Any]:
        return self._typed(self._source.take(rows))

    def parts(self) -> Iterator[dict[str, pd.DataFrame]]:
        return map(self._typed, self._source.parts())

    def total(self, work: Callable[[Any, Any, str], Sums]) -> Sums:
        return added(work(part["x"], part["y"], "") for part in self.parts())

    def _typed(self, table: RawTable) -> dict[str, pd.DataFrame]:
        frames = {role: self._sample.later(table, own) for role, own in self._arguments.items()}
        if self._missing == "raise":
            blanks = pd.concat([frame.isna() for frame in frames.values()], axis=1)
            Files([table], self._sample.options).refuse_missing(blanks, self._arguments["x"])
        return frames


def split_folder(
    folder: Folder,
    name: str,
    choose: Callable[[set[str]], list[str]],
    options: ReadOptions,
    missing: str,
    notes: list[str],
) -> dict[str, Folder]:
    """The groups that `choose` picks among a column's values. One pass counts their rows."""
    columns = [each for each in folder.columns if fold(each) == fold(name)]
    require(bool(columns), f"--group: {folder.path} has no column {name!r}. Check its name.")

    def labels(table: RawTable) -> pd.Series:
        return parse(table, name, options, "words")

    counts, total = [Counter[str]() for _ in folder.lengths], Counter[str]()
    for k in track(np.flatnonzero(folder.lengths).tolist(), "counting"):
        for batch in folder.batches(k, columns):
            table = folder.table([batch])
            found = labels(table)
            if missing == "raise":
                Files([table], options).refuse_missing(found.isna().to_frame(name))
            counts[k].update(found.value_counts().to_dict())
        total += counts[k]
        require(
            len(total) <= limits.MAX_LEVELS,
            f"--group: column {name!r} has too many values. Choose another column.",
        )
    if total.total() < folder.size:
        notes.append(f"Dropped {folder.size - total.total()} rows with no {name!r}.")
    texts = pd.Series(list(total), list(total), dtype=object)
    levels = respelt(texts, spell_alike(name, [dict(total.most_common())], options, notes))

    def group(level: str) -> Folder:
        spellings = texts[levels == level].tolist()
        lengths = [sum(own[text] for text in spellings) for own in counts]
        return folder.only(lambda table: labels(table).isin(spellings).to_numpy(), lengths)

    return {level: group(level) for level in choose(set(levels))}
