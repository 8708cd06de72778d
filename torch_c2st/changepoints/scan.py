"""Find every change point: test the stream, cut it at the strongest step, and test both sides."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_c2st.changepoints.cusum import Noise, Step, date_step, strongest_step
from torch_c2st.changepoints.segment import Segment
from torch_c2st.data.dependence import Dependence
from torch_c2st.data.features import one_hot
from torch_c2st.data.sample import Sample
from torch_c2st.diagnosis.quantities import Quantity, plain_quantities
from torch_c2st.findings import (
    Change,
    Details,
    Diagnostics,
    Drift,
    Interval,
    Levels,
    Settings,
    Timeline,
)
from torch_c2st.functional.transforms import compress, unit_scale
from torch_c2st.inference.influence import Influence
from torch_c2st.inference.persistence import long_run_ratio
from torch_c2st.result import Presentable
from torch_c2st.runtime import Rng, widen
from torch_c2st.verdict import column_types

FEWEST_ROWS, FEWEST_TIMES = 60, 12
_MOST_CHANGES, _PERIODS, _DRIFTING_COLUMNS = 12, 24, 3
# Up to two dozen parts each get a model, so those choose their terms on this many rows.
_ROWS_OF_A_PART = 4000
# If X leaves less than this share of a step unexplained, its size is a guess.
_CONFOUNDED = 0.05
# A large step, in standard deviations of the noise.
_LARGE = 2.0
# Noise that wanders for longer than can be measured makes p-values too small. A step must then
# reach this share of alpha.
_BEYOND_DRIFT = 0.1


@dataclass(frozen=True)
class Changes(Presentable):
    """Whether Y given X changed anywhere in a stream, and when. See docs/time.md.

    Each of `changes` has `at`, the time of the first row after it, and an interval from `low` to
    `high`. Times are numbers, or pandas timestamps or durations, as they were given.

    >>> Changes(statistic=0.1, pvalue=0.6, alpha=0.05).reject
    False
    """

    kind = "changes"
    statistic: float
    pvalue: float
    alpha: float
    changes: list[Change] = field(default_factory=list)
    inconclusive: str | None = None
    warnings: list[str] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline, repr=False)
    diagnostics: Diagnostics = field(default_factory=Diagnostics, repr=False)
    settings: Settings = field(default_factory=Settings, repr=False)
    details: Details = field(default_factory=Details, repr=False)

    @property
    def reject(self) -> bool:
        return self.inconclusive is None and self.pvalue <= self.alpha

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with a format version. Dates and durations are ISO 8601 texts."""
        data = super().to_dict() | {"reject": self.reject}
        _convert_times(data, lambda time: getattr(time, "isoformat", lambda: time)())
        return data

    @staticmethod
    def _restore(data: dict[str, Any]) -> None:
        _convert_times(data, _parse)


def _convert_times(data: Any, convert: Callable[[Any], Any]) -> None:
    for change in data["changes"]:
        change |= {key: convert(change[key]) for key in ("at", "low", "high")}
    if data["timeline"]:
        data["timeline"]["time"] = list(map(convert, data["timeline"]["time"]))


