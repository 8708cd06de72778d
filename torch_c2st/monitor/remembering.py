"""The reference's features, kept from one look to the next while the encoder is unchanged."""

import hashlib
import pickle
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from torch_c2st.data.passes import cloned
from torch_c2st.data.reach import reachable
from torch_c2st.data.rows import take_rows

# So many rows are encoded again at each look, to show a change that is not in the weights.
_WITNESSES = 2

Encode = Callable[[Any], Tensor]


class Remembered:
    """Features by the digest of their batch. Those that a look does not use are dropped."""

    def __init__(self) -> None:
        self._old: dict[bytes, Tensor] = {}
        self._new: dict[bytes, Tensor] = {}
        self._witness: tuple[Any, Tensor] | None = None
        self._norms: list[float] | None = None
        self._checked = False

    def begin(self, weights: Iterable[Tensor]) -> None:
        """Before each look, given the weights that the encoder will use."""
        # Any other kind of tensor may be lazy, or wait for the other ranks.
        plain = (w for w in weights if type(w) in (Tensor, nn.Parameter) and not w.is_meta)
        norms = [float(w.detach().float().norm()) for w in plain if w.is_floating_point()]
        self._old, self._new = self._new if norms == self._norms else {}, {}
        self._norms, self._checked = norms, False

    def features(self, batch: Any, encode: Encode) -> Tensor:
        if not self._checked:
            self._checked = True
            if not (self._old and self._is_unchanged(encode)):
                self._old, self._witness = {}, None
        if (key := _digest(batch)) is None:
            return encode(batch)
        found = self._new.get(key, self._old.get(key))
        self._new[key] = encode(batch).cpu() if found is None else found
        if self._witness is None:
            with suppress(Exception):  # Without a witness, the next look encodes again.
                few = cloned(take_rows(batch, slice(_WITNESSES)))
                self._witness = few, encode(few).cpu()
        return self._new[key].clone()

    def _is_unchanged(self, encode: Encode) -> bool:
        witness = self._witness
        return witness is not None and torch.equal(encode(witness[0]).cpu(), witness[1])


def weights_of(encoder: Any) -> list[Tensor]:
    """Of the modules that it is or holds."""
    found: list[Tensor] = []

    def enters(thing: Any) -> bool:
        if isinstance(thing, nn.Module):
            found.extend(chain(thing.parameters(), thing.buffers()))
        return not isinstance(thing, nn.Module)

    reachable(encoder, enters=enters)
    return found


class _ByContent(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        """A tensor's own pickle holds its address, and all the storage behind it."""
        if not isinstance(thing, Tensor):
            return NotImplemented
        values = thing.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
        return tuple, ([str(thing.dtype), list(thing.shape), values],)


def _digest(batch: Any) -> bytes | None:
    """None for a batch that cannot be pickled."""
    digest = hashlib.sha256()
    try:
        _ByContent(SimpleNamespace(write=digest.update), protocol=5).dump(batch)
    except Exception:
        return None
    return digest.digest()
