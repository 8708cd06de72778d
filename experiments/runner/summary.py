"""A study's table and figure, with Monte Carlo intervals."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from experiments.runner.store import Store
from experiments.studies.base import Cell
from torch_c2st.errors import import_extra


def _estimate(values: list[float]) -> tuple[float, float, float]:
    """The mean and its 95% interval: Wilson's for a rate, and Student's otherwise."""
    if set(values) <= {0.0, 1.0}:
        low, high = stats.binomtest(int(sum(values)), len(values)).proportion_ci(method="wilson")
        return float(np.mean(values)), low, high
    mean = float(np.mean(values))
    margin = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else np.inf
    return mean, mean - margin, mean + margin


def tabulate(
    cells: dict[str, Cell], counts: dict[bool, int], store: Store, alpha: float
) -> pd.DataFrame:
    """One row for each cell and measure. Failed runs are counted, and enter no rate."""
    rows = []
    for key, cell in cells.items():
        runs = [store.runs[key, k] for k in range(counts[cell.changed]) if (key, k) in store.runs]
        failed = sum("error" in run for run in runs)
        measures: dict[str, list[float]] = defaultdict(list)
        for run in (run for run in runs if "values" in run):
            for name, value in {**run["values"], "seconds": run["seconds"]}.items():
                is_test = name == "pvalue"
                measures["rejected" if is_test else name].append(
                    float(value <= alpha) if is_test else value
                )
        place = {
            "design": cell.design,
            "rows": cell.rows,
            "changed": cell.changed,
            "contender": cell.label,
        }
        for name, values in measures.items():
            mean, low, high = _estimate(values)
            rows.append(
                {
                    **place,
                    "measure": name,
                    "mean": mean,
                    "median": float(np.median(values)),
                    "low": low,
                    "high": high,
                    "runs": len(values),
                    "failed": failed,
                }
            )
        if not measures:
            rows.append(
                {
                    **place,
                    "measure": "rejected",
                    "mean": None,
                    "median": None,
                    "low": None,
                    "high": None,
                    "runs": 0,
                    "failed": failed,
                }
            )
    return pd.DataFrame(rows)


def as_text(table: pd.DataFrame) -> str:
    cells = [
        f"{row.mean:.3f} [{row.low:.3f}, {row.high:.3f}]" if row.runs else "no runs"
        for row in table.itertuples()
    ]
    place = ["design", "rows", "changed", "contender"]
    wide = table.assign(text=cells).pivot_table(
        "text", place, "measure", aggfunc="first", sort=False, fill_value=""
    )
    return wide.join(table.groupby(place)[["runs", "failed"]].max()).to_string()


def draw(table: pd.DataFrame, measure: str, alpha: float, path: Path) -> None:
    """One panel for each design and hypothesis; against the size, if that varies."""
    shown = table[(table.measure == measure) & (table.runs > 0)]
    panels = list(shown.groupby(["design", "changed"], sort=False))
    width = min(4, max(1, len(panels)))
    height = max(1, -(-len(panels) // width))
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (4 * width + 2, 3 * height + 0.5), layout="constrained"
    )
    axes = figure.subplots(height, width, squeeze=False).ravel()
    labels, handles = list(dict.fromkeys(shown.contender)), {}
    for axis, ((design, changed), panel) in zip(axes, panels, strict=False):
        by_size = panel.rows.nunique() > 1
        for label, line in panel.groupby("contender", sort=False):
            k, mean = labels.index(label), line["mean"].astype(float)
            errors = np.clip(
                [mean - line.low.astype(float), line.high.astype(float) - mean], 0, None
            )
            style = {"color": f"C{k % 10}", "marker": "os^"[k // 10 % 3], "capsize": 2}
            handles[label] = axis.errorbar(
                line.rows if by_size else [k], mean, np.nan_to_num(errors, posinf=0), **style
            )
        if measure == "rejected":
            axis.axhline(alpha, color="grey", linestyle=":")
        axis.set(title=f"{design}, {'changed' if changed else 'null'}", ylabel=measure)
        if by_size:
            axis.set_xlabel("rows a group")
        else:
            axis.set_xticks([])
    for axis in axes[len(panels) :]:
        axis.remove()
    figure.legend(handles.values(), handles.keys(), loc="outside right upper")
    figure.savefig(path, dpi=90)
