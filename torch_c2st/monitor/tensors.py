"""A batch's inputs, and a look's labels, as tensors."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_c2st.data.language import Answers
from torch_c2st.data.tables.boxes import are_boxes
from torch_c2st.data.tables.forms import (
    PADDING,
    Form,
    are_pictures,
    count_words,
    has_tokens,
    is_text,
    stack_pictures,
)
from torch_c2st.errors import blamed_on

Decode = Callable[[Sequence[int]], str]
# Answers are classes if each comes so many times, on average.
_ROWS_AN_ANSWER = 10


def of_inputs(x: Any) -> Tensor:
    """Of a dict, its parts side by side. A category's name is read as a text of one word."""
    if has_tokens(x) or (isinstance(x, list | tuple) and isinstance(x[0], str)):
        if has_tokens(x) or any(" " in text for text in x if text):
            warnings.warn(
                "Shift test: X is text or token ids and was read as word counts, which miss "
                "meaning and word order. Pass encoder= or layer=.",
                stacklevel=2,
            )
        return Form(words=True).apply(x, "x")
    if isinstance(x, Mapping):
        parts = [of_inputs(part).cpu().float() for part in x.values()]
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
    return stack_pictures(x, "x") if are_pictures(x) else _numbers(x, "x")


@dataclass(frozen=True)
class Labels:
    """One group's labels as `numbers` for the tests, and in a form that has their `names`."""

    numbers: Tensor
    named: Any


def of_labels(groups: list[Any], decode: Decode | None) -> list[Labels]:
    """All groups are read at once, so that a word or a class of box has one number in each."""
    if any(isinstance(each, Answers) for each in groups):
        answers = [Answers.of(list(map(np.asarray, _lists(each)))) for each in groups]
        groups = _as_classes(answers, decode) or answers
    if any(map(are_boxes, groups)):
        form = Form.of(groups, "y", [])
        frames = [form.apply(each, "y") for each in groups]
        return [Labels(_numbers(frame.to_numpy(float), "y"), frame) for frame in frames]
    if any(map(is_text, groups)):
        return [Labels(count_words(each), each) for each in groups]
    if all(isinstance(each, list | tuple) and isinstance(each[0], str) for each in groups):
        codes = dict[str, int]()
        numbered = [[codes.setdefault(label, len(codes)) for label in each] for each in groups]
        return [Labels(_numbers(a, "y"), list(b)) for a, b in zip(numbered, groups, strict=True)]
    return [Labels(values, values) for values in map(_padded, groups)]


def _lists(rows: Any) -> list[list[int]]:
    return [row.tolist() if isinstance(row, Tensor) else list(row) for row in rows]


def _as_classes(groups: list[Answers], decode: Decode | None) -> list[Any] | None:
    """A language model that classifies gives the same few answers again and again."""
    keys = [[tuple(row[:-1]) for row in group] for group in groups]
    distinct = {key for group in keys for key in group}
    if len(distinct) * _ROWS_AN_ANSWER > sum(map(len, keys)):
        return None
    names = {key: decode(key).strip() if decode else " ".join(map(str, key)) for key in distinct}
    return [[names[key] for key in group] for group in keys]


def _padded(y: Any) -> Tensor:
    if isinstance(y, list | tuple) and hasattr(y[0], "__len__") and len(set(map(len, y))) > 1:
        rows = [_numbers(row, "y").cpu() for row in y]
        with blamed_on("The callback cannot read labels of unequal shapes", _CURE):
            return pad_sequence(rows, batch_first=True, padding_value=PADDING)
    return _numbers(y, "y")


_CURE = "Pass unpack=, a function from a batch to (x, y), which sums up each row's labels."


def _numbers(values: Any, role: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    cure = "Pass unpack=, or encoder=." if role == "x" else _CURE
    with blamed_on(f"The callback cannot read a {type(values).__name__} as {role}", cure):
        if isinstance(values, list | tuple) and isinstance(values[0], Tensor):
            return torch.stack(list(values)).detach()
        return torch.from_numpy(np.array(values))
