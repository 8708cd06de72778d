"""The reference's features, kept from one look to the next while the encoder is unchanged."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from torch_c2st.data.passes import cloned
from torch_c2st.data.reach import reachable
from torch_c2st.data.rows import take_rows


class Remembered:
    """Features by the digest of their batch. Those that a look does not use are dropped.

    Each look also encodes two rows again, as a witness of any change that is not in the weights.
    """

    def __init__(self, seed: int) -> None:
        self.seed, self._norms = seed, list[float]()
        self._old, self._new = dict[bytes, Tensor](), dict[bytes, Tensor]()
        self._witness: tuple[Any, Tensor] | None = None

    def for_look(self, encoder: Any) -> "Remembered":
        # A subclass of Parameter may be lazy, or wait for the other ranks.
        weights = (w for w in reachable(encoder) if type(w) is nn.Parameter and not w.is_meta)
        norms = [float(w.detach().float().norm()) for w in weights]
        kept = (self._new or self._old) if norms == self._norms else {}
        self._old, self._new, self._norms = kept, {}, norms
        return self

    def features(self, batch: Any, encode: Callable[[Any], Tensor]) -> Tensor:
        key, seen = b"", self._witness
        with suppress(Exception):  # What cannot be pickled or cut is encoded each time.
            if not self._new and not (seen and torch.equal(encode(seen[0]).cpu(), seen[1])):
                self._old, few = {}, cloned(take_rows(batch, slice(2)))
                self._witness = few, encode(few).cpu()
            plain = apply_to_collection(batch, Tensor, _as_array)
            key = hashlib.sha256(pickle.dumps(plain)).digest()
        if not key:
            return encode(batch)
        found = self._new.get(key, self._old.get(key))
        self._new[key] = encode(batch).cpu() if found is None else found
        return self._new[key].clone()


def _as_array(values: Tensor) -> Any:
    """A tensor's own pickle holds its address."""
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
