"""What is not yet columns: free text, token ids, tags, boxes, PIL images and dicts."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.boxes import READ_AS, Boxes, are_boxes
from torch_c2st.data.tables.cells import as_list, holds_objects, is_collection, lone_column
from torch_c2st.data.tables.pictures import (
    are_pictures,
    as_bytes,
    has_colour,
    is_picture,
    stack_pictures,
    upright,
)
from torch_c2st.data.tables.tokens import (
    PADDING,
    SLIPPED,
    Lexicon,
    Tags,
    are_ids,
    are_token_labels,
    has_tokens,
    token_rows,
    token_shares,
)
from torch_c2st.errors import blamed_on, listing, require
from torch_c2st.findings import Doubt

TEXT_COLUMNS = 256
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
    `texts` names the parts that are free text, and with `colour` grey images get three channels.
    A file of release 0.4 or earlier goes on reading images and boxes `as_released`.
    """

    words: bool = False
    tags: dict[str, list[str]] = field(default_factory=dict)
    classes: list[float] = field(default_factory=list)
    tokens: list[str] = field(default_factory=list)
    views: int = 0
    boxes: Boxes | None = None
    texts: list[str] = field(default_factory=list)
    lexicon: Lexicon | None = None
    colour: bool = False
    as_released: bool = False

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
        firsts = [cell for each in columns for cells in each.values() for cell in islice(cells, 1)]
        require(
            not any(is_undecoded(cell) and not is_sound(cell) for cell in firsts),
            f"{role.upper()} holds files that are not decoded. Pass the images or sounds in them.",
        )
        require(
            not any(map(is_sound, firsts)),
            f"{role.upper()} holds sounds, which need an encoder. Pass "
            f"{role}_encoder='openai/whisper-tiny', or a function of your own.",
        )
        if role == "y" and any(map(are_boxes, parts)):
            notes.append(READ_AS)
            return cls(boxes=Boxes.of(parts))
        if role == "y" and any(map(are_token_labels, parts)):
            counts = Counter(tag for part in parts for row in token_rows(part) for tag in row)
            require(
                bool(counts), f"y holds only the padding {PADDING}. Pass rows that have labels."
            )
            if len(counts) > TEXT_COLUMNS:
                return cls(words=True)  # These are a language model's answers, and no tags.
            tokens, rows = sorted(counts), [row for part in parts for row in part]
            aligned = all(isinstance(row, Tags) for row in rows)
            return cls(tokens=tokens, lexicon=Lexicon.of(rows, tokens) if aligned else None)
        bare = role == "x" and any(are_ids(part, ragged=True) for part in parts)
        if bare or any(has_tokens(part) or _is_text(part) for part in parts):
            require(
                not bare or all(map(are_ids, parts)),
                "The rows of one group's X differ in length, as token ids do, and another's are "
                "no lists of ids. Give every row the same shape, or pass all as lists of ids.",
            )
            what = "token ids" if bare or has_tokens(parts[0]) else "free text"
            notes.append(_as_word_counts(role, f" is {what}"))
            return cls(words=True)
        if categorical and all(map(_are_masks, parts)):
            classes = torch.cat([_pixels(part).unique().cpu() for part in parts]).unique().tolist()
            require(
                len(classes) <= _MOST_PLANES,
                f"{role} holds {len(classes):,} different values, too many for masks of classes. "
                "Leave it out of types= to read it as images.",
            )
            return cls(classes=classes)
        if any(map(are_pictures, parts)):
            pictures = (each for part in filter(are_pictures, parts) for each in part)
            return cls(colour=any(map(has_colour, filter(is_picture, pictures))))
        tags, texts = {}, []
        for name in columns[0]:
            cells = [each.get(name, ()) for each in columns]
            if any(_holds_tags(each, role) for each in cells):
                counts = Counter(tag for each in cells for cell in each for tag in _tags(cell))
                tags[name] = sorted(sorted(counts, key=lambda t: (-counts[t], t))[:_MOST_TAGS])
                if len(counts) > _MOST_TAGS:
                    notes.append(f"Only the {_MOST_TAGS} commonest of {len(counts)} tags are used.")
            elif (role == "x" and any(are_ids(each, ragged=True) for each in cells)) or (
                any(map(_is_text, cells)) and not categorical and name not in types
            ):
                texts.append(name)
        if texts:
            notes.append(_as_word_counts(role, f"'s part {listing(texts)} is free text"))
        return cls(tags=tags, texts=texts)

    def apply(self, data: Any, argument: str, *, later: bool = False) -> Any:
        """Rows are `later` if this was not decided from them."""
        data = lone_column(data) if self.is_summary else data
        if self.views:
            return _answer_features(data)
        if self.tokens:
            shares = token_shares(data, self.tokens)
            if self.lexicon:
                shares[SLIPPED] = self.lexicon.slipped(data, self.tokens, counted=not later)
            return shares
        if self.words and (are_ids(data) or are_token_labels(data)):
            return _count_words([" ".join(row) for row in token_rows(data)])
        if self.words:
            return _count_tokens(data) if has_tokens(data) else _count_words(data)
        if self.boxes:
            return self.boxes.columns(data, as_released=self.as_released)
        if self.classes:
            masks = _pixels(data)
            planes = [masks == each for each in self.classes[len(self.classes) == 2 :]]
            return torch.stack(planes, 1).reshape(len(masks), -1, *masks.shape[-2:]).byte()
        if are_pictures(data):
            pictures = as_bytes(data) if self.as_released else data
            return stack_pictures(pictures, argument, colour=self.colour)
        if (isinstance(data, Mapping) and data) or (self.texts and hasattr(data, "columns")):
            data = self._joined(data, argument)
        return self._with_flags(data, argument) if self.tags else data

    def _with_flags(self, data: Any, argument: str) -> Any:
        import pandas as pd

        cells, flags = _object_columns(data), dict[str, np.ndarray]()
        for name, vocabulary in self.tags.items():
            require(name in cells, f"{argument} lacks the tags {name!r} that the others have.")
            held = [_tags(cell) for cell in cells[name]]
            blanks = np.where([not is_collection(cell) for cell in cells[name]], np.nan, 0)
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

        words = name in self.texts or has_tokens(part)
        part = Form(words=words, as_released=self.as_released).apply(part, name)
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


