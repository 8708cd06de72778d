"""Corrections to a frozen model's output, and their blend, as modules that can be saved.

With f the model's log-probabilities, log-odds, standardised numbers or their logs, a correction is

    mean(temperature * f + beta' features),

where the mean is a softmax, a sigmoid, the identity or an exponential. They differ in their
features and in the rows that fitted them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_c2st.formats import Stored
from torch_c2st.functional.transforms import sorted_columns
from torch_c2st.learners.linear import with_intercept
from torch_c2st.learners.scalers import Rotation, Scaling
from torch_c2st.runtime import Rng

Reads = Literal["nothing", "outputs", "x", "aligned x", "alignment", "directions"]
Link = Literal["softmax", "logistic", "gaussian", "poisson"]

# Up to this many numbers each bend at their quartiles. Past the second, components stand for them.
_MOST_BENT, _MOST_COLUMNS = 32, 1024
# The share of each group that may lie beyond a column's bounds, at each end.
_TAIL = 0.01
# The least probability whose log is taken: where f passes through, and where it is a feature.
_LEAST, _LEAST_AS_FEATURE = 1e-30, 1e-4
# Log-probabilities are divided by this to be features of about unit size.
_LOGIT_SCALE = 3.0
# The least share of Y's mean whose log is taken, and the most that a head may add to that log.
_LEAST_RATIO, _MOST_GROWTH = 1e-3, 4.0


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
    def fit(cls, values: Tensor, shares: Tensor, numbers: int) -> "Alignment":
        """`shares` are (2, rows). Indicators, after the first `numbers` columns, are left alone."""
        means = shares @ values
        old, new = ((shares[k] @ (values - means[k]).square()).sqrt() for k in (0, 1))
        moves = (torch.arange(len(old), device=old.device) < numbers) & (new > 1e-4)
        scale = (old / new.clamp(min=1e-4)).where(moves, 1)
        return cls(scale, (means[0] - scale * means[1]) * moves)

    def forward(self, values: Tensor) -> Tensor:
        return values * self.scale + self.shift


class Frame(Stored):
    """What all corrections share. `centres` are each group's mean of the `basis`.

    `link` is Y's own. `units` standardise a numeric Y, whose corrections stay within `bounds`.
    """

    basis: HingeBasis
    alignment: Alignment
    centres: Tensor
    link: Link
    units: Scaling | None
    bounds: Tensor | None

    def in_units(self, outputs: Tensor) -> Tensor:
        if self.units is not None:
            outputs = outputs * self.units.spread + self.units.mean
        return outputs if self.bounds is None else outputs.clamp(*self.bounds.to(outputs))


@dataclass
class Rows:
    """Some rows' X and outputs, with each kind of features worked out once.

    `new` marks the rows that alignment moves. It is the last feature of X, so that a head which
    learns from both groups may give them different intercepts.
    """

    values: Tensor
    outputs: Tensor
    new: Tensor
    frame: Frame

    @cached_property
    def x(self) -> Tensor:
        return self._design(self.frame.basis(self.values))

    @cached_property
    def aligned(self) -> Tensor:
        moved = self.frame.alignment(self.values).where(self.new[:, None], self.values)
        return self._design(self.frame.basis(moved))

    @cached_property
    def directions(self) -> Tensor:
        """From its own group's centre, which undoes a drift that moved or scaled all rows alike."""
        centred = self.x[:, 1:-1] - self.frame.centres[self.new.long()]
        return self._design(normalize(centred) * centred.shape[1] ** 0.5)

    def _design(self, columns: Tensor) -> Tensor:
        return torch.cat([with_intercept(columns), self.new[:, None].to(columns)], 1)

    @property
    def variation(self) -> Tensor:
        """Y over its mean is 1 + variation * Y in standard units."""
        assert self.frame.units is not None
        return self.frame.units.spread / self.frame.units.mean

    def offset(self, reads: Reads, link: Link) -> Tensor:
        """f. A fitted head gets it with a floor, so that it can overturn a sure mistake."""
        if link == "gaussian":
            return self.outputs
        if link == "poisson":
            return (1 + self.variation * self.outputs).clamp(min=_LEAST_RATIO).log()
        floor = _LEAST if reads in ("nothing", "alignment") else _LEAST_AS_FEATURE
        logs = (self.outputs + floor).log()
        if link == "logistic":
            return logs - ((1 - self.outputs).clamp(min=0) + floor).log()
        return logs - logs.mean(1, keepdim=True)

    def features(self, reads: Reads, link: Link) -> Tensor:
        if reads == "nothing":
            return torch.ones_like(self.outputs[:, :1])
        if reads == "outputs":
            scale = _LOGIT_SCALE if self.frame.units is None else 1
            return with_intercept(self.offset(reads, link) / scale)
        if reads == "alignment":
            return self.aligned - self.x
        return self.x if reads == "x" else self.aligned if reads == "aligned x" else self.directions


class Correction(Stored):
    """`beta` is (outputs, features), or has a leading axis of fits, as `temperature` then may.

    `option` is its remedy.
    """

    option: str
    reads: Reads
    link: Link
    temperature: float | Tensor
    beta: Tensor

    def scores(self, rows: Rows) -> Tensor:
        head = rows.features(self.reads, self.link) @ self.beta.mT
        head = head.clamp(max=_MOST_GROWTH) if self.link == "poisson" else head
        return self.temperature * rows.offset(self.reads, self.link) + head

    def forward(self, rows: Rows) -> Tensor:
        scores, frame = self.scores(rows), rows.frame
        if frame.units is None:
            return scores.softmax(-1) if self.link == "softmax" else scores.sigmoid()
        scores = scores.expm1() / rows.variation if self.link == "poisson" else scores
        return scores if frame.bounds is None else scores.clamp(*frame.units(frame.bounds))

    def of_fit(self, fit: int) -> "Correction":
        own = self.temperature[fit] if isinstance(self.temperature, Tensor) else self.temperature
        return Correction(self.option, self.reads, self.link, float(own), self.beta[fit].clone())


class Mixture(Stored):
    """A convex mix of `corrections`. `mixes` has the weights of each option alone, and of the best.

    Some of those then multiply the `odds` of the second of two classes, which moves the threshold.
    Without predictions, the `probe` stands in for the model.
    """

    frame: Frame
    probe: Correction | None
    corrections: list[Correction]
    mixes: dict[str, list[float]]
    odds: dict[str, float]

    def forward(self, values: Tensor, outputs: Tensor | None, option: str) -> Tensor:
        new, units = torch.ones_like(values[:, 0], dtype=torch.bool), self.frame.units
        rows = Rows(values, values.new_zeros((1, len(self.corrections[0].beta))), new, self.frame)
        if self.probe is not None:
            rows.outputs = self.probe(rows)
        elif outputs is not None:
            if units is not None and self.mixes[option][0] == 1:
                # The model is left as it is, even where it leaves Y's range.
                return outputs
            rows.outputs = outputs if units is None else units(outputs)
        pairs = zip(self.mixes[option], self.corrections, strict=True)
        mixed = torch.stack([weight * each(rows) for weight, each in pairs if weight]).sum(0)
        return at_odds(self.frame.in_units(mixed), self.odds.get(option, 1.0))


def at_odds(probabilities: Tensor, odds: float) -> Tensor:
    """Of two classes, unless `odds` is 1."""
    if odds == 1:
        return probabilities
    return normalize(probabilities * probabilities.new_tensor([1, odds]), p=1, eps=_LEAST)
