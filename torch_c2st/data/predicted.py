"""A model's outputs beside the truth, in the one form from which every metric is computed."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_c2st.data import outputs
from torch_c2st.data.features import Features, one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.schema import level_codes
from torch_c2st.data.tables.table import Table, are_probabilities
from torch_c2st.errors import require
from torch_c2st.findings import Label

Form = Literal["probabilities", "scores", "labels", "numbers"]
# Error says little of a class with less than this share of the rows.
RARE = 0.15


@dataclass(frozen=True)
class Predicted:
    """On the CPU, with a row for each of a sample's.

    Of "classes", `values` has a column for each and `truth` is the right one's place. Of "flags",
    which are tags or the `positive` one of two classes, both have a column for each, and so they do
    of "numbers". "scores" only rank the classes, and "labels" are 0 or 1. A flag is raised from the
    `threshold` up, or else where it is the likelier.
    """

    kind: Literal["classes", "flags", "numbers"]
    form: Form
    values: Tensor
    truth: Tensor
    positive: Label | None = None
    threshold: float | None = None
    classes: tuple[Label, ...] = ()

    @classmethod
    def of_numbers(cls, values: Tensor, truth: Tensor) -> "Predicted":
        """Several columns of 0 and 1 are tags, if the model gives probabilities of them."""
        values, truth = values.cpu().double(), truth.cpu().double()
        if truth.shape[1] > 1 and _are_marks(truth) and values.min() >= 0 and values.max() <= 1:
            return cls("flags", "labels" if _are_marks(values) else "probabilities", values, truth)
        return cls("numbers", "numbers", values, truth)

    @classmethod
    def of_classes(
        cls, values: Tensor, truth: Tensor, form: Form, classes: list[Label], positive: int = 1
    ) -> "Predicted":
        """`values` has a column for each of `classes`. Of two, `positive` is the one to flag."""
        values, truth = values.cpu(), truth.cpu()
        if values.shape[1] != 2:
            return cls("classes", form, values, truth, classes=tuple(classes))
        values = values.double().softmax(1) if form == "scores" else values.double()
        marks = (truth == positive).double()[:, None]
        return cls(
            "flags", form, values[:, positive, None], marks, classes[positive], None, tuple(classes)
        )

    def __getitem__(self, rows: Tensor) -> "Predicted":
        return replace(self, values=self.values[rows], truth=self.truth[rows])

    def at_threshold(self, threshold: float | None) -> "Predicted":
        require(
            threshold is None or self.kind == "flags",
            f"threshold is for two classes or for tags, and Y is "
            f"{'numbers' if self.kind == 'numbers' else 'more classes than two'}. Leave it out.",
        )
        require(
            threshold is None or self.form == "probabilities",
            f"threshold needs probabilities, and the predictions are {self.form}. Pass "
            "probabilities, or leave it out.",
        )
        return replace(self, threshold=threshold)

    def answer(self, row: int) -> Label | None:
        """The class or the number that the model gives a row, if it gives just one."""
        if self.kind == "classes":
            return (*self.classes, None)[int(self.values[row].argmax())]
        if self.positive is not None:
            other = next(each for each in self.classes if each != self.positive)
            return self.positive if self.flagged[row, 0] else other
        return float(self.values[row]) if self.values.shape[1] == 1 else None

    @property
    def flagged(self) -> Tensor:
        # In float32, since a probability of 0.7 may have come in that and fall just short.
        raised = (
            self.values > 0.5 if self.threshold is None else self.values.float() >= self.threshold
        )
        return raised.double()

    @property
    def mistakes(self) -> Tensor:
        """Of classes or flags, (n, k) marks."""
        if self.kind == "flags":
            return (self.flagged - self.truth).abs()
        return (self.values.argmax(1) != self.truth).double()[:, None]

    @property
    def of_truth(self) -> Tensor:
        """Of classes or flags, the (n, k) probabilities of what came."""
        if self.kind == "flags":
            return self.values.where(self.truth > 0, 1 - self.values)
        return self.values.gather(1, self.truth[:, None]).double()

    @property
    def claims(self) -> tuple[Tensor, Tensor]:
        """The probability of each flag or of the likeliest class, and whether that came."""
        if self.kind == "flags":
            return self.values, self.truth
        return self.values.amax(1, True).double(), 1 - self.mistakes


def positive_place(classes: list[Label], first: Tensor) -> int:
    """The later of two classes, unless they are words and the earlier is rare in group 1.

    `first` has the place of each class there.
    """
    named = all(isinstance(each, str) for each in classes)
    return 0 if named and (first == 0).float().mean() < RARE else 1


def read_predictions(sample: Sample, as_classes: bool) -> Predicted:
    """The caller's predictions at the sample's rows."""
    y = outputs.as_the_loss_needs(sample.y, "error") if as_classes else sample.y
    groups = [replace(sample, y=y).predicted(k) for k in range(len(sample.given))]
    guesses, order = [guess for guess, _ in groups], sample.group.cpu().argsort(stable=True)

    def pooled(parts: list[Tensor]) -> Tensor:
        return torch.cat(parts)[order.argsort()]

    if not as_classes:
        columns = outputs.Outputs.of_numbers(*groups[0])
        values = pooled(list(map(columns.read, guesses)))
        return Predicted.of_numbers(values, y.as_numbers("A metric of numbers"))
    labels = all(guess.holds_labels for guess in guesses)
    columns = outputs.Outputs.of_classes(None if labels else guesses[0], groups[0][1], [])
    values, form = class_values(guesses, y, columns)
    truth = columns.truth(y)
    positive = 1 if columns.flat else positive_place(columns.classes, truth[sample.group == 0])
    return Predicted.of_classes(pooled([values]), truth, form, columns.classes, positive)


def class_values(
    guesses: list[Table], y: Features, columns: outputs.Outputs
) -> tuple[Tensor, Form]:
    """The guesses' rows, stacked, with a column for each class."""
    if all(guess.holds_labels for guess in guesses):
        values = torch.cat([_indicators(guess, y) for guess in guesses])
        # The last column is for labels that Y lacks.
        return values if values[:, -1].any() else values[:, :-1], "labels"
    values = torch.cat([columns.read(guess, logits=True) for guess in guesses])
    form: Form = (
        "probabilities" if are_probabilities(values[:, : columns.width]).all() else "scores"
    )
    values[:, columns.width :] = 0 if form == "probabilities" else -torch.inf
    return values, form


def _indicators(guess: Table, y: Features) -> Tensor:
    target = y.schema.target
    labels = target.named(guess).as_category().categories[guess.names[0]]
    codes = torch.from_numpy(level_codes(labels, target.classes)).long()
    return one_hot(codes, len(target.classes) + 1)


def _are_marks(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())
