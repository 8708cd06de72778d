"""Read Y, and decide its `Target`. No other code asks whether Y is classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from torch_c2st.data.class_numbers import Verdict, judge_numbers
from torch_c2st.data.features import Features
from torch_c2st.data.groups import Group
from torch_c2st.data.inputs import Types
from torch_c2st.data.tables import matching
from torch_c2st.data.tables.boxes import are_boxes
from torch_c2st.data.tables.cells import lone_column
from torch_c2st.data.tables.column_kinds import (
    ROWS_A_CLASS,
    absent_beyond_chance,
    level_counts,
    spelt_alike,
    types_of,
)
from torch_c2st.data.tables.forms import Form
from torch_c2st.data.tables.keys import SURE_MARKERS, level_key
from torch_c2st.data.tables.table import Table
from torch_c2st.data.tables.tokens import are_token_labels, with_tokens
from torch_c2st.data.target import DOUBTFUL_MARKER, Kind, Target, markers_among
from torch_c2st.errors import InputError, listing, require

# Class numbers run up from 0 or 1, and at least this share of them occurs.
_FILLED = 0.8
# X is asked about so many rows, or about more if the classes are many.
_JUDGED_ROWS, _MOST_JUDGED_CLASSES = 2048, 2048


@dataclass(frozen=True)
class Hints:
    """What a call knows of Y beside its values.

    Attributes:
        given: What Y must be, as a loss says, or as an argument that only takes classes does.
        outputs: A model's predictions, at any rows.
        answers: Y is the answers of an exact test, in which any word is an answer as it is spelt.
    """

    given: Literal["classes", "numbers"] | None = None
    outputs: Table | None = None
    answers: bool = False


@dataclass(frozen=True)
class Labels:
    """Each group's Y. The rows that are `unlabelled` held a marker, and now a missing value."""

    target: Target
    tables: list[Table]
    unlabelled: list[np.ndarray]

    @classmethod
    def none(cls, sizes: list[int]) -> "Labels":
        """A Y with no columns."""
        tables = [Table(torch.empty((size, 0), device="cpu"), []) for size in sizes]
        return cls(Target(), tables, [np.zeros(size, bool) for size in sizes])


def read_labels(
    groups: Sequence[Group],
    xs: list[Table] | None,
    copies: Sequence[np.ndarray],
    types: Types | None,
    hints: Hints,
    missing: str,
    notes: list[str],
) -> Labels:
    """A row stands for as many rows as its `copies`, which may be none."""
    parts, numberings = [group.y for group in groups], [group.numbering for group in groups]
    lone = list(map(lone_column, parts))
    tagged = any(map(are_token_labels, lone))
    parts = lone if tagged or any(map(are_boxes, lone)) else parts
    parts = [with_tokens(y, g.tokens, known=tagged) for y, g in zip(parts, groups, strict=True)]
    form = Form.of(parts, "y", notes, types, hints.answers)
    tables = matching.to_tables(parts, [f"y{group.k}" for group in groups], form)
    for table, own in zip(tables, copies, strict=True):
        table.require_rows(len(own))
    if not (form.is_summary or (types or {}).get("y") == "number"):
        tables = matching.hard_labels(tables, notes)
    tables, target, first = matching.aligned(tables), Target(), tables[0].names[0]
    kinds, single = types_of("y", tables[0], types), len(tables[0].names) == 1
    batched = any(group.stream is not None for group in groups)
    if single and batched and all(table.whole for table in tables):
        # In batches, one column of integers is class labels.
        kinds.setdefault(first, "category")
    if single and kinds.get(first) != "number" and any(numberings):
        target = Target(numbering=next(filter(None, numberings)))
        tables = list(map(target.named, tables, numberings))
    given, reader = tables, _Reader(tables, copies, hints, missing, notes)
    for name in {name for table in tables for name in table.categories}:
        # A word for "no label" must not decide whether the others are numbers.
        counts = reader.counts(name)
        reader.drop_markers(name, {key: counts[key] for key in set(counts) - {"-1", "-100"}})
    tables = matching.settled(reader.tables, "y", kinds, notes)
    reader.tables = tables = tables if hints.answers else spelt_alike(tables, "y", notes)
    for name in tables[0].categories:
        reader.drop_markers(name, reader.counts(name), numbered=bool(target.numbering))
    if not single:
        target = Target("mixed" if tables[0].categories else "numbers")
    elif tables[0].categories:
        kind: Kind = "grades" if Table.stacked(reader.tables).whole_grades() else "classes"
        target = replace(target, kind=kind, declared=tables[0].declared.get(first, []))
    elif kinds.get(first) != "number" and not tables[0].dates:
        target = reader.decide_numbers(xs)
        negative = any(((each.numeric < 0) & (each.numeric != -1)).any() for each in reader.tables)
        target = replace(target, unsigned=not negative, signed=negative)
    unlabelled = [
        now.incomplete & ~was.incomplete for now, was in zip(reader.tables, given, strict=True)
    ]
    return Labels(target, reader.tables, unlabelled)


