"""What is in a batch: which part is X, and which is Y."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from torch.utils.data import default_collate

from torch_c2st.data import datasets
from torch_c2st.data.language import is_masked_modelling, sequences, split_language
from torch_c2st.data.passes import checksum, cloned
from torch_c2st.data.rows import each_row, row_count
from torch_c2st.data.tables.boxes import is_annotation
from torch_c2st.data.tables.forms import is_sound
from torch_c2st.data.tables.pictures import is_picture
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.errors import InputError, listing, require, suggest
from torch_c2st.runtime import Rng, global_rng_restored

X_KEYS = (
    *("x", "input", "inputs", "image", "images", "pixel_values", "features", "text", "data"),
    *("input_ids", "img", "audio", "sentence", "input_features", "input_values"),
)
Y_KEYS = ("y", "label", "labels", "target", "targets", "objects")
_MASK_KEYS = ("attention_mask", "pixel_mask")
_TOKEN_KEYS = ("input_ids", "attention_mask", "token_type_ids")
_TOKENS_JUDGED = 2000
# The key of X, or those of its parts, and the key of Y.
Columns = tuple[str | Sequence[str], str | None]
_NAME_THEM = "Name X and Y: with columns= in a call, or unpack= in a callback."


def check_columns(columns: Any) -> None:
    match columns:
        case None | [str(), str() | None]:
            return
        case [[*parts], str() | None] if parts and all(isinstance(key, str) for key in parts):
            return
    raise InputError(
        'columns must name X and Y, such as ("image", "label") or (["age", "site"], "label").'
    )


def keys_of(x: str | Sequence[str], y: str | None = None) -> list[str]:
    keys = [x, y] if isinstance(x, str) else [*x, y]
    return list(dict.fromkeys(filter(None, keys)))


def pick_columns(batch: Any, columns: Columns) -> tuple[Any, Any]:
    """The X and Y of a dict or a frame. X is of the same kind, if it has several parts."""
    require(
        isinstance(batch, Mapping) or hasattr(batch, "columns"),
        f"columns= names the keys of dicts or frames, and the rows come as a "
        f"{type(batch).__name__}. Leave it out.",
    )
    (x, y), known = columns, list(map(str, batch))
    for key in keys_of(x, y):
        require(
            key in batch,
            f"columns names {key!r}, which the rows lack.{suggest(key, known)} They have "
            f"{listing(known)}.",
        )
    if isinstance(x, str):
        inputs = {k: batch[k] for k in _TOKEN_KEYS if k in batch} if x == "input_ids" else batch[x]
    else:
        inputs = {key: batch[key] for key in x} if isinstance(batch, Mapping) else batch[list(x)]
    return inputs, None if y is None else batch[y]


def label_key(keys: Sequence[str], dataset: Any = None) -> str | None:
    """The key of Y: one of the usual names, or a Hugging Face dataset's one `ClassLabel`."""
    named = [key for key in keys if key in Y_KEYS]
    classes = [key for key in keys if datasets.column_kind(dataset, key) == "ClassLabel"]
    if len(named) == 1 and named[0] in classes:
        return named[0]
    candidates = list(dict.fromkeys(named + classes))
    require(len(candidates) < 2, f"Any of {listing(candidates)} could be Y. {_NAME_THEM}")
    return candidates[0] if candidates else None


def usual_columns(batch: Mapping[str, Any], dataset: Any = None) -> Columns:
    """The keys of X and Y in a batch of `dataset`. It asks where two keys may be either."""
    y = label_key(list(batch), dataset)
    others = [key for key in batch if key != y and key not in _MASK_KEYS]
    named = [key for key in X_KEYS if key in others]
    if "input_ids" in named:
        return named[0], y  # The other keys were tokenised into it, or describe its tokens.
    media = [key for key in others if datasets.column_kind(dataset, key) in ("Image", "Audio")]
    if datasets.is_hub_dataset(datasets.innermost(dataset)) and not media:
        inputs = [key for key in others if not datasets.names_rows(dataset, key)]
        if len(inputs) > 1 and not named:
            return inputs, y
    else:
        named += media
        require(
            bool(named),
            f"A batch has the keys {listing(batch)}, and none names the input. Use one of "
            f"{listing(X_KEYS, 10)}, or yield (x, y) pairs. Or else: {_NAME_THEM}",
        )
        # Beside an image, a text or a vector, a batch often has paths, weights and the like.
        is_table = getattr(batch[named[0]], "ndim", None) == 1
        inputs = [key for key in others if is_table or key in named or _has_phrases(batch[key])]
    require(bool(inputs), f"The rows have only {listing(batch)}, and so no X. {_NAME_THEM}")
    require(len(inputs) == 1, f"X could be any or all of {listing(inputs)}. {_NAME_THEM}")
    return inputs[0], y


