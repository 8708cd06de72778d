"""How much: split the raw gap in a number into what X explains and what it does not."""

import math
from dataclasses import dataclass, replace

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.data.tables.column_kinds import level_key
from torch_c2st.findings import Gap, Interval
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.influence import Influence
from torch_c2st.runtime import Rng

MOST_QUANTITIES, MOST_CLASSES = 6, 128


@dataclass(frozen=True)
class Quantity:
    """A number for each row, in units of `scale`, and what X leaves of it.

    `contrast` is what X would leave of a gap of 1 between the groups, and `fitted` is the pooled
    model's held-out prediction.
    """

    name: str
    values: Tensor
    fitted: Tensor
    left: Tensor
    contrast: Tensor
    scale: float


Plain = tuple[str, Tensor, float]


def plain_quantities(source: Features, most: int = MOST_QUANTITIES) -> list[Plain]:
    """The name, values and unit of each column or class, if there are few columns."""
    if source.numeric.shape[1] > MOST_QUANTITIES:
        return []
    found = list(
        zip(source.numeric_names, source.numeric.T, column_scales(source).tolist(), strict=True)
    )
    for j, name in enumerate(source.category_names):
        if grades := source.grades.get(name):
            values = source.numeric.new_tensor(
                [grades[level_key(each)] for each in source.levels[j]]
            )
            scale = float(values.max() - values.min()) or 1.0
            found.append((name, values[source.codes[:, j]] / scale, scale))
        elif len(found) < most:
            hot, levels = source.class_indicators(j, most)
            found += [(f"{name} = {level}", h, 1.0) for level, h in zip(levels, hot.T, strict=True)]
    return found[:most]


def column_scales(source: Features) -> Tensor:
    """What one unit of each standardised column is in the caller's."""
    # Ranges, since the squares in a standard deviation can overflow.
    scales = _range(source.original) / _range(source.numeric).clamp(min=1e-12)
    # A constant has no unit. It is taken for a loss of 0 or 1, unless it is larger.
    return scales.where(scales > 0, source.original[0].abs().clamp(min=1))


def described_gap(
    sample: Sample,
    quantity: Plain,
    raw: Interval,
    explained: Interval,
    unexplained: Interval,
    detectable: float,
) -> Gap:
    """With each group's mean in the caller's units, and whether that is a rate."""
    source = sample.y if sample.loss is None else sample.loss
    name, values = quantity[0], quantity[1] * quantity[2]
    if name in source.numeric_names:
        values = source.original[:, source.numeric_names.index(name)]
    before, after = sample.group_means(values)
    return {
        "name": name,
        "before": before,
        "after": after,
        "rate": bool(((values == 0) | (values == 1)).all()),
        "raw": raw,
        "explained": explained,
        "unexplained": unexplained,
        "detectable": detectable,
    }


def unseen_share(rows: float, alpha: float) -> float:
    """How common an event may be that so many rows never showed: the rule of three, two-sided."""
    return -math.log(alpha / 2) / rows


def _range(values: Tensor) -> Tensor:
    return values.amax(0) - values.amin(0)


