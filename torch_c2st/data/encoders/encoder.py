"""Run a module, a callable or a Hugging Face model over inputs, a batch at a time."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_c2st.data.encoders.pretrained import Pretrained, mean_of_tokens
from torch_c2st.data.encoders.probes import describe_batch
from torch_c2st.data.rows import concatenate, row_count, take_rows
from torch_c2st.data.tables.pictures import (
    are_pictures,
    as_bytes,
    has_colour,
    is_picture,
    require_one_depth,
    stack_pictures,
)
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import blamed_on, listing, require
from torch_c2st.progress import track
from torch_c2st.runtime import chunks, global_rng_restored, has_float64

BATCH_ROWS = 64
_OUTPUT_KEYS = ("sentence_embedding", "pooler_output", "last_hidden_state", "logits")

_OneEncoder = nn.Module | Callable[[Any], Any] | str | None
# A dict names the parts of X that need one.
EncoderSpec = _OneEncoder | Mapping[str, _OneEncoder]


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Put a module in eval mode, then give each submodule its own mode back."""
    module = module if isinstance(module, nn.Module) else nn.Module()
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def _as_features(output: Any, inputs: Any, rows: int, argument: str) -> Tensor:
    """Take the tensor from whatever an encoder returned, and flatten each row."""
    tokens = inputs if isinstance(inputs, Mapping) and "input_ids" in inputs else None
    fields = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    keys = ("last_hidden_state", *_OUTPUT_KEYS) if tokens else _OUTPUT_KEYS
    output = next((fields[key] for key in keys if fields.get(key) is not None), output)
    if isinstance(output, tuple):
        output = output[0]
    cure = "It must return a row of numbers for each row."
    with blamed_on(f"{argument} returned a {type(output).__name__}", cure):
        values = output if isinstance(output, Tensor) else torch.from_numpy(np.array(output))
        found = len(values)
    require(found == rows, f"{argument} returned {found} rows for a batch of {rows}. {cure}")
    if tokens and values.ndim == 3:
        values = mean_of_tokens(values, tokens.get("attention_mask"))
    # Cloning frees a slice, such as a class token, from the large tensor behind it.
    return values.detach().reshape(len(values), -1).clone()


def forward_parameters(module: nn.Module) -> Mapping[str, inspect.Parameter]:
    """Of the module itself, under any `torch.compile`."""
    return inspect.signature(getattr(module, "_orig_mod", module).forward).parameters


def call_with(module: nn.Module, weights: dict[str, Tensor], inputs: Any) -> Any:
    """Call a module under other weights. A dict goes in by keyword if `forward` takes it so."""
    args, keywords = (inputs,), {}
    if isinstance(inputs, Mapping):
        known = forward_parameters(module)
        first = next(iter(known.values()), None)
        if set(inputs) & set(known) or (first and first.kind is first.VAR_KEYWORD):
            takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())
            keywords = {key: value for key, value in inputs.items() if takes_any or key in known}
            args = ()  # type: ignore[assignment]
    if weights:
        return torch.func.functional_call(module, weights, args, keywords)
    return module(*args, **keywords)


