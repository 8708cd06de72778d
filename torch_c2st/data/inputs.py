"""The types of what users pass."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from torch import Tensor
from torch.utils.data import Dataset


class ArrayLike(Protocol):
    """An array, or a frame or series of pandas, polars or Arrow."""

    def __array__(self) -> Any: ...


Values: TypeAlias = Tensor | ArrayLike | Sequence[Any] | Mapping[str, Any]
# The iterables are loaders and generators of batches.
Data: TypeAlias = Values | Dataset[Any] | Iterable[Any]