@dataclass
class _Reader:
    """Y's `tables`, as markers leave them and as numbers become classes."""

    tables: list[Table]
    copies: Sequence[np.ndarray]
    hints: Hints
    missing: str
    notes: list[str]

    def counts(self, name: str) -> dict[str, np.ndarray]:
        """For each label's key, its rows in each group."""
        counts: dict[str, np.ndarray] = {}
        for label, rows in level_counts(self.tables, name, self.copies).items():
            counts[level_key(label)] = counts.get(level_key(label), 0) + rows
        return counts

    def decide_numbers(self, xs: list[Table] | None) -> Target:
        """Of one column of numbers whose type the caller has not given."""
        name, hints = self.tables[0].names[0], self.hints
        y = np.concatenate([table.column(name) for table in self.tables]).astype(float)
        y[np.concatenate(self.copies) == 0] = np.nan
        values = np.unique(y[np.isfinite(y)])
        if len(values) <= 2:
            return _of_two(values, hints)
        real = np.setdiff1d(values, [-1, -100], assume_unique=True)
        if values[0] == -100 and real[0] >= 0:
            # A lone negative value is a marker, unless it ends a scale that all groups reach.
            counts = self.counts(name)
            if real[-1] < 100 or not counts["-100"].all():
                counts.pop("-1", None)
                values = np.setdiff1d(values, list(map(float, self.drop_markers(name, counts))))
        elif -100 in values and self._is_stray(name, real):
            values = np.setdiff1d(values, [-100.0])
        if (values % 1).any():
            return _of_two(values, hints) if len(values) == 2 else Target()
        span = real[-1] + 1 - real[0]
        numbered = real[0] in (0, 1) and len(real) >= max(2, _FILLED * span)
        stated = hints.given or _stated_by(hints.outputs)
        guessed = False
        if not stated and 2 < len(real) <= sum(map(np.sum, self.copies)) / ROWS_A_CLASS:
            # A model that answers with Y's own values may be a classifier of any numbers.
            predicted = _predicts_labels(hints.outputs, values)
            verdict = _judged(xs, y, real) if xs and (numbered or predicted) else None
            guessed = verdict == "unordered" or (
                verdict == "unpredictable" and numbered and predicted
            )
        classes = stated == "classes" or guessed
        if len(real) < len(values) and (classes or numbered):
            counts = self.counts(name)
            if not classes and len(real) > 2 and real[0] == 0:
                self._keep_minus_one(counts)
            markers = self.drop_markers(name, counts)
            values = np.setdiff1d(values, list(map(float, markers)))
        if len(values) == 2:
            return _of_two(values, hints)
        if not classes:
            return Target(numbered=bool(numbered))
        self.tables = [table.as_category() for table in self.tables]
        return Target("classes", from_numbers=True, guessed=guessed)

    def _is_stray(self, name: str, others: np.ndarray) -> bool:
        """Whether -100 is a marker, beside other negative amounts. If it may be, it is refused."""
        marked = zip(self.copies, self.tables, strict=True)
        rows = np.array([copies @ (table.column(name) == -100) for copies, table in marked])
        sizes = np.array(list(map(np.sum, self.copies)))
        far_below = others[0] + 100 > others[-1] - others[0]
        if not (far_below or absent_beyond_chance(rows, sizes)):
            return False
        require(self.missing != "raise", DOUBTFUL_MARKER.format(rows.sum()))
        self._blank(name, {"-100"}, rows.sum())
        return True

    def _keep_minus_one(self, counts: dict[str, np.ndarray]) -> None:
        """Amounts that reach down to 0 may well reach -1."""
        sizes, rows = sum(counts.values()), counts.pop("-1", None)
        if rows is not None and absent_beyond_chance(rows, sizes):
            raise InputError(
                f"Y holds -1 in {rows.sum():,} rows, though not in every group. If it means no "
                "label, write -100 in its place. If it is an amount, pass types={'y': 'number'}."
            )

    def drop_markers(
        self, name: str, counts: dict[str, np.ndarray], *, numbered: bool = False
    ) -> set[str]:
        """Blank the labels that mean "no label". A `numbered` dataset has no class -1."""
        found = markers_among(counts)
        classes = set(counts) - found
        if self.hints.answers:
            found &= {"-100"}
        elif numbered:
            found |= {"-1", "-100"} & set(counts)
        markers = {
            key for key in sorted(found) if numbered or self._is_marker(key, classes, counts)
        }
        self._blank(name, markers, sum(counts[key].sum() for key in markers))
        return markers

    def _blank(self, name: str, markers: set[str], rows: int) -> None:
        if markers:
            self.notes.append(
                f"{rows:,} rows have the label {listing(sorted(markers))}, which means no label, "
                "so they say nothing of Y. If it is a class, give it another name."
            )
        self.tables = [table.blanked(name, markers) for table in self.tables]

    def _is_marker(self, key: str, classes: set[str], counts: dict[str, np.ndarray]) -> bool:
        """One that could as well be a class is refused, unless `missing` says to drop rows."""
        outputs = self.hints.outputs
        if key.strip().casefold() in SURE_MARKERS:
            return True
        columns = 0 if outputs is None or outputs.holds_labels else max(2, len(outputs.names))
        if key == "-1" and classes == set(map(str, range(columns))):
            return True  # The model has a column for each of the others, and none for it.
        # Beside only 0 and 1, -1 is as likely to be a third class.
        third = key == "-1" and classes == {"0", "1"}
        if third and not absent_beyond_chance(counts[key], sum(counts.values())):
            return False
        require(
            self.missing != "raise" or not (third or counts[key].all()),
            f"Y holds {key!r} in {counts[key].sum():,} rows, beside {listing(sorted(classes), 4)}. "
            'If it means no label, pass missing="drop". If it is a class, give it another name, or '
            "for numbers pass types={'y': 'number'}.",
        )
        return True


