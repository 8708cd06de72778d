"""Features of Y, grouped by the kind of change that each one shows."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_c2st.learners.additive.growing import SplineFit
from torch_c2st.learners.fitting import Prediction

# So many columns or classes of Y are followed through X. All are tested: see `wide.py`.
MOST_RESPONSES = 48
PLAIN_KINDS = ("mean", "classes")
# Products and fitted summaries are taken of the leading columns only, which bounds the cost.
LEADING = 3
# The prior of a change in how parts of Y move together.
_CORRELATION = 0.2


@dataclass(frozen=True)
class Direction:
    """Columns that show one kind of change, with that kind's prior weight.

    `joint_share` of the weight is on the columns moving together, and the rest on single ones.
    `learned` is the part of each column that X was found to predict, in the same units.
    `predictable` is the most of its variance that any function of X is taken to hold.
    """

    kind: str
    values: Tensor
    names: list[str]
    prior: float
    joint_share: float = 0.5
    learned: Tensor | None = None
    predictable: float = 1.0


@dataclass(frozen=True)
class Responses:
    """Y's features at some rows. `indices` are fitted summaries of X, such as Y's location.

    `surprises` mark rows that fit badly. X says little of them, so they need only a light
    residualiser. Past `MOST_RESPONSES`, `many_columns` holds all of Y's numbers and `many_classes`
    all the residuals of its classes, each with their names. Parts of Y add up with `+`.
    """

    directions: list[Direction] = field(default_factory=list)
    indices: list[Tensor] = field(default_factory=list)
    surprises: list[Direction] = field(default_factory=list)
    fits: list[SplineFit] = field(default_factory=list)
    predictions: list[Prediction] = field(default_factory=list)
    many_columns: list[tuple[Tensor, list[str]]] = field(default_factory=list)
    many_classes: list[tuple[Tensor, list[str]]] = field(default_factory=list)
    pooled_classes: int = 0

    def __add__(self, other: "Responses") -> "Responses":
        return Responses(**{name: part + vars(other)[name] for name, part in vars(self).items()})


def products(parts: list[tuple[Tensor, list[str]]]) -> Direction:
    """Products of residuals from different parts show a change in how they move together."""
    columns, names = [], []
    for k, (values, own_names) in enumerate(parts):
        for column, name in zip(values.T, own_names, strict=True):
            for others, other_names in parts[k + 1 :]:
                columns.append(column[:, None] * others)
                names += [f"{name} with {other}" for other in other_names]
    return Direction("correlation", torch.cat(columns, 1), names, _CORRELATION)
