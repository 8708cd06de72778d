"""Score every group against the rest, from one model of Y and one of the groups.

With a the residual features of Y, Z_k the mark of group k and g_k its propensity,

    S_k = sum_i (Z_ik - g_ik) a_i,        I_kl = sum_i (Z_ik - g_ik) c_il,

where c_l is what the residualiser leaves of Z_l. If each group l adds t_l to Y, S is about I t. So
S_k / I_kk is a gap against the rest, and I says how a change in one group shows in the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.pvalues import SMALLEST
from torch_c2st.functional.transforms import ranks, unit_scale
from torch_c2st.inference.local import find_local_structure, find_ties
from torch_c2st.inference.nuisance import Fitter
from torch_c2st.inference.persistence import within_groups
from torch_c2st.inference.propensities import propensities
from torch_c2st.inference.residualise import Residualiser
from torch_c2st.inference.responses import PLAIN_KINDS, Direction, ResponseModel, Responses
from torch_c2st.inference.sums import OBSERVED_SHARE
from torch_c2st.learners.additive.columns import Columns, design_effect
from torch_c2st.runtime import Rng

_FOLDS = 10
# Of a plain kind's weight, the part on a change that follows one of so many summaries and columns.
_SLOPES, _SLOPE_COLUMNS, _SLOPED_FEATURES = 0.15, 24, 2


@dataclass(frozen=True)
class Features:
    """Y's residual features. Each family has its columns, its prior and the part of that on all."""

    values: Tensor
    families: list[tuple[slice, float, float]]

    @classmethod
    def of(cls, directions: list[Direction], along: Tensor) -> "Features":
        parts: list[tuple[Tensor, float, float]] = []
        for each in directions:
            plain = each.kind in PLAIN_KINDS
            parts.append((each.values, each.prior * (1 - _SLOPES * plain), each.joint_share))
            if plain:
                slopes = each.values[:, :_SLOPED_FEATURES, None] * along[:, None]
                parts.append((slopes.flatten(1), each.prior * _SLOPES, 0.0))
        ends = np.cumsum([0, *(values.shape[1] for values, _, _ in parts)]).tolist()
        total = sum(prior for _, prior, _ in parts)
        families = [
            (slice(start, end), prior / total, joint * (end - start > 1))
            for start, end, (_, prior, joint) in zip(ends, ends[1:], parts, strict=False)
        ]
        return cls(torch.cat([values for values, _, _ in parts], 1), families)

    @cached_property
    def _dimensions(self) -> list[float]:
        """Of each family: Satterthwaite's degrees of freedom for its sum of squares."""
        scaled = [unit_scale(self.values[:, columns]) for columns, _, _ in self.families]
        grams = [each.T @ each / len(each) for each in scaled]
        return [float(g.trace() ** 2 / g.square().sum().clamp(min=1e-12)) or 1.0 for g in grams]

    def pvalues(self, scores: Tensor, freedom: Tensor) -> np.ndarray:
        """For each row of (comparisons, features) scores: weighted Bonferroni over the families."""
        sizes = scores.abs().cpu().double().numpy()
        tails = scipy.special.stdtr(freedom.cpu().double().numpy()[:, None], -sizes).clip(SMALLEST)
        found = [np.ones(len(sizes))]
        for (columns, prior, joint), count in zip(self.families, self._dimensions, strict=True):
            own = tails[:, columns]
            found.append(2 * own.min(1) * own.shape[1] / (prior * (1 - joint)))
            if joint:
                squares = np.square(scipy.special.ndtri(own)).mean(1)
                found.append(scipy.special.chdtrc(count, count * squares) / (prior * joint))
        return np.min(found, 0).clip(SMALLEST)


