"""Read a dataset or loader a batch at a time, without holding its raw rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from torch_c2st.data.batches import BatchSplitter, Columns, collate, keys_of, reorders
from torch_c2st.data.class_names import named_classes
from torch_c2st.data.datasets import hub_batches, is_hub_dataset
from torch_c2st.data.encoders.encoder import BATCH_ROWS, Encoder
from torch_c2st.data.language import Answers
from torch_c2st.data.passes import (
    checksum,
    cloned,
    first_of_two_passes,
    generators_restored,
    in_batches,
    loader_behind,
    loader_of,
    own_collator,
    plan_of,
)
from torch_c2st.data.rows import concatenate, row_count, take_rows
from torch_c2st.data.tables.tokens import has_tokens, with_tokens
from torch_c2st.errors import blamed_on, require
from torch_c2st.progress import track
from torch_c2st.runtime import Rng

_NO_LABELS = (
    "yields no labels, or only ones that copy its input. Yield (x, y) batches, name them with "
    "columns=, or test X alone with marginal_test."
)
# So many first batches of two passes show whether a stream keeps its order.
_BATCHES_COMPARED = 8
# So many rows show whether a collator keeps their order.
_ROWS_COLLATED = 32


@dataclass(frozen=True)
class Streamed:
    """The rows of a dataset or loader, encoded. A call takes them as it takes their source.

    Attributes:
        places: Their indices in the dataset.
        classes: The names of the numbers that `y` holds.
        texts: The parts of X that were strings before any encoder.
        served: The order of the loader's own sampler, if it is the same on each pass.
        behind: The loader that an iterator drew from, if it showed.
        learned: X may be the features of a model that trained on some of these rows.
        show: Gives a row's X and Y for a person, or None if its dataset's own will do.
    """

    x: Any
    y: Any
    places: np.ndarray | None = None
    classes: list[str] | None = None
    texts: dict[str, list[Any]] = field(default_factory=dict)
    source: Any = None
    columns: Columns | None = None
    served: list[int] | None = None
    behind: DataLoader | None = None
    learned: bool = False
    show: Callable[[int], tuple[Any, Any] | None] | None = None

    def __len__(self) -> int:
        return row_count(self.x)

    @property
    def dataset(self) -> Any:
        return self.source.dataset if isinstance(self.source, DataLoader) else self.source

    def taken(self, rows: np.ndarray) -> "Streamed":
        by_row = {name: getattr(self, name) for name in ("x", "y", "places", "texts")}
        picked = {name: take_rows(part, rows) for name, part in by_row.items() if part is not None}
        return replace(self, **picked)

    def numbered(self, first: int) -> "Streamed":
        return replace(self, places=np.arange(first, first + len(self)))

    def aligned(self, values: Any, argument: str) -> Any:
        """A value for each row, such as a weight, in the order of these rows.

        The user gives one for each row of the dataset, or each row that a fixed sampler serves.
        """
        if self.places is None:
            source = self.source if self.behind is None else self.behind
            require(
                not _shuffles(source, self.columns),
                f"{argument} cannot be matched with rows that come in another order on each pass. "
                "Turn off the shuffling, or pass a Dataset with a length, or the loader of one.",
            )
            require(
                not _sorts(source, self.columns),
                f"{argument} cannot be matched with rows that the collator puts in another order. "
                "Keep their order there, or pass a loader with batch_size=1.",
            )
            return values
        count, size = row_count(values), len(self.dataset)
        if self.served is not None and count == len(self.served):
            require(
                count != size or self.served == list(range(size)),
                f"{argument} could follow the dataset's order, or that of the loader's sampler. "
                "Pass the dataset for the first, or Subset(dataset, list(sampler)) for the second.",
            )
            distinct, first = np.unique(self.served, return_index=True)
            return take_rows(values, first[np.searchsorted(distinct, self.places)])
        require(
            count == size,
            f"{argument} has {count} values. It needs one for each of the dataset's {size} rows.",
        )
        return take_rows(values, self.places)


def is_stream(data: Any) -> bool:
    return isinstance(data, Streamed | DataLoader | Dataset | Iterator) or is_hub_dataset(data)


def as_loader(source: Any) -> Any:
    if isinstance(source, Dataset) or is_hub_dataset(source):
        return DataLoader(source, BATCH_ROWS, collate_fn=collate)
    return source


def read_stream(
    source: Any,
    argument: str,
    x_encoder: Encoder | None,
    y_encoder: Encoder | None,
    *,
    labelled: bool | None,
    columns: Columns | None = None,
) -> Streamed:
    """All rows: in the dataset's order and each once, if that is known.

    If `labelled` is None, they may have labels or not.
    """
    if isinstance(source, Streamed):
        return source
    split = BatchSplitter(source, columns)

    def read(batch: Any) -> Streamed:
        x, y = split(batch)
        require(y is not None or not labelled or has_tokens(x), f"{argument} {_NO_LABELS}")
        if labelled is False:
            y = None
        if y is not None and y_encoder:
            y = y_encoder.encode(y)
        elif x_encoder and not isinstance(y, Answers):
            y = with_tokens(y, x)
        return Streamed(x_encoder.encode(x) if x_encoder else x, y, texts=_strings(x))

    cure = "Check that it yields batches, or pass its dataset."
    with generators_restored(source), blamed_on(f"{argument} could not be read", cure):
        behind = loader_behind(source) if isinstance(source, Iterator) else None
        batches, indices, served = _whole_pass(source, columns, x_encoder is not None)
        parts = [read(batch) for batch in split.settle(track(batches, argument))]
    require(bool(parts), f"{argument} yields no batches. Pass a loader that has rows.")
    rows = joined(parts, indices)
    rows = replace(rows, source=source, columns=split.columns, served=served, behind=behind)
    require(rows.y is not None or not labelled, f"{argument} {_NO_LABELS}")
    if rows.places is not None and (np.diff(rows.places) < 0).any():
        rows = rows.taken(rows.places.argsort())
    return rows if y_encoder else with_classes(rows)


def _whole_pass(
    source: Any, columns: Columns | None, encoded: bool
) -> tuple[Iterable[Any], list[int] | None, list[int] | None]:
    """The batches, the index in the dataset of each of their rows, and the sampler's own order."""
    if is_hub_dataset(source):
        keys = keys_of(*columns) if columns and columns[0] != "input_ids" else None
        sized = isinstance(source, Sized) and not isinstance(source, IterableDataset)
        indices = list(range(len(source))) if sized else None
        return hub_batches(source, keys, BATCH_ROWS), indices, indices
    loader = as_loader(source)
    # A subclass may do anything to the batches as it serves them.
    if type(loader).__iter__ is DataLoader.__iter__ and (plan := plan_of(loader)):
        if not _sorts(loader, columns):
            return loader_of(loader, plan.batches), plan.places, plan.served
        # A row alone keeps its place, but is not padded to the shape of the others.
        rows, read = _some_rows(loader), _collated(loader, columns)
        if encoded or len({getattr(read([row])[0], "shape", None) for row in rows}) == 1:
            return loader_of(loader, in_batches(plan.places, 1)), plan.places, plan.served
        return loader_of(loader, plan.batches), None, None
    return loader, None, None


