"""The rows that a detector keeps: those that wait for labels, and the latest that have them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.tables.schema import Cells

# So many labelled rows are kept, of the reference and of the latest, or fewer if they are wide.
MOST_LABELLED, _MOST_VALUES, _FEWEST_LABELLED = 4000, 2**23, 500


def room_for(x: Cells, y: Cells | None) -> int:
    width = x.numbers.shape[1] + (0 if y is None else y.numbers.shape[1])
    return max(_FEWEST_LABELLED, min(MOST_LABELLED, _MOST_VALUES // max(1, width)))


@dataclass(frozen=True)
class Kept:
    """`places` count rows as they came, from 0."""

    places: list[int]
    x: Cells
    y: Cells | None = None
    ids: list[str] | None = None

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: Any) -> "Kept":
        rows = np.arange(len(self))[rows]
        return Kept(
            [self.places[k] for k in rows],
            self.x.take(rows),
            self.y and self.y.take(rows),
            None if self.ids is None else [self.ids[k] for k in rows],
        )

    def in_order(self) -> "Kept":
        return self.take(np.argsort(self.places, kind="stable"))


def appended(kept: Kept | None, new: Kept, most: int) -> Kept:
    """The last `most` rows of both."""
    if kept is None or len(new) >= most:
        return new.take(slice(-most, None))
    kept = kept if len(kept) + len(new) <= most else kept.take(slice(len(new) - most, None))
    return replace(
        new,
        places=kept.places + new.places,
        x=kept.x.join(new.x),
        y=kept.y and new.y and kept.y.join(new.y),
        ids=None if kept.ids is None or new.ids is None else kept.ids + new.ids,
    )


def change_point(terms: Tensor) -> int:
    """The likeliest first row from which terms of mean 0 have had another mean.

    It is the median of the cuts under their likelihood (sum after)^2 / (2 variance rows after),
    which is steadier than their mode.
    """
    terms = terms.cpu().double()
    after = terms.flip(0).cumsum(0).flip(0)
    rows = torch.arange(len(terms), 0, -1, device="cpu")
    sizes = (after * after[after.square().div(rows).argmax()].sign()).clamp(min=0).square()
    weights = (sizes / (2 * rows * terms.var().clamp(min=1e-12))).softmax(0)
    return int((weights.cumsum(0) < 0.5).sum())
