"""Find a short, large change: a window whose mean stands out from both of its flanks.

Such a pulse is lost in the long windows that suit a step, and it swells their estimate of the
noise. So each width of window measures its own noise, from all the windows of that width. The
p-value is Bonferroni's, over widths, places and features (Levin and Kline, 1985, call this an
epidemic change).
"""

from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

from torch_c2st.changepoints.segment import Segment
from torch_c2st.data.splits import sum_by
from torch_c2st.functional.pvalues import SMALLEST, studentize
from torch_c2st.inference.persistence import trimmed_mean_square
from torch_c2st.inference.sums import OBSERVED_SHARE

# A bounded feature cannot stand out in fewer rows, and fewer windows cannot measure their noise.
_FEWEST_ROWS, _FEWEST_WINDOWS = 16, 20
# Each width is this many times the last, and a flank is this many widths.
_GROWTH, _FLANK = 1.5, 2
_PLACES_A_WIDTH = 4


@dataclass(frozen=True)
class Pulse:
    """Feature `column` differs from row `first` up to `last`. Flanks reach `start` and `stop`."""

    pvalue: float
    column: int
    start: int
    first: int
    last: int
    stop: int


def strongest_pulse(segment: Segment) -> Pulse | None:
    """None if the segment is too short to hold one."""
    moment = segment.place.unique(return_inverse=True)[1]
    variance = 1 + OBSERVED_SHARE * (segment.features.square() - 1)
    parts = segment.residuals, variance, torch.ones_like(variance[:, :1])
    sums = [_running(sum_by(part, moment)) for part in parts]
    times, rows = len(sums[0]) - 1, sums[2][:, 0]
    widths, width = [], max(1.0, _FEWEST_ROWS * times / len(moment))
    while width * _FEWEST_WINDOWS <= times:
        widths.append(round(width))
        width = max(width + 1, width * _GROWTH)
    shares = rows.new_tensor(segment.priors) / sum(segment.priors) / max(1, len(widths))
    found = []
    for span in widths:
        first = torch.arange(times - span, -1, -max(1, span // _PLACES_A_WIDTH), device="cpu")
        reach = first.new_tensor([-_FLANK * span, 0, span, (1 + _FLANK) * span])
        edges = (first + reach[:, None]).clamp(0, times)
        scores = _scores(*(part[edges].diff(dim=0) for part in sums))
        tails = torch.from_numpy(2 * scipy.special.stdtr(times / span - 1, -scores.numpy()))
        pvalues = tails * len(first) / shares
        best, column = divmod(int(pvalues.argmin()), len(shares))
        places = rows[edges[:, best]].long().tolist()
        found.append(Pulse(min(1.0, max(SMALLEST, float(pvalues.min()))), column, *places))
    return min(found, key=lambda pulse: pulse.pvalue, default=None)


def _running(values: Tensor) -> Tensor:
    values = values.cpu().double()
    return torch.cat([torch.zeros_like(values[:1]), values.cumsum(0)])


def _scores(totals: Tensor, variances: Tensor, rows: Tensor) -> Tensor:
    """The size of each window's contrast, from (left flank, window, right flank) sums."""
    flanks = rows[0] + rows[2]
    contrast = totals[1] / rows[1] - (totals[0] + totals[2]) / flanks
    variance = variances[1] / rows[1] ** 2 + (variances[0] + variances[2]) / flanks**2
    scores = studentize(contrast, variance)
    noise = scores.new_tensor([max(1, trimmed_mean_square(each)) for each in scores.T])
    # Beside a step, a window differs from one flank only.
    sides = (totals[1] / rows[1] - totals[::2] / rows[::2].clamp(min=1)) * contrast
    both = ((sides > contrast.square() / 2) | (rows[::2] == 0)).all(0)
    return scores.abs() * both / noise.sqrt()
