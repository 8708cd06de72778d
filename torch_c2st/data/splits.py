"""Which rows train which model, and which model predicts each row. Rows arrive shuffled."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Split:
    """Model k learns from the rows `train[k]`, and predicts the rows where `owner` is k."""

    train: Tensor
    owner: Tensor

    @classmethod
    def single(cls, train: Tensor) -> "Split":
        """One model, which predicts every row."""
        return cls(train[None], torch.zeros_like(train, dtype=torch.long))

    @classmethod
    def in_sample(cls, like: Tensor) -> "Split":
        """One model, which learns from every row of `like` and predicts them all."""
        return cls.single(like.new_ones(len(like), dtype=torch.bool))

    @classmethod
    def crossed(cls, fold: Tensor, count: int) -> "Split":
        """Each fold is predicted by a model of all other rows. Fold -1 only ever trains."""
        members = torch.arange(count, device=fold.device)[:, None]
        return cls(fold != members, fold.clamp(min=0))

    def __len__(self) -> int:
        return len(self.train)

    def within(self, rows: Tensor) -> "Split":
        """The same split, training on the marked rows only."""
        return Split(self.train & rows, self.owner)


def position_in_group(second: Tensor, among: Tensor | bool = True) -> Tensor:
    """Number the rows of each group from 0, counting only those marked in `among`."""
    return torch.where(second, (second & among).cumsum(-1), (~second & among).cumsum(-1)) - 1


def leading_share(second: Tensor, share: float) -> Tensor:
    """Mark the first `share` of each group's rows."""
    sizes = torch.where(second, second.sum(), (~second).sum())
    return position_in_group(second) < (sizes * share + 1e-3).floor()


def cross_split(second: Tensor, count: int, clusters: Tensor | None = None) -> Split:
    """Deal each group's rows, or its whole clusters, into `count` folds."""
    if clusters is None:
        return Split.crossed(position_in_group(second) % count, count)
    in_second = sum_by(second.float(), clusters) > 0
    return Split.crossed((position_in_group(in_second) % count)[clusters], count)


def folded(second: Tensor, count: int) -> Split:
    """`cross_split`, or with one fold a single model that predicts the rows it learned from."""
    return Split.in_sample(second) if count == 1 else cross_split(second, count)


def sum_by(values: Tensor, codes: Tensor, count: int | None = None) -> Tensor:
    """Add up the rows of `values` that share a code."""
    count = int(codes.max()) + 1 if count is None else count
    return values.new_zeros((count, *values.shape[1:])).index_add_(0, codes, values)


def group_counts(codes: Tensor, second: Tensor) -> Tensor:
    """(2, codes): how many rows of each group have each code."""
    return sum_by(torch.stack([~second, second], 1).float(), codes).T
