"""What is not yet columns: free text, token ids, tags, boxes, PIL images and dicts."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.boxes import READ_AS, are_boxes, as_list, box_classes, box_columns
from torch_c2st.errors import blamed_on, listing, require
from torch_c2st.findings import Doubt

TEXT_COLUMNS = 256
# The label of a token that has none, as in torch's cross-entropy.
PADDING = -100
# With more different strings than this, answers are read as texts and not as classes.
_MOST_PHRASES = 24
_MOST_TAGS, _MOST_PLANES = 512, 256
_HEAD = 500
_BARE = ""


@dataclass(frozen=True)
class Form:
    """How one argument becomes columns. `tags` maps a column's name to its vocabulary.

    `classes` are those of segmentation masks, each of which becomes a plane of 0 and 1. `tokens`
    are those of token labels, each of which becomes its share of a row's tokens. With `views`,
    texts become that many columns each of words, of pairs of words and of words by their place.
    `boxes` are the classes of detection labels, and `texts` names the parts that are free text.
    """

    words: bool = False
    tags: dict[str, list[str]] = field(default_factory=dict)
    classes: list[float] = field(default_factory=list)
    tokens: list[str] = field(default_factory=list)
    views: int = 0
    boxes: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    @property
    def is_summary(self) -> bool:
        """Whether the columns are numbers of our own making, whose type is not in question."""
        return bool(self.classes or self.tokens or self.views or self.boxes)

    @classmethod
    def of(
        cls,
        parts: Sequence[Any],
        role: str,
        notes: list[str],
        types: Mapping[str, str] | None = None,
        answers: bool = False,
    ) -> "Form":
        """Decide from all the groups' data at once. `answers` are those of an exact test."""
        types = types or {}
        categorical = types.get(role) == "category"
        if answers and all(map(_has_phrases, parts)):
            return cls(words=True, views=TEXT_COLUMNS)
        columns = list(map(_object_columns, parts))
        firsts = (cell for each in columns for cells in each.values() for cell in islice(cells, 1))
        require(
            not any(map(is_sound, firsts)),
            f"{role.upper()} holds sounds, which need an encoder. Pass "
            f"{role}_encoder='openai/whisper-tiny', or a function of your own.",
        )
        if role == "y" and any(map(are_boxes, parts)):
            notes.append(READ_AS)
            return cls(boxes=box_classes(parts))
        if role == "y" and any(map(_are_token_labels, parts)):
            counts = Counter(tag for part in parts for row in _token_rows(part) for tag in row)
            require(
                bool(counts), f"y holds only the padding {PADDING}. Pass rows that have labels."
            )
            if len(counts) > TEXT_COLUMNS:
                return cls(words=True)  # These are a language model's answers, and no tags.
            return cls(tokens=sorted(counts))
        if any(has_tokens(part) or _is_text(part) for part in parts):
            what = "token ids" if has_tokens(parts[0]) else "free text"
            notes.append(_as_word_counts(role, f" is {what}"))
            return cls(words=True)
        if categorical and all(getattr(part, "ndim", 0) > 2 for part in parts):
            classes = torch.cat([_pixels(part).unique().cpu() for part in parts]).unique().tolist()
            require(
                len(classes) <= _MOST_PLANES,
                f"{role} holds {len(classes):,} different values, too many for masks of classes. "
                "Leave it out of types= to read it as images.",
            )
            return cls(classes=classes)
        tags, texts = {}, []
        for name in columns[0]:
            cells = [each.get(name, ()) for each in columns]
            if any(_holds_tags(each, role) for each in cells):
                counts = Counter(tag for each in cells for cell in each for tag in _tags(cell))
                tags[name] = sorted(sorted(counts, key=lambda t: (-counts[t], t))[:_MOST_TAGS])
                if len(counts) > _MOST_TAGS:
                    notes.append(f"Only the {_MOST_TAGS} commonest of {len(counts)} tags are used.")
            elif any(map(_is_text, cells)) and not categorical and name not in types:
                texts.append(name)
        if texts:
            notes.append(_as_word_counts(role, f"'s part {listing(texts)} is free text"))
        return cls(tags=tags, texts=texts)

    def apply(self, data: Any, argument: str) -> Any:
        if self.views:
            return _answer_features(data)
        if self.tokens:
            return _token_shares(data, self.tokens)
        if self.words and _are_token_labels(data):
            return _count_words([" ".join(row) for row in _token_rows(data)])
        if self.words:
            return _count_tokens(data) if has_tokens(data) else _count_words(data)
        if self.boxes:
            return box_columns(data, self.boxes)
        if self.classes:
            masks = _pixels(data)
            planes = [masks == each for each in self.classes[len(self.classes) == 2 :]]
            return torch.stack(planes, 1).reshape(len(masks), -1, *masks.shape[-2:]).byte()
        if are_pictures(data):
            return stack_pictures(data, argument)
        if (isinstance(data, Mapping) and data) or (self.texts and hasattr(data, "columns")):
            data = self._joined(data, argument)
        return self._with_flags(data, argument) if self.tags else data

    def _with_flags(self, data: Any, argument: str) -> Any:
        import pandas as pd

        cells, flags = _object_columns(data), dict[str, np.ndarray]()
        for name, vocabulary in self.tags.items():
            require(name in cells, f"{argument} lacks the tags {name!r} that the others have.")
            held = [_tags(cell) for cell in cells[name]]
            blanks = np.where([not _is_collection(cell) for cell in cells[name]], np.nan, 0)
            label = name or argument.rstrip("0123456789")
            flags |= {f"{label} has {t}": blanks + [t in row for row in held] for t in vocabulary}
        if _BARE in self.tags:
            return pd.DataFrame(flags)
        rest = data.drop(columns=[name for name in data.columns if str(name) in self.tags])
        return pd.concat([rest, pd.DataFrame(flags, rest.index)], axis=1)

    def _joined(self, parts: Any, argument: str) -> Any:
        import pandas as pd

        frames = []
        for name, part in parts.items():
            cure = f"Give its rows one shape, or pass {argument[0]}_encoder={{{name!r}: ...}}."
            with blamed_on(f"The part {name!r} of {argument} cannot be read", cure):
                frames.append(self._as_frame(str(name), part).reset_index(drop=True))
        lengths = dict(zip(parts, map(len, frames), strict=True))
        require(
            len(set(lengths.values())) == 1,
            f"The parts of {argument} must have one value for each row, and their lengths are "
            f"{lengths}. Pass the same rows of each.",
        )
        return pd.concat(frames, axis=1)

    def _as_frame(self, name: str, part: Any) -> Any:
        """A part with several values a row becomes the columns `name[0]`, `name[1]` and so on."""
        import pandas as pd

        part = Form(words=name in self.texts or has_tokens(part)).apply(part, name)
        if hasattr(part, "columns"):
            return part
        if hasattr(part, "toarray"):
            part = part.toarray()
        elif isinstance(part, list | tuple) and part and isinstance(part[0], Tensor):
            part = torch.stack(list(part))
        elif isinstance(part, list | tuple) and part and np.ndim(part[0]):
            part = np.array(part, float)
        part = as_numpy(part) if isinstance(part, Tensor) else part
        if getattr(part, "ndim", 1) == 1:
            return pd.DataFrame({name: part})
        flat = part.reshape(len(part), -1)
        return pd.DataFrame(flat, columns=[f"{name}[{j}]" for j in range(flat.shape[1])])


