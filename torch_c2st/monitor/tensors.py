"""A batch's inputs and labels as tensors."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_c2st.data.tables.forms import PADDING, Form, are_pictures, has_tokens, stack_pictures
from torch_c2st.errors import blamed_on


def of_inputs(x: Any) -> Tensor:
    if has_tokens(x) or (isinstance(x, list | tuple) and isinstance(x[0], str)):
        warnings.warn(
            "Shift test: X is text or token ids and was read as word counts, which miss meaning "
            "and word order. Pass encoder= or layer=.",
            stacklevel=2,
        )
        return Form(words=True).apply(x, "x")
    return stack_pictures(x, "x") if are_pictures(x) else _numbers(x, "x")


def of_labels(y: Any, codes: dict[str, int]) -> Tensor:
    """Labels that are words are numbered in `codes`, which both groups share."""
    if isinstance(y, list | tuple) and isinstance(y[0], str):
        y = [codes.setdefault(label, len(codes)) for label in y]
    if isinstance(y, list | tuple) and hasattr(y[0], "__len__") and len(set(map(len, y))) > 1:
        rows = [_numbers(row, "y") for row in y]
        return pad_sequence(rows, batch_first=True, padding_value=PADDING)
    return _numbers(y, "y")


def _numbers(values: Any, role: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    cure = "Pass unpack=, or encoder=."
    with blamed_on(f"The callback cannot read a {type(values).__name__} as {role}", cure):
        return torch.from_numpy(np.array(values))
