"""Find X and Y in a language model's batch, whose labels repeat some of its input."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_c2st.data.tables.tokens import PADDING, has_tokens

# A collator may mask a text's first token or two. More than that is a prompt.
_LEAST_PROMPT = 3
# Masked language modelling labels a minority of the tokens, and hides most of those behind one id.
_MOST_MASKED, _LEAST_HIDDEN = 0.6, 0.5
# Answers are classes if each comes so many times, on average.
_ROWS_AN_ANSWER = 10
Decode = Callable[[Sequence[int]], str]


class Answers(list[list[int]]):
    """Each row's answer as token ids. A last `PADDING` marks them as token labels."""

    @classmethod
    def of(cls, rows: Sequence[np.ndarray]) -> "Answers":
        return cls([*row[row != PADDING].tolist(), PADDING] for row in rows)


def split_language(batch: Any, x: Any, y: Any, masked: bool | None = None) -> tuple[Any, Any]:
    """Where labels mask a prompt, it is X and the answer is Y. Labels that copy X are no Y.

    Packed and padding-free batches become one row for each sequence. Any other `x` and `y` of
    `batch` are returned as they are. `masked` is what `is_masked_modelling` said of more batches.
    """
    if not has_tokens(x):
        return x, None if _is_next_token(x, y) else y
    inputs, labels = sequences(batch, x, y)
    unpacked = len(inputs) == len(x["input_ids"]) and "position_ids" not in batch
    whole = x if unpacked else _tokens(inputs, x)
    if _holds_sequences(y) and _is_seq2seq(batch, _arrays(y), labels is not None):
        return whole, Answers.of(_arrays(y))
    if labels is None:
        return whole, y
    if is_masked_modelling(inputs, labels) if masked is None else masked:
        pairs = zip(inputs, labels, strict=True)
        return _tokens([np.where(b == PADDING, a, b) for a, b in pairs], x), None
    if copies := _as_copies(inputs, labels):
        return _prompts_and_answers(inputs, copies, x) or (whole, None)
    return whole, y if whole is x else [[*each.tolist(), PADDING] for each in labels]


def sequences(batch: Any, x: Any, y: Any) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    """Each sequence's ids without padding, and its labels if each token has one."""
    ids = _arrays(x["input_ids"])
    spans = _spans(batch, ids)
    labels = _arrays(y) if _holds_sequences(y) else []
    aligned = [each.shape for each in labels] == [each.shape for each in ids]
    inputs = [ids[row][span] for row, span in spans]
    return inputs, [labels[row][span] for row, span in spans] if aligned else None


def is_masked_modelling(inputs: list[np.ndarray], labels: list[np.ndarray]) -> bool:
    """It takes some dozens of labels to tell, which one batch of short texts may not have."""
    ids = np.concatenate(inputs)
    hidden = ids[np.concatenate(labels) != PADDING]
    commonest = np.unique(hidden, return_counts=True)[1].max(initial=0)
    likely = len(hidden) < _MOST_MASKED * len(ids) and commonest > _LEAST_HIDDEN * len(hidden)
    return likely and not _as_copies(inputs, labels)


def _as_copies(inputs: list[np.ndarray], labels: list[np.ndarray]) -> list[np.ndarray] | None:
    """The labels in step with the input, if they repeat it. A collator may have shifted them."""
    for shifted in (labels, [np.r_[PADDING, each[:-1]] for each in labels]):
        if all(((b == a) | (b == PADDING)).all() for a, b in zip(inputs, shifted, strict=True)):
            return shifted
    return None


def token_rows(x: Mapping[str, Any]) -> list[list[int]]:
    """Each row's ids, without its padding."""
    ids = _arrays(x["input_ids"])
    return [ids[row][span].ravel().tolist() for row, span in _spans(x, ids)]


def decoder(*owners: Any) -> Decode | None:
    """Of the first owner that is a tokenizer, or has one."""
    for owner in owners:
        for each in (getattr(owner, "tokenizer", None), owner):
            if hasattr(each, "decode") and hasattr(each, "convert_ids_to_tokens"):
                return partial(_decoded, each)
    return None


