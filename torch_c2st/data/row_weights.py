"""Read `counts=` and `weights=`: rows that stand for more than one.

A count repeats its row, so every call takes a table of counts as it would the rows themselves. A
weight is 1 over the chance that the row was sampled, and goes into the `Dependence`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st import limits
from torch_c2st.data.ordering import each_group, read_column
from torch_c2st.data.splits import sum_by
from torch_c2st.errors import InputError, blamed_on, require

# Counts are thinned to so many rows, which still show a gap of a five-hundredth of an sd.
_MOST_REPEATED = 5_000_000


@dataclass(frozen=True)
class RowWeights:
    """For each row of the stacked groups. A row of weight 0 has no `copies`."""

    copies: np.ndarray
    weights: np.ndarray | None

    def normalised(self, origin: Tensor, group: Tensor) -> Tensor | None:
        """At some rows, with a mean of 1 in each group. None if that makes them all 1."""
        if self.weights is None:
            return None
        weights, codes = torch.from_numpy(self.weights)[origin.cpu()], group.cpu()
        weights = (weights / (sum_by(weights, codes) / codes.bincount())[codes]).float()
        return None if bool((weights == 1).all()) else weights.to(origin.device)


def read_row_weights(
    counts: Any, weights: Any, sizes: list[int], columns: int, seed: int, notes: list[str]
) -> RowWeights:
    copies = np.ones(sum(sizes)) if counts is None else _read("counts", counts, sizes)
    most = min(_MOST_REPEATED, limits.MAX_CELLS // 10 // max(1, columns))
    if counts is not None and (total := copies.sum()) > max(most, len(copies)):
        require(total < 2**62, "counts add up to more rows than can be counted. Check their units.")
        copies = np.random.default_rng(seed).binomial(copies.astype(np.int64), most / total)
        notes.append(
            f"The counts add up to {total:,.0f} rows, so the result rests on a random "
            f"{copies.sum():,} of them."
        )
    values = None if weights is None else _read("weights", weights, sizes)
    if values is not None and (unused := int((values == 0).sum())):
        notes.append(f"Left out {unused:,} rows whose weight is 0.")
        copies = copies * (values > 0)
    return RowWeights(copies.astype(np.int64), values)


def _read(argument: str, given: Any, sizes: list[int]) -> np.ndarray:
    """A group that is given None has 1 for every row."""
    parts, what = [], argument.removesuffix("s")
    for k, (part, size) in enumerate(
        zip(each_group(argument, given, sizes, "numbers"), sizes, strict=True), 1
    ):
        column = (
            np.ones(size) if part is None else read_column(argument, part, size, f"group {k}", what)
        )
        with blamed_on(f"{argument} of group {k} is not all numbers", f"Give each row a {what}."):
            values = np.asarray(column, np.float64)
        wrong = ~np.isfinite(values) | (values < 0)
        cure = f"A {what} must be a finite number, 0 or more."
        if argument == "counts" and not wrong.any():
            wrong, cure = values % 1 != 0, "Counts are whole. Pass sampling weights as weights=."
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{argument} holds {values[row]:g} at row {row} of group {k}. {cure}")
        require(
            bool(values.any()),
            f"{argument} is 0 in every row of group {k}. Give some rows a {what}.",
        )
        parts.append(values if argument == "counts" else values / values.max())
    return np.concatenate(parts)
