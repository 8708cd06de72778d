"""Which of a loader's rows a look reads: a uniform sample of all that it can serve."""

import time
from collections.abc import Iterable, Sized
from itertools import chain, islice
from operator import index
from typing import Any

import numpy as np
from torch.utils import data

from torch_c2st.data.loaders import Streamed
from torch_c2st.data.passes import copy_beside
from torch_c2st.data.reach import GENERATORS, reachable
from torch_c2st.errors import blamed_on
from torch_c2st.monitor.state import USED_UP
from torch_c2st.runtime import Rng

# A stream may never end, so it is left after so many rows.
_MOST_STREAM_ROWS = 250_000
# One that gives fewer rows a second is left after so many seconds. Only then does the clock matter.
_SLOW_RATE, _SLOW_SECONDS = 1000, 20
# Any stream is read until it has given so many rows for each that is wanted.
_FEWEST_FOR_EACH = 10
# A sampler may never end either, or may draw some rows very seldom.
_MOST_DRAWS, _DRAWS_A_ROW = 1_000_000, 50
_OF_ALL_ROWS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)


def places_of(loader: Any) -> np.ndarray | None:
    """The rows that its sampler can draw, each once, however often it draws them.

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
        return np.arange(len(dataset))
    if type(sampler) is data.WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.numpy(force=True))
    try:
        return _drawn(private(batches, dataset), len(dataset))
    except TypeError:
        return None  # Its keys are no numbers.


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


def is_long_enough(seen: int, started: float, count: int) -> bool:
    """Whether to leave a stream, from which `count` rows are wanted."""
    slow = time.monotonic() - started > max(_SLOW_SECONDS, seen / _SLOW_RATE)
    return seen > _FEWEST_FOR_EACH * count and (slow or seen > _MOST_STREAM_ROWS)


def sample_stream(pieces: Iterable[Streamed], count: int, rng: Rng) -> tuple[list[Streamed], bool]:
    """Up to `count` random rows, with their places in the stream, and whether it was left early.

    Each row gets a random key, and those with the least keys are kept.
    """
    kept: list[tuple[np.ndarray, Streamed]] = []
    least, seen, started, cut = np.full(count, np.inf), 0, time.monotonic(), False

    def among_least(*keyed: tuple[np.ndarray, Streamed]) -> list[tuple[np.ndarray, Streamed]]:
        rows = ((keys, piece, np.flatnonzero(keys <= least[-1])) for keys, piece in keyed)
        return [(keys[at], piece.taken(at)) for keys, piece, at in rows if len(at)]

    for piece in pieces:
        if cut := is_long_enough(seen, started, count):
            break
        keys = rng.uniform(len(piece)).numpy()
        least = np.sort(np.concatenate([least, keys]))[:count]
        kept += among_least((keys, piece.numbered(seen)))
        # Pruned each time that the rows seen have doubled, which holds memory near `count` rows.
        if (seen + len(piece)).bit_length() > seen.bit_length():
            kept = among_least(*kept)
        seen += len(piece)
    return [piece for _, piece in among_least(*kept)], cut
