"""Each column of Y by itself: its gap at equal X, and its p-value among so many."""

from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.diagnosis.gap import Gauge, column_scales
from torch_c2st.functional.pvalues import SMALLEST, studentize
from torch_c2st.functional.transforms import ranks
from torch_c2st.runtime import chunks

_MOST_VALUES, _MOST_LEVELS = 2**24, 128


def each_column(gauge: Gauge, known: dict[str, float]) -> list[dict[str, Any]]:
    """In Y's order. `known` has gaps that were measured with a model of their own.

    A number's p-value is that of its ranks, which one wild value cannot sway. A category's gap is
    that of its clearest class, and its p-value is Bonferroni's over the classes. The q-values are
    those of Benjamini and Hochberg (1995).
    """
    y, found = gauge.sample.y, {}
    scales = column_scales(y)
    for part in chunks(y.numeric.shape[1], max(1, _MOST_VALUES // len(y))):
        values = y.numeric[:, part]
        gaps = (_measure(gauge, values)[0].cpu() * scales[part].cpu()).tolist()
        pvalues = _measure(gauge, ranks(values) - 0.5)[1]
        for name, gap, pvalue in zip(y.numeric_names[part], gaps, pvalues, strict=True):
            found[name] = {"name": name, "gap": known.get(name, gap), "pvalue": pvalue}
    for j, name in enumerate(y.category_names):
        hot, levels = y.class_indicators(j, _MOST_LEVELS)
        shares, pvalues = _measure(gauge, hot)
        k = pvalues.index(min(pvalues))
        gap = known.get(f"{name} = {levels[k]}", float(shares[k]))
        pvalue = min(1.0, pvalues[k] * len(levels))
        found[name] = {"name": name, "gap": gap, "pvalue": pvalue, "class": str(levels[k])}
    rows = [found[name] for name in (y.given_names or y.names) if name in found]
    qvalues = scipy.stats.false_discovery_control([row["pvalue"] for row in rows]).tolist()
    return [row | {"qvalue": qvalue} for row, qvalue in zip(rows, qvalues, strict=True)]


def _measure(gauge: Gauge, values: Tensor) -> tuple[Tensor, list[float]]:
    """The gaps, and the p-values of the default test's scores."""
    scorer, sample, remove = (
        gauge.adjustment.scorer,
        gauge.sample,
        gauge.adjustment.residualiser.remove,
    )
    varies = values.amax(0) > values.amin(0)
    both = torch.cat([values * varies, sample.z[:, None]], 1)
    # The first pass stands in for a model of each column, and the second is the test's own.
    left, contrast = remove(remove(both)).split([len(varies), 1], 1)
    total = scorer.error @ left
    variance = (
        scorer.blocks.variances(left * scorer.size[:, None])
        if scorer.blocks
        else scorer.variance @ left.square()
    )
    scores = studentize(total, variance).abs().cpu().double().numpy()
    pvalues = (2 * scipy.special.stdtr(gauge.freedom, -scores)).clip(SMALLEST, 1)
    return total / (scorer.error @ contrast).clamp(min=1e-6), pvalues.tolist()
