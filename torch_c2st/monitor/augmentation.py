"""Notice a loader whose rows change at each read, and find a way to read them as they are.

Each way is tried on a few rows. It must give the same values twice, and values that the loader's
own augmentation could have come from, so that no normalisation or label is lost with the noise.
"""

import copy
import re
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset

from torch_c2st.data.datasets import is_hub_dataset, locate, transform_of
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import checksum
from torch_c2st.data.reach import reachable
from torch_c2st.data.rows import concatenate, take_rows
from torch_c2st.data.tables.pictures import is_picture
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.monitor.blends import in_one_form
from torch_c2st.monitor.feed import Feed
from torch_c2st.monitor.pipelines import TRANSFORMS, muted, random_steps
from torch_c2st.runtime import global_rng_restored

_OF_LABELS = re.compile(r"target|label|mask")
_CACHES = ("_load_cache_item", "_cachecheck")
# Of each row, its X and then its Y, each as a list of arrays.
Values = list[list[list[np.ndarray]]]


@dataclass(frozen=True)
class Way:
    """A way to read a feed.

    Attributes:
        dataset: Its own, or a twin with the current data's transform if `borrowed`.
        steps: The random steps of its pipelines, which are skipped.
        alone: Each row is read from a twin that has no other row to blend it with.
        own_labels: Y is that of the feed's own dataset.
    """

    dataset: Any
    steps: list[Any] = field(default_factory=list)
    borrowed: bool = False
    alone: bool = False
    own_labels: bool = False

    @contextmanager
    def applied(self, feed: Feed) -> Iterator[Any]:
        """Gives the dataset to read meanwhile."""
        with muted(feed.loader, self.steps):
            yield _Alone(self.dataset) if self.alone else self.dataset

    def at(self, feed: Feed, places: np.ndarray) -> Iterator[Streamed]:
        with self.applied(feed) as dataset:
            pieces = feed.at(dataset, places)
            if not self.own_labels:
                yield from pieces
                return
            labels = [piece.y for piece in feed.at(feed.dataset, places)]
            rows = (take_rows(y, slice(k, k + 1)) for y in labels for k in range(len(y)))
            for piece in pieces:
                yield replace(piece, y=concatenate([next(rows) for _ in range(len(piece))]))


@dataclass
class Probe:
    """Two readings of a feed's first rows."""

    feed: Feed

    def __post_init__(self) -> None:
        self.one, self.two = _read_twice(self.feed, Way(self.feed.dataset))
        self.x_steady, self.y_steady = (_equal(self.one, self.two, part) for part in (0, 1))
        # Other rows cannot be told from the same ones, augmented.
        labelled = len({checksum(row[1]) for row in self.one}) > 1
        self.shuffles = self.feed.places is None and not (
            self.x_steady or (labelled and self.y_steady)
        )
        self.varies = not (self.shuffles or (self.x_steady and self.y_steady))

    def steady_way(self, model: "Probe | None") -> Way | None:
        """`model` is the current data, which may lend its transform, and has the best shapes."""
        found = None
        for way in self._ways(model):
            with suppress(Exception):
                one, two = _read_twice(self.feed, way)
                steady = all(_equal(one, two, part) for part in (0, 1))
                if steady and self._could_come_from(one, way):
                    shapes = _shapes(one)
                    if shapes == _shapes((model or self).one):
                        return way
                    if shapes == _shapes(self.one) or len(_shapes(self.one)) > 1:
                        found = found or way
        return found

    def _ways(self, model: "Probe | None") -> Iterator[Way]:
        """From the one that changes least. A transform that is one function may normalise too."""
        feed, dataset, indexed = self.feed, self.feed.dataset, self.feed.places is not None

        def skipping(whole: bool) -> Way:
            return Way(dataset, random_steps(feed.loader, lambda: feed.head(dataset), whole))

        # MONAI keeps the results of its first steps, and would keep those of another pipeline.
        cached = any(hasattr(type(each), name) for each in reachable(dataset) for name in _CACHES)
        ways = [skipping(whole=False)]
        if indexed and not cached and model is not None and not model.varies:
            lender = _transforming(model.feed.dataset)
            names = [name for name in _transforms(lender) if not _OF_LABELS.search(name)]
            own_labels = self.y_steady and any(row[1] for row in self.one)
            for chosen in [*([name] for name in names), *[names] * (len(names) != 1)]:
                twin = _with_transform_of(lender, dataset, chosen)
                ways.append(Way(twin, borrowed=True, own_labels=own_labels))
        yield from ways
        if not cached:
            yield (whole := skipping(whole=True))
            ways.append(whole)
        if indexed:
            yield from (replace(way, alone=True) for way in ways)

    def _could_come_from(self, rows: Values, way: Way) -> bool:
        if len(rows) != len(self.one):
            return not way.borrowed  # A step that was skipped made several crops of a row.
        readings = (rows, self.one, self.two)
        if not way.own_labels and (way.borrowed or self.y_steady):
            # A flip or a crop moves the labels of a mask, and hardly changes their quantiles.
            profiles = [[_quantiles(row[1]) for row in each] for each in readings]
            if not _within_reach(*profiles):
                return False
        clean, one, two = ([_flat(row[0]) for row in each] for each in readings)
        alike = all(len(a) == len(b) for a, b in zip(one, two, strict=True))
        paired = len(_shapes(rows + self.one + self.two)) == 1
        if paired and not _within_reach(clean, one, two):
            return False
        values, noisy = np.concatenate(clean), np.concatenate(one + two)
        centre, least = noisy.mean(), noisy.var() / 25
        if alike:
            # What two readings have in common is the row's own, and the rest may be noise.
            common = [((a - centre) * (b - centre)).mean() for a, b in zip(one, two, strict=True)]
            least = np.mean(common) - 3 * np.std(common) / len(common) ** 0.5
        spread = least / 2 <= values.var() <= 2.5 * noisy.var()
        return bool(spread and abs(values.mean() - centre) <= noisy.std() / 2)


