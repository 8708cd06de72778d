"""Corrections to a frozen model's output, and their blend, as modules that can be saved.

With f the model's log-probabilities or standardised numbers, every correction is

    mean(temperature * f + beta' features),

where the mean is a softmax or the identity. They differ in their features and in the rows that
fitted them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torch_c2st.formats import Stored
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.learners.linear import with_intercept
from torch_c2st.learners.scalers import Rotation, Scaling
from torch_c2st.runtime import Rng

Reads = Literal["nothing", "outputs", "x", "aligned x", "alignment"]

# Up to this many numbers each bend at their quartiles. Past the second, components stand for them.
_MOST_BENT, _MOST_COLUMNS = 32, 1024
# The share of each group that may lie beyond a column's bounds, at each end.
_TAIL = 0.01
# The least probability whose log is taken: where f passes through, and where it is a feature.
_LEAST, _LEAST_AS_FEATURE = 1e-30, 1e-4
# Log-probabilities are divided by this to be features of about unit size.
_LOGIT_SCALE = 3.0


class HingeBasis(Stored):
    """X's columns, and of a table also a hinge at each of the `knots` of its leading columns.

    Values are first pulled in to `bounds`, since a linear head would turn one mistyped number
    into a huge error.
    """

    bounds: Tensor
    rotation: Rotation
    knots: Tensor
    scaling: Scaling

    @classmethod
    def fit(cls, values: Tensor, new: Tensor, numbers: int, rng: Rng) -> "HingeBasis":
        """The first `numbers` columns are standardised numbers, and the others indicators."""
        ordered = [sorted_columns(values[side]) for side in (~new, new)]
        ends = [(each, int(_TAIL * each.shape[1])) for each in ordered]
        low = torch.minimum(*(each[:, tail] for each, tail in ends))
        high = torch.maximum(*(each[:, -1 - tail] for each, tail in ends))
        # Indicators and rare flags are left alone.
        spans = (high > low) & (torch.arange(len(low), device=low.device) < numbers)
        bounds = torch.stack([low.where(spans, -torch.inf), high.where(spans, torch.inf)])
        values = values.clamp(*bounds)
        bent = values[:, : numbers if numbers <= _MOST_BENT else 0]
        knots = sorted_columns(bent)[:, [len(values) * k // 4 for k in (1, 2, 3)]]
        rotation = Rotation.none(values)
        if values.shape[1] > _MOST_COLUMNS:
            rotation = Rotation.fit(values, _MOST_COLUMNS // 2, rng)
        expanded = _expanded(values, rotation, knots)
        # One scale for all, so that minor components and rare levels stay minor.
        spread = expanded.var(0).mean().sqrt().clamp(min=1e-6)
        return cls(bounds, rotation, knots, Scaling(expanded.mean(0), spread))

    def forward(self, values: Tensor) -> Tensor:
        return self.scaling(_expanded(values.clamp(*self.bounds), self.rotation, self.knots))


def _expanded(values: Tensor, rotation: Rotation, knots: Tensor) -> Tensor:
    hinges = (values[:, : len(knots), None] - knots).relu().flatten(1)
    return torch.cat([rotation(values), hinges], 1)


class Alignment(Stored):
    """Gives new rows' columns the old rows' means and spreads."""

    scale: Tensor
    shift: Tensor

    @classmethod
    def fit(cls, old: Tensor, new: Tensor, numbers: int) -> "Alignment":
        """Indicators, which follow the first `numbers` columns, stay as they are."""
        moves = (torch.arange(old.shape[1], device=old.device) < numbers) & (new.std(0) > 0)
        scale = (old.std(0) / new.std(0).clamp(min=1e-6)).where(moves, 1)
        return cls(scale, (old.mean(0) - scale * new.mean(0)) * moves)

    def forward(self, values: Tensor) -> Tensor:
        return values * self.scale + self.shift


@dataclass
class Rows:
    """Some rows' X and outputs, with each kind of features worked out once.

    `new` marks the rows that alignment moves. It is the last feature of X, so that a head which
    learns from both groups may give them different intercepts. `units` standardise a numeric Y.
    """

    values: Tensor
    outputs: Tensor
    new: Tensor
    basis: HingeBasis
    alignment: Alignment
    units: Scaling | None

    @property
    def classes(self) -> bool:
        return self.units is None

    @cached_property
    def x(self) -> Tensor:
        return self._design(self.values)

    @cached_property
    def aligned(self) -> Tensor:
        return self._design(self.alignment(self.values).where(self.new[:, None], self.values))

    def _design(self, values: Tensor) -> Tensor:
        return torch.cat([with_intercept(self.basis(values)), self.new[:, None].to(values)], 1)

    def offset(self, reads: Reads) -> Tensor:
        """f. A fitted head gets it with a floor, so that it can overturn a sure mistake."""
        if not self.classes:
            return self.outputs
        floor = _LEAST if reads in ("nothing", "alignment") else _LEAST_AS_FEATURE
        logs = (self.outputs + floor).log()
        return logs - logs.mean(1, keepdim=True)

    def features(self, reads: Reads) -> Tensor:
        if reads == "nothing":
            return torch.ones_like(self.outputs[:, :1])
        if reads == "outputs":
            return with_intercept(self.offset(reads) / (_LOGIT_SCALE if self.classes else 1))
        if reads == "alignment":
            return self.aligned - self.x
        return self.x if reads == "x" else self.aligned

    def in_units(self, outputs: Tensor) -> Tensor:
        return outputs if self.units is None else outputs * self.units.spread + self.units.mean


class Correction(Stored):
    """`beta` is (outputs, features), or has a leading axis of folds. `option` is its remedy."""

    option: str
    reads: Reads
    temperature: float
    beta: Tensor

    def forward(self, rows: Rows) -> Tensor:
        head = rows.features(self.reads) @ self.beta.mT
        scores = self.temperature * rows.offset(self.reads) + head
        return scores.softmax(-1) if rows.classes else scores

    def of_fold(self, fold: int) -> "Correction":
        return Correction(self.option, self.reads, self.temperature, self.beta[fold].clone())


class Blend(Stored):
    """A convex mix of `corrections`. `mixes` has the weights of each option alone, and of the best.

    Without predictions, the `probe` stands in for the model. `units` standardise a numeric Y.
    """

    basis: HingeBasis
    alignment: Alignment
    probe: Correction | None
    units: Scaling | None
    corrections: list[Correction]
    mixes: dict[str, list[float]]

    def forward(self, values: Tensor, outputs: Tensor | None, option: str) -> Tensor:
        new = torch.ones_like(values[:, 0], dtype=torch.bool)
        blank = values.new_zeros((len(values), len(self.corrections[0].beta)))
        rows = Rows(values, blank, new, self.basis, self.alignment, self.units)
        if self.probe is not None:
            rows.outputs = self.probe(rows)
        elif outputs is not None:
            rows.outputs = outputs if self.units is None else self.units(outputs)
        pairs = zip(self.mixes[option], self.corrections, strict=True)
        mixed = torch.stack([weight * each(rows) for weight, each in pairs if weight]).sum(0)
        return rows.in_units(mixed)
