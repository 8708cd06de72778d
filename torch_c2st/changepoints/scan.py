"""Find every change point: test the stream, cut it at the strongest step, and test both sides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import scipy
import torch
from torch import Tensor

from torch_c2st.changepoints.changes import Changes
from torch_c2st.changepoints.cusum import Step, date_step, strongest_step
from torch_c2st.changepoints.segment import Segment
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.data.splits import sum_by
from torch_c2st.diagnosis.gap import plain_quantities
from torch_c2st.findings import Change, Diagnostics, Drift, Levels, Settings, Timeline
from torch_c2st.functional.transforms import compress, unit_scale
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.persistence import long_run_ratio
from torch_c2st.runtime import Rng, widen
from torch_c2st.verdict import column_types

FEWEST_ROWS, FEWEST_TIMES = 60, 12
_MOST_CHANGES, _PERIODS, _SHOWN_COLUMNS = 12, 24, 3
# Up to two dozen parts each get a model, so those choose their terms on this many rows.
_ROWS_OF_A_PART = 4000
# With less than this share of a step left after X, its size is a guess.
_CONFOUNDED = 0.05
# In standard deviations of the noise.
_LARGE = 2.0


@dataclass(frozen=True)
class _Found:
    """A step of a segment that begins at row `offset` of the stream. Rows count in time order."""

    segment: Segment
    step: Step
    offset: int
    pvalue: float
    at: int = 0
    low: int = 0
    high: int = 0

    def dated(self, start: int, stop: int, alpha: float) -> "_Found":
        window = start - self.offset, stop - self.offset
        at, low, high = (
            self.offset + row for row in date_step(self.segment, self.step, window, alpha)
        )
        return replace(
            self, at=at, low=low, high=high, step=replace(self.step, cut=at - self.offset)
        )


def scan(sample: Sample, times: Any, alpha: float, settings: Settings, rng: Rng) -> Changes:
    """`times` is a pandas series, with the time of each row as the caller gave them."""
    assert sample.dependence.moments is not None
    facts: Diagnostics = {"rows": [len(sample)], "rows_used": len(sample)}
    answer = Changes(
        0.0, 1.0, alpha, warnings=list(sample.notes), diagnostics=facts, settings=settings
    )
    answer = replace(answer, details={"types": column_types(sample)})
    if (whole := Segment.of(sample, rng)) is None:
        reason = "Y has the same value in every row, so there is nothing to compare."
        return replace(answer, inconclusive=reason, warnings=[*sample.notes, reason])
    step = strongest_step(whole, rng)
    found = _segment(sample, _Found(whole, step, 0, step.pvalue), alpha, rng)
    order = sample.origin[sample.dependence.moments.argsort()].tolist()

    def time_of(row: int) -> Any:
        value = times.iloc[order[row]]
        return value.item() if hasattr(value, "item") else value

    quantities = plain_quantities(sample.y)
    changes, level = _sizes(whole, found, quantities, step, time_of, alpha)
    period = (whole.place * _PERIODS // len(sample)).unique(return_inverse=True)[1]
    rows = period.bincount()
    ratio = long_run_ratio(level[2][:, None], whole.place)
    timeline: Timeline = {
        "time": [time_of(row) for row in (rows.cumsum(0) - rows // 2 - 1).tolist()],
        "x": _drift(sample, period),
        "y": _levels(*level, period, ratio, alpha),
    }
    noise: Diagnostics = {"persistence": ratio, "rows_a_period": step.noise.run_rows}
    return replace(
        answer,
        statistic=step.statistic,
        pvalue=step.pvalue,
        changes=changes,
        timeline=timeline,
        diagnostics=facts | noise,
        warnings=[*sample.notes, *_doubts(whole, step, found)],
    )


def _segment(sample: Sample, first: _Found, alpha: float, rng: Rng) -> list[_Found]:
    """Each part is tested at alpha times its share of the rows, and with a model of its own."""
    place, rows = first.segment.place, len(sample)
    waiting, found = [first] * (first.pvalue <= alpha), list[_Found]()
    while waiting and len(found) < _MOST_CHANGES:
        new = waiting.pop(0)
        step, offset = new.step, new.offset
        new = last = new.dated(offset + step.start, offset + (step.until or step.stop), alpha)
        found.append(new)
        if step.until is not None:
            last = replace(new, step=replace(step, cut=step.until))
            found.append(last := last.dated(new.at, offset + step.stop, alpha))
        # Rows that may lie on either side of the step would look like a second one.
        for start, stop in ((offset, new.low), (last.high, offset + len(new.segment.place))):
            part = (place >= start) & (place < stop)
            if stop - start < FEWEST_ROWS or len(place[part].unique()) < FEWEST_TIMES:
                continue
            if segment := Segment.of(sample[part], rng, _ROWS_OF_A_PART):
                step = strongest_step(segment, rng)
                pvalue = max(new.pvalue, step.pvalue * rows / (stop - start))
                waiting += [_Found(segment, step, start, pvalue)] * (pvalue <= alpha)
    found.sort(key=lambda each: each.at)
    # Now that its neighbours are known, each step is dated from all the rows between them.
    edges = [0, *(each.at for each in found), rows]
    for k, each in enumerate(found):
        found[k] = each.dated(edges[k], edges[k + 2], alpha)
        edges[k + 1] = found[k].at
    return found


def _sizes(
    whole: Segment,
    found: list[_Found],
    quantities: list[tuple[str, Tensor, float]],
    first: Step,
    time_of: Callable[[int], Any],
    alpha: float,
) -> tuple[list[Change], tuple[str, Tensor, Tensor, float]]:
    """Regress Y on all the steps at once, both with X removed. Also returns what to draw."""
    quantities = quantities or [("Y's leading score", whole.features[:, 0], 1.0)]
    values = torch.stack([values for _, values, _ in quantities], 1)
    steps = torch.stack([torch.ones_like(whole.place), *(whole.place >= f.at for f in found)], 1)
    steps = steps[:, 1:].float()
    left, left_steps = whole.residualiser.remove(torch.cat([values, steps], 1)).split(
        [len(quantities), len(found)], 1
    )
    gram = widen(left_steps.T @ left_steps).cpu()
    inverse = torch.linalg.inv(gram + 1e-6 * torch.eye(len(found), device="cpu")).to(left)
    pulls = left_steps @ inverse
    sizes = pulls.T @ left
    noise = left - left_steps @ sizes
    persistence, freedom = long_run_ratio(noise, whole.place), first.noise.freedom
    described, clearest = list[Change](), list[int]()
    for k, each in enumerate(found):
        step = Influence(sizes[k], pulls[:, k, None] * noise, Dependence(), persistence, freedom)
        clearest.append(j := int((step.estimate / step.errors.clamp(min=1e-12)).abs().argmax()))
        name, _, scale = quantities[j]
        interval = step[j].interval(alpha, scale=scale)
        size = interval["estimate"]
        described.append(
            {
                "at": time_of(each.at),
                "low": time_of(each.low),
                "high": time_of(each.high),
                "rows_before": each.at,
                "pvalue": each.pvalue,
                "kind": each.segment.kinds[each.step.column],
                "of": name,
                "size": size,
                "size_low": interval["low"],
                "size_high": interval["high"],
            }
        )
        # A large move in the mean swells the spread about the stream's own mean too.
        if (
            found[k].segment.kinds[found[k].step.column] == "spread"
            and abs(size) > _LARGE * float(noise[:, j].std()) * scale
        ):
            described[-1]["kind"] = "mean"
    j = clearest[0] if found else 0
    return described, (quantities[j][0], steps @ sizes[:, j], noise[:, j], quantities[j][2])


def _levels(
    name: str,
    fitted: Tensor,
    noise: Tensor,
    scale: float,
    period: Tensor,
    ratio: float,
    alpha: float,
) -> Levels:
    """Y at equal X in each period, from a first segment at 0."""
    rows = period.bincount()
    level, fit, square = sum_by(torch.stack([fitted + noise, fitted, noise**2], 1), period).T / rows
    margin = -scipy.special.ndtri(alpha / 2) * (square * ratio / rows).sqrt()
    levels, fits, margins = ([v * scale for v in part.tolist()] for part in (level, fit, margin))
    return {"name": name, "level": levels, "fitted": fits, "margin": margins}


def _drift(sample: Sample, period: Tensor) -> list[Drift]:
    """The means of the columns that drift most, in standard deviations."""
    x, names = sample.x.dense().clamp(-6, 6), sample.x.dense_names()
    if sample.x.image_shape:
        x = compress(x, 16, Rng(0, x.device))
        names = [f"image component {j + 1}" for j in range(x.shape[1])]
    weights = one_hot(period, int(period.max()) + 1)
    means = (weights / weights.sum(0)).T @ unit_scale(x)
    most = means.var(0).topk(min(_SHOWN_COLUMNS, len(names))).indices.tolist()
    # The spread of the periods' means, less what sampling alone would give.
    sizes = (means.var(0) - (1 / weights.sum(0)).mean()).clamp(min=0).sqrt()
    return [
        {"column": names[j], "size": float(sizes[j]), "means": means[:, j].tolist()} for j in most
    ]


def _doubts(whole: Segment, step: Step, found: list[_Found]) -> list[str]:
    doubts = []
    if not step.noise.settled:
        doubts.append(
            "There are too few effective rows: Y given X wanders so slowly that a step cannot be "
            "told from its ordinary drift. Treat the p-value and the dates as rough. Add to X "
            "whatever drives it, such as the season, or use a longer stream."
        )
    late = (whole.place >= (found[0].at if found else len(whole.place) // 2)).float()[:, None]
    if whole.residualiser.remove(late).square().mean() < _CONFOUNDED * late.var():
        doubts.append(
            "X nearly gives the time away, so a change can hide in it. Leave out of X any date, "
            "counter or other column that only grows."
        )
    if len(found) >= _MOST_CHANGES:
        doubts.append(f"The search stops at {_MOST_CHANGES} changes. Scan shorter segments.")
    return doubts
