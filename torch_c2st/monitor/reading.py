"""From a batch to its rows: take it apart, and encode its X."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_c2st.data.encoders.encoder import Encoder
from torch_c2st.data.encoders.pretrained import Pretrained
from torch_c2st.data.language import token_rows
from torch_c2st.data.tables.forms import has_tokens
from torch_c2st.errors import blamed_on, require
from torch_c2st.monitor import tensors
from torch_c2st.monitor.sampling import Sampled
from torch_c2st.monitor.tensors import Decode

# A batch with this key holds its chosen answers, and then the rejected ones in the same order.
PREFERENCES = "c2st_preferences"


@dataclass(frozen=True)
class BatchReader:
    """`as_given` readies a batch for the model, if the `encoder` is a part of that."""

    unpack: Callable[[Any], tuple[Any, Any]]
    encoder: Encoder | None
    as_given: Callable[[Any], Any] | None
    device: torch.device
    decode: Decode | None

    def __call__(self, batch: Any) -> Sampled:
        with blamed_on("The callback could not take a batch apart", "Pass unpack=."):
            x, y = self.unpack(self.as_given(batch) if self.as_given else batch)
        require(
            not isinstance(y, Mapping),
            "The labels are a dict of several things. Pass unpack=, a function from a batch to "
            "(x, y), which picks those to test.",
        )
        tokens = token_rows(x) if has_tokens(x) else None
        if self.encoder is not None:
            if tokens and self.decode and isinstance(self.encoder.function, Pretrained):
                x = list(map(self.decode, tokens))  # It has a vocabulary of its own.
            x = self.encoder.encode(x)
        values = tensors.of_inputs(x).to(self.device)
        if tokens and isinstance(batch, Mapping) and PREFERENCES in batch:
            return _as_choices(values, tokens)
        return Sampled(values, y, tokens)


def _as_choices(values: Tensor, tokens: list[list[int]]) -> Sampled:
    """A pair is one row. X is its two texts in an order of their own, and Y which was chosen."""
    half, marks = len(tokens) // 2, [zlib.crc32(repr(row).encode()) for row in tokens]
    first_won = torch.tensor([a < b for a, b in zip(marks[:half], marks[half:], strict=True)])
    chosen, rejected = values.flatten(1).float().split(half)
    difference = (chosen - rejected) * (2 * first_won[:, None].to(chosen) - 1)
    return Sampled(torch.cat([difference, (chosen + rejected) / 2], 1), first_won, tokens[:half])


def decoder(*owners: Any) -> Decode | None:
    """Of the first owner that is a tokenizer, or has one."""
    for owner in owners:
        for each in (getattr(owner, "tokenizer", None), owner):
            if hasattr(each, "decode") and hasattr(each, "convert_ids_to_tokens"):
                return partial(_decoded, each)
    return None


def _decoded(tokenizer: Any, ids: Any) -> str:
    return str(tokenizer.decode([each for each in ids if each >= 0], skip_special_tokens=True))