def _of_two(values: np.ndarray, hints: Hints) -> Target:
    """Two numbers are two classes, unless a model predicts them as amounts."""
    outputs = hints.outputs
    flags = set(values.tolist()) <= {-1, 0, 1}
    if outputs is not None and len(outputs.names) == 1 and not (flags or hints.given == "classes"):
        scores = outputs.numeric
        if ((scores < 0) | (scores > 1)).any() and not _predicts_labels(outputs, values):
            return Target()
    return Target("classes" if len(values) == 2 else "numbers", from_numbers=True)


def _stated_by(outputs: Table | None) -> str | None:
    """A model of one Y has a column for each class, or else gives labels or amounts."""
    if outputs is None or outputs.holds_labels:
        return None
    return "classes" if len(outputs.names) > 1 else "numbers"


def _predicts_labels(outputs: Table | None, values: np.ndarray) -> bool:
    """Whether a model answers with whole numbers in Y's range, as a classifier of it would."""
    if outputs is None or not outputs.holds_labels:
        return False
    guesses = outputs.numeric.nan_to_num(values[0])
    return bool(((guesses >= min(0, values[0])) & (guesses <= values[-1] + 1)).all())


def _judged(xs: list[Table], y: np.ndarray, values: np.ndarray) -> Verdict | None:
    """On a fixed sample of the pooled rows, so that it favours neither answer of a test."""
    if len(values) > _MOST_JUDGED_CLASSES:
        return None
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(y, values)))
    rows = np.sort(rows[: max(_JUDGED_ROWS, 2 * ROWS_A_CLASS * len(values))])
    # The rows are picked before they are stacked, which would copy all of X.
    starts = np.cumsum([0, *map(len, xs[:-1])])
    by_group = zip(xs, np.split(rows, np.searchsorted(rows, starts[1:])), starts, strict=True)
    picked = Table.stacked([x[own - start] for x, own, start in by_group])
    return judge_numbers(Features.first(picked, torch.device("cpu")), y[rows])
