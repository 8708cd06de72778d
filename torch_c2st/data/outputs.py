"""A model's outputs: how they map to Y, and their loss at each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_c2st.data import class_columns
from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.schema import level_codes
from torch_c2st.data.tables.containers import as_pandas, to_table
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.keys import level_key
from torch_c2st.data.tables.matching import aligned
from torch_c2st.data.tables.table import Table, are_probabilities
from torch_c2st.data.target import Target
from torch_c2st.errors import InputError, listing, require
from torch_c2st.findings import Label, ReliabilityBin
from torch_c2st.functional.transforms import normal_scores

LossName = Literal["error", "log", "squared", "absolute"]
LOSS_NAMES = {
    "error": "error",
    "log": "log loss",
    "squared": "squared error",
    "absolute": "absolute error",
}
CLASS_LOSSES = ("error", "log")
_LEAST_PROBABILITY = 1e-7
_MOST_LABELS = 128


@dataclass(frozen=True)
class Outputs:
    """Reads a model's predictions as a matrix whose columns are Y's classes, or Y's columns.

    Attributes:
        classes: Each column's class, and then any that the model lacks. Empty for numbers.
        names: The predictions' own names for those columns, if they came in a frame.
        width: How many columns the model has.
        flat: They came as one column: a number, or the probability of the second of two classes.
    """

    classes: list[Label]
    names: list[str]
    width: int
    flat: bool

    @classmethod
    def of_numbers(cls, guess: Table | None, y: Features) -> "Outputs":
        columns, names = y.schema.names, guess.names if guess and guess.named else []
        if y.schema.named and (own := class_columns.by_name(names, columns)):
            names = [names[own.index(name)] for name in columns]
        return cls([], list(names), len(columns), len(columns) == 1)

    @classmethod
    def of_classes(cls, guess: Table | None, y: Features, notes: list[str]) -> "Outputs":
        """`guess` and `y` are of group 1 alone, since later labels may really have changed."""
        target = y.schema.target
        if guess is None:
            return cls(target.classes, [], len(target.classes), False)
        keys = class_columns.match_columns(guess, _scores(guess).numpy(), _keys(y), target, notes)
        return cls.with_columns(keys, guess, target)

    @classmethod
    def with_columns(cls, keys: list[str], guess: Table, target: Target) -> "Outputs":
        """`keys` are those of each column's class."""
        label = dict(zip(target.keys, target.classes, strict=True))
        own = [label.pop(key, int(key) if key.isdecimal() else key) for key in keys]
        names = guess.names if guess.named else []
        return cls([*own, *label.values()], names, len(keys), len(guess.names) == 1)

    def truth(self, y: Features) -> Tensor:
        """The column of each row's class."""
        target = y.schema.target
        column = {level_key(label): j for j, label in enumerate(self.classes)}
        return y.codes.new_tensor([column[key] for key in target.keys])[target.codes(y)]

    def read(self, guess: Table, *, logits: bool = False) -> Tensor:
        """In float64 on the CPU. With `logits`, any scores that rank the classes will do."""
        columns = 1 if self.flat else self.width
        what = f"Y's classes {listing(self.classes)}" if self.classes else "Y"
        require(
            len(guess.names) == columns,
            f"{guess.argument} must have {columns} column{'s' * (columns > 1)} to fit {what}, and "
            f"has {listing(guess.names, 5)}. Pass {'one for each' if columns > 1 else 'one'}.",
        )
        guess = guess.in_order(self._order(guess))
        if not self.classes:
            return _numbers(guess)
        scores = _scores(guess)
        if not (logits or are_probabilities(scores).all()):
            raise InputError(f"{guess.argument} {_NEEDS_PROBABILITIES}")
        lacking = len(self.classes) - self.width
        return torch.nn.functional.pad(scores, (0, lacking), value=-torch.inf if logits else 0.0)

    def as_given(self, values: Tensor, guess: Table | None) -> Tensor:
        """Undo `read`. The columns of classes stay in the order of `classes`."""
        if self.flat and len(self.classes) <= 2:
            return values[:, -1]
        if guess is None or self.classes:
            return values
        order = self._order(guess)
        return values[:, [order.index(name) for name in guess.names]]

    def _order(self, guess: Table) -> list[str]:
        if self.flat or not guess.named:
            return guess.names
        if self.names and set(self.names) == set(guess.names):
            return self.names
        keys = [level_key(label) for label in self.classes[: self.width]]
        if keys and (own := class_columns.by_name(guess.names, keys)):
            return [guess.names[own.index(key)] for key in keys]
        lacking = [name for name in self.names if name not in guess.names]
        require(
            not lacking,
            f"{guess.argument} lacks {listing(lacking)}. Pass the same columns each time.",
        )
        return guess.names


_NEEDS_PROBABILITIES = (
    "must hold probabilities: a column for each class, or for two classes that of the later one. "
    "Apply a softmax or a sigmoid to logits. For predictions of a number, choose a loss or a "
    "metric of numbers, such as loss='squared'."
)


def read_guess(given: Any, argument: str) -> Table:
    guess = to_table(Form().apply(as_pandas(given), argument), argument)
    if len(guess.names) > 1 and (masked := guess.numeric.isneginf()).any():
        # A logit of minus infinity rules a class out, and is no missing value.
        return replace(guess, numeric=guess.numeric.masked_fill(masked, -1e30))
    return guess


def kind_of_loss(loss: str | None) -> Literal["classes", "numbers"] | None:
    return None if loss is None else "classes" if loss in CLASS_LOSSES else "numbers"


