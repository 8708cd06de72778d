"""The types of what users pass."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import torch
from torch import Tensor
from torch.utils.data import Dataset


class ArrayLike(Protocol):
    """An array, or a frame or series of pandas, polars or Arrow."""

    def __array__(self) -> Any: ...


@dataclass(frozen=True)
class PossibleTime:
    """A command's `time` for a column of dates that X leaves out. It counts if it matters."""

    name: str
    times: Sequence[Any]


Values: TypeAlias = Tensor | ArrayLike | Sequence[Any] | Mapping[str, Any]
# The iterables are loaders and generators of batches.
Data: TypeAlias = Values | Dataset[Any] | Iterable[Any]
Types = Mapping[str, Literal["number", "category"]]
Device = torch.device | str | None
Missing = Literal["raise", "drop", "keep"]
# One value for each row of each group, or True for the rows' own order.
Times = Sequence[Values] | bool | None
# An id for each row of each group, or True for row i with row i.
Pairs = tuple[Values, Values] | bool | None
# A number for each row of each group. None stands for a group whose rows count once each.
RowNumbers = Sequence[Values | None] | None