@dataclass
class Encoder:
    """`device` is where it runs. None leaves a module, or else the batch, where it is now."""

    function: Callable[[Any], Any]
    argument: str
    device: torch.device | None
    # Makes up a batch of the form of the first one, by which a saved encoder is known again.
    probe: dict[str, Any] | None = field(default=None, init=False)
    as_released: bool = field(default=False, init=False)
    # Whether grey pictures get three channels, and whether the pictures so far were scaled to 1.
    _colour: bool = field(default=False, init=False)
    _scaled: bool | None = field(default=None, init=False)
    _columns: list[Any] | None = field(default=None, init=False)
    _copies: dict[str, Tensor] = field(default_factory=dict, init=False)

    @property
    def named_models(self) -> list[Pretrained]:
        return [self.function] if isinstance(self.function, Pretrained) else []

    @property
    def sound_rate(self) -> int | None:
        return self.function.sound_rate if isinstance(self.function, Pretrained) else None

    @property
    def notes(self) -> list[str]:
        return [note for model in self.named_models for note in model.notes]

    def read_as_released(self) -> None:
        """From now on, read images and sounds as the files of release 0.4 were fitted."""
        self.as_released = True
        for model in self.named_models:
            model.as_released = True

    def expect(self, data: Any) -> None:
        """Look over rows that will come. The first batch fixes how all are read."""
        if self.probe is None and are_pictures(data) and not self.as_released:
            self._colour |= any(map(has_colour, filter(is_picture, data)))

    def encode(self, batch: Any) -> Any:
        batch = self._in_one_order(batch)
        self.expect(batch)
        self.probe = self.probe or describe_batch(batch)
        failure = f"{self.argument} failed on {_batch_in_words(batch)}"
        with global_rng_restored(0), blamed_on(failure, "Check that it takes such batches."):
            if isinstance(self.function, nn.Module):
                inputs, output = self._run_module(self.function, batch)
            else:
                # A named model reads each image or sound by its own type, and on the CPU.
                raw = hasattr(batch, "columns") or (self.named_models and not has_tokens(batch))
                inputs = batch if raw else as_input(batch, self.device)
                output = self.function(inputs)
        return _as_features(output, inputs, row_count(batch), self.argument)

    def encode_all(self, data: Any) -> Any:
        require(
            hasattr(data, "__len__") and row_count(data) > 0,
            f"{self.argument} was given no rows. Pass a tensor, an array or a list.",
        )
        self.expect(data)
        batches = track(chunks(row_count(data), BATCH_ROWS), self.argument)
        return concatenate([self.encode(take_rows(data, rows)) for rows in batches])

    def _in_one_order(self, batch: Any) -> Any:
        """Frames reach the encoder with their columns in the order of the first one."""
        if not hasattr(batch, "columns"):
            return batch
        self._columns = self._columns or list(batch.columns)
        odd = set(self._columns) ^ set(batch.columns)
        require(
            not odd or not isinstance(self.function, nn.Module),
            f"The columns differ: not every group has {listing(odd)}. Pass the same for each.",
        )
        return batch if odd else batch[self._columns]

    def _run_module(self, module: nn.Module, batch: Any) -> tuple[Any, Any]:
        # Read anew each time: Lightning moves and casts a model after its callbacks are built.
        state = dict(chain(module.named_parameters(), module.named_buffers()))
        device, dtype = self.device, torch.float32
        weight = next((value for value in state.values() if value.is_floating_point()), None)
        if weight is not None:
            device, dtype = device or weight.device, weight.dtype
            if weight.device != device and not self._copies:
                # A copy of the weights runs on the other device: the caller's module never moves.
                self._copies = {name: value.to(device) for name, value in state.items()}
        if are_pictures(batch):
            batch = self._pixels(as_bytes(batch) if self.as_released else batch)
        inputs = as_input(batch, device, dtype)
        deep = getattr(inputs, "dtype", None) == torch.uint16 and inputs.ndim == 4
        if deep and not self.as_released:
            inputs = (inputs.float() / 65535).to(dtype)
        with evaluating(module):
            if isinstance(inputs, list) and hasattr(module, "tokenizer"):
                embed: Any = module.encode  # A SentenceTransformer.
                return inputs, embed(inputs, convert_to_tensor=True, show_progress_bar=False)
            return inputs, call_with(module, self._copies, inputs)

    def _pixels(self, pictures: Any) -> Tensor:
        pixels = stack_pictures(pictures, self.argument, colour=self._colour)
        scaled = pixels.dtype in (torch.uint8, torch.uint16)
        telling = scaled or bool(pixels.max() > 1)
        self._scaled = scaled if telling and self._scaled is None else self._scaled
        require(
            not telling or scaled == self._scaled,
            f"{self.argument} got images of 8 or 16 bits, which it reads from 0 to 1, and images "
            "of PIL's mode I or F that pass 1. Convert them all to one mode.",
        )
        return pixels.float() if pixels.dtype == torch.int32 else pixels


