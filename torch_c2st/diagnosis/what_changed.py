"""What changed in Y: the kinds of change, and the columns. Each p-value allows for its search."""

from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from torch_c2st.data.features import Features
from torch_c2st.diagnosis.gap import Adjusted, GapEstimator
from torch_c2st.diagnosis.quantities import class_name, column_scales
from torch_c2st.findings import ColumnMove, KindOfChange, ResponseGap
from torch_c2st.functional.pvalues import adjusted_pvalues, draws_pvalue
from torch_c2st.functional.transforms import ranks
from torch_c2st.inference.bank import Search
from torch_c2st.inference.influence import Influence
from torch_c2st.result import Result
from torch_c2st.runtime import chunks

_VALUES_AT_ONCE, _TESTED_LEVELS = 2**24, 128


def kinds_of_change(search: Search, alpha: float) -> list[KindOfChange]:
    """Mean, spread, shape and so on, each with the responses or classes that show it."""
    evidence, null = search.evidence, search.combined[1:]
    weighted = evidence[0] + search.log_priors
    labels = [(family.kind, family.name) for family in search.families]
    found: list[KindOfChange] = []
    for kind in dict.fromkeys(kind for kind, name in labels if name is not None):
        places = [k for k, (its_kind, _) in enumerate(labels) if its_kind == kind]
        pvalue = draws_pvalue(torch.cat([weighted[places].logsumexp(0, keepdim=True), null]))
        named = [k for k in places if labels[k][1] is not None]
        adjusted = adjusted_pvalues(evidence[:, named])
        names = [labels[k][1] for p, k in sorted(zip(adjusted, named, strict=True)) if p <= alpha]
        if pvalue <= alpha:
            found.append(
                {"kind": kind, "pvalue": pvalue, "names": [*filter(None, dict.fromkeys(names))]}
            )
    return sorted(found, key=lambda each: each["pvalue"])


def moved_columns(of_x: Result) -> list[ColumnMove]:
    """Two searches can flag something, so the one over X's columns spends half of the level."""
    columns = of_x.details["columns"] if of_x.reject else []
    return [column for column in columns if column["pvalue"] <= of_x.alpha / 2]


def each_column(
    y: Features, measure: Callable[[Tensor], tuple[Tensor, list[float]]], known: dict[str, float]
) -> list[ResponseGap]:
    """In Y's order. `measure` gives columns' gaps and p-values. `known` has better gaps of some.

    A number's p-value is that of its ranks, which one wild value cannot sway. A category's gap is
    that of its clearest class, and its p-value is Bonferroni's over the classes. The q-values are
    those of Benjamini and Hochberg (1995).
    """
    found, scales = dict[str, ResponseGap](), column_scales(y)
    for part in chunks(y.numeric.shape[1], max(1, _VALUES_AT_ONCE // len(y))):
        values = y.numeric[:, part]
        span = (values.amax(0) - values.amin(0)).cpu()
        gaps = (measure(values)[0].cpu().clamp(-span, span) * scales[part].cpu()).tolist()
        pvalues = measure(ranks(values) - 0.5)[1]
        for name, gap, p in zip(y.numeric_names[part], gaps, pvalues, strict=True):
            found[name] = {"name": name, "gap": known.get(name, gap), "pvalue": p, "qvalue": p}
    for j, name in enumerate(y.category_names):
        hot, levels = y.class_indicators(j, _TESTED_LEVELS)
        shares, pvalues = measure(hot)
        k = pvalues.index(min(pvalues))
        gap = known.get(class_name(name, levels[k]), float(shares[k].clamp(-1, 1)))
        p = min(1.0, pvalues[k] * len(levels))
        found[name] = {"name": name, "gap": gap, "pvalue": p, "qvalue": p, "class": str(levels[k])}
    rows = [found[name] for name in (y.schema.names or y.names) if name in found]
    qvalues = scipy.stats.false_discovery_control([row["pvalue"] for row in rows]).tolist()
    return [row | {"qvalue": qvalue} for row, qvalue in zip(rows, qvalues, strict=True)]


def columns_at_equal_x(estimator: GapEstimator, quantities: list[Adjusted]) -> list[ResponseGap]:
    """With the p-values of the default test's scores. `quantities` have been modelled already."""
    sample, scorer = estimator.sample, estimator.adjustment.scorer
    remove = scorer.residualiser.remove

    def measure(values: Tensor) -> tuple[Tensor, list[float]]:
        varies = values.amax(0) > values.amin(0)
        both = torch.cat([values * varies, sample.z[:, None]], 1)
        # The first pass stands in for a model of each column, and the second is the test's own.
        residuals, contrast = remove(remove(both)).split([len(varies), 1], 1)
        total = scorer.error @ residuals
        # Independent rows have the blended variance of `inference/sums.py`.
        size = scorer.size if scorer.dependence.ways else scorer.variance.sqrt()
        scores = Influence(total, residuals * size[:, None], scorer.dependence)
        return total / (scorer.error @ contrast).clamp(min=1e-6), scores.pvalues()

    of_y = quantities if sample.loss is None else []
    known = {each.name: float(estimator.conditional_gap(each)) * each.scale for each in of_y}
    return each_column(sample.y, measure, known)
