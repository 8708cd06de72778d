"""Whether a look's finding is an alarm, or may come from how a healthy run serves its rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torch_c2st import api, limits
from torch_c2st.data.inputs import Types
from torch_c2st.data.language import comparable_answers
from torch_c2st.data.loaders import Streamed
from torch_c2st.data.sample import prepare
from torch_c2st.data.splits import cross_split
from torch_c2st.diagnosis.cause import monitored_cause
from torch_c2st.diagnosis.report import ShiftReport
from torch_c2st.learners.additive.splines import Splines
from torch_c2st.learners.fitting import regress
from torch_c2st.methods.base import Method
from torch_c2st.monitor.blends import as_classes, is_soft
from torch_c2st.monitor.look import are_labelled, comparable, run, take_look
from torch_c2st.monitor.pooling import Part, alike, class_keys, pooled
from torch_c2st.monitor.reading import LoopReader
from torch_c2st.monitor.sampling import Allowance
from torch_c2st.result import Result
from torch_c2st.runtime import Rng

# `cause` and `set` are words, `sets` has a record for each name, and all else is a number.
Record = dict[str, Any]
Finding = tuple[Record, ShiftReport | None]
# The test of X runs this often when it raises no alarms.
_FEWEST_PERMUTATIONS, _MOST_PERMUTATIONS = 199, 200_000
# Of a diagnosis's permutations.
_LEAST_PVALUE = 0.001
_NAMES = "the reference", "the current data"


@dataclass(frozen=True)
class Pair:
    """What one look compares.

    Attributes:
        parts: The loaders that make up the reference, and last the current one.
        unread: Some training loader could not be read.
        skewed: The reference's X is not that of the training data as they are stored.
    """

    groups: list[Streamed]
    parts: list[Part]
    unread: bool
    skewed: bool

    @classmethod
    def of(
        cls, parts: dict[str, Part], new: Part, reader: LoopReader, count: int, rng: Rng
    ) -> "Pair":
        chosen = list(alike(parts, new, reader.notes).values())
        groups = pooled(chosen, new, count, rng)
        if are_labelled(groups):
            answers = comparable_answers([rows.y for rows in groups], reader.decode)
            groups = [replace(rows, y=y) for rows, y in zip(groups, answers, strict=True)]
        soft, unread = is_soft(groups[0]), bool(reader.failures["reference"])
        groups = comparable(groups, reader.notes)
        augmented = any(part.augmented for part in chosen) and not new.augmented
        skewed = unread or len(chosen) < len(parts) or augmented or soft != is_soft(groups[0])
        return cls(groups, [*chosen, new], unread, skewed)

    @property
    def blurred(self) -> bool:
        """Whether augmentation or soft labels may make the reference's Y the harder to predict."""
        old, new = map(is_soft, self.groups)
        return (old and not new) or any(p.augmented or p.shuffles for p in self.parts[:-1])


