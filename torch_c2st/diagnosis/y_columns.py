"""Each column of Y by itself: its gap at equal X, and its p-value among so many."""

from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.diagnosis.gap import GapEstimator, column_scales
from torch_c2st.findings import ResponseGap
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.influence import Influence
from torch_c2st.runtime import chunks

_MOST_VALUES, _MOST_LEVELS = 2**24, 128


def each_column(
    y: Features, measure: Callable[[Tensor], tuple[Tensor, list[float]]], known: dict[str, float]
) -> list[ResponseGap]:
    """In Y's order. `measure` gives columns' gaps and p-values. `known` has better gaps of some.

    A number's p-value is that of its ranks, which one wild value cannot sway. A category's gap is
    that of its clearest class, and its p-value is Bonferroni's over the classes. The q-values are
    those of Benjamini and Hochberg (1995).
    """
    found, scales = dict[str, ResponseGap](), column_scales(y)
    for part in chunks(y.numeric.shape[1], max(1, _MOST_VALUES // len(y))):
        values = y.numeric[:, part]
        gaps = (measure(values)[0].cpu() * scales[part].cpu()).tolist()
        pvalues = measure(ranks(values) - 0.5)[1]
        for name, gap, p in zip(y.numeric_names[part], gaps, pvalues, strict=True):
            found[name] = {"name": name, "gap": known.get(name, gap), "pvalue": p, "qvalue": p}
    for j, name in enumerate(y.category_names):
        hot, levels = y.class_indicators(j, _MOST_LEVELS)
        shares, pvalues = measure(hot)
        k = pvalues.index(min(pvalues))
        gap = known.get(f"{name} = {levels[k]}", float(shares[k]))
        p = min(1.0, pvalues[k] * len(levels))
        found[name] = {"name": name, "gap": gap, "pvalue": p, "qvalue": p, "class": str(levels[k])}
    rows = [found[name] for name in (y.given_names or y.names) if name in found]
    qvalues = scipy.stats.false_discovery_control([row["pvalue"] for row in rows]).tolist()
    return [row | {"qvalue": qvalue} for row, qvalue in zip(rows, qvalues, strict=True)]


def at_equal_x(estimator: GapEstimator, values: Tensor) -> tuple[Tensor, list[float]]:
    """The gaps, and the p-values of the default test's scores."""
    scorer, sample, remove = (
        estimator.adjustment.scorer,
        estimator.sample,
        estimator.adjustment.residualiser.remove,
    )
    varies = values.amax(0) > values.amin(0)
    both = torch.cat([values * varies, sample.z[:, None]], 1)
    # The first pass stands in for a model of each column, and the second is the test's own.
    left, contrast = remove(remove(both)).split([len(varies), 1], 1)
    total = scorer.error @ left
    # Independent rows have the blended variance of `inference/sums.py`.
    size = scorer.size if scorer.dependence.ways else scorer.variance.sqrt()
    scores = Influence(total, left * size[:, None], scorer.dependence)
    return total / (scorer.error @ contrast).clamp(min=1e-6), scores.pvalues()
