"""A design matrix whose indicators of one large factor are held as codes.

No row has two levels, so their block of the Gram matrix is diagonal, and can be eliminated first:

    [A  C']                                       -1
    [C  D ]   has the Schur complement   A - C' D   C.

That absorbs the factor, as fixed-effects software does (Frisch and Waugh, 1933), and the cost no
longer grows with the square of its levels.
"""

from dataclasses import dataclass, replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from torch_c2st.runtime import fresh


@dataclass(frozen=True)
class Layout:
    """Among all coefficients, the levels' `count` come after the first `start` of the others."""

    start: int
    count: int

    def split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        end = self.start + self.count
        return torch.cat([values[: self.start], values[end:]]), values[self.start : end]

    def join(self, dense: Tensor, levels: Tensor) -> Tensor:
        return torch.cat([dense[: self.start], levels, dense[self.start :]])


@dataclass(frozen=True)
class WithLevels:
    """The `dense` (rows, functions) part of a design, and each row's level."""

    dense: Tensor
    codes: Tensor
    layout: Layout

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Tensor | slice) -> "WithLevels":
        return replace(self, dense=rows_of(self.dense, rows), codes=self.codes[rows])

    def by_level(self, values: Tensor) -> Tensor:
        totals = values.new_zeros((self.layout.count, *values.shape[1:]))
        return totals.index_add_(0, self.codes, values)


# Either is laid out with rows last, which the three functions below preserve.
Matrix = Tensor | WithLevels


AnyMatrix = TypeVar("AnyMatrix", bound=Matrix)


def rows_of(design: AnyMatrix, rows: Tensor | slice) -> AnyMatrix:
    if isinstance(design, WithLevels) or isinstance(rows, slice):
        return cast(AnyMatrix, design[rows])
    places = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
    room = fresh(design, design.shape[1], len(places))
    return cast(AnyMatrix, torch.index_select(design.T, 1, places, out=room).T)


def with_columns(design: Matrix, more: Tensor) -> Matrix:
    if isinstance(design, WithLevels):
        return replace(design, dense=torch.cat([design.dense.T, more.T]).T)
    return torch.cat([design.T, more.T]).T


def columns_of(design: Matrix, keep: Tensor) -> Matrix:
    """The functions that `keep` marks. The levels stay or go together."""
    if isinstance(design, Tensor):
        return design.T.index_select(0, keep.nonzero()[:, 0].to(design.device)).T
    layout = design.layout
    dense = cast(Tensor, columns_of(design.dense, layout.split(keep)[0]))
    if not keep[layout.start]:
        return dense
    return WithLevels(dense, design.codes, replace(layout, start=int(keep[: layout.start].sum())))


@dataclass(frozen=True)
class LevelGram:
    """A, C and the diagonal of D."""

    dense: Tensor
    cross: Tensor
    diagonal: Tensor
    layout: Layout

    def __len__(self) -> int:
        """Of what is left to factor."""
        return len(self.dense)

    @property
    def dtype(self) -> torch.dtype:
        return self.dense.dtype

    def float(self) -> "LevelGram":
        return LevelGram(self.dense.float(), self.cross.float(), self.diagonal.float(), self.layout)

    def __add__(self, other: "LevelGram") -> "LevelGram":
        dense, cross = self.dense + other.dense, self.cross + other.cross
        return LevelGram(dense, cross, self.diagonal + other.diagonal, self.layout)

    def __sub__(self, other: "LevelGram") -> "LevelGram":
        return self + LevelGram(-other.dense, -other.cross, -other.diagonal, self.layout)

    def __matmul__(self, beta: Tensor) -> Tensor:
        dense, levels = self.layout.split(beta)
        return self.layout.join(
            self.dense @ dense + self.cross.T @ levels,
            self.cross @ dense + self.diagonal[:, None] * levels,
        )
