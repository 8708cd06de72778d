"""Run a module, a callable or a Hugging Face model over inputs, a batch at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_c2st.data.pretrained import Pretrained
from torch_c2st.errors import InputError, require
from torch_c2st.progress import track
from torch_c2st.runtime import chunks, global_rng_restored

BATCH_ROWS = 64


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in eval mode, then give each submodule its own mode back."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def as_features(output: Any, argument: str) -> Tensor:
    """Take the tensor from whatever an encoder returned, and flatten each row."""
    for key in ("pooler_output", "last_hidden_state"):
        if getattr(output, key, None) is not None:
            output = getattr(output, key)
            break
    if isinstance(output, tuple):
        output = output[0]
    try:
        values = output if isinstance(output, Tensor) else torch.from_numpy(np.array(output))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} returned a {type(output).__name__}. It must return numbers, a row each."
        ) from error
    require(values.ndim > 0, f"{argument} returned one number. It must return a row for each row.")
    # Cloning frees a slice, such as a class token, from the large tensor behind it.
    return values.detach().reshape(len(values), -1).clone()


@dataclass
class Encoder:
    function: Callable[[Any], Any]
    argument: str
    device: torch.device | None

    def __post_init__(self) -> None:
        # A copy of the weights runs on the other device, so the caller's module never moves.
        self._weights: dict[str, Tensor] = {}
        self._dtype = torch.float32
        if isinstance(self.function, nn.Module):
            state = dict(chain(self.function.named_parameters(), self.function.named_buffers()))
            floats = [value for value in state.values() if value.is_floating_point()]
            if floats:
                self._dtype, self.device = floats[0].dtype, self.device or floats[0].device
            if floats and floats[0].device != self.device:
                self._weights = {name: value.to(self.device) for name, value in state.items()}

    def encode(self, batch: Any) -> Tensor:
        module = self.function if isinstance(self.function, nn.Module) else None
        inputs = self._convert(batch, for_module=module is not None)
        with evaluating(module) if module is not None else nullcontext(), global_rng_restored(0):
            if module is not None and self._weights:
                output = torch.func.functional_call(module, self._weights, (inputs,))
            else:
                output = self.function(inputs)
        values = as_features(output, self.argument)
        require(
            len(values) == len(batch),
            f"{self.argument} returned {len(values)} rows for a batch of {len(batch)}. "
            "It must return a row for each row.",
        )
        return values

    def encode_all(self, data: Any) -> Tensor:
        require(
            hasattr(data, "__len__") and len(data) > 0,
            f"{self.argument} was given no rows. Pass a tensor, an array or a list.",
        )
        rows = getattr(data, "iloc", data)
        batches = track(chunks(len(data), BATCH_ROWS), self.argument)
        return torch.cat([self.encode(rows[batch]) for batch in batches])

    def _convert(self, batch: Any, *, for_module: bool) -> Any:
        """Numbers reach the encoder as a fresh tensor, which it may change; texts as a list."""
        if hasattr(batch, "columns") and not for_module:
            return batch
        if not isinstance(batch, Tensor):
            if isinstance(batch, list | tuple) and isinstance(batch[0], Tensor):
                batch = torch.stack(list(batch))
            elif (
                hasattr(next(iter(batch)), "convert") or np.asarray(batch).dtype.kind not in "biuf"
            ):
                return list(batch)
            else:
                batch = torch.from_numpy(np.array(batch))
        if for_module and batch.dtype == torch.uint8 and batch.ndim == 4:
            batch = batch / 255
        dtype = self._dtype if for_module and batch.is_floating_point() else batch.dtype
        return batch.to(self.device or batch.device, dtype, copy=True)


def load_encoder(spec: Any, argument: str, device: torch.device | None) -> Encoder | None:
    if spec is None:
        return None
    if isinstance(spec, str):
        return Encoder(Pretrained(spec, argument, device), argument, None)
    require(
        callable(spec),
        f"{argument} must be an nn.Module, a callable or a Hugging Face name, "
        f"not a {type(spec).__name__}.",
    )
    return Encoder(spec, argument, device)


def may_have_trained(spec: Any) -> bool:
    """Whether an encoder may have learned from the user's rows. A hub's model has not."""
    if isinstance(spec, str):
        return Path(spec).is_dir()
    return any(True for _ in spec.parameters()) if isinstance(spec, nn.Module) else spec is not None