def _read_twice(feed: Feed, way: Way) -> list[Values]:
    heads = []
    for seed in range(2):
        with global_rng_restored(seed), way.applied(feed) as dataset:
            heads.append(feed.head(dataset))
    both, first = in_one_form(heads[0] + heads[1]), len(heads[0])
    return [
        [[_arrays(p.x, k), _arrays(p.y, k)] for p in pieces for k in range(len(p))]
        for pieces in (both[:first], both[first:])
    ]


def _arrays(value: Any, row: int | None = None) -> list[np.ndarray]:
    if value is None:
        return []
    value = value if row is None else take_rows(value, slice(row, row + 1))
    if isinstance(value, Tensor):
        return [value.detach().cpu().float().numpy()]
    if is_picture(value) or (isinstance(value, np.ndarray) and value.dtype != object):
        return [np.asarray(value, np.float32)]
    if isinstance(value, Mapping | list | tuple) and not has_tokens(value):
        parts = value.values() if isinstance(value, Mapping) else value
        return [array for part in parts for array in _arrays(part)]
    if isinstance(value, int | float):
        return [np.array(value, np.float32)]
    return [np.frombuffer(checksum(value).to_bytes(4), np.uint8) / np.float32(255)]


def _equal(one: Values, two: Values, part: int) -> bool:
    """But for the rounding of a row that was blended with itself."""
    first, second = ([array for row in each for array in row[part]] for each in (one, two))
    return [each.shape for each in first] == [each.shape for each in second] and all(
        np.allclose(a, b, 1e-5, 1e-5 * np.median(abs(_flat([a]))), equal_nan=True)
        for a, b in zip(first, second, strict=True)
        if not np.array_equal(a, b)
    )


def _shapes(rows: Values) -> set[tuple[Any, ...]]:
    return {tuple(array.shape for array in row[0]) for row in rows}


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(np.concatenate([[], *map(np.ravel, arrays)]), posinf=0, neginf=0)


def _quantiles(arrays: list[np.ndarray]) -> np.ndarray:
    values = _flat(arrays)
    return np.quantile(values if len(values) else [0], np.linspace(0, 1, 101))


def _within_reach(clean: list[np.ndarray], one: list[np.ndarray], two: list[np.ndarray]) -> bool:
    """A row lies at most twice as far from its readings as they do from one another."""
    rows, a, b = map(np.concatenate, (clean, one, two))
    far = (np.square(rows - a).sum() + np.square(rows - b).sum()) / 2
    return bool(far <= 4 * np.square(a - b).sum() + 1e-10 * np.square(a).sum())


@dataclass
class _Same:
    """Has one row at every index."""

    rows: Any
    place: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: Any) -> Any:
        return self.rows[(self.place, *key[1:]) if isinstance(key, tuple) else self.place]


@dataclass
class _Alone:
    """A dataset that blends a row with another of its own finds only that row to blend it with."""

    dataset: Any

    def __getitem__(self, place: int) -> Any:
        dataset, place = locate(self.dataset, place)

        def only(held: Any) -> Any:
            if isinstance(held, str | Mapping) or not isinstance(held, Sized):
                return held
            if getattr(held, "ndim", 1) and len(held) == len(dataset):
                return _Same(held, place)
            return tuple(map(only, held)) if type(held) is tuple else held

        twin = copy.copy(dataset)
        vars(twin).update({name: only(held) for name, held in vars(dataset).items()})
        return twin[place]


def _transforms(dataset: Any) -> dict[str, Any]:
    held = getattr(dataset, "__dict__", {})
    return {name: value for name, value in held.items() if TRANSFORMS.search(name)}


def _inner(dataset: Any) -> str | None:
    """The attribute by which a subset, or a wrapper like it, holds its dataset."""
    held = getattr(dataset, "__dict__", {})
    return next((name for name in ("dataset", "subset", "base", "ds") if name in held), None)


def _transforming(dataset: Any) -> Any:
    """The first dataset under the wrappers that has a transform."""
    if isinstance(dataset, ConcatDataset):
        return _transforming(dataset.datasets[0])
    name = None if _transforms(dataset) else _inner(dataset)
    return dataset if name is None else _transforming(getattr(dataset, name))


def _with_transform_of(model: Any, dataset: Any, names: list[str]) -> Any:
    """A shallow copy of `dataset`, which shares its rows."""
    if is_hub_dataset(dataset) and (transform := transform_of(model)):
        shape = model.format
        columns = None if shape["columns"] == model.column_names else shape["columns"]
        return dataset.with_transform(transform, columns, shape["output_all_columns"])
    twin = copy.copy(dataset)
    if shared := {name: vars(model)[name] for name in names if name in _transforms(dataset)}:
        vars(twin).update(shared)
    elif isinstance(dataset, ConcatDataset):
        twin.datasets = [_with_transform_of(model, each, names) for each in dataset.datasets]
    elif name := _inner(dataset):
        setattr(twin, name, _with_transform_of(model, getattr(dataset, name), names))
    return twin
