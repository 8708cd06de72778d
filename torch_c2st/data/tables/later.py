"""Read further rows as `Features` in the units and codes of a sample that was read before."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.tables import pooling
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.data.tables.schema import Schema


@dataclass(frozen=True)
class _Columns:
    """`like` has no rows. `fill` stands in for a number that is missing."""

    schema: Schema
    like: Features
    fill: torch.Tensor

    @classmethod
    def of(cls, features: Features) -> "_Columns":
        assert features.units is not None
        fill = features.units.centre.clone()
        for j, name in enumerate(features.category_names):
            if name not in features.given_names and True in features.levels[j]:
                row = int((features.codes[:, j] == features.levels[j].index(True)).int().argmax())
                k = features.numeric_names.index(name.removesuffix(pooling.IS_MISSING))
                fill[k] = features.original[row, k]
        return cls(Schema.of(features), features[features.codes.new_zeros(0)], fill)

    def read(self, data: Any, argument: str, missing: str) -> tuple[Features, np.ndarray]:
        """Also marks the rows with a missing value. A new level is coded past the known ones."""
        read = self.schema.labels if argument[0] == "y" else self.schema.cells
        cells, like = read(data, argument, missing), self.like
        levels = [list(map(level_key, each)) for each in like.levels]
        codes, absent = self.schema.codes(
            cells, dict(zip(like.category_names, levels, strict=True))
        )
        codes %= np.array([len(each) + 1 for each in levels], np.int64)
        original = cells.numbers.to(self.fill)
        original = original.where(original.isfinite(), self.fill) if absent.any() else original
        assert like.units is not None
        features = replace(
            like,
            numeric=like.units.apply(original).to(like.device),
            original=original.to(like.original),
            codes=torch.from_numpy(codes).to(like.device),
        )
        return features, cells.incomplete


@dataclass(frozen=True)
class LaterRows:
    x: _Columns
    y: _Columns
    missing: str

    @classmethod
    def of(cls, sample: Sample, missing: str) -> "LaterRows":
        return cls(_Columns.of(sample.x), _Columns.of(sample.y), missing)

    def read(self, x: Any, y: Any, group: int, where: str) -> Sample:
        """Rows of one group. `where` follows the argument's name in an error."""
        inputs, in_x = self.x.read(x, f"x{group + 1}{where}", self.missing)
        responses, in_y = self.y.read(y, f"y{group + 1}{where}", self.missing)
        origin = torch.arange(len(inputs), device=inputs.device)
        part = Sample(inputs, responses, torch.full_like(origin, group), origin, (len(origin),))
        lost = in_y | (in_x & (self.missing == "drop"))
        return part[torch.from_numpy(~lost).to(origin.device)] if lost.any() else part
