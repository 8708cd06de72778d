"""A p-value for a gap that no wandering explains, where periods are too few for the full test.

Each group is cut into ten stretches, whose means have a standard deviation s about their group's.
The gap between the groups, over s, is about 2 t(4) even for a random walk, and less for any series
that returns to its mean. In a column that forgets well within a stretch it is Student's two-sample
t (Ibragimov and Müller, 2010), so one slow column does not silence the others.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import group_counts, sum_by
from torch_c2st.functional.transforms import compress
from torch_c2st.inference.persistence import (
    SERIAL_COLUMNS,
    own_models,
    persistence,
    within_groups,
)
from torch_c2st.runtime import Rng

_STRETCHES, _LEVELS = 10, 8
_WALK_SCALE, _WALK_FREEDOM = 2.0, 4
# A column forgets within a stretch that is this many times its persistence.
_SPANS = 8


def gap_pvalue(sample: Sample, logit: Tensor | None) -> float:
    """Of X's columns. With the `logit` of group 2, it is of Y at equal X."""
    moments, periods, second = sample.dependence.moments, sample.dependence.periods, sample.second
    assert moments is not None and periods is not None
    sides = (~second, second)
    if min(len(moments[side].unique()) for side in sides) < 2 * _STRETCHES:
        return 1.0
    part, rng = sample.x if logit is None else sample.y, Rng(0, moments.device)
    # Ranks would not do, since they cannot lie far apart.
    levels = [part.indicators(j, _LEVELS) for j in range(len(part.levels[:SERIAL_COLUMNS]))]
    values = torch.cat([compress(part.numeric, SERIAL_COLUMNS, rng), *levels], 1)
    if logit is None:
        gap = values[second].mean(0) - values[~second].mean(0)
    else:
        one, two = own_models(sample, values, moments, rng)
        values, chance = torch.where(second[:, None], two, one), logit.sigmoid()
        # Doubly robust, and weighted to where the groups overlap.
        gap = (sample.z - chance) @ (one + two) / 2 / (sample.z - chance).abs().sum() * 2
    values, means, floors, quick = within_groups(values, sample.group), [], [], []
    for side in sides:
        series = values[side][moments[side].argsort()].cpu().double()
        stretch = torch.arange(len(series)) * _STRETCHES // len(series)
        means.append(sum_by(series, stretch) / stretch.bincount()[:, None])
        floors.append(series.diff(dim=0).square().mean(0) / 2 * _STRETCHES / len(series))
        quick.append(_SPANS * _STRETCHES * persistence(series) <= len(series))
    variance = means[0].var(0) + means[1].var(0)
    if (group_counts(periods, second).amin(0) > 0).all():
        # Groups that fill the same periods may wander together, which leaves their gap alone.
        variance = (means[1] - means[0]).var(0)
    # Few stretches may agree by chance, as they do in a rare level that a group lacks.
    variance = variance.maximum(floors[0] + floors[1])
    ratio = (gap.cpu().abs() / (variance / 2 + 1e-12) ** 0.5).numpy()
    tails = np.where(
        quick[0] & quick[1],
        scipy.stats.t.sf(ratio * (_STRETCHES / 2) ** 0.5, _STRETCHES - 1),
        scipy.stats.t.sf(ratio / _WALK_SCALE, _WALK_FREEDOM),
    )
    return min(1.0, 2 * float(tails.min()) * len(tails))