def usual_loss(target: Target) -> LossName:
    return "error" if target.classes else "squared"


def as_the_loss_needs(y: Features, loss: str) -> Features:
    """Y as classes for a loss of classes, even if the caller has it tested as numbers."""
    if loss not in CLASS_LOSSES or y.schema.target.classes:
        return y
    require(
        len(y.names) == 1 and not (y.original % 1).any(),
        f"loss={loss!r} needs Y as one column of classes. For numbers use 'squared' or 'absolute'.",
    )
    return y.as_classes()


def row_losses(loss: str, values: Tensor, truth: Tensor) -> Tensor:
    """`truth` is the column of each row's class, or Y's numbers."""
    if loss == "error":
        return (values.argmax(-1) != truth).to(values)
    if loss == "log":
        return -values.gather(-1, truth[:, None])[:, 0].clamp(min=_LEAST_PROBABILITY).log()
    return (values - truth).abs().pow(2 if loss == "squared" else 1).mean(-1)


def reliability_bins(stated: Tensor, observed: Tensor, count: int) -> list[ReliabilityBin]:
    """In bins of equal size, the means of what a model stated and of what came."""
    stated, observed = stated.cpu(), observed.cpu().double()
    return [
        {
            "stated": float(stated[rows].mean()),
            "observed": float(observed[rows].mean()),
            "rows": len(rows),
        }
        for rows in stated.argsort().tensor_split(min(count, len(stated)))
    ]


def model_losses(
    loss: str,
    groups: Sequence[tuple[Table, Features]],
    notes: list[str],
    outputs: Outputs | None = None,
) -> list[Tensor]:
    """For each group's predictions and Y, the rows' losses in float64 on the CPU."""
    losses = []
    for k, (guess, y) in enumerate(groups):
        if loss not in CLASS_LOSSES:
            outputs = outputs or Outputs.of_numbers(guess, y)
            truth = y.as_numbers(f"loss={loss!r}").cpu().double()
            losses.append(row_losses(loss, outputs.read(guess), truth))
        elif loss == "error" and guess.holds_labels:
            guessed, labels = _guessed_keys(guess, y.schema.target), _keys(y)
            notes += class_columns.doubt_order(guessed, labels, "predictions") if k == 0 else []
            losses.append(torch.from_numpy(guessed != labels).double())
        else:
            outputs = outputs or Outputs.of_classes(guess, y, notes)
            values = outputs.read(guess, logits=loss == "error")
            losses.append(row_losses(loss, values, outputs.truth(y).cpu()))
    return losses


def stacked_outputs(guesses: Sequence[Table], rows: Tensor) -> tuple[Tensor, bool]:
    """Some rows of the groups' predictions on the CPU, and whether they are codes of labels."""
    import pandas as pd

    if guesses[0].named:
        # So that the order of a frame's columns changes no draw.
        guesses = [guesses[0].in_order(sorted(guesses[0].names)), *guesses[1:]]
    guesses = aligned(guesses)
    if not all(each.numeric_names for each in guesses):
        columns = [np.concatenate([each.column(k) for each in guesses]) for k in guesses[0].names]
        codes, _ = pd.factorize(pd.MultiIndex.from_arrays(columns))
        return torch.from_numpy(codes)[rows.cpu(), None], True
    return Table.stacked(guesses)[rows].numeric.double(), False


def adjusted_outputs(guesses: Sequence[Table], rows: Tensor) -> Tensor:
    """The same as bounded columns to adjust for."""
    values, named = stacked_outputs(guesses, rows)
    if named:
        return one_hot(values[:, 0], min(int(values.max()) + 1, _MOST_LABELS))
    return as_adjusted_columns(values)


def as_adjusted_columns(values: Tensor) -> Tensor:
    """Probabilities beside the normal score of the largest, or else each column's normal score."""
    if (
        values.shape[1] > 1
        and (values >= 0).all()
        and are_probabilities(values).float().mean() > 0.5
    ):
        return torch.cat([normal_scores(values.amax(1, True)), values], 1).float()
    return normal_scores(values).float()


def _scores(guess: Table) -> Tensor:
    """A column for each class. One column cannot rank two unless it is a probability."""
    values = guess.numeric.cpu().double()
    if values.shape[1] == 1:
        values = torch.cat([1 - values, values], 1)
    if guess.categories or (len(guess.names) == 1 and not are_probabilities(values).all()):
        raise InputError(f"{guess.argument} {_NEEDS_PROBABILITIES}")
    return values


def _numbers(guess: Table) -> Tensor:
    try:
        for name, cells in guess.categories.items():
            guess = guess.with_column(name, cells.astype(float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{guess.argument} holds classes, and Y is numbers. Pass numbers, or loss='error'."
        ) from error
    return guess.numeric.cpu().double()


def _keys(y: Features) -> np.ndarray:
    target = y.schema.target
    return np.array(target.keys, object)[target.codes(y).cpu().numpy()]


def _guessed_keys(guess: Table, target: Target) -> np.ndarray:
    labels = target.named(guess).as_category().categories[guess.names[0]]
    codes = level_codes(labels, target.classes)
    require(
        bool((codes < len(target.classes)).any()),
        f"{guess.argument} holds none of Y's classes, {listing(target.keys)}. Use those labels.",
    )
    keys = np.array([*target.keys, None], object)[codes]
    return np.where(codes < len(target.classes), keys, labels.astype(str))