@dataclass(frozen=True)
class GapEstimator:
    """Measures gaps between the groups of one adjusted sample."""

    sample: Sample
    adjustment: Adjustment
    rng: Rng

    def predict(
        self, target: Tensor, *, among: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Held-out predictions from a model of all rows, or of those marked in `among`."""
        return self.adjustment.fit(target, among=among, weight=weight).held_out

    def quantities(self, plain: list[Plain]) -> list[Quantity]:
        """A few get a model each, and many classes share one."""
        if not plain:
            return []
        values, scorer = torch.stack([column for _, column, _ in plain], 1), self.adjustment.scorer
        parts = values.split(1 if len(plain) <= MOST_QUANTITIES else len(plain), 1)
        fitted = torch.cat([self.predict(part) for part in parts], 1)
        *left, contrast = scorer.residualiser.remove_locally(
            torch.cat([values - fitted, self.adjustment.group_residual[:, None]], 1)
        ).T
        return [
            Quantity(name, column, fitted[:, j], left[j], contrast, scale)
            for j, (name, column, scale) in enumerate(plain)
        ]

    def least_margin(self, alpha: float) -> float:
        """An event that no row showed has no variance, and may yet be this common."""
        return unseen_share(min(self.sample.effective_sizes), alpha)

    def interval(self, gap: Influence, scale: float, alpha: float, slack: float = 0.0) -> Interval:
        return gap.interval(alpha, scale=scale, slack=slack, least=self.least_margin(alpha))

    def mean_gap(self, values: Tensor, before: Tensor, after: Tensor) -> Influence:
        """The mean over the rows marked `after`, less that over `before`."""
        one, two = (
            Influence.of_mean(values, rows, self.sample.dependence) for rows in (before, after)
        )
        return two - one

    def conditional_gap(self, quantity: Quantity, rows: Tensor | None = None) -> Influence:
        """The gap at equal X, averaged with the overlap weights g (1 - g).

        This is sum(e r) / sum(e e') with r the quantity's residual, e' the group's, and e the
        group's after the projection, so its bias is a product of two models' errors.
        """
        residual = self.adjustment.scorer.residual
        residual = residual if rows is None else residual * rows
        information = (residual @ quantity.contrast).clamp(min=1e-6)
        estimate = residual @ quantity.left / information
        terms = residual * (quantity.left - estimate * quantity.contrast) / information
        return Influence(estimate[None], terms[:, None], self.sample.dependence)

    def can_compare(self, rows: Tensor) -> bool:
        second = self.sample.second
        enough = min(int((rows & second).sum()), int((rows & ~second).sum())) >= 3
        return enough and bool(self.adjustment.residualiser.weight @ rows.float() >= 2)

    def local_gap(self, quantity: Quantity, rows: Tensor, alpha: float) -> Interval | None:
        """The gap at equal X within some rows, or None if both groups are not present there."""
        if not self.can_compare(rows):
            return None
        return self.interval(self.conditional_gap(quantity, rows), quantity.scale, alpha)

    def split_gap(self, quantity: Quantity, alpha: float) -> Gap:
        second, scale = self.sample.second, quantity.scale
        whole, at_equal_x = (
            self.mean_gap(quantity.values, ~second, second),
            self.conditional_gap(quantity),
        )
        raw, explained, unexplained = (
            self.interval(each, scale, alpha) for each in (whole, whole - at_equal_x, at_equal_x)
        )
        # The test spends about half of its level on a plain change in the mean.
        detectable = detectable_gap(unexplained, alpha, alpha / 2)
        plain = quantity.name, quantity.values, scale
        return described_gap(self.sample, plain, raw, explained, unexplained, detectable)

    def varying_gap(self, quantity: Quantity, *, strict: bool = False) -> Tensor:
        """The gap at each row's X, out of fold: the R-learner of Nie and Wager (2021).

        A model's terms are chosen on all of its rows, so they follow those rows' noise. With
        `strict`, each half of the rows is predicted by a model that never saw it.
        """
        average = float(self.conditional_gap(quantity))
        sample, error = self.sample, self.adjustment.group_residual
        error = error.abs().clamp(min=0.05).copysign(error)
        target = ((quantity.values - quantity.fitted) / error - average)[:, None]
        if not strict:
            return average + self.predict(target, weight=error.square())[:, 0]
        halves = replace(self.adjustment.fit, split=cross_split(sample.second, 2, sample.blocks))
        return average + halves.cross_fit(target, "regression", weight=error.square())[:, 0]


def detectable_gap(gap: Interval, alpha: float, level: float) -> float:
    """The gap that a test at `level` finds four times in five, by the interval's own error."""
    error = (gap["estimate"] - gap["high"]) / scipy.special.ndtri(alpha / 2)
    return float(error * (scipy.special.ndtri(0.8) - scipy.special.ndtri(level / 2)))