def _decoded(tokenizer: Any, ids: Any) -> str:
    return str(tokenizer.decode([each for each in ids if each >= 0], skip_special_tokens=True))


def comparable_answers(groups: list[Any], decode: Decode | None) -> list[Any]:
    """Each group's Y. A language model that classifies gives a few answers, which are classes."""
    if not any(isinstance(y, Answers) for y in groups):
        return groups
    answers = [Answers.of(_arrays(y)) for y in groups]
    keys = [[tuple(row[:-1]) for row in y] for y in answers]
    distinct = {key for own in keys for key in own}
    if len(distinct) * _ROWS_AN_ANSWER > sum(map(len, keys)):
        return answers
    names = {key: decode(key).strip() if decode else " ".join(map(str, key)) for key in distinct}
    return [[names[key] for key in own] for own in keys]


def _arrays(rows: Any) -> list[np.ndarray]:
    if isinstance(rows, Tensor):
        return list(rows.cpu().numpy())
    return [np.asarray(row.cpu() if isinstance(row, Tensor) else row) for row in rows]


def _holds_sequences(y: Any) -> bool:
    if y is None or isinstance(y, Mapping) or not len(y) or isinstance(y[0], str | Mapping):
        return False
    first = y[0] if isinstance(y[0], Tensor) else np.asarray(y[0])
    return first.ndim == 1 and "int" in str(first.dtype)


def _spans(batch: Mapping[str, Any], ids: list[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    """Each sequence's row and places. In a packed row, the positions start anew at each."""
    masks, positions = (
        _arrays(batch[key]) if batch.get(key) is not None else None
        for key in ("attention_mask", "position_ids")
    )
    spans = []
    for row, each in enumerate(ids):
        padded = masks is not None and masks[row].ndim == 1
        real = np.flatnonzero(masks[row]) if masks and padded else np.arange(len(each))
        starts = np.flatnonzero(positions[row][real] == 0) if positions else real[:0]
        pieces = np.split(real, starts[starts > 0])
        # Padding has the position 0 too, and so looks like sequences of one token.
        spans += [(row, piece) for piece in pieces if len(piece) > 1 or len(pieces) == 1]
    return spans


def _is_seq2seq(batch: Mapping[str, Any], labels: list[np.ndarray], aligned: bool) -> bool:
    padded = any((row == PADDING).any() for row in labels)
    return "decoder_input_ids" in batch or (padded and not aligned)


def _prompts_and_answers(
    inputs: list[np.ndarray], labels: list[np.ndarray], like: Mapping[str, Any]
) -> tuple[Any, Answers] | None:
    """None if no row has a prompt. Masked tokens after the last answer are padding."""
    prompts = []
    for ids, label in zip(inputs, labels, strict=True):
        end = max(np.flatnonzero(label != PADDING), default=len(ids))
        prompts.append(ids[:end][label[:end] == PADDING])
    # Left padding without a mask, or an end token that doubles as padding, is one id repeated.
    if all(len(each) < _LEAST_PROMPT or len(set(each)) < 2 for each in prompts):
        return None
    return _tokens(prompts, like), Answers.of(labels)


def _is_next_token(x: Any, y: Any) -> bool:
    tensors = isinstance(x, Tensor) and isinstance(y, Tensor) and not x.is_floating_point()
    if not (tensors and x.ndim == 2 and x.shape == y.shape and x.shape[1] > _LEAST_PROMPT):
        return False
    return bool(((y[:, :-1] == x[:, 1:]) | (y[:, :-1] < 0)).all())


def _tokens(rows: list[np.ndarray], like: Mapping[str, Any]) -> dict[str, Tensor]:
    device = getattr(like["input_ids"], "device", "cpu")
    ids = [torch.from_numpy(row.astype(np.int64)) for row in rows]
    parts = {"input_ids": ids, "attention_mask": list(map(torch.ones_like, ids))}
    return {key: pad_sequence(each, batch_first=True).to(device) for key, each in parts.items()}
