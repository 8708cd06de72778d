"""One pass over a group before it is cut, to find its copies and its classes.

A row is kept as a sketch of a dozen numbers, so the rows themselves need not fit in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_c2st.data.copies import find_copies
from torch_c2st.data.datasets import locate
from torch_c2st.data.encoders.encoder import as_input
from torch_c2st.data.features import Features
from torch_c2st.data.passes import checksum, generators_restored
from torch_c2st.data.repeats import numbered, row_fingerprints
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.learners.neural.joint import flat
from torch_c2st.modules.sources import Source

_PIECES, _BATCH_ROWS = 12, 64
# A stream may never end, so it is left after so many rows or values.
_STREAM_ROWS, _STREAM_VALUES = 2**15, 2**27


def sketch(values: Any) -> Tensor:
    """Narrow rows as they are, and others as a hash of every twelfth value. Padding is ignored."""
    if has_tokens(values):
        tokens = as_input(values, torch.device("cpu"))
        real = tokens.get("attention_mask", torch.ones_like(tokens["input_ids"])) > 0
        values = ((tokens["input_ids"] + 1) * real).gather(1, (~real).argsort(dim=1, stable=True))
        values = torch.nn.functional.pad(values, (0, _PIECES))
    values = flat(values).cpu().double()
    if values.shape[1] <= _PIECES:
        return values
    hashes = [row_fingerprints(values[:, k::_PIECES]) for k in range(_PIECES)]
    return (torch.stack(hashes, 1) >> 11).double() / 2**52


def digests(values: Any) -> list[int]:
    """A number for each row, equal for equal rows."""
    return row_fingerprints(sketch(values)).tolist()


@dataclass(frozen=True)
class Survey:
    """Of both groups' rows, group 1's first.

    Attributes:
        sizes: How many rows of each group were read.
        leaders: For each row, the first of those that it is a copy of, or itself.
        y: Y's sketch, which for one column is Y.
        rarely_repeat: Whether hardly any rows are equal by chance.
    """

    sizes: list[int]
    leaders: np.ndarray
    y: Tensor
    rarely_repeat: bool

    @classmethod
    def of(cls, sources: list[Source], workers: int) -> "Survey":
        groups = [list(_sketches(source, workers)) for source in sources]
        sizes = [sum(len(x) for x, _ in batches) for batches in groups]
        xs, ys = zip(*groups[0], *groups[1], strict=True)
        width = min(each.shape[1] for each in ys)
        x, y = torch.cat(xs), torch.cat([each[:, :width] for each in ys])
        # A row that a Subset lists twice is a copy, however it is augmented.
        codes, firsts = numbered(np.array(list(_identities(sources, sizes)), object))
        leaders = firsts[codes]
        x, second = x[leaders], torch.arange(len(x), device="cpu") >= sizes[0]
        copies = find_copies(Features.raw(x), None, second)
        if copies is None and width:
            copies = find_copies(Features.raw(x), Features.raw(y[leaders]), second)
        if copies is not None:
            codes, firsts = numbered(copies.codes.numpy())
            leaders = firsts[codes][leaders]
        distinct = len(row_fingerprints(x, y).unique())
        return cls(sizes, leaders, y, distinct > 0.98 * len(np.unique(leaders)))


def _identities(sources: list[Source], sizes: list[int]) -> Iterator[str]:
    for group, (source, size) in enumerate(zip(sources, sizes, strict=True)):
        for place in range(size):
            leaf, row = locate(source.dataset, place)
            yield f"{group if source.is_stream else id(leaf)} {row}"


def _sketches(source: Source, workers: int) -> Iterator[tuple[Tensor, Tensor]]:
    """A stream's `marks` are extended to the rows that were read."""
    with generators_restored(source.dataset):
        if not source.is_stream:
            read = partial(_sketched, source)
            loader = DataLoader(source.dataset, _BATCH_ROWS, num_workers=workers, collate_fn=read)
            # Clones, since each tensor from a worker holds a file open.
            yield from ((x.clone(), y.clone()) for x, y, _ in loader)
            return
        stream, marks, values = islice(source, _STREAM_ROWS), list[int](), 0
        while values < _STREAM_VALUES and (rows := list(islice(stream, _BATCH_ROWS))):
            x, y, count = _sketched(source, rows)
            marks, values = marks + list(map(checksum, rows)), values + count
            yield x, y
        source.marks = marks


def _sketched(source: Source, rows: list[Any]) -> tuple[Tensor, Tensor, int]:
    """The sketches of X and Y, and how many values X has."""
    x, y = source.read(rows)
    of_x = sketch(x)
    of_y = sketch(y) if isinstance(y, Tensor) else of_x[:, :0]
    return of_x, of_y, x.numel() if isinstance(x, Tensor) else of_x.numel()