@dataclass(frozen=True)
class Judge:
    """`level` is this look's, and `alpha` the run's. `Watch` has the other settings.

    With `starting_weights`, X is a layer's output under the weights from before training.
    """

    watch: str
    method: Method
    types: Types | None
    alpha: float
    level: float
    seed: int
    reader: LoopReader
    learned: bool
    starting_weights: bool

    def __call__(self, pair: Pair) -> Finding:
        record, report = self._tested(pair)
        if record["cause"] == "new class":
            old, new = pair.groups
            if len(rows := _without_old_classes(pair)) < len(new):
                record, report = self._tested(replace(pair, groups=[old, new.taken(rows)]))
        return record, report

    def _tested(self, pair: Pair) -> Finding:
        groups: list[Any] = [replace(rows, learned=self.learned) for rows in pair.groups]
        watched = ["concept", "covariate"] if self.watch == "both" else [self.watch]
        watched = watched if are_labelled(groups) else ["covariate"]
        level, permutations = self.level / len(watched), _FEWEST_PERMUTATIONS
        if "covariate" in watched:
            permutations = max(permutations, min(_MOST_PERMUTATIONS, math.ceil(4 / level)))
        values, concept = take_look(
            groups, self.method, self.seed, self.types, self.reader.notes, level, permutations
        )
        changed = values.get("concept_pvalue", 1) <= level
        moved = values["covariate_pvalue"] <= max(level, 1 / (permutations + 1))
        of_x = "covariate" in watched and values["covariate_pvalue"] <= level
        cause, report = monitored_cause(False, moved, None), None
        cause = cause if moved or values["ready"] else "undecided"
        # Where X moved too far for a comparison of labels, the diagnosis can still say how.
        if concept is not None and (changed or of_x or (moved and not values["ready"])):
            report = self._diagnosed(groups, values["covariate_pvalue"])
            cause = monitored_cause(changed, moved, report)
            if cause == "concept" and report is not None and _may_be_a_new_mix(report, level):
                cause = "label"
        fragile = changed and concept is not None and _is_fragile(concept, report)
        # A new mix of classes is no concept drift, and neither is what may be covariate shift.
        of_y = changed and not fragile and "concept" in watched
        of_y = of_y and (cause != "label" or self.watch == "both")
        found, of_x = of_x or of_y, of_x and not pair.skewed
        if of_y and cause == "label":
            of_y = not pair.skewed
        elif of_y and cause != "new class" and pair.blurred:
            of_y = self._fit_worse(groups)
        alarm = (of_x or of_y) and not any(map(self._drifts, pair.parts))
        if found and not alarm:
            fragile, cause = True, "undecided"
        verdict = {"level": level, "alarm": float(alarm), "fragile": float(fragile)}
        return {**values, **verdict, "cause": cause}, report

    def _diagnosed(self, groups: list[Streamed], covariate_pvalue: float) -> ShiftReport | None:
        # Starting weights have seldom met the reference, and if they had then X would differ.
        learned = self.learned and not (self.starting_weights and covariate_pvalue > self.alpha)
        show: Callable[..., Any] = self.reader.shown
        shown = [replace(rows, learned=learned, show=partial(show, rows)) for rows in groups]
        try:
            # At the run's alpha, since the look has already paid for its alarm.
            return run(api.diagnose_shift, shown, self.alpha, self.seed, self.types, names=_NAMES)
        except Exception as error:
            self.reader.notes.append(f"A shift was found, but its diagnosis failed ({error!r}).")
            return None

    def _fit_worse(self, groups: list[Streamed]) -> bool:
        """Whether a model of the reference errs more on the current rows than on its own.

        Wrong labels have that effect. Noise in the reference has the opposite one.
        """
        pairs = [(rows, None) for rows in groups]
        sample, rng = prepare(pairs, seed=self.seed, types=self.types, missing="drop")
        y, second = sample.y.dense(), sample.second
        split = cross_split(second, 5, sample.blocks).within(~second)
        errors = (y - regress(Splines(), sample.x, y, split, rng)).square().sum(1)
        old, new = errors[~second], errors[second]
        return bool(
            new.mean() - old.mean() > 2 * (old.var() / len(old) + new.var() / len(new)).sqrt()
        )

    def _drifts(self, part: Part) -> bool:
        """The head of a stream stands for the whole of it only if its own two halves are alike."""
        x, y, half = part.rows.x, as_classes(part.rows.y), len(part.rows) // 2
        if not part.cut or half < limits.MIN_ROWS:
            return False
        test = partial(api.marginal_test, seed=self.seed, missing="drop", progress=False)
        columns = [x, y.float()] if isinstance(y, Tensor) else [x]
        return any(test(each[:half], each[half:], time=False).pvalue < 0.005 for each in columns)


def _without_old_classes(pair: Pair) -> np.ndarray:
    """The current rows, but for classes that training may have and the reference's sample lacks."""
    (old, new), parts = pair.groups, pair.parts[:-1]
    named = bool(old.classes and new.classes)
    keys = class_keys(new, named)
    unseen = set(keys) - set(class_keys(old, named))
    absent = set() if pair.unread or any(part.cut for part in parts) else set(unseen)
    for part in parts:
        allowance = Allowance(len(part.rows))
        for piece in part.rest() if absent else ():
            absent -= set(class_keys(piece, named))
            if not absent or allowance.spent_after(len(piece)):
                break
    return np.flatnonzero([key in absent or key not in unseen for key in keys])


def _may_be_a_new_mix(report: ShiftReport, level: float) -> bool:
    """Where X followed the classes' shares, Y given X differs at every look.

    The test of X within classes then decides on an alarm, so it too must reach the look's level.
    Short of that, a new mix stands if the evidence against it is less than that X did follow.
    """
    found: Any = report.context
    followed = max(found.get(f"{each}_pvalue", 1) for each in ("shares", "followed"))
    stands = report.label.pvalue > max(level, _LEAST_PVALUE, followed)
    return stands and followed <= report.label.alpha


def _is_fragile(concept: Result, report: ShiftReport | None) -> bool:
    """The default's self-check is that of the report. Another method's own counts as well."""
    if report is None:
        return concept.fragile
    by_another = concept.method != report.concept.method and concept.fragile
    return (report.concept.fragile or by_another) and report.cause not in ("label", "new class")