def _has_phrases(values: Any) -> bool:
    texts = values if isinstance(values, list | tuple) else ()
    return any(isinstance(text, str) and len(text.split()) > 3 for text in texts)


def split_batch(batch: Any) -> tuple[Any, Any]:
    """The (x, y) of a tensor, tuple or dict. y is None if there is none."""
    if isinstance(batch, Mapping):
        return pick_columns(batch, usual_columns(batch))
    if isinstance(batch, tuple | list) and not (isinstance(batch[0], str) or is_picture(batch[0])):
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


@dataclass
class BatchSplitter:
    """Gives the X and Y of each batch of `source`. The first batch settles their `columns`.

    `parts` are the keys that have encoders of their own, and so are X. `masked` says if the labels
    are those of masked language modelling, or is None if each batch must show it.
    """

    source: Any = None
    columns: Columns | None = None
    parts: Sequence[str] = ()
    masked: bool | None = None

    def __call__(self, batch: Any) -> tuple[Any, Any]:
        return split_language(batch, *self._picked(batch), self.masked)

    def settle(self, batches: Iterable[Any]) -> Iterator[Any]:
        """The same batches, after a look at the first tokens has settled if they are `masked`."""
        batches, head, inputs, labels = iter(batches), list[Any](), list[Any](), list[Any]()
        for batch in batches:
            head.append(batch)
            x, y = self._picked(batch)
            own, own_labels = sequences(batch, x, y) if has_tokens(x) else ([], None)
            if own_labels is None:
                break
            inputs, labels = inputs + own, labels + own_labels
            if sum(map(len, inputs)) >= _TOKENS_JUDGED:
                break
        self.masked = is_masked_modelling(inputs, labels) if inputs else None
        # Each is let go once it has been read.
        return chain((head.pop(0) for _ in range(len(head))), batches)

    def _picked(self, batch: Any) -> tuple[Any, Any]:
        if self.columns is None and isinstance(batch, Mapping):
            if self.parts and set(self.parts) <= set(batch):
                self.columns = self.parts, label_key(list(batch), self.source)
            else:
                self.columns = usual_columns(batch, self.source)
        if self.columns is None:
            return split_batch(batch)
        x, y = pick_columns(batch, self.columns)
        if isinstance(x, Mapping) and not isinstance(self.columns[0], str):
            x = {key: datasets.by_name(x[key], datasets.names_in(self.source, key)) for key in x}
        return x, y


def reorders(rows: list[Any], read: Callable[[list[Any]], tuple[Any, Any]]) -> bool:
    """Whether a collator gives these rows in an order of its own, as one that sorts by length does.

    `read` collates rows and gives their X and Y. Shuffling its input must shuffle its output alike.
    """
    order, marks = Rng(0).permutation(len(rows)).tolist(), []
    for given in (rows, [rows[k] for k in order]):
        with global_rng_restored(0):
            parts = [part for part in read(cloned(given)) if part is not None]
        if any(row_count(part) != len(rows) for part in parts):
            return False
        marks.append([list(map(checksum, each_row(part))) for part in parts])
    # Y decides where X has no answer, since the collator may augment it.
    for one, two in zip(*marks, strict=False):
        if sorted(one) == sorted(two) and len(set(one)) > 1:
            return [one[k] for k in order] != two
    return False


def collate(rows: list[Any]) -> Any:
    """As torch's default, but images, sounds, tags, boxes and ragged tensors stay a list."""
    first = rows[0]
    if isinstance(first, Mapping):
        return {key: _collate_field([row[key] for row in rows]) for key in first}
    if isinstance(first, tuple | list):
        return [_collate_field(list(values)) for values in zip(*rows, strict=True)]
    return _collate_field(rows)


def _collate_field(values: list[Any]) -> Any:
    if isinstance(values[0], list | tuple) or is_annotation(values[0]) or is_sound(values[0]):
        return values
    if isinstance(values[0], Mapping):
        return collate(values)
    try:
        return default_collate(values)
    except (TypeError, RuntimeError):
        return values
