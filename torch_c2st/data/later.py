"""Rows that come after a fit, read by the schemas of the first rows."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.groups import Group
from torch_c2st.data.sample import Sample
from torch_c2st.data.schema import Schema


def read_later(group: Group, schema: Schema, missing: str, like: Tensor) -> tuple[Tensor, Tensor]:
    """For a model that was kept: X as in `Features.bounded`, and the rows that `missing` drops."""
    table = schema.table(group.x, "x", missing)
    dropped = table.incomplete & (missing == "drop")
    if (schema.unfamiliar(table) & ~dropped).any():
        # No count in the text, so that Python shows it once and not for every batch.
        warnings.warn(
            "Some rows have a level or a missing value that this was not fitted on. Their answers "
            "rest on their other columns.",
            stacklevel=3,
        )
    values = Features.read(table, schema, like.device).bounded().to(like)
    return values, torch.from_numpy(dropped).to(like.device)


@dataclass(frozen=True)
class LaterRows:
    """Reads the further parts of groups of which a `Sample` was fitted."""

    x: Schema
    y: Schema
    missing: str
    device: torch.device

    @classmethod
    def of(cls, sample: Sample, missing: str) -> "LaterRows":
        return cls(sample.x.schema, sample.y.schema, missing, sample.x.device)

    def read(self, x: Any, y: Any, group: int, where: str) -> Sample:
        """Rows of one group. `where` follows the argument's name in an error."""
        inputs = self.x.table(x, f"x{group + 1}{where}", self.missing)
        labels = self.y.table(y, f"y{group + 1}{where}", self.missing)
        lost = labels.incomplete | (inputs.incomplete & (self.missing == "drop"))
        rows = np.flatnonzero(~lost)
        if lost.any():
            inputs, labels = inputs[rows], labels[rows]
        origin = torch.from_numpy(rows).to(self.device)
        return Sample(
            Features.read(inputs, self.x, self.device),
            Features.read(labels, self.y, self.device),
            torch.full_like(origin, group),
            origin,
            (len(lost),),
        )
