"""Notice a loader whose rows change at each read, and find a way to read them as they are.

Each way is tried on a few rows. It must give the same values twice, and values that the loader's
own augmentation could have come from, so that no normalisation or label is lost with the noise.
"""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset

from torch_c2st.data.datasets import is_hub_dataset, locate, transform_of
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import checksum
from torch_c2st.data.reach import reachable
from torch_c2st.data.rows import concatenate, each_row
from torch_c2st.data.tables.pictures import is_picture
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.monitor.blends import in_one_form
from torch_c2st.monitor.feed import Feed
from torch_c2st.monitor.pipelines import TRANSFORMS, random_steps, skipping
from torch_c2st.runtime import global_rng_restored

_OF_LABELS = re.compile(r"target|label|mask")
# These keep the results of their pipeline's first steps, so no other pipeline can take its place.
_MONAI_CACHES = {"CacheDataset", "PersistentDataset"}


@dataclass(frozen=True)
class Way:
    """A way to read a feed.

    Attributes:
        dataset: Its own, or a twin with the current data's transform if `borrowed`.
        skipped: The random steps of its pipelines.
        own_labels: Y comes from the feed's own dataset, and not from the twin.
        alone: Each row is read from a twin that has no other row to blend it with.
    """

    dataset: Any
    skipped: list[Any] = field(default_factory=list)
    borrowed: bool = False
    own_labels: bool = False
    alone: bool = False

    @contextmanager
    def pieces(
        self, feed: Feed, read: Callable[[Any], Iterable[Streamed]]
    ) -> Iterator[Iterable[Streamed]]:
        """What `read` gives of a dataset. It must choose the same rows at each call."""
        with skipping(feed.loader, self.skipped):
            pieces = read(_Alone(self.dataset) if self.alone else self.dataset)
            if self.own_labels:
                labels = (y for piece in read(feed.dataset) for y in each_row(piece.y))
                pieces = (
                    replace(piece, y=concatenate([next(labels) for _ in range(len(piece))]))
                    for piece in pieces
                )
            yield pieces


class _Reading(NamedTuple):
    """The values of each of a few rows."""

    x: list[np.ndarray]
    y: list[np.ndarray]

    @property
    def shapes(self) -> set[tuple[int, ...]]:
        return {row.shape for row in self.x}


class Probe:
    """Two readings of a feed's first rows.

    Attributes:
        shuffles: It is a stream that gave other rows, which hides any augmentation.
        varies: It gave the same rows with other values.
    """

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._one, self._two = _read_twice(feed, Way(feed.dataset))
        same_x, self._same_y = map(_equal, self._one, self._two)
        # In a stream, only varied labels that come again show that the rows are the same ones.
        known_by_y = self._same_y and len({row.tobytes() for row in self._one.y}) > 1
        self.shuffles = feed.places is None and not (same_x or known_by_y)
        self.varies = not (self.shuffles or (same_x and self._same_y))

    def steady_way(self, current: "Probe | None") -> Way | None:
        """The first that gives rows of the `current` data's shape, or else of its own."""
        fallback, own = None, self._one.shapes
        for way in self._ways(current) if self.varies else ():
            with suppress(Exception):
                one, two = _read_twice(self.feed, way)
                if all(map(_equal, one, two)) and self._could_come_from(one, way):
                    if one.shapes == (current or self)._one.shapes:
                        return way
                    if one.shapes == own or len(own) > 1:
                        fallback = fallback or way
        return fallback

    def _ways(self, current: "Probe | None") -> Iterator[Way]:
        """From the one that changes least. A transform that is one function may normalise too."""
        feed, dataset, indexed = self.feed, self.feed.dataset, self.feed.places is not None

        def without_random_steps(whole: bool) -> Way:
            return Way(dataset, random_steps(feed.loader, lambda: feed.head(dataset), whole))

        ways = [without_random_steps(whole=False)]
        kinds = {kind.__name__ for each in reachable(dataset) for kind in type(each).__mro__}
        if not kinds & _MONAI_CACHES:
            if indexed and current and not current.varies:
                twin = _with_transform_of(_transforming(current.feed.dataset), dataset)
                own_labels = self._same_y and bool(self._one.y)
                ways.append(Way(twin, borrowed=True, own_labels=own_labels))
            ways.append(without_random_steps(whole=True))
        yield from ways
        yield from (replace(way, alone=True) for way in ways if indexed)

    def _could_come_from(self, clean: _Reading, way: Way) -> bool:
        """Whether the two readings could be `clean`, augmented."""
        one, two = self._one, self._two
        if len(clean.x) != len(one.x):
            return not way.borrowed  # A step that was skipped made several crops of a row.
        if one.y and (way.borrowed or self._same_y):
            # A flip or a crop moves the labels of a mask, and hardly changes their quantiles.
            quantiles = ([_quantiles(row) for row in each.y] for each in (clean, one, two))
            if not _within_reach(*quantiles):
                return False
        one_shape = len(clean.shapes | one.shapes | two.shapes) == 1
        if one_shape and not _within_reach(clean.x, one.x, two.x):
            return False
        return _same_scale(clean.x, one.x, two.x)


