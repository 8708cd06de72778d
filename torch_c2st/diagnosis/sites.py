"""From one fit of many groups: each one's p-value and gap, and those of their pairs."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_c2st.checks.serial import in_time, order_in_y
from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.quantities import Quantity, quantities_of
from torch_c2st.findings import GroupGap
from torch_c2st.functional.pvalues import critical_value, studentize
from torch_c2st.inference.influence import unseen_share
from torch_c2st.inference.many_groups import GroupFit
from torch_c2st.inference.persistence import SERIAL_COLUMNS, long_run_ratio, within_groups

# A period has so many times the persistence, but a group has at least so many periods.
_SPANS, _FEWEST_PERIODS = 5, 5
# Periods lack about this share of the variance, times the persistence over their length.
_LACKING = 0.7


@dataclass(frozen=True)
class Sites:
    """`periods` are each group's own runs of time, of which `span` rows are worth one."""

    fit: GroupFit
    periods: Tensor | None = None
    span: float = 1.0

    @classmethod
    def of(cls, fit: GroupFit) -> "Sites":
        """In periods, if time was given or the residuals show an order."""
        sample, group = fit.sample, fit.sample.group
        if not fit.responses.predictions:
            return cls(fit)
        residuals = within_groups(fit.responses.predictions[0].residuals[:, :SERIAL_COLUMNS], group)
        as_one = replace(sample, group=torch.zeros_like(group))
        if order := order_in_y(as_one, residuals):
            timed = in_time(as_one, order, "Y, after allowing for X,")
            sample = replace(timed, group=group)
        if (moments := sample.dependence.moments) is None:
            return cls(fit)
        cells, steps, counts = (group * (moments.max() + 1) + moments).unique(
            return_inverse=True, return_counts=True
        )
        sizes, owner = group.bincount(), cells // (moments.max() + 1)
        span = long_run_ratio(residuals, steps)
        before = counts.cumsum(0) - counts - (sizes.cumsum(0) - sizes)[owner]
        pieces = (sizes / (_SPANS * span)).floor().clamp(min=_FEWEST_PERIODS)
        period = (before * (pieces / sizes)[owner]).long() + owner * len(sample)
        return cls(replace(fit, sample=sample), period[steps], span)

    @property
    def ways(self) -> list[Tensor]:
        return [
            each for each in (self.fit.sample.dependence.units, self.periods) if each is not None
        ]

    @cached_property
    def pieces(self) -> Tensor:
        """How many independent pieces each group has."""
        group, weights = self.fit.sample.group, self.fit.errors.abs().amax(1).ne(0).float()
        weights = self.fit.sample.dependence.weighted(weights)
        found = sum_by(weights, group).square() / sum_by(weights.square(), group).clamp(min=1e-12)
        for blocks in self.ways:
            cells = (blocks * len(found) + group).unique()
            found = found.minimum((cells % len(found)).bincount(minlength=len(found)).float())
        return found.clamp(min=2)

    @cached_property
    def _widening(self) -> Tensor:
        """Of each group's variance, for centring its blocks and for what periods lack."""
        factor = self.pieces / (self.pieces - 1)
        if self.periods is not None:
            length = self.fit.sample.group.bincount() / self.pieces
            factor = factor / (1 - (_LACKING * (self.span - 1 / self.span) / length).clamp(max=0.5))
        return factor[:, None]

    @property
    def _freedom(self) -> Tensor:
        """A score's variance is known from all groups, unless blocks or weights make it rough."""
        rough = self.ways or self.fit.sample.dependence.weights is not None
        return self.pieces - 1 if rough else torch.full_like(self.pieces, len(self.fit.errors))

    def tests(self) -> list[tuple[float, float]]:
        """Each group's p-value against the rest, not adjusted, and its largest score."""
        if (features := self.fit.features) is None:
            return [(1.0, 0.0)] * len(self.pieces)
        sums, variances = self.fit.scores(features.values, self.ways)
        scores = studentize(sums, variances * self._widening)
        pvalues = features.pvalues(scores, self._freedom).tolist()
        return list(zip(pvalues, scores.abs().amax(1).tolist(), strict=True))

    def pair_pvalues(self, among: list[int]) -> dict[tuple[int, int], float]:
        """Not adjusted."""
        if (features := self.fit.features) is None or len(among) < 2:
            return {}
        gaps, variances = self.fit.of_pairs(among, features.values, self.ways)
        one, two = torch.triu_indices(len(among), len(among), 1, device=gaps.device)
        widening, freedom = self._widening[among], self._freedom[among]
        scores = studentize(
            gaps[one, two], variances[one, two] * widening[one].maximum(widening[two])
        )
        found = features.pvalues(scores, freedom[one].minimum(freedom[two])).tolist()
        pairs = zip(one.tolist(), two.tolist(), strict=True)
        return {(among[a], among[b]): p for (a, b), p in zip(pairs, found, strict=True)}

    def gaps(self, gone: list[int], alpha: float) -> list[GroupGap | None]:
        """Of each group, in the column or class where it is clearest.

        The interval also holds the gap against the rest without the groups that have `gone`.
        """
        fit, quantities = self.fit, quantities_of(self.fit.sample)
        if not quantities:
            return [None] * len(fit.shared)
        values = torch.stack([each.values for each in quantities], 1)
        # The first pass stands in for a model of each column.
        values = fit.residualiser.remove(
            replace(fit.residualiser, ties=None, local=None).remove(values)
        )
        sums = (fit.errors.T @ values).cpu().double()
        centred = within_groups(values, fit.sample.group)
        variances = fit.scores(centred, [])[1].maximum(fit.spread(values, self.ways))
        errors = (variances * self._widening).sqrt().cpu().double()
        information = fit.information.cpu().double()
        own = information.diagonal().clamp(min=1e-6)[:, None]
        effects = torch.linalg.lstsq(information[gone][:, gone], sums[gone]).solution
        shifts = -(information - own * torch.eye(len(own), device="cpu"))[:, gone] @ effects / own
        level, found = alpha / len(quantities), list[GroupGap | None]()
        # Of two classes' rates, which move as one, the first is taken.
        clearest = studentize(sums, errors.square()).abs().round(decimals=3).argmax(1).tolist()
        for k, (j, pieces) in enumerate(zip(clearest, self.pieces.tolist(), strict=True)):
            margin = critical_value(pieces - 1, level) * float(errors[k, j] / own[k, 0])
            margin = max(margin, quantities[j].step * unseen_share(pieces, alpha) / 2)
            found.append(
                _gap(quantities[j], float(sums[k, j] / own[k, 0]), float(shifts[k, j]), margin)
            )
        return found


def _gap(quantity: Quantity, estimate: float, shift: float, margin: float) -> GroupGap:
    ends = estimate, estimate + min(shift, 0) - margin, estimate + max(shift, 0) + margin
    middle, low, high = (quantity.scale * min(quantity.span, max(-quantity.span, e)) for e in ends)
    return {
        "gap": {"estimate": middle, "low": low, "high": high},
        "of": quantity.name,
        "rate": quantity.is_rate,
    }
