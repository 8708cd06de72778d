"""A design matrix whose indicators of one large factor are held as codes.

No row has two levels, so their block of the Gram matrix is diagonal, and can be eliminated first:

    [A  C']                                       -1
    [C  D ]   has the Schur complement   A - C' D   C.

That absorbs the factor, as fixed-effects software does (Frisch and Waugh, 1933), and the cost no
longer grows with the square of its levels.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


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

    def kept(self, keep: Tensor) -> "Layout | None":
        """Among the coefficients that `keep` marks. The levels stay or go together."""
        return Layout(int(keep[: self.start].sum()), self.count) if keep[self.start] else None


@dataclass(frozen=True)
class WithLevels:
    """The `dense` (rows, functions) part of a design, and each row's level."""

    dense: Tensor
    codes: Tensor
    layout: Layout

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: Tensor | slice) -> "WithLevels":
        return replace(self, dense=self.dense.T[:, rows].T, codes=self.codes[rows])

    def by_level(self, values: Tensor) -> Tensor:
        totals = values.new_zeros((self.layout.count, *values.shape[1:]))
        return totals.index_add_(0, self.codes, values)

    def whole(self) -> Tensor:
        """With the indicators written out."""
        levels = torch.arange(self.layout.count, device=self.codes.device)[:, None] == self.codes
        return self.layout.join(self.dense.T, levels.to(self.dense)).T


@dataclass(frozen=True)
class LevelGram:
    """A, C and the diagonal of D."""

    dense: Tensor
    cross: Tensor
    diagonal: Tensor
    layout: Layout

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
