"""Notice rows that depend on their neighbours, when the caller has not said that they may."""

import torch
from torch import Tensor

from torch_c2st.checks import Findings
from torch_c2st.data.sample import Sample
from torch_c2st.findings import Doubt
from torch_c2st.functional.pvalues import studentize
from torch_c2st.inference.nuisance import pilot_fit
from torch_c2st.inference.persistence import (
    SERIAL_COLUMNS,
    is_sorted,
    persistence,
    plain_columns,
    variogram_rise,
    within_groups,
)
from torch_c2st.runtime import Rng

# A variogram must rise so many times, by so many standard errors. AR(1) noise of 0.2 has this
# rise, and about doubles the false alarms.
_PLAIN_RISE, _PLAIN_T = 1.25, 4.0
_SHORT_LAG, _ROWS_A_SHORT_LAG, _ROWS_A_LONG_LAG = 8, 50, 40
# A shift, in standard errors. The bar is high, since a slow series hides part of its persistence.
_BEYOND_DOUBT = 10.0
_FEWEST_ROWS, MOST_ROWS = 60, 8000


def notice_in_x(sample: Sample) -> Findings:
    # X may be sorted by a Y that is not shown here, and a long lag would notice that.
    rises = {
        name: _rise(plain_columns(sample.x[rows]), long=False)
        for name, rows in _orders(sample).items()
    }
    return _findings(rises, "X", "the test of X")


def shift_outlasts_dependence(sample: Sample) -> bool:
    """Whether some column of X moved far beyond chance, even with its persistence allowed for."""
    for rows in _orders(sample).values():
        values, second = plain_columns(sample.x[rows]).cpu(), sample.second[rows].cpu()
        groups = values[~second], values[second]
        variance = sum(each.var(0) * persistence(each) / len(each) for each in groups)
        gaps = studentize(groups[1].mean(0) - groups[0].mean(0), torch.as_tensor(variance))
        if not gaps.abs().max() > _BEYOND_DOUBT:
            return False
    return True


def notice_in_y(sample: Sample, residuals: Tensor | None) -> Findings:
    """`residuals` are those of the method's own model of Y, if it has one."""
    rises = {}
    for name, rows in _orders(sample).items():
        keys = torch.cat([sample.y.numeric[rows, :SERIAL_COLUMNS], sample.y.codes[rows]], 1)
        if is_sorted(keys.cpu()).any() or _sorted_classes(sample.y.codes[rows]):
            continue
        if residuals is None:
            noise = pilot_fit(sample.x[rows], sample.y[rows], Rng(0, rows.device)).residuals
        else:
            noise = residuals[rows]
        rises[name] = _rise(within_groups(noise[:, :SERIAL_COLUMNS], sample.group[rows]), long=True)
    return _findings(rises, "Y, after allowing for X,", "the test of Y given X")


def _sorted_classes(codes: Tensor) -> bool:
    """Codes follow frequency, so sorted classes show only as one run for each class and group."""
    runs = (codes.diff(dim=0) != 0).sum(0)
    return codes.shape[1] > 0 and bool((runs <= 2 * codes.amax(0) + 2).any())


def _orders(sample: Sample) -> dict[str, Tensor]:
    """The first rows of each group, in the order given and by each column of dates."""
    if len(sample) < _FEWEST_ROWS or sample.blocks is not None or sample.dependence.counted:
        return {}
    x = sample.x
    keys = {"in the order given": sample.origin}
    dates = {name: x.original[:, x.numeric_names.index(name)] for name in x.schema.dates}
    keys |= {f"by column {name!r}": days for name, days in list(dates.items())[:3]}
    orders = {}
    for name, key in keys.items():
        order = key.argsort(stable=True)
        sides = order[sample.second[order].long().argsort(stable=True)].split(sample.sizes)
        orders[name] = torch.cat([side[: MOST_ROWS // 2] for side in sides])
    return orders


def _rise(series: Tensor, *, long: bool) -> float:
    """The largest plain rise of a column's variogram, or 1. Sorted columns are passed over."""
    series = series.cpu()
    series, rows = series[:, ~is_sorted(series)], len(series)
    if not series.shape[1]:
        return 1.0
    lags = {max(2, min(_SHORT_LAG, rows // _ROWS_A_SHORT_LAG))}
    if long:
        lags.add(max(2, rows // _ROWS_A_LONG_LAG))
    found = [1.0]
    for lag in lags:
        rise, t = variogram_rise(series, lag)
        found += rise[(rise > _PLAIN_RISE) & (t > _PLAIN_T)].tolist()
    return max(found)


def _findings(rises: dict[str, float], subject: str, test: str) -> Findings:
    order = max(rises, key=rises.__getitem__, default=None)
    if order is None or rises[order] == 1:
        return Findings()
    warning = (
        f"The rows are not independent: {order}, {subject} resembles its neighbours. Then {test} "
        "rejects far too often. Pass time= (--time) if the rows came over time, or clusters= "
        "(--cluster) if they came in clusters."
    )
    return Findings(
        {"serial_dependence": rises[order]}, warnings=[Doubt("dependent rows", warning)]
    )
