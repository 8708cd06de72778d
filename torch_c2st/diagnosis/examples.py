"""Copies of a few of the caller's own rows, for a person to look at."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data import datasets
from torch_c2st.data.batches import Columns, keys_of, pick_columns, split_batch
from torch_c2st.data.encoders.sounds import waveform
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables.containers import as_pandas
from torch_c2st.data.tables.forms import is_sound
from torch_c2st.data.tables.pictures import is_picture, pixels_of
from torch_c2st.data.tables.tokens import has_tokens
from torch_c2st.render.wording import in_vectors
from torch_c2st.runtime import global_rng_restored

_MOST_CELLS, _MOST_CHARACTERS, _SIDE = 8, 400, 96
# A page holds the first seconds of a sound, at this many samples a second.
_SECONDS, _RATE = 4, 16_000


@dataclass
class Example:
    """One row. `picture` is uint8 (H, W, 3), `sound` a WAV file, and `cells` are named texts.

    `expected` is the Y that a model gives its X. `role` is why it is shown: as one of the report's
    "suspects" or specimens, or as "typical" of the cluster that changed most.
    """

    row: int
    picture: np.ndarray | None = None
    cells: dict[str, str] = field(default_factory=dict)
    expected: str | None = None
    sound: bytes | None = None
    role: str = "suspects"
    shows_x: bool = False

    def add(self, value: Any, role: str) -> None:
        """Take whatever can be shown of one row of X or Y. An embedding cannot."""
        if is_picture(value):
            value = pixels_of(value, role)
        if isinstance(value, Tensor):
            value = value.detach().cpu()
            value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
        if is_sound(value):
            self.sound = _clip(value)
        if is_sound(value) or has_tokens(value):
            return
        if isinstance(value, list | tuple):
            value = np.array(value, object)
        if isinstance(value, Mapping):
            vector = set(in_vectors(list(map(str, value))))
            cells = [each for place, each in enumerate(value.items()) if place not in vector]
            for name, cell in cells[:_MOST_CELLS]:
                nested = isinstance(cell, Mapping | list | tuple) and not is_sound(cell)
                self.add(as_text(cell) if nested else cell, str(name))
        elif not isinstance(value, np.ndarray):
            self.cells[role] = as_text(value)
        elif value.ndim >= 2:
            self.picture = _thumbnail(value.astype(np.float64)) if value.ndim <= 3 else None
        elif value.size <= _MOST_CELLS:
            names = [role] if value.size == 1 else [f"{role}[{j}]" for j in range(value.size)]
            self.cells |= dict(zip(names, map(as_text, value.ravel()), strict=True))


def as_text(cell: Any) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"


def _clip(sound: Any, rate: int = _RATE) -> bytes:
    samples, file = waveform(sound, rate, "x")[: rate * _SECONDS], io.BytesIO()
    scipy.io.wavfile.write(file, rate, (samples.clip(-1, 1) * 32767).astype(np.int16))
    return file.getvalue()


def _thumbnail(image: np.ndarray) -> np.ndarray:
    image = image[None] if image.ndim == 2 else image
    image = np.moveaxis(image, 2, 0) if image.shape[2] in (1, 3) and len(image) > 3 else image
    stride = -(-max(image.shape[1:]) // _SIDE)
    image = np.nan_to_num(
        image[: 3 if len(image) >= 3 else 1, ::stride, ::stride], posinf=0, neginf=0
    )
    # Stretched to its own range, since it may have been normalised.
    image = (image - image.min()) / max(np.ptp(image), 1e-12)
    return np.moveaxis(np.broadcast_to(255 * image, (3, *image.shape[1:])), 0, 2).astype(np.uint8)


def row_of(data: Any, row: int) -> Any:
    data = as_pandas(data)
    if hasattr(data, "columns"):
        return data.iloc[row : row + 1].to_dict("records")[0]
    if isinstance(data, Mapping):
        return {name: row_of(column, row) for name, column in data.items()}
    value = getattr(data, "iloc", data)[row]
    return {data.name: value} if isinstance(getattr(data, "name", None), str) else value


def example(
    groups: Sequence[tuple[Any, Any]], sample: Sample, columns: Columns | None, group: int, row: int
) -> Example:
    """A group's row as it was given in `groups`, or else as the call read it into `sample`."""
    read, given = sample[sample.origin == group * sample.given[0] + row], groups[group]
    found, stream = Example(row), read.groups[group].stream if read.groups else None
    # Showing a row is a courtesy: a container that cannot be indexed must not cost the result.
    with suppress(Exception), global_rng_restored(0):
        labelled = not (group and sample.unlabelled)
        if stream is None:
            wanted = columns and (columns[0], columns[1] if labelled else None)
            inputs, labels = pick_columns(as_pandas(given[0]), wanted) if wanted else given
            x = {} if inputs is None else row_of(inputs, row)
            y = row_of(labels, row) if labelled else {}
        else:
            x, y = _streamed_row(stream, row, read)
        found.add(y if labelled else {}, "y")
        of_y, picture = len(found.cells), found.picture
        if sample.sound_rate:
            found.sound = _clip(x, sample.sound_rate)
        else:
            found.add(x, "x")
        found.shows_x = len(found.cells) > of_y or found.picture is not picture or bool(found.sound)
    return found


def _streamed_row(stream: Streamed, row: int, read: Sample) -> tuple[Any, Any]:
    """Read again from its dataset if it has a place there, so that its image or text shows."""
    label = row_of(read.y.as_given(), 0)
    shown = stream.show(row) if stream.show else None
    if shown is None and stream.places is not None and stream.dataset is not None:
        shown = _stored_row(stream, int(stream.places[row]))
    x, y = shown or (row_of(stream.texts, row) or row_of(read.x.as_given(), 0), None)
    return x, label if y is None or read.target.classes else y


def _stored_row(stream: Streamed, place: int) -> tuple[Any, Any]:
    dataset, place = datasets.locate(stream.dataset, place)
    if datasets.is_hub_dataset(dataset):
        (batch,) = datasets.hub_batches(dataset.select([place]), None, 1)
        cells = row_of(batch, 0)
    else:
        cells = dataset[place]
    if not isinstance(cells, Mapping):
        return split_batch(cells)
    # The collator may have made the keys that the batches have, such as token ids from a text.
    x_keys, y_key = stream.columns or ("input_ids", None)
    keys = keys_of(x_keys)
    if x_keys == "input_ids" or not set(keys) <= set(cells):
        keys = [key for key, cell in cells.items() if isinstance(cell, str) or is_picture(cell)]
    named = {
        key: datasets.by_name([cells[key]], datasets.names_in(dataset, key))[0] for key in keys
    }
    return cells[x_keys] if keys == [x_keys] else named, cells.get(y_key)
