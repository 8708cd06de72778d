"""How much: split the raw gap in a number into what X explains and what it does not."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split
from torch_c2st.diagnosis.quantities import MOST_QUANTITIES, Quantity
from torch_c2st.findings import Gap, Interval
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence, unseen_share
from torch_c2st.runtime import Rng


@dataclass(frozen=True, kw_only=True)
class Adjusted(Quantity):
    """A quantity with what X leaves of it.

    `error` is that of the pooled model's held-out prediction, and `residual` the same once a row's
    neighbours are allowed for. `contrast` is what X would leave of a gap of 1 between the groups.
    """

    error: Tensor
    residual: Tensor
    contrast: Tensor


def described_gap(
    sample: Sample,
    quantity: Quantity,
    raw: Interval,
    explained: Interval,
    unexplained: Interval,
    detectable: float,
) -> Gap:
    """With each group's mean in the caller's units, and whether that is a rate."""
    values = quantity.values * quantity.scale if quantity.original is None else quantity.original
    before, after = sample.group_means(values)
    return {
        "name": quantity.name,
        "before": before,
        "after": after,
        "rate": bool(((values == 0) | (values == 1)).all()),
        "raw": raw,
        "explained": explained,
        "unexplained": unexplained,
        "detectable": detectable,
    }


@dataclass(frozen=True)
class GapEstimator:
    """Measures gaps between the groups of one sample, with the models that its tests fitted."""

    sample: Sample
    adjustment: Adjustment
    classes: ClassModel | None
    rng: Rng

    def predict(
        self, target: Tensor, *, among: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Held-out predictions from a model of all rows, or of those marked in `among`."""
        return self.adjustment.fit(target, among=among, weight=weight).held_out

    def adjusted(self, quantities: list[Quantity]) -> list[Adjusted]:
        """Classes share one least-squares model, and a few numbers get one each.

        The classes' sharper probabilities would give intervals that are too narrow on a wide X.
        """
        if not quantities:
            return []
        values = torch.stack([quantity.values for quantity in quantities], 1)
        if self.classes or len(quantities) > MOST_QUANTITIES:
            fitted = self.predict(values)
        else:
            fitted = torch.cat([self.predict(column) for column in values.split(1, 1)], 1)
        errors = values - fitted
        *residuals, contrast = self.adjustment.residualiser.remove_locally(
            torch.cat([errors, self.adjustment.group_residual[:, None]], 1)
        ).T
        return [
            Adjusted(**vars(quantity), error=errors[:, j], residual=residuals[j], contrast=contrast)
            for j, quantity in enumerate(quantities)
        ]

    def largest(self, quantities: list[Adjusted]) -> list[Adjusted]:
        """All of a few, in their order. Of many, those with the largest gaps at equal X."""
        if len(quantities) <= MOST_QUANTITIES:
            return quantities
        ordered = sorted(quantities, key=lambda each: -abs(float(self.conditional_gap(each))))
        return ordered[:MOST_QUANTITIES]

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

    def raw_gap(self, quantity: Quantity) -> Influence:
        return self.mean_gap(quantity.values, ~self.sample.second, self.sample.second)

    def conditional_gap(self, quantity: Adjusted, rows: Tensor | None = None) -> Influence:
        """The gap at equal X, averaged with the overlap weights g (1 - g).

        This is sum(e r) / sum(e e') with r the quantity's residual, e' the group's, and e the
        group's after the projection, so its bias is a product of two models' errors.
        """
        of_group = self.adjustment.scorer.residual
        if rows is not None:
            of_group = of_group * rows
        information = (of_group @ quantity.contrast).clamp(min=1e-6)
        estimate = of_group @ quantity.residual / information
        terms = of_group * (quantity.residual - estimate * quantity.contrast) / information
        return Influence(estimate[None], terms[:, None], self.sample.dependence)

    def can_compare(self, rows: Tensor) -> bool:
        second = self.sample.second
        enough = min(int((rows & second).sum()), int((rows & ~second).sum())) >= 3
        return enough and bool(self.adjustment.residualiser.weight @ rows.float() >= 2)

    def local_gap(self, quantity: Adjusted, rows: Tensor, alpha: float) -> Interval | None:
        """The gap at equal X within some rows, or None if both groups are not present there."""
        if not self.can_compare(rows):
            return None
        return self.interval(self.conditional_gap(quantity, rows), quantity.scale, alpha)

    def split_gap(self, quantity: Adjusted, alpha: float) -> Gap:
        whole, at_equal_x = self.raw_gap(quantity), self.conditional_gap(quantity)
        raw, explained, unexplained = (
            self.interval(each, quantity.scale, alpha)
            for each in (whole, whole - at_equal_x, at_equal_x)
        )
        # The test spends about half of its level on a plain change in the mean.
        level = alpha / 2
        detectable = at_equal_x.detectable(
            level, scale=quantity.scale, least=self.least_margin(level)
        )
        return described_gap(self.sample, quantity, raw, explained, unexplained, detectable)

    def varying_gap(self, quantity: Adjusted, *, strict: bool = False) -> Tensor:
        """The gap at each row's X, out of fold: the R-learner of Nie and Wager (2021).

        A model's terms are chosen on all of its rows, so they follow those rows' noise. With
        `strict`, each half of the rows is predicted by a model that never saw it.
        """
        average = float(self.conditional_gap(quantity))
        sample, of_group = self.sample, self.adjustment.group_residual
        of_group = of_group.abs().clamp(min=0.05).copysign(of_group)
        target, weight = (quantity.error / of_group - average)[:, None], of_group.square()
        if not strict:
            return average + self.predict(target, weight=weight)[:, 0]
        halves = replace(self.adjustment.fit, split=cross_split(sample.second, 2, sample.blocks))
        return average + halves.cross_fit(target, "regression", weight=weight)[:, 0]