@dataclass(frozen=True)
class GroupFit:
    """`errors` is Z - g, times any sampling weight. Like `chances`, g, it has a column a group.

    `shared` is how many rows of each group are like others', and `information` is I.
    """

    sample: Sample
    columns: Columns
    responses: Responses
    residualiser: Residualiser
    features: Features | None
    chances: Tensor
    errors: Tensor
    shared: Tensor
    information: Tensor

    @classmethod
    def of(cls, sample: Sample, rng: Rng) -> "GroupFit":
        fit = Fitter.of(sample, _FOLDS, rng)
        columns, responses = fit.columns, ResponseModel.fit(sample.y, fit)[1]
        indices = torch.cat([*responses.indices, columns.linear[:, :1]], 1)
        weights = sample.dependence.weighted(columns.comparable)
        summarised = replace(columns, summaries=ranks(indices))
        effect = design_effect(columns, sample.blocks)
        plain = residualiser = Residualiser.after(responses.fits, summarised, weights / 4, effect)
        tested = [each for each in responses.directions + responses.surprises if each.prior]
        tested += [Direction("wide", each, names, 0.3) for each, names in responses.many_classes]
        directions = [replace(each, values=plain.remove(each.values)) for each in tested]
        features = None
        if directions:
            residuals = torch.cat([d.values for d in directions if d.kind in PLAIN_KINDS], 1)
            # A group's own gap would make its rows agree, and pass for fine structure.
            residuals, blocks = within_groups(residuals, sample.group), sample.blocks
            ties = None
            if blocks is None:
                ties = find_ties(columns, residuals, sample.group % 2 == 1, plain.weight)
            local = find_local_structure(columns, responses, residuals, plain.weight, blocks, rng)
            residualiser = replace(plain, ties=ties, local=local)
            along = torch.cat([ranks(indices), columns.rank], 1)[:, :_SLOPE_COLUMNS]
            features = Features.of(directions, along - along.mean(0))
            features = replace(features, values=residualiser.remove_locally(features.values))

        chances = propensities(columns, indices, sample.group, weights.clamp(min=1e-6), rng)
        marks = one_hot(sample.group, chances.shape[1])
        errors, contrasts = (marks - chances).mul_(weights[:, None]), plain.remove(marks)
        shared = (errors * contrasts).sum(0)
        information = errors.T @ residualiser.remove_locally(contrasts)
        return cls(
            sample, columns, responses, residualiser, features, chances, errors, shared, information
        )

    def scores(self, values: Tensor, ways: list[Tensor]) -> tuple[Tensor, Tensor]:
        """(groups, columns): S of some residual values, and its variance if no group differs.

        `ways` are the rows' blocks, in each way that they depend on each other.
        """
        weights = self.sample.dependence.weighted(self.columns.comparable)
        expected = self.chances * (1 - self.chances) * weights.square()[:, None]
        observed = self.errors.square()
        expected *= observed.sum(0) / expected.sum(0).clamp(min=1e-12)
        variance = expected.lerp_(observed, OBSERVED_SHARE).T @ values.square()
        if ways:
            variance = variance.maximum(self.spread(values, ways))
        return self.errors.T @ values, variance / self._kept

    def spread(self, values: Tensor, ways: list[Tensor]) -> Tensor:
        """The variance of S about whatever mean each group has, as its own rows show it."""
        centred = within_groups(values, self.sample.group)
        return squared_totals(self.errors, centred, ways) / self._kept

    @property
    def _kept(self) -> float:
        return max(0.5, 1 - self.residualiser.freedom / len(self.errors))

    def of_pairs(
        self, among: list[int], values: Tensor, ways: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """(groups, groups, columns): the gaps of residual values between groups, and variances.

        Each group's rows are weighted to where it overlaps the other.
        """
        weights = self.sample.dependence.weighted(self.columns.comparable)
        usual, means, variances = values.var(0), [], []
        for place, k in enumerate(among):
            rows = (self.sample.group == k).nonzero()[:, 0]
            own, chances = values[rows], self.chances[rows][:, among]
            shares = chances / (chances + chances[:, place, None] + 1e-12) * weights[rows, None]
            shares = shares / shares.sum(0).clamp(min=1e-12)
            spread = squared_totals(shares, own - own.mean(0), [each[rows] for each in ways])
            means.append(shares.T @ own)
            variances.append(spread.maximum(shares.square().sum(0)[:, None] * usual))
        mean, variance = torch.stack(means), torch.stack(variances)
        return mean - mean.transpose(0, 1), (variance + variance.transpose(0, 1)) / self._kept


def squared_totals(loadings: Tensor, values: Tensor, ways: list[Tensor]) -> Tensor:
    """For each column of each, the sum over blocks of (sum of loading times value) squared.

    It is the largest over the `ways` to form blocks, one of which is single rows.
    """
    found = loadings.square().T @ values.square()
    for blocks in ways:
        codes = blocks.unique(return_inverse=True)[1]
        totals = [sum_by(loadings * each[:, None], codes).square().sum(0) for each in values.T]
        found = found.maximum(torch.stack(totals, 1))
    return found