def _read_twice(feed: Feed, way: Way) -> list[_Reading]:
    heads = []
    for seed in range(2):
        with global_rng_restored(seed), way.pieces(feed, feed.head) as pieces:
            heads.append(list(pieces))
    both, first = in_one_form(heads[0] + heads[1]), len(heads[0])
    return [
        _Reading(
            [_values(row) for piece in pieces for row in each_row(piece.x)],
            [_values(row) for piece in pieces if piece.y is not None for row in each_row(piece.y)],
        )
        for pieces in (both[:first], both[first:])
    ]


def _values(row: Any) -> np.ndarray:
    """Finite numbers. Text and tokens give those of their checksum."""
    if isinstance(row, Mapping | list | tuple) and not has_tokens(row):
        parts = list(map(_values, row.values() if isinstance(row, Mapping) else row))
        return parts[0] if len(parts) == 1 else _flat(parts)
    if isinstance(row, Tensor):
        row = row.detach().cpu().float().numpy()
    if is_picture(row) or isinstance(row, int | float) or _is_numeric(row):
        return np.nan_to_num(np.asarray(row, np.float32), posinf=0, neginf=0)
    return np.frombuffer(checksum(row).to_bytes(4), np.uint8) / np.float32(255)


def _is_numeric(row: Any) -> bool:
    return isinstance(row, np.ndarray | np.generic) and row.dtype.kind in "biuf"


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, arrays)])


def _quantiles(values: np.ndarray) -> np.ndarray:
    return np.quantile(values if values.size else [0], np.linspace(0, 1, 101))


def _equal(one: list[np.ndarray], two: list[np.ndarray]) -> bool:
    """But for the rounding of a row that was blended with itself."""
    return [row.shape for row in one] == [row.shape for row in two] and all(
        np.array_equal(a, b) or np.allclose(a, b, 1e-5, 1e-5 * np.median(abs(a)))
        for a, b in zip(one, two, strict=True)
    )


def _within_reach(clean: list[np.ndarray], one: list[np.ndarray], two: list[np.ndarray]) -> bool:
    """The clean rows lie at most twice as far from their readings as those do from one another."""
    rows, a, b = map(_flat, (clean, one, two))
    far = (np.square(rows - a).sum() + np.square(rows - b).sum()) / 2
    return bool(far <= 4 * np.square(a - b).sum() + 1e-10 * np.square(a).sum())


def _same_scale(clean: list[np.ndarray], one: list[np.ndarray], two: list[np.ndarray]) -> bool:
    """The clean values have about the readings' mean, and the variance that is not noise."""
    values, noisy = _flat(clean), _flat(one + two)
    centre, least = noisy.mean(), noisy.var() / 25
    if [row.shape for row in one] == [row.shape for row in two]:
        # The covariance of two readings is the row's own variance, less what was moved about.
        shared = [((a - centre) * (b - centre)).mean() for a, b in zip(one, two, strict=True)]
        least = np.mean(shared) - 3 * np.std(shared) / len(shared) ** 0.5
    same_spread = least / 2 <= values.var() <= 2.5 * noisy.var()
    return bool(same_spread and abs(values.mean() - centre) <= noisy.std() / 2)


@dataclass
class _OneRow:
    """Has the same row at every index."""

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
                return _OneRow(held, place)
            return tuple(map(only, held)) if type(held) is tuple else held

        twin = copy.copy(dataset)
        vars(twin).update({name: only(held) for name, held in vars(dataset).items()})
        return twin[place]


def _transforms(dataset: Any) -> dict[str, Any]:
    """Those that are not for its labels alone, by the names of their attributes."""
    held = getattr(dataset, "__dict__", {})
    return {k: held[k] for k in held if TRANSFORMS.search(k) and not _OF_LABELS.search(k)}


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


def _with_transform_of(lender: Any, dataset: Any) -> Any:
    """A shallow copy of `dataset`, which shares its rows."""
    if is_hub_dataset(dataset) and (transform := transform_of(lender)):
        shape = lender.format
        columns = None if shape["columns"] == lender.column_names else shape["columns"]
        return dataset.with_transform(transform, columns, shape["output_all_columns"])
    twin, own = copy.copy(dataset), _transforms(dataset)
    if shared := {name: value for name, value in _transforms(lender).items() if name in own}:
        vars(twin).update(shared)
    elif isinstance(dataset, ConcatDataset):
        twin.datasets = [_with_transform_of(lender, each) for each in dataset.datasets]
    elif name := _inner(dataset):
        setattr(twin, name, _with_transform_of(lender, getattr(dataset, name)))
    return twin
