"""Which of a loader's rows a look reads: a uniform sample of all that it can serve."""

import time
from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from operator import index
from typing import Any

import numpy as np
from torch.utils import data

from torch_c2st.data.datasets import row_keys
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import copy_beside
from torch_c2st.data.reach import GENERATORS, reachable
from torch_c2st.errors import blamed_on
from torch_c2st.monitor.state import USED_UP
from torch_c2st.runtime import Rng

# A stream may never end. It is left after so many rows or seconds, but not before it has given so
# many rows for each that is wanted.
_MOST_STREAM_ROWS, _MOST_SECONDS, _FEWEST_FOR_EACH = 250_000, 20, 10
# A sampler may never end either, or may draw some rows very seldom.
_MOST_DRAWS, _DRAWS_A_ROW = 1_000_000, 50
_OF_ALL_ROWS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)


def places_of(loader: Any) -> np.ndarray | None:
    """The rows that its sampler can draw, each once, however often it draws or repeats them.

    None unless it makes batches of a dataset's numbered rows.
    """
    if not isinstance(loader, data.DataLoader) or loader.batch_sampler is None:
        return None
    dataset, batches = loader.dataset, loader.batch_sampler
    if isinstance(dataset, data.IterableDataset) or not isinstance(dataset, Sized):
        return None
    plain = type(batches) is data.BatchSampler
    sampler: Any = batches.sampler if plain else None  # type: ignore[attr-defined]
    over = getattr(sampler, "data_source", getattr(sampler, "dataset", None))
    if type(sampler) in _OF_ALL_ROWS and over is dataset:
        places = np.arange(len(dataset))
    elif type(sampler) is data.WeightedRandomSampler:
        places = np.flatnonzero(sampler.weights.numpy(force=True))
    else:
        try:
            places = _drawn(private(batches, dataset), len(dataset))
        except TypeError:
            return None  # Its keys are no numbers.
    return np.sort(places[np.unique(row_keys(dataset, places), return_index=True)[1]])


def _drawn(batches: Any, size: int) -> np.ndarray:
    """Pass after pass, until the last half of the draws has brought no new row."""
    seen, most, draws, needed = set[int](), max(size, min(_MOST_DRAWS, _DRAWS_A_ROW * size)), 0, 0
    while draws < most and draws <= 2 * needed and len(seen) < size:
        drawn = list(map(index, islice(chain.from_iterable(batches), most - draws)))
        draws += max(1, len(drawn))
        needed = needed if seen.issuperset(drawn) else draws
        seen.update(drawn)
    return np.array(sorted(seen), int)


def private(source: Any, dataset: Any = None) -> Any:
    """A copy of a stream or a sampler, which can be used up. It shares the `dataset`.

    It shares the generators too, so that a second reading shows what is random.
    """
    generators = [each for each in reachable(source) if isinstance(each, GENERATORS)]
    with blamed_on("It cannot be copied", USED_UP):
        return copy_beside(source, dataset, *generators)


class Allowance:
    """How long to go on reading, for the sake of `count` rows."""

    def __init__(self, count: int) -> None:
        self.fewest, self.seen, self.start = _FEWEST_FOR_EACH * count, 0, time.monotonic()

    def spent_after(self, rows: int) -> bool:
        self.seen += rows
        late = time.monotonic() - self.start > _MOST_SECONDS
        return self.seen > self.fewest and (late or self.seen > _MOST_STREAM_ROWS)


def sample_stream(pieces: Iterable[Streamed], count: int, rng: Rng) -> tuple[list[Streamed], bool]:
    """Up to `count` random rows, with their places in the stream, and whether it was left early.

    Each row gets a random key, and those with the least keys are kept.
    """
    kept: list[tuple[np.ndarray, Streamed]] = []
    limit, held, allowance = np.inf, 0, Allowance(count)

    def under_limit(keys: np.ndarray, piece: Streamed) -> Iterator[tuple[np.ndarray, Streamed]]:
        if len(rows := np.flatnonzero(keys <= limit)):
            yield keys[rows], piece.taken(rows)

    def prune() -> None:
        nonlocal kept, limit, held
        if held > count:
            limit, held = np.sort(np.concatenate([keys for keys, _ in kept]))[count - 1], count
            kept = [less for each in kept for less in under_limit(*each)]

    cut = False
    for piece in pieces:
        numbered = piece.numbered(allowance.seen)
        if cut := allowance.spent_after(len(piece)):
            break
        keys = rng.uniform(len(piece)).numpy()
        kept += under_limit(keys, numbered)
        held += int((keys <= limit).sum())
        if held > 2 * count:
            prune()
    prune()
    return [piece for _, piece in kept], cut