def _are_masks(data: Any) -> bool:
    if are_pictures(data):
        return all(is_picture(each) and len(each.getbands()) == 1 for each in data)
    return getattr(data, "ndim", 0) > 2


def _pixels(masks: Any) -> Tensor:
    """A palette's indices are the classes, whatever their colours."""
    if are_pictures(masks):
        masks = [np.array(upright(each, "A mask"), float) for each in masks]
        require(len({each.shape for each in masks}) == 1, "The masks differ in size. Resize them.")
    values = (masks if isinstance(masks, Tensor) else torch.from_numpy(np.array(masks))).float()
    require(
        bool(values.isfinite().all()), "A mask holds NaN. Give such pixels a class of their own."
    )
    return values


def _object_columns(data: Any) -> dict[str, Any]:
    named = isinstance(data, Mapping) or hasattr(data, "columns")
    columns = data.items() if named else [(_BARE, data)]
    return {str(name): cells for name, cells in columns if holds_objects(cells)}


def _tags(cell: Any) -> set[str]:
    return set(map(str, as_list(cell))) if is_collection(cell) else set()


def _holds_tags(cells: Any, role: str) -> bool:
    """Sets are tags. Lists are if they differ in length, or are words inside one column."""
    head = [cell for cell in islice(cells, _HEAD) if is_collection(cell)]
    if not head or any(isinstance(cell, set | frozenset) for cell in head):
        return bool(head)
    ragged = len({len(cell) for cell in head}) > 1
    if all(isinstance(tag, str) for cell in head for tag in cell):
        return ragged or not isinstance(cells, list | tuple)
    whole = (isinstance(tag, int | np.integer) for cell in head for tag in cell)
    return ragged and role == "y" and all(whole)


def _has_phrases(data: Any) -> bool:
    return _count_phrases(lone_column(data), 10 * _HEAD, 2) > _MOST_PHRASES


def _count_phrases(data: Any, rows: int, words: int) -> int:
    """The different strings of at least so many words among a column's first rows."""
    cells = islice(data, rows) if holds_objects(data) else ()
    return len({cell for cell in cells if isinstance(cell, str) and len(cell.split()) >= words})


def _answer_features(texts: Any) -> Any:
    """Hashed words, pairs of words and words by their place, and then the log of the length."""
    import pandas as pd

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
    # So few phrases could be the levels of a category, unless none repeats at all.
    if phrases <= 10:
        return phrases >= 5 and phrases == len(data)
    return phrases > 0.6 * min(len(data), _HEAD)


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


def _count_tokens(batch: Mapping[str, Any]) -> Tensor:
    masks, counts = batch.get("attention_mask"), np.zeros((len(batch["input_ids"]), TEXT_COLUMNS))
    for row, ids in enumerate(batch["input_ids"]):
        kept = slice(None) if masks is None else np.flatnonzero(as_list(masks[row]))
        np.add.at(counts[row], np.array(as_list(ids), np.int64).ravel()[kept] % TEXT_COLUMNS, 1)
    return torch.from_numpy(np.sqrt(counts).astype(np.float32))


def is_sound(value: Any) -> bool:
    """As `datasets` holds one: decoded, undecoded, or as a decoder."""
    keys = set(value) if isinstance(value, Mapping) else set()
    undecoded = is_undecoded(value) and (value["bytes"] or b"RIFF")[:4] == b"RIFF"
    return {"array", "sampling_rate"} <= keys or undecoded or hasattr(value, "get_all_samples")


def is_undecoded(value: Any) -> bool:
    return isinstance(value, Mapping) and set(value) == {"bytes", "path"}
