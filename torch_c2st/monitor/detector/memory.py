"""The rows that a detector keeps: those that wait for labels, and those that it may diagnose."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.schema import Schema
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.tables.table import Table
from torch_c2st.data.target import plain_label

# For a diagnosis so many rows are kept, or fewer if they hold more than so many values.
MOST_KEPT_ROWS, _FEWEST_KEPT_ROWS, _MOST_KEPT_VALUES = 4000, 500, 2**23
# Wider rows are embeddings or images, which float32 holds well in half the room.
_PRECISE_COLUMNS = 128


@dataclass(frozen=True)
class Kept:
    """Rows in the caller's units, on the CPU. `places` count rows as they came, from 0."""

    places: Tensor
    x: Table
    y: Table | None = None
    ids: np.ndarray | None = None

    @classmethod
    def of(cls, places: Tensor, x: Table, y: Table | None) -> "Kept":
        return cls(places, _compact(x), None if y is None else _compact(y))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, rows: np.ndarray | slice) -> "Kept":
        rows = np.arange(len(self))[rows]
        parts: list[Any] = [self.places, self.x, self.y, self.ids]
        return Kept(*(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    @property
    def room(self) -> int:
        """How many such rows are kept for a diagnosis."""
        width = sum(table.numeric.shape[1] for table in (self.x, self.y) if table is not None)
        return max(_FEWEST_KEPT_ROWS, min(MOST_KEPT_ROWS, _MOST_KEPT_VALUES // max(1, width)))

    def in_order(self) -> "Kept":
        return self[self.places.argsort(stable=True).numpy()]

    def after(self, earlier: "Kept | None", most: int) -> "Kept":
        """The last `most` of the `earlier` rows and these."""
        if earlier is None or len(self) >= most:
            return self[-most:]
        if len(earlier) + len(self) > most:
            earlier = earlier[len(self) - most :]
        both: list[Any] = [earlier, self]
        return Kept(
            torch.cat([each.places for each in both]),
            Table.stacked([each.x for each in both]),
            None if self.y is None else Table.stacked([each.y for each in both]),
            None if self.ids is None else np.concatenate([each.ids for each in both]),
        )


def _compact(table: Table) -> Table:
    """A copy that can be saved. The caller may fill the same buffer with the next batch."""
    dtype = torch.float32 if table.numeric.shape[1] > _PRECISE_COLUMNS else torch.float64
    categories = {}
    for name in table.categories:
        codes, found = table.factorized(name)
        categories[name] = np.array([*map(plain_label, found), None], object)[codes]
    return Table(table.numeric.cpu().to(dtype, copy=True), list(table.names), categories)


def as_data(table: Table, schema: Schema) -> Any:
    """Kept rows as images or as a frame, which any call reads as these were read."""
    import pandas as pd

    if schema.image_shape:
        images = table.numeric.view(-1, *schema.image_shape)
        return images.byte() if schema.depth == "bytes" else images
    frame = pd.DataFrame(table.numeric.double().numpy(), columns=table.numeric_names)
    for name in table.categories:
        # A class has the same name in every batch, and grades keep their order.
        labels = {level_key(label): label for label in schema.target.classes}
        codes, found = table.factorized(name)
        cells = [labels.setdefault(level_key(each), each) for each in found]
        frame[name] = pd.Categorical(
            np.array([*cells, None], object)[codes],
            list(labels.values()),
            ordered=schema.target.kind == "grades",
        )
    return frame[table.names]
