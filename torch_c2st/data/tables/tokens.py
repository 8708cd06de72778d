"""Token labels: each tag's share of a row, and whether the tags sit on their own tokens."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.cells import as_list, holds_objects, is_collection, lone_column

# The label of a token that has none, as in torch's cross-entropy.
PADDING = -100
SLIPPED = "tags are off their tokens"
_HEAD = 500
# A token and a tag, or `_ANY_TAG`, make one key. A row's number fits above them.
_TOKEN_BITS, _TAG_BITS = 30, 9
_ANY_TAG = 2**_TAG_BITS - 1
# At each token, the chance that the tags' offset is drawn anew.
_SWITCH = 0.05
# A row has slipped if that makes its tags so many times as likely.
_ODDS = 20


class Tags(list[Any]):
    """A row's labels, which keep their `tokens` while X is encoded and rows are sampled."""

    def __init__(self, labels: Iterable[Any], tokens: np.ndarray) -> None:
        super().__init__(labels)
        self.tokens = tokens


def has_tokens(data: Any) -> bool:
    return isinstance(data, Mapping) and "input_ids" in data


def are_ids(data: Any, *, ragged: bool = False) -> bool:
    """Whether rows are bare lists of token ids, and if `ragged` is asked, of unequal length."""
    head = list(islice(data, _HEAD)) if holds_objects(data) else []
    if not all(is_collection(row) and not isinstance(row, set | frozenset) for row in head):
        return False
    entries = (each for row in head for each in as_list(row))
    whole = (isinstance(each, int | np.integer) and each >= 0 for each in entries)
    return len(set(map(len, head))) > ragged and all(whole)


def are_token_labels(data: Any) -> bool:
    """Whether rows are padded with -100, or are lists of unequal length in which labels recur."""
    if getattr(data, "ndim", 0) == 2 and not hasattr(data, "columns"):
        whole = not data.is_floating_point() if isinstance(data, Tensor) else data.dtype.kind == "i"
        # One column holds a class for each row.
        negative: Any = data[data < 0] if whole and data.shape[1] > 1 else []
        return len(negative) > 0 and bool((negative == PADDING).all())
    head = list(islice(data, _HEAD)) if holds_objects(data) else []
    if not all(is_collection(row) and not isinstance(row, set | frozenset) for row in head):
        return False
    rows = list(map(as_list, head))
    if not all(isinstance(tag, int | str | np.integer) for row in rows for tag in row):
        return False
    ragged, recur = len(set(map(len, rows))) > 1, sum(len(set(row)) < len(row) for row in rows)
    marked = any(PADDING in row for row in rows) or set(map(type, rows)) == {Tags}
    return marked or (ragged and recur > len(rows) / 2)


def with_tokens(y: Any, x: Any, *, known: bool = False) -> Any:
    """Token labels as `Tags`, if X has a token for each label. Any other Y stays as it is.

    Whole numbers in the shape of X's `input_ids` are token labels, and so is a Y that is `known`.
    """
    y = lone_column(y) if known else y
    if not _has_rows(y) or any(isinstance(row, Tags) for row in islice(y, 1)):
        return y
    known = known or are_token_labels(y)
    if known or has_tokens(x):
        for ids in filter(_has_rows, _parts(x)):
            if len(ids) == len(y) and (rows := _tagged(y, ids, known)):
                return rows
    return y


def _parts(x: Any) -> list[Any]:
    """Those that may hold the tokens."""
    if has_tokens(x):
        return [x["input_ids"]]
    if hasattr(x, "columns"):
        return [*(column for _, column in x.items()), x.to_numpy()]
    return [each for part in x.values() for each in _parts(part)] if isinstance(x, Mapping) else [x]


def _tagged(y: Any, ids: Any, known: bool) -> list[Tags] | None:
    rows = []
    for labels, tokens in zip(map(as_list, y), map(_token_numbers, ids), strict=True):
        if tokens is None or not isinstance(labels, list | tuple):
            return None
        fits = known or (len(labels) == len(tokens) > 1 and isinstance(labels[0], int))
        if not fits or any(tag != PADDING for tag in labels[len(tokens) :]):
            return None
        rows.append(Tags(labels, tokens))
    return rows


