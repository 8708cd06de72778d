"""Where to look: products a(x, y) w(x) of Y's features and weightings of X, grouped in families.

A weighting finds a change that cancels on average (Scheidegger, Hoerrmann and Buehlmann, 2022).
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_c2st.data.features import Rows
from torch_c2st.formats import Stored
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.calibrate import StandardScores, membership
from torch_c2st.inference.directions import PLAIN_KINDS, Direction
from torch_c2st.inference.features import MOST_SLOPES, draw_frequencies, weightings_of_x
from torch_c2st.inference.wide import Wide
from torch_c2st.learners.additive.columns import Columns
from torch_c2st.runtime import Rng

# A kind's weight on a change that is the same for all X, that follows a column or a fitted value,
# or that is local. Most changes do not cancel on average, so the first has most.
# Without the last, a change that follows a product of two columns is hardly ever found.
_EVERYWHERE, _SLOPES, _FITTED, _LOCAL = 0.75, 0.14, 0.07, 0.04
# Of the weight on slopes, the part on all of them together; the rest is on single ones.
# It doubles the power against a slight change along many columns.
_TOGETHER = 0.3
# The information, sum g(1 - g), at which all but the plainest change get half of their weight.
# It protects the power where the groups barely overlap.
_SCARCE = 50.0


@dataclass(frozen=True)
class Family:
    """Scores that are judged together. `name` is the response or class, if there is just one."""

    kind: str
    name: str | None
    members: range | list[int]
    prior: float


@dataclass
class Plan:
    """Score columns, as blocks of (features of Y) x (weightings of X), and their families."""

    blocks: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    # For each direction, the places of its scores that weigh all of X alike.
    everywhere: list[range] = field(default_factory=list)
    wide: list[Wide] = field(default_factory=list)
    width: int = 0

    def add(self, values: Tensor, weightings: Tensor) -> range:
        """Add every product, feature by feature, and return their places."""
        self.blocks.append((values, weightings))
        start, self.width = self.width, self.width + values.shape[1] * weightings.shape[1]
        return range(start, self.width)

    def build(self, rows: Rows) -> Tensor:
        parts = [(v[rows].T[:, None] * w[rows].T.contiguous()) for v, w in self.blocks]
        return torch.cat([each.flatten(0, 1) for each in parts]).T

    def membership(self) -> tuple[Tensor, Tensor]:
        """The priors go on past the families, with two for each of `wide`."""
        members = membership([family.members for family in self.families], self.width)
        priors = [family.prior for family in self.families]
        priors += [prior for each in self.wide for prior in (each.together, each.singly)]
        return members, torch.tensor(priors, device="cpu")


@dataclass(frozen=True)
class Search:
    """A plan, carried out."""

    plan: Plan
    scores: StandardScores


class Weightings(Stored):
    """Each column's rank, the fitted summaries and Fourier features, centred on the overlap."""

    frequencies: Tensor
    centre: Tensor

    @classmethod
    def fit(cls, adjustment: Adjustment, rng: Rng) -> "Weightings":
        columns, weight = adjustment.columns, adjustment.residualiser.weight
        frequencies = draw_frequencies(columns, rng)
        parts = _weightings(columns, adjustment.indices, frequencies)
        return cls(frequencies, torch.cat([weight @ each for each in parts]) / weight.sum())

    def forward(self, columns: Columns, indices: Tensor) -> list[Tensor]:
        parts = _weightings(columns, indices, self.frequencies)
        centres = self.centre.split([each.shape[1] for each in parts])
        return [each - centre for each, centre in zip(parts, centres, strict=True)]


def _weightings(columns: Columns, indices: Tensor, frequencies: Tensor) -> list[Tensor]:
    slopes, fourier = weightings_of_x(columns, frequencies)
    return [slopes, indices.clamp(-3, 3), fourier]


def plan_search(
    directions: list[Direction], wide: list[Wide], weightings: list[Tensor], information: float
) -> Plan:
    """Few overlapping rows cannot pay for a wide search, so their level goes to plain changes."""
    plan, breadth = Plan(), information / (information + _SCARCE)
    for direction in directions:
        places = plan.add(direction.values, torch.ones_like(direction.values[:, :1]))
        plan.everywhere.append(places)
        prior = direction.prior * (1 if direction.kind in PLAIN_KINDS else breadth)
        if direction.kind in ("shape", "correlation", "confusion"):
            _add_everywhere(plan, direction, places, prior)
        else:
            _add_everywhere(plan, direction, places, prior * _EVERYWHERE)
            _add_across_x(plan, direction, weightings, direction.prior * breadth)
    plan.wide = [
        replace(each, together=each.together * breadth, singly=each.singly * breadth)
        for each in wide
    ]
    return plan


def _add_everywhere(plan: Plan, direction: Direction, places: range, prior: float) -> None:
    """One family for the whole direction, and one for each of its columns."""
    if len(places) > 1:
        plan.families.append(Family(direction.kind, None, places, prior * direction.joint_share))
        prior *= 1 - direction.joint_share
    plan.families += [
        Family(direction.kind, name, [place], prior / len(places))
        for name, place in zip(direction.names, places, strict=True)
    ]


def _add_across_x(plan: Plan, direction: Direction, weightings: list[Tensor], prior: float) -> None:
    """The leading features alone are followed through X, which bounds the cost."""
    kind, (slopes, fitted, local) = direction.kind, weightings
    leading = direction.values[:, : 2 if kind == "spread" else 4]
    room = MOST_SLOPES // leading.shape[1] // (1 if kind in PLAIN_KINDS else 4)
    for values, share in ((slopes[:, :room], _SLOPES), (fitted, _FITTED)):
        places, count = plan.add(leading, values), values.shape[1]
        plan.families.append(Family(kind, None, places, _TOGETHER * prior * share))
        each = (1 - _TOGETHER) * prior * share / count
        plan.families += [Family(kind, None, places[j::count], each) for j in range(count)]
    plan.families.append(Family(kind, None, plan.add(leading[:, :2], local), prior * _LOCAL))