def _strings(x: Any) -> dict[str, list[Any]]:
    parts = x if isinstance(x, Mapping) else {"x": x}
    return {
        key: list(part)
        for key, part in parts.items()
        if isinstance(part, list | tuple) and all(isinstance(cell, str | None) for cell in part)
    }


def joined(parts: list[Streamed], indices: list[int] | None) -> Streamed:
    """Batches' rows as one. `indices` are the places in the dataset that they were made from."""
    answers = any(isinstance(part.y, Answers) for part in parts)
    # A collate function that drops or packs rows leaves their places unknown.
    known = indices is not None and len(indices) == sum(map(len, parts))
    places = np.array(indices) if known else None
    if answers:
        # Where no row of a batch has a prompt, there is no answer to it either.
        answered = np.repeat([part.y is not None for part in parts], list(map(len, parts)))
        places = None if places is None else places[answered]
        parts = [part for part in parts if part.y is not None]
    require(
        len({part.y is None for part in parts}) == 1,
        "Some batches have labels and others have none. Yield (x, y) in all, or in none.",
    )
    x = concatenate([part.x for part in parts])
    y = None if parts[0].y is None else concatenate([part.y for part in parts], labels=True)
    keys = [key for key in parts[0].texts if all(key in part.texts for part in parts)]
    texts = {key: concatenate([part.texts[key] for part in parts]) for key in keys}
    return Streamed(x, Answers(y) if answers and y else y, places, texts=texts)


def with_classes(rows: Streamed) -> Streamed:
    key = rows.columns[1] if rows.columns else None
    y, classes = named_classes(rows.source, key, rows.y, rows.places)
    return replace(rows, y=y, classes=classes)


def _shuffles(source: Any, columns: Columns | None) -> bool:
    """Y decides if there is one, since X may be augmented. An iterator cannot be read again."""
    if isinstance(source, Iterator):
        return False
    if (plan := plan_of(source)) and plan.served is None:
        return True
    split = BatchSplitter(source, columns)

    def mark(batch: Any) -> int:
        x, y = split(batch)
        return checksum(x if y is None else y)

    with generators_restored(source):
        one, two = first_of_two_passes(as_loader(source), _BATCHES_COMPARED, mark)
    return one != two


def _sorts(loader: Any, columns: Columns | None) -> bool:
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None or loader.batch_size == 1:
        return False
    if loader.collate_fn in (default_collate, collate):
        return False
    # A collator that takes only its own batches gives no answer.
    with suppress(Exception), generators_restored(loader):
        return reorders(_some_rows(loader), _collated(loader, columns))
    return False


def _some_rows(loader: DataLoader) -> list[Any]:
    dataset: Any = loader.dataset
    if isinstance(dataset, IterableDataset):
        return cloned(list(islice(dataset, _ROWS_COLLATED)))
    places = Rng(0).permutation(len(dataset))[:_ROWS_COLLATED].tolist()
    return [cloned(dataset[place]) for place in places]


def _collated(loader: DataLoader, columns: Columns | None) -> Callable[[list[Any]], Any]:
    split = BatchSplitter(loader, columns)
    return lambda rows: split(own_collator(loader.collate_fn)(rows))