def _has_rows(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.ndim == 2 and data.layout == torch.strided
    return holds_objects(data) or (isinstance(data, np.ndarray) and data.ndim == 2)


def _token_numbers(row: Any) -> np.ndarray | None:
    """Of ids, of words, or of a text whose words have a tag each."""
    tokens = row.split() if isinstance(row, str) else as_list(row)
    if not isinstance(tokens, list | tuple):
        return None
    numbers = [zlib.crc32(each.encode()) if isinstance(each, str) else each for each in tokens]
    if not all(
        isinstance(each, int | float | np.number) and float(each).is_integer() for each in numbers
    ):
        return None
    return np.array([int(each) % 2**_TOKEN_BITS for each in numbers], np.int64)


def token_rows(data: Any) -> Iterator[list[str]]:
    for row in data:
        yield [str(tag) for tag in as_list(row) if tag != PADDING]


def token_shares(data: Any, tags: list[str]) -> Any:
    import pandas as pd

    rows = [Counter(row) for row in token_rows(data)]
    shares = [[row[tag] / max(1, row.total()) for tag in tags] for row in rows]
    return pd.DataFrame(shares, columns=[f"the share of {tag}" for tag in tags])


@dataclass(frozen=True)
class Lexicon:
    """How often each token has each tag, in the first rows of all groups together.

    A hidden Markov model lets each tag belong to its own token, to a neighbour, or to none. With
    p(tag | token) from the other rows, a row has slipped if

        P(its tags | that model) > 20 prod_t p(tag_t | token_t)

    Tags that are in place seldom pass this, whatever the text is about (Markov's inequality).

    Attributes:
        keys, counts: Of each pair of a token and a tag, in order.
        shares: Of each tag among all tokens, and `unknown` among those that were seen once.
        rate: The share of the first rows that have slipped.
    """

    keys: Tensor
    counts: Tensor
    shares: list[float]
    unknown: list[float]
    rate: float = 0.0

    @classmethod
    def of(cls, rows: Sequence[Tags], tags: list[str]) -> "Lexicon":
        _, tag, sources = _labelled(rows, tags)
        keys, counts = _tally(sources[0], tag)
        once = _look_up(keys, counts, sources[0] << _TAG_BITS | _ANY_TAG) == 1
        everywhere = np.bincount(tag, minlength=len(tags) + 1) + 1
        shares = everywhere / everywhere.sum()
        unknown = (np.bincount(tag[once], minlength=len(shares)) + shares) / (once.sum() + 1)
        tallies = torch.from_numpy(keys), torch.from_numpy(counts)
        lexicon = cls(*tallies, shares.tolist(), unknown.tolist())
        return replace(lexicon, rate=float(lexicon.slipped(rows, tags, counted=True).mean()))

    def slipped(self, rows: Any, tags: list[str], *, counted: bool) -> np.ndarray:
        """Marks rows. If they were `counted` here, each is judged without its own counts."""
        if not all(isinstance(row, Tags) for row in rows):
            # Labels that come late have no tokens. At the usual rate they are no evidence.
            seed = zlib.crc32(repr(list(token_rows(rows))).encode())
            return np.random.default_rng(seed).random(len(rows)) < self.rate
        row, tag, sources = _labelled(rows, tags)
        own = _tally(row << _TOKEN_BITS | sources[0], tag)

        def count(token: np.ndarray, tag: np.ndarray | int) -> np.ndarray:
            key = token << _TAG_BITS | tag
            found = _look_up(self.keys.numpy(), self.counts.numpy(), key)
            return found - counted * _look_up(*own, row << _TOKEN_BITS + _TAG_BITS | key)

        anywhere, unknown = np.array(self.shares)[tag], np.array(self.unknown)[tag]
        chances = [
            np.where(each < 0, anywhere, (count(each, tag) + unknown) / (count(each, _ANY_TAG) + 1))
            for each in sources
        ]
        ratios = np.stack([*chances, anywhere], 1) / chances[0][:, None]
        return _log_odds(ratios, np.bincount(row, minlength=len(rows))) > np.log(_ODDS)


def _labelled(rows: Sequence[Tags], tags: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each label: its row, its tag, and the tokens that it may belong to, or -1 past an end.

    They are its own, the two beside it, and the two nearest that have labels.
    """
    number, sources = {tag: k for k, tag in enumerate(tags)}, []
    for row in rows:
        at = np.flatnonzero([tag != PADDING for tag in row])
        nearest = np.r_[-1, at, -1]
        places = np.stack([at, at - 1, at + 1, nearest[:-2], nearest[2:]])
        sources.append(np.append(row.tokens, -1)[places])
    found = [number.get(tag, len(tags)) for tag in chain(*token_rows(rows))]
    owners = np.repeat(np.arange(len(rows)), [each.shape[1] for each in sources])
    return owners, np.array(found, np.int64), np.concatenate(sources, 1)


def _tally(token: np.ndarray, tag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = token << _TAG_BITS
    return np.unique(np.r_[keys | tag, keys | _ANY_TAG], return_counts=True)


def _look_up(keys: np.ndarray, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, counts[places], 0)


def _log_odds(ratios: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The forward algorithm, for all rows at once. `ratios` are (labels, states), row after row."""
    starts, states = lengths.cumsum() - lengths, ratios.shape[1]
    belief, total = np.full((len(lengths), states), 1 / states), np.zeros(len(lengths))
    for place in range(lengths.max()):
        live = lengths > place
        joint = belief[live] * ratios[starts[live] + place]
        total[live] += np.log(joint.sum(1))
        belief[live] = (1 - _SWITCH) * joint / joint.sum(1, keepdims=True) + _SWITCH / states
    return total
