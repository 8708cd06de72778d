"""How much: split the raw gap in a number into what X explains and what it does not.

With `inside` the rows of group 2 whose kind group 1 has too, the parts of the gap in l are

    new_rows     = mean_2(l) - mean_inside(l)
    relationship = the gap at equal X
    mix          = mean_inside(l) - mean_1(l) - relationship.

This follows DISDE (Cai, Namkoong and Yadlowsky, 2023). DISDE's shared region lies halfway between
the groups, so its third part takes about half of any shift in X. Ours is 0 unless rows are new.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.checks.overlap import RARER, outside_rows
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import cross_split, sum_by
from torch_c2st.diagnosis.places import named_columns
from torch_c2st.diagnosis.quantities import MOST_QUANTITIES, Quantity
from torch_c2st.findings import ColumnPart, Gap, Interval, Parts
from torch_c2st.functional.transforms import legendre, ranks
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.class_model import ClassModel
from torch_c2st.inference.influence import Influence, unseen_share
from torch_c2st.learners.additive.terms import FourierFeatures
from torch_c2st.learners.linear import fit_linear, with_intercept
from torch_c2st.runtime import Rng

# The edge of the shared region is estimated, so intervals allow for these other edges.
_OTHER_EDGES = (RARER / 2, RARER * 2)
# The additive model behind the mix has curves of this degree, so many levels and so many rows.
_DEGREE, _CURVE_LEVELS, _CURVE_ROWS = 4, 32, 20_000
_NAMED_COLUMNS = 6
# So many rows with an event show what weights such rows have.
_SEEN_EVENTS = 10
# Of the rows. It shares an effect evenly among columns that say the same thing.
_RIDGE = 0.02
# A single value's effect is shrunk by so many rows, and needs as many on average.
_PRIOR_ROWS, _BACKFITS = 5, 3


@dataclass(frozen=True, kw_only=True)
class Adjusted(Quantity):
    """A quantity with what X leaves of it.

    `error` is that of the pooled model's held-out prediction, and `residual` the same once a row's
    neighbours are allowed for. `contrast` is what X would leave of a gap of 1 between the groups.
    """

    error: Tensor
    residual: Tensor
    contrast: Tensor


def _fields(quantity: Quantity) -> dict[str, Any]:
    return {each.name: getattr(quantity, each.name) for each in fields(Quantity)}


def mean_gap(sample: Sample, values: Tensor, before: Tensor | None = None) -> Influence:
    """The mean over group 2, less that over group 1 or over the rows marked `before`."""
    before = ~sample.second if before is None else before
    one, two = (
        Influence.of_mean(values, rows, sample.dependence) for rows in (before, sample.second)
    )
    return two - one


def least_margin(sample: Sample, quantity: Quantity, alpha: float, rows: Tensor | None) -> float:
    """One `step` that no marked row showed has no variance, and may yet move the gap this far.

    Such rows would weigh as the rows with an event do. If a group has hardly any of those, they may
    be its heavy rows, so its effective size counts.
    """
    sizes, dependence = [], sample.dependence
    for side in (~sample.second, sample.second):
        side = side if rows is None else side & rows
        values = quantity.values[side]
        events = dependence.shares(side)[side][values != values.sort().values[len(values) // 2]]
        seen = len(events) >= _SEEN_EVENTS
        sizes.append(1 / float(events.mean()) if seen else dependence.effective_rows(side))
    return quantity.step * unseen_share(min(sizes), alpha)


def described_gap(
    sample: Sample,
    quantity: Quantity,
    raw: Interval,
    explained: Interval,
    unexplained: Interval,
    detectable: float,
) -> Gap:
    """With each group's mean in the caller's units, and whether that is a rate."""
    before, after = sample.group_means(quantity.given)
    return {
        "name": quantity.name,
        "before": before,
        "after": after,
        "rate": quantity.is_rate,
        "raw": raw,
        "explained": explained,
        "unexplained": unexplained,
        "detectable": detectable,
    }


@dataclass(frozen=True)
class GapEstimator:
    """Measures gaps between the groups of one sample, with the models that its tests fitted.

    `may_be_unchanged` says that the test of Y given X found no change.
    """

    sample: Sample
    adjustment: Adjustment
    classes: ClassModel | None
    rng: Rng
    alpha: float
    may_be_unchanged: bool = False

    def adjusted(self, quantities: list[Quantity]) -> list[Adjusted]:
        """Classes share one least-squares model, and a few numbers get one each.

        The classes' sharper probabilities would give intervals that are too narrow on a wide X.
        """
        if not quantities:
            return []
        values = torch.stack([quantity.values for quantity in quantities], 1)
        tested, fits = self.adjustment.prediction, self.adjustment.responses.fits
        same = self.classes and tested and len(values.T) > 2 and values.equal(tested.target)
        # With no random features, as on embeddings, a second fit would only repeat the test's.
        if same and not any(isinstance(term, FourierFeatures) for term in fits[0].terms):
            fitted = fits[0].held_out
        elif self.classes or len(quantities) > MOST_QUANTITIES:
            fitted = self.adjustment.fit(values).held_out
        else:
            fitted = torch.cat(
                [self.adjustment.fit(each).held_out for each in values.split(1, 1)], 1
            )
        errors = values - fitted
        *residuals, contrast = self.adjustment.residualiser.remove_locally(
            torch.cat([errors, self.adjustment.group_residual[:, None]], 1)
        ).T
        return [
            Adjusted(
                **_fields(quantity), error=errors[:, j], residual=residuals[j], contrast=contrast
            )
            for j, quantity in enumerate(quantities)
        ]

    def largest(self, quantities: list[Adjusted]) -> list[Adjusted]:
        """All of a few, in their order. Of many, those with the largest gaps at equal X."""
        if len(quantities) <= MOST_QUANTITIES:
            return quantities
        ordered = sorted(quantities, key=lambda each: -abs(float(self.conditional_gap(each))))
        return ordered[:MOST_QUANTITIES]

    def interval(
        self,
        gap: Influence,
        quantity: Quantity,
        alpha: float,
        *,
        slack: float = 0.0,
        rows: Tensor | None = None,
    ) -> Interval:
        """In the caller's units, of a gap among the marked rows."""
        least = least_margin(self.sample, quantity, alpha, rows)
        # What X explains is a difference of two gaps, and still adds up with them.
        most = max(quantity.span, abs(float(gap)))
        return gap.interval(alpha, scale=quantity.scale, slack=slack, least=least, most=most)

    def interval_at_equal_x(self, gap: Influence, quantity: Quantity) -> Interval:
        """It reaches 0 unless the test rejects, which allows for its search and for selection."""
        found = self.interval(gap, quantity, self.alpha)
        if self.may_be_unchanged:
            found["low"], found["high"] = min(found["low"], 0.0), max(found["high"], 0.0)
        return found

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
        # Where few rows meet, the ratio can pass any gap that is possible.
        estimate = estimate.clamp(-quantity.span, quantity.span)
        gap = Influence(estimate[None], terms[:, None], self.sample.dependence)
        return gap.resting_on(of_group, of_group * quantity.contrast / information)

    def can_compare(self, rows: Tensor) -> bool:
        second = self.sample.second
        enough = min(int((rows & second).sum()), int((rows & ~second).sum())) >= 3
        return enough and bool(self.adjustment.residualiser.weight @ rows.float() >= 2)

    def split_gap(self, quantity: Adjusted) -> Gap:
        whole, at_equal_x = mean_gap(self.sample, quantity.values), self.conditional_gap(quantity)
        raw, explained = (
            self.interval(each, quantity, self.alpha) for each in (whole, whole - at_equal_x)
        )
        unexplained = self.interval_at_equal_x(at_equal_x, quantity)
        # The test spends about half of its level on a plain change in the mean.
        level = self.alpha / 2
        least = least_margin(self.sample, quantity, level, None)
        detectable = at_equal_x.detectable(
            level, scale=quantity.scale, least=least, most=quantity.span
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
            return average + self.adjustment.fit(target, weight=weight).held_out[:, 0]
        halves = replace(self.adjustment.fit, split=cross_split(sample.second, 2, sample.blocks))
        return average + halves.cross_fit(target, "regression", weight=weight)[:, 0]


def gap_in_parts(estimator: GapEstimator, quantity: Adjusted) -> Parts:
    sample, logit, values = estimator.sample, estimator.adjustment.logit, quantity.values
    second, alpha = sample.second, estimator.alpha
    inside, *others = (
        second & ~outside_rows(sample, logit, rarer) for rarer in (RARER, *_OTHER_EDGES)
    )
    inside = inside if inside.any() else second
    new, changed = mean_gap(sample, values, inside), estimator.conditional_gap(quantity)
    elsewhere = [mean_gap(sample, values, rows) for rows in others if rows.any()]
    slack = max((abs(float(each - new)) for each in elsewhere), default=0.0)
    by_x = mean_gap(sample, values) - new - changed
    mix = estimator.interval(by_x, quantity, alpha, slack=slack)
    all_named = len(named_columns(sample.x, sample.encoded_x)) == len(sample.x.names)
    by_columns = all_named and not mix["low"] <= 0 <= mix["high"]
    information = estimator.adjustment.scorer.residual.square() * second
    return {
        "name": quantity.name,
        "mix": mix,
        "relationship": estimator.interval_at_equal_x(changed, quantity),
        "new_rows": estimator.interval(new, quantity, alpha, slack=slack),
        "new_share": sample.group_means((~inside).float())[1],
        "new_weight": float(information @ (~inside).float() / information.sum().clamp(min=1e-12)),
        "columns": _columns_behind(estimator, quantity) if by_columns else [],
    }


def _columns_behind(estimator: GapEstimator, quantity: Adjusted) -> list[ColumnPart]:
    """Each column's part of the mix: the move in the mean of its curve, in an additive model."""
    sample = estimator.sample
    shared = (~outside_rows(sample, estimator.adjustment.logit)).nonzero()[:_CURVE_ROWS, 0]
    x, second = sample.x[shared], sample.second[shared]
    target = (quantity.values - float(estimator.conditional_gap(quantity)) * sample.z)[shared]
    curves = torch.cat(
        [x.numeric.clamp(-6, 6)[..., None], legendre(ranks(x.numeric), _DEGREE) / 2], 2
    )
    blocks: list[Tensor] = [*curves.unbind(1)]
    blocks += [2 * x.indicators(j, _CURVE_LEVELS) for j in range(len(x.levels))]
    basis = with_intercept(torch.cat(blocks, 1))
    dependence = sample.dependence[shared]
    weight = dependence.weighted(torch.ones_like(target))
    beta = fit_linear(basis, target[:, None], weight, _RIDGE * len(x))
    move = dependence.shares(second) - dependence.shares(~second)
    parts = (move @ basis * beta[:, 0])[1:].split([block.shape[1] for block in blocks])
    sizes = dict(zip(x.names, (float(part.sum()) * quantity.scale for part in parts), strict=True))
    # Curves miss what single values add, as those of a code do. Backfitting gives each its own.
    residual = target - basis @ beta[:, 0]
    columns = [each.unique(return_inverse=True)[1] for each in (*x.numeric.T, *x.codes.T)]
    repeating = {
        n: c for n, c in zip(x.names, columns, strict=True) if c.max() < len(x) / _PRIOR_ROWS
    }
    for name, codes in [*repeating.items()] * _BACKFITS:
        effects = (sum_by(weight * residual, codes) / (sum_by(weight, codes) + _PRIOR_ROWS))[codes]
        residual, sizes[name] = (
            residual - effects,
            sizes[name] + float(move @ effects) * quantity.scale,
        )
    largest = sorted(sizes, key=lambda name: -abs(sizes[name]))[:_NAMED_COLUMNS]
    floor = abs(sizes[largest[0]]) / 20
    return [
        {"column": name, "estimate": sizes[name]} for name in largest if abs(sizes[name]) > floor
    ]