class EncoderOfParts(Encoder):
    """Gives each named part of a dict or a frame to its own encoder, and returns a dict."""

    def __init__(self, parts: dict[str, Encoder], argument: str) -> None:
        super().__init__(self.encode, argument, None)
        self.parts = parts

    @property
    def named_models(self) -> list[Pretrained]:
        return [model for each in self.parts.values() for model in each.named_models]

    def read_as_released(self) -> None:
        self.as_released = True
        for each in self.parts.values():
            each.read_as_released()

    def expect(self, data: Any) -> None:
        names = list(data) if isinstance(data, Mapping) or hasattr(data, "columns") else []
        for name in self.parts.keys() & names:
            self.parts[name].expect(data[name])

    def encode(self, batch: Any) -> dict[str, Any]:
        names = list(batch) if isinstance(batch, Mapping) or hasattr(batch, "columns") else []
        require(
            set(self.parts) <= set(names),
            f"{self.argument} names the parts {listing(self.parts)}, and the rows have "
            f"{listing(names) or 'none'}. Pass a dict of parts, or name them with columns=.",
        )
        found = {name: batch[name] for name in names}
        found |= {name: each.encode(batch[name]) for name, each in self.parts.items()}
        self.probe = {"form": "parts", "parts": {k: v.probe for k, v in self.parts.items()}}
        return found


def as_input(batch: Any, device: torch.device | None, dtype: torch.dtype | None = None) -> Any:
    """Numbers become a fresh tensor, which the encoder may change; other rows become a list."""
    if isinstance(batch, Mapping):
        fields = _padded(batch) if "input_ids" in batch else batch
        return {key: as_input(value, device, dtype) for key, value in fields.items()}
    values = stacked(batch)
    if values is None:
        return list(batch)
    if dtype and values.dtype == torch.uint8 and values.ndim == 4:
        values = values / 255
    if values.dtype == torch.float64 and device and not has_float64(device):
        dtype = dtype or torch.float32
    return values.to(device, dtype if values.is_floating_point() else None, copy=True)


def stacked(rows: Any) -> Tensor | None:
    """None for rows that make no one tensor: texts, pictures, or sounds of unequal lengths."""
    if isinstance(rows, Tensor):
        return rows
    if hasattr(rows, "columns"):
        return torch.from_numpy(np.array(rows, None if rows.dtypes.nunique() == 1 else float))
    if isinstance(rows, list | tuple) and all(getattr(row, "ndim", 0) > 1 for row in rows):
        require_one_depth(rows, "A batch")
    if isinstance(rows, list | tuple) and isinstance(rows[0], Tensor):
        return torch.stack(rows) if len({row.shape for row in rows}) == 1 else None
    if are_pictures(rows):
        return None
    try:
        array = np.array(rows)
    except ValueError:
        return None
    return torch.from_numpy(array) if array.dtype.kind in "biuf" else None


def _padded(tokens: Mapping[str, Any]) -> dict[str, Any]:
    """Tokens whose rows differ in length, padded with zeros and masked."""
    ids = tokens["input_ids"]
    if not isinstance(ids, list) or len({len(row) for row in ids}) == 1:
        return dict(tokens)
    whole = {"attention_mask": [[1] * len(row) for row in ids], **tokens}
    return {
        key: pad_sequence([torch.as_tensor(row, device="cpu") for row in rows], batch_first=True)
        for key, rows in whole.items()
    }


def _batch_in_words(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a batch with the keys {listing(batch)}"
    return f"a batch of shape {tuple(getattr(batch, 'shape', [len(batch)]))}"


def load_encoder(
    spec: EncoderSpec | Encoder, argument: str, device: torch.device | None
) -> Encoder | None:
    if spec is None or isinstance(spec, Encoder):
        return spec
    if isinstance(spec, Mapping):
        parts = {k: load_encoder(each, f"{argument}[{k!r}]", device) for k, each in spec.items()}
        return EncoderOfParts({name: each for name, each in parts.items() if each}, argument)
    if isinstance(spec, str | Path):
        return Encoder(Pretrained(str(spec), argument, device), argument, device)
    require(
        callable(spec),
        f"{argument} must be an nn.Module, a callable, a Hugging Face name or a dict of them, "
        f"not a {type(spec).__name__}.",
    )
    return Encoder(spec, argument, device)


def may_have_trained(spec: EncoderSpec | Encoder) -> bool:
    """Whether an encoder may have learned from the user's rows. A hub's model has not."""
    if isinstance(spec, Mapping):
        return any(map(may_have_trained, spec.values()))
    if isinstance(spec, str | Path):
        return Path(spec).is_dir()
    return any(True for _ in spec.parameters()) if isinstance(spec, nn.Module) else spec is not None
