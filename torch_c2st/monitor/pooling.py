"""Make the rows of several training loaders one reference, of the current data's form."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_c2st.data.loaders import Streamed, joined
from torch_c2st.errors import listing
from torch_c2st.monitor.blends import as_classes
from torch_c2st.runtime import Rng

# However small a loader is beside the others, its classes are in the reference.
_FEWEST_OF_A_LOADER = 50


@dataclass(frozen=True)
class Part:
    """A sample of one loader.

    Attributes:
        size: How many rows it was drawn from.
        everything: Gives all of those, in batches that have met no encoder.
        cut: The loader is a stream that was left before its end.
        augmented: Its rows change at each read.
        shuffles: It is a stream in which that cannot be seen.
        ragged: Its batches had several lengths, and were padded to one.
        rounded: Its values may be a last bit off.
    """

    rows: Streamed
    size: int
    everything: Callable[[], Iterable[Streamed]]
    cut: bool
    augmented: bool
    shuffles: bool
    ragged: bool
    rounded: bool


def alike(parts: dict[str, Part], current: Part, notes: list[str]) -> dict[str, Part]:
    """The loaders whose X and Y are most like the current data's. Others serve other tasks."""

    def form(part: Part) -> tuple[Any, Any]:
        x, y = part.rows.x, None if current.rows.y is None else as_classes(part.rows.y)
        shape = x.ndim if part.ragged or current.ragged else x.shape[1:]
        if not isinstance(y, Tensor):
            return shape, None if y is None else list
        return shape, (y.is_floating_point(), y.shape[1:] if y.is_floating_point() else y.ndim)

    x, y = form(current)
    forms = {name: form(part) for name, part in parts.items()}
    best = max(forms.values(), key=lambda own: (own[0] == x, own[1] == y, own[1] is not None))
    if others := [name for name in parts if forms[name] != best]:
        notes.append(
            f"The reference leaves out the loaders {listing(others)}, which have no labels, or "
            "rows of another form than the current data's."
        )
    return {name: part for name, part in parts.items() if name not in others}


def pooled(parts: list[Part], current: Part, count: int, rng: Rng) -> list[Streamed]:
    """The reference, in which each loader counts by its size, and the current rows."""
    share, groups = count / sum(part.size for part in parts), []
    for part in parts:
        wanted = max(_FEWEST_OF_A_LOADER, math.ceil(share * part.size))
        groups.append(part.rows.taken(np.sort(rng.permutation(len(part.rows))[:wanted].numpy())))
    groups.append(current.rows)
    if any(rows.y is None for rows in groups):
        groups = [replace(rows, y=None) for rows in groups]
    if any(part.ragged for part in (*parts, current)):
        groups = padded(groups)
    if any(part.rounded for part in (*parts, current)):
        groups = [replace(rows, x=_rounded(rows.x), y=_rounded(rows.y)) for rows in groups]
    *old, new = groups
    if len(old) == 1:
        return groups
    # One loader's rows after another's would look like a slow drift in time.
    joint = _joined(old)
    return [joint.taken(rng.permutation(len(joint)).numpy()), new]


def _joined(groups: list[Streamed]) -> Streamed:
    """Each loader may have its own numbers for its classes' names."""
    groups = [replace(rows, y=as_classes(rows.y)) for rows in groups]
    if not all(rows.classes for rows in groups):
        return joined(groups, None)
    classes = list(dict.fromkeys(name for rows in groups for name in rows.classes or ()))
    number = {name: k for k, name in enumerate(classes)}
    codes = [number.get(name, -1) for rows in groups for name in class_keys(rows, named=True)]
    return replace(joined(groups, None), y=torch.tensor(codes), classes=classes)


def class_keys(rows: Streamed, named: bool) -> list[Any]:
    """Each row's class, by its name if `named`."""
    y = as_classes(rows.y)
    keys = y.flatten().tolist() if isinstance(y, Tensor | np.ndarray) else list(y)
    if not (named and rows.classes):
        return keys
    return [rows.classes[key] if key is not None and key >= 0 else None for key in keys]


def padded(groups: list[Streamed]) -> list[Streamed]:
    """X with zeros after its end, as if all the rows had been one batch of sequences."""
    if len({rows.x.ndim for rows in groups}) > 1:
        return groups
    shape = np.max([rows.x.shape[1:] for rows in groups], 0)

    def filled(x: Tensor) -> Tensor:
        room = [side for short in reversed(shape - x.shape[1:]) for side in (0, int(short))]
        return nn.functional.pad(x, room) if any(room) else x

    return [replace(rows, x=filled(rows.x)) for rows in groups]


def _rounded(values: Any) -> Any:
    """To 16 bits, since lam x + (1 - lam) x is not quite x, and ties would show that."""
    if not isinstance(values, Tensor) or values.dtype != torch.float32:
        return values
    fraction, exponent = values.frexp()
    return values.where(values % 1 == 0, ((fraction * 2**16).round() / 2**16).ldexp(exponent))