def _parse(time: Any) -> Any:
    import pandas as pd

    if not isinstance(time, str):
        return time
    return pd.Timedelta(time) if time.startswith("P") else pd.Timestamp(time)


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
    shown = step.noise.settled or step.pvalue <= _BEYOND_DRIFT * alpha
    found = _segment(sample, _Found(whole, step, 0, step.pvalue), alpha, rng) if shown else []
    order = sample.origin[sample.dependence.moments.argsort()].tolist()

    def time_of(row: int) -> Any:
        value = times.iloc[order[row]]
        return value.item() if hasattr(value, "item") else value

    quantities = plain_quantities(sample.y) or [Quantity("Y's leading score", whole.features[:, 0])]
    values = torch.stack([each.values for each in quantities], 1)
    sizes, fitted, noise = _fit_steps(whole, values, [each.at for each in found], step.noise)
    clearest = [int(size.sigmas.abs().argmax()) for size in sizes]
    changes = [
        _described(each, size[j], quantities[j], noise[:, j], time_of, alpha)
        for each, size, j in zip(found, sizes, clearest, strict=True)
    ]
    # The timeline shows the quantity in which the first change is clearest.
    j = clearest[0] if found else 0
    period = (whole.place * _PERIODS // len(sample)).unique(return_inverse=True)[1]
    rows, persistence = period.bincount(), long_run_ratio(noise[:, j, None], whole.place)
    shares = one_hot(period, len(rows)) / rows
    timeline: Timeline = {
        "time": [time_of(row) for row in (rows.cumsum(0) - rows // 2 - 1).tolist()],
        "x": _drift(sample, shares),
        "y": _levels(quantities[j], fitted[:, j], noise[:, j], shares, persistence, alpha),
    }
    doubts = _doubts(whole, step, found)
    # Each doubt of a scan that found nothing says that it could not have.
    blind = doubts[0] if doubts and not found else None
    return replace(
        answer,
        statistic=0.0 if blind else step.statistic,
        pvalue=1.0 if blind else step.pvalue,
        inconclusive=blind,
        changes=changes,
        timeline=timeline,
        diagnostics=facts | {"persistence": persistence, "rows_a_period": step.noise.run_rows},
        warnings=[*sample.notes, *doubts],
    )


def _segment(sample: Sample, first: _Found, alpha: float, rng: Rng) -> list[_Found]:
    """Each part is tested at alpha times its share of the rows, and with a model of its own."""
    place, rows = first.segment.place, len(sample)
    waiting, found = [first], list[_Found]()
    while waiting and len(found) < _MOST_CHANGES:
        new = waiting.pop(0)
        if new.pvalue > alpha:
            continue
        step, offset = new.step, new.offset
        new = new.dated(offset + step.start, offset + (step.until or step.stop), alpha)
        found.append(new)
        if step.until is not None:
            back = replace(new, step=replace(step, cut=step.until))
            found.append(back.dated(new.at, offset + step.stop, alpha))
        # Rows that may lie on either side of the step would look like a second one.
        for start, stop in ((offset, new.low), (found[-1].high, offset + len(new.segment.place))):
            part = (place >= start) & (place < stop)
            if stop - start < FEWEST_ROWS or len(place[part].unique()) < FEWEST_TIMES:
                continue
            if segment := Segment.of(sample[part], rng, _ROWS_OF_A_PART):
                step = strongest_step(segment, rng)
                pvalue = max(new.pvalue, step.pvalue * rows / (stop - start))
                waiting.append(_Found(segment, step, start, pvalue))
    found.sort(key=lambda each: each.at)
    # Now that its neighbours are known, each step is dated from all the rows between them.
    edges = [0, *(each.at for each in found), rows]
    for k, each in enumerate(found):
        found[k] = each.dated(edges[k], edges[k + 2], alpha)
        edges[k + 1] = found[k].at
    return found


def _fit_steps(
    whole: Segment, values: Tensor, cuts: list[int], of_noise: Noise
) -> tuple[list[Influence], Tensor, Tensor]:
    """Regress (n, k) values on all the steps at once, with X removed from both.

    Returns each step's k sizes, the fit from a first segment at 0, and the noise about it.
    """
    steps = (whole.place[:, None] >= whole.place.new_tensor(cuts)).float()
    residuals = whole.residualiser.remove(torch.cat([values, steps], 1))
    of_values, of_steps = residuals.split([values.shape[1], len(cuts)], 1)
    gram = widen(of_steps.T @ of_steps).cpu()
    weights = of_steps @ torch.linalg.inv(gram + 1e-6 * torch.eye(len(cuts), device="cpu")).to(
        steps
    )
    sizes = weights.T @ of_values
    noise = of_values - of_steps @ sizes
    persistence = long_run_ratio(noise, whole.place)
    estimates = [
        Influence(size, weight[:, None] * noise, Dependence(), persistence, of_noise.freedom)
        for size, weight in zip(sizes, weights.T, strict=True)
    ]
    return estimates, steps @ sizes, noise


def _described(
    found: _Found,
    size: Influence,
    quantity: Quantity,
    noise: Tensor,
    time_of: Callable[[int], Any],
    alpha: float,
) -> Change:
    interval, kind = _size(size, quantity, alpha), found.segment.kinds[found.step.column]
    # A large move in the mean swells the spread about the stream's own mean too.
    if kind == "spread" and abs(float(size)) > _LARGE * float(noise.std()):
        kind = "mean"
    return {
        "at": time_of(found.at),
        "low": time_of(found.low),
        "high": time_of(found.high),
        "rows_before": found.at,
        "pvalue": found.pvalue,
        "kind": kind,
        "of": quantity.name,
        "size": interval["estimate"],
        "size_low": interval["low"],
        "size_high": interval["high"],
    }


def _size(size: Influence, quantity: Quantity, alpha: float) -> Interval:
    """Where X all but explains a step's timing, least squares may give any size.

    So it is shrunk by 1 + (se / sd)^2, for a prior whose two sds reach across Y's range.
    """
    interval = size.interval(alpha, scale=quantity.scale, most=quantity.span)
    shrunk = float(size) / (1 + (2 * float(size.errors) / quantity.span) ** 2) * quantity.scale
    interval["estimate"] = min(interval["high"], max(interval["low"], shrunk))
    return interval


def _levels(
    quantity: Quantity,
    fitted: Tensor,
    noise: Tensor,
    shares: Tensor,
    persistence: float,
    alpha: float,
) -> Levels:
    """Y at equal X in each period. `shares` (n, periods) are the weights of the periods' means."""
    name, scale = quantity.name, quantity.scale
    level = Influence((fitted + noise) @ shares, shares * noise[:, None], Dependence(), persistence)
    levels, fits, margins = (
        [scale * value for value in part.tolist()]
        for part in (level.estimate, fitted @ shares, level.margins(alpha))
    )
    return {"name": name, "level": levels, "fitted": fits, "margin": margins}


def _drift(sample: Sample, shares: Tensor) -> list[Drift]:
    """The means of the columns that drift most, in standard deviations."""
    x, names = sample.x.dense().clamp(-6, 6), sample.x.dense_names()
    if sample.x.image_shape:
        x = compress(x, 16, Rng(0, x.device))
        names = [f"image component {j + 1}" for j in range(x.shape[1])]
    means = shares.T @ unit_scale(x)
    most = means.var(0).topk(min(_DRIFTING_COLUMNS, len(names))).indices.tolist()
    # The spread of the periods' means, less what sampling alone would give.
    sizes = (means.var(0) - shares.amax(0).mean()).clamp(min=0).sqrt()
    return [
        {"column": names[j], "size": float(sizes[j]), "means": means[:, j].tolist()} for j in most
    ]


def _doubts(whole: Segment, step: Step, found: list[_Found]) -> list[str]:
    doubts = []
    if not step.noise.settled:
        unclear = "the dates and sizes are rough" if found else "a step cannot be told from drift"
        doubts.append(
            f"There are too few effective rows: Y given X wanders so slowly that {unclear}. Add to "
            "X whatever drives it, such as the season, or use a longer stream."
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
