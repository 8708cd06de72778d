"""What a column of Python objects holds."""

from typing import Any


def holds_objects(data: Any) -> bool:
    """Whether it is one column of Python objects or strings, and no categorical."""
    dtype = getattr(data, "dtype", None)
    objects = getattr(dtype, "kind", None) in ("O", "U") and not hasattr(dtype, "categories")
    return isinstance(data, list | tuple) or (objects and data.ndim == 1)


def lone_column(data: Any) -> Any:
    """A frame's column if it has just one, and anything else as it is."""
    return data.iloc[:, 0] if hasattr(data, "columns") and len(data.columns) == 1 else data


def is_collection(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset) or getattr(cell, "ndim", 0) == 1


def as_list(values: Any) -> Any:
    """A tensor or an array as Python's own values, and anything else as it is."""
    return values.tolist() if hasattr(values, "tolist") else values