def as_numpy(values: Tensor) -> np.ndarray:
    """NumPy has neither sparse arrays nor bfloat16."""
    values = values.float() if values.dtype == torch.bfloat16 else values
    return values.to_dense().numpy(force=True)


def _as_word_counts(role: str, what: str) -> str:
    text = (
        f"{role.upper()}{what} and was read as word counts, which miss meaning and word order. "
        f"Pass {role}_encoder= to use a language model."
    )
    return Doubt("rough X", text) if role == "x" else text


def _pixels(masks: Any) -> Tensor:
    values = (masks if isinstance(masks, Tensor) else torch.from_numpy(np.array(masks))).float()
    require(
        bool(values.isfinite().all()), "A mask holds NaN. Give such pixels a class of their own."
    )
    return values


def _holds_objects(data: Any) -> bool:
    """Whether it is one column of Python objects or strings, and no categorical."""
    dtype = getattr(data, "dtype", None)
    objects = getattr(dtype, "kind", None) in ("O", "U") and not hasattr(dtype, "categories")
    return isinstance(data, list | tuple) or (objects and data.ndim == 1)


def _object_columns(data: Any) -> dict[str, Any]:
    named = isinstance(data, Mapping) or hasattr(data, "columns")
    columns = data.items() if named else [(_BARE, data)]
    return {str(name): cells for name, cells in columns if _holds_objects(cells)}


