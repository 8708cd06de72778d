"""Blocks of basis functions of X. Each is built on demand, for any run of rows."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_c2st.data.features import Rows, one_hot
from torch_c2st.functional.transforms import fourier_features
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng

# A curve's waves from this one on are the fast ones.
_SLOW_WAVES = 5
# Random waves mix at most so many columns, at a broad and a fine frequency, in standard deviations.
_MOST_MIXED, _BROAD, _FINE = 48, 0.8, 1.8
# Enough rows to centre a curve, so that a surface does not repeat its margins.
_CENTRING_ROWS = 4096


@dataclass(frozen=True)
class Term:
    """Terms with equal keys are the same functions. Those in one group share a penalty."""

    key: Hashable
    build: Callable[[Rows], Tensor]
    groups: Sequence[int]

    @property
    def width(self) -> int:
        return len(self.groups)


def design(terms: Sequence[Term], active: Sequence[Tensor]) -> Callable[[Rows], Tensor]:
    """The function that builds the terms side by side, at each one's columns marked in `active`."""
    used = [
        (term, None if marks.all() else marks.nonzero()[:, 0])
        for term, marks in zip(terms, active, strict=True)
        if marks.any()
    ]

    def build(rows: Rows) -> Tensor:
        parts = ((term.build(rows), places) for term, places in used)
        return torch.cat(
            [p if at is None else p.index_select(1, at.to(p.device)) for p, at in parts], 1
        )

    return build


def intercept(columns: Columns) -> Term:
    return Term("intercept", lambda rows: torch.ones_like(columns.linear[rows, :1]), [0])


def linear(columns: Columns, singled_out: Sequence[int] = ()) -> Term:
    """Columns that are singled out get a penalty each; the rest share one for each octave."""
    groups = [max(j, 15).bit_length() - 4 for j in range(columns.width)]
    for place, j in enumerate(singled_out):
        groups[j] = 16 + place
    return Term("linear", lambda rows: columns.linear[rows], groups)


def levels(key: Hashable, codes: Tensor, count: int) -> Term:
    return Term(("levels", key), lambda rows: one_hot(codes[rows], count), [0] * count)


def _cosines(position: Tensor, count: int) -> Tensor:
    order = torch.arange(1, count + 1, device=position.device)
    return (position[:, None] * (math.pi * order)).cos_().mul_(math.sqrt(2) / order)


def curve(key: Hashable, position: Tensor, count: int) -> Term:
    """A smooth function of one coordinate. Slow and fast waves are penalised apart."""
    groups = [int(k >= _SLOW_WAVES) for k in range(count)]
    return Term(("curve", key), lambda rows: _cosines(position[rows], count), groups)


def surface(columns: Columns, first: int, second: int, count: int) -> Term:
    """A smooth function of two columns; their plain product has a penalty of its own."""
    positions = columns.position(first), columns.position(second)

    def build(rows: Rows) -> Tensor:
        a, b = (_cosines(position[rows], count) for position in positions)
        a, b = a - offsets[0], b - offsets[1]
        product = columns.linear[rows, first] * columns.linear[rows, second]
        return torch.cat([product[:, None], (a[:, :, None] * b[:, None]).flatten(1)], 1)

    offsets = [_cosines(position[:_CENTRING_ROWS], count).mean(0) for position in positions]
    return Term(("surface", first, second), build, [0] + [1] * count**2)


def waves(key: Hashable, columns: Columns, share: Tensor, count: int, rng: Rng) -> Term:
    """Random Fourier features at two bandwidths, of the columns weighted by `share`."""
    used = share.topk(min(len(share), _MOST_MIXED)).indices.sort().values
    scale = (share[used] / share[used].sum()).sqrt()[:, None]
    quarter = count // 4
    frequencies = rng.normal(len(used), 2 * quarter) * scale
    frequencies[:, :quarter] *= _BROAD
    frequencies[:, quarter:] *= _FINE
    return Term(
        ("waves", key),
        lambda rows: fourier_features(columns.linear[rows][:, used], frequencies),
        ([0] * quarter + [1] * quarter) * 2,
    )


def boxes(key: Hashable, rank: Tensor, found: list[list[tuple[int, float, float]]]) -> Term:
    """One indicator for each box: that low <= rank[column] < high in all its conditions."""
    depth = max(map(len, found))
    padded = [box + [(0, 0.0, 2.0)] * (depth - len(box)) for box in found]
    column, low, high = torch.tensor(padded, device=rank.device).split(1, -1)

    def build(rows: Rows) -> Tensor:
        # Rows go last, where comparisons are vectorised.
        values = rank[rows].T.contiguous()[column[..., 0].long()]
        return ((values >= low) & (values < high)).float().amin(1).T

    return Term(("boxes", key), build, range(len(found)))


def cliff(key: Hashable, values: Tensor, plane: Tensor) -> Term:
    """A sigmoid of a linear score, with the derivatives that let a fit tilt or move it."""

    def build(rows: Rows) -> Tensor:
        level = (values[rows] @ plane[:-1] + plane[-1]).sigmoid()[:, None]
        edge = 4 * level * (1 - level)
        return torch.cat([level, edge, edge * values[rows]], 1)

    return Term(("cliff", key), build, [0] + [1] * len(plane))


def curve_size(rows: float) -> int:
    """How many waves so many rows can support: 1.1 rows^0.3, from 5 to 24.

    That is faster growth than suits prediction, since the penalty can take back what is not needed.
    """
    return int(min(24, max(5, 1.1 * rows**0.3)))


def wave_count(rows: float) -> int:
    """How many random waves so many rows can support: one for every 20, from 16 to 160."""
    return int(min(160, max(16, rows / 20)))
