"""What Y is: its kind, its classes by name, its range, and the labels that mean "no label"."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from torch import Tensor

from torch_c2st.data.tables.keys import as_number, level_key, may_mark_no_label, whole_as_int
from torch_c2st.data.tables.table import Table
from torch_c2st.errors import listing, require
from torch_c2st.findings import Label

if TYPE_CHECKING:
    from torch_c2st.data.features import Features

Kind = Literal["classes", "grades", "numbers", "mixed"]


DOUBTFUL_MARKER = (
    "Y holds -100 in {:,} rows, beside other negative numbers. If it means no label, write NaN in "
    "its place. If it is an amount, pass types={{'y': 'number'}}."
)


@dataclass(frozen=True)
class Target:
    """`labels.read_labels` decides it once, and it goes wherever Y's `Schema` goes.

    Classes and grades are one column, held as a category unless it is two plain numbers. A "mixed"
    Y has several columns, some of them categories.

    Attributes:
        classes: Grades in their order, and classes in their dataset's order or else sorted.
        numbering: The class that each number from 0 stands for, if a dataset says so.
        declared: The order of a categorical's levels, which a model's columns may follow.
        from_numbers: Y came as plain numbers, and neither `types=` nor a dataset made them classes.
        guessed: Only the way in which X predicts those numbers showed them to be classes.
        numbered: Y is amounts that run up from 0 or 1, as class numbers do, so -1 may be no value.
        unsigned: Y is numbers that are never negative, among which a lone -100 is no value.
        signed: Y is numbers of either sign, of no stated type, so -100 may be a value or none.
        low, high: The range of each numeric column.
    """

    kind: Kind = "numbers"
    classes: list[Label] = field(default_factory=list)
    numbering: list[str] = field(default_factory=list)
    declared: list[str] = field(default_factory=list)
    from_numbers: bool = False
    guessed: bool = False
    numbered: bool = False
    low: list[float] = field(default_factory=list)
    high: list[float] = field(default_factory=list)
    unsigned: bool = False
    signed: bool = False

    @property
    def keys(self) -> list[str]:
        return [level_key(each) for each in self.classes]

    def seen_in(self, numbers: Tensor, levels: Sequence[Sequence[Any]]) -> "Target":
        """With the range of Y's `numbers` in the rows that are used, and the classes there."""
        low, high = numbers.amin(0).tolist(), numbers.amax(0).tolist()
        if self.kind in ("numbers", "mixed"):
            return replace(self, low=low, high=high)
        found = levels[0] if levels else set(map(whole_as_int, low + high))
        order = self.declared if self.kind == "grades" else map(level_key, self.numbering)
        place = {key: k for k, key in enumerate(order)}
        classes = sorted(map(plain_label, found), key=lambda label: (isinstance(label, str), label))
        classes.sort(key=lambda label: place.get(level_key(label), len(place)))
        return replace(self, classes=classes, low=low, high=high)

    def codes(self, y: "Features") -> Tensor:
        """Each row's place among the `classes`. Any other class is one past the last."""
        if not y.levels:
            return (y.original[:, 0] > (self.low[0] + self.high[0]) / 2).long()
        place = {key: k for k, key in enumerate(self.keys)}
        places = [place.get(level_key(level), len(place)) for level in y.levels[0]]
        return y.codes.new_tensor([*places, len(place)])[y.codes[:, 0]]

    def named(self, labels: Table, numbering: Sequence[str] | None = None) -> Table:
        """Class numbers as names: those of the rows' own dataset, or else this Y's."""
        names = numbering or self.numbering
        only_numbers = not self.numbering and all(map(str.isdigit, self.keys))
        if not names or len(labels.names) > 1 or only_numbers:
            return labels
        return labels.relabelled(labels.names[0], dict(enumerate(names)))

    def without_markers(self, labels: Table) -> Table:
        """Later rows, in which a marker that is none of the known classes is a missing value."""
        name = labels.names[0]
        if self.numbered or (self.unsigned and not self.classes):
            # Amounts that reach down to 0 may well reach -1.
            markers = {"-100", "-1"} if self.numbered and self.low[0] > 0 else {"-100"}
            return labels.blanked(name, markers)
        if not self.classes:
            if self.signed and self.low[0] > -100:
                marked = int((labels.numeric == -100).sum())
                require(not marked, DOUBTFUL_MARKER.format(marked))
            return labels
        known = set(self.keys)
        keys = set(map(level_key, labels.factorized(name)[1]))
        markers = markers_among(keys | known) - known
        # Names beside numbers would all be new classes.
        numbered = set(map(str.isdigit, keys - markers))
        require(
            not numbered or not numbered.isdisjoint(map(str.isdigit, known)),
            f"{labels.argument} holds {listing(sorted(keys), 3)}, and the first rows had the "
            f"classes {listing(self.classes, 3)}. Name the classes in the same way.",
        )
        return labels.blanked(name, markers)


def markers_among(keys: Collection[str]) -> set[str]:
    """Those of the labels' keys that may mean "no label". They stand beside two or more others."""
    markers = set(filter(may_mark_no_label, keys))
    others = set(keys) - markers
    # Among other negative numbers, -1 and -100 are only numbers.
    if any(as_number(key) < 0 for key in others):
        markers -= {"-1", "-100"}
    return markers if len(others) > 1 else set()


def plain_label(level: Any) -> Label:
    """As JSON can hold it."""
    return level if isinstance(level, int | float | str) else str(level)