def _is_collection(cell: Any) -> bool:
    return isinstance(cell, list | tuple | set | frozenset) or getattr(cell, "ndim", 0) == 1


def _tags(cell: Any) -> set[str]:
    return set(map(str, as_list(cell))) if _is_collection(cell) else set()


def _holds_tags(cells: Any, role: str) -> bool:
    """Sets are tags. Lists are if they differ in length, or are words inside one column."""
    head = [cell for cell in islice(cells, _HEAD) if _is_collection(cell)]
    if not head or any(isinstance(cell, set | frozenset) for cell in head):
        return bool(head)
    ragged = len({len(cell) for cell in head}) > 1
    if all(isinstance(tag, str) for cell in head for tag in cell):
        return ragged or not isinstance(cells, list | tuple)
    whole = (isinstance(tag, int | np.integer) for cell in head for tag in cell)
    return ragged and role == "y" and all(whole)


def _are_token_labels(data: Any) -> bool:
    """Whether rows are padded with -100, or are lists of unequal length in which labels recur."""
    if getattr(data, "ndim", 0) == 2 and not hasattr(data, "columns"):
        whole = not data.is_floating_point() if isinstance(data, Tensor) else data.dtype.kind == "i"
        # One column holds a class for each row.
        negative: Any = data[data < 0] if whole and data.shape[1] > 1 else []
        return len(negative) > 0 and bool((negative == PADDING).all())
    head = list(islice(data, _HEAD)) if _holds_objects(data) else []
    if not all(_is_collection(row) and not isinstance(row, set | frozenset) for row in head):
        return False
    rows = list(map(as_list, head))
    if not all(isinstance(tag, int | str | np.integer) for row in rows for tag in row):
        return False
    ragged, recur = len(set(map(len, rows))) > 1, sum(len(set(row)) < len(row) for row in rows)
    return any(PADDING in row for row in rows) or (ragged and recur > len(rows) / 2)


def _token_rows(data: Any) -> Iterator[list[str]]:
    for row in data:
        yield [str(tag) for tag in as_list(row) if tag != PADDING]


def _token_shares(data: Any, tokens: list[str]) -> Any:
    import pandas as pd

    rows = [Counter(row) for row in _token_rows(data)]
    shares = [[row[tag] / max(1, row.total()) for tag in tokens] for row in rows]
    return pd.DataFrame(shares, columns=[f"the share of {tag}" for tag in tokens])


def _has_phrases(data: Any) -> bool:
    if hasattr(data, "columns") and len(data.columns) == 1:
        data = data.iloc[:, 0]
    return _count_phrases(data, 10 * _HEAD, 2) > _MOST_PHRASES


def _count_phrases(data: Any, rows: int, words: int) -> int:
    """The different strings of at least so many words among a column's first rows."""
    cells = islice(data, rows) if _holds_objects(data) else ()
    return len({cell for cell in cells if isinstance(cell, str) and len(cell.split()) >= words})


