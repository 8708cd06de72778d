"""A region of change that two columns mark out together."""

import math

import scipy
import torch

from torch_c2st.data.features import Features
from torch_c2st.diagnosis.locate import leading_directions
from torch_c2st.diagnosis.places import Subgroup, candidates
from torch_c2st.functional.pvalues import SMALLEST, studentize
from torch_c2st.inference.adjustment import Adjustment
from torch_c2st.inference.influence import Influence

_MOST_COLUMNS, _MOST_ROWS, _LEAST_INFORMATION = 16, 50_000, 5
# The single columns have the level already, so pairs add only this much of it.
_SHARE_OF_LEVEL = 0.2


def pair_of_columns(
    x: Features, columns: list[str], adjustment: Adjustment, alpha: float
) -> list[tuple[Subgroup, float]]:
    """The best overlap of two columns' regions, if it is clearly better than any one region.

    `columns` are in order of evidence. The p-value is Bonferroni's, over the pairs of all of them.
    """
    regions = [region for column in columns[:_MOST_COLUMNS] for region in candidates(x, column)]
    if len({region.column for region in regions}) < 2:
        return []
    scorer, head = adjustment.scorer, slice(_MOST_ROWS)
    inside = torch.stack([region.rows[head] for region in regions], 1).float()
    information = inside.T @ (inside * scorer.residualiser.weight[head, None])
    total = scorer.residualiser.weight[head].sum()
    share = information / total
    usable = (information >= _LEAST_INFORMATION) & (information <= total - _LEAST_INFORMATION)
    scores, dependence = torch.zeros_like(share), scorer.dependence[head]
    for pull in (leading_directions(adjustment) * scorer.residual[:, None])[head].T:
        # Too many pairs to total by block, so each takes the design effect of all the rows.
        effect = Influence.of_sum((pull - pull.mean())[:, None], dependence).design_effects
        sums, squares = (inside.T @ (inside * each[:, None]) for each in (pull, pull.square()))
        variance = (1 - 2 * share) * squares + share.square() * pull.square().sum()
        contrast = studentize(sums - share * pull.sum(), effect * variance.clamp(min=0)).abs()
        stronger = (sums * (1 - share)).abs() >= ((pull.sum() - sums) * share).abs()
        scores = torch.maximum(scores, contrast * usable * stronger)
    owner = torch.tensor([columns.index(region.column) for region in regions], device=x.device)
    across = scores * (owner[:, None] < owner)
    a, b = divmod(int(across.argmax()), len(regions))
    searched = len(regions) * max(1, len(columns) / _MOST_COLUMNS)
    pvalue = 4 * searched**2 * float(scipy.special.ndtr(-float(across[a, b]))) / _SHARE_OF_LEVEL
    if pvalue > alpha or across[a, b] ** 2 < scores.diagonal().max() ** 2 + 2 * math.log(searched):
        return []
    one, two = regions[a], regions[b]
    both = Subgroup(one.column, f"{one.label} and {two.label}", one.rows & two.rows, two.column)
    return [(both, max(SMALLEST, pvalue))]