def _answer_features(texts: Any) -> Any:
    """Hashed words, pairs of words and words by their place, and then the log of the length."""
    import pandas as pd

    texts = texts.iloc[:, 0] if hasattr(texts, "columns") else texts
    counts = np.zeros((len(texts), 3 * TEXT_COLUMNS + 1))
    for row, text in enumerate(texts):
        words = text.casefold().split() if isinstance(text, str) else []
        for view, parts in enumerate((words, pairwise(["", *words]), enumerate(words))):
            places = [zlib.crc32(repr(part).encode()) % TEXT_COLUMNS for part in parts]
            np.add.at(counts[row], view * TEXT_COLUMNS + np.array(places, int), 1)
        counts[row, -1] = len(words) if isinstance(text, str) else np.nan
    names = [*(f"words[{j}]" for j in range(3 * TEXT_COLUMNS)), "length"]
    return pd.DataFrame(np.log1p(counts), columns=names)


def _is_text(data: Any) -> bool:
    """Whether `data` is one column of free text: phrases that hardly ever repeat."""
    phrases = _count_phrases(data, _HEAD, 3)
    return phrases > 10 and phrases > 0.6 * min(len(data), _HEAD)


def texts_of(parts: Sequence[Any]) -> tuple[str, ...]:
    """The groups' free text, row by row, or nothing. Of a frame, its columns of text are joined."""
    found = [list(filter(_is_text, _object_columns(part).values())) for part in parts]
    if not all(found):
        return ()
    rows = (row for texts in found for row in zip(*texts, strict=True))
    return tuple(" ".join(cell for cell in row if isinstance(cell, str)) for row in rows)


def _count_words(texts: Any) -> Tensor:
    """Hash each text's words into a fixed number of columns; a missing text is NaN."""
    counts = np.zeros((len(texts), TEXT_COLUMNS), np.float32)
    for row, text in enumerate(texts):
        if not isinstance(text, str):
            counts[row] = np.nan
            continue
        for word in text.casefold().split():
            counts[row, zlib.crc32(word.strip(".,;:!?\"'()").encode()) % TEXT_COLUMNS] += 1
    return torch.from_numpy(np.sqrt(counts))


def has_tokens(data: Any) -> bool:
    return isinstance(data, Mapping) and "input_ids" in data


def _count_tokens(batch: Mapping[str, Any]) -> Tensor:
    masks, counts = batch.get("attention_mask"), np.zeros((len(batch["input_ids"]), TEXT_COLUMNS))
    for row, ids in enumerate(batch["input_ids"]):
        kept = slice(None) if masks is None else np.flatnonzero(as_list(masks[row]))
        np.add.at(counts[row], np.array(as_list(ids), np.int64)[kept] % TEXT_COLUMNS, 1)
    return torch.from_numpy(np.sqrt(counts).astype(np.float32))


def is_sound(value: Any) -> bool:
    """As `datasets` holds one: decoded, undecoded, or as a decoder."""
    keys = set(value) if isinstance(value, Mapping) else set()
    undecoded = keys == {"bytes", "path"} and (value["bytes"] or b"RIFF")[:4] == b"RIFF"
    return {"array", "sampling_rate"} <= keys or undecoded or hasattr(value, "get_all_samples")


def is_picture(value: Any) -> bool:
    return hasattr(value, "getbands")


def are_pictures(data: Any) -> bool:
    return _holds_objects(data) and any(map(is_picture, islice(data, 1)))


def stack_pictures(pictures: Any, argument: str) -> Tensor:
    """PIL images as uint8 (n, C, H, W): one channel if all are grey, and otherwise three."""
    sizes = {getattr(each, "size", None) for each in pictures}
    require(
        len(sizes) == 1,
        f"{argument} has images of {len(sizes)} sizes. Resize them to one, or pass the name of a "
        "pretrained encoder.",
    )
    mode = "L" if all(each.mode in ("L", "1") for each in pictures) else "RGB"
    stacked = np.stack([np.atleast_3d(each.convert(mode)) for each in pictures])
    return torch.from_numpy(stacked).permute(0, 3, 1, 2).contiguous()
